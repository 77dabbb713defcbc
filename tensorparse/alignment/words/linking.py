"""From a trained model and a text to the links of its pairs, a window of lines at a time."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from tensorparse.alignment.words.bitext import Bitext, PairBatch
from tensorparse.alignment.words.found_links import BatchLinks, FoundLinks
from tensorparse.alignment.words.link_growth import (
    DOUBTFUL,
    add_doubtful_links,
    at_least_one,
    grow_links,
    mutual_choices,
)
from tensorparse.alignment.words.model import AlignmentModel, BatchReading, TextModel
from tensorparse.errors import TensorParseWarning
from tensorparse.runtime.processes import gather, is_first_process, process_count, shard
from tensorparse.runtime.progress import progress_bar
from tensorparse.runtime.threads import map_in_threads

#: The chosen links of a batch, and the probability of every link.
ChosenLinks = tuple[Bool[Tensor, "B N M"], Float[Tensor, "B N M"]]
LinkRule = Callable[[TextModel, BatchReading], ChosenLinks]


@dataclass(frozen=True)
class Linker:
    """Applies a model to a text. If it is `shared`, every process of the group must do so."""

    model: AlignmentModel
    max_length: int
    text: Bitext
    progress: bool = False
    shared: bool = False

    def likely_links(self, generous: bool = False) -> Iterator[FoundLinks]:
        """For each window, the likely links. A word may have several."""

        def by_growing(model: TextModel, reading: BatchReading) -> ChosenLinks:
            directions, lengths = reading.directions, reading.batch.lengths
            posteriors = model.posteriors(reading, self.max_length)
            links, long = posteriors > 0.5, lengths.amax(1) > self.max_length
            if long.any():
                links[long] = mutual_choices(directions, lengths)[long]
            grown = grow_links(links, directions)
            if generous:
                grown = add_doubtful_links(grown, directions)
            # The ITG has no say on a word's further links, so the direction that picked them has.
            picked = torch.maximum(directions.forward.links, directions.backward.links.mT)
            return grown, posteriors.where(links, picked)

        def by_the_network(model: TextModel, reading: BatchReading) -> ChosenLinks:
            _, logits = model.decide(reading, self.max_length)
            probabilities = logits.sigmoid()
            return probabilities > (DOUBTFUL if generous else 0.5), probabilities

        self.warn_of_long_pairs()
        return self._windows(by_growing if self.model.network is None else by_the_network, "links")

    def best_links(self) -> Iterator[FoundLinks]:
        """For each window, the links of the ITG's best derivations."""

        def choose(model: TextModel, reading: BatchReading) -> ChosenLinks:
            links = self.model.viterbi(reading.scores, reading.directions, reading.batch)
            return links, reading.directions.agreed

        return self._windows(choose, "multitrees")

    def markov_links(self) -> Iterator[FoundLinks]:
        """For each window, the links that both hidden Markov models pick. Nothing is parsed."""

        def choose(model: TextModel, reading: BatchReading) -> ChosenLinks:
            agreed = reading.directions.agreed
            return agreed > 0.5, agreed

        return replace(self, model=replace(self.model, network=None))._windows(choose, "scores")

    def posteriors(self) -> list[Float[Tensor, "n m"]]:
        """For each pair, the probability of each one-to-one link."""
        self.warn_of_long_pairs()
        tables = [self.model.jumps.new_zeros(n, m) for n, m in self.text.lengths.tolist()]
        model = TextModel(self.model, self.text)
        for lines in self.text.windows:
            for batch in model.batches(lines):
                posteriors = model.posteriors(model.read(batch), self.max_length)
                places = batch.pairs.tolist(), batch.starts.tolist(), batch.lengths.tolist()
                for line, (i, j), (n, m), table in zip(*places, posteriors, strict=True):
                    tables[line][i : i + n, j : j + m] = table[:n, :m]
        return tables

    def warn_of_long_pairs(self) -> None:
        """Say how many pairs are too long for the ITG."""
        sizes = self.text.lengths.amax(1) * (self.text.lengths.amin(1) > 0)
        count = int((sizes > self.max_length).sum())
        if count and (is_first_process() or not self.shared):
            warnings.warn(
                f"{count} {'pair has' if count == 1 else 'pairs have'} more than "
                f"{self.max_length} words on a side (up to {int(sizes.max())}); the links of "
                "such a pair come from the hidden Markov models, without the ITG",
                TensorParseWarning,
                stacklevel=4,
            )

    def _windows(self, choose: LinkRule, title: str) -> Iterator[FoundLinks]:
        model = TextModel(self.model, self.text)
        pairs = len(self.text) // (process_count() if self.shared else 1)

        def links_of(batch: PairBatch) -> BatchLinks:
            reading = model.read(batch)
            return _batch_links(reading, *choose(model, reading))

        with progress_bar(self.progress, title, pairs, "pairs") as bar:
            for lines in self.text.windows:
                batches, found = model.batches(lines), []
                own = shard(batches) if self.shared else batches
                for links in map_in_threads(links_of, own, self.text.device):
                    found.append(links)
                    bar.update(len(links.lines))
                if self.shared:
                    found = [links for share in gather(found) for links in share]
                yield FoundLinks.join(
                    found, lines.start, self.text.lengths[lines.start : lines.stop]
                )


def _batch_links(
    reading: BatchReading,
    links: Bool[Tensor, "B N M"],
    probabilities: Float[Tensor, "B N M"],
) -> BatchLinks:
    batch, directions = reading.batch, reading.directions
    if not links.flatten(1).any(1).all():
        links = at_least_one(links, directions.plausible)
    segment, i, j = links.nonzero().unbind(1)
    top, left = batch.starts[segment].unbind(1)
    return BatchLinks(
        torch.stack([batch.pairs[segment], top + i, left + j], dim=1).cpu(),
        probabilities[segment, i, j].clamp(max=1).cpu(),
        batch.pairs.cpu(),
        (directions.forward.log_ratio + directions.backward.log_ratio).float().cpu(),
    )
