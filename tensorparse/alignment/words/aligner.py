"""The word aligner: a lexicon learned from a bitext, and an ITG trained over it."""

import warnings
from collections.abc import Callable, Iterable, Iterator

import torch
from jaxtyping import Float
from torch import Tensor

from tensorparse.alignment.words.bitext import Batch, Bitext, Pair, words_of
from tensorparse.alignment.words.decoding import (
    add_doubtful_links,
    at_least_one,
    grow_links,
    mutual_choices,
)
from tensorparse.alignment.words.lexicon import Lexicon
from tensorparse.alignment.words.model import AlignmentModel, Directions
from tensorparse.alignment.words.storage import Stored, read_models, write_models
from tensorparse.alignment.words.training import STAGES, scored_batches, train_model
from tensorparse.dense.itg.trees import alignment_tree, bracket
from tensorparse.errors import InputError, TensorParseWarning
from tensorparse.formats.links import WordLink
from tensorparse.formats.text import FilePath
from tensorparse.runtime.batching import chunks as chunks
from tensorparse.structures.multitree import Multitree

#: Text is aligned this many pairs at a time, so that its table of word pairs stays small.
PAIRS_AT_ONCE = 2**15


class Aligner:
    """Links the words of sentences to those of their translations.

    >>> pairs = [("a house", "ein Haus"), ("a book", "ein Buch"), ("the book", "das Buch")]
    >>> Aligner.train(pairs).align([("the house", "das Haus")])
    [[(0, 0), (1, 1)]]

    A sentence is a string of tokens separated by spaces, or a list of tokens. A pair with more than
    `max_length` words on a side is linked by the hidden Markov models alone, with a warning.
    """

    def __init__(self, model: AlignmentModel, max_length: int = 100) -> None:
        self.model, self.max_length = model, max_length

    def __repr__(self) -> str:
        return f"<Aligner with a {repr(self.lexicon)[1:]}"

    @classmethod
    def train(
        cls,
        pairs: Iterable[Pair],
        *,
        passes: tuple[int, int, int] = (2, 4, 1),
        max_length: int = 100,
        device: torch.device | str | None = None,
        progress: bool = False,
        checkpoint: FilePath | None = None,
    ) -> "Aligner":
        """Learn from `pairs` by EM, in as many `passes` of Model 1, of the HMM and of the ITG.

        The state is written to `checkpoint` after each pass, and a run that finds it resumes. In a
        group of processes, all must call this with the whole text; each counts over its share.
        """
        if len(passes) != len(STAGES) or any(not isinstance(n, int) or n < 0 for n in passes):
            raise InputError(f"passes must be three counts (Model 1, HMM, ITG), not {passes}")
        if max_length < 0:
            raise InputError(f"max_length must not be negative, but is {max_length}")
        stages = [stage for stage, n in zip(STAGES, passes, strict=True) for _ in range(n)]
        text = Bitext(pairs, torch.device(device or "cpu"))
        return cls(train_model(text, stages, max_length, progress, checkpoint), max_length)

    @classmethod
    def load(cls, path: FilePath, device: torch.device | str | None = None) -> "Aligner":
        """Read a file from `save` or from `tensorparse align --save`."""
        models, _, max_length = read_models(path, torch.device(device or "cpu"))
        if len(models) != 1:
            raise InputError(f"{path} aligns {len(models) + 1} languages; use PivotAligner.load")
        return cls(models[0], max_length)

    def save(self, path: FilePath) -> None:
        """Write the aligner as one safetensors file, which appears whole or not at all."""
        write_models(path, Stored([self.model], 0, self.max_length))

    @property
    def lexicon(self) -> Lexicon:
        """The word-to-word model, with `log_probabilities`, `log_frequencies`, `translations`."""
        return self.model.lexicon

    def align(
        self, pairs: Iterable[Pair], *, generous: bool = False, progress: bool = False
    ) -> list[list[WordLink]]:
        """For each pair, its sorted links as 0-based (source, target) positions.

        `generous` adds doubtful links, for uses in which an unlinked word does more harm.
        """

        def choose(directions: Directions, batch: Batch) -> Tensor:
            posteriors, _ = self.model.inside_outside(directions, batch, self.max_length)
            links, long = posteriors > 0.5, batch.lengths.amax(1) > self.max_length
            if long.any():
                links[long] = mutual_choices(directions, batch.lengths)[long]
            links = grow_links(links, directions)
            return add_doubtful_links(links, directions) if generous else links

        links = []
        for text in self._texts(pairs):
            self._warn_of_long_pairs(text)
            links += self._links(text, choose, "links" if progress else None)
        return links

    def posteriors(self, pairs: Iterable[Pair]) -> list[Float[Tensor, "n m"]]:
        """For each pair, the probability of each one-to-one link under the ITG."""
        tables: list[Tensor] = []
        for text in self._texts(pairs):
            self._warn_of_long_pairs(text)
            first = len(tables)
            tables += [self.model.jumps.new_zeros(n, m) for n, m in text.lengths.tolist()]
            for batch, directions in self._directions(text, None):
                posteriors, _ = self.model.inside_outside(directions, batch, self.max_length)
                for (number, i, j, n, m), table in zip(batch.places, posteriors, strict=True):
                    tables[first + number][i : i + n, j : j + m] = table[:n, :m]
        return tables

    def multitrees(
        self, pairs: Iterable[Pair], *, progress: bool = False
    ) -> list[Multitree | None]:
        """For each pair, the ITG's best multitree over its words, or None if a side is empty."""
        trees: list[Multitree | None] = []
        for chunk in chunks(_tokenized(pairs), PAIRS_AT_ONCE):
            text = Bitext(chunk, self.model.jumps.device)
            lines = self._links(text, self.model.viterbi, "multitrees" if progress else None)
            for (source, target), links in zip(chunk, lines, strict=True):
                nodes = bracket(links) if links else None
                trees.append(nodes and alignment_tree(nodes, source, target, name="X"))
        return trees

    def _links(
        self, text: Bitext, choose: Callable[[Directions, Batch], Tensor], title: str | None
    ) -> list[list[WordLink]]:
        links: list[list[WordLink]] = [[] for _ in range(len(text))]
        for batch, directions in self._directions(text, title):
            found = at_least_one(choose(directions, batch), directions.plausible).nonzero()
            found[:, 1:] += batch.starts[found[:, 0]]
            found[:, 0] = batch.pairs[found[:, 0]]
            for number, i, j in found.tolist():
                links[number].append((i, j))
        return [sorted(line) for line in links]

    def _texts(self, pairs: Iterable[Pair]) -> Iterator[Bitext]:
        for chunk in chunks(_tokenized(pairs), PAIRS_AT_ONCE):
            yield Bitext(chunk, self.model.jumps.device)

    def _directions(self, text: Bitext, title: str | None) -> Iterator[tuple[Batch, Directions]]:
        for batch, _, ratios in scored_batches(self.model, text, text.buckets, title):
            yield batch, self.model.markov(ratios, batch)

    def _warn_of_long_pairs(self, text: Bitext) -> None:
        sizes = text.lengths.amax(1) * (text.lengths.amin(1) > 0)
        if count := int((sizes > self.max_length).sum()):
            warnings.warn(
                f"{count} {'pair has' if count == 1 else 'pairs have'} more than "
                f"{self.max_length} words on a side (up to {int(sizes.max())}); the links of "
                "such a pair come from the hidden Markov models, without the ITG",
                TensorParseWarning,
                stacklevel=3,
            )


def _tokenized(pairs: Iterable[Pair]) -> Iterator[list[list[str]]]:
    return (words_of(pair, 2, number) for number, pair in enumerate(pairs))
