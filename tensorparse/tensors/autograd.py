"""Gradients that may be missing, and what is allowed under `torch.compile` and `torch.func`."""

from collections.abc import Sequence

import torch
from torch import Tensor


def under_transform() -> bool:
    """Whether a transform of `torch.func` is active, so that tensors cannot be read or mutated."""
    return torch._C._are_functorch_transforms_active()


def may_read() -> bool:
    """Whether Python may branch on the value of a tensor."""
    return not torch.compiler.is_compiling() and not under_transform()


def partial_gradients(
    output: Tensor,
    inputs: Sequence[Tensor],
    seed: Tensor,
    create_graph: bool,
    *,
    keep: bool = False,
) -> list[Tensor | None]:
    """`torch.autograd.grad`, with None for each input that takes no part in the graph.

    `seed` is the gradient with respect to `output`. `keep` retains the graph for another call.
    """
    wanted = [x for x in inputs if x.requires_grad]
    if not output.requires_grad or not wanted:
        return [None] * len(inputs)
    found = torch.autograd.grad(
        output,
        wanted,
        seed,
        create_graph=create_graph,
        retain_graph=keep or create_graph,
        allow_unused=True,
    )
    remaining = iter(found)
    return [next(remaining) if x.requires_grad else None for x in inputs]
