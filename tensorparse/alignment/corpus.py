"""Aligning a whole text: in blocks of bounded memory, which the processes of a group share."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import NamedTuple

from tensorparse.alignment.hierarchical.aligner import HierarchicalAligner
from tensorparse.alignment.words.bitext import Bitext
from tensorparse.alignment.words.linking import Linker
from tensorparse.alignment.words.pivot import PivotAligner
from tensorparse.formats.links import WordLink
from tensorparse.runtime.batching import chunks
from tensorparse.runtime.numbered_text import NumberedText
from tensorparse.runtime.processes import map_shared, process_count
from tensorparse.structures.multitree import Multitree

_TREES_AT_ONCE = 2**13


class PairAlignment(NamedTuple):
    """Of the pivot and one other component of a line. A link names the earlier component first."""

    links: list[WordLink]
    probabilities: list[float] | None
    """Of each link, unless the links are those of a multitree."""
    score: float
    """As `Aligner.scores`."""


class AlignedLine(NamedTuple):
    pairs: list[PairAlignment]
    tree: Multitree | None


@dataclass(frozen=True)
class CorpusAligner:
    """With a `hierarchical` aligner the links are those of its multitrees, and those of `words`
    where it finds none. Without one, `with_trees` asks for the ITG's multitrees."""

    words: PivotAligner
    hierarchical: HierarchicalAligner | None = None
    with_trees: bool = False
    generous: bool = False
    progress: bool = True

    def align(
        self,
        text: NumberedText,
        given_trees: Sequence[Multitree | None] | None = None,
        given_links: Sequence[list[WordLink]] | None = None,
    ) -> Iterator[AlignedLine]:
        """Each line's alignment, in order. Every process must call this, and gets them all."""
        columns = [self._word_links(text, other) for other in self.words.aligners]
        trees = self._trees(text, given_trees, given_links)
        for *pairs, tree in zip(*columns, trees, strict=True):
            if self.hierarchical is not None and tree is not None:
                pairs = [
                    PairAlignment(tree.links(0, other), None, pair.score)
                    for other, pair in enumerate(pairs, start=1)
                ]
            yield AlignedLine(pairs, tree)

    def _word_links(self, text: NumberedText, other: int) -> Iterator[PairAlignment]:
        pivot, aligner = self.words.pivot, self.words.aligners[other]
        bitext = Bitext(text.select([pivot, other]), aligner.model.jumps.device)
        linker = Linker(aligner.model, aligner.max_length, bitext, self.progress, shared=True)
        for found in linker.likely_links(self.generous):
            found = found.flipped() if other < pivot else found
            probabilities = found.by_pair(iter(found.probabilities.tolist()))
            yield from map(PairAlignment, found.lists(), probabilities, found.scores.tolist())

    def _trees(
        self,
        text: NumberedText,
        given_trees: Sequence[Multitree | None] | None,
        given_links: Sequence[list[WordLink]] | None,
    ) -> Iterator[Multitree | None]:
        def multitrees(lines: list[int]) -> list[Multitree | None]:
            block = text[lines[0] : lines[-1] + 1]
            rows = [block[line - lines[0]] for line in lines]
            if self.hierarchical is None:
                (aligner,) = self.words.aligners.values()
                return aligner.multitrees(rows, progress=self.progress)
            return self.hierarchical.multitrees(
                rows,
                trees=None if given_trees is None else [given_trees[line] for line in lines],
                links=None if given_links is None else [[given_links[line] for line in lines]],
                progress=self.progress,
            )

        if self.hierarchical is None and not self.with_trees:
            yield from repeat(None, len(text))
            return
        for lines in chunks(range(len(text)), process_count() * _TREES_AT_ONCE):
            yield from map_shared(multitrees, lines)
