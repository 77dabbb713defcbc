"""BFGS for a smooth function of a few dozen numbers.

`torch.optim` would do, but its first use imports the compiler, which takes longer than the search.
"""

from collections.abc import Callable

import torch
from jaxtyping import Float
from torch import Tensor

_MOST_STEPS = 60
#: The search ends when a step gains less than this.
_LEAST_GAIN = 1e-5
#: A step must gain this share of what the slope promises, or it shrinks.
_PROMISED_SHARE, _SHRINKING, _MOST_SHRINKINGS = 1e-4, 0.3, 12
_FIRST_INVERSE_CURVATURE = 0.1


def minimize(
    loss: Callable[[Float[Tensor, " n"]], Float[Tensor, ""]], start: Float[Tensor, " n"]
) -> Float[Tensor, " n"]:
    """A local minimum, by steps no longer than 1.

    >>> minimize(lambda x: (x - 3).square().sum(), torch.zeros(2)).round(decimals=2)
    tensor([3., 3.])
    """

    @torch.enable_grad()
    def value_and_gradient(point: Tensor) -> tuple[Tensor, Tensor]:
        point = point.detach().requires_grad_()
        value = loss(point)
        return value.detach(), torch.autograd.grad(value, point)[0]

    identity = torch.ones_like(start).diag()
    point, inverse_hessian = start, _FIRST_INVERSE_CURVATURE * identity
    value, gradient = value_and_gradient(point)
    for _ in range(_MOST_STEPS):
        step = -inverse_hessian @ gradient
        step /= step.norm().clamp(min=1)
        for _ in range(_MOST_SHRINKINGS):
            new_value, new_gradient = value_and_gradient(point + step)
            if new_value <= value + _PROMISED_SHARE * (gradient @ step):
                break
            step *= _SHRINKING
        else:
            return point
        point, turn = point + step, new_gradient - gradient
        if value - new_value < _LEAST_GAIN:
            return point
        value, gradient = new_value, new_gradient
        if (curvature := step @ turn) > 0:
            correction = identity - step.outer(turn) / curvature
            inverse_hessian = correction @ inverse_hessian @ correction.T
            inverse_hessian += step.outer(step) / curvature
    return point
