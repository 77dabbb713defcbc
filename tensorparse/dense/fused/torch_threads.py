"""Running Python functions in the threads that PyTorch keeps for its own operations.

After an operation, those threads spin for some milliseconds in wait for the next. A thread of ours
would have to share a core with one of them, and a short fill would take a quarter longer.
"""

import ctypes
import functools
import os
from collections.abc import Callable
from typing import Any

import torch

_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.py_object)
_was_forked = False


def parallel_for(count: int, work: Callable[[range], object]) -> None:
    """Cut `range(count)` into parts, call `work` on each in a thread of its own, and wait for all.

    The first part is the caller's. It is the whole range where PyTorch has no threads to lend.
    """
    if count < 2 or _was_forked or (function := _torch_parallel_for()) is None:
        work(range(count))
        return
    failures: dict[int, BaseException | None] = {}
    function(0, count, 1, _run_part, (work, failures))
    if 0 not in failures:  # Ctrl-C came just outside the `try` below, and ctypes dropped it.
        raise KeyboardInterrupt
    if failure := next(filter(None, map(failures.get, sorted(failures))), None):
        raise failure


@_CALLBACK
def _run_part(start: int, stop: int, given: Any) -> None:
    try:
        work, failures = given
        work(range(start, stop))
        failures[start] = None
    except BaseException as failure:
        failures[start] = failure


@functools.cache
def _torch_parallel_for() -> Any:
    """The function in PyTorch's stable C interface, which older versions lack."""
    library = ctypes.CDLL(torch._C.__file__)
    if not torch.backends.openmp.is_available() or not hasattr(library, "torch_parallel_for"):
        return None
    function = library.torch_parallel_for
    function.argtypes = [*[ctypes.c_int64] * 3, _CALLBACK, ctypes.py_object]
    return function


def _note_fork() -> None:
    """OpenMP would wait forever for the parent's threads."""
    global _was_forked
    _was_forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
