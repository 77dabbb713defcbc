"""Lists of integers on the host, where a chart is planned without waiting for any device."""

from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Int64
from torch import Tensor


def distinct_rows(
    *columns: Int64[np.ndarray, " rows"],
) -> tuple[Int64[np.ndarray, " rows"], Int64[np.ndarray, " distinct"]]:
    """Number the distinct rows in sorted order: each row's number, and each number's first row.

    >>> distinct_rows(np.array([7, 2, 7]), np.array([1, 1, 1]))
    (array([1, 0, 1]), array([1, 0]))
    """
    # The columns become the digits of one key, which is below `capacity`.
    keys, capacity = np.zeros(len(columns[0]), dtype=np.int64), 1
    for column in columns:
        bound = int(column.max(initial=0)) + 1
        if capacity * bound >= 2**63:  # the keys so far make way for their ranks
            keys, capacity = np.unique(keys, return_inverse=True)[1], len(keys)
        keys, capacity = keys * bound + column, capacity * bound
    _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
    return numbers, first


def run_offsets(keys: Int64[np.ndarray, " entries"], count: int) -> Int64[np.ndarray, " count+1"]:
    """Where each key's run would start if `keys` were sorted."""
    return np.concatenate([[0], np.bincount(keys, minlength=count).cumsum()])


def list_members(
    offsets: Int64[np.ndarray, " lists+1"], lists: Int64[np.ndarray, " chosen"]
) -> tuple[Int64[np.ndarray, " members"], Int64[np.ndarray, " members"]]:
    """Every member of the chosen lists, after the position of its list among them.

    >>> list_members(np.array([0, 1, 3]), np.array([1, 0]))
    (array([0, 0, 1]), array([1, 2, 0]))
    """
    starts, sizes = offsets[lists], offsets[lists + 1] - offsets[lists]
    owners = np.repeat(np.arange(len(lists)), sizes)
    members_before = sizes.cumsum() - sizes
    return owners, np.arange(len(owners)) + (starts - members_before)[owners]


def upload(arrays: Sequence[np.ndarray], device: torch.device) -> list[Tensor]:
    """Arrays of integers as tensors on `device`, by one transfer."""
    if device.type == "cpu":
        return [torch.from_numpy(array) for array in arrays]
    joined = torch.from_numpy(np.concatenate([array.ravel() for array in arrays]))
    with torch.inference_mode(False):
        parts = joined.to(device).split([array.size for array in arrays])
    return [part.view(array.shape) for part, array in zip(parts, arrays, strict=True)]


def download(tensors: Sequence[Tensor]) -> list[np.ndarray]:
    """Tensors of integers as arrays, by one transfer."""
    joined = torch.cat([tensor.flatten() for tensor in tensors]).cpu()
    parts = joined.split([tensor.numel() for tensor in tensors])
    return [part.numpy().reshape(tensor.shape) for part, tensor in zip(parts, tensors, strict=True)]
