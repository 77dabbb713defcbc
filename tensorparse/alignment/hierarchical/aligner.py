"""The paper's hierarchical aligner (T3): Logic C under a monolingual grammar times a lexicon."""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from einops import reduce

from tensorparse.alignment.hierarchical.crossing import Crossings, link_mask, one_to_one
from tensorparse.alignment.hierarchical.factored_grammar import ComponentEvidence, FactoredGrammar
from tensorparse.alignment.hierarchical.factored_parser import parse_factored
from tensorparse.alignment.hierarchical.source_forest import SourceForest
from tensorparse.alignment.words.aligner import Aligner
from tensorparse.alignment.words.bitext import LONGEST_SEGMENT, Pair, words_of
from tensorparse.alignment.words.pivot import PivotAligner
from tensorparse.errors import ChartTooLarge, InputError, TensorParseWarning
from tensorparse.estimation.batches import BATCH_INFERENCES
from tensorparse.formats.links import WordLink
from tensorparse.runtime.batching import for_each_measured_batch
from tensorparse.runtime.progress import progress_bar
from tensorparse.structures.multitree import Multitree
from tensorparse.treebanks.lexicalized import LexicalizedPCFG

#: With more pieces than this, the arrays alone number in the hundreds for each component.
MOST_PIECES = 3
# An input's size is the cube of its length times the fan-out, and a rate is a number of inferences
# for each unit of size. This one is assumed until a batch has been measured.
_FIRST_RATE = 10
# However few inferences a batch makes, its tables take as much memory as these rates would.
_FIRST_PASS_RATE, _GIVEN_TREE_RATE = 0.5, 0.1


class AlignmentBeam(NamedTuple):
    """How much of the search space is kept. `(inf, 0, 0, 0, inf)` keeps all of it."""

    cells: float
    """It has no effect: the first pass is on the dense chart, which keeps all of every cell."""
    constituents: float
    """The least posterior of a source constituent, in a first pass that ignores head words."""
    inferences: float
    """The least posterior of a source inference under the lexicalized grammar."""
    links: float
    """The least posterior of a link under the directional models."""
    crossing: float
    """How many more expected links may leave a constituent than must."""


#: An input that gets no multitree under one beam is tried under the next.
BEAMS = (
    AlignmentBeam(math.inf, 1e-2, 2e-2, 2e-2, 1.5),
    AlignmentBeam(math.inf, 1e-3, 1e-3, 1e-2, 3),
    AlignmentBeam(math.inf, 1e-3, 1e-2, 1e-2, math.inf),
)


class _ParallelInput(NamedTuple):
    number: int
    sentences: list[list[str]]
    tree: Multitree | None
    links: list[list[WordLink]] | None

    @property
    def length(self) -> int:
        return max(map(len, self.sentences))


