"""A set of n-grams that holds every part of each of them, as flat tensors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate, pairwise

import torch
from jaxtyping import Int, Int32
from torch import Tensor

#: Gives a vector of zeros of some length and type, in memory or in a mapped file.
Zeros = Callable[[int, torch.dtype], Tensor]

_NGRAMS_AT_ONCE = 2**20


@dataclass(frozen=True)
class NGramTrie:
    """N-grams numbered by length, then by prefix, then by last word.

    Number 0 is the empty n-gram, and number `1 + w` is the word with id `w`. An n-gram's prefix
    lacks its last word, and its suffix lacks its first.
    """

    counts: list[int]
    prefixes: Int32[Tensor, " ngrams"]
    suffixes: Int32[Tensor, " ngrams"]
    last_words: Int32[Tensor, " ngrams"]

    @property
    def levels(self) -> list[slice]:
        """The numbers of the 1-grams, of the 2-grams, and so on."""
        return [slice(*ends) for ends in pairwise(accumulate(self.counts, initial=1))]

    @property
    def boundaries(self) -> int:
        """Only the n-grams below this number can be boundaries: words, and all but the longest."""
        return 1 + sum(self.counts[:-1] or self.counts)

    def is_consistent(self) -> bool:
        """Whether the tensors describe such a set: the check on a stored one."""
        columns = self.prefixes, self.suffixes, self.last_words
        if not self.counts or min(self.counts) < 0:
            return False
        if any(c.shape != (1 + sum(self.counts),) or c.dtype != torch.int32 for c in columns):
            return False
        words = torch.arange(self.counts[0], dtype=torch.int32, device=self.prefixes.device)
        if any(c[0] != 0 for c in columns) or not self.last_words[self.levels[0]].equal(words):
            return False
        for below, level in pairwise([slice(0, 1), *self.levels]):
            parts = torch.stack([self.prefixes[level], self.suffixes[level]])
            if ((parts < below.start) | (parts >= below.stop)).any():
                return False
        longer = slice(1 + self.counts[0], None)
        prefixes, suffixes, last_words = (column[longer] for column in columns)
        return (
            self.last_words[suffixes].equal(last_words)
            and self.prefixes[suffixes].equal(self.suffixes[prefixes])
            and bool(((prefixes.long() * self.counts[0] + last_words).diff() > 0).all())
        )


def windows_in(numbers: slice) -> Iterator[slice]:
    """Consecutive n-grams, a bounded number at a time."""
    for first in range(numbers.start, numbers.stop, _NGRAMS_AT_ONCE):
        yield slice(first, min(first + _NGRAMS_AT_ONCE, numbers.stop))


def index_ngrams(
    words: Int[Tensor, " words"], lengths: Int[Tensor, " texts"], vocabulary_size: int, order: int
) -> tuple[NGramTrie, Int[Tensor, "order words"]]:
    """The n-grams of texts that are laid end to end.

    Row `n - 1` of the table gives the n-gram that starts at each word, or 0 if its text ends first.
    """
    starts = torch.arange(len(words), device=words.device)
    room = lengths.cumsum(0).repeat_interleave(lengths) - starts
    table = words.new_zeros(order, len(words))
    table[0] = words + 1
    counts = [vocabulary_size]
    # The empty n-gram is the prefix and the suffix of itself and of every word.
    prefixes = [words.new_zeros(1 + vocabulary_size)]
    suffixes = [words.new_zeros(1 + vocabulary_size)]
    last_words = [words.new_zeros(1), torch.arange(vocabulary_size, device=words.device)]
    for n in range(1, order):
        starts = starts[room.index_select(0, starts) > n]
        keys = table[n - 1].index_select(0, starts) * vocabulary_size
        keys, ranks = (keys + words.index_select(0, starts + n)).unique(return_inverse=True)
        table[n, starts] = ranks + (1 + sum(counts))
        counts.append(len(keys))
        prefixes.append(keys // vocabulary_size)
        last_words.append(keys % vocabulary_size)
        following = table[n - 1].index_select(0, starts + 1)
        suffixes.append(torch.empty_like(keys).scatter_(0, ranks, following))
    columns = (torch.cat(parts).int() for parts in (prefixes, suffixes, last_words))
    return NGramTrie(counts, *columns), table
