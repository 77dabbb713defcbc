"""What a semiring must say, and what follows from that."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from jaxtyping import Bool, Int64, Shaped
from torch import Tensor

# Enough doublings of a series for a float64 sum to overflow, if it does not settle first.
_DOUBLINGS = 1100


class Semiring(ABC):
    """A commutative semiring whose operations act on whole tensors of values.

    >>> class Bottleneck(Semiring):  # the best derivation's worst score
    ...     def lift(self, log_weights): return log_weights.exp().clamp(max=1)
    ...     def plus(self, a, b): return torch.maximum(a, b)
    ...     def times(self, a, b): return torch.minimum(a, b)
    >>> Bottleneck().sum(torch.tensor([0.25, 0.5, 0.125]), 0)
    tensor(0.5000)

    Write `lift`, `plus` and `times`. The other methods follow from them, and are overridden only
    for speed or for a closed form. A value may have trailing axes of its own, so every `dim`
    counts from the left.
    """

    #: Whether a ⊕ a = a, so that going round a cycle a bounded number of times settles it.
    idempotent = False
    #: Whether the best derivation alone decides a value, so that best-first search may stop at it.
    best_suffices = False

    # For a semiring whose ⊗ is addition: given products and the sums that they went into, each
    # product's share of its sum, which is ∂sum/∂product. With it, the sparse chart's reverse pass
    # need not call autograd in every stratum.
    _shares: Callable[[Tensor, Tensor], Tensor] | None = None
    # Whether values are the scores of single derivations, which only a cycle above 1 makes inf.
    _selects_scores = False

    def __init_subclass__(cls) -> None:
        # An inherited `_shares` is the derivative of the parent's operations, not of these.
        has_own_operations = any(name in vars(cls) for name in ("plus", "times", "segment_sum"))
        if has_own_operations and "_shares" not in vars(cls):
            cls._shares = None

    @abstractmethod
    def lift(self, log_weights: Tensor) -> Tensor:
        """The values of axioms with these log weights. -inf must give zero, and 0 must give one."""

    @abstractmethod
    def plus(self, a: Tensor, b: Tensor) -> Tensor:
        """a ⊕ b, with broadcasting."""

    @abstractmethod
    def times(self, a: Tensor, b: Tensor) -> Tensor:
        """a ⊗ b, with broadcasting."""

    def zero(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        """Zeros, on the device of `like` and in its precision."""
        return self.lift(_constant(-math.inf, shape, like))

    def one(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        """Ones, on the device of `like` and in its precision."""
        return self.lift(_constant(0.0, shape, like))

    def sum(self, values: Tensor, dim: int) -> Tensor:
        """⊕ along one axis."""
        if values.shape[dim] == 0:
            return self.zero((), values).expand(values.shape[:dim] + values.shape[dim + 1 :])
        while (size := values.shape[dim]) > 1:  # each round adds one half to the other
            first_half, second_half, odd = values.split([size // 2, size // 2, size % 2], dim)
            values = torch.cat([self.plus(first_half, second_half), odd], dim)
        return values.squeeze(dim)

    def segment_sum(
        self, values: Shaped[Tensor, "rows ..."], segments: Int64[Tensor, " rows"], count: int
    ) -> Shaped[Tensor, "count ..."]:
        """Row s of the result is ⊕ of the rows of `values` whose segment is s."""
        segments, order = segments.sort(stable=True)
        values = values[order]
        while True:
            # Each round adds every second row of a segment to the row before it.
            positions = torch.arange(len(segments), device=segments.device)
            segment_starts = torch.searchsorted(segments, segments)
            is_odd = (positions - segment_starts) % 2 == 1
            odd = positions[is_odd]
            if len(odd) == 0:
                return self.zero((count,), values).index_put((segments,), values)
            values = values.index_put((odd - 1,), self.plus(values[odd - 1], values[odd]))
            values, segments = values[~is_odd], segments[~is_odd]

    def star(self, a: Tensor) -> Tensor:
        """1 ⊕ a ⊕ a² ⊕ ..., the value of going round a cycle any number of times."""
        # It is (1 ⊕ a)(1 ⊕ a²)(1 ⊕ a⁴)..., so each step doubles the terms.
        total = self.plus(self.one((), a), a)
        for _ in range(_DOUBLINGS):
            a = self.times(a, a)
            previous = total
            total = self.plus(total, self.times(total, a))
            if self.settled(total, previous):
                break
        return total

    def settled(self, a: Tensor, b: Tensor) -> bool:
        """Whether two steps toward a fixed point differ only by rounding."""
        return bool(self._close(a, b).all())

    def _close(self, a: Tensor, b: Tensor) -> Bool[Tensor, "..."]:
        """`settled`, entry by entry."""
        if not a.is_floating_point():
            return a == b
        return torch.isclose(a, b, rtol=64 * torch.finfo(a.dtype).eps, atol=0, equal_nan=True)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def rounding(dtype: torch.dtype) -> float:
    """How far from 0 the log weight of a cycle may lie, and the cycle still count as weighing 1."""
    return 16 * torch.finfo(dtype).eps


def lower_by_rounding(log_weights: Tensor, tolerance: float) -> Tensor:
    """Log weights less what rounding may have added to them. A weight of exactly 1 stays.

    A cycle of weight 1, such as 2 · 0.2 · 2.5, may sum to 1e-16 in logs. Lowered, it gains nothing.
    """
    sizes = log_weights.detach().abs().nan_to_num(posinf=0)
    # The sign is 0 for a weight of exactly 1, and otherwise adds an absolute margin.
    return log_weights - tolerance * (sizes + sizes.sign())


def annihilate(products: Tensor, zero: float) -> Tensor:
    """Zero times infinity is zero, where floating point makes it NaN."""
    return products.nan_to_num(nan=zero, posinf=math.inf, neginf=-math.inf)


def _constant(log_weight: float, shape: tuple[int, ...], like: Tensor) -> Tensor:
    dtype = like.dtype if like.is_floating_point() else torch.float32
    return torch.full(shape, log_weight, dtype=dtype, device=like.device)
