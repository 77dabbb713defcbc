"""The loop of every command that answers line by line: read, remark on standard error, print."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

from tensorparse.cli.input_lines import InputLine, input_is_waiting
from tensorparse.cli.messages import note
from tensorparse.errors import FormatError
from tensorparse.runtime.processes import (
    from_first_process,
    is_first_process,
    map_shared,
    process_count,
)
from tensorparse.runtime.progress import line_counter

T = TypeVar("T")

# Lines are read this many at a time, so that they can be put in batches of like length.
_WINDOW = 1000
_SECONDS_BETWEEN_FLUSHES = 0.2

#: Is called with the number of lines that have just been done.
CountLines = Callable[[int], object]


class LineAnswer(NamedTuple):
    """What is printed for one line. `output` may be an iterator, which is printed as it goes."""

    output: Iterable[str]
    remark: str = ""
    failed: bool = False


#: Gives an answer for each of some lines, and counts them as they are done.
AnswerWindow = Callable[[Sequence[InputLine], CountLines], Iterable[LineAnswer]]


def answer_lines(
    lines: Iterator[InputLine],
    paths: Sequence[str],
    answers: AnswerWindow,
    result_name: str,
) -> int:
    """Print the `answers` to the lines of `paths` in order, and return the number of lines.

    The last remark says how many lines "got no `result_name`". In a group of processes, the first
    reads and prints, and all share the work.
    """
    total = failures = 0
    prints = is_first_process()
    with line_counter() as counter:
        for window in from_first_process(in_windows(lines, paths, _WINDOW)):
            if process_count() > 1:
                found: Iterable[LineAnswer] = _answer_in_all_processes(answers, window)
                counter.update(len(window))
            else:
                found = answers(window, counter.update)
            for input_line, answer in zip(window, found, strict=True):
                if prints and answer.remark:
                    note(f"line {input_line.line}: {answer.remark}")
                if prints:
                    _print(answer.output)
                failures += answer.failed
            sys.stdout.flush()
            total += len(window)
    if prints and failures and total > 1:
        note(f"{failures:,} of {total:,} lines got no {result_name}")
    return total


def _answer_in_all_processes(answers: AnswerWindow, window: list[InputLine]) -> list[LineAnswer]:
    def work(share: list[InputLine]) -> list[LineAnswer]:
        found = answers(share, lambda _: None)
        # An iterator cannot be sent to another process.
        return [answer._replace(output=list(answer.output)) for answer in found]

    return map_shared(work, window, size=lambda input_line: input_line.size)


def _print(output: Iterable[str]) -> None:
    flushed = time.monotonic()
    for text in output:
        sys.stdout.write(text)
        if time.monotonic() > flushed + _SECONDS_BETWEEN_FLUSHES:
            sys.stdout.flush()
            flushed = time.monotonic()


def in_windows(lines: Iterator[T], paths: Sequence[str], size: int = _WINDOW) -> Iterator[list[T]]:
    """Lists of up to `size` lines. One ends early when standard input has no more for now.

    So a person, or a program that waits for each answer, gets it without closing the input.
    """
    window: list[T] = []
    try:
        for line in lines:
            window.append(line)
            if len(window) == size or input_is_waiting(paths):
                yield window
                window = []
    except (FormatError, OSError):
        if window:  # The lines before a damaged part of the file still get their results.
            yield window
        raise
    if window:
        yield window
