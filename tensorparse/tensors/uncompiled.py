"""Keeping a model's compiler out of the charts."""

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

Function = TypeVar("Function", bound=Callable[..., Any])


@torch._disable_dynamo  # `torch.compiler.disable`, put off until the first call
def _call_uncompiled(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    return function(*args, **kwargs)


def eager(function: Function) -> Function:
    """Run `function` in eager mode even under `torch.compile`.

    The compiler would unroll a chart's loops, and do so anew for every length of input.
    """

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        # Disabling the compiler imports it, which takes seconds. If nobody has imported it, then
        # nothing is being compiled.
        if "torch._dynamo" not in sys.modules:
            return function(*args, **kwargs)
        return _call_uncompiled(function, *args, **kwargs)

    return cast(Function, wrapper)
