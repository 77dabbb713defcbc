"""The steps that the grammar kernels share. Each bounds its own error, as `scaled` explains."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
from jaxtyping import Bool, Float, Float64, Int
from torch import Tensor

from tensorparse.dense.cky.layout import Layout
from tensorparse.dense.cky.scaled import Range
from tensorparse.dense.kernel import Inside, Scores


@dataclass(frozen=True)
class Plan:
    """What is settled about a pass before it starts."""

    layout: Layout
    bounds: Range
    differentiated: bool


class Sum(NamedTuple):
    """The form of a sum: at most so many `terms`, each a product of `degree` factors."""

    terms: int
    degree: int

    def largest(self, bounds: Range) -> float:
        """Its largest value, divided by the boost of its adjoint."""
        return self.terms * bounds.ceiling ** (self.degree - 3)

    def excess(self, bounds: Range) -> float:
        """The most that floors add to it: three factors, a weight, and one partial product."""
        return 5 * bounds.depth * self.largest(bounds)


class Step:
    """One line of a recurrence, for the spans of some widths: sums that become factors again.

    The factors are written to `factors`, which is packed, or is a chart if it has four axes.
    """

    def __init__(self, plan: Plan, widths: range, factors: Tensor, form: Sum) -> None:
        layout, bounds, size = plan.layout, plan.bounds, factors.shape[-1]
        self.plan, self.widths, self.factors = plan, widths, factors
        if factors.dim() == 4:
            self._factors = {width: layout.cells(factors, width) for width in widths}
        else:
            self._factors = layout.by_width(factors, widths)
        self.adjoints = layout.packed(factors, size, widths)
        self._adjoints = layout.by_width(self.adjoints, widths)
        self._divisors: dict[int, Tensor] = {}
        self._least_divisor = factors.new_full(
            (), bounds.depth * bounds.ceiling ** (form.degree - 1)
        )
        self._inverses: list[Tensor] = []
        self._excess = form.excess(bounds)
        # Adjoints under this would make denormals, and together weigh less than rounding.
        harmless = bounds.tolerance / (form.largest(bounds) * len(self.adjoints) * size)
        self._negligible = min(harmless, bounds.depth**0.6 * bounds.ceiling ** (3 - form.degree))

    def rescale(
        self, width: int, sums: Float[Tensor, "n B size"], scales: Float64[Tensor, "n B 1"]
    ) -> Float[Tensor, "n B size"]:
        """Turn sums into factors, and add the log of what they were divided by to `scales`."""
        bounds = self.plan.bounds
        divisors = torch.add(self._least_divisor, sums.amax(-1, True), alpha=1 / bounds.ceiling)
        self._divisors[width] = divisors
        scales += divisors.log()
        if not self.plan.differentiated:
            self._inverses.append(sums.reciprocal().nan_to_num_(posinf=0).amax(-1))
        possible = sums.sign()
        return torch.add(
            sums.div_(divisors), possible, alpha=bounds.floor, out=self._factors[width]
        )

    def reverse(self, width: int, adjoints: Float[Tensor, "n B size"]) -> Float[Tensor, "n B size"]:
        """The adjoints of the sums, from those of their factors. A sum of zero has none."""
        own = self._adjoints[width]
        _where_positive(adjoints, self._factors[width], 0, grad_input=own)
        return torch.threshold_(own.div_(self._divisors[width]), self._negligible, 0)

    def error(self) -> Float[Tensor, " B"]:
        """After the reverse pass, a bound on the share of Z that is owed to floors in this step."""
        return self.adjoints.sum(2).sum(0) * self._excess

    def worst_error(self) -> Float[Tensor, " B"]:
        """Before it, a looser bound: as if each node of the tree used the smallest of the sums."""
        worst = torch.cat(self._inverses).amax(0) * self.plan.bounds.boost
        return worst * (self.plan.layout.words * self._excess)


# `where(factors > threshold, adjoints, 0)` in one pass: the gradient of `threshold`.
_where_positive = torch.ops.aten.threshold_backward.grad_input


class SpanScores:
    """The step that multiplies each phrase by the user's score for it, from `cells` to `out`."""

    def __init__(self, plan: Plan, spans: Float[Tensor, "B N+1 N+1 ..."], out: Tensor) -> None:
        layout = plan.layout
        starts, ends = layout.boundaries(layout.widths, spans.device)
        labelled = spans if spans.dim() == 4 else spans[..., None]
        self.factors, scales = plan.bounds.factors(labelled.movedim(0, 2)[starts, ends])
        self.cells = layout.packed(spans, out.shape[-1], layout.widths)
        self.step = Step(plan, layout.widths, out, Sum(terms=1, degree=2))
        self._factors = layout.by_width(self.factors, layout.widths)
        self._scales = layout.by_width(scales, layout.widths)

    def apply(self, width: int, cells: Tensor, scales: Tensor) -> Tensor:
        scales += self._scales[width]
        return self.step.rescale(width, cells * self._factors[width], scales)

    def reverse(self, width: int, adjoints: Tensor) -> Tensor:
        return self.step.reverse(width, adjoints) * self._factors[width]

    def counts(self) -> Float[Tensor, "spans B #size"]:
        """The expected counts of the phrases, boosted."""
        factors = self.step.plan.bounds.drop_floors(self.factors)
        return (self.step.adjoints * self.cells).mul_(factors).sum_to_size(factors.shape)


