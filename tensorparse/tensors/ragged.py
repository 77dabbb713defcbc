"""Lists of unequal length, and rows of integers, handled as flat tensors.

The lists `[a, b]`, `[]` and `[c]` are laid end to end as the *entries* `[a, b, c]`. They have the
*sizes* `[2, 0, 1]` and the *offsets* `[0, 2, 2, 3]`, and the entries have the *owners* `[0, 0, 2]`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from jaxtyping import Bool, Int64, Shaped
from torch import Tensor

from tensorparse.tensors.ordering import search_keys, sort_keys

# From this length on, numpy finds the true entries of a mask several times as fast as torch.
_NUMPY_FROM_LENGTH = 4096


def where_true(mask: Bool[Tensor, " entries"]) -> Int64[Tensor, " chosen"]:
    """The positions at which `mask` is true."""
    if mask.is_cpu and mask.shape[0] > _NUMPY_FROM_LENGTH and mask.dim() == 1:
        return torch.from_numpy(mask.numpy().nonzero()[0])
    return mask.nonzero().view(-1)


def prefix_sums(values: Shaped[Tensor, "entries ..."]) -> Shaped[Tensor, "entries+1 ..."]:
    """`sums[j] - sums[i]` is the sum of `values[i:j]`. Of lists' sizes, these are their offsets.

    >>> prefix_sums(torch.tensor([2, 0, 3]))
    tensor([0, 2, 2, 5])
    """
    sums = values.cumsum(0)
    return torch.cat([sums.new_zeros(1, *sums.shape[1:]), sums])


def starts_of(sizes: Int64[Tensor, " lists"]) -> Int64[Tensor, " lists"]:
    """Where each list starts when they are laid end to end.

    >>> starts_of(torch.tensor([2, 0, 3]))
    tensor([0, 2, 2])
    """
    return sizes.cumsum(0) - sizes


def sum_by(
    groups: Int64[Tensor, " entries"], values: Shaped[Tensor, "entries ..."], count: int
) -> Shaped[Tensor, "count ..."]:
    """The sum of the values in each of `count` groups.

    >>> sum_by(torch.tensor([2, 0, 2]), torch.tensor([1, 10, 100]), 3)
    tensor([ 10,   0, 101])
    """
    return values.new_zeros(count, *values.shape[1:]).index_add_(0, groups, values)


def starts_run(*columns: Shaped[Tensor, " rows"]) -> Bool[Tensor, " rows"]:
    """Whether each row differs from the one before it.

    >>> starts_run(torch.tensor([2, 2, 7]))
    tensor([ True, False,  True])
    """
    is_new = torch.ones_like(columns[0], dtype=torch.bool)
    torch.ne(columns[0][1:], columns[0][:-1], out=is_new[1:])
    for column in columns[1:]:
        is_new[1:] |= column[1:] != column[:-1]
    return is_new


def ranges(
    starts: Int64[Tensor, " lists"], sizes: Int64[Tensor, " lists"]
) -> tuple[Int64[Tensor, " entries"], Int64[Tensor, " entries"]]:
    """Every `range(start, start + size)` laid end to end, with the list that each entry is from.

    >>> ranges(torch.tensor([5, 0]), torch.tensor([2, 1]))
    (tensor([0, 0, 1]), tensor([5, 6, 0]))
    """
    return _ranges(starts, sizes, sizes.cumsum(0), None)


def _ranges(
    starts: Int64[Tensor, " lists"],
    sizes: Int64[Tensor, " lists"],
    ends: Int64[Tensor, " lists"],
    total: int | None,
) -> tuple[Int64[Tensor, " entries"], Int64[Tensor, " entries"]]:
    """A `total` that is known saves a wait for the device."""
    owners = torch.repeat_interleave(sizes, output_size=total)
    # An entry is its position in the result plus a shift that its whole list shares.
    shifts = (starts + sizes).sub_(ends).index_select(0, owners)
    return owners, shifts.add_(torch.arange(owners.shape[0], device=owners.device))


def ranges_in_chunks(
    starts: Int64[Tensor, " lists"], sizes: Int64[Tensor, " lists"], limit: int
) -> Iterator[tuple[Int64[Tensor, " entries"], Int64[Tensor, " entries"]]]:
    """`ranges`, in chunks of about `limit` entries. A list is never split."""
    ends = sizes.cumsum(0)
    total = int(ends[-1]) if ends.shape[0] else 0
    if total <= limit:
        if total:
            yield _ranges(starts, sizes, ends, total)
        return
    marks = torch.arange(limit, total, limit, device=ends.device)
    first = 0
    for last in [*torch.searchsorted(ends, marks, right=True).tolist(), len(ends)]:
        if last > first:
            owners, entries = ranges(starts[first:last], sizes[first:last])
            yield owners + first, entries
            first = last


class Groups(NamedTuple):
    """Positions grouped by a key in `range(count)`: key k has `members[offsets[k]:offsets[k + 1]]`.

    >>> Groups.by(torch.tensor([1, 0, 1]), 2).expand(torch.tensor([1]))
    (tensor([0, 0]), tensor([0, 2]))
    """

    offsets: Int64[Tensor, " count+1"]
    members: Int64[Tensor, " positions"]

    @classmethod
    def by(cls, keys: Int64[Tensor, " positions"], count: int) -> "Groups":
        """The positions of each key, in rising order."""
        return cls(offsets_of(keys, count), sort_keys(keys)[1])

    def extents(
        self, keys: Int64[Tensor, " keys"]
    ) -> tuple[Int64[Tensor, " keys"], Int64[Tensor, " keys"]]:
        """Where the members of each key start, and how many they are."""
        starts = self.offsets.index_select(0, keys)
        return starts, self.offsets[1:].index_select(0, keys) - starts

    def expand(
        self, keys: Int64[Tensor, " keys"]
    ) -> tuple[Int64[Tensor, " found"], Int64[Tensor, " found"]]:
        """For every member of each of `keys`: its key's position in `keys`, and the member."""
        owners, entries = ranges(*self.extents(keys))
        return owners, self.members.index_select(0, entries)


