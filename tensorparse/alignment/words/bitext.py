"""Some sentence pairs as flat tensors, and their batches of bounded size."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from tensorparse.alignment.words.spelling import SpellingLikeness
from tensorparse.alignment.words.vocabulary import StemmedVocabulary
from tensorparse.errors import InputError
from tensorparse.formats.disk_columns import windows_of
from tensorparse.formats.sentences import Sentence, tokens_of
from tensorparse.runtime.batching import batches_by_length
from tensorparse.runtime.numbered_text import NumberedText
from tensorparse.tensors.ragged import ranges, starts_of

#: A sentence for each component.
ParallelLine = Sequence[Sentence]
Pair = ParallelLine

#: A pair with more words on a side is cut into equal parts, which are aligned one by one.
LONGEST_SEGMENT = 1000
#: The word pairs in one batch, padding included.
BATCH_CELLS = 2**19
#: A longer side counts as this long when batches are made, so that long pairs share their steps.
_LONGEST_CHARGED = 320
#: A text is sorted into batches this many words at a time.
WINDOW_WORDS = 2**20


def words_of(row: ParallelLine, components: int, number: int) -> list[list[str]]:
    """The tokens of each component of the input with the given 0-based number."""
    if isinstance(row, str) or not hasattr(row, "__len__") or len(row) != components:
        raise InputError(f"input {number + 1} must be {components} sentences, not {row!r:.80}")
    return [tokens_of(sentence, f"input {number + 1}: a sentence") for sentence in row]


def numbered_lines(rows: Iterable[ParallelLine], components: int) -> NumberedText:
    """A caller's lines, checked and read once."""
    if isinstance(rows, NumberedText) and rows.components == components:
        return rows
    tokens = (words_of(row, components, number) for number, row in enumerate(rows))
    return NumberedText(tokens, components)


@dataclass(frozen=True)
class PairBatch:
    """Segments of like length. A segment is a whole pair, unless that is very long."""

    pairs: Int[Tensor, " B"]
    """The line of the text that each segment is from."""
    starts: Int[Tensor, "B 2"]
    """Where each segment starts in its pair."""
    lengths: Int[Tensor, "B 2"]
    source: Int[Tensor, "B N"]
    target: Int[Tensor, "B M"]

    @cached_property
    def mask(self) -> Bool[Tensor, "B N M"]:
        """False in the padding."""
        return cell_mask(self.lengths, self.source.shape[1], self.target.shape[1])


class Bitext:
    """A text of two components, in lower case. Its words are read a window of lines at a time."""

    def __init__(self, text: NumberedText, device: torch.device) -> None:
        self.text, self.device = text, device
        self.lengths: Int[Tensor, "pairs 2"] = text.lengths
        #: For each side, the number that each of the text's words has in lower case.
        self._lower_cased: list[Int[Tensor, " vocabulary"]] = []
        self.source, self.target = self._vocabulary(0), self._vocabulary(1)

    @classmethod
    def of(cls, pairs: Iterable[ParallelLine], device: torch.device) -> "Bitext":
        """The bitext of a caller's pairs."""
        return cls(numbered_lines(pairs, 2), device)

    def __len__(self) -> int:
        return len(self.lengths)

    @cached_property
    def likeness(self) -> SpellingLikeness:
        return SpellingLikeness(self.source.spellings, self.target.spellings, self.device)

    @cached_property
    def windows(self) -> list[range]:
        """All lines, in runs whose words fit in memory."""
        return self.text.blocks(WINDOW_WORDS)

    def words(self, side: int, lines: range) -> Int[Tensor, " words"]:
        """The source (0) or target (1) words of consecutive lines, on the CPU."""
        numbers = self.text.numbers(side, lines)
        return self._lower_cased[side].index_select(0, numbers)

    def batches(self, lines: range, cells: int | None = None) -> Iterator[PairBatch]:
        """The segments of some lines, by length. A pair with an empty side has none."""
        window = _Window(self, lines)
        segments = _segments(window.lengths)
        charged = segments.lengths.clamp(max=_LONGEST_CHARGED)
        for bucket in length_buckets(charged, cells or BATCH_CELLS):
            yield window.batch(_Segments(*(column[bucket] for column in segments)))

    def padded(self, lines: range | None = None) -> PairBatch:
        """Consecutive pairs, or all of them, whole and in their order as one batch."""
        window = _Window(self, range(len(self)) if lines is None else lines)
        pairs = torch.arange(len(window.lengths), device="cpu")
        return window.batch(_Segments(pairs, torch.zeros_like(window.lengths), window.lengths))

    def _vocabulary(self, component: int) -> StemmedVocabulary:
        known: dict[str, int] = {}
        numbers = [
            known.setdefault(w.lower(), len(known)) for w in self.text.vocabularies[component]
        ]
        lower_cased = torch.tensor(numbers, dtype=torch.int32, device="cpu")
        self._lower_cased.append(lower_cased)
        frequencies = torch.zeros(len(known), dtype=torch.int64, device="cpu")
        for words in windows_of(self.text.columns[component]):
            frequencies += torch.bincount(lower_cased.index_select(0, words), minlength=len(known))
        return StemmedVocabulary(list(known), frequencies.to(self.device))


