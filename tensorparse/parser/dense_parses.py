"""The results of a parse on the dense chart. What needs a forest gets it from the sparse chart."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice
from typing import Any

import torch
from jaxtyping import Bool, Float, Int64
from torch import Tensor

from tensorparse.deduction.outcome import Outcome
from tensorparse.dense.rule_lists.tensor_census import InferenceCensus
from tensorparse.distributions.derivations import Derivations, gradients
from tensorparse.parser.dense_problem import DenseProblem, ProblemValues
from tensorparse.parser.item_tables import likely_constituents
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
from tensorparse.sparse.items import Items
from tensorparse.structures.multitree import Multitree
from tensorparse.tensors.uncompiled import eager

#: The semirings that the dense chart evaluates. A subclass may have other operations.
DENSE_SEMIRINGS = (Log, Real, Viterbi, ViterbiDerivation, Counting, Boolean)
# Whether a cycle this close to weight 1 converges may be a matter of rounding. The forest decides.
_NEARLY_ONE = 1e-4


class DenseParses(Parses):
    """Each query fills the chart under the present weights, so nothing of it is kept."""

    chart = "dense"

    def __init__(
        self, problem: DenseProblem, semiring: Semiring, finish: Callable[[], Outcome]
    ) -> None:
        super().__init__(problem.logic, problem.logic.inputs, None, semiring, finish)
        self._problem = problem

    def __repr__(self) -> str:
        return f"<Parses of {len(self)} inputs, on the dense chart>"

    @property
    def pruned(self) -> Bool[Tensor, " batch"]:
        if self._problem.chart.spans is None:
            return self.cut_short
        return super().pruned if self._problem.layout.has_nulls else self._census.masked > 0

    @property
    def cut_short(self) -> Bool[Tensor, " batch"]:
        return torch.zeros(len(self), dtype=torch.bool, device=self._inputs.device)

    @property
    def inferences(self) -> int:
        if self._problem.layout.has_nulls:
            return super().inferences
        return int(self._census.fired.sum()) + self._problem.layout.other_scans

    @eager
    def value(self, semiring: Semiring | None = None) -> Tensor:
        semiring = self._checked_semiring(semiring)
        problem, kind, found = self._problem, type(semiring), None
        if kind in (Log, Real):
            found = self._log_totals(self.scores)
            found = found.exp() if kind is Real and found is not None else found
        elif kind is Counting:
            values = problem.values(semiring, self.scores)
            found = problem.with_wordless(
                problem.chart.totals("real", values.chart), values.wordless
            )
        elif kind is Boolean:
            possible = [torch.where(score > -math.inf, 0.0, -math.inf) for score in self.scores]
            found = self._best_totals(problem.values(Viterbi(), possible)) > -math.inf
        elif kind is Viterbi:
            if (best := self._best_values(semiring)) is not None:
                found = self._best_totals(best).to(self._dtype)
        elif kind is ViterbiDerivation and (derivations := self._best_derivations()) is not None:
            found = derivations[0]
        return super().value(semiring) if found is None else found

    @eager
    def marginals(self) -> tuple[Tensor, ...]:
        return gradients(self._log_totals_with_counts, self.scores)

    @eager
    def expectation(self, *features: Tensor | None) -> Float[Tensor, " batch"]:
        if self._sums_are_delicate():
            return super().expectation(*features)
        return self._problem.expectation(self.scores, self._checked_features(features))[1]

    @eager
    def entropy(self) -> Float[Tensor, " batch"]:
        if self._sums_are_delicate():
            return super().entropy()
        total, mean_score = self._problem.expectation(self.scores, self.scores)
        return torch.where(total > -math.inf, total - mean_score, 0)

    @eager
    def cross_entropy(self, q: Derivations) -> Float[Tensor, " batch"]:
        self._check_comparable(q)
        assert isinstance(q, Parses)
        if self._sums_are_delicate() or not self.logic.shares_axioms(q.logic):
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
        scores = found[0].tolist()
        trees = self._problem.trees(found[1], list(map(math.isfinite, scores)), self.scores)
        return [tree and replace(tree, score=s) for tree, s in zip(trees, scores, strict=True)]

    def _top(
        self, k: int, signature: Callable[[Any], Hashable] | None = None
    ) -> list[list[Multitree]]:
        ranked = super()._top(k, signature)
        if k <= 1 or signature is not None:
            return ranked
        led = map(_led_by, self.argmax(), map(iter, ranked))
        return [list(islice(trees, len(own))) for trees, own in zip(led, ranked, strict=True)]

    def enumerate(self, index: int = 0) -> Iterator[Multitree]:
        ranked = super().enumerate(index)
        return _led_by(self.argmax()[index], ranked)

    @torch.no_grad()
    def _constituent_counts(
        self, links: Int64[Tensor, " labels"], least: float
    ) -> tuple[Items, Float[Tensor, " items"]]:
        problem = self._problem
        values = problem.values(Log(), [score.double() for score in self.scores])
        if problem.logic.has_empty_strings or self._sums_are_delicate(values):
            return super()._constituent_counts(links, least)
        # A count of 0 says no more than an item that is left out.
        least = max(least, torch.finfo(torch.float64).tiny)
        read = partial(likely_constituents, problem, links=links.cpu().numpy(), least=least)
        items, counts = zip(*problem.chart.items("log", values.chart, read)[1], strict=True)
        return Items.cat(items), torch.cat(counts)

    @property
    def _dtype(self) -> torch.dtype:
        return torch.promote_types(self.scores[0].dtype, torch.float32)

    @cached_property
    def _census(self) -> InferenceCensus:
        repeats = torch.from_numpy(self._problem.layout.seed_repeats).to(self._inputs.device)
        return self._problem.chart.census(counted=~repeats)

    def _log_totals(self, scores: Sequence[Tensor], with_counts: bool = False) -> Tensor | None:
        """None if the forest must answer. `with_counts` if a gradient is sure to be asked for."""
        problem = self._problem
        values = problem.values(Log(), scores)
        if self._sums_are_delicate(values):
            return None
        if with_counts:
            totals = problem.chart.counts(values.chart)[0]
        else:
            totals = problem.chart.totals("log", values.chart)
        return problem.with_wordless(totals, values.wordless)

    def _log_totals_with_counts(self, *scores: Tensor) -> Float[Tensor, " batch"]:
        totals = self._log_totals(scores, with_counts=True)
        if totals is None:
            return self._values(self.forest, Log(), scores)[self.forest.roots]
        return totals

    def _sums_are_delicate(self, values: ProblemValues | None = None) -> bool:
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

    def _best_derivations(self) -> tuple[Float[Tensor, " batch"], list[list[int]]] | None:
        """Their differentiable scores and their inferences; None if the forest must answer."""
        problem = self._problem
        if (values := self._best_values(ViterbiDerivation())) is None:
            return None
        scores, derivations = problem.chart.best(values.chart)
        finite = scores.abs() < math.inf
        if finite.tolist() != list(map(bool, derivations)):
            return None
        if values.chart.rules.requires_grad or values.chart.seeds.requires_grad:
            sums = problem.derivation_scores(values.chart, derivations)
            scores = torch.where(finite, scores + (sums - sums.detach()), scores)
        return problem.with_wordless(scores, values.wordless).to(self._dtype), derivations


@eager
def log_partition_for_gradient(parses: Parses) -> Float[Tensor, " batch"]:
    """`log_partition`, for a caller that will take its gradient if one is being recorded.

    The dense chart is then filled once for both, and not again in the backward pass.
    """
    if isinstance(parses, DenseParses) and torch.is_grad_enabled():
        return parses._log_totals_with_counts(*parses.scores)
    return parses.log_partition()


def _led_by(best: Multitree | None, ranked: Iterator[Multitree]) -> Iterator[Multitree]:
    """The forest's ranking, led by the tree that `argmax` gives. Rounding may have put it later."""
    if best is not None:
        yield best
        rules = [node.rule for node in best.nodes()]
        for tree in ranked:
            if tree == best and [node.rule for node in tree.nodes()] == rules:
                break
            yield tree
    yield from ranked
