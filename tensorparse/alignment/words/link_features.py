"""What the link network is told of each word, and of each pair of words.

Values are shifted and scaled to lie within a few units of 0, and are 0 in the padding. A saved
network depends on every detail here, so a change needs a new version of the aligner's file.
"""

import math
from typing import NamedTuple

import torch
from einops import rearrange
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from tensorparse.alignment.words.bitext import PairBatch
from tensorparse.alignment.words.directional import LEAST_SCORE, Directions
from tensorparse.alignment.words.lexicon import LinkRatios, TextLexicon
from tensorparse.alignment.words.vocabulary import StemmedVocabulary

#: How many values a pair of words has, and how many a word has.
CELL_VALUES, WORD_VALUES = 12, 6


class WordFeatures(NamedTuple):
    values: Float[Tensor, "*words values"]
    identities: Int[Tensor, "*words 2"]
    """As `StemmedVocabulary.identities`."""


class LinkFeatures(NamedTuple):
    cells: Float[Tensor, "B N M values"]
    source: WordFeatures
    target: WordFeatures
    mask: Bool[Tensor, "B N M"]


class TextFeatures:
    """Describes the batches of one text."""

    def __init__(self, prepared: TextLexicon) -> None:
        lexicon, text, words = prepared.lexicon, prepared.text, prepared.tables[-1]
        self._source = _of_vocabulary(
            lexicon.source, text.source, prepared.source_forms[-1], words.source_totals
        )
        self._target = _of_vocabulary(
            lexicon.target, text.target, prepared.target_forms[-1], words.target_totals
        )

    def of_batch(
        self,
        batch: PairBatch,
        grades: Int[Tensor, "B N M"],
        ratios: LinkRatios,
        directions: Directions,
    ) -> LinkFeatures:
        forward, backward, mask = directions.forward, directions.backward, batch.mask
        posteriors = [forward.links, backward.links.mT]
        cells = [
            *posteriors,
            *(posterior.logit(1e-4) / 5 for posterior in posteriors),
            forward.free_links,
            backward.free_links.mT,
            *(ratio.clamp(1e-2, 1e4).log() / 4 for ratio in ratios),
            grades.clamp(max=10).float() / 5,
            2 * _distances_from_the_diagonal(batch),
            directions.log_odds.clamp(min=LEAST_SCORE) / -LEAST_SCORE,
            mask.float(),
        ]
        return LinkFeatures(
            torch.stack(cells, dim=-1) * mask[..., None],
            _in_sentences(self._source, batch.source, backward.nulls, mask.any(2)),
            _in_sentences(self._target, batch.target, forward.nulls, mask.any(1)),
            mask,
        )


def _of_vocabulary(
    known: StemmedVocabulary,
    own: StemmedVocabulary,
    numbers: Int[Tensor, " words"],
    link_totals: Float[Tensor, " known+1"],
) -> WordFeatures:
    """For a text's `own` words, which have these `numbers` among those that the lexicon knows."""
    occurrences = pad(known.frequencies, (0, 1))[numbers]
    # One imagined occurrence gives a new word the usual rate.
    link_rates = (link_totals[numbers] + 0.7) / (occurrences + 1)
    values = [
        (known.shares[-1][numbers].log() + 7) / 2,
        2 * link_rates - 1,
        link_rates.new_tensor([math.log(max(len(word), 1)) - 1.3 for word in own.words]),
        link_rates.new_tensor([not any(map(str.isalnum, word)) for word in own.words]),
    ]
    return WordFeatures(torch.stack(values, dim=-1), known.identities(own.words))


def _in_sentences(
    vocabulary: WordFeatures,
    words: Int[Tensor, "B N"],
    nulls: Float[Tensor, "B N"],
    real: Bool[Tensor, "B N"],
) -> WordFeatures:
    in_context = torch.stack([2 * nulls, torch.ones_like(nulls)], dim=-1)
    values = torch.cat([vocabulary.values[words], in_context], dim=-1)
    return WordFeatures(values * real[..., None], vocabulary.identities[words] * real[..., None])


def _distances_from_the_diagonal(batch: PairBatch) -> Float[Tensor, "B N M"]:
    def places(words: Int[Tensor, "B N"], lengths: Int[Tensor, "B 1"]) -> Float[Tensor, "B N"]:
        return (torch.arange(words.shape[1], device=words.device).float() + 0.5) / lengths

    source = rearrange(places(batch.source, batch.lengths[:, :1]), "b n -> b n 1")
    target = rearrange(places(batch.target, batch.lengths[:, 1:]), "b m -> b 1 m")
    return (source - target).abs()
