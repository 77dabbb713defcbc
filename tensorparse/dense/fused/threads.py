"""Sharing a batch among threads, so that Ctrl-C, forks and concurrent callers all work.

Numba's own thread pools mix badly with torch's and with forked data loaders. So these are torch's
threads, or else Python's. Each is in a loop that has released the GIL, and takes inputs from a
common queue.
"""

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import torch
from jaxtyping import Int64

from tensorparse.dense.fused.torch_threads import run_together, threads_to_lend
from tensorparse.runtime.interruption import check_limits

#: The next task, and whether to stop. Loops read it with `claim` and `stopped` of `compiler`.
TaskQueue = Int64[np.ndarray, "2"]

_MOST_THREADS = 1024
# How long the caller sleeps between looks at a parse's limits, and at Ctrl-C where a wait hides it.
_SECONDS_ASLEEP = 0.05

_pool = ThreadPoolExecutor(_MOST_THREADS, "tensorparse")


def thread_count(tasks: int) -> int:
    return max(1, min(tasks, torch.get_num_threads()))


def share(work: Callable[[TaskQueue], object], threads: int, *, brief: bool) -> None:
    """Call `work` in each of `threads` threads, with one queue, and wait for them all.

    A thread inside a loop sees no signal. So the caller's own thread works only if the whole job
    is `brief`, under half a second or so. Otherwise it waits, and tells the others to stop on
    Ctrl-C or when a limit is reached.
    """
    queue = np.zeros(2, np.int64)
    lent = min(threads - 1, threads_to_lend())
    # A thread that has not yet joined this list has taken no task.
    running: list[Future[object]] = []

    def lead() -> None:
        try:
            running.extend([_pool.submit(work, queue) for _ in range(threads - lent - brief)])
            if brief:
                work(queue)
            for future in running:
                _wait_for(future)
        finally:
            queue[1] = 1

    def follow() -> None:
        future: Future[object] = Future()
        running.append(future)
        try:
            future.set_result(work(queue))
        except BaseException as failure:
            future.set_exception(failure)

    run_together(lead, follow, lent)


def _wait_for(future: Future[object]) -> None:
    while not future.done():
        try:
            future.exception(_SECONDS_ASLEEP)
        except TimeoutError:
            check_limits()
    future.result()


def _forget_threads() -> None:
    global _pool
    _pool = ThreadPoolExecutor(_MOST_THREADS, "tensorparse")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)
