"""Sums by integer key, over more entries than memory would hold at once."""

from collections.abc import Iterator

import torch
from jaxtyping import Int64, Shaped
from torch import Tensor

from tensorparse.tensors.ordering import search_keys, sort_keys, sorted_keys
from tensorparse.tensors.ragged import starts_run, sum_by, where_true

_KEYS_PER_PART = 2**21

#: Distinct keys in ascending order, and then each column of sums, all of one length.
SumsByKey = list[Shaped[Tensor, " keys"]]


def sum_by_key(keys: Int64[Tensor, " entries"], *columns: Shaped[Tensor, " entries"]) -> SumsByKey:
    """The distinct keys in order, and then each column's sum for each key.

    >>> sum_by_key(torch.tensor([7, 2, 7]), torch.tensor([1, 10, 100]))
    [tensor([2, 7]), tensor([ 10, 101])]
    """
    keys, order = sort_keys(keys)
    is_new_key = starts_run(keys)
    keys = keys.index_select(0, where_true(is_new_key))
    key_numbers = is_new_key.cumsum(0).sub_(1)
    sums = [sum_by(key_numbers, column.index_select(0, order), len(keys)) for column in columns]
    return [keys, *sums]


def count_keys(
    keys: Int64[Tensor, " entries"],
) -> tuple[Int64[Tensor, " keys"], Int64[Tensor, " keys"]]:
    """The distinct keys in order, and how often each occurs.

    >>> count_keys(torch.tensor([7, 2, 7]))
    (tensor([2, 7]), tensor([1, 2]))
    """
    keys = sorted_keys(keys)
    firsts = where_true(starts_run(keys))
    counts = firsts.diff(append=firsts.new_full((1,), len(keys)))
    return keys.index_select(0, firsts), counts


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
    is_present = keys.index_select(0, places) == flat
    return (values.index_select(0, places) * is_present).view(wanted.shape)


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
        self._parts: list[SumsByKey] = []
        self._unmerged: list[SumsByKey] = []  # one for each call of `add` since the last merge

    def add(self, keys: Int64[Tensor, " entries"], *columns: Shaped[Tensor, " entries"]) -> None:
        """Add each entry to the sums of its key. They are float64, so the order hardly shows."""
        self._unmerged.append(sum_by_key(keys, *(column.double() for column in columns)))
        # A merge takes time in proportion to the table, so it waits for half as many new keys.
        if _key_count(self._unmerged) > max(_key_count(self._parts) // 2, _KEYS_PER_PART):
            self._merge()

    def drain(self) -> Iterator[SumsByKey]:
        """The table in one or more parts, in the order of the keys. This empties it."""
        self._merge()
        while self._parts:
            yield self._parts.pop(0)

    def table(self) -> SumsByKey:
        """The parts of `drain`, joined."""
        return _concatenate(list(self.drain()))

    def _merge(self) -> None:
        """Add the unmerged sums to the parts whose ranges hold their keys."""
        if not self._parts:
            no_keys = torch.zeros(0, dtype=torch.int64, device=self.device)
            self._parts = [[no_keys] + [no_keys.double()] * self.columns]
        if not self._unmerged:
            return
        # The range of each part but the first starts at its lowest key.
        range_starts = torch.cat([keys[:1] for keys, *_ in self._parts])[1:]
        offsets = [
            [0, *torch.searchsorted(keys, range_starts).tolist(), len(keys)]
            for keys, *_ in self._unmerged
        ]
        merged = []
        for number in range(len(self._parts)):
            pieces = [self._parts.pop(0)]  # Each old part is freed as soon as it is merged.
            for added, added_offsets in zip(self._unmerged, offsets, strict=True):
                start, end = added_offsets[number : number + 2]
                pieces.append([column[start:end] for column in added])
            merged += _split_if_large(sum_by_key(*_concatenate(pieces)))
        self._parts, self._unmerged = merged, []


def _key_count(parts: list[SumsByKey]) -> int:
    return sum(len(keys) for keys, *_ in parts)


def _concatenate(parts: list[SumsByKey]) -> SumsByKey:
    return [torch.cat(column) for column in zip(*parts, strict=True)]


def _split_if_large(part: SumsByKey) -> list[SumsByKey]:
    """Half-full parts in place of one that is too large. They are copies, to be freed singly."""
    if len(part[0]) <= _KEYS_PER_PART:
        return [part]
    split_columns = [column.split(_KEYS_PER_PART // 2) for column in part]
    return [[column.clone() for column in piece] for piece in zip(*split_columns, strict=True)]
