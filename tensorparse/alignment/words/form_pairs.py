"""A sparse table of expected links between the forms of one level of detail."""

from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorparse.alignment.words.fusing import is_fused
from tensorparse.tensors.keyed_sums import look_up
from tensorparse.tensors.ragged import offsets_of, prefix_sums, sum_by

#: A row of the hash table has at least this many slots for each of its entries.
_SLOTS_PER_ENTRY = 3


@dataclass(frozen=True, eq=False, repr=False)
class FormPairCounts:
    """Counts by the key `source * columns + target`. Keys are sorted and distinct."""

    keys: Int[Tensor, " entries"]
    counts: Float[Tensor, " entries"]
    source_totals: Float[Tensor, " rows"]
    """Each form's links in the whole lexicon, even if this table holds only a part of it."""
    target_totals: Float[Tensor, " columns"]

    @classmethod
    def whole(
        cls,
        keys: Int[Tensor, " entries"],
        counts: Float[Tensor, " entries"],
        rows: int,
        columns: int,
    ) -> "FormPairCounts":
        """The table of all entries, whose sums are the totals."""
        sources = keys // columns
        targets = keys - sources * columns
        return cls(keys, counts, sum_by(sources, counts, rows), sum_by(targets, counts, columns))

    @property
    def rows(self) -> int:
        return len(self.source_totals)

    @property
    def columns(self) -> int:
        return len(self.target_totals)

    def find(
        self, sources: Int[Tensor, "B N"], targets: Int[Tensor, "B M"]
    ) -> Float[Tensor, "B N M"]:
        """The count of each source form with each target form of its row."""
        (batch, n), m = sources.shape, targets.shape[1]
        if is_fused(sources.device, batch * n * m):
            from tensorparse.alignment.words.fused_loops import find_counts, run

            counts = self.counts.new_empty(batch, n, m)
            run(find_counts, batch, sources, targets, *self._hash_rows, counts)
            return counts
        wanted = sources[:, :, None] * self.columns + targets[:, None, :]
        return look_up(self.keys, self.counts, wanted)

    def prepare(self, cells: int) -> None:
        """Build now what `find` will need for so many pairs of words."""
        if is_fused(self.keys.device, cells):
            _ = self._hash_rows

    @cached_property
    def _hash_rows(
        self,
    ) -> tuple[Int[Tensor, " rows+1"], Int[Tensor, " slots"], Float[Tensor, " slots"]]:
        """A hash table for each source form, so that a word's look-ups stay close together.

        Gives where each form's slots start, and the target form and the count in each slot.
        """
        from tensorparse.alignment.words.fused_loops import fill_hash_rows, run

        sources = self.keys // self.columns
        offsets = offsets_of(sources, self.rows)
        least_slots = (offsets.diff() * _SLOTS_PER_ENTRY).clamp(min=1)
        slot_offsets = prefix_sums(2 ** least_slots.double().log2().ceil().long())
        slots = int(slot_offsets[-1])
        table = (
            slot_offsets,
            offsets.new_full((slots,), -1, dtype=torch.int32),
            self.counts.new_zeros(slots),
        )
        targets = self.keys - sources * self.columns
        run(fill_hash_rows, self.rows, offsets, targets, self.counts, *table)
        return table
