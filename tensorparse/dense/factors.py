"""Between scores and the scaled factors of `dense.guard`, in tensors."""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from tensorparse.dense.buffers import allocate, allocate_like
from tensorparse.dense.duals import Dual, Factors, linear, value_of
from tensorparse.dense.guard import LARGEST_EXPONENT, RANGES, Range

_LOG_2 = math.log(2)
# The first part has so few bits that its product with a whole number is exact.
_LOG_2_PARTS = 355 / 512, _LOG_2 - 355 / 512


def raise_to(factors: Factors, floor: float) -> Factors:
    """Add the floor to each factor that is not zero, in place."""
    values = value_of(factors)
    values.add_(values.sign(), alpha=floor)
    return factors


def keep_above(limit: float, keys: Tensor, values: Tensor, out: Tensor | None = None) -> Tensor:
    """`values` where `keys` lie above the limit, and else 0. It works in place, or into `out`."""
    # The gradient of a threshold is just this, in one pass and with no mask.
    select = torch.ops.aten.threshold_backward.grad_input
    return select(values, keys, limit, grad_input=values if out is None else out)


@dataclass(frozen=True)
class FactorArithmetic:
    """Makes factors of one type and on one device, with tangents or without.

    If they are `tempered`, the direction includes the scores themselves. Each scale then has a
    tangent too, its own logarithm, so that an entropy is not a small difference of large sums.
    """

    dtype: torch.dtype
    device: torch.device
    dual: bool
    tempered: bool

    @property
    def range(self) -> Range:
        return RANGES[self.dtype]

    def empty(self, *shape: int) -> Factors:
        parts = [allocate(shape, self.dtype, self.device) for _ in range(1 + self.dual)]
        return Dual(*parts) if self.dual else parts[0]

    def zeros(self, *shape: int) -> Factors:
        return self.empty(*shape).zero_()

    def constant(self, values: Tensor) -> Factors:
        return Dual(values, torch.zeros_like(values)) if self.dual else values

    def power(self, exponents: Tensor) -> Factors:
        """2 to these exponents, as the ratio of two scales."""
        values = exponents.exp2()
        if self.tempered:
            return Dual(values, (values * exponents).mul_(_LOG_2))
        return self.constant(values)

    def weighted(self, factors: Factors, weights: Factors) -> Factors:
        """The products with weights that are not zero, times `large` and raised to the floor."""
        large, values = self.range.large, value_of(factors)
        products = torch.addcmul(self._large_floor, values, value_of(weights), value=large)
        products = keep_above(0, values, products)
        if not self.dual:
            return products
        tangents = factors.tangent * (weights.value * large)
        return Dual(products, tangents.addcmul_(values, weights.tangent, value=large))

    def normalize(self, sums: Factors, out: Factors, shifts: Tensor) -> None:
        """Turn `large` sums into factors whose largest along the last axis is near 1.

        Besides `large`, they are divided by 2 to the `shifts`, which are written too. A shift is
        -inf where all sums are zero.
        """
        values = value_of(sums)
        exponents = values.amax(-1, keepdim=True).log2_().ceil_()
        torch.sub(exponents, self.range.large_exponent, out=shifts)
        scales = exponents.exp2_()
        keep_above(0, values, torch.addcdiv(self._floor, values, scales), value_of(out))
        if self.dual:
            tangents = sums.tangent / scales
            if self.tempered:
                tangents.addcmul_(out.value, shifts, value=-_LOG_2)
            keep_above(0, values, tangents, out.tangent)

    def exp(self, logs: Tensor, direction: Tensor | None, scores: Tensor | None = None) -> Factors:
        """The factors with these logarithms. One that is raised to the floor has no tangent.

        If the logarithms come from other `scores`, only those say which factors are zero.
        """
        values = torch.clamp(logs, min=self.range.log_floor, out=allocate_like(logs)).exp_()
        values = keep_above(-math.inf, logs if scores is None else scores, values).to(self.dtype)
        if self.tempered:
            direction = logs if direction is None else direction + logs
        if direction is None:
            return self.constant(values)
        tangents = keep_above(self._above_floor, values, values * direction.to(self.dtype))
        return Dual(values.expand_as(tangents), tangents)

    def scaled(
        self, scores: Tensor, direction: Tensor | None, axes: tuple[int, ...]
    ) -> tuple[Factors, Tensor]:
        """Factors under one scale along `axes`, and its exponent; -inf if all are zero."""
        best = scores.amax(axes, keepdim=True)
        finite = best.nan_to_num(neginf=0.0)
        exponents = (finite / _LOG_2).ceil_().clamp_(-LARGEST_EXPONENT, LARGEST_EXPONENT)
        rest = finite.sub(exponents, alpha=_LOG_2_PARTS[0]).sub_(exponents, alpha=_LOG_2_PARTS[1])
        logs = torch.sub(scores, finite, out=allocate_like(scores)).add_(rest.clamp_(-1, 0))
        factors = self.exp(logs, direction, scores)
        return factors, exponents.masked_fill_(best.isneginf(), -math.inf)

    def counted(self, counts: Factors, factors: Factors) -> Factors:
        """The counts of these factors, in place, less denormal ones and those of raised factors."""
        linear(keep_above, self._above_floor, value_of(factors), counts)
        return linear(keep_above, torch.finfo(self.dtype).tiny, value_of(counts), counts)

    @property
    def _above_floor(self) -> float:
        """A factor above this stands for its own score."""
        return 1.001 * self.range.floor

    @functools.cached_property
    def _floor(self) -> Tensor:
        return torch.full((), self.range.floor, dtype=self.dtype, device=self.device)

    @functools.cached_property
    def _large_floor(self) -> Tensor:
        return self._floor * self.range.large