class HierarchicalAligner:
    """Makes multitrees whose first component has the structure of a monolingual grammar's.

    `words` supplies the word-to-word models from the first component to the others, which get the
    dummy label λ and constituents of at most `fan_out` pieces. `grammar` may be left out if every
    call gives trees. It may be on another device than `words`, on whose `device` the rest is done.
    """

    def __init__(
        self,
        words: Aligner | PivotAligner,
        grammar: LexicalizedPCFG | None = None,
        *,
        fan_out: int = 1,
        beams: Sequence[AlignmentBeam] = BEAMS,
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
        link, or if the given constraints cannot be met within the fan-out. Nor is there one for an
        input whose tree is None, unless there is a grammar.
        """
        inputs = self._inputs(tuples, trees, links)
        pending = [
            one
            for one in inputs
            if all(one.sentences) and (one.tree is not None or self.grammar is not None)
        ]
        if long := sum(one.length > self.max_length for one in pending):
            _warn(f"{long} of the inputs get no multitree: more than {self.max_length} words")
        pending = [one for one in pending if one.length <= self.max_length]
        pending.sort(key=lambda one: one.length)
        found: dict[int, Multitree] = {}
        with progress_bar(progress, "multitrees", len(pending), "pairs") as bar:
            for beam in self.beams:
                # A batch has given trees for all its inputs or for none.
                for has_tree in (False, True):
                    alike = [one for one in pending if (one.tree is not None) == has_tree]
                    found |= self._align_in_batches(alike, beam, bar.update)
                pending = [one for one in pending if one.number not in found]
        return [found.get(one.number) for one in inputs]

    def _inputs(
        self,
        tuples: Iterable[Pair],
        trees: Sequence[Multitree | None] | None,
        links: Sequence[Sequence[Iterable[WordLink]]] | None,
    ) -> list[_ParallelInput]:
        rows = [words_of(row, len(self.aligners) + 1, n) for n, row in enumerate(tuples)]
        if trees is None and self.grammar is None:
            raise InputError("the hierarchical aligner needs a grammar, or a tree for each input")
        if trees is not None and len(trees) != len(rows):
            raise InputError(f"{len(trees)} trees were given for {len(rows)} inputs")
        if links is not None and list(map(len, links)) != [len(rows)] * len(self.aligners):
            raise InputError(
                f"links must hold {len(self.aligners)} lists, one for each component after the "
                f"first, each with the links of all {len(rows)} inputs"
            )
        inputs = []
        for n, row in enumerate(rows):
            tree = None if trees is None else trees[n]
            given = None if links is None else [sorted(set(column[n])) for column in links]
            if tree is not None and (len(tree.label) != 1 or len(tree.words()) != len(row[0])):
                raise InputError(
                    f"the tree of input {n + 1} must have one component of {len(row[0])} words"
                )
            for target, line in zip(row[1:], given or (), strict=False):
                for i, j in line:
                    if not (0 <= i < len(row[0]) and 0 <= j < len(target)):
                        raise InputError(f"the link {i}-{j} lies outside input {n + 1}")
            inputs.append(_ParallelInput(n, row, tree, given))
        return inputs

    def _align_in_batches(
        self, inputs: list[_ParallelInput], beam: AlignmentBeam, advance: Callable[[int], object]
    ) -> dict[int, Multitree]:
        """The multitrees that one beam finds, by the input's number."""
        found: dict[int, Multitree] = {}

        def size(one: _ParallelInput) -> int:
            return (one.length * self.fan_out) ** 3

        def work(batch: list[_ParallelInput]) -> float:
            trees, inferences = self._align(batch, beam)
            found.update((one.number, tree) for one, tree in zip(batch, trees, strict=True) if tree)
            advance(sum(tree is not None for tree in trees))
            least_rate = _FIRST_PASS_RATE if batch[0].tree is None else _GIVEN_TREE_RATE
            return max(inferences, least_rate * sum(map(size, batch)))

        def skip(one: _ParallelInput, error: ChartTooLarge) -> None:
            _warn(f"input {one.number + 1}: {error}")

        for_each_measured_batch(
            work, inputs, size, budget=BATCH_INFERENCES, rate=_FIRST_RATE, too_large=skip
        )
        return found

    def _align(
        self, batch: list[_ParallelInput], beam: AlignmentBeam
    ) -> tuple[list[Multitree | None], int]:
        """The best multitrees, and the number of inferences that they took."""
        inferences = 0
        if given := [one.tree for one in batch if one.tree is not None]:
            forest = SourceForest.of_trees(given, self.device)
        else:
            assert self.grammar is not None
            sources = [(one.sentences[0],) for one in batch]
            parses = self.grammar.parse(sources, threshold=beam.constituents)
            forest = SourceForest.of_parses(parses, beam.inferences).to(self.device)
            inferences = parses.inferences
            del parses
        if not len(forest.roots):
            return [None] * len(batch), inferences
        evidence = [self._evidence(batch, d, forest, beam) for d in range(len(self.aligners))]
        factored = FactoredGrammar(forest, evidence, self.fan_out, [one.sentences for one in batch])
        parses = parse_factored(factored)
        return parses.argmax(), max(inferences, parses.inferences)

    def _evidence(
        self, batch: list[_ParallelInput], d: int, forest: SourceForest, beam: AlignmentBeam
    ) -> ComponentEvidence:
        """What the word-to-word model says of component `d + 1`."""
        pairs = [(one.sentences[0], one.sentences[d + 1]) for one in batch]
        words = self.aligners[d].model.link_evidence(pairs)
        if batch[0].links is None:
            posteriors = words.plausible
            # A pair's likeliest link is always a candidate.
            likeliest = reduce(posteriors, "batch source target -> batch 1 1", "max")
            candidates = posteriors >= likeliest.clamp(max=beam.links)
            crossings = Crossings.near_the_least(beam.crossing, forest, posteriors)
        else:
            given = [one.links[d] for one in batch if one.links is not None]
            candidates = link_mask(given, words.mask.shape, self.device)
            crossings = Crossings.at_most(0.5, forest, one_to_one(candidates).float())
        candidates &= words.mask
        return ComponentEvidence(
            words.log_translations, words.log_frequencies, candidates, crossings
        )


def _warn(message: str) -> None:
    warnings.warn(message, TensorParseWarning, stacklevel=4)
