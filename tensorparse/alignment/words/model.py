"""The parameters of the aligner, and the posteriors that they give to a batch."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorparse.alignment.words.bitext import LONGEST_SEGMENT, Bitext, PairBatch, ParallelLine
from tensorparse.alignment.words.directional import (
    Directions,
    diagonal_choices,
    first_jumps,
    markov_choices,
)
from tensorparse.alignment.words.lexicon import Lexicon, LinkRatios, TextLexicon
from tensorparse.alignment.words.lexicon_counts import LexiconCounts
from tensorparse.alignment.words.link_features import TextFeatures
from tensorparse.alignment.words.link_growth import mutual_choices
from tensorparse.alignment.words.link_network import DropoutSource, LinkNetwork
from tensorparse.alignment.words.pieces import Pieces, cut_into_pieces
from tensorparse.dense.kernels import redoing_silently
from tensorparse.distributions.derivations import gradients
from tensorparse.distributions.itg import ITG
from tensorparse.tensors.precision import full_precision

#: Where EM starts, for each grade of spelling likeness: words that are alike are likelier links.
FIRST_LIKENESS = (1.0, 1, 1, 1, 1, 2, 5, 20, 50, 100, 5, 100)
#: For the ITG, a piece of so many cells is left whole, and one of more than so many is always cut.
_SMALL_PIECE, _LARGE_PIECE = 36, 144
#: The expected links that the cut of any other piece may lose.
_LOST_LINKS = 0.3
#: The word pairs in a batch for the link network, which holds many numbers for each.
_NETWORK_CELLS = 2**16


class LinkEvidence(NamedTuple):
    """What a model says of the links of some pairs, which are padded to one size."""

    log_translations: Float[Tensor, "B N M"]
    """log p(target word | source word), spelling included."""
    log_frequencies: Float[Tensor, "B M"]
    """log p(target word)."""
    plausible: Float[Tensor, "B N M"]
    """As `Directions.plausible`, or the probabilities that a link network gives."""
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
    network: LinkNetwork | None = None
    """What gold links have taught, if there were any."""

    @classmethod
    def untrained(cls, text: Bitext) -> "AlignmentModel":
        likeness = torch.tensor(FIRST_LIKENESS, dtype=torch.float32, device=text.device)
        no_pairs = likeness.new_zeros(0, 2, dtype=torch.int64)
        lexicon = Lexicon(LexiconCounts(text.source, text.target, no_pairs, likeness[:0]), likeness)
        halves = likeness.new_full((2,), 0.5)
        return cls(lexicon, first_jumps(text.device).float().repeat(2, 1), halves, halves)

    def link_evidence(self, pairs: Sequence[ParallelLine]) -> LinkEvidence:
        """For pairs with no empty side."""
        text = Bitext.of(pairs, self.jumps.device)
        prepared, batch = TextModel(self, text), text.padded()
        reading = prepared.read(batch)
        _, frequencies = prepared.lexicon.log_frequencies(batch)
        translations = reading.ratios.forward.log() + frequencies[:, None]
        if self.network is None:
            plausible = reading.directions.plausible
        else:
            _, logits = prepared.decide(reading, LONGEST_SEGMENT)
            plausible = logits.sigmoid()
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
        self,
        scores: Float[Tensor, "B N M"],
        directions: Directions,
        batch: PairBatch,
        max_length: int,
    ) -> tuple[Float[Tensor, "B N M"], Float[Tensor, "2"]]:
        """The ITG's link posteriors, and its expected counts of straight and inverted nodes.

        The `directions` say where to cut, and give the posteriors of a pair that is longer than
        `max_length`. The other posteriors have a gradient if the `scores` have.
        """
        links = directions.agreed.contiguous()
        parsed = batch.lengths.amax(1) <= max_length
        parsed_links = torch.zeros_like(links[parsed])
        scores = scores[parsed]
        pieces = _pieces(directions.plausible[parsed], batch.lengths[parsed])
        nodes = pieces.cuts.double()
        for lengths, cells, real in pieces.batches(*links.shape[1:]):
            # The gradient of `take` has no deterministic kernel on a GPU.
            own_scores = scores.flatten().index_select(0, cells.flatten()).view(cells.shape)
            marginals, _, _, straight, inverted = self.itg(own_scores, lengths).marginals()
            parsed_links.view(-1)[cells[real]] = marginals[real]
            nodes += torch.stack([straight.sum(), inverted.sum()]).detach()
        links[parsed] = parsed_links
        return links, nodes

    @redoing_silently()
    def viterbi(
        self, scores: Float[Tensor, "B N M"], directions: Directions, batch: PairBatch
    ) -> Bool[Tensor, "B N M"]:
        """The links of the ITG's best derivation."""

        def best_score(
            lengths: Int[Tensor, "P 2"], scores: Float[Tensor, "P n m"]
        ) -> Float[Tensor, " P"]:
            return self.itg(scores, lengths).max()

        links = torch.zeros_like(batch.mask)
        pieces = _pieces(directions.plausible, batch.lengths)
        for lengths, cells, _ in pieces.batches(*links.shape[1:]):
            (used,) = gradients(partial(best_score, lengths), (scores.take(cells),))
            links.view(-1)[cells[used > 0]] = True
        return links


