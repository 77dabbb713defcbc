"""The steps that the grammar kernels share. Each bounds its own error, as `scaled` explains."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from jaxtyping import Bool, Float, Float64, Int
from torch import Tensor
from torch.nn.functional import hardshrink

from tensorparse.dense.cky.layout import Layout
from tensorparse.dense.cky.scaled import Range
from tensorparse.dense.kernel import Inside, Scores

# A term of a sum has three factors and a split's weight, and one partial product is floored too.
_FLOORS_IN_A_TERM = 5


class Sums:
    """One step of a recurrence for the spans of some widths: sums that become factors again.

    Each of the `size` sums of a span has at most `terms` terms, products of `degree` factors.
    """

    def __init__(
        self, bounds: Range, layout: Layout, widths: range, like: Tensor, size: int, *,
        terms: int, degree: int,
    ) -> None:  # fmt: skip
        self.bounds, self.layout = bounds, layout
        self.factors = layout.packed(like, size, widths)
        # First 1 where a sum is not zero, then its factor's derivative, and last its adjoint.
        self.adjoints = layout.packed(like, size, widths)
        self._divisors = layout.packed(like, 1, widths)
        self._factors_of = layout.by_width(self.factors, widths)
        self._adjoints_of = layout.by_width(self.adjoints, widths)
        self._divisors_of = layout.by_width(self._divisors, widths)
        self._least_divisor = like.new_full((), bounds.ceiling ** (degree - 1) * bounds.depth)
        largest_sum = terms * bounds.ceiling ** (degree - 3)
        self._excess = _FLOORS_IN_A_TERM * bounds.depth * largest_sum
        # Dropping every adjoint under this loses less than rounding does.
        harmless = bounds.tolerance / (largest_sum * max(1, len(self.factors)) * size)
        self._negligible = min(harmless, bounds.depth**0.6 * bounds.ceiling ** (3 - degree))

    def rescale(
        self, width: int, sums: Float[Tensor, "n B size"], scales: Float64[Tensor, "n B 1"]
    ) -> Float[Tensor, "n B size"]:
        """Turn sums into factors, and add what they were divided by to `scales`."""
        bounds, divisors = self.bounds, self._divisors_of[width]
        best = sums.amax(-1, keepdim=True)
        torch.add(self._least_divisor, best, alpha=1 / bounds.ceiling, out=divisors)
        scales += divisors.log()
        possible = torch.sign(sums, out=self._adjoints_of[width])
        factors = torch.div(sums, divisors, out=self._factors_of[width])
        return factors.add_(possible, alpha=bounds.floor)

    def end_upward(self) -> None:
        self.adjoints /= self._divisors

    def reverse(self, width: int, adjoints: Float[Tensor, "n B size"]) -> Float[Tensor, "n B size"]:
        """The adjoints of the sums, from those of their factors."""
        return torch.threshold_(self._adjoints_of[width].mul_(adjoints), self._negligible, 0)

    def error(self) -> Float[Tensor, " B"]:
        """After the reverse pass, a bound on the share of Z that is owed to floors in this step."""
        return self.adjoints.sum(0).sum(-1) * self._excess

    def worst_error(self) -> Float[Tensor, " B"]:
        """Before it, a looser bound: as if each node of the tree used the smallest of the sums."""
        inverses = self.factors.clamp_min(self.bounds.floor).reciprocal_().mul_(self.adjoints)
        worst = inverses.amax(0).amax(-1).double()
        return worst * (self.layout.words * self._excess * self.bounds.boost)


class SpanScores:
    """The step that multiplies each phrase by the user's score for it."""

    def __init__(
        self, bounds: Range, layout: Layout, spans: Float[Tensor, "B N+1 N+1 ..."], size: int
    ) -> None:
        starts, ends = layout.boundaries(layout.widths, spans.device)
        labelled = spans if spans.dim() == 4 else spans[..., None]
        self.factors, scales = bounds.factors(labelled.movedim(0, 2)[starts, ends])
        self.sums = Sums(bounds, layout, layout.widths, spans, size, terms=1, degree=2)
        self._factors_of = layout.by_width(self.factors, layout.widths)
        self._scales_of = layout.by_width(scales, layout.widths)

    def apply(self, width: int, cells: Tensor, scales: Tensor) -> Tensor:
        scales += self._scales_of[width]
        return self.sums.rescale(width, cells * self._factors_of[width], scales)

    def reverse(self, width: int, adjoints: Tensor) -> Tensor:
        return self.sums.reverse(width, adjoints) * self._factors_of[width]

    def counts(self, cells: Float[Tensor, "spans B size"]) -> Float[Tensor, "spans B #size"]:
        """The expected counts of spans, boosted, given the factors that `apply` was given."""
        true_factors = hardshrink(self.factors, 1.01 * self.sums.bounds.floor)
        return (self.sums.adjoints * cells).mul_(true_factors).sum_to_size(self.factors.shape)


