"""Expected counts of links between words, and their sums at each level of detail.

`LexiconCounts` are in memory. `StoredLexiconCounts` stay in a file, which holds each level's table
row by row, so a text reads only the rows of its own source words.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorparse.alignment.words.form_pairs import FormPairCounts
from tensorparse.alignment.words.vocabulary import LEVELS, StemmedVocabulary
from tensorparse.formats.disk_columns import Column
from tensorparse.tensors.keyed_sums import sum_by_key
from tensorparse.tensors.ragged import offsets_of, ranges_in_chunks, where_true

_WORD_LEVEL = LEVELS - 1
#: Stored rows are read and filtered about so many entries at a time.
_ENTRIES_AT_ONCE = 2**18


@dataclass(frozen=True, eq=False, repr=False)
class LexiconCounts:
    source: StemmedVocabulary
    target: StemmedVocabulary
    word_pairs: Int[Tensor, "entries 2"]
    counts: Float[Tensor, " entries"]
    squares: Float[Tensor, " entries"] | None = None
    """The sums of squared posteriors, if the counts are to be used on the text they came from.

    `squares / counts` is what one occurrence adds to its own count, and is taken off. Otherwise a
    rare word would vouch for whatever it was last linked to.
    """

    def __len__(self) -> int:
        return len(self.counts)

    def tables(
        self, sources: Int[Tensor, "levels N"], targets: Int[Tensor, "levels M"]
    ) -> list[FormPairCounts]:
        """For each level, a table that holds at least the pairs of these forms."""
        return self._tables

    def columns(self) -> Mapping[str, Column]:
        """What `StoredLexiconCounts` reads."""
        columns: dict[str, Column] = {}
        for level, table in enumerate(self._tables):
            columns |= {
                f"{level}.offsets": offsets_of(table.keys // table.columns, table.rows),
                f"{level}.targets": (table.keys % table.columns).int(),
                f"{level}.counts": table.counts,
                f"{level}.source_totals": table.source_totals,
                f"{level}.target_totals": table.target_totals,
            }
        return columns

    @cached_property
    def _tables(self) -> list[FormPairCounts]:
        return [self._table(level) for level in range(LEVELS)]

    def _table(self, level: int) -> FormPairCounts:
        rows, columns = self.source.size(level), self.target.size(level)
        keys = self.source.forms[level].index_select(0, self.word_pairs[:, 0]).mul_(columns)
        keys += self.target.forms[level].index_select(0, self.word_pairs[:, 1])
        if self.squares is None:
            keys, counts = sum_by_key(keys, self.counts)
            return FormPairCounts.whole(keys, counts, rows, columns)
        keys, counts, squares = sum_by_key(keys, self.counts, self.squares)
        others = counts - squares / counts
        # A pair that occurs once is left with nothing, but for rounding.
        kept = where_true(others > 1e-6 * counts)
        return FormPairCounts.whole(keys[kept], others[kept], rows, columns)


class StoredLexiconCounts:
    """The same questions, answered from `LexiconCounts.columns`."""

    squares = None

    def __init__(
        self,
        source: StemmedVocabulary,
        target: StemmedVocabulary,
        columns: Mapping[str, Column],
        device: torch.device,
    ) -> None:
        self.source, self.target = source, target
        self._columns, self._device = columns, device

    def __len__(self) -> int:
        return len(self._columns[f"{_WORD_LEVEL}.counts"])

    @property
    def word_pairs(self) -> Int[Tensor, "entries 2"]:
        """This and `counts` read the whole table of words."""
        sources = torch.repeat_interleave(self._columns[f"{_WORD_LEVEL}.offsets"][:].diff())
        targets = self._columns[f"{_WORD_LEVEL}.targets"][:]
        return torch.stack([sources, targets.long()], dim=1).to(self._device)

    @property
    def counts(self) -> Float[Tensor, " entries"]:
        return self._columns[f"{_WORD_LEVEL}.counts"][:].to(self._device)

    def tables(
        self, sources: Int[Tensor, "levels N"], targets: Int[Tensor, "levels M"]
    ) -> list[FormPairCounts]:
        """For each level, a table of just the pairs of these forms."""
        sources, targets = sources.cpu(), targets.cpu()
        return [self._table(level, sources[level], targets[level]) for level in range(LEVELS)]

    def columns(self) -> Mapping[str, Column]:
        return self._columns

    def _table(
        self, level: int, sources: Int[Tensor, " N"], targets: Int[Tensor, " M"]
    ) -> FormPairCounts:
        def column(name: str) -> Column:
            return self._columns[f"{level}.{name}"]

        source_totals, target_totals = column("source_totals")[:], column("target_totals")[:]
        is_wanted = torch.zeros_like(target_totals, dtype=torch.bool).index_fill_(0, targets, True)
        rows = sources.unique()
        starts, ends = column("offsets")[rows], column("offsets")[rows + 1]
        keys, counts = [rows[:0]], [source_totals[:0]]
        for row_numbers, entries in ranges_in_chunks(starts, ends - starts, _ENTRIES_AT_ONCE):
            row_targets = column("targets")[entries].long()
            kept = where_true(is_wanted[row_targets])
            keys.append(rows[row_numbers[kept]] * len(target_totals) + row_targets[kept])
            counts.append(column("counts")[entries[kept]])
        parts = torch.cat(keys), torch.cat(counts), source_totals, target_totals
        return FormPairCounts(*(part.to(self._device) for part in parts))
