"""Choosing the best candidates of many cells at once."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float64, Int64
from torch import Tensor

from tensorparse.sparse.items import take
from tensorparse.tensors.memory import require_memory
from tensorparse.tensors.ordering import sort_keys
from tensorparse.tensors.ragged import ranges, starts_of, starts_run, sum_by, where_true

#: A quota that never binds.
UNLIMITED = 2**50
_CANDIDATE_BYTES = 300
# The best candidate of a cell may try its quota divided by this, since many different candidates
# are worth more than many variants of a few.
STEEPNESS = 3
# An odd constant, which mixes columns into one digest.
MIX = 0x2545F4914F6CDD1D


def rank(
    cells: Int64[Tensor, " rows"], scores: Float64[Tensor, " rows"], count: int
) -> Int64[Tensor, " rows"]:
    """The order of finite scores by cell, of which there are `count`, and then from the best.

    >>> rank(torch.tensor([1, 0, 1]), torch.tensor([-2.0, -9.0, -1.0]), 2)
    tensor([1, 2, 0])
    """
    best = scores.new_full((count,), -math.inf).scatter_reduce_(0, cells, scores, "amax")
    # Floats that are not negative sort as their bits do, so one integer sort does it all.
    deficits = best.index_select(0, cells).sub_(scores).float().abs_().view(torch.int32)
    _, order = sort_keys((cells << 31).add_(deficits))
    return order


def recombine(
    cells: Int64[Tensor, " rows"], states: Int64[Tensor, "rows pieces"]
) -> tuple[Int64[Tensor, " classes"], Int64[Tensor, " rows"]]:
    """Class rows by cell and states: the first row of each class in order, and each row's class.

    >>> recombine(torch.tensor([0, 0, 0, 1]), torch.tensor([[9], [4], [9], [9]]))
    (tensor([0, 1, 3]), tensor([0, 1, 0, 2]))

    Sorting by a digest makes equal rows neighbours. If two digests collide, a class may be split.
    """
    digests = cells
    for column in states.T:
        digests = digests * MIX + column
    order = digests.argsort(stable=True)
    starts_class = starts_run(*take((cells, *states.T), order))
    is_first = torch.empty_like(starts_class).scatter_(0, order, starts_class)
    # Classes are numbered in the order of their first rows, not in that of their digests.
    first_rows = order.index_select(0, where_true(starts_class))
    numbers = (is_first.cumsum(0) - 1).index_select(0, first_rows)
    classes = numbers.index_select(0, starts_class.cumsum(0) - 1)
    return where_true(is_first), torch.empty_like(order).scatter_(0, order, classes)


class KeptCandidates(NamedTuple):
    """Candidates by cell and then from the best: their positions, cells, and ranks from 0."""

    rows: Int64[Tensor, " kept"]
    cells: Int64[Tensor, " kept"]
    ranks: Int64[Tensor, " kept"]


class Beams:
    """A quota of candidates for each of some cells. It notes the cells that had more."""

    def __init__(self, quotas: Int64[Tensor, " cells"]) -> None:
        self.quotas = quotas
        self.overflowed = torch.zeros_like(quotas, dtype=torch.bool)

    def best(
        self, cells: Int64[Tensor, " rows"], scores: Float64[Tensor, " rows"]
    ) -> KeptCandidates:
        """The candidates that their cells have room for."""
        sizes = torch.bincount(cells, minlength=len(self.quotas))
        self.overflowed |= sizes > self.quotas
        owners, ranks = ranges(torch.zeros_like(sizes), torch.minimum(sizes, self.quotas))
        places = starts_of(sizes).index_select(0, owners).add_(ranks)
        return KeptCandidates(
            rank(cells, scores, len(sizes)).index_select(0, places), owners, ranks
        )

    def extend(
        self,
        kept: KeptCandidates,
        starts: Int64[Tensor, " kept"],
        sizes: Int64[Tensor, " kept"],
        listed: Float64[Tensor, " entries"],
    ) -> tuple[Int64[Tensor, " tried"], Int64[Tensor, " tried"], Float64[Tensor, " tried"]]:
        """One axis of the cube: let each candidate swap the head of a list for later entries.

        Candidate i has `sizes[i]` entries from `starts[i]` on, whose scores `listed` fall. Returns
        each try's candidate, its entry, and the change in score.

        The tries lie under a hyperbola: the r-th best of a cell gets 1 / r as many as the best.
        """
        depths = self.quotas.index_select(0, kept.cells).double() / ((kept.ranks + 1) * STEEPNESS)
        tried = torch.minimum(sizes, depths.ceil_().long())
        self.overflowed |= sum_by(kept.cells, sizes - tried, len(self.quotas)) > 0
        total = int(tried.sum())
        require_memory(total * _CANDIDATE_BYTES, sizes.device, f"a beam of {total:,} candidates")
        owners, entries = ranges(starts, tried)
        heads = listed.index_select(0, starts).index_select(0, owners)
        return owners, entries, listed.index_select(0, entries).sub_(heads)
