"""Batches of inputs of like length, which are halved when memory runs out.

A batch takes as many steps as its longest input, and is padded to that length, so inputs are
sorted by length before they are grouped.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from itertools import islice
from typing import TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike

from tensorparse.errors import ChartTooLarge
from tensorparse.runtime.threads import map_in_threads
from tensorparse.tensors.memory import is_out_of_memory

T = TypeVar("T")
R = TypeVar("R")

#: A measured batch has at most this many times the inputs of the one that it is judged by.
_GROWTH = 8


def chunks(values: Iterable[T], size: int) -> Iterator[list[T]]:
    """Consecutive lists of `size` values. No more is read than the current list needs.

    >>> list(chunks("abc", 2))
    [['a', 'b'], ['c']]
    """
    stream = iter(values)
    while chunk := list(islice(stream, size)):
        yield chunk


def batches_by_length(
    lengths: ArrayLike, budget: float = math.inf, most: int | None = None
) -> list[list[int]]:
    """The positions of the inputs, in batches of like length, the shortest first.

    `lengths` has a number for each input, or a row with a number for each padded axis. A batch
    costs its number of inputs times the product of its greatest lengths. It costs at most `budget`,
    unless it is one input, and has at most `most` inputs. For cubic work, give cubed lengths.

    >>> batches_by_length([5, 1, 2, 9], budget=10)
    [[1, 2], [0], [3]]
    >>> batches_by_length([(4, 1), (1, 4), (1, 3)], budget=8)
    [[2, 1], [0]]
    """
    sizes = np.asarray(lengths, dtype=np.float64)
    if not len(sizes):
        return []
    sizes = sizes.reshape(len(sizes), -1)
    order = np.lexsort((sizes[:, 0], sizes.max(1)))
    sizes = sizes[order]
    batches, start = [], 0
    while start < len(sizes):
        # No batch from here can hold more inputs than one of copies of its first, the shortest.
        room = min(most or len(sizes), budget / max(sizes[start].prod(), 1) + 1)
        greatest_lengths = np.maximum.accumulate(sizes[start : start + int(room)])
        padded = greatest_lengths.prod(1)
        costs = padded * np.arange(1, len(padded) + 1)
        count = max(1, int(costs.searchsorted(budget, side="right")))
        batches.append(order[start : start + count].tolist())
        start += count
    return batches


def in_halves(
    work: Callable[[list[T]], Iterable[R]],
    batch: Sequence[T],
    too_large: Callable[[T, ChartTooLarge], R] | None = None,
) -> list[R]:
    """The results of `work(batch)`, or of its halves in turn if memory runs out.

    An input that does not fit even alone gets the result `too_large(input, error)`. Without that
    function the error is raised. `work` must leave nothing half done when it fails.
    """
    try:
        return list(work(list(batch)))
    except (MemoryError, RuntimeError) as error:
        failure = _as_chart_too_large(error)
    # Outside the handler, the failed attempt's tensors have been freed.
    if len(batch) > 1:
        middle = len(batch) // 2
        first = in_halves(work, batch[:middle], too_large)
        return first + in_halves(work, batch[middle:], too_large)
    if too_large is None:
        raise failure
    return [too_large(batch[0], failure)]


def map_in_batches(
    work: Callable[[list[T]], Iterable[R]],
    inputs: Sequence[T],
    lengths: ArrayLike,
    *,
    budget: float = math.inf,
    most: int | None = None,
    too_large: Callable[[T, ChartTooLarge], R] | None = None,
    advance: Callable[[int], object] | None = None,
    side_by_side: torch.device | None = None,
) -> list[R]:
    """A result for each input, in their order: `batches_by_length`, each run by `in_halves`.

    `advance` is told the size of each finished batch, as a progress bar's `update` expects. Give
    the device of the work as `side_by_side` if it may run in several threads at once.

    >>> map_in_batches(lambda batch: [len(batch)] * len(batch), "abc", [3, 1, 1], most=2)
    [1, 2, 2]
    """
    batches = batches_by_length(lengths, budget, most)
    results: dict[int, R] = {}

    def keep(positions: list[int], found: list[R]) -> None:
        results.update(zip(positions, found, strict=True))
        if advance is not None:
            advance(len(positions))

    def attempt(positions: list[int]) -> list[R] | None:
        try:
            return list(work([inputs[position] for position in positions]))
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            return None

    if side_by_side is not None and len(batches) > 1:
        # The longest go first, so that the threads end together.
        with closing(map_in_threads(attempt, batches[::-1], side_by_side)) as attempts:
            for positions, found in zip(batches[::-1], attempts, strict=True):
                if found is not None:
                    keep(positions, found)
    # A batch that ran out of memory beside others may fit alone.
    for positions in batches:
        if positions[0] not in results:
            keep(positions, in_halves(work, [inputs[place] for place in positions], too_large))
    return [results[position] for position in range(len(inputs))]


def for_each_measured_batch(
    work: Callable[[list[T]], float],
    inputs: Sequence[T],
    size: Callable[[T], float],
    *,
    budget: float,
    rate: float,
    too_large: Callable[[T, ChartTooLarge], object] | None = None,
) -> None:
    """Call `work` on batches of `inputs`, which are sorted by `size`, when costs are not known.

    `work` returns what its batch cost. The next batch aims at `budget`, going by that cost per unit
    of size; the first goes by `rate`. When memory runs out, the batch is tried again at half the
    size, and `too_large` is as for `in_halves`.
    """
    start, most = 0, _GROWTH**2
    while start < len(inputs):
        end, total = start + 1, size(inputs[start])
        while end < min(len(inputs), start + most) and rate * (total + size(inputs[end])) <= budget:
            total += size(inputs[end])
            end += 1
        batch = list(inputs[start:end])
        try:
            rate = work(batch) / total
            start, most = end, _GROWTH * len(batch)
            continue
        except (MemoryError, RuntimeError) as error:
            failure = _as_chart_too_large(error)
        if len(batch) > 1:
            most = len(batch) // 2
        elif too_large is None:
            raise failure
        else:
            too_large(batch[0], failure)
            start = end


def _as_chart_too_large(error: Exception) -> ChartTooLarge:
    """A new error that holds no frames. An error of any other cause than memory is raised again."""
    if not is_out_of_memory(error):
        raise error
    return ChartTooLarge(str(error) if isinstance(error, ChartTooLarge) else "memory ran out")
