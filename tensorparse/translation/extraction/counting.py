"""Steps T4 and T5 for a corpus of any size: its fragments, counted in sorted files on disk.

A block of lines is small enough to hold all its occurrences, and a run is some consecutive blocks.
Finding a block's occurrences again costs less than storing them, so each pass does that:

1. The first pass counts the keys of fragments and of their sides, and the counts are added up.
2. Each iteration of T5 but the last adds up the expected uses in the same way.
3. The last pass writes the fragments that are kept, with each block's share of their features.

Those rows are then merged, into a table that is sorted by the first component's side.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import pairwise, permutations
from pathlib import Path
from typing import NamedTuple, TypeVar

import torch
from jaxtyping import Bool, Float, Int, Shaped
from torch import Tensor

from tensorparse.runtime.processes import gather, process_count, shard
from tensorparse.runtime.progress import progress_bar
from tensorparse.runtime.threads import map_in_threads
from tensorparse.tensors.keyed_sums import count_keys, sum_by_key
from tensorparse.tensors.ragged import sum_by, where_true
from tensorparse.translation.extraction.distant_links import DistantLinks
from tensorparse.translation.extraction.lexical_weights import LexicalWeights
from tensorparse.translation.extraction.linked_text import LinkedText
from tensorparse.translation.extraction.merging import merge_fragments
from tensorparse.translation.extraction.multiforest import NO_CHILD, Brackets, Limits, Multiforest
from tensorparse.translation.extraction.occurrences import (
    Occurrences,
    number_hashes,
    own_word_sums,
    symbols_of,
)
from tensorparse.translation.extraction.reestimation import expected_uses
from tensorparse.translation.extraction.side_keys import search_keys_of
from tensorparse.translation.extraction.sorted_runs import (
    CorpusTotals,
    NamedColumns,
    SortedRuns,
    join_column,
)

T = TypeVar("T")
R = TypeVar("R")

#: The words of a block, in all components, and the most blocks in a run.
BLOCK_WORDS, RUN_BLOCKS = 2**14, 8


class _Totals(NamedTuple):
    """Sorted keys, and a sum over the whole corpus for each."""

    keys: Int[Tensor, " keys"]
    totals: Shaped[Tensor, " keys"]


class _EarlierUses(NamedTuple):
    """What an iteration of T5 starts from: the uses of a run's fragments, and those of all."""

    by_fragment: _Totals
    of_all: float


