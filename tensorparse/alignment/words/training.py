"""Expectation-maximization for the aligner: Model 1, then the HMM, then the ITG."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal

import torch
from jaxtyping import Float
from torch import Tensor

from tensorparse.alignment.words.bitext import Batch, Bitext
from tensorparse.alignment.words.directional import LONGEST_JUMP
from tensorparse.alignment.words.lexicon import SMALLEST_COUNT, Lexicon
from tensorparse.alignment.words.model import FIRST_LIKENESS, AlignmentModel
from tensorparse.alignment.words.spelling import GRADES
from tensorparse.errors import InputError
from tensorparse.formats.text import FilePath
from tensorparse.runtime.checkpoints import Checkpoint, fingerprint
from tensorparse.runtime.processes import gather, shard, sum_across_processes
from tensorparse.runtime.progress import progress_bar

Stage = Literal["Model 1", "HMM", "ITG"]
STAGES: tuple[Stage, ...] = ("Model 1", "HMM", "ITG")

#: The share of jumps that is spread evenly, or EM would unlearn the long ones that it misses.
_EVEN_JUMPS = 0.1
#: Agreement favours one-to-one links, and would end all jumps of size 0, which compounds need.
_LEAST_STAY = 0.05


def train_model(
    text: Bitext, stages: Sequence[Stage], max_length: int, progress: bool, path: FilePath | None
) -> AlignmentModel:
    """One pass over the text for each of `stages`, with a checkpoint at `path` after each."""
    corpus = fingerprint([text.source.words, text.target.words, *text.tokens, text.lengths])
    run = {"job": "align", "the text": corpus, "passes": stages, "max_length": max_length}
    if any(other != run for other in gather(run)):
        raise InputError("every process must be given the whole text and the same settings")
    checkpoint = Checkpoint(path, run)
    model, done = AlignmentModel.untrained(text), 0
    if (state := checkpoint.load(text.device)) is not None:
        done, lexicon, others = state
        model = AlignmentModel(Lexicon(text.source, text.target, *lexicon), *others)
    for number, stage in enumerate(stages[done:], done + 1):
        title = f"pass {number}/{len(stages)}, {stage}" if progress else None
        model = reestimate(model, text, stage, max_length, title)
        checkpoint.save(_state(model, number))
    return replace(model, lexicon=replace(model.lexicon, squares=None))


def reestimate(
    model: AlignmentModel, text: Bitext, stage: Stage, max_length: int, title: str | None = None
) -> AlignmentModel:
    """One step of EM. Each process counts over its share of the batches."""
    # In float64 the order of summing, and so the number of processes, hardly shows.
    zeros: Callable[..., Tensor] = text.lengths.double().new_zeros
    counts, squares = zeros(2, len(text.word_pairs))
    jumps, nodes = zeros(model.jumps.shape), zeros(2)
    for batch, rows, ratios in scored_batches(model, text, list(shard(text.buckets)), title):
        directions = (model.diagonal if stage == "Model 1" else model.markov)(ratios, batch)
        jumps += torch.stack([choices.jumps for choices in directions])
        if stage == "ITG":
            links, expected_nodes = model.inside_outside(directions, batch, max_length)
            nodes += expected_nodes
        elif stage == "HMM":
            # On its own, the HMM would forget the pairs of words that always stand far apart.
            links = (directions.agreed + directions.agreed_freely) / 2
        else:
            links = directions.agreed
        posteriors = links.flatten().double()
        counts.index_add_(0, rows.flatten(), posteriors)
        squares.index_add_(0, rows.flatten(), posteriors.square())
    sum_across_processes(counts, squares, jumps, nodes)

    kept = (counts >= SMALLEST_COUNT).nonzero()[:, 0]
    lexicon = Lexicon(
        text.source,
        text.target,
        text.word_pairs[kept],
        counts[kept].float(),
        _likeness(text, counts),
        squares[kept].float(),
    )
    words = text.lengths.sum(0).clamp(min=1)
    return AlignmentModel(
        lexicon,
        model.jumps if stage == "Model 1" else _jump_probabilities(jumps),
        _add_one(nodes) if stage == "ITG" else _orientations(jumps),
        (1 - counts.sum() / words).float().clamp(1e-3, 1),
    )


def scored_batches(
    model: AlignmentModel, text: Bitext, buckets: Sequence[Tensor], title: str | None
) -> Iterator[tuple[Batch, Tensor, Float[Tensor, "2 B N M"]]]:
    """Each bucket's batch, with its cells' rows of `word_pairs` and their ratios."""
    ratios = model.lexicon.ratios(text)
    total = sum(map(len, buckets))
    with progress_bar(title is not None, title, total, "pairs") as bar:
        for bucket in buckets:
            batch = text.batch(bucket)
            rows = text.rows(batch)
            yield batch, rows, torch.stack([direction.take(rows) for direction in ratios])
            bar.update(len(bucket))


def _likeness(text: Bitext, counts: Float[Tensor, " rows"]) -> Float[Tensor, " grades"]:
    """Each grade's share of the links, over its share of all word pairs."""
    sources, targets = text.word_pairs.T
    # Rare words are the ones that rely on spelling, so every word gets about one vote.
    occurrences = text.source.frequencies.take(sources).maximum(
        text.target.frequencies.take(targets)
    )
    linked, seen = (
        counts.new_zeros(GRADES).index_add_(0, text.likeness, votes.double() / occurrences)
        for votes in (counts, text.cooccurrences)
    )
    # One imagined link for each grade draws the ratio of a rare grade towards its first value.
    expected = seen * linked.sum() / seen.sum().clamp(min=1e-9)
    return ((linked + 1) / (expected + 1 / counts.new_tensor(FIRST_LIKENESS))).float()


def _jump_probabilities(jumps: Float[Tensor, "2 jumps"]) -> Float[Tensor, "2 jumps"]:
    probabilities = (1 - _EVEN_JUMPS) * _add_one(jumps) + _EVEN_JUMPS / jumps.shape[1]
    probabilities[:, LONGEST_JUMP].clamp_(min=_LEAST_STAY)
    return probabilities / probabilities.sum(1, keepdim=True)


def _orientations(jumps: Float[Tensor, "2 jumps"]) -> Float[Tensor, "2"]:
    """A start for the ITG: a jump forward is like a straight node, and one back an inverted."""
    return _add_one(
        torch.stack([jumps[:, LONGEST_JUMP + 1 :].sum(), jumps[:, :LONGEST_JUMP].sum()])
    )


def _add_one(counts: Tensor) -> Tensor:
    return ((counts + 1) / (counts + 1).sum(-1, keepdim=True)).float()


def _state(model: AlignmentModel, passes: int) -> Any:
    lexicon = model.lexicon
    tables = [lexicon.word_pairs, lexicon.counts, lexicon.likeness, lexicon.squares]
    return passes, tables, [model.jumps, model.orientations, model.unlinked]