class _Segments(NamedTuple):
    pairs: Int[Tensor, " segments"]
    starts: Int[Tensor, "segments 2"]
    lengths: Int[Tensor, "segments 2"]


class _Window:
    """The words of some lines, held on the CPU while their batches are made."""

    def __init__(self, bitext: Bitext, lines: range) -> None:
        self.first_line, self.device = lines.start, bitext.device
        self.lengths = bitext.lengths[lines.start : lines.stop]
        self.offsets = starts_of(self.lengths)
        self.words = [bitext.words(side, lines) for side in (0, 1)]

    def batch(self, segments: _Segments) -> PairBatch:
        offsets, lengths = self.offsets[segments.pairs] + segments.starts, segments.lengths
        sides = []
        for side, width in enumerate(lengths.amax(0).tolist() if len(lengths) else (0, 0)):
            # Padding repeats the last word.
            steps = torch.arange(width, device="cpu").minimum(lengths[:, side, None] - 1)
            sides.append(self.words[side].take(offsets[:, side, None] + steps).long())
        fields = segments.pairs + self.first_line, segments.starts, lengths, *sides
        return PairBatch(*(field.to(self.device) for field in fields))


def cell_mask(lengths: Int[Tensor, "B 2"], rows: int, columns: int) -> Bool[Tensor, "B N M"]:
    """Which cells of a padded batch are pairs of real words."""
    source = torch.arange(rows, device=lengths.device) < lengths[:, :1]
    target = torch.arange(columns, device=lengths.device) < lengths[:, 1:]
    return source[:, :, None] & target[:, None, :]


def length_buckets(lengths: Int[Tensor, "pairs 2"], cells: int) -> list[Int[Tensor, " B"]]:
    """`batches_by_length` for tensors. Padded, a batch has at most `cells`, or is one pair."""
    return [lengths.new_tensor(batch) for batch in batches_by_length(lengths.cpu().numpy(), cells)]


def _segments(lengths: Int[Tensor, "pairs 2"]) -> _Segments:
    """Each pair in as few equal parts as will do. Parts with an empty side are dropped."""
    parts = (lengths.amax(1) + LONGEST_SEGMENT - 1) // LONGEST_SEGMENT
    pairs, part = ranges(torch.zeros_like(parts), parts)
    starts = lengths[pairs] * part[:, None] // parts[pairs, None]
    ends = lengths[pairs] * (part[:, None] + 1) // parts[pairs, None]
    kept = (ends > starts).all(1)
    return _Segments(pairs[kept], starts[kept], (ends - starts)[kept])