def _pieces(links: Float[Tensor, "B N M"], lengths: Int[Tensor, "B 2"]) -> Pieces:
    return cut_into_pieces(links, lengths, _SMALL_PIECE, _LOST_LINKS, _LARGE_PIECE)


class BatchReading(NamedTuple):
    """What a model makes of a batch before it is parsed."""

    batch: PairBatch
    ratios: LinkRatios
    directions: Directions
    scores: Float[Tensor, "B N M"]
    """Of the links, for the ITG."""
    states: Float[Tensor, "B N M channels"] | None
    """Of the link network, if there is one."""


class TextModel:
    """A model, ready for the batches of one text."""

    def __init__(self, parameters: AlignmentModel, text: Bitext) -> None:
        self.parameters, self.network, self.text = parameters, parameters.network, text
        self.lexicon = TextLexicon(parameters.lexicon, text)
        self._features = None if self.network is None else TextFeatures(self.lexicon)

    def batches(self, lines: range) -> Iterator[PairBatch]:
        """As `Bitext.batches`, in sizes that suit the model."""
        return self.text.batches(lines, None if self.network is None else _NETWORK_CELLS)

    def read(
        self,
        batch: PairBatch,
        spoil: Callable[[LinkRatios, Int[Tensor, "B N M"]], LinkRatios] | None = None,
        noise: DropoutSource = None,
    ) -> BatchReading:
        """Training gives `noise`, and may `spoil` the ratios, given the grades of likeness."""
        grades = self.lexicon.likeness.grades(batch.source, batch.target)
        ratios = self.lexicon.ratios(batch, grades)
        if spoil is not None:
            ratios = spoil(ratios, grades)
        directions = self.parameters.markov(ratios, batch)
        if self.network is None or self._features is None:
            return BatchReading(batch, ratios, directions, directions.log_odds, None)
        with full_precision(self.text.device):
            features = self._features.of_batch(batch, grades, ratios, directions)
            states = self.network.read(features, noise)
            scores = self.network.scores(states, directions.log_odds)
        return BatchReading(batch, ratios, directions, scores, states)

    def posteriors(self, reading: BatchReading, max_length: int) -> Float[Tensor, "B N M"]:
        """The probability of each one-to-one link."""
        batch, _, directions, scores, _ = reading
        posteriors, _ = self.parameters.inside_outside(scores, directions, batch, max_length)
        return posteriors

    def decide(
        self, reading: BatchReading, max_length: int, noise: DropoutSource = None
    ) -> tuple[Float[Tensor, "B N M"], Float[Tensor, "B N M"]]:
        """The one-to-one links that the network is shown, and its logits, -inf in the padding."""
        assert self.network is not None and reading.states is not None
        batch, posteriors = reading.batch, self.posteriors(reading, max_length)
        long = batch.lengths.amax(1) > max_length
        if long.any():
            chosen = mutual_choices(reading.directions, batch.lengths) & long[:, None, None]
            posteriors = posteriors.masked_fill(chosen, 1)
        with full_precision(self.text.device):
            logits = self.network.decide(reading.states, posteriors, batch.mask, noise)
        return posteriors, logits.masked_fill(~batch.mask, -torch.inf)
