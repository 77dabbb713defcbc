"""When the aligner takes its fused loops."""

from contextlib import AbstractContextManager, nullcontext

import torch

from tensorparse.dense.fused.choice import kernels, use_fused

#: Tensors finish fewer pairs of words than this before Numba would have loaded.
_TINY = 2**16


def is_fused(device: torch.device, cells: int) -> bool:
    """Whether work on so many pairs of words should run in `fused_loops`."""
    return use_fused(device, tiny=cells < _TINY)


def all_fused_if_worthwhile(device: torch.device, cells: int) -> AbstractContextManager[None]:
    """For work on so many pairs of words in steps that would each count as too small to fuse."""
    return kernels("fused") if is_fused(device, cells) else nullcontext()
