"""Expectation-maximization for the aligner: Model 1, then the HMM, then the ITG.

No table of all the words that occur together is ever made. A pass reads the text batch by batch,
and adds up only the links that are likely enough to matter.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple

import torch
from jaxtyping import Float, Int, Shaped
from torch import Tensor

from tensorparse.alignment.words.bitext import Bitext, PairBatch
from tensorparse.alignment.words.directional import LONGEST_JUMP
from tensorparse.alignment.words.lexicon import SMALLEST_COUNT, Lexicon, TextLexicon
from tensorparse.alignment.words.lexicon_counts import LexiconCounts
from tensorparse.alignment.words.model import FIRST_LIKENESS, AlignmentModel
from tensorparse.alignment.words.spelling import GRADES
from tensorparse.errors import InputError
from tensorparse.formats.atomic_files import FilePath
from tensorparse.formats.disk_columns import TensorInParts
from tensorparse.formats.tensor_files import fingerprint
from tensorparse.runtime.checkpoints import Checkpoint
from tensorparse.runtime.processes import (
    gather,
    process_count,
    shard,
    sum_across_processes,
    sum_tables_across_processes,
)
from tensorparse.runtime.progress import progress_bar
from tensorparse.runtime.threads import map_in_threads
from tensorparse.tensors.keyed_sums import KeyedSums, sum_by_key
from tensorparse.tensors.ragged import sum_by, where_true

TrainingStage = Literal["Model 1", "HMM", "ITG"]
STAGES: tuple[TrainingStage, ...] = ("Model 1", "HMM", "ITG")

#: The share of jumps that is spread evenly, or EM would unlearn the long ones that it misses.
_EVEN_JUMPS = 0.1
#: Agreement favours one-to-one links, and would end all jumps of size 0, which compounds need.
_LEAST_STAY = 0.05


class TrainingText:
    """A bitext, and what every pass over it needs."""

    def __init__(self, text: Bitext) -> None:
        self.text = text
        # Rare words are the ones that rely on spelling, so every word gets about one vote on it.
        self.source_votes = 1 / text.source.frequencies.float()
        self.target_votes = 1 / text.target.frequencies.float()

    def own_batches(self, title: str | None = None) -> Iterator[PairBatch]:
        """This process's share of the batches. With a title, a bar shows the progress."""
        batches = (batch for lines in self.text.windows for batch in self.text.batches(lines))
        pairs = len(self.text) // process_count()
        with progress_bar(title is not None, title, pairs, "pairs") as bar:
            for batch in shard(batches):
                yield batch
                bar.update(len(batch.pairs))

    @cached_property
    def chance_votes(self) -> Float[Tensor, " grades"]:
        """The votes for each grade of likeness, from all pairs of words that share a line."""
        likeness = self.text.likeness

        def of_batch(batch: PairBatch) -> Float[Tensor, " grades"]:
            grades, votes = likeness.grades(batch.source, batch.target), self.votes(batch)
            return sum_by(grades.flatten().long(), (votes * batch.mask).flatten().double(), GRADES)

        totals = self.source_votes.new_zeros(GRADES, dtype=torch.float64)
        for votes in map_in_threads(of_batch, self.own_batches(), self.text.device):
            totals += votes
        sum_across_processes(totals)
        return totals

    def votes(self, batch: PairBatch) -> Float[Tensor, "B N M"]:
        """What each pair of words counts for in learning the worth of spelling."""
        sources, targets = self.source_votes[batch.source], self.target_votes[batch.target]
        return torch.minimum(sources[:, :, None], targets[:, None, :])