class FragmentCounter:
    """Counts the fragments of one corpus. In a group, every process makes the same calls.

    `folder` is for its files, and all processes must see it. `brackets` has an entry for each line.
    With a `fan_out` of 2, constituents may have a gap.
    """

    def __init__(
        self,
        corpus: LinkedText,
        limits: Limits,
        folder: Path,
        brackets: Sequence[Brackets] | None = None,
        progress: bool = False,
        fan_out: int = 1,
    ) -> None:
        self.corpus, self.limits, self.folder = corpus, limits, folder
        self.brackets, self.progress, self.fan_out = brackets, progress, fan_out
        self.distant_links = DistantLinks(corpus)
        completed = map(self.distant_links.added_to, corpus.own_blocks())
        self.lexical_weights = LexicalWeights(corpus, completed)
        self.runs = _runs(corpus.text.blocks(BLOCK_WORDS))
        #: The uses that each iteration of T5 starts from, and their sum.
        self._uses_so_far: list[tuple[CorpusTotals, float]] = []

    def count(self, iterations: int, path: Path) -> None:
        """Write the table to `path`, after so many `iterations` of T5."""
        counts, side_counts = self._count_keys()
        for iteration in range(1, iterations):
            self._count_uses(iteration)
        rows = SortedRuns(self.folder, "rows", "key_0", len(self.runs))
        for run, blocks in self._own_runs("fragments"):
            repeated = self._totals(counts, run)
            sides = [self._totals(totals, run) for totals in side_counts]
            earlier = self._earlier_uses(run)[:iterations]
            of_block = partial(self._rows, repeated=repeated, repeated_sides=sides, earlier=earlier)
            found = self._of_each(blocks, of_block)
            rows.write(run, {name: join_column(found, name) for name in found[0]})
        merge_fragments(rows, self.corpus.components, self.folder, path)

    def _count_keys(self) -> tuple[CorpusTotals, list[CorpusTotals]]:
        components = range(self.corpus.components)
        names = ["fragments", *(f"sides-{d}" for d in components)]
        tables = [CorpusTotals(self.folder, name, len(self.runs), least=1) for name in names]
        occurrences = 0
        for run, blocks in self._own_runs("counts"):
            found = self._of_each(blocks, _all_keys)
            occurrences += sum(len(identities) for identities, *_ in found)
            counted = self._in_threads(_count_all, zip(*found, strict=True))
            for table, (keys, counts) in zip(tables, counted, strict=True):
                table.give(run, keys, counts.int())
        for table in tables:
            table.add_up()
        # Before T5, every occurrence counts as used once.
        self._uses_so_far = [(tables[0], sum(gather(occurrences)))]
        return tables[0], tables[1:]

    def _count_uses(self, iteration: int) -> None:
        table = CorpusTotals(self.folder, f"uses-{iteration}", len(self.runs), least=0)
        all_uses = 0.0
        for run, blocks in self._own_runs(f"T5, iteration {iteration}"):
            found = self._of_each(blocks, partial(_keyed_uses, self._earlier_uses(run)))
            identities, uses = map(torch.cat, zip(*found, strict=True))
            keys, uses = sum_by_key(identities, uses)
            table.give(run, keys, uses)
            all_uses += float(uses.sum())
        table.add_up()
        self._uses_so_far.append((table, sum(gather(all_uses))))

    def _own_runs(self, title: str) -> Iterator[tuple[int, list[range]]]:
        own = list(shard(enumerate(self.runs)))
        lines = sum(len(block) for _, blocks in own for block in blocks)
        with progress_bar(self.progress, title, lines, "lines") as bar:
            for run, blocks in own:
                yield run, blocks
                bar.update(sum(map(len, blocks)))

    def _of_each(self, blocks: list[range], work: Callable[[Occurrences], R]) -> list[R]:
        def of_block(lines: range) -> R:
            block = self.distant_links.added_to(self.corpus.block(lines))
            return work(Occurrences(Multiforest(block, self.limits, self.fan_out)))

        return self._in_threads(of_block, blocks)

    def _in_threads(self, work: Callable[[T], R], inputs: Iterable[T]) -> list[R]:
        return list(map_in_threads(work, inputs, self.corpus.device))

    def _totals(self, table: CorpusTotals, run: int) -> _Totals:
        keys, totals = table.of(run)
        return _Totals(keys.to(self.corpus.device), totals.to(self.corpus.device))

    def _earlier_uses(self, run: int) -> list[_EarlierUses]:
        return [_EarlierUses(self._totals(table, run), total) for table, total in self._uses_so_far]

    def _rows(
        self,
        found: Occurrences,
        repeated: _Totals,
        repeated_sides: list[_Totals],
        earlier: list[_EarlierUses],
    ) -> NamedColumns:
        """A row for each kept fragment of a block. A column named `sum of x` is averaged later."""
        forest, block = found.forest, found.forest.block
        counts = _total_of(found.identities, repeated).clamp_(min=1)
        kept = where_true((counts > 1) | _is_plain(found))
        fragment, firsts = number_hashes(found.identities.index_select(0, kept))
        examples = kept.index_select(0, firsts)
        edges, example_edges = found.edges.select(kept), found.edges.select(examples)

        values = {"loose": (edges.root >= forest.tight).float()}
        if earlier:
            values["used"] = _uses(found, earlier).index_select(0, kept)
        if self.brackets is not None:
            is_node = forest.fits(self.brackets[block.lines.start : block.lines.stop])
            values["bracketed"] = found.bracketed(is_node)[kept].float()
        for d in range(len(block.texts)):
            values[f"unlinked_{d}"] = own_word_sums(forest, edges, block.degrees(d) == 0, d)
        for d, given in permutations(range(len(block.texts)), 2):
            weights = self.lexical_weights.of_words(block, d, given)
            values[f"lexical_{d}_{given}"] = own_word_sums(forest, edges, weights, d)

        columns = {f"sum of {name}": sum_by(fragment, x, len(firsts)) for name, x in values.items()}
        columns["identity"] = found.identities.index_select(0, examples)
        columns["count"] = counts.index_select(0, examples)
        for d, totals in enumerate(repeated_sides):
            columns[f"key_{d}"] = keys = found.side_keys(d).index_select(0, examples)
            columns[f"side_count_{d}"] = _total_of(keys, totals).clamp_(min=1)
            columns[f"inverted_{d}"] = forest.inverted(example_edges, d)
            symbols = symbols_of(forest, example_edges, d)
            columns |= {f"symbol_{d}_{place}": own for place, own in enumerate(symbols)}
            if self.fan_out > 1:
                columns[f"side_key_{d}"] = keys
                columns[f"key_{d}"] = search_keys_of(torch.stack(symbols, dim=1).long())
        return {name: column.cpu() for name, column in columns.items()}


