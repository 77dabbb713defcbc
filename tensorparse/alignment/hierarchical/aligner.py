"""The paper's hierarchical aligner (T3): Logic C under a monolingual grammar times a lexicon."""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from tensorparse.alignment.hierarchical.crossing import Crossings
from tensorparse.alignment.hierarchical.factored_grammar import Evidence, Imitation
from tensorparse.alignment.hierarchical.source_forest import SourceForest
from tensorparse.alignment.words.aligner import Aligner
from tensorparse.alignment.words.bitext import LONGEST_SEGMENT, Pair, words_of
from tensorparse.alignment.words.pivot import PivotAligner
from tensorparse.deduction.constraints import Posterior
from tensorparse.deduction.logics.logic_c import LogicC
from tensorparse.deduction.pruning import Threshold
from tensorparse.errors import ChartTooLarge, InputError, TensorParseWarning
from tensorparse.formats.links import WordLink
from tensorparse.parser.parser import Parser, parse
from tensorparse.semirings import Viterbi
from tensorparse.structures.multitree import Multitree
from tensorparse.treebanks.lexicalized import LexicalizedPCFG

#: With more pieces than this, the arrays alone number in the hundreds for each component.
MOST_PIECES = 3
#: A batch holds about this sum of cubed sentence lengths.
_BATCH_WORK = 2**17


class Beam(NamedTuple):
    """How much of the search space is kept. `Beam(inf, 0, 0, 0, inf)` keeps all of it."""

    cells: float
    """How many nats a source item may lie under its cell's best, in a first pass without words."""
    constituents: float
    """The least posterior of a source constituent in that pass."""
    inferences: float
    """The least posterior of a source inference under the lexicalized grammar."""
    links: float
    """The least posterior of a link under the directional models."""
    crossing: float
    """How many more expected links may leave a constituent than must."""


#: An input that gets no multitree under one beam is tried under the next.
BEAMS = (
    Beam(5, 1e-2, 2e-2, 2e-2, 1.5),
    Beam(10, 1e-3, 1e-3, 1e-2, 3),
    Beam(math.inf, 1e-3, 1e-2, 1e-2, math.inf),
)


class _Input(NamedTuple):
    number: int
    row: list[list[str]]
    tree: Multitree | None
    links: list[list[WordLink]] | None


