"""Interpolated modified Kneser-Ney smoothing (Chen and Goodman), with the choices of lmplz.

With adjusted counts a, discounts D, and h' for the history h without its first word:

    p(w | h) = (a(hw) - D(a(hw))) / a(h.) + backoff(h) p(w | h')
    backoff(h) = sum over w of D(a(hw)) / a(h.)

It goes through the n-grams of each length a window at a time, so that they can stay on disk.
"""

from collections.abc import Iterator

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorparse.errors import InputError
from tensorparse.formats.arpa import BEGIN
from tensorparse.formats.atomic_files import FilePath
from tensorparse.formats.disk_columns import Column, ColumnWriter, search_column, windows_of
from tensorparse.formats.tensor_files import pack_json
from tensorparse.ngrams.counting import CountedNGrams, NGramCounter
from tensorparse.ngrams.states import BOUNDARY_BITS
from tensorparse.runtime.numbered_text import NumberedText

# For a corpus too small or too regular to give discounts of its own.
_FALLBACK_DISCOUNTS = (0.5, 1.0, 1.5)
_NGRAMS_AT_ONCE = 2**21
#: The predecessors of this many n-grams are counted in one pass over the longer ones.
_ADJUSTED_AT_ONCE = 2**23
#: The log10 probability that ARPA files give to `<s>`, which is never predicted.
_NEVER = -99.0


def estimate_columns(text: NumberedText, order: int, folder: FilePath | None) -> dict[str, Column]:
    """The tensors of a stored `LanguageModel`. Long ones are files with no name in `folder`."""
    if not len(text):
        raise InputError("there are no sentences to estimate a language model from")
    levels = NGramCounter(text, folder).count(order)
    sizes = [len(level.keys) for level in levels]
    if 1 + sum(sizes) >= 2**BOUNDARY_BITS:
        raise InputError(f"a language model can have {2**BOUNDARY_BITS - 1:,} n-grams at most")
    smoother = _Smoother(sizes[0], folder)
    for level, longer in zip(levels, [*levels[1:], None], strict=True):
        smoother.add(level, _adjusted_counts(level, longer, folder))
    counts = torch.tensor(sizes, device="cpu")
    return {"vocabulary": pack_json(text.vocabularies[0]), "counts": counts, **smoother.finish()}


class _Smoother:
    """Takes the n-grams of one length after another, and writes the model's columns."""

    def __init__(self, size: int, folder: FilePath | None) -> None:
        self.size, self.folder = size, folder
        names = "prefixes", "suffixes", "last_words", "log10_probs", "backoffs"
        self.columns = {name: ColumnWriter(folder) for name in names}
        empty = torch.zeros(1, dtype=torch.long, device="cpu")
        self._write(empty, empty, empty.float())
        #: The first number of the latest length, and the probabilities of its n-grams. The empty
        #: n-gram is uniform over all words but `<s>`.
        self.first = 0
        self.probs: Column = empty.double() + 1 / (size - 1)

    def add(self, level: CountedNGrams, adjusted: Column) -> None:
        """Write the probabilities of one length, and the back-offs of their histories."""
        amounts, probs = _discounts(adjusted), ColumnWriter(self.folder)
        for histories in _windows(self.first, level.first, _NGRAMS_AT_ONCE):
            least_keys = torch.tensor([histories.start, histories.stop], device="cpu") * self.size
            start, stop = search_column(level.keys, least_keys).tolist()
            # For each history: the counts of its n-grams, and what discounting takes from them.
            totals = amounts.new_zeros(histories.stop - histories.start)
            freed = torch.zeros_like(totals)
            for rows in _windows(start, stop, _NGRAMS_AT_ONCE):
                own, counts = level.keys[rows] // self.size - histories.start, adjusted[rows]
                totals.index_add_(0, own, counts.double())
                freed.index_add_(0, own, amounts[counts.clamp(max=3)])
            backoffs = torch.where(totals > 0, freed / totals, 1.0)
            for rows in _windows(start, stop, _NGRAMS_AT_ONCE):
                keys, suffixes, counts = level.keys[rows], level.suffixes[rows], adjusted[rows]
                own = keys // self.size - histories.start
                found = (counts - amounts[counts.clamp(max=3)]) / totals[own]
                found += backoffs[own] * self.probs[suffixes - self.first]
                probs.append(found)
                self._write(keys, suffixes, found.log10().masked_fill(keys == BEGIN, _NEVER))
            # The empty n-gram's back-off is already in the words' probabilities.
            self.columns["backoffs"].append((backoffs.log10() * (self.first > 0)).float())
        probs.append(amounts[:0])  # A length with no n-grams still needs its column.
        self.first, self.probs = level.first, probs.finish()

    def finish(self) -> dict[str, Column]:
        # Nothing backs off from the longest n-grams.
        for probs in windows_of(self.probs):
            self.columns["backoffs"].append(torch.zeros_like(probs, dtype=torch.float32))
        return {name: writer.finish() for name, writer in self.columns.items()}

    def _write(
        self,
        keys: Int[Tensor, " ngrams"],
        suffixes: Int[Tensor, " ngrams"],
        log10_probs: Float[Tensor, " ngrams"],
    ) -> None:
        self.columns["prefixes"].append((keys // self.size).int())
        self.columns["suffixes"].append(suffixes.int())
        self.columns["last_words"].append((keys % self.size).int())
        self.columns["log10_probs"].append(log10_probs.float())


def _adjusted_counts(
    level: CountedNGrams, longer: CountedNGrams | None, folder: FilePath | None
) -> Column:
    """The number of different words that precede an n-gram, or its count where none can."""
    adjusted = ColumnWriter(folder)
    adjusted.append(level.counts[:0])
    for rows in _windows(0, len(level.keys), _ADJUSTED_AT_ONCE):
        counts = level.counts[rows].masked_fill(level.keys[rows] == BEGIN, 0)
        predecessors = torch.zeros_like(counts)
        for suffixes in windows_of(longer.suffixes) if longer else ():
            places = suffixes - (level.first + rows.start)
            places = places[(places >= 0) & (places < len(counts))]
            predecessors.index_add_(0, places, torch.ones_like(places))
        adjusted.append(torch.where(predecessors > 0, predecessors, counts))
    return adjusted.finish()


def _discounts(adjusted: Column) -> Float[Tensor, "4"]:
    """What an n-gram of one length gives up if its count is 0, 1, 2, or above."""
    totals: Int[Tensor, "6"] = torch.zeros(6, dtype=torch.long, device="cpu")
    for counts in windows_of(adjusted):
        totals += torch.bincount(counts.clamp(max=5), minlength=6)
    seen, amounts = totals.tolist(), list(_FALLBACK_DISCOUNTS)
    if all(seen[1:4]):
        ratio = seen[1] / (seen[1] + 2 * seen[2])
        estimates = [k - (k + 1) * ratio * seen[k + 1] / seen[k] for k in (1, 2, 3)]
        if min(estimates) > 0:
            amounts = estimates
    return totals.new_tensor([0.0, *amounts], dtype=torch.float64)


def _windows(start: int, stop: int, size: int) -> Iterator[slice]:
    return (slice(first, min(first + size, stop)) for first in range(start, stop, size))
