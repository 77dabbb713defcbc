"""Registering a function of a batch as a PyTorch operator, so that compilers and `vmap` take it.

`torch.library.custom_op` would import the compiler on the first call, which takes seconds.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from tensorparse.tensors.uncompiled import eager

_library = torch.library.Library("tensorparse", "FRAGMENT")


def register(
    schema: str,
    implementation: Callable[..., Any],
    shapes: Callable[..., Any],
    *,
    batched: bool = True,
    backward: Callable[..., Any] | None = None,
    setup_context: Callable[..., Any] | None = None,
) -> None:
    """Define `torch.ops.tensorparse.NAME` for every device.

    `shapes` makes empty results like the real ones. `vmap` takes an operator that is `batched`:
    each tensor that goes in has a leading axis of B, or of 1 if the batch shares it, and each that
    comes out has one of B.
    """
    name = schema.partition("(")[0]
    _library.define(schema, tags=torch.Tag.pt2_compliant_tag)
    _library.impl(name, eager(implementation), "CompositeExplicitAutograd")
    full_name = f"tensorparse::{name}"
    torch.library.register_fake(full_name, shapes, lib=_library)
    if batched:
        torch.library.register_vmap(full_name, functools.partial(_mapped, name), lib=_library)
    if backward is not None:
        torch.library.register_autograd(
            full_name, backward, setup_context=setup_context, lib=_library
        )


def _mapped(name: str, info: Any, axes: tuple[Any, ...], *arguments: Any) -> tuple[Any, Any]:
    """The mapped axis becomes part of the batch."""

    def in_front(tensor: Tensor, axis: int | None) -> Tensor:
        return tensor[None] if axis is None else tensor.movedim(axis, 0)

    def folded(tensor: Tensor, _: Any) -> Tensor:
        if tensor.shape[:2] == (1, 1) and batch > 1:
            return tensor[0]
        return tensor.expand(info.batch_size, batch, *tensor.shape[2:]).flatten(0, 1)

    moved = _each_tensor(in_front, arguments, axes)
    sizes: list[int] = []
    _each_tensor(lambda tensor, _: sizes.append(tensor.shape[1]), moved, axes)
    batch = max(sizes) if all(sizes) else 0
    results = getattr(torch.ops.tensorparse, name)(*_each_tensor(folded, moved, axes))
    unfolded = _each_tensor(
        lambda tensor, _: tensor.unflatten(0, (info.batch_size, batch)), results, None
    )
    return unfolded, _each_tensor(lambda *_: 0, results, None)


def _each_tensor(change: Callable[[Tensor, Any], Any], nested: Any, beside: Any) -> Any:
    if isinstance(nested, Tensor):
        return change(nested, beside)
    if not isinstance(nested, list | tuple):
        return nested
    besides = beside if isinstance(beside, list | tuple) else [None] * len(nested)
    return type(nested)(_each_tensor(change, *pair) for pair in zip(nested, besides, strict=True))
