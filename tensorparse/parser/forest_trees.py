"""Multitrees out of a weighted forest: the best, the least risky, random ones, all in order."""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import torch
from jaxtyping import Float64
from torch import Tensor

from tensorparse.deduction.inputs import Inputs
from tensorparse.errors import InputError
from tensorparse.parser.weighted_forest import WeightedForest
from tensorparse.sparse.proofs import Proofs, best, follow, sampler
from tensorparse.sparse.ranking import Ranking
from tensorparse.structures.multitree import Multitree
from tensorparse.tensors.ragged import number_rows, sum_by, where_true

#: Equal for two derivations of an item if only the better one is wanted, given what they build.
TreeSignature = Callable[[Any], Hashable]


@torch.no_grad()
def best_trees(
    weighted: WeightedForest, gains: Float64[Tensor, " nodes"] | None = None
) -> list[Multitree | None]:
    """Each input's best. With `gains` for the nodes, those count in place of the weights."""
    forest, weights = weighted.forest, weighted.log_weights
    # Beside gains, a weight only says whether its axiom is possible.
    merits = weights if gains is None else torch.where(weights.isfinite(), 0, weights)
    scores, edges = best(forest, merits, gains)
    parsed = where_true(scores[forest.roots].isfinite())
    proofs = follow(forest, parsed + forest.roots.start, edges.__getitem__)
    found = dict(zip(parsed.tolist(), _trees(weighted, proofs), strict=True))
    return [found.get(b) for b in range(len(weighted.logic.inputs))]


@torch.no_grad()
def least_risky_trees(weighted: WeightedForest) -> list[Multitree | None]:
    """Each input's multitree with the fewest constituents that are expected to be wrong."""
    logic, forest = weighted.logic, weighted.forest
    is_constituent = logic.constituents(forest.items)
    counts = weighted.item_counts() * is_constituent
    if (keys := logic.constituent_keys(forest.items)) is not None:
        numbers, first = number_rows(*keys)
        counts = sum_by(numbers, counts, len(first))[numbers]
    gains = counts.new_zeros(forest.nodes)
    chance_of_error = (1 - counts).clamp(min=0)
    gains[forest.item_nodes] = -chance_of_error * is_constituent
    return best_trees(weighted, gains)


@torch.no_grad()
def sampled_trees(
    weighted: WeightedForest, n: int, generator: torch.Generator | None
) -> list[list[Multitree]]:
    """`n` independent draws for each input whose total weight is above 0 and finite."""
    forest = weighted.forest
    values, choose = sampler(forest, weighted.log_weights, generator)
    parsed = where_true(values[forest.roots].isfinite())
    proofs = follow(forest, (parsed + forest.roots.start).repeat_interleave(n), choose)
    trees = iter(_trees(weighted, proofs))
    drawn = {b: list(islice(trees, n)) for b in parsed.tolist()}
    return [drawn.get(b, []) for b in range(len(weighted.logic.inputs))]


class RankedTrees:
    """Each input's multitrees, best first. `signature` and `limit` are as for `Ranking`."""

    @torch.no_grad()
    def __init__(
        self,
        weighted: WeightedForest,
        signature: TreeSignature | None = None,
        limit: float = math.inf,
    ) -> None:
        forest, log_weights = weighted.forest, weighted.log_weights.detach()
        self._ranking = Ranking(forest, log_weights, weighted.logic.build, signature, limit)
        self._first_root = forest.roots.start

    def of(self, index: int) -> Iterator[Multitree]:
        """Those of one input, each found when it is asked for."""
        for parts, score in self._ranking(self._first_root + index):
            yield _with_score(parts, score)


def output_signature(inputs: Inputs) -> TreeSignature:
    """Tells trees apart by their output words; by their input words, if there are no outputs."""
    everything = range(inputs.grammar.components)
    components = [d for d in everything if d not in inputs.components] or everything

    def words(tree: Multitree) -> Hashable:
        return tuple(tuple(map(tuple, tree.linearize(d))) for d in components)

    def signature(parts: tuple[Any, ...]) -> Hashable:
        return tuple(words(part) if isinstance(part, Multitree) else part for part in parts)

    return signature


def _trees(weighted: WeightedForest, proofs: Proofs) -> list[Multitree]:
    made = proofs.build(weighted.forest, weighted.logic.build)
    scores = proofs.scores(weighted.log_weights).tolist()
    return [_with_score(parts, score) for parts, score in zip(made, scores, strict=True)]


def _with_score(parts: Any, score: float) -> Multitree:
    if not (isinstance(parts, tuple) and parts and isinstance(parts[0], Multitree)):
        raise InputError(f"build must give (multitree,) for a goal item, not {parts!r:.60}")
    return replace(parts[0], score=score)
