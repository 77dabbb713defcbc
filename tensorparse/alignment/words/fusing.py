"""When the aligner takes its fused loops."""

import torch

from tensorparse.dense.fused.choice import use_fused

#: Tensors finish fewer pairs of words than this before Numba would have loaded.
_TINY = 2**16


def is_fused(device: torch.device, cells: int) -> bool:
    """Whether work on so many pairs of words should run in `fused_loops`."""
    return use_fused(device, tiny=cells < _TINY)