def offsets_of(keys: Int64[Tensor, " positions"], count: int) -> Int64[Tensor, " count+1"]:
    """Where each key's run would start if `keys` were sorted."""
    return prefix_sums(torch.bincount(keys, minlength=count))


def number_rows(
    *columns: Int64[Tensor, " rows"],
) -> tuple[Int64[Tensor, " rows"], Int64[Tensor, " distinct"]]:
    """Number the distinct rows in sorted order: each row's number, and each number's first row.

    >>> number_rows(torch.tensor([7, 2, 7]), torch.tensor([1, 1, 1]))
    (tensor([1, 0, 1]), tensor([1, 0]))
    """
    keys = torch.zeros_like(columns[0])
    if len(keys) == 0:
        return keys, keys
    # The columns become the digits of one key, which is below `capacity`.
    capacity = 1
    bounds = torch.stack([bound for column in columns for bound in column.aminmax()])
    for column, (low, high) in zip(columns, bounds.view(-1, 2).tolist(), strict=True):
        if capacity * (high - low + 1) >= 2**63:
            # Another digit would overflow, so both are first replaced by their ranks.
            _, keys = keys.unique(return_inverse=True)
            _, column = column.unique(return_inverse=True)
            capacity, low, high = len(keys), 0, len(keys)
        keys = keys * (high - low + 1) + (column - low)
        capacity *= high - low + 1
    if capacity <= 2 * len(keys):  # a table of all possible keys is cheaper than a sort
        rows = torch.arange(len(keys), device=keys.device)
        first = keys.new_full((capacity,), len(keys)).scatter_reduce_(0, keys, rows, "amin")
        present = first < len(keys)
        return (present.cumsum(0) - 1).index_select(0, keys), first[present]
    keys, order = sort_keys(keys)
    is_new = starts_run(keys)
    return _unsorted(is_new.cumsum(0) - 1, order), order[is_new]


def number_keys(
    keys: Int64[Tensor, " keys"],
) -> tuple[Int64[Tensor, " keys"], Int64[Tensor, " distinct"]]:
    """Number the distinct keys as they first occur: each key's number, and each number's place.

    >>> number_keys(torch.tensor([7, 2, 7]))
    (tensor([0, 1, 0]), tensor([0, 1]))
    """
    ordered, order = sort_keys(keys)
    is_new = starts_run(ordered)
    firsts = order[is_new]
    is_first = torch.zeros_like(is_new).index_fill_(0, firsts, True)
    number_of_run = is_first.cumsum(0).sub_(1).index_select(0, firsts)
    numbers = number_of_run.index_select(0, is_new.cumsum(0).sub_(1))
    return _unsorted(numbers, order), where_true(is_first)


def ranks_within(
    groups: Int64[Tensor, " entries"], scores: Shaped[Tensor, " entries"]
) -> Int64[Tensor, " entries"]:
    """Each entry's rank in its group, from 0 for the highest score. Ties keep their order.

    >>> ranks_within(torch.tensor([4, 9, 4]), torch.tensor([0.1, 0.2, 0.3]))
    tensor([1, 0, 0])
    """
    by_score = scores.argsort(descending=True, stable=True)
    groups, by_group = sort_keys(groups.index_select(0, by_score))
    group_starts = search_keys(groups, groups)
    ranks = torch.arange(len(groups), device=groups.device) - group_starts
    return _unsorted(ranks, by_score.index_select(0, by_group))


def _unsorted(
    values: Int64[Tensor, " entries"], order: Int64[Tensor, " entries"]
) -> Int64[Tensor, " entries"]:
    """The values of sorted entries, back at the positions that `order` took them from."""
    return torch.empty_like(values).scatter_(0, order, values)
