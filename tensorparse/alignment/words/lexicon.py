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

from tensorparse.alignment.words.bitext import Bitext, Pair, cell_mask
from tensorparse.alignment.words.vocabulary import LEVELS, Vocabulary
from tensorparse.errors import InputError
from tensorparse.formats.text import normalize
from tensorparse.tensors.ragged import Groups, number_rows

#: The `a` above: how many links' worth of trust the coarser level gets.
SMOOTHING = 2.0
#: Smaller counts are left out of the table, which keeps it sparse.
SMALLEST_COUNT = 1e-3


class _Level(NamedTuple):
    keys: Int[Tensor, " entries"]
    counts: Float[Tensor, " entries"]
    source_totals: Float[Tensor, " source_forms"]
    target_totals: Float[Tensor, " target_forms"]


@dataclass(frozen=True, eq=False, repr=False)
class Lexicon:
    """Expected counts of links between lower-cased words, and the probabilities they give."""

    source: Vocabulary
    target: Vocabulary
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
        self, pairs: Iterable[Pair]
    ) -> tuple[Float[Tensor, "B N M"], Float[Tensor, "B N M"]]:
        """log p(target word | source word) and log p(source word | target word). Padding is -inf.

        Each sums to 1 over the known words. A new word counts as one that was seen once.
        """
        text = Bitext(pairs, self.counts.device)
        source, target = text.padded()
        mask = cell_mask(text.lengths, source.shape[1], target.shape[1])
        cells = torch.stack(torch.broadcast_tensors(source[:, :, None], target[:, None]), dim=3)
        given_source, given_target = tables = self.counts.new_zeros(2, *mask.shape)
        tables[:, mask] = self._ratios(text.source, text.target, cells[mask], 1.0)
        source_shares, target_shares = self._log_frequencies(text)
        return (
            given_source.log() + target_shares[:, None, :],
            given_target.log() + source_shares[:, :, None],
        )

    def log_frequencies(
        self, pairs: Iterable[Pair]
    ) -> tuple[Float[Tensor, "B N"], Float[Tensor, "B M"]]:
        """log p(word), which is also the probability of a word that has no link."""
        return self._log_frequencies(Bitext(pairs, self.counts.device))

    def translations(self, word: str, k: int = 5) -> list[tuple[str, float]]:
        """The `k` likeliest target words for a source word, with their probabilities."""
        if k < 0:
            raise InputError(f"k must not be negative, but is {k}")
        targets = self.target.forms[-1]
        source = Vocabulary([normalize(word).lower()], targets.new_ones(1))
        cells = torch.stack([torch.zeros_like(targets), targets], dim=1)
        ratios = self._ratios(source, self.target, cells, 1.0)[0]
        best = (ratios * self.target.shares(-1)[:-1]).topk(min(k, len(targets)))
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
        totals = _sum_by(other.word_pairs[:, 0], other.counts, size)
        counts = self.counts[first] * other.counts[second] / totals[pivots[first]]
        pairs = torch.stack([self.word_pairs[first, 0], other.word_pairs[second, 1]], dim=1)
        entries, examples = number_rows(*pairs.T)
        counts = _sum_by(entries, counts, len(examples))
        kept = counts >= SMALLEST_COUNT
        likeness = (self.likeness * other.likeness).sqrt()
        return Lexicon(self.source, other.target, pairs[examples[kept]], counts[kept], likeness)

    def ratios(self, text: Bitext) -> Float[Tensor, "2 rows"]:
        """p(f | e) / p(f) and p(e | f) / p(e) for the word pairs of a text, spelling included."""
        likeness = self.likeness[text.likeness]
        ratios = self._ratios(text.source, text.target, text.word_pairs, likeness)
        # Counts soon outweigh the base of the smoothing, but spelling is still evidence then.
        return ratios * likeness.sqrt() if len(self.counts) else ratios

    def _ratios(
        self,
        source: Vocabulary,
        target: Vocabulary,
        word_pairs: Int[Tensor, "rows 2"],
        base: Float[Tensor, " rows"] | float,
    ) -> Float[Tensor, "2 rows"]:
        sources, targets = word_pairs.T.contiguous()
        source_forms, target_forms = self.source.find(source), self.target.find(target)
        ratios = self.counts.new_ones(2, len(word_pairs)) * base
        for number, level in enumerate(self._levels):
            e = source_forms[number].index_select(0, sources)
            f = target_forms[number].index_select(0, targets)
            keys = e * self.target.size(number) + f
            entries = torch.searchsorted(level.keys, keys)
            counts = level.counts.take(entries) * (level.keys.take(entries) == keys)
            ratios *= SMOOTHING
            ratios[0] += counts / self.target.shares(number).take(f)
            ratios[1] += counts / self.source.shares(number).take(e)
            ratios[0] /= level.source_totals.take(e) + SMOOTHING
            ratios[1] /= level.target_totals.take(f) + SMOOTHING
        return ratios

    def _log_frequencies(self, text: Bitext) -> tuple[Tensor, Tensor]:
        sides = []
        for side, words in enumerate(text.padded()):
            known, seen = ((self.source, text.source), (self.target, text.target))[side]
            shares = known.shares(-1)[known.find(seen)[-1]]
            real = torch.arange(words.shape[1], device=words.device) < text.lengths[:, side, None]
            sides.append((shares[words] * real).log())
        return sides[0], sides[1]

    @cached_property
    def _levels(self) -> list[_Level]:
        return [self._level(number) for number in range(LEVELS)]

    def _level(self, number: int) -> _Level:
        rows, columns = self.source.size(number), self.target.size(number)
        sources = self.source.forms[number][self.word_pairs[:, 0]]
        targets = self.target.forms[number][self.word_pairs[:, 1]]
        keys, entries = (sources * columns + targets).unique(return_inverse=True)
        counts = _sum_by(entries, self.counts, len(keys))
        if self.squares is not None:
            counts = (counts - _sum_by(entries, self.squares, len(keys)) / counts).clamp(min=0)
        # A last key above all others gives every search a place to land.
        return _Level(
            torch.cat([keys, keys.new_full((1,), rows * columns)]),
            torch.cat([counts, counts.new_zeros(1)]),
            _sum_by(keys // columns, counts, rows),
            _sum_by(keys % columns, counts, columns),
        )


def _sum_by(groups: Tensor, values: Tensor, count: int) -> Tensor:
    return values.new_zeros(count).index_add_(0, groups, values)
