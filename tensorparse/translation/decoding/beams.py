"""Choosing the best candidates of many cells at once."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float64, Int64
from torch import Tensor

from tensorparse.memory import require_memory
from tensorparse.structures.ragged import ranges, where_true

#: A quota that never binds.
UNLIMITED = 2**40
_CANDIDATE_BYTES = 300


class Ranked(NamedTuple):
    """Positions of candidates, by cell and then from the best, and each one's rank in its cell."""

    rows: Int64[Tensor, " kept"]
    ranks: Int64[Tensor, " kept"]


def rank(cells: Int64[Tensor, " rows"], scores: Float64[Tensor, " rows"], count: int) -> Ranked:
    """Order finite scores within each of `count` cells.

    >>> rank(torch.tensor([1, 0, 1]), torch.tensor([-2.0, -9.0, -1.0]), 2)
    Ranked(rows=tensor([1, 2, 0]), ranks=tensor([0, 0, 1]))
    """
    best = scores.new_full((count,), -math.inf).scatter_reduce_(0, cells, scores, "amax")
    # Floats that are not negative sort as their bits do, so one integer sort does it all.
    deficits = best.index_select(0, cells).sub_(scores).float().abs_().view(torch.int32)
    keys, rows = (cells << 31).add_(deficits).sort(stable=True)
    sizes = torch.bincount(cells, minlength=count)
    starts = (sizes.cumsum(0) - sizes).index_select(0, keys >> 31)
    return Ranked(rows, torch.arange(len(rows), device=rows.device).sub_(starts))


class Beams:
    """A quota of candidates for each of some cells. It notes the cells that had more."""

    def __init__(self, quotas: Int64[Tensor, " cells"]) -> None:
        self.quotas = quotas
        self.overflowed = torch.zeros_like(quotas, dtype=torch.bool)

    def best(self, cells: Tensor, scores: Tensor) -> Int64[Tensor, " kept"]:
        """The positions of the candidates that their cells have room for."""
        overflowed = torch.bincount(cells, minlength=len(self.quotas)) > self.quotas
        self.overflowed |= overflowed
        rows, ranks = rank(cells, scores, len(self.quotas))
        room = self.quotas.index_select(0, cells.index_select(0, rows))
        return rows.index_select(0, where_true(ranks < room))

    def extend(
        self, cells: Tensor, scores: Tensor, starts: Tensor, sizes: Tensor, listed: Tensor
    ) -> tuple[Int64[Tensor, " kept"], Int64[Tensor, " kept"], Float64[Tensor, " kept"]]:
        """One axis of the cube: let each candidate swap the head of a list for a later entry.

        Candidate i may take `sizes[i]` entries from `starts[i]` on, whose scores `listed` fall.
        Its own score counts the first. Returns the best (candidate, entry, score) of each cell.

        The candidate of rank r in a cell with quota q tries q / r entries: a longer way down its
        list lies below a rectangle of q others, were all lists alike.
        """
        rows, ranks = rank(cells, scores, len(self.quotas))
        cells, scores, starts, sizes = (
            column.index_select(0, rows) for column in (cells, scores, starts, sizes)
        )
        room = self.quotas.index_select(0, cells)
        tried = torch.minimum(sizes, room // (ranks + 1))
        self.overflowed[cells[tried < sizes]] = True
        total = int(tried.sum())
        require_memory(total * _CANDIDATE_BYTES, cells.device, f"a beam of {total:,} candidates")

        # A cell that is full already admits nothing below the last candidate that it has room for.
        last = where_true(ranks + 1 == room)
        floors = scores.new_full(self.quotas.shape, -math.inf).index_put_(
            (cells[last],), scores[last]
        )
        owners, entries = ranges(starts, tried)
        cells = cells.index_select(0, owners)
        changes = listed.index_select(0, entries) - listed.index_select(0, starts).index_select(
            0, owners
        )
        scores = changes.add_(scores.index_select(0, owners))
        hopeful = where_true(scores >= floors.index_select(0, cells))
        self.overflowed |= torch.bincount(cells, minlength=len(floors)) > self.quotas
        kept = self.best(cells.index_select(0, hopeful), scores.index_select(0, hopeful))
        kept = hopeful.index_select(0, kept)
        owners = rows.index_select(0, owners.index_select(0, kept))
        return owners, entries.index_select(0, kept), scores.index_select(0, kept)
