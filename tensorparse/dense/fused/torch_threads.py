"""Running Python functions in the threads that PyTorch keeps for its own operations.

After an operation, those threads spin for some milliseconds in wait for the next. A thread of ours
would have to share a core with one of them, and a short fill would take a quarter longer.
"""

import ctypes
import functools
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch

_CALLBACK = ctypes.CFUNCTYPE(None)
_was_forked = False


def threads_to_lend() -> int:
    """How many threads PyTorch has besides the caller's."""
    if _was_forked or _torch_parallel_for() is None:
        return 0
    return torch.get_num_threads() - 1


def run_together(lead: Callable[[], object], follow: Callable[[], object], lent: int) -> None:
    """Call `lead` here, and `follow` in up to `lent` of PyTorch's threads. Wait for them all."""
    if not lent:
        lead()
        return
    caller, failures = threading.get_ident(), []

    # ctypes drops any exception of a callback, and a function can get Ctrl-C before it enters its
    # `try`. So each thread resumes a generator that is inside one already.
    def part() -> Iterator[None]:
        try:
            yield
            (lead if threading.get_ident() == caller else follow)()
        except GeneratorExit:
            raise
        except BaseException as failure:
            failures.append(failure)
        yield

    parts = [part() for _ in range(1 + lent)]
    for own in parts:
        next(own)
    resume_one = _CALLBACK(functools.partial(next, map(next, parts)))
    _torch_parallel_for()(0, len(parts), 1, resume_one, None)
    if failures:
        raise failures.pop()


@functools.cache
def _torch_parallel_for() -> Any:
    """The function in PyTorch's stable C interface, which older versions lack."""
    library = ctypes.CDLL(torch._C.__file__)
    if not torch.backends.openmp.is_available() or not hasattr(library, "torch_parallel_for"):
        return None
    function = library.torch_parallel_for
    function.argtypes = [*[ctypes.c_int64] * 3, _CALLBACK, ctypes.c_void_p]
    return function


def _note_fork() -> None:
    """OpenMP would wait forever for the parent's threads."""
    global _was_forked
    _was_forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
