"""Tables that grow in batches and are searched by key: a register of ids, and a join."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from jaxtyping import Int64
from torch import Tensor

from tensorparse.sparse.items import Keys, cat, take
from tensorparse.tensors.ordering import search_keys, sort_keys
from tensorparse.tensors.ragged import ranges_in_chunks, where_true

#: The most rows that one step expands. It bounds both the memory and the time between two checks
#: of the termination condition.
CHUNK = 2**18
# Searching a run takes as long as sorting this many rows, so shorter runs are merged.
_SHORT = 2**11

Columns = tuple[Tensor, ...]


class _Run(NamedTuple):
    """Rows sorted by key."""

    keys: Tensor
    columns: Columns

    @classmethod
    def of(cls, keys: Tensor, columns: Columns) -> "_Run":
        keys, order = sort_keys(keys)
        return cls(keys, take(columns, order))

    @property
    def rows(self) -> int:
        return self.keys.shape[0]


def _append(runs: list[_Run], run: _Run) -> None:
    """Keep the runs few, by merging those that are not much longer than the ones after them."""
    merged = [run]
    rows = run.rows
    while runs and runs[-1].rows <= max(rows // 2 if len(runs) < 8 else 2 * rows, _SHORT):
        merged.insert(0, runs.pop())
        rows += merged[0].rows
    if len(merged) > 1:
        run = _Run.of(torch.cat([r.keys for r in merged]), cat([r.columns for r in merged]))
    runs.append(run)


class Register:
    """Gives each distinct key an id.

    >>> register = Register()
    >>> register.add((torch.tensor([7, 5, 7]),))[0], register.find((torch.tensor([7, 6]),))
    (tensor([1, 0, 1]), tensor([ 1, -1]))
    """

    def __init__(self) -> None:
        self.count = 0
        self._runs: list[_Run] = []
        self._halves: tuple[Register, Register] | None = None

    def add(self, keys: Keys, first_id: int | None = None) -> tuple[Tensor, Tensor]:
        """The id of each key, and a position of each new one. New ids count up from `first_id`."""
        ordered, order = sort_keys(self._one_word(keys, adding=True))
        starts = torch.ones_like(ordered, dtype=torch.bool)
        torch.ne(ordered[1:], ordered[:-1], out=starts[1:])
        fresh = where_true(starts)
        distinct = ordered.index_select(0, fresh)
        first_id = self.count if first_id is None else first_id
        if self._runs:
            ids = self._search(distinct)
            new = where_true(ids < 0)
            distinct, fresh = take((distinct, fresh), new)
        new_ids = torch.arange(first_id, first_id + len(fresh), device=fresh.device)
        groups = starts.cumsum(0)
        if self._runs:
            ordered_ids = ids.index_copy_(0, new, new_ids).index_select(0, groups.sub_(1))
        else:
            ordered_ids = groups.add_(first_id - 1)
        if len(fresh):
            _append(self._runs, _Run(distinct, (new_ids,)))
            self.count += len(fresh)
        return torch.empty_like(order).scatter_(0, order, ordered_ids), order.index_select(0, fresh)

    def find(self, keys: Keys) -> Int64[Tensor, " keys"]:
        """The id of each key, and -1 for one that was never added."""
        return self._search(self._one_word(keys, adding=False))

    def _search(self, keys: Tensor) -> Tensor:
        ids = torch.full_like(keys, -1)
        for run in self._runs:
            at = search_keys(run.keys, keys).clamp_(max=run.rows - 1)
            found, their_ids = take((run.keys, *run.columns), at)
            ids = torch.where(found == keys, their_ids, ids)
        return ids

    def _one_word(self, keys: Keys, adding: bool) -> Tensor:
        """A key of several words becomes the pair of the ids of its first word and of its rest."""
        if len(keys) == 1:
            return keys[0]
        self._halves = self._halves or (Register(), Register())
        first, rest = (
            half.add(words)[0] if adding else half.find(words)
            for half, words in zip(self._halves, (keys[:1], keys[1:]), strict=True)
        )
        return first << 31 | rest  # negative, and so absent, if either is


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
        self._left: list[_Run] = []
        self._right: list[_Run] = []
        self._long_keys = Register()

    def left(self, keys: Tensor | Keys, *columns: Tensor) -> Iterator[tuple[Columns, Columns]]:
        return self._add(keys, columns, self._left, self._right)

    def right(self, keys: Tensor | Keys, *columns: Tensor) -> Iterator[tuple[Columns, Columns]]:
        return ((old, new) for new, old in self._add(keys, columns, self._right, self._left))

    def _add(
        self, keys: Tensor | Keys, columns: Columns, own: list[_Run], other: list[_Run]
    ) -> Iterator[tuple[Columns, Columns]]:
        if not isinstance(keys, Tensor):
            keys = keys[0] if len(keys) == 1 else self._long_keys.add(keys)[0]
        if len(keys) == 0:
            return iter(())
        new = _Run.of(keys, columns)
        _append(own, new)
        self.nbytes += keys.nbytes + sum(column.nbytes for column in columns)
        return (pair for old in tuple(other) for pair in _pairs(new, old))


def _pairs(first: _Run, second: _Run) -> Iterator[tuple[Columns, Columns]]:
    turned = first.rows > second.rows
    shorter, longer = (second, first) if turned else (first, second)
    starts = search_keys(longer.keys, shorter.keys)
    sizes = search_keys(longer.keys, shorter.keys, right=True).sub_(starts)
    for rows, matches in ranges_in_chunks(starts, sizes, CHUNK):
        rows, matches = (matches, rows) if turned else (rows, matches)
        yield take(first.columns, rows), take(second.columns, matches)
