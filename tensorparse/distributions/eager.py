"""Keeping a model's compiler and autocast out of the charts."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

Function = TypeVar("Function", bound=Callable[..., Any])


def eager(function: Function) -> Function:
    """Keep `torch.compile` out, which would unroll the chart anew for every length."""

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        # Asked at each call, because `disable` imports the compiler, which takes seconds.
        compiling = torch.compiler.is_compiling()
        return (torch.compiler.disable(function) if compiling else function)(*args, **kwargs)

    return cast(Function, wrapper)


def query(method: Function) -> Function:
    """A public method of a dense distribution: it runs eagerly and with autocast off."""

    @functools.wraps(method)
    def wrapper(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        with torch.autocast(self.lengths.device.type, enabled=False):
            return method(self, *args, **kwargs)

    return eager(cast(Function, wrapper))
