"""Data parallelism on torch.distributed. In a lone process, everything here is a no-op."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")


@contextmanager
def process_group(device: torch.device | str = "cpu") -> Iterator[torch.device]:
    """Join the processes that `torchrun` started, and give the device that this one should use.

    A group that the caller has already joined is used as it is, and left open.
    """
    device = torch.device(device)
    if _joined() or int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield device
        return
    if device.type == "cuda":
        if device.index is None:
            device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
        torch.cuda.set_device(device)
    dist.init_process_group("cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo")
    try:
        yield device
    finally:
        dist.destroy_process_group()


def process_count() -> int:
    return dist.get_world_size() if _joined() else 1


def rank() -> int:
    return dist.get_rank() if _joined() else 0


def is_first_process() -> bool:
    """Whether this is the one process that prints and writes files."""
    return rank() == 0


def shard(batches: Iterable[T]) -> Iterator[T]:
    """This process's share of `batches`, which every process must list in the same order.

    Shares may differ in length or be empty, so sum across processes after the loop, not in it.
    """
    return islice(batches, rank(), None, process_count())


def sum_across_processes(*tensors: Tensor) -> None:
    """Replace each contiguous tensor, in place, by its sum over all processes."""
    if process_count() > 1:
        for pending in [dist.all_reduce(tensor, async_op=True) for tensor in tensors]:
            pending.wait()


def gather(share: T) -> list[T]:
    """Every process's `share`, in order of rank. For results and messages, not large tensors."""
    if process_count() == 1:
        return [share]
    shares: list[Any] = [None] * process_count()
    dist.all_gather_object(shares, share)
    return shares


def _joined() -> bool:
    return dist.is_available() and dist.is_initialized()
