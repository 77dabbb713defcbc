"""Ending a long computation early, from any depth of calls.

    with interruptible(time_is_up) as run:
        work()  # calls `check_limits()` between its steps
    if run.interrupted:
        ...

The conditions belong to the calling thread. Outside any block, `check_limits` does nothing.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass(eq=False)
class InterruptibleRun:
    """One `interruptible` block: when it is to end, and whether it ended early."""

    should_stop: Callable[[], bool]
    interrupted: bool = False


class Interruption(BaseException):
    """Leaves the block of `run`. Like Ctrl-C, it passes through any `except Exception`."""

    def __init__(self, run: InterruptibleRun) -> None:
        self.run = run


_open_runs: ContextVar[tuple[InterruptibleRun, ...]] = ContextVar("open runs", default=())


@contextmanager
def interruptible(should_stop: Callable[[], bool]) -> Iterator[InterruptibleRun]:
    """Leave the block at the first `check_limits` for which `should_stop()` is true.

    >>> done = []
    >>> with interruptible(lambda: len(done) == 2) as run:
    ...     for step in range(9):
    ...         check_limits()
    ...         done.append(step)
    >>> done, run.interrupted
    ([0, 1], True)

    Blocks may nest. The condition of an outer block ends the inner ones too.
    """
    run = InterruptibleRun(should_stop)
    token = _open_runs.set((*_open_runs.get(), run))
    try:
        yield run
    except Interruption as interruption:
        if interruption.run is not run:
            raise
        run.interrupted = True
    finally:
        _open_runs.reset(token)


def check_limits() -> None:
    """Leave the outermost `interruptible` block whose condition is met, if there is one."""
    for run in _open_runs.get():
        if run.should_stop():
            raise Interruption(run)
