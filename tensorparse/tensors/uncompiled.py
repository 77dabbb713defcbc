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
    """Keep `torch.compile` out, which would unroll the chart anew for every length."""

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        # `disable` imports the compiler, which takes seconds. Until it is in, nothing compiles.
        if "torch._dynamo" not in sys.modules:
            return function(*args, **kwargs)
        return _call_uncompiled(function, *args, **kwargs)

    return cast(Function, wrapper)