def unpack_span_counts(layout: Layout, counts: Tensor, spans: Tensor) -> Tensor:
    """Counts of packed phrases in the shape of `spans`."""
    starts, ends = layout.boundaries(layout.widths, spans.device)
    unpacked = spans.new_zeros(*spans.shape[:3], counts.shape[-1])
    unpacked.movedim(0, 2)[starts, ends] = counts
    return unpacked.view(spans.shape)


class Goal:
    """The last sum: the factors of each whole sentence times those of the roots."""

    def __init__(
        self,
        bounds: Range,
        lengths: Int[Tensor, " B"],
        cells: Float[Tensor, "B size"],
        roots: Float[Tensor, "#B size"],
        form: Sum,
    ) -> None:
        self.bounds, self.lengths, self._excess = bounds, lengths, form.excess(bounds)
        self.cells, self.roots = cells.where(lengths[:, None] > 1, 0), roots
        self.sums = (self.cells * roots).sum(-1, keepdim=True)
        self.adjoints = (self.sums.new_full((), bounds.boost) / self.sums).where(self.sums > 0, 0)

    def log_partition(self, scale: Float64[Tensor, " B"]) -> Float[Tensor, " B"]:
        return (self.sums[:, 0].double().log() + scale).to(self.sums.dtype)

    def seed(self, adjoints: Float[Tensor, "B N+1 size"]) -> None:
        """Start the reverse pass, in a tensor of the adjoints of the phrases that start at 0."""
        sentences = torch.arange(len(adjoints), device=adjoints.device)
        adjoints[sentences, self.lengths] = self.adjoints * self.roots

    def inexact(self, errors: list[Float[Tensor, " B"]]) -> Bool[Tensor, " B"]:
        """Whether the errors of all steps, which may be NaN, come to more than rounding."""
        return ~(sum(errors, self.adjoints[:, 0] * self._excess) <= self.bounds.tolerance)


class ScaledChart(Protocol):
    """One batch's pass through a recurrence."""

    plan: Plan
    steps: list[Step]

    def upward(self, lengths: Int[Tensor, " B"]) -> tuple[Goal, Float[Tensor, " B"]]:
        """Compose, width by width, to the goal and the log partition."""
        ...

    def downward(self, goal: Goal) -> None:
        """Reverse Compose, which leaves the adjoint of every sum in `steps`."""
        ...

    def evidence(self, goal: Goal) -> tuple[Any, ...]:
        """The tensors that expected counts are made from."""
        ...


def certify(chart: ScaledChart, goal: Goal) -> Bool[Tensor, " B"] | None:
    """The inexact sentences, if any. Runs the reverse pass if they or a gradient need it."""
    cheaply = not chart.plan.differentiated
    if cheaply and not goal.inexact([step.worst_error() for step in chart.steps]).any():
        return None
    chart.downward(goal)
    inexact = goal.inexact([step.error() for step in chart.steps])
    if not inexact.any():
        return None
    # These may have overflowed, and would spoil the counts of a grammar that is shared.
    for adjoints in goal.adjoints, *(step.adjoints for step in chart.steps):
        adjoints.masked_fill_(inexact[:, None], 0)
    return inexact


class ScaledKernel(NamedTuple):
    """A kernel for scores that begin with `terms`, from its chart and its expected counts."""

    make_chart: Callable[[Scores, bool], ScaledChart]
    counts: Callable[[Scores, Tensor, tuple[bool, ...], tuple[Any, ...]], tuple[Tensor | None, ...]]

    def inside(
        self, scores: Scores, lengths: Int[Tensor, " B"], needed: tuple[bool, ...]
    ) -> Inside:
        terms = scores[0]
        if terms.shape[1] < 2:
            return Inside(terms.new_full((len(terms),), -torch.inf), None, ())
        chart = self.make_chart(scores, any(needed))
        goal, log_partition = chart.upward(lengths)
        inexact = certify(chart, goal)
        return Inside(log_partition, inexact, chart.evidence(goal) if any(needed) else ())

    def outside(
        self,
        scores: Scores,
        lengths: Int[Tensor, " B"],
        saved: tuple[Tensor, ...],
        weights: Float[Tensor, " B"],
        needed: tuple[bool, ...],
    ) -> tuple[Tensor | None, ...]:
        if not saved:
            return tuple(None if score is None else torch.zeros_like(score) for score in scores)
        return self.counts(scores, weights, needed, saved)
