"""Data parallelism on torch.distributed. In a lone process, everything here is a no-op."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from itertools import islice
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from tensorparse.errors import InputError, TensorParseError, TensorParseWarning
from tensorparse.tensors.keyed_sums import KeyedSums
from tensorparse.tensors.memory import is_out_of_memory

T = TypeVar("T")
R = TypeVar("R")

#: The environment variable that says how many seconds a process waits for the others.
TIMEOUT_VARIABLE = "TENSORPARSE_TIMEOUT"


class ProcessLost(TensorParseError, RuntimeError):
    """Another process of the group has ended, or has not answered in time."""


def own_device(device: torch.device | str) -> torch.device:
    """The device that this process should use. Under `torchrun`, `cuda` is the local rank's GPU.

    It touches no device, so call it before anything else does.
    """
    device = torch.device(device)
    if device.type == "cuda" and device.index is None and _launched() > 1 and not _joined():
        return torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
    return device


@contextmanager
def process_group(
    device: torch.device | str = "cpu", timeout: float | None = None
) -> Iterator[torch.device]:
    """Join the processes that `torchrun` started, and give the device that this one should use.

    A process waits `timeout` seconds for the others: by default as TENSORPARSE_TIMEOUT says, or
    else as long as PyTorch does. A group that the caller has joined is used, and left open.
    """
    device = own_device(device)
    if _joined() or _launched() == 1:
        yield device
        return
    patience = _patience(timeout)
    if device.type == "cuda":
        _warn_of_a_shared_gpu(device)
        torch.cuda.set_device(device)
    with _watching_for_loss():
        backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
        dist.init_process_group(backend, timeout=patience)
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
        with _watching_for_loss():
            for pending in [dist.all_reduce(tensor, async_op=True) for tensor in tensors]:
                pending.wait()


def gather(share: T) -> list[T]:
    """Every process's `share`, in order of rank. Tensors in it should be on the CPU."""
    if process_count() == 1:
        return [share]
    shares: list[Any] = [None] * process_count()
    with _watching_for_loss():
        dist.all_gather_object(shares, share)
    return shares


def sum_tables_across_processes(own: KeyedSums) -> KeyedSums:
    """The sum of all processes' tables, which uses `own` up. All get the very same sums."""
    if process_count() == 1:
        return own
    total, parts = KeyedSums(own.columns, own.device), own.drain()
    while True:
        # A process whose table has run out sends nothing, until all have.
        own_part = [column.cpu() for column in next(parts, [])]
        shares = [share for share in gather(own_part) if share]
        if not shares:
            return total
        for share in shares:
            total.add(*(column.to(own.device) for column in share))


def wait_for_all() -> None:
    """Return when every process has come this far."""
    gather(None)


def map_shared(
    work: Callable[[list[T]], Iterable[R]],
    inputs: Sequence[T],
    size: Callable[[T], float] | None = None,
) -> list[R]:
    """The results of `work(inputs)`, of which each process computes a share and gets all.

    Every process must give the same inputs. With `size`, large and small ones are dealt out evenly.
    """
    if process_count() == 1:
        return list(work(list(inputs)))
    order = list(range(len(inputs)))
    if size is not None:
        order.sort(key=lambda position: size(inputs[position]))
    own = list(shard(order))
    found = work([inputs[position] for position in own]) if own else ()
    results: dict[int, R] = {}
    for share in gather(dict(zip(own, found, strict=True))):
        results |= share
    return [results[position] for position in range(len(inputs))]


def from_first_process(values: Iterable[T]) -> Iterator[T]:
    """In every process, the values that the first one draws. The others leave theirs unread.

    This is how standard input is shared, since it can be read only once.
    """
    if process_count() == 1:
        yield from values
        return
    stream = iter(values) if is_first_process() else iter(())
    # A value travels in a list, so that an empty list can mark the end.
    while drawn := gather(list(islice(stream, 1)))[0]:
        yield drawn[0]


def _joined() -> bool:
    return dist.is_available() and dist.is_initialized()


def _launched() -> int:
    return int(os.environ.get("WORLD_SIZE", "1"))


def _patience(timeout: float | None) -> timedelta | None:
    given = os.environ.get(TIMEOUT_VARIABLE, "") if timeout is None else timeout
    if given == "":
        return None
    try:
        if float(given) > 0:
            return timedelta(seconds=float(given))
    except (ValueError, OverflowError):
        pass
    name = TIMEOUT_VARIABLE if timeout is None else "timeout"
    raise InputError(f"{name} must be a number of seconds above 0, not {given!r}")


def _warn_of_a_shared_gpu(device: torch.device) -> None:
    neighbours = int(os.environ.get("LOCAL_WORLD_SIZE", _launched()))
    local_rank = int(os.environ.get("LOCAL_RANK", "0"))
    if neighbours > 1 and device.index != local_rank:
        warnings.warn(
            f"process {local_rank} of the {neighbours} on this machine was given {device}. If they "
            "all were, they share one GPU, which NCCL refuses; the device cuda gives each its own",
            TensorParseWarning,
            stacklevel=4,
        )


@contextmanager
def _watching_for_loss() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if is_out_of_memory(error):
            raise
        # Gloo's messages read "[source file and line] The cause. Advice."
        first_line = str(error).partition("\n")[0]
        cause = first_line.rpartition("] ")[2].partition(". ")[0]
        raise ProcessLost(
            f"another process has ended, or has not answered in time ({cause}); "
            f"{TIMEOUT_VARIABLE} sets the seconds to wait"
        ) from error
