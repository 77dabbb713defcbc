"""The word-to-word translation model (T1), in both directions at once.

One table of link counts c serves both. Each level of detail is smoothed by the one before it:

    ratio(e, f) = p(f | e) / p(f) = (c(e, f) / p(f) + a · coarser ratio(e, f)) / (c(e) + a)

So a rare word is translated as its stem is, and a new stem by its spelling.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorparse.alignment.words.bitext import Bitext, PairBatch, ParallelLine
from tensorparse.alignment.words.form_pairs import FormPairCounts
from tensorparse.alignment.words.vocabulary import LEVELS, StemmedVocabulary
from tensorparse.errors import InputError
from tensorparse.formats.text import normalize
from tensorparse.tensors.keyed_sums import sum_by_key
from tensorparse.tensors.ragged import Groups, number_rows, sum_by, where_true

#: The `a` above: how many links' worth of trust the coarser level gets.
SMOOTHING = 2.0
#: Smaller counts are left out of the table, which keeps it sparse.
SMALLEST_COUNT = 1e-3


class LinkRatios(NamedTuple):
    """How many times likelier each word is beside each word of the other side than by chance."""

    forward: Float[Tensor, "B N M"]
    """p(target word | source word) / p(target word)."""
    backward: Float[Tensor, "B N M"]
    """p(source word | target word) / p(source word)."""


@dataclass(frozen=True, eq=False, repr=False)
class Lexicon:
    """Expected counts of links between lower-cased words, and the probabilities they give."""

    source: StemmedVocabulary
    target: StemmedVocabulary
    word_pairs: Int[Tensor, "entries 2"]
    counts: Float[Tensor, " entries"]
    likeness: Float[Tensor, " grades"]
    """How many times likelier each grade of spelling likeness is for a link than by chance."""
    squares: Float[Tensor, " entries"] | None = None
    """The sums of squared posteriors, if the lexicon is to be used on the text it was counted on.

    `squares / counts` is what one occurrence adds to its own count, and is taken off. Otherwise a
    rare word would vouch for whatever it was last linked to.
    """

    def __repr__(self) -> str:
        sizes = f"{len(self.source)} and {len(self.target)} words, {len(self.counts)} entries"
        return f"<Lexicon of {sizes}>"

    def log_probabilities(
        self, pairs: Iterable[ParallelLine]
    ) -> tuple[Float[Tensor, "B N M"], Float[Tensor, "B N M"]]:
        """log p(target word | source word) and log p(source word | target word). Padding is -inf.

        Each sums to 1 over the known words. A new word counts as one that was seen once.
        """
        text = Bitext.of(pairs, self.counts.device)
        view, batch = TextLexicon(self, text), text.padded()
        ratios = view.plain_ratios(batch)
        source_shares, target_shares = view.log_frequencies(batch)
        return (
            (ratios.forward * batch.mask).log() + target_shares[:, None, :],
            (ratios.backward * batch.mask).log() + source_shares[:, :, None],
        )

    def log_frequencies(
        self, pairs: Iterable[ParallelLine]
    ) -> tuple[Float[Tensor, "B N"], Float[Tensor, "B M"]]:
        """log p(word), which is also the probability of a word that has no link."""
        text = Bitext.of(pairs, self.counts.device)
        return TextLexicon(self, text).log_frequencies(text.padded())

    def translations(self, word: str, k: int = 5) -> list[tuple[str, float]]:
        """The `k` likeliest target words for a source word, with their probabilities."""
        if k < 0:
            raise InputError(f"k must not be negative, but is {k}")
        asked = StemmedVocabulary([normalize(word).lower()], self.source.frequencies.new_ones(1))
        sources, targets = self.source.find(asked)[:, None], self.target.forms[:, None]
        ratios = self.smoothed_ratios(sources, targets, self.counts.new_ones(1, 1, 1)).forward
        best = (ratios[0, 0] * self.target.shares[-1][:-1]).topk(min(k, len(self.target)))
        words = [self.target.words[number] for number in best.indices.tolist()]
        return list(zip(words, best.values.tolist(), strict=True))

    def flipped(self) -> "Lexicon":
        """The same lexicon with source and target swapped."""
        pairs = self.word_pairs.flip(1)
        return replace(self, source=self.target, target=self.source, word_pairs=pairs)

    def then(self, other: "Lexicon") -> "Lexicon":
        """From this source to the target of `other`, through the language that the two share.

        Each link to a pivot word is passed on in proportion to that word's links in `other`.
        """
        pivots = other.source.find(self.target)[-1][self.word_pairs[:, 1]]
        size = other.source.size(-1)
        first, second = Groups.by(other.word_pairs[:, 0], size).expand(pivots)
        totals = sum_by(other.word_pairs[:, 0], other.counts, size)
        counts = self.counts[first] * other.counts[second] / totals[pivots[first]]
        pairs = torch.stack([self.word_pairs[first, 0], other.word_pairs[second, 1]], dim=1)
        entries, examples = number_rows(*pairs.T)
        counts = sum_by(entries, counts, len(examples))
        kept = counts >= SMALLEST_COUNT
        likeness = (self.likeness * other.likeness).sqrt()
        return Lexicon(self.source, other.target, pairs[examples[kept]], counts[kept], likeness)

    def smoothed_ratios(
        self,
        sources: Int[Tensor, "levels B N"],
        targets: Int[Tensor, "levels B M"],
        base: Float[Tensor, "#B #N #M"],
    ) -> LinkRatios:
        """The recurrence above for words given as their forms. It starts from `base`."""
        forward = backward = base
        for level, table in enumerate(self._tables):
            e, f = sources[level], targets[level]
            counts = table.find(e, f)
            source_weights = 1 / (SMOOTHING * self.source.shares[level].take(e))
            target_weights = 1 / (SMOOTHING * self.target.shares[level].take(f))
            forward = torch.addcmul(forward, counts, target_weights[:, None, :])
            backward = torch.addcmul(backward, counts, source_weights[:, :, None])
            forward *= (SMOOTHING / (table.source_totals.take(e) + SMOOTHING))[:, :, None]
            backward *= (SMOOTHING / (table.target_totals.take(f) + SMOOTHING))[:, None, :]
        return LinkRatios(forward, backward)

    def _prepare(self, cells: int) -> None:
        for table in self._tables:
            table.prepare(cells)

    @cached_property
    def _tables(self) -> list[FormPairCounts]:
        return [self._table(level) for level in range(LEVELS)]

    def _table(self, level: int) -> FormPairCounts:
        rows, columns = self.source.size(level), self.target.size(level)
        keys = self.source.forms[level].index_select(0, self.word_pairs[:, 0]).mul_(columns)
        keys += self.target.forms[level].index_select(0, self.word_pairs[:, 1])
        if self.squares is None:
            keys, counts = sum_by_key(keys, self.counts)
            return FormPairCounts(keys, counts, rows, columns)
        keys, counts, squares = sum_by_key(keys, self.counts, self.squares)
        others = counts - squares / counts
        # A pair that occurs once is left with nothing, but for rounding.
        kept = where_true(others > 1e-6 * counts)
        return FormPairCounts(keys[kept], others[kept], rows, columns)


class TextLexicon:
    """A lexicon, ready for the batches of one text."""

    def __init__(self, lexicon: Lexicon, text: Bitext) -> None:
        self.lexicon, self.text = lexicon, text
        self.source_forms = lexicon.source.find(text.source)
        self.target_forms = lexicon.target.find(text.target)
        # Batches run side by side, so what they share is built before any of them starts.
        self.likeness = text.likeness
        lexicon._prepare(int(text.lengths.prod(1).sum()))

    def ratios(self, batch: PairBatch, grades: Int[Tensor, "B N M"] | None = None) -> LinkRatios:
        """The ratios that links are chosen by: spelling included, and zero in the padding."""
        if grades is None:
            grades = self.likeness.grades(batch.source, batch.target)
        likeness = self.lexicon.likeness.index_select(0, grades.flatten()).view(grades.shape)
        weights = likeness * batch.mask
        if not len(self.lexicon.counts):
            return LinkRatios(weights, weights)
        forward, backward = self._smoothed(batch, likeness)
        # Counts soon outweigh the base of the smoothing, but spelling is still evidence then.
        weights.sqrt_()
        return LinkRatios(forward.mul_(weights), backward.mul_(weights))

    def plain_ratios(self, batch: PairBatch) -> LinkRatios:
        """The ratios by the counts alone, which are those of true distributions."""
        return self._smoothed(batch, self.lexicon.counts.new_ones(1, 1, 1))

    def log_frequencies(
        self, batch: PairBatch
    ) -> tuple[Float[Tensor, "B N"], Float[Tensor, "B M"]]:
        """log p(word) on each side. Padding is -inf."""
        source = self.lexicon.source.shares[-1][self.source_forms[-1][batch.source]]
        target = self.lexicon.target.shares[-1][self.target_forms[-1][batch.target]]
        for side, shares in enumerate((source, target)):
            positions = torch.arange(shares.shape[1], device=shares.device)
            shares.mul_(positions < batch.lengths[:, side, None]).log_()
        return source, target

    def _smoothed(self, batch: PairBatch, base: Float[Tensor, "#B #N #M"]) -> LinkRatios:
        sources, targets = self.source_forms[:, batch.source], self.target_forms[:, batch.target]
        return self.lexicon.smoothed_ratios(sources, targets, base)