def train_model(
    text: Bitext,
    stages: Sequence[TrainingStage],
    max_length: int,
    progress: bool,
    path: FilePath | None,
) -> AlignmentModel:
    """One pass over the text for each of `stages`, with a checkpoint at `path` after each."""
    run = {"job": "align", "the text": _name_of(text), "passes": stages, "max_length": max_length}
    if any(other != run for other in gather(run)):
        raise InputError("every process must be given the whole text and the same settings")
    checkpoint = Checkpoint(path, run)
    model, done = AlignmentModel.untrained(text), 0
    if (state := checkpoint.load(text.device)) is not None:
        done, (word_pairs, counts, likeness, squares), others = state
        links = LexiconCounts(text.source, text.target, word_pairs, counts, squares)
        model = AlignmentModel(Lexicon(links, likeness), *others)
    training_text = TrainingText(text)
    for number, stage in enumerate(stages[done:], done + 1):
        title = f"pass {number}/{len(stages)}, {stage}" if progress else None
        model = reestimate(model, training_text, stage, max_length, title)
        checkpoint.save(_state(model, number))
    return replace(model, lexicon=_copy(model.lexicon, squares=None))


def reestimate(
    model: AlignmentModel,
    training_text: TrainingText,
    stage: TrainingStage,
    max_length: int,
    title: str | None = None,
) -> AlignmentModel:
    """One step of EM. Each process counts over its share of the batches."""
    text = training_text.text
    counts = _PassTotals(training_text)
    # This copy's tables for look-up are freed before the new counts are merged.
    lexicon = TextLexicon(_copy(model.lexicon, model.lexicon.links.squares), text)
    count = partial(_count, model, lexicon, training_text, stage, max_length)
    for found in map_in_threads(count, training_text.own_batches(title), text.device):
        counts.add(found)
    del lexicon, count
    counts.sum_across_processes()

    words = text.lengths.sum(0).clamp(min=1).to(text.device)
    return AlignmentModel(
        lexicon=counts.lexicon(),
        jumps=model.jumps if stage == "Model 1" else _jump_probabilities(counts.jumps),
        orientations=_add_one(counts.nodes) if stage == "ITG" else _orientations(counts.jumps),
        unlinked=(1 - counts.links / words).float().clamp(1e-3, 1),
    )


class _BatchCounts(NamedTuple):
    """One batch's part of `_PassTotals`."""

    jumps: Float[Tensor, "2 jumps"]
    nodes: Float[Tensor, "2"]
    linked_votes: Float[Tensor, " grades"]
    keys: Int[Tensor, " entries"]
    """Source word * target vocabulary + target word."""
    posteriors: Float[Tensor, " entries"]
    squares: Float[Tensor, " entries"]


def _count(
    model: AlignmentModel,
    lexicon: TextLexicon,
    training_text: TrainingText,
    stage: TrainingStage,
    max_length: int,
    batch: PairBatch,
) -> _BatchCounts:
    grades = lexicon.likeness.grades(batch.source, batch.target)
    ratios = lexicon.ratios(batch, grades)
    if stage == "Model 1":
        directions = model.diagonal(ratios, batch)
    else:
        directions = model.markov(ratios, batch)
    nodes = model.orientations.new_zeros(2)
    if stage == "ITG":
        links, nodes = model.inside_outside(directions.log_odds, directions, batch, max_length)
    elif stage == "HMM":
        # On its own, the HMM would forget the pairs of words that always stand far apart.
        links = directions.agreed.add_(directions.agreed_freely).div_(2)
    else:
        links = directions.agreed

    # Before anything is learned, a link's posterior is about 1 / (n m). Rare words need those.
    least = (0.25 / batch.lengths.prod(1).float()).clamp(max=SMALLEST_COUNT)
    counted = where_true((links >= least[:, None, None]).flatten())

    def of_counted(values: Shaped[Tensor, "B N M"]) -> Shaped[Tensor, " counted"]:
        return values.flatten().index_select(0, counted)

    posteriors = of_counted(links).double()
    votes = posteriors * of_counted(training_text.votes(batch))
    keys = batch.source[:, :, None] * len(training_text.text.target) + batch.target[:, None, :]
    return _BatchCounts(
        torch.stack([choices.jumps for choices in directions]),
        nodes,
        sum_by(of_counted(grades).long(), votes, GRADES),
        *sum_by_key(of_counted(keys), posteriors, posteriors.square()),
    )