def _runs(blocks: list[range]) -> list[list[range]]:
    """Runs of about equal length, in a number that the processes can share evenly."""
    rounds = math.ceil(len(blocks) / (RUN_BLOCKS * process_count()))
    count = min(rounds * process_count(), len(blocks))
    bounds = [len(blocks) * run // count for run in range(count + 1)]
    return [blocks[start:stop] for start, stop in pairwise(bounds)]


def _all_keys(found: Occurrences) -> list[Int[Tensor, " occurrence"]]:
    """Those of the fragments, and then those of their sides in each component."""
    components = range(len(found.forest.block.texts))
    return [found.identities, *map(found.side_keys, components)]


def _count_all(
    parts: Sequence[Int[Tensor, " occurrence"]],
) -> tuple[Int[Tensor, " keys"], Int[Tensor, " keys"]]:
    return count_keys(torch.cat(list(parts)))


def _keyed_uses(
    earlier: list[_EarlierUses], found: Occurrences
) -> tuple[Int[Tensor, " occurrence"], Float[Tensor, " occurrence"]]:
    return found.identities, _uses(found, earlier).double()


def _is_plain(found: Occurrences) -> Bool[Tensor, " occurrence"]:
    """Most fragments occur once. Those are left out if they have a gap, two children, or one child
    and an unlinked word at an edge. They still add to the counts of their sides."""
    root, first, second = found.edges
    is_plain = (first == NO_CHILD) | ((second == NO_CHILD) & (root < found.forest.tight))
    if found.forest.fan_out > 1:
        is_plain &= ~found.forest.with_gaps(found.edges).any(0)
    return is_plain


def _total_of(keys: Int[Tensor, " wanted"], table: _Totals) -> Shaped[Tensor, " wanted"]:
    """Each key's total, or 0. The table's keys come first, so they are numbered as its rows."""
    known, totals = table
    numbers, _ = number_hashes(torch.cat([known, keys]))
    rows = numbers[len(known) :].clamp_(max=len(known))
    return torch.cat([totals, totals.new_zeros(1)]).index_select(0, rows)


def _uses(found: Occurrences, earlier: list[_EarlierUses]) -> Float[Tensor, " occurrence"]:
    """The expected uses of each occurrence, after an iteration of T5 for each of `earlier`."""
    uses = torch.ones_like(found.identities, dtype=torch.float32)
    for totals, all_uses in earlier:
        elsewhere = (_total_of(found.identities, totals).float() - uses).clamp_(min=0)
        uses = expected_uses(found, elsewhere, all_uses)
    return uses
