"""The derivations that the abstract parser finds: a packed forest, and weights for it."""

import copy
import math
import sys
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import torch
from jaxtyping import Bool, Float, Int64
from torch import Tensor

from tensorparse.deduction.algorithm import Outcome
from tensorparse.deduction.inputs import Inputs
from tensorparse.deduction.logics.base import Logic
from tensorparse.deduction.logics.logic_c import LogicCT
from tensorparse.deduction.logics.logic_cr import LogicCR
from tensorparse.distributions.derivations import Derivations, gradients
from tensorparse.errors import InputError
from tensorparse.grammar.hints import failure_hint
from tensorparse.parser.forest_values import (
    axiom_weights,
    best_scores,
    lattices_within,
    node_values,
    total_and_mean,
)
from tensorparse.parser.outcomes import Outcomes, same_scores
from tensorparse.semirings import Log, Semiring, ViterbiDerivation
from tensorparse.sparse.evaluation import edge_counts
from tensorparse.sparse.forest import Forest
from tensorparse.sparse.items import Item, Items
from tensorparse.sparse.matching import DerivationPatterns, matching_weights
from tensorparse.sparse.packing import pack_forest
from tensorparse.sparse.proofs import Proofs, best, follow, sampler
from tensorparse.sparse.ranking import Ranking
from tensorparse.structures.lattice import Lattice
from tensorparse.structures.multitree import Multitree
from tensorparse.tensors.arguments import real_number, whole_number
from tensorparse.tensors.memory import require_memory
from tensorparse.tensors.ragged import number_rows, sum_by, where_true
from tensorparse.tensors.uncompiled import eager