class HierarchicalAligner:
    """Makes multitrees whose first component has the structure of a monolingual grammar's.

    `words` supplies the word-to-word models from the first component to the others, which get the
    dummy label λ and constituents of at most `fan_out` pieces. `grammar` may be left out if every
    call gives trees.
    """

    def __init__(
        self,
        words: Aligner | PivotAligner,
        grammar: LexicalizedPCFG | None = None,
        *,
        fan_out: int = 1,
        beams: Sequence[Beam] = BEAMS,
    ) -> None:
        if not 1 <= fan_out <= MOST_PIECES:
            raise InputError(f"the fan-out must be from 1 to {MOST_PIECES}, not {fan_out}")
        if isinstance(words, PivotAligner) and words.pivot != 0:
            raise InputError("the grammar is for the first component, so that must be the pivot")
        self.aligners = [words] if isinstance(words, Aligner) else list(words.aligners.values())
        self.grammar, self.fan_out, self.beams = grammar, fan_out, beams
        self.max_length = min(LONGEST_SEGMENT, *(aligner.max_length for aligner in self.aligners))
        self.device = self.aligners[0].model.jumps.device

    @torch.no_grad()
    def multitrees(
        self,
        tuples: Iterable[Pair],
        *,
        trees: Sequence[Multitree | None] | None = None,
        links: Sequence[Sequence[Iterable[WordLink]]] | None = None,
        progress: bool = False,
    ) -> list[Multitree | None]:
        """The best multitree of each tuple, or None. Its `links(0, d)` are one-to-one.

        `trees[n]` fixes the structure of the first component of tuple n. `links[d - 1][n]` are its
        only possible links to component d; those that are one-to-one must all be kept.

        There is no multitree if a component is empty, is over the aligner's `max_length` or has no
        link, or if the given constraints cannot be met within the fan-out.
        """
        inputs = self._inputs(tuples, trees, links)
        found: list[Multitree | None] = [None] * len(inputs)
        pending = [one for one in inputs if all(one.row)]
        if long := sum(max(map(len, one.row)) > self.max_length for one in pending):
            _warn(f"{long} of the inputs get no multitree: more than {self.max_length} words")
            pending = [one for one in pending if max(map(len, one.row)) <= self.max_length]
        title, total = "multitrees", len(pending)
        with tqdm(desc=title, total=total, unit=" pairs", leave=False, disable=not progress) as bar:
            for beam in self.beams:
                for batch in _batches(pending, _BATCH_WORK // self.fan_out**3):
                    for one, tree in zip(batch, self._within_memory(batch, beam), strict=True):
                        found[one.number] = tree
                        bar.update(tree is not None)
                pending = [one for one in pending if found[one.number] is None]
        return found

    def _inputs(
        self,
        tuples: Iterable[Pair],
        trees: Sequence[Multitree | None] | None,
        links: Sequence[Sequence[Iterable[WordLink]]] | None,
    ) -> list[_Input]:
        rows = [words_of(row, len(self.aligners) + 1, n) for n, row in enumerate(tuples)]
        if trees is None and self.grammar is None:
            raise InputError("the hierarchical aligner needs a grammar, or a tree for each input")
        if trees is not None and len(trees) != len(rows):
            raise InputError(f"{len(trees)} trees were given for {len(rows)} inputs")
        if links is not None and [len(c) for c in links] != [len(rows)] * len(self.aligners):
            raise InputError(
                f"links must hold {len(self.aligners)} lists, one for each component after the "
                f"first, each with the links of all {len(rows)} inputs"
            )
        inputs = []
        for n, row in enumerate(rows):
            tree = None if trees is None else trees[n]
            given = None if links is None else [sorted(set(column[n])) for column in links]
            if tree is None and self.grammar is None and all(row):
                raise InputError(f"input {n + 1} has no tree, and there is no grammar")
            if tree is not None and (len(tree.label) != 1 or len(tree.words()) != len(row[0])):
                raise InputError(
                    f"the tree of input {n + 1} must have one component of {len(row[0])} words"
                )
            for words, line in zip(row[1:], given or (), strict=False):
                for i, j in line:
                    if not (0 <= i < len(row[0]) and 0 <= j < len(words)):
                        raise InputError(f"the link {i}-{j} lies outside input {n + 1}")
            inputs.append(_Input(n, row, tree, given))
        return inputs

    def _within_memory(self, batch: list[_Input], beam: Beam) -> list[Multitree | None]:
        try:
            return self._align(batch, beam)
        except ChartTooLarge as error:
            if len(batch) == 1:
                _warn(f"input {batch[0].number + 1}: {error}")
                return [None]
        halves = batch[: len(batch) // 2], batch[len(batch) // 2 :]
        return [tree for half in halves for tree in self._within_memory(half, beam)]

    def _align(self, batch: list[_Input], beam: Beam) -> list[Multitree | None]:
        if given := [one.tree for one in batch if one.tree is not None]:
            forest = SourceForest.of_trees(given, self.device)
        else:
            forest = self._parse_sources([(one.row[0],) for one in batch], beam)
        if not len(forest.roots):
            return [None] * len(batch)
        evidence = [self._evidence(batch, d, forest, beam) for d in range(len(self.aligners))]
        imitation = Imitation(forest, evidence, self.fan_out, [one.row for one in batch])
        parser = Parser(
            imitation.grammar, logic=LogicC, semiring=Viterbi(), pruning=imitation.pruning
        )
        best = parser(imitation.inputs).argmax()
        return [tree and imitation.restore(tree, number) for number, tree in enumerate(best)]

    def _parse_sources(self, sentences: list[tuple[list[str]]], beam: Beam) -> SourceForest:
        assert self.grammar is not None
        coarse = parse(self.grammar.grammar, sentences, pruning=Threshold(beam.cells))
        likely = Posterior(coarse, beam.constituents, lambda link: link)
        parses = parse(self.grammar.bilexical(), sentences, pruning=likely)
        return SourceForest.of_parses(parses, beam.inferences)

    def _evidence(self, batch: list[_Input], d: int, forest: SourceForest, beam: Beam) -> Evidence:
        pairs = [(one.row[0], one.row[d + 1]) for one in batch]
        words = self.aligners[d].model.link_evidence(pairs)
        if batch[0].links is None:
            posteriors = words.plausible
            candidates = posteriors >= posteriors.amax((1, 2), keepdim=True).clamp(max=beam.links)
            crossings = Crossings.near_the_least(beam.crossing, forest, posteriors)
        else:
            candidates = _link_mask([(one.links or [])[d] for one in batch], words.mask)
            alone = (candidates.sum(1, keepdim=True) == 1) & (candidates.sum(2, keepdim=True) == 1)
            crossings = Crossings.at_most(0.5, forest, (candidates & alone).float())
        candidates &= words.mask
        return Evidence(words.log_translations, words.log_frequencies, candidates, crossings)


def _batches(inputs: list[_Input], work: int) -> Iterator[list[_Input]]:
    """Inputs of like length. Those with a given tree are kept apart from those without."""
    for given in (False, True):
        batch, total = [], 0
        chosen = (one for one in inputs if (one.tree is not None) == given)
        for one in sorted(chosen, key=lambda one: max(map(len, one.row))):
            batch.append(one)
            total += max(map(len, one.row)) ** 3
            if total >= work:
                yield batch
                batch, total = [], 0
        if batch:
            yield batch


def _link_mask(links: list[list[WordLink]], like: Tensor) -> Tensor:
    cells = [(b, i, j) for b, line in enumerate(links) for i, j in line]
    mask = torch.zeros_like(like)
    mask[torch.tensor(cells, dtype=torch.long, device=like.device).view(-1, 3).unbind(1)] = True
    return mask


def _warn(message: str) -> None:
    warnings.warn(message, TensorParseWarning, stacklevel=4)
