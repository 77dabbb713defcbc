"""Tables that grow in batches and are searched by key: a register of ids, and a join.

A table is a list of *runs*, each sorted by key. A new batch is a new run, and short runs are
merged, so a row is sorted only a few times and a search goes through only a few runs.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from jaxtyping import Int64
from torch import Tensor

from tensorparse.sparse.items import Keys, cat, take
from tensorparse.tensors.ordering import search_keys, sort_keys
from tensorparse.tensors.ragged import ranges_in_chunks, starts_run, where_true

#: The most rows that one step expands. It bounds both the memory and the time between two checks
#: of the termination condition.
CHUNK = 2**18
# Searching a run takes as long as sorting this many rows, so shorter runs are merged.
# An accelerator sorts far more in the time of a search's launches and of the wait for its size.
_SHORT_ON_CPU, _SHORT_ON_ACCELERATOR = 2**11, 2**20
# Every search goes through all the runs, so from this many on they are merged more readily.
_MANY_RUNS = 8

JoinColumns = tuple[Tensor, ...]


class _SortedRun(NamedTuple):
    """Rows sorted by key."""

    keys: Int64[Tensor, " rows"]
    columns: JoinColumns

    @classmethod
    def of(cls, keys: Int64[Tensor, " rows"], columns: JoinColumns) -> "_SortedRun":
        keys, order = sort_keys(keys)
        return cls(keys, take(columns, order))

    @property
    def rows(self) -> int:
        return self.keys.shape[0]


def _append(runs: list[_SortedRun], run: _SortedRun) -> None:
    """Add a run, and merge it with the last ones unless they are much longer."""
    merged = [run]
    rows = run.rows
    short = _SHORT_ON_CPU if run.keys.is_cpu else _SHORT_ON_ACCELERATOR
    while runs:
        longest_to_merge = rows // 2 if len(runs) < _MANY_RUNS else 2 * rows
        if runs[-1].rows > max(longest_to_merge, short):
            break
        merged.insert(0, runs.pop())
        rows += merged[0].rows
    if len(merged) > 1:
        keys = torch.cat([part.keys for part in merged])
        run = _SortedRun.of(keys, cat([part.columns for part in merged]))
    runs.append(run)


class Register:
    """Gives each distinct key an id.

    >>> register = Register()
    >>> register.add((torch.tensor([7, 5, 7]),))[0], register.find((torch.tensor([7, 6]),))
    (tensor([1, 0, 1]), tensor([ 1, -1]))
    """

    def __init__(self) -> None:
        self.count = 0
        self._runs: list[_SortedRun] = []
        # For keys of several words: a register of the first word, and one of the others.
        self._halves: tuple[Register, Register] | None = None

    def add(
        self, keys: Keys, first_id: int | None = None
    ) -> tuple[Int64[Tensor, " keys"], Int64[Tensor, " new"]]:
        """The id of each key, and a position of each new one. New ids count up from `first_id`."""
        first_id = self.count if first_id is None else first_id
        ordered, order = sort_keys(self._one_word(keys, adding=True))
        is_first = starts_run(ordered)
        firsts = where_true(is_first)
        distinct = ordered.index_select(0, firsts)
        # For each of the ordered keys, one more than its position among the distinct ones.
        numbers = is_first.cumsum(0)
        if self._runs:
            ids = self._search(distinct)
            new = where_true(ids < 0)
            distinct, firsts = take((distinct, firsts), new)
            new_ids = torch.arange(first_id, first_id + len(new), device=new.device)
            ordered_ids = ids.index_copy_(0, new, new_ids).index_select(0, numbers.sub_(1))
        else:
            new_ids = torch.arange(first_id, first_id + len(firsts), device=firsts.device)
            ordered_ids = numbers.add_(first_id - 1)
        if len(firsts):
            _append(self._runs, _SortedRun(distinct, (new_ids,)))
            self.count += len(firsts)
        ids = torch.empty_like(order).scatter_(0, order, ordered_ids)
        return ids, order.index_select(0, firsts)

    def find(self, keys: Keys) -> Int64[Tensor, " keys"]:
        """The id of each key, and -1 for one that was never added."""
        return self._search(self._one_word(keys, adding=False))

    def _search(self, keys: Int64[Tensor, " keys"]) -> Int64[Tensor, " keys"]:
        ids = torch.full_like(keys, -1)
        for run in self._runs:
            at = search_keys(run.keys, keys).clamp_(max=run.rows - 1)
            found, their_ids = take((run.keys, *run.columns), at)
            ids = torch.where(found == keys, their_ids, ids)
        return ids

    def _one_word(self, keys: Keys, adding: bool) -> Int64[Tensor, " keys"]:
        """A key of several words becomes the pair of the ids of its first word and of its rest."""
        if len(keys) == 1:
            return keys[0]
        self._halves = self._halves or (Register(), Register())
        first, rest = (
            half.add(words)[0] if adding else half.find(words)
            for half, words in zip(self._halves, (keys[:1], keys[1:]), strict=True)
        )
        return (first << 31) | rest  # negative, and so absent, if either is


class Join:
    """Pairs the rows of two growing tables that have equal keys, each pair exactly once.

    >>> join = Join()
    >>> list(join.left(torch.tensor([3, 4]), torch.tensor([30, 40])))
    []
    >>> list(join.right(torch.tensor([4]), torch.tensor([400])))
    [((tensor([40]),), (tensor([400]),))]

    Adding rows to one side returns, in chunks, their pairs with the other side's rows so far.
    """

    def __init__(self) -> None:
        self.nbytes = 0
        self._left: list[_SortedRun] = []
        self._right: list[_SortedRun] = []
        self._long_keys = Register()

    def left(
        self, keys: Int64[Tensor, " rows"] | Keys, *columns: Tensor
    ) -> Iterator[tuple[JoinColumns, JoinColumns]]:
        """Add rows to the left table, and give each pair as (left columns, right columns)."""
        return self._add(keys, columns, self._left, self._right)

    def right(
        self, keys: Int64[Tensor, " rows"] | Keys, *columns: Tensor
    ) -> Iterator[tuple[JoinColumns, JoinColumns]]:
        """Add rows to the right table, and give each pair as (left columns, right columns)."""
        return ((old, new) for new, old in self._add(keys, columns, self._right, self._left))

    def _add(
        self,
        keys: Int64[Tensor, " rows"] | Keys,
        columns: JoinColumns,
        own: list[_SortedRun],
        other: list[_SortedRun],
    ) -> Iterator[tuple[JoinColumns, JoinColumns]]:
        if not isinstance(keys, Tensor):  # a key of several words is replaced by its id
            keys = keys[0] if len(keys) == 1 else self._long_keys.add(keys)[0]
        if len(keys) == 0:
            return iter(())
        new = _SortedRun.of(keys, columns)
        _append(own, new)
        self.nbytes += keys.nbytes + sum(column.nbytes for column in columns)
        # The pairs are made lazily, from a copy of the list, since `other` may grow meanwhile.
        return (pair for old in tuple(other) for pair in _pairs(new, old))


def _pairs(first: _SortedRun, second: _SortedRun) -> Iterator[tuple[JoinColumns, JoinColumns]]:
    """The rows of two runs that have equal keys. The shorter run is looked up in the longer."""
    if first.rows > second.rows:
        yield from ((ours, theirs) for theirs, ours in _pairs(second, first))
        return
    starts = search_keys(second.keys, first.keys)
    sizes = search_keys(second.keys, first.keys, right=True).sub_(starts)
    for rows, matches in ranges_in_chunks(starts, sizes, CHUNK):
        yield take(first.columns, rows), take(second.columns, matches)
