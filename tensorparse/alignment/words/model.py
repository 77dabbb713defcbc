"""The parameters of the aligner, and the posteriors that they give to a batch."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorparse.alignment.words.bitext import Bitext, PairBatch, ParallelLine
from tensorparse.alignment.words.directional import (
    WordChoices,
    diagonal_choices,
    first_jumps,
    markov_choices,
)
from tensorparse.alignment.words.lexicon import Lexicon, LinkRatios, TextLexicon
from tensorparse.alignment.words.link_counts import LinkCounts
from tensorparse.alignment.words.pieces import cut_into_pieces
from tensorparse.dense.kernels import redoing_silently
from tensorparse.distributions.derivations import gradients
from tensorparse.distributions.itg import ITG

#: Where EM starts, for each grade of spelling likeness: words that are alike are likelier links.
FIRST_LIKENESS = (1.0, 1, 1, 1, 1, 2, 5, 20, 50, 100, 5, 100)
#: A link's score is kept within this many nats of no link, which float32 charts can hold.
_HIGHEST_SCORE = 20.0
#: A link whose odds against no link are under about 1 in 1,000 is ruled out before parsing.
_LEAST_SCORE = -7.0
#: The cells of a piece that is left whole, the expected links that a cut may lose, and the cells
#: above which a piece is cut whatever that loses.
CUTTING = 36, 0.3, 144


class Directions(NamedTuple):
    """What the target words pick, and what the source words pick (with the sides swapped)."""

    forward: WordChoices
    backward: WordChoices

    @property
    def agreed(self) -> Float[Tensor, "B N M"]:
        """The probability that both directions choose a link (Liang, Taskar and Klein)."""
        return self.forward.links * self.backward.links.mT

    @property
    def agreed_freely(self) -> Float[Tensor, "B N M"]:
        """The same by the words alone, wherever they stand."""
        forward, backward = (c.free_odds / (1 + c.free_odds.sum(1, keepdim=True)) for c in self)
        return forward * backward.mT

    @property
    def plausible(self) -> Float[Tensor, "B N M"]:
        """Links that are likely by their neighbours, or by their words alone."""
        return ((self.forward.links + self.backward.links.mT) / 2).maximum(self.agreed_freely)

    @property
    def log_odds(self) -> Float[Tensor, "B N M"]:
        """The evidence of both directions for a link, against leaving its two words unlinked.

        Each takes the mean of its odds with and without the neighbours' say. A hidden Markov model
        would rather drop a word than follow it far, which the ITG can do with one inversion.
        Hopeless links get -inf, and the chart skips the cells that this leaves empty.
        """
        forward, backward = (
            (c.links / c.nulls.clamp(min=1e-15)[:, None] + c.free_odds) / 2 for c in self
        )
        scores = (forward * backward.mT).log_().clamp_(max=_HIGHEST_SCORE)
        return scores.masked_fill_(scores < _LEAST_SCORE, -torch.inf)


class LinkEvidence(NamedTuple):
    """What a model says of the links of some pairs, which are padded to one size."""

    log_translations: Float[Tensor, "B N M"]
    """log p(target word | source word), spelling included."""
    log_frequencies: Float[Tensor, "B M"]
    """log p(target word)."""
    plausible: Float[Tensor, "B N M"]
    """As `Directions.plausible`."""
    mask: Bool[Tensor, "B N M"]
    """False in the padding."""


@dataclass(frozen=True, eq=False)
class AlignmentModel:
    lexicon: Lexicon
    jumps: Float[Tensor, "2 jumps"]
    """The hidden Markov model's probabilities of jumps in the source, and in the target."""
    orientations: Float[Tensor, "2"]
    """The ITG's probabilities of straight and of inverted nodes."""
    unlinked: Float[Tensor, "2"]
    """The expected share of source words with no link, and of target words."""

    @classmethod
    def untrained(cls, text: Bitext) -> "AlignmentModel":
        likeness = torch.tensor(FIRST_LIKENESS, dtype=torch.float32, device=text.device)
        no_pairs = likeness.new_zeros(0, 2, dtype=torch.int64)
        lexicon = Lexicon(LinkCounts(text.source, text.target, no_pairs, likeness[:0]), likeness)
        halves = likeness.new_full((2,), 0.5)
        return cls(lexicon, first_jumps(text.device).float().repeat(2, 1), halves, halves)

    def link_evidence(self, pairs: Sequence[ParallelLine]) -> LinkEvidence:
        """For pairs with no empty side."""
        text = Bitext.of(pairs, self.jumps.device)
        lexicon, batch = TextLexicon(self.lexicon, text), text.padded()
        ratios = lexicon.ratios(batch)
        _, frequencies = lexicon.log_frequencies(batch)
        translations = ratios.forward.log() + frequencies[:, None]
        plausible = self.markov(ratios, batch).plausible
        return LinkEvidence(translations, frequencies, plausible, batch.mask)

    def diagonal(self, ratios: LinkRatios, batch: PairBatch) -> Directions:
        """Model 1 in both directions."""
        return Directions(
            diagonal_choices(ratios.forward, batch.lengths),
            diagonal_choices(ratios.backward.mT, batch.lengths.flip(1)),
        )

    def markov(self, ratios: LinkRatios, batch: PairBatch) -> Directions:
        """The hidden Markov model in both directions."""
        with torch.autocast(self.jumps.device.type, enabled=False):
            return Directions(
                markov_choices(ratios.forward, batch.lengths, self.jumps[0]),
                markov_choices(ratios.backward.mT, batch.lengths.flip(1), self.jumps[1]),
            )

    def itg(self, scores: Float[Tensor, "B N M"], lengths: Int[Tensor, "B 2"]) -> ITG:
        """The bracketing grammar over links, which are scored against leaving words unlinked."""
        # The links' odds already hold an even choice of order, so a node pays for the difference.
        straight, inverted = (2 * self.orientations).log()
        nulls = torch.zeros_like(scores[:, :, 0]), torch.zeros_like(scores[:, 0])
        return ITG(scores, *nulls, lengths, straight=straight, inverted=inverted)

    @redoing_silently()
    def inside_outside(
        self, directions: Directions, batch: PairBatch, max_length: int
    ) -> tuple[Float[Tensor, "B N M"], Float[Tensor, "2"]]:
        """The ITG's link posteriors, and its expected counts of straight and inverted nodes.

        A pair that is longer than `max_length` keeps the posteriors of the two directions.
        """
        links, scores = directions.agreed.contiguous(), directions.log_odds
        parsed = batch.lengths.amax(1) <= max_length
        parsed_links = torch.zeros_like(links[parsed])
        scores = scores[parsed]
        pieces = cut_into_pieces(directions.plausible[parsed], batch.lengths[parsed], *CUTTING)
        nodes = pieces.cuts.double()
        for lengths, cells, real in pieces.batches(*links.shape[1:]):
            marginals, _, _, straight, inverted = self.itg(scores.take(cells), lengths).marginals()
            parsed_links.view(-1)[cells[real]] = marginals[real]
            nodes += torch.stack([straight.sum(), inverted.sum()])
        links[parsed] = parsed_links
        return links, nodes

    @redoing_silently()
    def viterbi(self, directions: Directions, batch: PairBatch) -> Bool[Tensor, "B N M"]:
        """The links of the ITG's best derivation."""

        def best_score(lengths: Tensor, scores: Tensor) -> Tensor:
            return self.itg(scores, lengths).max()

        scores = directions.log_odds
        links = torch.zeros_like(batch.mask)
        pieces = cut_into_pieces(directions.plausible, batch.lengths, *CUTTING)
        for lengths, cells, _ in pieces.batches(*links.shape[1:]):
            (used,) = gradients(partial(best_score, lengths), (scores.take(cells),))
            links.view(-1)[cells[used > 0]] = True
        return links
