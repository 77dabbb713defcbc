"""Independent batches side by side on a CPU.

Most of a batch's time goes to gathers and sorts, which PyTorch and NumPy do on one thread, but
with the interpreter's lock released. So a few batches at once use the cores better than one does.
"""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice
from typing import TypeVar

import torch

T = TypeVar("T")
R = TypeVar("R")

#: More than this would only wait for the interpreter's lock, and each holds a batch's memory.
_MOST_WORKERS = 4


def map_in_threads(
    work: Callable[[T], R], inputs: Iterable[T], device: torch.device
) -> Generator[R, None, None]:
    """`map(work, inputs)`. On a CPU, workers divide `torch.get_num_threads()` among themselves.

    >>> list(map_in_threads(abs, [-1, 2, -3], torch.device("cpu")))
    [1, 2, 3]

    The inputs are drawn in the caller's thread, only a few ahead of the results. Until the last
    result is taken or the iterator is closed, the caller's own operations use one thread.
    """
    threads, stream = torch.get_num_threads(), iter(inputs)
    # Only OpenMP lets each thread have a count of its own.
    may_divide = device.type == "cpu" and torch.backends.openmp.is_available()
    first = list(islice(stream, min(threads, _MOST_WORKERS) if may_divide else 1))
    if len(first) < 2 or (pool := _started_pool(len(first), threads)) is None:
        yield from map(work, chain(first, stream))
        return
    inference, gradients = torch.is_inference_mode_enabled(), torch.is_grad_enabled()

    def in_the_callers_modes(given: T) -> R:
        with torch.inference_mode(inference), torch.set_grad_enabled(gradients):
            return work(given)

    running: deque[Future[R]] = deque()
    try:
        # OpenMP's threads spin between operations, and the caller's would take the workers' cores.
        torch.set_num_threads(1)
        for given in chain(first, stream):
            running.append(pool.submit(in_the_callers_modes, given))
            if len(running) >= 2 * len(first):
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        torch.set_num_threads(threads)
        pool.shutdown(cancel_futures=True)


def _started_pool(workers: int, threads: int) -> ThreadPoolExecutor | None:
    """None if the system will start no more threads, as when memory is short."""
    all_here = threading.Barrier(workers)

    def take_a_share(number: int) -> None:
        torch.get_num_threads()  # A thread's first call resets its count.
        all_here.wait()
        torch.set_num_threads((threads + number) // workers)

    pool = ThreadPoolExecutor(workers, "tensorparse batches")
    try:
        list(pool.map(take_a_share, range(workers)))
    except RuntimeError:
        all_here.abort()
        pool.shutdown(cancel_futures=True)
        return None
    finally:
        # The last count that was set is also the one that any later thread starts with.
        torch.set_num_threads(threads)
    return pool
