"""The derivations that the abstract parser finds: a packed forest, and weights for it."""

import copy
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from tensorparse.deduction.algorithm import Outcome
from tensorparse.deduction.inputs import Inputs
from tensorparse.deduction.logics.base import Logic
from tensorparse.deduction.logics.logic_cr import LogicCR
from tensorparse.deduction.termination import Goal
from tensorparse.distributions.derivations import Derivations, gradients
from tensorparse.errors import InputError
from tensorparse.semirings import Expectation, Log, Semiring, Viterbi
from tensorparse.semirings.inside import segment_max
from tensorparse.sparse.evaluation import edge_counts, evaluate
from tensorparse.sparse.forest import Forest
from tensorparse.sparse.items import Item
from tensorparse.sparse.proofs import Proofs, best, follow, sampler
from tensorparse.sparse.ranking import Ranking
from tensorparse.structures.lattice import Lattice
from tensorparse.structures.multitree import Multitree
from tensorparse.tensors.ragged import where_true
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
        self.logic, self._inputs, self._semiring = logic, inputs, semiring
        self._found, self._finish = outcome, finish
        best_only = outcome is not None and outcome.best_only
        self._parsed_under = [s.detach().clone() for s in self.scores] if best_only else []

    @property
    def _outcome(self) -> Outcome:
        if self._found is None:
            self._found = self._finish()
        return self._found

    @property
    def scores(self) -> tuple[Tensor, ...]:
        return self._inputs.scores

    def __len__(self) -> int:
        return len(self._inputs)

    def __repr__(self) -> str:
        notes = [("pruned", self.pruned), ("cut short", self.cut_short)]
        counts = "".join(f", {int(mask.sum())} {note}" for note, mask in notes if mask.any())
        return f"<Parses of {len(self)} inputs, {self.inferences:,} inferences{counts}>"

    @property
    def forest(self) -> Forest:
        """The derivation-forest semiring's value. A parse for the best alone is made again."""
        if self._outcome.best_only:
            self._found = self._finish()
        return self._outcome.forest

    @property
    def _forest_of_the_best(self) -> Forest:
        unchanged = all(map(torch.equal, self._parsed_under, self.scores))
        return self._outcome.forest if unchanged else self.forest

    @property
    def pruned(self) -> Bool[Tensor, " batch"]:
        """Where a side condition removed something, so that the values are lower bounds."""
        return self._outcome.pruned

    @property
    def cut_short(self) -> Bool[Tensor, " batch"]:
        """Where a limit ended the parse, so that the values are lower bounds."""
        return self._outcome.cut_short

    @property
    def inferences(self) -> int:
        """How many inferences the parser fired."""
        return self._outcome.inferences

    def reweight(self, log_weights: Tensor) -> "Parses":
        """The same forest under other log weights, [P] or [B, P], without parsing again."""
        if self._found is not None:
            self.forest  # noqa: B018 (the best derivations may be others now)
        other = copy.copy(self)
        other._inputs = self._inputs.reweighted(log_weights)
        vars(other).pop("_best_scores", None)
        return other

    @eager
    def value(self, semiring: Semiring | None = None) -> Tensor:
        """The value of each input's goal under `semiring`, or else under the parser's."""
        semiring = semiring or self._semiring
        forest = self._forest_of_the_best if semiring.best_suffices else self.forest
        return self._values(forest, semiring, self.scores)[forest.roots]

    @eager
    def marginals(self) -> tuple[Tensor, ...]:
        forest = self.forest
        return gradients(lambda *s: self._values(forest, Log(), s)[forest.roots], self.scores)

    @eager
    def expectation(self, *features: Tensor | None) -> Float[Tensor, " batch"]:
        scores = self.scores
        if not 1 <= len(features) <= len(scores):
            raise InputError(f"expectation takes a tensor for each of the {len(scores)} scores")
        given = []
        for number, score in enumerate(scores):
            feature = features[number] if number < len(features) else None
            per_input = [(len(self), score.shape[-1]), score.shape[-1:]] if number == 0 else []
            if feature is not None and feature.shape not in (score.shape, *per_input):
                raise InputError(
                    f"features[{number}] must have shape {list(score.shape)}, "
                    f"not {list(feature.shape)}"
                )
            given.append(torch.zeros_like(score) if feature is None else feature.to(score))
        # A logic may add weights of its own to the scores; those are no part of the features.
        offset = self._log_weights(self.forest, [torch.zeros_like(feature) for feature in given])
        return self._mean(self._log_weights(self.forest, given) - offset)[1]

    @eager
    def entropy(self) -> Float[Tensor, " batch"]:
        total, mean_score = self._mean(self._log_weights(self.forest, self.scores))
        return torch.where(total > -math.inf, total - mean_score, 0)

    @eager
    def cross_entropy(self, q: Derivations) -> Float[Tensor, " batch"]:
        """`q` is a parse of the same inputs by the same productions, such as from `reweight`."""
        self._check_comparable(q)
        assert isinstance(q, Parses)
        if not self.logic.shares_axioms(q.logic):
            raise InputError("q must weigh the same derivations, as the result of reweight does")
        if q.forest is not self.forest and bool((q.pruned | q.cut_short).any()):
            raise InputError(
                "q was pruned or cut short, so it must share this forest: use reweight"
            )
        weights = q._log_weights(self.forest, q.scores)
        forbidden = weights == -math.inf
        result = q.log_partition() - self._mean(weights.masked_fill(forbidden, 0))[1]
        if bool(forbidden.any()):
            used = self._mean(forbidden.to(weights))[1] > 0
            result = result.masked_fill(used, math.inf)
        return torch.where(self.exists(), result, 0)

    @eager
    def argmax(self) -> list[Multitree | None]:
        return self._best_trees(self._forest_of_the_best)

    @eager
    def mbr(self) -> list[Multitree | None]:
        """The multitree with the fewest constituents that are expected to be wrong."""
        forest = self.forest
        losses = (1 - self.item_counts()).clamp(min=0) * self.logic.constituents(forest.items)
        gains = losses.new_zeros(forest.nodes, dtype=torch.float64)
        gains[forest.item_nodes] = -losses
        return self._best_trees(forest, gains)

    @eager
    def topk(self, k: int) -> list[list[Multitree]]:
        ranking = self._ranking(k)
        return [list(islice(self._ranked(ranking, b), k)) for b in range(len(self))]

    @eager
    def topk_distinct(self, k: int) -> list[list[Multitree]]:
        """The best multitree of each of the k best outputs; of input paths, with no outputs."""
        everything = range(self._inputs.grammar.components)
        components = [d for d in everything if d not in self._inputs.components] or everything

        def signature(parts: tuple[Any, ...]) -> Hashable:
            return tuple(
                tuple(tuple(map(tuple, part.linearize(d))) for d in components)
                for part in parts
                if isinstance(part, Multitree)
            )

        ranking = self._ranking(k, signature)
        return [list(islice(self._ranked(ranking, b), k)) for b in range(len(self))]

    def enumerate(self, index: int = 0) -> Iterator[Multitree]:
        """The multitrees of one input, best first, each found when it is asked for."""
        if not 0 <= index < len(self):
            raise InputError(f"index {index} is not one of the {len(self)} inputs")
        return self._ranked(self._ranking(0), index)

    @eager
    @torch.no_grad()
    def sample(self, n: int = 1, generator: torch.Generator | None = None) -> list[list[Multitree]]:
        if n < 0:
            raise InputError(f"n must not be negative, not {n}")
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
        semiring = semiring or self._semiring
        # A search that a limit ended is not run again for values that it already has.
        enough = semiring.best_suffices and self._outcome.chart is not None
        forest, chart = self._forest_of_the_best if enough else self.forest, self._outcome.chart
        if chart is not None:
            everything = torch.arange(1, len(chart), device=chart.device)
            with torch.inference_mode(False):
                forest = Forest.of(chart, everything[:0], everything, self.logic.alternatives)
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
        return counts.new_zeros(forest.nodes).index_add_(0, forest.heads, counts)[forest.item_nodes]

    @torch.no_grad()
    def pruned_lattices(self, width: float) -> list[Lattice]:
        """Each input lattice, less the arcs on no derivation within `width` nats of the best.

        An arc's best derivation is its weight times its reverse terminal value, so this needs
        Logic CR.
        """
        if not isinstance(self.logic, LogicCR):
            raise InputError("pruning a lattice takes reverse values: parse with logic=LogicCR")
        forest, inputs = self.forest, self._inputs
        values = self._values(forest, Viterbi(), self.scores)
        arcs, rows = self.logic.reverse_terminals(forest.items)
        through = inputs.arc_weights(self.scores)[arcs] + values[forest.item_nodes][rows]
        margins = through.new_full((len(inputs.words),), -math.inf)
        margins[arcs] = (through - values[forest.roots][inputs.sentence[arcs]]).nan_to_num(
            -math.inf, neginf=-math.inf
        )
        sizes = [len(lattice.arcs) for lattice in inputs.lattices]
        margins = segment_max(margins[inputs.path_owner], inputs.path_arc, sum(sizes))
        rounding = (
            64 * torch.finfo(margins.dtype).eps * (1 + through.abs().nan_to_num(posinf=0).sum())
        )
        kept = ((margins >= -width - rounding) & (margins > -math.inf)).split(sizes)
        return [lattice.select(keep) for lattice, keep in zip(inputs.lattices, kept, strict=True)]

    @cached_property
    def _best_scores(self) -> list[float]:
        with torch.no_grad():
            return self.max().tolist()

    def why_not(self, index: int) -> str:
        """Why an input has no best multitree, in words; empty if it has one."""
        if (score := self._best_scores[index]) > -math.inf:
            return (
                "a cycle of weight above 1 leaves no best derivation" if score == math.inf else ""
            )
        if unknown := self.logic.unknown_words(index):
            return f"unknown word{'s' * (len(unknown) > 1)}: {' '.join(unknown)}"
        if self.cut_short[index]:
            return "a limit ended the search"
        if self.pruned[index]:
            return "no derivation survived the pruning"
        return "the grammar knows every word, but has no derivation for them in this order"

    def _check_comparable(self, q: Derivations) -> None:
        if not isinstance(q, Parses) or len(q) != len(self) or len(q.scores) != len(self.scores):
            raise InputError(f"q must be a parse of the same {len(self)} inputs")

    @eager
    def _tree_scores(self, trees: Sequence[Multitree | None]) -> Float[Tensor, " batch"]:
        if self._outcome.goals != (Goal(),):
            raise InputError("log_prob needs the default goal: the start over the whole input")
        scores, items, components = self.scores, self.forest.items, self._inputs.grammar.components
        results = [
            scores[0].new_tensor(-math.inf)
            if tree is None or len(tree.label) != components
            else self.logic.tree_score(b, tree, items, scores)
            for b, tree in enumerate(trees)
        ]
        return torch.stack(results) if results else scores[0].new_zeros(0)

    def _log_weights(self, forest: Forest, scores: Sequence[Tensor]) -> Float[Tensor, " axioms"]:
        scores = [score.to(torch.promote_types(score.dtype, torch.float32)) for score in scores]
        return self.logic.log_weights(forest.axiom_sentences, forest.axioms, scores)

    def _values(self, forest: Forest, semiring: Semiring, scores: Sequence[Tensor]) -> Tensor:
        return _evaluate(forest, semiring, semiring.lift, self._log_weights(forest, scores))

    def _mean(self, features: Float[Tensor, " axioms"]) -> tuple[Tensor, Tensor]:
        """The log partition, and the expected sum of the features of a derivation's axioms."""
        forest, semiring = self.forest, Expectation()
        weights = self._log_weights(forest, self.scores)
        pairs = _evaluate(forest, semiring, lambda w: semiring.pair(w, features.to(w)), weights)
        total, mean = pairs[forest.roots].unbind(1)
        return total, mean

    @torch.no_grad()
    def _best_trees(self, forest: Forest, gains: Tensor | None = None) -> list[Multitree | None]:
        weights = self._log_weights(forest, self.scores)
        merits = weights if gains is None else torch.where(weights.isfinite(), 0, weights)
        scores, edges = best(forest, merits, gains)
        parsed = where_true(scores[forest.roots].isfinite())
        proofs = follow(forest, parsed + forest.roots.start, edges.__getitem__)
        found = dict(zip(parsed.tolist(), self._trees(forest, proofs, weights), strict=True))
        return [found.get(b) for b in range(len(self))]

    def _trees(self, forest: Forest, proofs: Proofs, weights: Tensor) -> list[Multitree]:
        made, scores = proofs.build(forest, self.logic.build), proofs.scores(weights).tolist()
        return [replace(parts[0], score=score) for parts, score in zip(made, scores, strict=True)]

    @torch.no_grad()
    def _ranking(self, k: int, signature: Callable[[Any], Hashable] | None = None) -> Ranking:
        if k < 0:
            raise InputError(f"k must not be negative, not {k}")
        weights = self._log_weights(self.forest, self.scores)
        return Ranking(self.forest, weights, self.logic.build, signature, k)

    def _ranked(self, ranking: Ranking, index: int) -> Iterator[Multitree]:
        for parts, score in ranking(ranking.forest.roots.start + index):
            yield replace(parts[0], score=score)


def _evaluate(
    forest: Forest, semiring: Semiring, lift: Callable[[Tensor], Tensor], log_weights: Tensor
) -> Tensor:
    """Sums round a cycle magnify rounding errors, so there they are taken in float64."""
    axioms = lift(log_weights)
    if not forest.cyclic or semiring.idempotent or log_weights.dtype == torch.float64:
        return evaluate(forest, semiring, axioms)
    return evaluate(forest, semiring, lift(log_weights.double())).to(axioms.dtype)
