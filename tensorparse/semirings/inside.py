"""Sums over all derivations: of their weights, in real or log space, and of ones."""

import math

import torch
from jaxtyping import Float, Int64
from torch import Tensor

from tensorparse.semirings.base import Semiring, annihilate, rounding


class Real(Semiring):
    """The inside semiring on plain weights. It underflows on long inputs; `Log` does not.

    A product with an infinite factor has a gradient of zero.
    """

    def lift(self, log_weights: Tensor) -> Tensor:
        return log_weights.exp()

    def plus(self, a: Tensor, b: Tensor) -> Tensor:
        return a + b

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        products = annihilate(a * b, 0.0)
        if not products.requires_grad:
            return products
        # The derivative by one factor is the other. Were that inf, a gradient of 0 would give NaN.
        finite = a.isfinite() & b.isfinite()
        return torch.where(finite, a.where(finite, 0) * b.where(finite, 0), products.detach())

    def sum(self, values: Tensor, dim: int) -> Tensor:
        return values.sum(dim)

    def segment_sum(self, values: Tensor, segments: Tensor, count: int) -> Tensor:
        return values.new_zeros(count, *values.shape[1:]).index_add(0, segments, values)

    def star(self, a: Tensor) -> Tensor:
        converges = a < 1 - rounding(a.dtype)
        # The inner `where` keeps a division by zero out of the gradient.
        return torch.where(converges, 1 / (1 - torch.where(converges, a, 0)), math.inf)


class Counting(Real):
    """The number of derivations, in float64: exact up to 2^53."""

    def lift(self, log_weights: Tensor) -> Tensor:
        return (log_weights > -math.inf).double()


class Log(Semiring):
    """The inside semiring on log weights.

    >>> Log().plus(torch.tensor([0.0, -math.inf]), torch.tensor([0.0, -math.inf]))
    tensor([0.6931,   -inf])

    Where a value is infinite its gradient is zero, at every order.
    """

    def lift(self, log_weights: Tensor) -> Tensor:
        return log_weights

    def plus(self, a: Tensor, b: Tensor) -> Tensor:
        if not (torch.is_grad_enabled() and (a.requires_grad or b.requires_grad)):
            return torch.logaddexp(a, b)
        return self.sum(torch.stack(torch.broadcast_tensors(a, b)), 0)

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        return annihilate(a + b, -math.inf)

    def sum(self, values: Tensor, dim: int) -> Tensor:
        if values.shape[dim] == 0:
            return super().sum(values, dim)
        peaks = values.detach().amax(dim, keepdim=True)
        ratios = _ratios_to_peak(values, _clamped_to_finite(peaks))
        return _log_of_sum(ratios.sum(dim), peaks.squeeze(dim))

    def segment_sum(self, values: Tensor, segments: Tensor, count: int) -> Tensor:
        peaks = segment_max(values.detach(), segments, count)
        ratios = _ratios_to_peak(values, _clamped_to_finite(peaks).index_select(0, segments))
        return _log_of_sum(torch.zeros_like(peaks).index_add(0, segments, ratios), peaks)

    def star(self, a: Tensor) -> Tensor:
        converges = a < -rounding(a.dtype)
        one_minus_weight = -torch.where(converges, a, -1).expm1()
        return torch.where(converges, -one_minus_weight.log(), math.inf)

    def _close(self, a: Tensor, b: Tensor) -> Tensor:
        tolerance = 64 * torch.finfo(a.dtype).eps
        return torch.isclose(a, b, rtol=tolerance, atol=tolerance)

    @staticmethod
    def _shares(products: Tensor, sums: Tensor) -> Tensor:
        has_a_share = (products > -math.inf) & (sums < math.inf)
        return _ratios_to_peak(products, sums).where(has_a_share, 0)


def segment_max(
    values: Float[Tensor, "rows ..."], segments: Int64[Tensor, " rows"], count: int
) -> Float[Tensor, "count ..."]:
    """The largest value in each segment, and -inf in an empty one."""
    index = segments.view(-1, *[1] * (values.dim() - 1)).expand_as(values)
    empty = values.new_full((count, *values.shape[1:]), -math.inf)
    return empty.scatter_reduce(0, index, values, "amax")


def _clamped_to_finite(peaks: Tensor) -> Tensor:
    limit = torch.finfo(peaks.dtype).max
    return peaks.clamp(-limit, limit)


def _ratios_to_peak(values: Tensor, peaks: Tensor) -> Tensor:
    """exp(values - peaks)."""
    # Only +inf lies above its peak: the ceiling keeps it, and so the gradient, finite. The floor
    # changes no sum, and spares exp its slow path for results that underflow.
    floor = math.log(torch.finfo(values.dtype).tiny) + 1
    return (values - peaks).clamp(floor, 0).exp()


def _log_of_sum(totals: Tensor, peaks: Tensor) -> Tensor:
    """The log of a sum, given the total of its terms' ratios to the peak."""
    # A total is at least 1 unless its peak is -inf. The clamp keeps log 0 out of the gradient.
    return totals.clamp(min=0.5).log() + peaks
