"""Sorting and searching integer keys, which is most of what the sparse chart does.

On a CPU, numpy's vectorized sort is five times as fast as torch's, and its search three times. It
works on the tensors' own memory. Every other device takes torch's.
"""

import numpy as np
import torch
from jaxtyping import Int64, Shaped
from torch import Tensor

# Under this length, going through numpy costs more than it saves.
_NUMPY_FROM_LENGTH = 256


def sort_keys(
    keys: Int64[Tensor, " keys"],
) -> tuple[Int64[Tensor, " keys"], Int64[Tensor, " keys"]]:
    """The keys in ascending order, and their former positions. Equal keys keep their order.

    >>> sort_keys(torch.tensor([7, 2, 7]))
    (tensor([2, 7, 7]), tensor([1, 0, 2]))
    """
    if keys.is_cpu and keys.shape[0] > _NUMPY_FROM_LENGTH and keys.dtype == torch.int64:
        in_order, former_places = _sort_array(keys.numpy())
        return torch.from_numpy(in_order), torch.from_numpy(former_places)
    ordered, positions = keys.sort(stable=True)
    return ordered, positions


def sorted_keys(keys: Int64[Tensor, " keys"]) -> Int64[Tensor, " keys"]:
    """The keys in ascending order, which is quicker to find without their former positions."""
    return torch.from_numpy(np.sort(keys.numpy())) if keys.is_cpu else keys.sort().values


def _sort_array(
    keys: Int64[np.ndarray, " keys"],
) -> tuple[Int64[np.ndarray, " keys"], Int64[np.ndarray, " keys"]]:
    """A stable sort by way of a plain one: each key carries its position in its low bits."""
    position_bits = len(keys).bit_length()
    key_bits = max(int(keys.max()), -int(keys.min())).bit_length()
    # The low bits of a wide key, such as a hash, must make way for the position.
    dropped_bits = max(0, key_bits + position_bits - 63)
    packed = (keys >> dropped_bits if dropped_bits else keys) << position_bits
    packed |= np.arange(len(keys))
    packed.sort()
    order = packed & ((1 << position_bits) - 1)
    if not dropped_bits:
        packed >>= position_bits
        return packed, order
    ordered = keys.take(order)
    if (ordered[1:] < ordered[:-1]).any():
        # Keys that differ only in the dropped bits may be out of order. The rest are sorted, and
        # that makes a stable sort quick.
        correction = ordered.argsort(kind="stable")
        return ordered.take(correction), order.take(correction)
    return ordered, order


def search_keys(
    ordered: Shaped[Tensor, " entries"], keys: Shaped[Tensor, " keys"], *, right: bool = False
) -> Int64[Tensor, " keys"]:
    """`torch.searchsorted` for vectors."""
    if keys.is_cpu and keys.shape[0] > _NUMPY_FROM_LENGTH:
        found = ordered.numpy().searchsorted(keys.numpy(), "right" if right else "left")
        return torch.from_numpy(found)
    return torch.searchsorted(ordered, keys, right=right)
