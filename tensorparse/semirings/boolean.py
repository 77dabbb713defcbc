"""Whether there is a derivation at all."""

import math

import torch
from torch import Tensor

from tensorparse.semirings.base import Semiring


class Boolean(Semiring):
    """Or and and, over bool tensors. Any weight above -inf is true."""

    idempotent = True
    best_suffices = True

    def lift(self, log_weights: Tensor) -> Tensor:
        return log_weights > -math.inf

    def plus(self, a: Tensor, b: Tensor) -> Tensor:
        return a | b

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        return a & b

    def sum(self, values: Tensor, dim: int) -> Tensor:
        return values.any(dim)

    def segment_sum(self, values: Tensor, segments: Tensor, count: int) -> Tensor:
        return values.new_zeros(count, *values.shape[1:]).index_add(0, segments, values)

    def star(self, a: Tensor) -> Tensor:
        return torch.ones_like(a)
