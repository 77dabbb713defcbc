"""Sorting and searching integer keys, which is most of what the sparse chart does.

On a CPU, numpy's vectorized sort is five times as fast as torch's, and its search three times. It
works on the tensors' own memory. Every other device takes torch's.
"""

import numpy as np
import torch
from jaxtyping import Int64
from torch import Tensor

# Under this length, going through numpy costs more than it saves.
_SHORT = 256


def sort_keys(keys: Int64[Tensor, " keys"]) -> tuple[Tensor, Tensor]:
    """The keys in ascending order, and their former positions. Equal keys keep their order.

    >>> sort_keys(torch.tensor([7, 2, 7]))
    (tensor([2, 7, 7]), tensor([1, 0, 2]))
    """
    count = keys.shape[0]
    if keys.is_cpu and count > _SHORT and keys.dtype == torch.int64:
        # A key with its position in the low bits sorts as one number.
        array, bits = keys.numpy(), count.bit_length()
        if array.min() >= 0 and int(array.max()).bit_length() + bits < 64:
            packed = array << bits
            packed |= np.arange(count)
            packed.sort()
            order = packed & ((1 << bits) - 1)
            packed >>= bits
            return torch.from_numpy(packed), torch.from_numpy(order)
    ordered, positions = keys.sort(stable=True)
    return ordered, positions


def search_keys(ordered: Tensor, keys: Tensor, *, right: bool = False) -> Int64[Tensor, " keys"]:
    """`torch.searchsorted` for vectors."""
    if keys.is_cpu and keys.shape[0] > _SHORT:
        found = ordered.numpy().searchsorted(keys.numpy(), "right" if right else "left")
        return torch.from_numpy(found)
    return torch.searchsorted(ordered, keys, right=right)
