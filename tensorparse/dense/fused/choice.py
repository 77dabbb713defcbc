"""Whether a chart is filled by fused loops or by tensor operations."""

import contextlib
import functools
import importlib
import os
import warnings
from collections.abc import Iterator
from typing import Literal

import torch

from tensorparse.errors import InputError, TensorParseWarning
from tensorparse.tensors.memory import require_memory

Kernels = Literal["auto", "tensors", "fused"]

_CHOICES = ("auto", "tensors", "fused")
_VARIABLE = "TENSORPARSE_KERNELS"
_BYTES_TO_IMPORT = 2**29
_chosen: list[str] = []


@contextlib.contextmanager
def kernels(choice: Kernels) -> Iterator[None]:
    """Choose how charts on the CPU are filled, in all threads, until the block ends.

    >>> import tensorparse as tp
    >>> with kernels("tensors"):
    ...     tp.SpanCRF(torch.zeros(1, 4, 4, 2)).count()
    tensor([64.], dtype=torch.float64)

    `"tensors"` is the code that a GPU runs, and needs no compiler. `"fused"` is compiled loops,
    whatever the size. `"auto"` takes tensors for tiny inputs and the loops for all others.
    Outside any block, the environment variable `TENSORPARSE_KERNELS` chooses, or else `"auto"`.
    """
    _chosen.append(_checked(choice, "the choice of kernels"))
    try:
        yield
    finally:
        _chosen.pop()


def use_fused(device: torch.device, *, tiny: bool) -> bool:
    """Whether to run fused loops. A `tiny` input is not worth waiting for a compiler."""
    choice = _chosen[-1] if _chosen else _checked(os.environ.get(_VARIABLE) or "auto", _VARIABLE)
    if device.type != "cpu" or choice == "tensors" or (choice == "auto" and tiny):
        return False
    return _numba_works()


def _checked(choice: str, name: str) -> str:
    if choice not in _CHOICES:
        raise InputError(f"{name} must be 'auto', 'tensors' or 'fused', not {choice!r}")
    return choice


@functools.cache
def _numba_works() -> bool:
    try:
        require_memory(_BYTES_TO_IMPORT, torch.device("cpu"), "it")
        numba = importlib.import_module("numba")
    except (ImportError, OSError, MemoryError) as error:
        cause = f"Numba cannot be imported ({error})"
    else:
        if not numba.config.DISABLE_JIT:
            return True
        cause = "NUMBA_DISABLE_JIT is set"
    message = f"{cause}, so charts on the CPU are filled by tensor operations, which are slower"
    warnings.warn(message, TensorParseWarning, stacklevel=2)
    return False
