"""Sums by integer key, over more entries than memory would hold at once."""

from collections.abc import Iterator

import torch
from jaxtyping import Int64, Shaped
from torch import Tensor

from tensorparse.tensors.ordering import search_keys, sort_keys, sorted_keys
from tensorparse.tensors.ragged import starts_run, sum_by, where_true

#: The most keys in one part of a table.
_PART = 2**21


def sum_by_key(
    keys: Int64[Tensor, " entries"], *columns: Shaped[Tensor, " entries"]
) -> list[Tensor]:
    """The distinct keys in order, and then each column's sum for each key.

    >>> sum_by_key(torch.tensor([7, 2, 7]), torch.tensor([1, 10, 100]))
    [tensor([2, 7]), tensor([ 10, 101])]
    """
    keys, order = sort_keys(keys)
    fresh = starts_run(keys)
    keys = keys.index_select(0, where_true(fresh))
    runs = fresh.cumsum(0).sub_(1)
    return [keys, *(sum_by(runs, column.index_select(0, order), len(keys)) for column in columns)]


def count_keys(
    keys: Int64[Tensor, " entries"],
) -> tuple[Int64[Tensor, " keys"], Int64[Tensor, " keys"]]:
    """The distinct keys in order, and how often each occurs.

    >>> count_keys(torch.tensor([7, 2, 7]))
    (tensor([2, 7]), tensor([1, 2]))
    """
    keys = sorted_keys(keys)
    firsts = where_true(starts_run(keys))
    return keys.index_select(0, firsts), firsts.diff(append=firsts.new_full((1,), len(keys)))


def look_up(
    keys: Int64[Tensor, " entries"], values: Shaped[Tensor, " entries"], wanted: Int64[Tensor, "*"]
) -> Shaped[Tensor, "*"]:
    """The value of each wanted key in a sorted table, or 0 where the table lacks it.

    >>> look_up(torch.tensor([2, 7]), torch.tensor([10, 20]), torch.tensor([7, 9]))
    tensor([20,  0])
    """
    if not len(keys):
        return values.new_zeros(wanted.shape)
    flat = wanted.flatten()
    places = search_keys(keys, flat).clamp_(max=len(keys) - 1)
    found = values.index_select(0, places) * (keys.index_select(0, places) == flat)
    return found.view(wanted.shape)


class KeyedSums:
    """A table of sums that grows with its distinct keys, however many entries are added.

    >>> sums = KeyedSums(1, torch.device("cpu"))
    >>> for keys in [7, 2], [7, 7]:
    ...     sums.add(torch.tensor(keys), torch.ones(2))
    >>> [column.tolist() for column in sums.table()]
    [[2, 7], [1.0, 3.0]]

    The table is kept as parts, each for a range of keys, so that no step sorts or copies all of it.
    """

    def __init__(self, columns: int, device: torch.device) -> None:
        self.columns, self.device = columns, device
        nothing = torch.zeros(0, dtype=torch.int64, device=device)
        self._parts = [[nothing, *[nothing.double()] * columns]]
        self._unmerged: list[list[Tensor]] = []

    def add(self, keys: Int64[Tensor, " entries"], *columns: Shaped[Tensor, " entries"]) -> None:
        """Sums are kept in float64, so that the order of adding hardly shows."""
        self._unmerged.append(sum_by_key(keys, *(column.double() for column in columns)))
        # A merge takes time in proportion to the table, so it waits for a share of that many keys.
        if _entries(self._unmerged) > max(_entries(self._parts) // 2, _PART):
            self._merge()

    def drain(self) -> Iterator[list[Tensor]]:
        """The table in parts, in order: the keys, and then each column of sums. This empties it."""
        self._merge()
        while self._parts:
            yield self._parts.pop(0)

    def table(self) -> list[Tensor]:
        """The parts of `drain`, joined."""
        return _join(list(self.drain()))

    def _merge(self) -> None:
        if not self._unmerged:
            return
        least_keys = torch.cat([part[0][:1] for part in self._parts])[1:]
        bounds = [
            [0, *torch.searchsorted(added[0], least_keys).tolist(), len(added[0])]
            for added in self._unmerged
        ]
        merged = []
        for number in range(len(self._parts)):
            pieces = [self._parts.pop(0)]
            for added, own in zip(self._unmerged, bounds, strict=True):
                pieces.append([column[own[number] : own[number + 1]] for column in added])
            columns = sum_by_key(*_join(pieces))
            if len(columns[0]) <= _PART:
                merged.append(columns)
            else:
                for piece in zip(*(column.split(_PART // 2) for column in columns), strict=True):
                    merged.append([column.clone() for column in piece])
        self._parts, self._unmerged = merged, []


def _entries(parts: list[list[Tensor]]) -> int:
    return sum(len(keys) for keys, *_ in parts)


def _join(parts: list[list[Tensor]]) -> list[Tensor]:
    return [torch.cat(column) for column in zip(*parts, strict=True)]
