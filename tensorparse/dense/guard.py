"""The range guard: how sums of products stay exact in scaled real numbers.

A chart holds *factors*, which are weights divided by a scale. A factor is zero or lies between a
*floor* and 1. One that would fall under the floor is raised to it, and a zero stays zero. So no
impossible item gains weight, no possible one is lost, and the total is an upper bound.

In every product one operand has been multiplied by `large`. That gives the product the whole range
of the type, so two factors never underflow and no denormal number slows a matrix product down.

Raising adds at most a known excess to an item. The item's *doubt* is that excess as a share of its
value, and

    error = Σ over items of marginal × doubt

bounds the relative error of the total and the absolute error of every marginal. A label that lies
far under its cell's best thus counts against a sentence only if some parent wants it. The marginals
sum to no more than the nodes of a derivation, so where all doubts are small the inside pass alone
shows that the total is exact. A sentence whose error is above `tolerance` is *inexact*.
"""

import math
from typing import NamedTuple

import torch


class Range(NamedTuple):
    """The constants of the guard for one floating-point type."""

    depth: int
    """The floor is 2 to the minus this."""
    large_exponent: int
    tolerance: float
    exact_exponents: float
    """Scales are powers of 2. Up to this size, their exponents add without rounding."""

    @property
    def floor(self) -> float:
        return 2.0**-self.depth

    @property
    def log_floor(self) -> float:
        return -self.depth * math.log(2)

    @property
    def large(self) -> float:
        return 2.0**self.large_exponent

    @property
    def large_floor(self) -> float:
        """The floor of a factor that has been multiplied by `large`."""
        return self.floor * self.large

    @property
    def largest_adjoint(self) -> float:
        """An item with a larger outside value is inexact anyway, and it is held here."""
        return 2 * self.tolerance / self.floor


RANGES = {
    torch.float32: Range(
        depth=112, large_exponent=100, tolerance=2.0**-20, exact_exponents=2.0**22
    ),
    torch.float64: Range(
        depth=1000, large_exponent=988, tolerance=2.0**-49, exact_exponents=2.0**51
    ),
}

#: No score's exponent is let past this, so that a sentence's exponents have a finite sum.
LARGEST_EXPONENT = 1e30
