"""The log partition of an ITG and its gradient, certified to the precision of their type."""

import math

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorparse.dense.cky.layout import allocate
from tensorparse.dense.itg.batches import Part, parts
from tensorparse.dense.itg.chart import Chart
from tensorparse.dense.itg.factors import Factors
from tensorparse.dense.kernel import Inside, Scores
from tensorparse.tensors.memory import require_memory

# Without an outside pass, float32 cannot certify a total that lies more nats than this below 1.
_FLOAT32_LOSS = 50


class ITGKernel:
    """The outside pass follows each inside pass at once, since it gives the tighter bound on the
    error. So only the marginals outlive a call, and all parts of a batch use the same memory."""

    def inside(
        self, scores: Scores, lengths: Int[Tensor, "B 2"], needed: tuple[bool, ...]
    ) -> Inside:
        like, factors = scores[0], Factors.of(scores, lengths).balanced()
        hopeless = torch.zeros_like(factors.root, dtype=torch.bool)
        if any(needed):
            factors = factors.centred()
        elif like.dtype == torch.float32 and factors.root.dtype == torch.float64:
            hopeless = factors.likely_losses().sum(1) > _FLOAT32_LOSS
        plan = parts(lengths.masked_fill(hopeless[:, None], 0))
        space = _chart_space(plan, like)
        totals, errors = torch.empty_like(factors.root), torch.empty_like(factors.root)
        counts = [torch.zeros_like(factor, dtype=like.dtype) for factor in factors[:4]]
        for part in plan:
            chart = Chart(part.factors(factors), space)
            totals[part.rows] = chart.total
            if any(needed):
                errors[part.rows] = _count(chart, part, counts, nodes=any(needed[3:]))
            else:
                errors[part.rows] = chart.prior_error()

        # The total is an upper bound, so below the worst derivation it is the floor's alone.
        worst, totals = factors.worst(), totals.masked_fill(hopeless, math.nan)
        impossible = (totals < worst - 1) | worst.isinf()
        certain = (errors <= torch.finfo(like.dtype).eps) & totals.isfinite()
        values = (totals + factors.offset).masked_fill(impossible, -math.inf).to(like.dtype)
        if not any(needed):
            return Inside(values, ~(certain | impossible), ())
        # Whatever the floor could account for may be impossible, and must not get a gradient.
        noise = (errors * 2 * like.shape[1]).where(certain & ~impossible, math.inf)
        real = [
            count.where((count > _by_row(noise, count)) & factor.isfinite(), 0)
            for count, factor in zip(counts, factors[:4], strict=True)
        ]
        return Inside(values, ~(certain | impossible), (*real[:3], *real[3].unbind(1)))

    def outside(
        self,
        scores: Scores,
        lengths: Int[Tensor, "B 2"],
        saved: tuple[Tensor, ...],
        weights: Float[Tensor, " B"],
        needed: tuple[bool, ...],
    ) -> tuple[Tensor | None, ...]:
        return tuple(count * _by_row(weights, count) for count in saved)


def _chart_space(plan: list[Part], like: Tensor) -> list[Tensor]:
    """Four tables that can hold the chart of any one of the parts."""
    largest = max(plan, key=lambda part: part.entries)
    # The cells of one width and their products take about 16 / n of a table more.
    size = (4 + 16 / largest.sides[0]) * largest.entries * like.element_size()
    require_memory(size, like.device, f"the ITG chart for {largest.n} by {largest.m} words")
    return [allocate(like, largest.entries) for _ in range(4)]


def _count(chart: Chart, part: Part, counts: list[Tensor], *, nodes: bool) -> Float[Tensor, " B"]:
    """Write a part's expected counts into those of the batch, and return their error."""
    links, sources, targets, error = chart.counts()
    if part.swapped:
        links, sources, targets = links.mT, targets, sources
    found = [links, sources, targets, *([chart.node_counts()] if nodes else [])]
    for count, own in zip(counts, found, strict=False):
        corner = count[(slice(None), *(slice(size) for size in own.shape[1:]))]
        corner.index_copy_(0, part.rows, own.to(count.dtype))
    # An overflow anywhere shows in these sums, and fails the test of the error.
    return error + 0 * sum(own.flatten(1).sum(1) for own in found)


def _by_row(values: Float[Tensor, " B"], like: Tensor) -> Tensor:
    return values.view(-1, *[1] * (like.dim() - 1))
