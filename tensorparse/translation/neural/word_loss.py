"""Cross-entropy over a vocabulary, a block of rows at a time.

A batch's logits would not fit in a CPU's cache, and writing them out and reading them back takes
longer than computing them. So each block's gradient is taken at once, and its logits are dropped.
"""

from typing import Any

import torch
from jaxtyping import Float, Int64
from torch import Tensor

ROWS_AT_ONCE = 256


def summed_cross_entropy(
    states: Float[Tensor, "rows width"],
    table: Float[Tensor, "vocabulary width"],
    wanted: Int64[Tensor, " rows"],
) -> Float[Tensor, ""]:
    """`cross_entropy(states @ table.T, wanted, reduction="sum")`, in the type of `states`."""
    return _CrossEntropy.apply(states, table, wanted)


class _CrossEntropy(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, states: Tensor, table: Tensor, wanted: Tensor) -> Tensor:
        rounded_table = table.to(states.dtype)
        total, of_table, of_states = table.new_zeros(()), torch.zeros_like(table), []
        blocks = zip(states.split(ROWS_AT_ONCE), wanted[:, None].split(ROWS_AT_ONCE), strict=True)
        for block, words in blocks:
            errors = (block @ rounded_table.T).softmax(1)
            right = errors.gather(1, words).to(table.dtype)
            total -= right.clamp(min=1e-30).log().sum()
            errors.scatter_(1, words, (right - 1).to(errors.dtype))
            of_states.append(errors @ rounded_table)
            of_table += errors.T @ block
        ctx.save_for_backward(torch.cat(of_states), of_table)
        return total

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        of_states, of_table = ctx.saved_tensors
        return gradient * of_states, gradient * of_table, None
