"""Where one component's d-spans lie in the dense chart, and how a precedence array splits them.

Components are independent: an item is one d-span per component, and a way to compose it is one
split per component. So these tables are small, and the chart takes their outer sums. They depend
on the length of the input alone and are built on the host, once.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from tensorparse.tensors.memory import require_memory

Array = tuple[tuple[int, ...], ...]

# Tables with more splits than this are rebuilt for each chart, not kept.
_LARGEST_KEPT = 200_000


class Extent(NamedTuple):
    """What items of one kind can cover in one component: `fan_out` intervals, or only one word."""

    size: int
    fan_out: int
    one_word: bool = False

    @property
    def rows(self) -> int:
        """The proper d-spans, and a last row that stays zero for padding to point at."""
        if self.fan_out == 0:
            return 1
        return 1 + (self.size if self.one_word else math.comb(self.size + 1, 2 * self.fan_out))


class DSpans:
    """The d-spans of an extent, in rows ordered by the number of words that they cover."""

    def __init__(self, extent: Extent) -> None:
        self.extent = extent
        touching = [extent.one_word and i == 1 for i in range(2 * extent.fan_out)]
        boundaries = _increasing(extent.size, touching)
        widths = (boundaries[:, 1::2] - boundaries[:, ::2]).sum(1)
        order = np.argsort(widths, kind="stable")
        self.boundaries = boundaries[order]
        self._first = np.searchsorted(widths[order], np.arange(extent.size + 2)).tolist()
        self._row_of_rank = np.argsort(self._ranks(self.boundaries))

    def of_width(self, width: int) -> range:
        return range(self._first[width], self._first[width + 1])

    def rows_of(self, boundaries: Int[np.ndarray, "spans ends"]) -> Int[np.ndarray, " spans"]:
        return self._row_of_rank[self._ranks(boundaries)]

    def _ranks(self, boundaries: Int[np.ndarray, "spans ends"]) -> Int[np.ndarray, " spans"]:
        """Number increasing tuples without holes, by the combinatorial number system."""
        if self.extent.one_word and self.extent.fan_out:
            return boundaries[:, 0]
        ranks = np.zeros(len(boundaries), dtype=np.int64)
        for i, column in enumerate(boundaries.T):
            choose = [min(math.comb(n, i + 1), 2**62) for n in range(self.extent.size + 1)]
            ranks += np.array(choose)[column]
        return ranks


@functools.lru_cache(maxsize=256)
def dspans(extent: Extent) -> DSpans:
    return DSpans(extent)


@dataclass(frozen=True)
class Splits:
    """The rows of the children, for each way to split each parent row.

    Parents of one width are padded to equally many splits, so `of_width[w]` is a plain block.
    """

    children: Int[Tensor, "child splits"]
    first: Int[Tensor, " parents"]
    count: Int[Tensor, " parents"]
    of_width: dict[int, Int[Tensor, "child parents splits"]]
    most: int

    def of_rows(self, parents: Int[Tensor, " parents"]) -> Int[Tensor, "child parents splits"]:
        """The block for parents of any widths. The last of all splits is padding."""
        count = self.count[parents, None]
        split = torch.arange(int(count.max()), device=parents.device)
        return self.children[:, torch.where(split < count, self.first[parents, None] + split, -1)]


def splits(
    array: Array, parent: Extent, children: tuple[Extent, ...], device: torch.device
) -> Splits:
    """All splits of the `parent` d-spans whose relativization is `array`."""
    touching, _ = _boundaries(array, children)
    count = math.comb(max(parent.size + 1 - sum(touching), 0), len(touching) - sum(touching))
    if count <= _LARGEST_KEPT:
        return _kept_splits(array, parent, children, device)
    size = 8 * count * (2 * len(touching) + 8)
    require_memory(size, torch.device("cpu"), f"the table of {count:,} ways to split a d-span")
    return _splits(array, parent, children, device)


def _splits(
    array: Array, parent: Extent, children: tuple[Extent, ...], device: torch.device
) -> Splits:
    touching, columns = _boundaries(array, children)
    boundaries = _increasing(parent.size, touching)
    parent_rows, *child_rows = (
        dspans(extent).rows_of(boundaries[:, own])
        for extent, own in zip((parent, *children), columns, strict=True)
    )
    count = np.bincount(parent_rows, minlength=parent.rows)
    widths = [dspans(parent).of_width(width) for width in range(parent.size + 1)]
    padded = np.zeros_like(count)
    for rows in widths:
        padded[rows.start : rows.stop] = count[rows.start : rows.stop].max(initial=0)
    first = padded.cumsum() - padded

    order = np.argsort(parent_rows, kind="stable")
    slots = np.arange(len(order)) + np.repeat(first - (count.cumsum() - count), count)
    table = np.repeat([[child.rows - 1] for child in children], padded.sum() + 1, axis=1)
    table[:, slots] = np.stack(child_rows)[:, order]

    # These outlive the call, and a later one may need to save them for its backward pass.
    with torch.inference_mode(False):
        flat, *by_row = (torch.from_numpy(x).to(device) for x in (table, first, count))
        blocks = {
            width: flat.narrow(1, first[rows.start], len(rows) * most).unflatten(1, (-1, most))
            for width, rows in enumerate(widths)
            if rows and (most := int(padded[rows.start]))
        }
    return Splits(flat, by_row[0], by_row[1], blocks, int(count.max()))


_kept_splits = functools.lru_cache(maxsize=128)(_splits)


def _boundaries(array: Array, children: tuple[Extent, ...]) -> tuple[list[bool], list[list[int]]]:
    """Number the boundaries of a split from left to right.

    Returns whether each lies just one word after the one before, and those that belong to the
    parent and to each child.
    """
    touching: list[bool] = []
    columns: list[list[int]] = [[] for _ in range(1 + len(children))]
    for piece in array:
        columns[0] += [len(touching), len(touching) + len(piece)]
        touching.append(False)
        for child in piece:
            columns[child] += [len(touching) - 1, len(touching)]
            touching.append(children[child - 1].one_word)
    return touching, columns


def _increasing(size: int, touching: list[bool]) -> Int[np.ndarray, "tuples boundaries"]:
    """All strictly increasing tuples over 0..size, in lexicographic order."""
    tuples = np.zeros((1, 0), dtype=np.int64)
    last = np.array([-1])
    for i, touches in enumerate(touching):
        highest = size - (len(touching) - 1 - i)
        choices = np.clip(highest - last, 0, 1 if touches else None)
        offsets = np.arange(choices.sum()) - np.repeat(choices.cumsum() - choices, choices)
        last = np.repeat(last, choices) + 1 + offsets
        tuples = np.column_stack([np.repeat(tuples, choices, axis=0), last])
    return tuples
