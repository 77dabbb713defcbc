"""What the fused passes share. A `mode` is one of those in `fused_tables`."""

import math
from typing import Any

import numpy as np
import torch

from tensorparse.dense.fused.compiler import inner
from tensorparse.dense.guard import RANGES
from tensorparse.dense.rule_lists.fused_tables import (
    BEST_LOGS,
    FACTORS,
    LoopCells,
    LoopResults,
    LoopRules,
    Workspace,
)

GUARD = RANGES[torch.float64]
_LEAST_EXPONENT, _LARGEST_EXPONENT = -1023, 1023
_POWERS_OF_TWO = np.concatenate([[0], 2.0 ** np.arange(_LEAST_EXPONENT + 1, _LARGEST_EXPONENT + 1)])


@inner
def zero(mode: int) -> float:
    """The zero of the mode's semiring. `plus` and `times` are its operations."""
    return -math.inf if mode != FACTORS else 0.0


@inner
def plus(mode: int, a: float, b: float) -> float:
    if mode == FACTORS:
        return a + b
    larger = b if b > a else a
    if mode == BEST_LOGS or min(a, b) == -math.inf:
        return larger
    return larger + math.log1p(math.exp(-abs(a - b)))


@inner
def times(mode: int, a: float, b: float) -> float:
    return a + b if mode != FACTORS else a * b


@inner
def plain(mode: int, value: float) -> float:
    """An expected count as it is reported."""
    return value if mode == FACTORS else math.exp(value)


@inner
def power_of_two(exponent: int) -> float:
    """From a table, which is faster than `ldexp`. Below the normal range it is 0."""
    return _POWERS_OF_TWO[min(max(exponent, _LEAST_EXPONENT), _LARGEST_EXPONENT) - _LEAST_EXPONENT]


@inner
def fill(vector: Any, start: int, stop: int, value: float) -> None:
    """`vector[start:stop] = value`, for a bare pointer."""
    for k in range(start, stop):
        vector[k] = value


@inner
def list_splits(rules: LoopRules, cells: LoopCells, work: Workspace, cell: int) -> int:
    """Put the children's cells in `work.first` and `work.second`, and return their number.

    A group's splits are the product of each component's, less those with an empty child.
    """
    first, second, kind, end = work.first, work.second, cells.kind[cell], 0
    for group in range(rules.kind_groups[kind], rules.kind_groups[kind + 1]):
        # Start from one split of no component, and multiply it by each component's ways.
        start, count = end, 1
        first[start] = second[start] = 0
        for d in range(cells.components):
            row = cells.group_rows[group * cells.components + d]
            row += cells.rows[cell * cells.components + d]
            ways, offset = cells.split_count[row], cells.split_first[row]
            # Going backwards, no split is overwritten before it has been multiplied out.
            old = count
            while old > 0:
                old -= 1
                first_so_far, second_so_far = first[start + old], second[start + old]
                for way in range(ways):
                    new = start + old * ways + way
                    first[new] = first_so_far + cells.first_children[offset + way]
                    second[new] = second_so_far + cells.second_children[offset + way]
            count *= ways
        for split in range(start, start + count):
            if work.filled[first[split]] & work.filled[second[split]]:
                first[end], second[end] = first[split], second[split]
                end += 1
        work.group_splits[group], work.group_splits[group + 1] = start, end
    return end


@inner
def append(results: LoopResults, number: int, value: int) -> None:
    """List an address or an inference of input `number`."""
    size = results.size[0]
    results.listed[size], results.listed[size + 1] = number, value
    results.size[0] = size + 2


@inner
def split_exponent(work: Workspace, split: int) -> int:
    """The scale of the products of a split's two children."""
    return work.exponent[work.first[split]] + work.exponent[work.second[split]]
