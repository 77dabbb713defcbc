"""Memory for charts on a CPU, which is used again once nothing refers to it.

Page faults on fresh memory cost as much as a pass over a chart, and the C allocator hands large
blocks back to the system between one training step and the next. Blocks come from NumPy, which asks
for huge pages where torch does not.
"""

import collections
import contextlib
import math
import weakref
from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import UInt8
from torch import Tensor

NUMPY_TYPES = {torch.float32: np.float32, torch.float64: np.float64}

_CPU = torch.device("cpu")
_CACHE_LINE = 64
# The C allocator keeps smaller blocks by itself.
_LEAST_KEPT = 2**17
_ALL_KEPT = 2**27

# A block may come back in any thread, and inside any call. Each step on a deque is atomic.
_unused: collections.deque[np.ndarray] = collections.deque()


def aligned_bytes(size: int) -> UInt8[np.ndarray, " size"]:
    """Bytes with any contents. They are the caller's while it holds them, or any view of them."""
    block = _take(size + _CACHE_LINE)
    # Views of views refer to the first array whose memory comes from something else.
    lent = np.frombuffer(block.data, np.uint8, size, -block.ctypes.data % _CACHE_LINE)
    if _LEAST_KEPT <= len(block) <= _ALL_KEPT:
        weakref.finalize(lent, _give_back, block).atexit = False
    return lent


def allocate(shape: Sequence[int], dtype: torch.dtype, device: torch.device = _CPU) -> Tensor:
    """An empty tensor, in such memory if it is large and on the CPU."""
    size = math.prod(shape) * dtype.itemsize
    if device.type != "cpu" or size < _LEAST_KEPT:
        return torch.empty(shape, dtype=dtype, device=device)
    return torch.from_numpy(aligned_bytes(size).view(NUMPY_TYPES[dtype]).reshape(shape))


def allocate_like(tensor: Tensor) -> Tensor:
    return allocate(tensor.shape, tensor.dtype, tensor.device)


def _take(size: int) -> np.ndarray:
    with contextlib.suppress(IndexError):  # Another thread took the last.
        for _ in range(len(_unused) if size >= _LEAST_KEPT else 0):
            block = _unused.pop()
            if size <= len(block) <= 1.5 * size:
                return block
            _unused.appendleft(block)
    return np.empty(size, np.uint8)


def _give_back(block: np.ndarray) -> None:
    _unused.append(block)
    with contextlib.suppress(IndexError):
        while sum(map(len, _unused.copy())) > _ALL_KEPT:
            _unused.popleft()