class _PassTotals:
    """What a pass adds up. In float64, the number of processes hardly shows."""

    def __init__(self, training_text: TrainingText) -> None:
        self.training_text, self.text = training_text, training_text.text
        zeros = training_text.source_votes.double().new_zeros
        self.jumps = zeros(2, 2 * LONGEST_JUMP + 1)
        self.nodes = zeros(2)
        self.links = zeros(1)
        self.linked_votes = zeros(GRADES)
        self.word_pairs = KeyedSums(2, self.text.device)

    def add(self, found: _BatchCounts) -> None:
        self.jumps += found.jumps
        self.nodes += found.nodes
        self.links += found.posteriors.sum()
        self.linked_votes += found.linked_votes
        self.word_pairs.add(found.keys, found.posteriors, found.squares)

    def sum_across_processes(self) -> None:
        sum_across_processes(self.jumps, self.nodes, self.links, self.linked_votes)
        self.word_pairs = sum_tables_across_processes(self.word_pairs)

    def lexicon(self) -> Lexicon:
        parts, size = [], max(len(self.text.target), 1)
        for keys, counts, squares in self.word_pairs.drain():
            kept = where_true(counts >= SMALLEST_COUNT)
            word_pairs = torch.stack([keys[kept] // size, keys[kept] % size], dim=1)
            parts.append((word_pairs, counts[kept].float(), squares[kept].float()))
        word_pairs, counts, squares = map(torch.cat, zip(*parts, strict=True))
        links = LexiconCounts(self.text.source, self.text.target, word_pairs, counts, squares)
        return Lexicon(links, self._likeness())

    def _likeness(self) -> Float[Tensor, " grades"]:
        """Each grade's share of the links, over its share of all word pairs."""
        linked, seen = self.linked_votes, self.training_text.chance_votes
        expected = seen * linked.sum() / seen.sum().clamp(min=1e-9)
        # One imagined link for each grade draws the ratio of a rare grade towards its first value.
        return ((linked + 1) / (expected + 1 / linked.new_tensor(FIRST_LIKENESS))).float()


def _copy(lexicon: Lexicon, squares: Float[Tensor, " entries"] | None) -> Lexicon:
    links = LexiconCounts(
        lexicon.source, lexicon.target, lexicon.word_pairs, lexicon.counts, squares
    )
    return Lexicon(links, lexicon.likeness)


def _jump_probabilities(jumps: Float[Tensor, "2 jumps"]) -> Float[Tensor, "2 jumps"]:
    probabilities = (1 - _EVEN_JUMPS) * _add_one(jumps) + _EVEN_JUMPS / jumps.shape[1]
    probabilities[:, LONGEST_JUMP].clamp_(min=_LEAST_STAY)
    return probabilities / probabilities.sum(1, keepdim=True)


def _orientations(jumps: Float[Tensor, "2 jumps"]) -> Float[Tensor, "2"]:
    """A start for the ITG: a jump forward is like a straight node, and one back an inverted."""
    forward, back = jumps[:, LONGEST_JUMP + 1 :].sum(), jumps[:, :LONGEST_JUMP].sum()
    return _add_one(torch.stack([forward, back]))


def _add_one(counts: Float[Tensor, "... outcomes"]) -> Float[Tensor, "... outcomes"]:
    return ((counts + 1) / (counts + 1).sum(-1, keepdim=True)).float()


def _name_of(text: Bitext) -> str:
    """The fingerprint by which a checkpoint knows its text."""

    def words(side: int) -> TensorInParts:
        parts = (text.words(side, lines) for lines in text.windows)
        return TensorInParts(torch.int32, (int(text.lengths[:, side].sum()),), parts)

    return fingerprint([text.source.words, text.target.words, words(0), words(1), text.lengths])


def _state(model: AlignmentModel, passes: int) -> Any:
    lexicon = model.lexicon
    tables = [lexicon.word_pairs, lexicon.counts, lexicon.likeness, lexicon.links.squares]
    return passes, tables, [model.jumps, model.orientations, model.unlinked]
