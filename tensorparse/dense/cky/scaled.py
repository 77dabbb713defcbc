"""Sums of products in real numbers, with a proof that the range of the type was enough.

A cell is a vector of *factors* times exp(scale). Each factor is zero or lies between a floor and
a ceiling, chosen so that a product of three is a normal number. So nothing underflows: a zero is
a true zero, and no denormal reaches a matrix product.

A factor under the floor is raised to it, which makes the total Z an upper bound. The excess of a
sum is at most a known constant, and the share of Z that it causes is at most that constant times
the sum's adjoint, d log Z / d sum. The reverse pass computes just these adjoints. Adding them up
bounds the relative error of Z and the absolute error of each marginal. A label that is lost far
under its cell's best thus counts against a sentence only if some parent really wants it.

Adjoints are kept multiplied by the cube of the ceiling, which centres them in the range too.
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from jaxtyping import Float, Float64
from torch import Tensor

from tensorparse.dense.cky.layout import Layout, allocate

# The scale of a cell of zeros: under any other, yet finite when those of a sentence are added.
_EMPTY = -1e300


@dataclass(frozen=True)
class Range:
    """The bounds on a factor, and the relative error of Z that counts as rounding."""

    floor: float
    ceiling: float
    tolerance: float

    @classmethod
    def of(cls, dtype: torch.dtype, terms: int, batch: int) -> Self:
        """The widest range in which sums of `terms` products stay finite.

        So do the adjoints of factors that `batch` sentences share, if those sentences are exact.
        """
        info = torch.finfo(dtype)
        floor, tolerance = (2 * info.tiny) ** (1 / 3), 8 * info.eps
        room = min(1 / (4 * terms), floor / (tolerance * batch))
        return cls(floor, (info.max * room) ** (1 / 3), tolerance)

    @property
    def depth(self) -> float:
        """The floor as a share of the ceiling: about exp(-53) in float32, exp(-405) in float64."""
        return self.floor / self.ceiling

    @property
    def boost(self) -> float:
        return self.ceiling**3

    def factors(self, scores: Tensor) -> tuple[Tensor, Float64[Tensor, "... 1"]]:
        """Factors, and one scale for each vector along the last axis."""
        best = scores.amax(-1, keepdim=True)
        shift = self._shift(best)
        factors = self._floored_exp(scores - shift, scores)
        return factors, shift.double().masked_fill_(best.isneginf(), _EMPTY)

    def fill_tables(
        self, *pairs: tuple[Float[Tensor, "#B ..."], Tensor]
    ) -> tuple[Float64[Tensor, " #B"], bool]:
        """Write the factors of each tensor of scores to its table, under one scale a sentence.

        Returns the sum of the scales, and whether any score is under the floor.
        """
        lowest, scale = [], pairs[0][0].new_zeros(1, dtype=torch.float64)
        for scores, table in pairs:
            axes = tuple(range(1, scores.dim()))
            shift = self._shift(scores.amax(axes, keepdim=True))
            lowest.append((scores.amin(axes, keepdim=True) - shift).amin())
            torch.sub(scores.expand_as(table), shift, out=table)
            scale = scale + shift.flatten()
        # Asking the host once spares most grammars four passes over their largest tensors.
        floored = bool(torch.stack(lowest).amin() <= math.log(self.floor))
        for scores, table in pairs:
            if floored:
                self._floored_exp(table, scores)
            else:
                table.exp_()
        return scale, floored

    def drop_floors(self, factors: Tensor) -> Tensor:
        """Zero the factors that were raised to the floor, so that their scores get no count."""
        return torch.threshold_(factors, 1.001 * self.floor, 0)

    def counts(self, adjoints: Tensor, factors: Tensor, unit: Tensor) -> Tensor:
        """Turn the adjoints of factors into expected counts, in place and without denormals."""
        least = self.boost * self.floor**3
        return torch.ops.aten.hardshrink.out(adjoints.mul_(factors), least, out=adjoints).mul_(unit)

    def share_out(self, weights: Float[Tensor, " B"]) -> tuple[Float[Tensor, "B 1"], Tensor]:
        """Split the weights of sentences into shares of at most 1, and a `unit` for `counts`."""
        largest = weights.abs().amax().clamp_min(1)
        return (weights / largest)[:, None], largest / self.boost

    def split_weights(
        self, layout: Layout, scales: Float64[Tensor, "N B N+1 1"], width: int, dtype: torch.dtype
    ) -> tuple[Float[Tensor, "n*B splits 1"], Float64[Tensor, "n B 1"]]:
        """Each split's scale as a share of the best one's, and the view of `scales` set to that."""
        totals, own = torch.add(*layout.children(scales, width)), layout.cells(scales, width)
        best = torch.amax(totals, 1, keepdim=True, out=own.view(-1, 1, 1))
        weights = totals.sub_(best).to(dtype).clamp_min_(math.log(self.depth)).exp_()
        return weights, own

    def _shift(self, best: Tensor) -> Tensor:
        return best.nan_to_num(neginf=0).sub_(math.log(self.ceiling))

    def _floored_exp(self, shifted: Tensor, scores: Tensor) -> Tensor:
        allowed = torch.gt(scores, -math.inf, out=allocate(scores, *scores.shape))
        return shifted.clamp_min_(math.log(self.floor)).exp_().mul_(allowed)
