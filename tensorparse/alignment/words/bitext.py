"""A bitext as flat tensors, and its batches of bounded size."""

from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Bool, Int
from torch import Tensor

from tensorparse.alignment.words.spelling import likeness_grades
from tensorparse.alignment.words.vocabulary import Vocabulary
from tensorparse.errors import InputError
from tensorparse.formats.sentences import Sentence, tokens_of
from tensorparse.tensors.ragged import ranges

Pair = Sequence[Sentence]

#: A pair with more words on a side is cut into equal parts, which are aligned one by one.
LONGEST_SEGMENT = 1000
#: The word pairs in one batch, padding included.
BATCH_CELLS = 2**17


def words_of(row: Pair, components: int, number: int) -> list[list[str]]:
    """The tokens of each component of the input with the given 0-based number."""
    if isinstance(row, str) or not hasattr(row, "__len__") or len(row) != components:
        raise InputError(f"input {number + 1} must be {components} sentences, not {row!r:.80}")
    return [tokens_of(sentence, f"input {number + 1}: a sentence") for sentence in row]


@dataclass(frozen=True)
class Batch:
    """Segments of like length. A segment is a whole pair, unless that is very long."""

    pairs: Int[Tensor, " B"]
    starts: Int[Tensor, "B 2"]
    """Where each segment starts in its pair."""
    lengths: Int[Tensor, "B 2"]
    source: Int[Tensor, "B N"]
    target: Int[Tensor, "B M"]

    @cached_property
    def mask(self) -> Bool[Tensor, "B N M"]:
        return cell_mask(self.lengths, self.source.shape[1], self.target.shape[1])

    @property
    def places(self) -> list[list[int]]:
        """Each segment's pair, two starts and two lengths."""
        return torch.cat([self.pairs[:, None], self.starts, self.lengths], dim=1).tolist()


class Bitext:
    """Sentence pairs in four bytes a word, with the table of the words that occur together."""

    def __init__(self, pairs: Iterable[Pair], device: torch.device) -> None:
        self.device = device
        numbers: list[dict[str, int]] = [{}, {}]
        tokens, lengths = [array("i"), array("i")], array("i")
        for number, pair in enumerate(pairs):
            for words, known, side in zip(words_of(pair, 2, number), numbers, tokens, strict=True):
                side.extend([known.setdefault(word.lower(), len(known)) for word in words])
                lengths.append(len(words))
        self.tokens = [torch.tensor(np.asarray(side), device=device) for side in tokens]
        self.lengths = torch.tensor(np.asarray(lengths), device=device).long().view(-1, 2)
        self.source, self.target = (
            Vocabulary(list(known), torch.bincount(side, minlength=len(known)))
            for known, side in zip(numbers, self.tokens, strict=True)
        )
        self._offsets = self.lengths.cumsum(0) - self.lengths
        self._segments = _segments(self.lengths)
        self.buckets = length_buckets(self._segments[:, 3:], BATCH_CELLS)

    def __len__(self) -> int:
        return len(self.lengths)

    def batch(self, bucket: Int[Tensor, " B"]) -> Batch:
        pairs, starts, lengths = self._segments[bucket].split([1, 2, 2], dim=1)
        sides = self._pad(self._offsets[pairs[:, 0]] + starts, lengths)
        return Batch(pairs[:, 0], starts, lengths, *sides)

    def padded(self) -> tuple[Int[Tensor, "B N"], Int[Tensor, "B M"]]:
        """The words of all pairs, in their order."""
        return self._pad(self._offsets, self.lengths)

    def batches(self) -> Iterator[Batch]:
        return map(self.batch, self.buckets)

    def rows(self, batch: Batch) -> Int[Tensor, "B N M"]:
        """The row of `word_pairs` for each cell."""
        return torch.searchsorted(self._cooccurrences[0], self._keys(batch))

    @cached_property
    def word_pairs(self) -> Int[Tensor, "rows 2"]:
        """Every source and target word that share a segment, sorted."""
        keys, size = self._cooccurrences[0], max(len(self.target), 1)
        return torch.stack([keys // size, keys % size], dim=1)

    @property
    def cooccurrences(self) -> Int[Tensor, " rows"]:
        return self._cooccurrences[1]

    @cached_property
    def likeness(self) -> Int[Tensor, " rows"]:
        return likeness_grades(self.source.spellings, self.target.spellings, self.word_pairs)

    def _pad(self, offsets: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        sides = []
        for side, width in enumerate(lengths.amax(0).tolist() if len(lengths) else (0, 0)):
            # Padding repeats the last word, so that every cell is a pair that really occurs.
            steps = torch.arange(width, device=self.device).minimum(lengths[:, side, None] - 1)
            sides.append(self.tokens[side][offsets[:, side, None] + steps].long())
        return sides[0], sides[1]

    def _keys(self, batch: Batch) -> Int[Tensor, "B N M"]:
        return batch.source[:, :, None] * len(self.target) + batch.target[:, None, :]

    @cached_property
    def _cooccurrences(self) -> tuple[Tensor, Tensor]:
        nothing = self.lengths.new_zeros(0)
        parts = [(nothing, nothing)]
        for batch in self.batches():
            parts.append(self._keys(batch)[batch.mask].unique(return_counts=True))
            # Merging only when the table could double keeps both time and memory in bounds.
            if sum(len(keys) for keys, _ in parts[1:]) > max(len(parts[0][0]), 2**22):
                parts = [_merge(parts)]
        return _merge(parts)


def cell_mask(lengths: Int[Tensor, "B 2"], rows: int, columns: int) -> Bool[Tensor, "B N M"]:
    source = torch.arange(rows, device=lengths.device) < lengths[:, :1]
    target = torch.arange(columns, device=lengths.device) < lengths[:, 1:]
    return source[:, :, None] & target[:, None, :]


def length_buckets(lengths: Int[Tensor, "pairs 2"], cells: int) -> list[Int[Tensor, " B"]]:
    """Groups of pairs of like length. Padded, each has at most `cells` cells, or is one pair."""
    if not len(lengths):
        return []
    order = (lengths.amax(1) * (LONGEST_SEGMENT + 1) + lengths[:, 0]).argsort(stable=True)
    sizes, rows, columns = [0], 0, 0
    for n, m in lengths[order].tolist():
        rows, columns = max(rows, n), max(columns, m)
        if sizes[-1] and (sizes[-1] + 1) * rows * columns > cells:
            sizes.append(0)
            rows, columns = n, m
        sizes[-1] += 1
    return list(order.split(sizes))


def _segments(lengths: Int[Tensor, "pairs 2"]) -> Int[Tensor, "segments 5"]:
    """Rows of a pair's number, two starts and two lengths. Those with an empty side are dropped."""
    counts = (lengths.amax(1) + LONGEST_SEGMENT - 1) // LONGEST_SEGMENT
    pairs, part = ranges(torch.zeros_like(counts), counts)
    starts, ends = (lengths[pairs] * k[:, None] // counts[pairs, None] for k in (part, part + 1))
    return torch.cat([pairs[:, None], starts, ends - starts], dim=1)[(ends > starts).all(1)]


def _merge(parts: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    keys, rows = torch.cat([keys for keys, _ in parts]).unique(return_inverse=True)
    return keys, torch.zeros_like(keys).index_add_(0, rows, torch.cat([n for _, n in parts]))
