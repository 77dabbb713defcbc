"""What an operation costs on a GPU: a launch, a wait for its result, or an upload from the host."""

import functools
import sys
from collections import Counter
from dataclasses import dataclass, field
from pathlib import PurePath

import torch
from torch import Tensor

# The host needs a value, or the size of the result.
_WAITING = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "histc"}
_WAITING |= {"_unique", "_unique2", "unique_dim", "unique_consecutive", "unique_dim_consecutive"}
_WITHOUT_KERNEL = {"empty", "empty_strided", "empty_like", "new_empty", "resize"}
_WITHOUT_KERNEL |= {"_local_scalar_dense", "_unsafe_view"}
_READS_BY_INDEX, _WRITES_BY_INDEX = {"index"}, {"index_put", "_index_put_impl"}


@dataclass
class Costs:
    """Waits and uploads are counted by the line of tensorparse that caused them."""

    launches: int = 0
    float64_launches: int = 0
    waits: Counter = field(default_factory=Counter)
    uploads: Counter = field(default_factory=Counter)

    def add(self, other: "Costs") -> None:
        self.launches += other.launches
        self.float64_launches += other.float64_launches
        self.waits += other.waits
        self.uploads += other.uploads

    def add_operation(self, name: str, arguments: tuple, options: dict) -> None:
        tensors = tensors_in([arguments, list(options.values())])
        if any(tensor.is_cpu for tensor in uploaded_by(name, arguments)):
            self.uploads[calling_line()] += 1
        if _waits(name, arguments, options):
            self.waits[calling_line()] += 1
        if name not in _WITHOUT_KERNEL and (name == "arange" or _has_work(tensors)):
            self._add_launch(tensors)

    def add_copy(self, source: Tensor, target: Tensor) -> None:
        if not target.numel():
            return
        if source.is_cpu:
            self.uploads[calling_line()] += 1
        elif target.is_cpu:
            self.waits[calling_line()] += 1
        else:
            self._add_launch([source, target])

    def _add_launch(self, tensors: list[Tensor]) -> None:
        self.launches += 1
        self.float64_launches += any(tensor.dtype == torch.float64 for tensor in tensors)


@functools.cache
def name_of(operation) -> str:
    """The same for all overloads, in place or not."""
    return operation.overloadpacket.__name__.rstrip("_")


def tensors_in(nested) -> list[Tensor]:
    if isinstance(nested, Tensor):
        return [nested]
    if isinstance(nested, list | tuple):
        return [tensor for part in nested for tensor in tensors_in(part)]
    return []


def uploaded_by(name: str, arguments: tuple) -> list[Tensor]:
    """The arguments that indexing accepts from the host, and then copies to the device."""
    if name in _READS_BY_INDEX:
        return tensors_in(arguments[1])
    if name in _WRITES_BY_INDEX and not _fills_under_a_mask(arguments):
        return tensors_in(arguments[1]) + ([arguments[2]] if arguments[2].dim() == 0 else [])
    return []


def calling_line() -> str:
    frame = sys._getframe()
    while frame and not frame.f_globals.get("__name__", "").startswith("tensorparse."):
        frame = frame.f_back
    if frame is None:
        return "the caller"
    return f"{'/'.join(PurePath(frame.f_code.co_filename).parts[-2:])}:{frame.f_lineno}"


def _has_work(tensors: list[Tensor]) -> bool:
    return not tensors or any(tensor.numel() for tensor in tensors)


def _waits(name: str, arguments: tuple, options: dict) -> bool:
    if name == "repeat_interleave":
        return options.get("output_size") is None
    if name in _READS_BY_INDEX or (name in _WRITES_BY_INDEX and not _fills_under_a_mask(arguments)):
        return any(_is_mask(index) for index in tensors_in(arguments[1]))
    return name in _WAITING


def _fills_under_a_mask(arguments: tuple) -> bool:
    """`x[mask] = number` becomes a `masked_fill_`."""
    indexes, values = tensors_in(arguments[1]), arguments[2]
    return len(indexes) == 1 and _is_mask(indexes[0]) and values.is_cpu and values.numel() == 1


def _is_mask(index: Tensor) -> bool:
    return index.dtype == torch.bool and not index.is_cpu
