"""Muon (Jordan et al., 2024): momentum, with each matrix's step made nearly orthogonal.

A small network learns in fewer passes with it than with Adam. `torch.optim` has it only in releases
later than the oldest that this package supports.
"""

from collections.abc import Iterable
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn

_MOMENTUM = 0.9
#: x -> ax + bx^3 + cx^5, applied five times, takes every singular value close to 1.
_A, _B, _C = 3.4445, -4.7750, 2.0315


class Muon(torch.optim.Optimizer):
    """For matrices only. Steps have about the size of AdamW's at the same learning rate."""

    def __init__(self, matrices: Iterable[nn.Parameter], lr: float, weight_decay: float) -> None:
        super().__init__(matrices, {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for matrix in group["params"]:
                if matrix.grad is None:
                    continue
                if not self.state[matrix]:
                    self.state[matrix]["velocity"] = torch.zeros_like(matrix)
                velocity = self.state[matrix]["velocity"]
                velocity.lerp_(matrix.grad, 1 - _MOMENTUM)
                step = orthogonalized(matrix.grad.lerp(velocity, _MOMENTUM))
                matrix.mul_(1 - group["lr"] * group["weight_decay"])
                matrix.sub_(step, alpha=0.2 * group["lr"] * max(matrix.shape) ** 0.5)


def orthogonalized(matrix: Float[Tensor, "rows columns"]) -> Float[Tensor, "rows columns"]:
    """The matrix with its singular values moved close to 1, by a Newton-Schulz iteration."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalized(matrix.T).T
    result = matrix / matrix.norm().clamp(min=1e-12)
    for _ in range(5):
        gram = result @ result.T
        result = result.addmm(gram.addmm(gram, gram, beta=_B, alpha=_C), result, beta=_A)
    return result