class Parses(Derivations):
    """What `parse` and `Parser` return.

    Its `scores` are the productions' log weights and then the arc weights of each lattice. They
    are read at every query, so an exhaustive parse stays valid while an optimizer changes them.

    Where a cycle makes a sum infinite there are no marginals or samples, and where it makes the
    best score infinite there are no best trees.
    """

    #: The kind of chart that was filled, "sparse" or "dense".
    chart = "sparse"

    def __init__(
        self,
        logic: Logic,
        inputs: Inputs,
        outcome: Outcome | None,
        semiring: Semiring,
        finish: Callable[[], Outcome],
    ) -> None:
        #: The logic that ran, which can tell about the items of `forest`.
        self.logic = logic
        self._inputs, self._semiring = inputs, semiring
        self._outcomes = Outcomes(outcome, finish, inputs.scores)
        # For `why_not`: the best scores, and the scores that they were found under.
        self._known_best: tuple[list[float], list[Tensor]] | None = None

    @property
    def scores(self) -> tuple[Tensor, ...]:
        return self._inputs.scores

    def __len__(self) -> int:
        return len(self._inputs)

    def __repr__(self) -> str:
        notes = {"pruned": self._outcomes.latest.pruned, "cut short": self.cut_short}
        counts = "".join(
            f", {int(mask.sum())} {note}" for note, mask in notes.items() if mask.any()
        )
        return f"<Parses of {len(self)} inputs, {self.inferences:,} inferences{counts}>"

    @property
    def forest(self) -> Forest:
        """The derivation-forest semiring's value. A parse for the best alone is made again."""
        return self._outcomes.complete.forest

    @property
    def _forest_of_the_best(self) -> Forest:
        return self._outcomes.of_the_best(self.scores).forest

    @property
    def pruned(self) -> Bool[Tensor, " batch"]:
        """Where a side condition removed something, so that the values are lower bounds."""
        return self._outcomes.pruned

    @property
    def cut_short(self) -> Bool[Tensor, " batch"]:
        """Where a limit ended the parse, or one made again, so that values are lower bounds."""
        return self._outcomes.cut_short

    @property
    def inferences(self) -> int:
        """How many inferences the parser fired, the last time that it parsed."""
        return self._outcomes.latest.inferences

    def reweight(self, log_weights: Tensor) -> "Parses":
        """The same forest under other log weights, [P] or [B, P], without parsing again."""
        other = copy.copy(self)
        other._inputs, other._known_best = self._inputs.reweighted(log_weights), None
        return other

    @eager
    def value(self, semiring: Semiring | None = None) -> Tensor:
        """The value of each input's goal under `semiring`, or else under the parser's."""
        semiring = self._checked_semiring(semiring)
        forest = self._forest_of_the_best if semiring.best_suffices else self.forest
        if type(semiring) is ViterbiDerivation:  # so that it breaks ties as `argmax` does
            return best_scores(forest, self._log_weights(forest, self.scores))
        return self._values(forest, semiring, self.scores)[forest.roots]

    @eager
    def marginals(self) -> tuple[Tensor, ...]:
        forest = self.forest
        return gradients(lambda *s: self._values(forest, Log(), s)[forest.roots], self.scores)

    @eager
    def expectation(self, *features: Tensor | None) -> Float[Tensor, " batch"]:
        given = self._checked_features(features)
        # A logic may add weights of its own to the scores; those are no part of the features.
        offset = self._log_weights(self.forest, [torch.zeros_like(feature) for feature in given])
        _, mean = self._total_and_mean(self._log_weights(self.forest, given) - offset)
        return mean

    @eager
    def entropy(self) -> Float[Tensor, " batch"]:
        total, mean_score = self._total_and_mean(self._log_weights(self.forest, self.scores))
        return torch.where(total > -math.inf, total - mean_score, 0)

    @eager
    def cross_entropy(self, q: Derivations) -> Float[Tensor, " batch"]:
        """`q` is a parse of the same inputs by the same productions, such as from `reweight`."""
        self._check_comparable(q)
        assert isinstance(q, Parses)
        if not self.logic.shares_axioms(q.logic):
            raise InputError("q must weigh the same derivations, as the result of reweight does")
        their_total = q.log_partition().to(self._inputs.device)
        if q._outcomes is not self._outcomes and bool((q.pruned | q.cut_short).any()):
            raise InputError(
                "q was pruned or cut short, so it must share this forest: use reweight"
            )
        weights = q._log_weights(self.forest, q.scores)
        forbidden = weights == -math.inf
        total, mean_score = self._total_and_mean(weights.masked_fill(forbidden, 0))
        infinite = total == math.inf
        if bool(forbidden.any()):
            _, forbidden_uses = self._total_and_mean(forbidden.to(weights))
            infinite |= forbidden_uses > 0
        result = (their_total - mean_score).masked_fill(infinite, math.inf)
        return torch.where(total > -math.inf, result, 0)

    @eager
    def kl(self, q: Derivations) -> Float[Tensor, " batch"]:
        """KL(self ‖ q). Where this sum diverges it is inf, or 0 if `q` has the same weights."""
        cross_entropy, entropy = self.cross_entropy(q), self.entropy()
        diverges = entropy == math.inf
        if not bool(diverges.any()):
            return cross_entropy - entropy
        assert isinstance(q, Parses)
        forest = self.forest
        differ = self._log_weights(forest, self.scores) != q._log_weights(forest, q.scores)
        unequal = sum_by(forest.axiom_sentences, differ, len(self))
        finite = (cross_entropy - entropy).masked_fill(diverges, 0)
        return finite.masked_fill(diverges & unequal, math.inf)

    @eager
    def argmax(self) -> list[Multitree | None]:
        return self._best_trees(self._forest_of_the_best)

    @eager
    def mbr(self) -> list[Multitree | None]:
        """The multitree with the fewest constituents that are expected to be wrong."""
        forest = self.forest
        is_constituent = self.logic.constituents(forest.items)
        counts = self.item_counts() * is_constituent
        if (keys := self.logic.constituent_keys(forest.items)) is not None:
            numbers, first = number_rows(*keys)
            counts = sum_by(numbers, counts, len(first))[numbers]
        gains = counts.new_zeros(forest.nodes)
        gains[forest.item_nodes] = -(1 - counts).clamp(min=0) * is_constituent
        return self._best_trees(forest, gains)

    @eager
    def topk(self, k: int) -> list[list[Multitree]]:
        return self._top(k)

    @eager
    def topk_distinct(self, k: int) -> list[list[Multitree]]:
        """The best multitree of each of the k best outputs; of input paths, with no outputs."""
        everything = range(self._inputs.grammar.components)
        components = [d for d in everything if d not in self._inputs.components] or everything

        def words(tree: Multitree) -> Hashable:
            return tuple(tuple(map(tuple, tree.linearize(d))) for d in components)

        def signature(parts: tuple[Any, ...]) -> Hashable:
            return tuple(words(part) if isinstance(part, Multitree) else part for part in parts)

        return self._top(k, signature)

    def enumerate(self, index: int = 0) -> Iterator[Multitree]:
        """The multitrees of one input, best first, each found when it is asked for."""
        if not 0 <= whole_number("index", index, least=-sys.maxsize) < len(self):
            raise InputError(f"index {index} is not one of the {len(self)} inputs")
        return self._ranked(self._ranking(), index)

    @eager
    @torch.no_grad()
    def sample(self, n: int = 1, generator: torch.Generator | None = None) -> list[list[Multitree]]:
        n = whole_number("n", n)
        if not isinstance(generator, torch.Generator | None):
            raise InputError(f"generator must be a torch.Generator, not {generator!r:.60}")
        require_memory(400 * n * len(self), self._inputs.device, f"drawing {n:,} trees")
        forest = self.forest
        weights = self._log_weights(forest, self.scores)
        values, choose = sampler(forest, weights, generator)
        parsed = where_true(values[forest.roots].isfinite())
        proofs = follow(forest, (parsed + forest.roots.start).repeat_interleave(n), choose)
        trees = iter(self._trees(forest, proofs, weights))
        drawn = {b: list(islice(trees, n)) for b in parsed.tolist()}
        return [drawn.get(b, []) for b in range(len(self))]

    def items(self, semiring: Semiring | None = None) -> list[dict[Any, Tensor]]:
        """For each input, the items from which a goal is derived, with their values.

        A parse that was cut short lists all that it inferred. Under Logic CR, the value of an item
        times that of its reverse is the value of the derivations through it.
        """
        semiring = self._checked_semiring(semiring)
        # A search that a limit ended is not run again for values that it already has.
        if semiring.best_suffices and self._outcomes.first.chart is not None:
            outcome = self._outcomes.of_the_best(self.scores)
        else:
            outcome = self._outcomes.complete
        forest, chart = outcome.forest, outcome.chart
        if chart is not None:
            with torch.inference_mode(False):
                everything = chart.all_items().ids
                forest = pack_forest(chart, everything[:0], everything, self.logic.alternatives)
        values = self._values(forest, semiring, self.scores)[forest.item_nodes]
        listed: list[dict[Any, Tensor]] = [{} for _ in range(len(self))]
        for row, key in enumerate(torch.stack(forest.items.keys, 1).tolist()):
            item = Item(forest.items.layout, key)
            if (description := self.logic.describe(item)) is not None:
                listed[item.sentence][description] = values[row]
        return listed

    @torch.no_grad()
    def item_counts(self) -> Float[Tensor, " items"]:
        """How often each of `forest.items` is expected in a derivation of its input."""
        forest = self.forest
        with torch.inference_mode(False), torch.no_grad():
            counts = edge_counts(forest, self._log_weights(forest, self.scores).double())
        return sum_by(forest.heads, counts, forest.nodes)[forest.item_nodes]

    @torch.no_grad()
    def pruned_lattices(self, width: float) -> list[Lattice]:
        """Each input lattice, less the arcs on no derivation within `width` nats of the best.

        An arc's best derivation is its weight times its reverse terminal value, so this needs
        Logic CR.
        """
        if not isinstance(self.logic, LogicCR):
            raise InputError("pruning a lattice takes reverse values: parse with logic=LogicCR")
        weights = self._log_weights(self.forest, self.scores)
        width = real_number("width", width)
        return lattices_within(width, self.logic, self._inputs, self.forest, weights)

    def why_not(self, index: int) -> str:
        """Why an input has no best multitree, in words; empty if it has one."""
        index = whole_number("index", index, -len(self), len(self) - 1) % len(self)
        if self._known_best is None or not same_scores(self._known_best[1], self.scores):
            with torch.no_grad():
                self._known_best = self.max().tolist(), [score.clone() for score in self.scores]
        score, grammar = self._known_best[0][index], self._inputs.grammar
        if score == math.inf:
            return "a cycle of weight above 1 leaves no best derivation"
        if score > -math.inf:
            return ""
        if unknown := self.logic.unknown_words(index):
            words = f"word{'s' * (len(unknown) > 1)}: {' '.join(unknown)}"
            return f"unknown {words}{failure_hint(grammar, unknown)}"
        if self.cut_short[index]:
            return "a limit ended the search"
        if self.pruned[index]:
            return "no derivation survived the pruning"
        cause = "the grammar knows every word, but has no derivation for them in this order"
        arcs = where_true(self._inputs.sentence == index).tolist()
        return cause + failure_hint(grammar, unknown, [self._inputs.words[arc] for arc in arcs])

    def _check_comparable(self, q: Derivations) -> None:
        if not isinstance(q, Parses) or len(q) != len(self) or len(q.scores) != len(self.scores):
            raise InputError(f"q must be a parse of the same {len(self)} inputs")

    def _checked_semiring(self, semiring: Semiring | None) -> Semiring:
        if not isinstance(semiring, Semiring | None):
            raise InputError(f"semiring must be an instance of Semiring, not {semiring!r:.60}")
        return self._semiring if semiring is None else semiring

    def _checked_features(self, features: Sequence[Tensor | None]) -> list[Tensor]:
        """A tensor for each of the scores, of its type and on its device."""
        scores = self.scores
        if not 1 <= len(features) <= len(scores):
            raise InputError(f"expectation takes a tensor for each of the {len(scores)} scores")
        given = [torch.zeros_like(score) for score in scores]
        for number, (feature, score) in enumerate(zip(features, scores, strict=False)):
            if feature is None:
                continue
            shapes = [score.shape]
            if number == 0:  # the productions' features may be shared, or each input's own
                shapes += [score.shape[-1:], torch.Size([len(self), score.shape[-1]])]
            if not isinstance(feature, Tensor) or feature.shape not in shapes:
                found = list(feature.shape) if isinstance(feature, Tensor) else f"{feature!r:.60}"
                raise InputError(
                    f"features[{number}] must have shape {list(score.shape)}, not {found}"
                )
            given[number] = feature.to(score)
        return given

    @eager
    def _tree_scores(self, trees: Sequence[Multitree | None]) -> Float[Tensor, " batch"]:
        components = self._inputs.grammar.components
        given = [tree if tree and len(tree.label) == components else None for tree in trees]
        if self.chart == "dense" and not self._inputs.lattices and not bool(self.pruned.any()):
            return self._unrestricted_tree_scores(given)
        forest, patterns = self.forest, DerivationPatterns()
        goals = [
            None if tree is None else self.logic.add_tree(b, tree, patterns)
            for b, tree in enumerate(given)
        ]
        names, weights = (
            self.logic.axiom_names(forest.axioms),
            self._log_weights(forest, self.scores),
        )
        return matching_weights(forest, patterns, goals, names, weights)

    def _unrestricted_tree_scores(self, trees: list[Multitree | None]) -> Float[Tensor, " batch"]:
        """Where every derivation of the grammar counts, a tree's score needs no forest."""
        assert isinstance(self.logic, LogicCT)
        weights = self.scores[0].to(torch.promote_types(self.scores[0].dtype, torch.float32))
        scores = [
            own[:0].sum() - math.inf
            if tree is None
            else self.logic.tree_patterns.unrestricted_score(b, tree, own)
            for b, (tree, own) in enumerate(zip(trees, weights.expand(len(self), -1), strict=True))
        ]
        return torch.stack(scores)

    def _constituent_counts(
        self, links: Int64[Tensor, " labels"], least: float
    ) -> tuple[Items, Float[Tensor, " items"]]:
        """Constituents with their expected counts.

        A chart may pool those with equal `links` and d-spans, and leave out a pool under `least`.
        """
        rows = where_true(self.logic.constituents(self.forest.items))
        return self.forest.items[rows], self.item_counts()[rows]

    def _log_weights(self, forest: Forest, scores: Sequence[Tensor]) -> Float[Tensor, " axioms"]:
        return axiom_weights(self.logic, forest, scores)

    def _values(self, forest: Forest, semiring: Semiring, scores: Sequence[Tensor]) -> Tensor:
        return node_values(self.logic, forest, semiring, self._log_weights(forest, scores))

    def _total_and_mean(self, features: Float[Tensor, " axioms"]) -> tuple[Tensor, Tensor]:
        return total_and_mean(self.forest, self._log_weights(self.forest, self.scores), features)

    @torch.no_grad()
    def _best_trees(self, forest: Forest, gains: Tensor | None = None) -> list[Multitree | None]:
        """With `gains` for the nodes, those count in place of the weights."""
        weights = self._log_weights(forest, self.scores)
        merits = weights if gains is None else torch.where(weights.isfinite(), 0, weights)
        scores, edges = best(forest, merits, gains)
        parsed = where_true(scores[forest.roots].isfinite())
        proofs = follow(forest, parsed + forest.roots.start, edges.__getitem__)
        found = dict(zip(parsed.tolist(), self._trees(forest, proofs, weights), strict=True))
        return [found.get(b) for b in range(len(self))]

    def _trees(self, forest: Forest, proofs: Proofs, weights: Tensor) -> list[Multitree]:
        made, scores = proofs.build(forest, self.logic.build), proofs.scores(weights).tolist()
        return [_with_score(parts, score) for parts, score in zip(made, scores, strict=True)]

    def _top(
        self, k: int, signature: Callable[[Any], Hashable] | None = None
    ) -> list[list[Multitree]]:
        k = min(whole_number("k", k), sys.maxsize)
        if k <= 1:
            return [[tree][:k] if tree else [] for tree in self.argmax()]
        ranking = self._ranking(signature, k)
        return [list(islice(self._ranked(ranking, b), k)) for b in range(len(self))]

    @torch.no_grad()
    def _ranking(
        self, signature: Callable[[Any], Hashable] | None = None, limit: float = math.inf
    ) -> Ranking:
        weights = self._log_weights(self.forest, self.scores)
        return Ranking(self.forest, weights, self.logic.build, signature, limit)

    def _ranked(self, ranking: Ranking, index: int) -> Iterator[Multitree]:
        for parts, score in ranking(ranking.forest.roots.start + index):
            yield _with_score(parts, score)


def _with_score(parts: Any, score: float) -> Multitree:
    if not (isinstance(parts, tuple) and parts and isinstance(parts[0], Multitree)):
        raise InputError(f"build must give (multitree,) for a goal item, not {parts!r:.60}")
    return replace(parts[0], score=score)
