"""Counting the n-grams of a text in bounded memory. Long columns go to disk.

An n-gram's *key* is the number of its prefix times the size of the vocabulary, plus its last word.
Each block of the text writes its keys in order, and these runs are merged a range of keys at a
time. A second pass writes down which n-gram starts at each word, for the next length to go on from.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import torch
from jaxtyping import Int
from torch import Tensor

from tensorparse.formats.arpa import BEGIN, END, MARKERS
from tensorparse.formats.atomic_files import FilePath
from tensorparse.formats.disk_columns import Column, ColumnWriter, search_column, windows_of
from tensorparse.runtime.numbered_text import NumberedText
from tensorparse.tensors.keyed_sums import KeyedSums, count_keys
from tensorparse.tensors.ordering import sort_keys
from tensorparse.tensors.ragged import prefix_sums, starts_run, where_true

#: The words of a block, and about the most occurrences in a range of keys.
_WORDS_AT_ONCE, _MERGED_AT_ONCE = 2**20, 2**21
_CPU = torch.device("cpu")


class CountedNGrams(NamedTuple):
    """The n-grams of one length, in the order of their keys. Numbers are those of `NGramTrie`."""

    first: int
    """The number of the first of them."""
    keys: Column
    suffixes: Column
    counts: Column


class _Extensions(NamedTuple):
    """The n-grams of a block that another word follows in their sentence."""

    positions: int
    starts: Int[Tensor, " extended"]
    keys: Int[Tensor, " extended"]
    """Of each n-gram together with that word."""


class NGramCounter:
    """For a text of one component, with each line between the markers. It works on the CPU."""

    def __init__(self, text: NumberedText, folder: FilePath | None) -> None:
        self.text, self.folder = text, folder
        self.size = len(MARKERS) + len(text.vocabularies[0])

    def count(self, order: int) -> list[CountedNGrams]:
        """The n-grams of each length from 1 to `order`."""
        words = torch.arange(self.size, device="cpu")
        counts = torch.zeros_like(words)
        for block in self._marked_blocks():
            counts += torch.bincount(block, minlength=self.size)
        levels, numbers = [CountedNGrams(1, words, torch.zeros_like(words), counts)], None
        for length in range(1, order):
            levels.append(self._longer(levels[-1], self._extensions(numbers, length)))
            if length + 1 < order:
                numbers = self._numbers(levels[-1], self._extensions(numbers, length))
        return levels

    def _longer(self, shorter: CountedNGrams, blocks: Iterator[_Extensions]) -> CountedNGrams:
        least_keys = _range_bounds(shorter) * self.size
        run_keys, run_counts, offsets = ColumnWriter(self.folder), ColumnWriter(self.folder), []
        for block in blocks:
            keys, counts = count_keys(block.keys)
            offsets.append((torch.searchsorted(keys, least_keys) + run_keys.length).tolist())
            run_keys.append(keys)
            run_counts.append(counts.int())
        runs = run_keys.finish(), run_counts.finish()

        writers = [ColumnWriter(self.folder) for _ in ("keys", "suffixes", "counts")]
        for starts, ends in pairwise(zip(*offsets, strict=True)):
            sums = KeyedSums(1, _CPU)
            for start, end in zip(starts, ends, strict=True):
                sums.add(*(column[start:end] for column in runs))
            keys, counts = sums.table()
            # An n-gram's suffix is the suffix of its prefix, and its last word.
            of_prefixes = shorter.suffixes[keys // self.size - shorter.first]
            suffixes = _find(shorter, of_prefixes * self.size + keys % self.size)
            for writer, values in zip(writers, (keys, suffixes, counts.long()), strict=True):
                writer.append(values)
        return CountedNGrams(shorter.first + len(shorter.keys), *(x.finish() for x in writers))

    def _numbers(self, level: CountedNGrams, blocks: Iterator[_Extensions]) -> Column:
        """The n-gram of `level` that starts at each position, or 0 if its sentence ends first."""
        writer = ColumnWriter(self.folder)
        for block in blocks:
            numbers = block.keys.new_zeros(block.positions)
            writer.append(numbers.scatter_(0, block.starts, _find(level, block.keys)))
        return writer.finish()

    def _extensions(self, numbers: Column | None, length: int) -> Iterator[_Extensions]:
        """`numbers` has the n-gram of this `length` at each position. Words need no such column."""
        position = 0
        for words in self._marked_blocks():
            shorter = words + 1 if numbers is None else numbers[position : position + len(words)]
            position += len(words)
            # Only the last n-gram of a sentence is followed by no other.
            starts = where_true((shorter[:-1] > 0) & (shorter[1:] > 0) & (words[1:] != BEGIN))
            following = words.index_select(0, starts + length)
            keys = shorter.index_select(0, starts) * self.size + following
            yield _Extensions(len(words), starts, keys)

    def _marked_blocks(self) -> Iterator[Int[Tensor, " position"]]:
        """The model's ids of each block's words, with `<s>` and `</s>` round each line."""
        for lines in self.text.blocks(_WORDS_AT_ONCE):
            lengths = self.text.lengths[lines.start : lines.stop, 0]
            offsets = prefix_sums(lengths + 2)
            words = offsets.new_full((int(offsets[-1]),), -1)
            words[offsets[:-1]], words[offsets[1:] - 1] = BEGIN, END
            words[words < 0] = self.text.numbers(0, lines).long() + len(MARKERS)
            yield words


def _range_bounds(level: CountedNGrams) -> Int[Tensor, " ranges+1"]:
    """Numbers that cut a level into ranges that occur about equally often."""
    bounds, first, earlier = [level.first], level.first, 0
    for counts in windows_of(level.counts):
        ranges = (prefix_sums(counts) + earlier) // _MERGED_AT_ONCE
        bounds += (where_true(starts_run(ranges))[1:] + first).tolist()
        first, earlier = first + len(counts), earlier + int(counts.sum())
    return torch.tensor([*bounds, first], device="cpu")


def _find(level: CountedNGrams, keys: Int[Tensor, " keys"]) -> Int[Tensor, " keys"]:
    """The numbers of n-grams that the level has."""
    ordered, positions = sort_keys(keys)
    numbers = search_column(level.keys, ordered) + level.first
    return torch.empty_like(keys).scatter_(0, positions, numbers)