def unpack_span_counts(layout: Layout, counts: Tensor, spans: Tensor) -> Tensor:
    """Counts of packed phrases in the shape of `spans`."""
    starts, ends = layout.boundaries(layout.widths, spans.device)
    unpacked = spans.new_zeros(*spans.shape[:3], counts.shape[-1])
    unpacked.movedim(0, 2)[starts, ends] = counts
    return unpacked.view(spans.shape)


class Goal:
    """The last sum: the factors of each whole sentence times those of the roots."""

    def __init__(
        self, bounds: Range, layout: Layout, lengths: Int[Tensor, " B"],
        phrases: Float[Tensor, "spans B size"], roots: Float[Tensor, "#B size"], *,
        terms: int, degree: int,
    ) -> None:  # fmt: skip
        self.bounds, self.lengths = bounds, lengths
        self.sentences = torch.arange(layout.batch, device=lengths.device)
        self.cells = phrases[layout.whole(lengths), self.sentences] * (lengths > 1)[:, None]
        self.sums = (self.cells * roots).sum(-1, keepdim=True)
        self.adjoints = (self.sums.new_full((), bounds.boost) / self.sums).where(self.sums > 0, 0)
        self.cell_adjoints = self.adjoints * roots
        self._excess = _FLOORS_IN_A_TERM * bounds.depth * terms * bounds.ceiling ** (degree - 3)

    def log_partition(self, scale: Float64[Tensor, " B"]) -> Float[Tensor, " B"]:
        return (self.sums[:, 0].double().log() + scale).to(self.sums.dtype)

    def inexact(self, errors: Sequence[Float[Tensor, " B"]]) -> Bool[Tensor, " B"]:
        """Whether the errors of all steps, which may be NaN, come to more than rounding."""
        total = sum(errors, self.adjoints[:, 0] * self._excess)
        return ~(total <= self.bounds.tolerance)


class ScaledChart(Protocol):
    """One batch's pass through a recurrence."""

    steps: list[Sums]

    def upward(self, lengths: Tensor) -> tuple[Goal, Float[Tensor, " B"]]: ...

    def downward(self, goal: Goal) -> None: ...

    def evidence(self, goal: Goal) -> tuple[Any, ...]: ...


def certified_inside(
    make_chart: Callable[[Scores], ScaledChart],
    scores: Scores,
    lengths: Int[Tensor, " B"],
    differentiated: bool,
) -> Inside:
    """The upward pass, and the downward one if a gradient or the bound on the error needs it."""
    terms = scores[0]
    if terms.shape[1] < 2:
        return Inside(terms.new_full((len(terms),), -torch.inf), None, ())
    chart = make_chart(scores)
    goal, log_partition = chart.upward(lengths)
    for step in chart.steps:
        step.end_upward()
    if not differentiated and not goal.inexact([s.worst_error() for s in chart.steps]).any():
        return Inside(log_partition, None, ())
    chart.downward(goal)
    inexact = goal.inexact([step.error() for step in chart.steps])
    return Inside(log_partition, inexact, chart.evidence(goal) if differentiated else ())


def zero_counts(scores: Scores) -> tuple[Tensor | None, ...]:
    return tuple(None if score is None else torch.zeros_like(score) for score in scores)
