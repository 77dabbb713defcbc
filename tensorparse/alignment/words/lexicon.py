"""The word-to-word translation model (T1), in both directions at once.

One table of link counts c serves both. Each level of detail is smoothed by the one before it:

    ratio(e, f) = p(f | e) / p(f) = (c(e, f) / p(f) + a · coarser ratio(e, f)) / (c(e) + a)

So a rare word is translated as its stem is, and a new stem by its spelling.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorparse.alignment.words.bitext import Bitext, PairBatch, ParallelLine
from tensorparse.alignment.words.form_pairs import FormPairCounts
from tensorparse.alignment.words.lexicon_counts import LexiconCounts, StoredLexiconCounts
from tensorparse.alignment.words.vocabulary import StemmedVocabulary
from tensorparse.errors import InputError
from tensorparse.formats.text import normalize
from tensorparse.tensors.ragged import Groups, number_rows, sum_by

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

    links: LexiconCounts | StoredLexiconCounts
    likeness: Float[Tensor, " grades"]
    """How many times likelier each grade of spelling likeness is for a link than by chance."""

    def __repr__(self) -> str:
        sizes = f"{len(self.source)} and {len(self.target)} words, {len(self.links)} entries"
        return f"<Lexicon of {sizes}>"

    @property
    def source(self) -> StemmedVocabulary:
        return self.links.source

    @property
    def target(self) -> StemmedVocabulary:
        return self.links.target

    @property
    def word_pairs(self) -> Int[Tensor, "entries 2"]:
        """The source word and the target word of each of `counts`."""
        return self.links.word_pairs

    @property
    def counts(self) -> Float[Tensor, " entries"]:
        return self.links.counts

    def log_probabilities(
        self, pairs: Iterable[ParallelLine]
    ) -> tuple[Float[Tensor, "B N M"], Float[Tensor, "B N M"]]:
        """log p(target word | source word) and log p(source word | target word). Padding is -inf.

        Each sums to 1 over the known words. A new word counts as one that was seen once.
        """
        text = Bitext.of(pairs, self.likeness.device)
        prepared, batch = TextLexicon(self, text), text.padded()
        ratios = prepared.plain_ratios(batch)
        source_shares, target_shares = prepared.log_frequencies(batch)
        return (
            (ratios.forward * batch.mask).log() + target_shares[:, None, :],
            (ratios.backward * batch.mask).log() + source_shares[:, :, None],
        )

    def log_frequencies(
        self, pairs: Iterable[ParallelLine]
    ) -> tuple[Float[Tensor, "B N"], Float[Tensor, "B M"]]:
        """log p(word), which is also the probability of a word that has no link."""
        text = Bitext.of(pairs, self.likeness.device)
        return TextLexicon(self, text).log_frequencies(text.padded())

    def translations(self, word: str, k: int = 5) -> list[tuple[str, float]]:
        """The `k` likeliest target words for a source word, with their probabilities."""
        if k < 0:
            raise InputError(f"k must not be negative, but is {k}")
        asked = StemmedVocabulary([normalize(word).lower()], self.source.frequencies.new_ones(1))
        sources, targets = self.source.find(asked), self.target.forms
        tables = self.links.tables(sources, targets)
        base = self.likeness.new_ones(1, 1, 1)
        ratios = self.smoothed_ratios(tables, sources[:, None], targets[:, None], base).forward
        known_shares = self.target.shares[-1][:-1]
        best = (ratios[0, 0] * known_shares).topk(min(k, len(self.target)))
        words = [self.target.words[number] for number in best.indices.tolist()]
        return list(zip(words, best.values.tolist(), strict=True))

    def flipped(self) -> "Lexicon":
        """The same lexicon with source and target swapped."""
        links = LexiconCounts(self.target, self.source, self.word_pairs.flip(1), self.counts)
        return Lexicon(links, self.likeness)

    def then(self, other: "Lexicon") -> "Lexicon":
        """From this source to the target of `other`, through the language that the two share.

        Each link to a pivot word is passed on in proportion to that word's links in `other`.
        """
        sources, own_pivots = self.word_pairs.unbind(1)
        other_pivots, targets = other.word_pairs.unbind(1)
        other_counts, pivot_count = other.counts, other.source.size(-1)
        pivots = other.source.find(self.target)[-1][own_pivots]
        # Each entry of this lexicon, with each entry of the other that has its pivot word.
        first, second = Groups.by(other_pivots, pivot_count).expand(pivots)
        totals = sum_by(other_pivots, other_counts, pivot_count)
        passed_on = self.counts[first] * other_counts[second] / totals[pivots[first]]
        pairs = torch.stack([sources[first], targets[second]], dim=1)
        entries, examples = number_rows(*pairs.unbind(1))
        counts = sum_by(entries, passed_on, len(examples))
        kept = counts >= SMALLEST_COUNT
        links = LexiconCounts(self.source, other.target, pairs[examples[kept]], counts[kept])
        return Lexicon(links, (self.likeness * other.likeness).sqrt())

    def smoothed_ratios(
        self,
        tables: Sequence[FormPairCounts],
        sources: Int[Tensor, "levels B N"],
        targets: Int[Tensor, "levels B M"],
        base: Float[Tensor, "#B #N #M"],
    ) -> LinkRatios:
        """The recurrence above for words given as their forms. It starts from `base`."""
        forward = backward = base
        for level, table in enumerate(tables):
            e, f = sources[level], targets[level]
            counts = table.find(e, f)
            source_weights = 1 / (SMOOTHING * self.source.shares[level].take(e))
            target_weights = 1 / (SMOOTHING * self.target.shares[level].take(f))
            forward = torch.addcmul(forward, counts, target_weights[:, None, :])
            backward = torch.addcmul(backward, counts, source_weights[:, :, None])
            forward *= (SMOOTHING / (table.source_totals.take(e) + SMOOTHING))[:, :, None]
            backward *= (SMOOTHING / (table.target_totals.take(f) + SMOOTHING))[:, None, :]
        return LinkRatios(forward, backward)


class TextLexicon:
    """A lexicon, ready for the batches of one text."""

    def __init__(self, lexicon: Lexicon, text: Bitext) -> None:
        self.lexicon, self.text = lexicon, text
        self.source_forms = lexicon.source.find(text.source)
        self.target_forms = lexicon.target.find(text.target)
        # Batches run side by side, so what they share is built before any of them starts.
        self.likeness = text.likeness
        self.tables = lexicon.links.tables(self.source_forms, self.target_forms)
        cells = int(text.lengths.prod(1).sum())
        for table in self.tables:
            table.prepare(cells)

    def ratios(self, batch: PairBatch, grades: Int[Tensor, "B N M"] | None = None) -> LinkRatios:
        """The ratios that links are chosen by: spelling included, and zero in the padding."""
        if grades is None:
            grades = self.likeness.grades(batch.source, batch.target)
        likeness = self.lexicon.likeness.index_select(0, grades.flatten()).view(grades.shape)
        weights = likeness * batch.mask
        if not len(self.lexicon.links):
            return LinkRatios(weights, weights)
        forward, backward = self._smoothed(batch, likeness)
        # Counts soon outweigh the base of the smoothing, but spelling is still evidence then.
        weights.sqrt_()
        return LinkRatios(forward.mul_(weights), backward.mul_(weights))

    def plain_ratios(self, batch: PairBatch) -> LinkRatios:
        """The ratios by the counts alone, which are those of true distributions."""
        return self._smoothed(batch, self.lexicon.likeness.new_ones(1, 1, 1))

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
        return self.lexicon.smoothed_ratios(self.tables, sources, targets, base)
