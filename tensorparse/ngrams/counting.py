"""Counting the n-grams of a text a block at a time, so that memory follows the model's size."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from jaxtyping import Int
from torch import Tensor

from tensorparse.formats.arpa import BEGIN, END, MARKERS
from tensorparse.formats.disk_columns import Column, ColumnWriter
from tensorparse.ngrams.ngram_trie import NGramTrie
from tensorparse.runtime.numbered_text import NumberedText
from tensorparse.tensors.keyed_sums import KeyedSums
from tensorparse.tensors.ordering import search_keys, sort_keys
from tensorparse.tensors.ragged import prefix_sums, where_true

_WORDS_AT_ONCE = 2**20


class _Extensions(NamedTuple):
    """The n-grams of a block that another word follows in their sentence."""

    shorter: Int[Tensor, " position"]
    """The n-gram that starts at each position of the block, or 0 if its sentence ends first."""
    starts: Int[Tensor, " extended"]
    keys: Int[Tensor, " extended"]
    """The n-gram's number times the size of the vocabulary, plus the word that follows."""


def count_ngrams(
    text: NumberedText, order: int, device: torch.device
) -> tuple[NGramTrie, Int[Tensor, " ngrams"]]:
    """The n-grams of a text of one component, with each line between the markers, and their counts.

    Each length takes two passes. The first finds its n-grams. The second writes down which of them
    starts at each word, for the next length to go on from.
    """
    size = len(MARKERS) + len(text.vocabularies[0])
    counts = [torch.zeros(1 + size, dtype=torch.long, device=device)]
    for words in _marked_blocks(text, device):
        counts[0] += torch.bincount(words + 1, minlength=1 + size)
    prefixes, suffixes = [torch.zeros_like(counts[0])], [torch.zeros_like(counts[0])]
    last_words = [counts[0].new_zeros(1), torch.arange(size, device=device)]
    sizes, numbers = [size], None
    for length in range(1, order):
        sums = KeyedSums(1, device)
        for block in _extensions(text, numbers, length, size, device):
            sums.add(block.keys, torch.ones_like(block.keys))
        keys, occurrences = sums.table()

        own_suffixes, writer = torch.empty_like(keys), ColumnWriter()
        for block in _extensions(text, numbers, length, size, device):
            ordered, positions = sort_keys(block.keys)
            ranks, starts = search_keys(keys, ordered), block.starts.index_select(0, positions)
            own_suffixes.scatter_(0, ranks, block.shorter.index_select(0, starts + 1))
            writer.append(
                torch.zeros_like(block.shorter).scatter_(0, starts, ranks + 1 + sum(sizes))
            )
        numbers = writer.finish()
        sizes.append(len(keys))
        counts.append(occurrences.long())
        prefixes.append(keys // size)
        suffixes.append(own_suffixes)
        last_words.append(keys % size)
    trie = NGramTrie(sizes, torch.cat(prefixes), torch.cat(suffixes), torch.cat(last_words))
    return trie, torch.cat(counts)


def _marked_blocks(text: NumberedText, device: torch.device) -> Iterator[Int[Tensor, " position"]]:
    """The model's ids of each block's words, with `<s>` and `</s>` round each line."""
    for lines in text.blocks(_WORDS_AT_ONCE):
        lengths = text.lengths[lines.start : lines.stop, 0]
        offsets = prefix_sums(lengths + 2)
        words = offsets.new_full((int(offsets[-1]),), -1)
        words[offsets[:-1]], words[offsets[1:] - 1] = BEGIN, END
        words[words < 0] = text.numbers(0, lines).long() + len(MARKERS)
        yield words.to(device)


def _extensions(
    text: NumberedText, numbers: Column | None, length: int, size: int, device: torch.device
) -> Iterator[_Extensions]:
    """`numbers` has the n-gram of this `length` at each position. Words need no such column."""
    position = 0
    for words in _marked_blocks(text, device):
        if numbers is None:
            shorter = words + 1
        else:
            shorter = numbers[position : position + len(words)].to(device)
        position += len(words)
        # Only the last n-gram of a sentence is followed by no other.
        starts = where_true((shorter[:-1] > 0) & (shorter[1:] > 0) & (words[1:] != BEGIN))
        following = words.index_select(0, starts + length)
        yield _Extensions(shorter, starts, shorter.index_select(0, starts) * size + following)
