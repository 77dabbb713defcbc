"""The d-spans of one component, and how a precedence array splits them.

Components are independent: an item has one d-span in each, and a way to compose it is one split in
each. So these tables are small, and a parent's splits are the product of its components'.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Int

from tensorparse.runtime.interruption import check_limits
from tensorparse.structures.precedence import PrecedenceArray
from tensorparse.tensors.memory import require_memory

# Tables with more splits than this are not kept beyond the charts that use them.
_LARGEST_KEPT = 200_000
# A table is built in slabs of about this many splits, between which a limit can end the work.
_SLAB = 2**18


class Extent(NamedTuple):
    """What items of one kind can cover in a component of `size` words."""

    size: int
    fan_out: int
    one_word: bool = False

    @property
    def rows(self) -> int:
        """The number of d-spans, and one more for a last row that stands for none."""
        if self.one_word and self.fan_out:
            return self.size + 1
        return math.comb(self.size + 1, 2 * self.fan_out) + 1


class DSpanRows:
    """The d-spans of an extent, in rows that are ordered by the number of words covered.

    >>> DSpanRows(Extent(size=2, fan_out=1)).boundaries.tolist()
    [[0, 1], [1, 2], [0, 2]]
    """

    def __init__(self, extent: Extent) -> None:
        self.extent = extent
        touching = [extent.one_word and i == 1 for i in range(2 * extent.fan_out)]
        boundaries = _increasing(extent.size, touching)
        widths = (boundaries[:, 1::2] - boundaries[:, ::2]).sum(1)
        order = np.argsort(widths, kind="stable")
        self.boundaries, self.widths = boundaries[order], widths[order]
        self._row_of_rank = np.argsort(self._ranks(self.boundaries))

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


dspan_rows = functools.lru_cache(maxsize=256)(DSpanRows)


class SplitTable(NamedTuple):
    """The splits of parent row `p` are those from `first[p]` up to `first[p + 1]`.

    `children` has the row of each child in each split. It ends in a split that belongs to no
    parent, whose children are the rows that stand for no d-span.
    """

    first: Int[np.ndarray, " rows+1"]
    children: Int[np.ndarray, "child splits+1"]


def count_splits(array: PrecedenceArray, size: int, children: tuple[Extent, ...]) -> int:
    touching, _ = _boundaries(array, children)
    return math.comb(max(size + 1 - sum(touching), 0), len(touching) - sum(touching))


def split_table(array: PrecedenceArray, parent: Extent, children: tuple[Extent, ...]) -> SplitTable:
    """All splits of the `parent` d-spans whose relativization is `array`.

    >>> spans = Extent(size=2, fan_out=1)
    >>> table = split_table(((2, 1),), spans, (spans, spans))
    >>> table.first.tolist(), table.children.tolist()  # (0, 2) has (1, 2) first, and (0, 1) second
    ([0, 0, 0, 1, 1], [[1, 3], [0, 3]])
    """
    count = count_splits(array, parent.size, children)
    if count <= _LARGEST_KEPT:
        return _kept_table(array, parent, children)
    boundaries = sum(len(piece) + 1 for piece in array)
    size = 8 * count * (2 * boundaries + 8)
    require_memory(size, torch.device("cpu"), f"the table of {count:,} ways to split a d-span")
    return _table(array, parent, children)


def _table(array: PrecedenceArray, parent: Extent, children: tuple[Extent, ...]) -> SplitTable:
    touching, columns = _boundaries(array, children)
    # A slab has the splits that begin at some nodes, and so all the splits of its parents.
    slab_count = min(count_splits(array, parent.size, children) // _SLAB, parent.size) + 1
    slabs, counts = [], np.zeros(parent.rows, np.int64)
    for begins in np.array_split(np.arange(parent.size + 1), slab_count):
        check_limits()
        boundaries = _increasing(parent.size, touching, begins)
        rows = [
            dspan_rows(extent).rows_of(boundaries[:, own])
            for extent, own in zip((parent, *children), columns, strict=True)
        ]
        counts += np.bincount(rows[0], minlength=parent.rows)
        slabs.append(np.array(rows, np.int32)[:, np.argsort(rows[0], kind="stable")])

    first = np.pad(counts.cumsum(), (1, 0))
    table = np.empty((len(children), first[-1] + 1), np.int32)
    table[:, -1] = [child.rows - 1 for child in children]
    for slab in slabs:
        check_limits()
        parents, child_rows = slab[0], slab[1:]
        within_parent = np.arange(len(parents)) - parents.searchsorted(parents)
        table[:, first[parents] + within_parent] = child_rows
    return SplitTable(first.astype(np.int32), table)


_kept_table = functools.lru_cache(maxsize=256)(_table)


def _boundaries(
    array: PrecedenceArray, children: tuple[Extent, ...]
) -> tuple[list[bool], list[list[int]]]:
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


def _increasing(
    size: int, touching: list[bool], begins: Int[np.ndarray, " begins"] | None = None
) -> Int[np.ndarray, "tuples boundaries"]:
    """All strictly increasing tuples over 0..size, in order; or those that start at `begins`."""
    tuples = np.zeros((1, 0), dtype=np.int64)
    last = np.array([-1])
    for i, touches in enumerate(touching):
        highest = size - (len(touching) - 1 - i)
        choices = np.clip(highest - last, 0, 1 if touches else None)
        offsets = np.arange(choices.sum()) - np.repeat(choices.cumsum() - choices, choices)
        last = np.repeat(last, choices) + 1 + offsets
        tuples = np.column_stack([np.repeat(tuples, choices, axis=0), last])
        if i == 0 and begins is not None:
            last = np.intersect1d(last, begins)
            tuples = last[:, None]
    return tuples
