"""The results of a parse on the dense chart. What needs a forest gets it from the sparse chart."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int64, Shaped
from torch import Tensor

from tensorparse.deduction.outcome import Outcome
from tensorparse.deduction.pruning import SideCondition
from tensorparse.dense.rule_lists.tensor_counting import InferenceCounts
from tensorparse.distributions.derivations import Derivations, gradients
from tensorparse.parser.dense_problem import DenseProblem, ProblemValues
from tensorparse.parser.item_tables import likely_constituents
from tensorparse.parser.near_best import near_best_forest
from tensorparse.parser.parses import Parses
from tensorparse.semirings import (
    Boolean,
    Counting,
    Log,
    Real,
    Semiring,
    Viterbi,
    ViterbiDerivation,
)
from tensorparse.sparse.forest import Forest
from tensorparse.sparse.items import Items
from tensorparse.structures.multitree import Multitree
from tensorparse.tensors.uncompiled import eager

#: The semirings that the dense chart evaluates. A subclass may have other operations.
DENSE_SEMIRINGS = (Log, Real, Viterbi, ViterbiDerivation, Counting, Boolean)
# Whether a cycle this close to weight 1 converges may be a matter of rounding. The forest decides.
_NEARLY_ONE = 1e-4


class _ScoredDerivations(NamedTuple):
    """Each input's best score, and its derivation's inferences as `RuleListChart` lists them."""

    scores: Float[Tensor, " batch"]
    inferences: list[list[int]]


class DenseParses(Parses):
    """Each query fills the chart under the present weights, so nothing of it is kept."""

    chart = "dense"

    def __init__(
        self,
        problem: DenseProblem,
        semiring: Semiring,
        pruning: Sequence[SideCondition],
        finish: Callable[[], Outcome],
    ) -> None:
        super().__init__(problem.logic, problem.logic.inputs, None, semiring, finish)
        self._problem, self._pruning = problem, pruning

    def __repr__(self) -> str:
        return f"<Parses of {len(self)} inputs, on the dense chart>"

    @property
    def pruned(self) -> Bool[Tensor, " batch"]:
        if self._problem.chart.spans is None:
            return torch.zeros(len(self), dtype=torch.bool, device=self._inputs.device)
        if self._problem.layout.has_nulls:
            return super().pruned
        return self._inference_counts.masked > 0

    @property
    def cut_short(self) -> Bool[Tensor, " batch"]:
        return torch.zeros(len(self), dtype=torch.bool, device=self._inputs.device)

    @property
    def inferences(self) -> int:
        if self._problem.layout.has_nulls:
            return super().inferences
        return int(self._inference_counts.fired.sum()) + self._problem.layout.other_scans

    @eager
    def value(self, semiring: Semiring | None = None) -> Tensor:
        semiring = self._checked_semiring(semiring)
        found = self._value_on_the_chart(semiring)
        return super().value(semiring) if found is None else found

    def _value_on_the_chart(self, semiring: Semiring) -> Shaped[Tensor, " batch"] | None:
        """None if a forest must answer."""
        problem, kind = self._problem, type(semiring)
        if kind is Log:
            return self._log_totals(self.scores)
        if kind is Real:
            log_totals = self._log_totals(self.scores)
            return None if log_totals is None else log_totals.exp()
        if kind is Counting:
            values = problem.values(semiring, self.scores)
            counts = problem.chart.totals("real", values.chart)
            return problem.with_wordless(counts, values.wordless)
        if kind is Boolean:
            possible = [torch.where(score > -math.inf, 0.0, -math.inf) for score in self.scores]
            return self._best_totals(problem.values(Viterbi(), possible)) > -math.inf
        # Which derivation is the best matters only to a gradient.
        if kind is ViterbiDerivation and self._is_recording:
            derivations = self._best_derivations()
            return None if derivations is None else derivations.scores
        if kind in (Viterbi, ViterbiDerivation):
            best = self._best_values(semiring)
            return None if best is None else self._best_totals(best).to(self._dtype)
        return None

    @eager
    def marginals(self) -> tuple[Tensor, ...]:
        return gradients(self._log_totals_with_counts, self.scores)

    @eager
    def expectation(self, *features: Tensor | None) -> Float[Tensor, " batch"]:
        if self._has_cycle_near_one():
            return super().expectation(*features)
        _, means = self._problem.expectation(self.scores, self._checked_features(features))
        return means

    @eager
    def entropy(self) -> Float[Tensor, " batch"]:
        if self._has_cycle_near_one():
            return super().entropy()
        total, mean_score = self._problem.expectation(self.scores, self.scores)
        return torch.where(total > -math.inf, total - mean_score, 0)

    @eager
    def cross_entropy(self, q: Derivations) -> Float[Tensor, " batch"]:
        self._check_comparable(q)
        assert isinstance(q, Parses)
        if self._has_cycle_near_one() or not self.logic.shares_axioms(q.logic):
            return super().cross_entropy(q)
        # This comes first, since it may parse again and so reach a limit.
        their_total = q.log_partition().to(self._inputs.device)
        if q._outcomes is not self._outcomes and bool((q.pruned | q.cut_short).any()):
            return super().cross_entropy(q)
        theirs = [score.to(self._inputs.device) for score in q.scores]
        forbidden = [score == -math.inf for score in theirs]
        allowed = [
            score.masked_fill(mask, 0) for score, mask in zip(theirs, forbidden, strict=True)
        ]
        total, mean_score = self._problem.expectation(self.scores, allowed)
        infinite = total == math.inf
        if any(mask.any() for mask in forbidden):
            # A count may underflow, so this asks for the most forbidden parts in any derivation.
            marks = [
                torch.where(ours > -math.inf, mask.float(), -math.inf)
                for ours, mask in zip(self.scores, forbidden, strict=True)
            ]
            infinite |= self._best_totals(self._problem.values(Viterbi(), marks)) > 0
        result = (their_total - mean_score).masked_fill(infinite, math.inf)
        return torch.where(total > -math.inf, result, 0)

    @eager
    def argmax(self) -> list[Multitree | None]:
        with torch.no_grad():
            if (found := self._best_derivations()) is None:
                return super().argmax()
        trees = self._problem.trees(found.inferences, self.scores)
        scores = found.scores.tolist()
        return [tree and replace(tree, score=s) for tree, s in zip(trees, scores, strict=True)]

    @property
    def _forest_of_the_best(self) -> Forest:
        forest = None
        if self._problem.layout.has_nulls and (values := self._best_values(Viterbi())) is not None:
            forest = near_best_forest(self._problem, values.chart, self._pruning)
        return forest or self.forest

    @torch.no_grad()
    def _constituent_counts(
        self, links: Int64[Tensor, " labels"], least: float
    ) -> tuple[Items, Float[Tensor, " items"]]:
        problem = self._problem
        values = problem.values(Log(), [score.double() for score in self.scores])
        if problem.logic.has_empty_strings or self._has_cycle_near_one(values):
            return super()._constituent_counts(links, least)
        # A count of 0 says no more than an item that is left out.
        least = max(least, torch.finfo(torch.float64).tiny)
        read = partial(likely_constituents, problem, links=links.cpu().numpy(), least=least)
        _, parts = problem.chart.items("log", values.chart, read)
        items, counts = zip(*parts, strict=True)
        return Items.cat(items), torch.cat(counts)

    @property
    def _dtype(self) -> torch.dtype:
        return torch.promote_types(self.scores[0].dtype, torch.float32)

    @property
    def _is_recording(self) -> bool:
        return torch.is_grad_enabled() and any(score.requires_grad for score in self.scores)

    @cached_property
    def _inference_counts(self) -> InferenceCounts:
        repeats = torch.from_numpy(self._problem.layout.seed_repeats).to(self._inputs.device)
        return self._problem.chart.count_inferences(counted=~repeats)

    def _log_totals(self, scores: Sequence[Tensor], with_counts: bool = False) -> Tensor | None:
        """None if the forest must answer. `with_counts` if a gradient is sure to be asked for."""
        problem = self._problem
        values = problem.values(Log(), scores)
        if self._has_cycle_near_one(values):
            return None
        if with_counts:
            totals, _ = problem.chart.counts(values.chart)
        else:
            totals = problem.chart.totals("log", values.chart)
        return problem.with_wordless(totals, values.wordless)

    def _log_totals_with_counts(self, *scores: Tensor) -> Float[Tensor, " batch"]:
        totals = self._log_totals(scores, with_counts=True)
        if totals is None:
            return self._values(self.forest, Log(), scores)[self.forest.roots]
        return totals

    def _has_cycle_near_one(self, values: ProblemValues | None = None) -> bool:
        """Whether some unary cycle weighs so nearly 1 that the forest must sum it."""
        if not self._problem.layout.tables.unary.cyclic:
            return False
        values = values or self._problem.values(Log(), self.scores)
        cycles = self._problem.chart.cycle_weights("log", values.chart)
        return bool((cycles.abs() < _NEARLY_ONE).any())

    def _best_values(self, semiring: Semiring) -> ProblemValues | None:
        """In float64, as the forest has them. None if a cycle may fail to lose weight."""
        values = self._problem.values(semiring, [score.double() for score in self.scores])
        cycles = self._problem.chart.cycle_weights("max", values.chart)
        return None if bool((cycles > -_NEARLY_ONE).any()) else values

    def _best_totals(self, values: ProblemValues) -> Float[Tensor, " batch"]:
        totals = self._problem.chart.totals("max", values.chart)
        return self._problem.with_wordless(totals, values.wordless)

    def _best_derivations(self) -> _ScoredDerivations | None:
        """With differentiable scores. None if `_forest_of_the_best` must answer."""
        problem = self._problem
        if problem.layout.has_nulls or (values := self._best_values(ViterbiDerivation())) is None:
            return None
        scores, derivations = problem.chart.best(values.chart)
        finite = scores.abs() < math.inf
        if finite.tolist() != list(map(bool, derivations)):  # a walk has gone round a cycle
            return None
        if self._is_recording:
            sums = problem.derivation_scores(values.chart, derivations)
            scores = torch.where(finite, scores + (sums - sums.detach()), scores)
        return _ScoredDerivations(scores.to(self._dtype), derivations)


@eager
def log_partition_for_gradient(parses: Parses) -> Float[Tensor, " batch"]:
    """`log_partition`, for a caller that will take its gradient if one is being recorded.

    The dense chart is then filled once for both, and not again in the backward pass.
    """
    if isinstance(parses, DenseParses) and torch.is_grad_enabled():
        return parses._log_totals_with_counts(*parses.scores)
    return parses.log_partition()
