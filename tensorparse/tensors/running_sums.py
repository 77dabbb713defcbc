"""Running sums of floating-point numbers, also where deterministic algorithms are demanded."""

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad


def running_sums(values: Float[Tensor, "... n"]) -> Float[Tensor, "... n"]:
    """`values.cumsum(-1)`, which CUDA may refuse under `torch.use_deterministic_algorithms`."""
    if values.is_cpu or not torch.are_deterministic_algorithms_enabled():
        return values.cumsum(-1)
    # Each sum covers the last `reach` values, and each step doubles that.
    sums, reach = values.clone(), 1
    while reach < values.shape[-1]:
        sums += pad(sums[..., :-reach], (reach, 0))
        reach *= 2
    return sums
