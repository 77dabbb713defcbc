"""How much memory the tensor path takes for its intermediate results."""

import torch

from tensorparse.tensors.memory import available_memory

#: How many results of a block's size are alive at once.
LIVE_RESULTS = 4

# A CPU is quickest while a step stays near its cache. A GPU wants few, large steps.
_CPU_STEP_BYTES, _ACCELERATOR_STEP_BYTES = 2**23, 2**27
_KEPT_BYTES = 2**30


def step_bytes(device: torch.device) -> int:
    """The size of one block's intermediate results."""
    if device.type == "cpu":
        return _CPU_STEP_BYTES
    return int(min(_ACCELERATOR_STEP_BYTES, available_memory(device) / (4 * LIVE_RESULTS)))


def may_keep(size: float, besides: float, device: torch.device) -> bool:
    """Whether the inside pass may keep `size` bytes that the outside pass would else make again."""
    return size <= min(_KEPT_BYTES, (available_memory(device) - besides) / 2)
