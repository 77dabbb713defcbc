"""Single derivations out of a forest, the best ones or random ones, for a whole batch at once."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from jaxtyping import Float64, Int64
from torch import Tensor

from tensorparse.semirings import Log, Viterbi
from tensorparse.semirings.best import segment_argmax
from tensorparse.sparse.evaluation import evaluate
from tensorparse.sparse.forest import Forest, Stratum
from tensorparse.sparse.items import UNIT, Item
from tensorparse.tensors.memory import require_memory
from tensorparse.tensors.ragged import where_true

_times = Viterbi().times
# A gain below this share of a score is rounding, and must not close a loop of back-pointers.
_ROUNDING = 1e-13

#: What an inference makes: of its consequent, its axiom if any, and what its antecedents made.
Build = Callable[[Item, int | None, tuple[Any, ...], tuple[Any, ...]], tuple[Any, ...]]


class Best(NamedTuple):
    """For each node, the score of its best derivation and the edge at the top of it."""

    scores: Float64[Tensor, " nodes"]
    edges: Int64[Tensor, " nodes"]


class Proofs(NamedTuple):
    """Derivations as one list of steps, each before the steps that derive its tails."""

    edges: Int64[Tensor, " steps"]
    below: Int64[Tensor, "steps 3"]  # the steps for the left, right and term tails, or -1
    owners: Int64[Tensor, " steps"]  # the derivation; step k is the top of derivation k
    derivations: int

    def scores(self, log_weights: Tensor) -> Tensor:
        """The sum of each derivation's axioms."""
        steps = where_true(self.edges < len(log_weights))
        totals = log_weights.new_zeros(self.derivations)
        return totals.index_add(0, self.owners[steps], log_weights[self.edges[steps]])

    def build(self, forest: Forest, build: Build) -> list[tuple[Any, ...]]:
        """What each derivation makes, bottom-up."""
        padded = torch.nn.functional.pad(forest.axioms, (0, 1))
        axioms = padded[self.edges.clamp(max=len(forest.axioms))].tolist()
        rows = forest.heads[self.edges] - forest.first_item
        steps = where_true((rows >= 0) & (rows < len(forest.items))).flip(0)
        keys = torch.stack(forest.items[rows[steps]].keys, 1).tolist()
        made: dict[int, tuple[Any, ...]] = {-1: ()}
        for step, key, (left, right, term) in zip(
            steps.tolist(), keys, self.below[steps].tolist(), strict=True
        ):
            item = Item(forest.items.layout, key)
            made[step] = build(item, None if term < 0 else axioms[term], made[left], made[right])
        return [made[goal] for goal in self.below[: self.derivations, 0].tolist()]


def best(forest: Forest, log_weights: Tensor, gains: Tensor | None = None) -> Best:
    """The Viterbi-derivation semiring, with its back-pointers. `gains` adds to each node's score.

    A node that a gaining cycle feeds has the score inf, and no best derivation.
    """
    scores = torch.zeros(forest.nodes, dtype=torch.float64, device=forest.heads.device)
    edges = torch.zeros_like(forest.sentences)
    terms = slice(1, forest.first_item)
    heads = forest.heads[: len(log_weights)] - 1
    scores[terms], edges[terms] = segment_argmax(log_weights.double(), heads, forest.first_item - 1)
    for stratum in forest.strata:
        left, right, term = (scores.index_select(0, tails) for tails in stratum.tails)
        if gains is not None:
            term += gains[forest.heads[stratum.edges]]
        below = _times(left.add_(right), term)
        if stratum.cycles:
            scores[stratum.nodes], winners = _relax(stratum, below)
        else:
            scores[stratum.nodes], winners = segment_argmax(below, stratum.heads, stratum.count)
        torch.add(winners, stratum.edges.start, out=edges[stratum.nodes])
    return Best(scores, edges)


def _relax(stratum: Stratum, below: Tensor) -> tuple[Tensor, Tensor]:
    assert stratum.cycles is not None
    left, right, *_, width = stratum.cycles
    padded = below.new_full((stratum.count + 1,), -math.inf)
    padded[-1] = 0  # for a tail below the stratum
    scores, edges = padded[:-1], left.new_zeros(stratum.count)
    for turn in range(2 * width + 2):
        offers = _times(padded[left] + padded[right], below)
        offers, winners = segment_argmax(offers, stratum.heads, stratum.count)
        better = offers > scores + _ROUNDING * (1 + scores.abs().nan_to_num(posinf=0))
        if not bool(better.any()):
            break
        # Without a gaining cycle, no best derivation visits a node twice.
        scores[better] = offers[better] if turn < width else math.inf
        edges = torch.where(better, winners, edges)
    return scores, edges


def edge_scores(forest: Forest, scores: Tensor, log_weights: Tensor) -> Float64[Tensor, " edges"]:
    """Each edge's product of its tails' scores, or its axiom's weight."""
    products = _times(scores[forest.left] + scores[forest.right], scores[forest.terms])
    products[: len(log_weights)] = log_weights
    return products


def follow(forest: Forest, roots: Tensor, choose: Callable[[Tensor], Tensor]) -> Proofs:
    """Walk down from each of the nodes `roots`, along the edges that `choose` picks."""
    nodes, owners = roots, torch.arange(len(roots), device=roots.device)
    steps: list[tuple[Tensor, Tensor, Tensor]] = []
    count = 0
    while not steps or len(nodes):
        count += len(nodes)
        require_memory(400 * count, nodes.device, f"a set of derivations of {count:,} steps")
        edges = choose(nodes)
        tails = torch.stack([forest.left[edges], forest.right[edges], forest.terms[edges]], 1)
        present = tails != UNIT
        below = (present.flatten().cumsum(0).view(-1, 3) + (count - 1)).masked_fill_(~present, -1)
        steps.append((edges, below, owners))
        nodes, owners = tails[present], owners[:, None].expand(-1, 3)[present]
    edges, below, owners = map(torch.cat, zip(*steps, strict=True))
    return Proofs(edges, below, owners, len(roots))


def sampler(
    forest: Forest, log_weights: Tensor, generator: torch.Generator | None
) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Every node's log inside value, and a function that draws an edge into each given node."""
    values = evaluate(forest, Log(), log_weights.double())
    shares = (edge_scores(forest, values, log_weights) - values[forest.heads]).exp()
    totals = torch.nn.functional.pad(shares.nan_to_num(nan=0).cumsum(0), (1, 0))

    def choose(nodes: Tensor) -> Tensor:
        low, high = totals[forest.offsets[nodes]], totals[forest.offsets[nodes + 1]]
        draws = torch.rand(len(nodes), generator=generator, dtype=low.dtype, device=low.device)
        # Staying below `high` keeps rounding from picking another node's edge.
        points = torch.minimum(low + draws * (high - low), high.nextafter(low))
        return torch.searchsorted(totals, points, right=True) - 1

    return values, choose
