"""What a derivation spells, and the values of its features."""

import math
from collections.abc import Hashable, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import torch
from jaxtyping import Float64
from torch import Tensor

from tensorparse.decoding.logic_ctm import feature_name
from tensorparse.decoding.output_sides import gathered
from tensorparse.deduction.logics.logic_c import LogicCT
from tensorparse.formats.arpa import UNKNOWN
from tensorparse.formats.features import Features
from tensorparse.formats.hiero import LATTICE_COST
from tensorparse.formats.plf import FeatureLattice
from tensorparse.grammar.grammar import Grammar
from tensorparse.ngrams.language_model import LanguageModel
from tensorparse.sparse.items import Item
from tensorparse.structures.production import COPY
from tensorparse.tensors.ragged import Groups, number_rows

Words = tuple[str, ...]
#: For each piece of the outputs: its words, and a (child, piece) for each part of a child.
Template = list[list[str | tuple[int, int]]]
Totals = list[dict[str, float]]

_PER_WORD = -1 / math.log(10)


class Hypothesis(NamedTuple):
    """A subtree. That of an input word has the word as its one piece, for a production to copy."""

    pieces: tuple[Words, ...]  # of all the output components in turn
    axioms: tuple[int, ...]  # of Logic CT
    tree: Any = None


def word_penalties(grammar: Grammar, inputs: Sequence[int]) -> dict[str, Float64[Tensor, " P"]]:
    """cdec's `WordPenalty` for each output component, unless the grammar has it as a feature."""
    penalties, table = {}, grammar.table
    for d in range(grammar.components):
        name = feature_name("WordPenalty", d)
        if d not in inputs and not (grammar.features and name in grammar.features.names):
            counts = [
                sum(words[i - 1] for i in chain(*arrays[d])) for arrays, words in table.patterns
            ]
            penalties[name] = table.pattern.new_tensor(counts).double()[table.pattern] * _PER_WORD
    return penalties


class Hypotheses:
    """Builds hypotheses from the inferences of Logic CT, with their multitrees if `trees`."""

    def __init__(self, logic: LogicCT, trees: bool) -> None:
        self.logic, self.trees = logic, trees
        self.inputs, self.grammar = logic.inputs, logic.inputs.grammar
        self.outputs = [
            d for d in range(self.grammar.components) if d not in self.inputs.components
        ]
        table = self.grammar.table
        self._pattern, self._offsets, self._symbols = (
            column.cpu().numpy() for column in (table.pattern, table.offsets, table.symbols)
        )
        self._templates: dict[int, Template] = {}

    def build(
        self, item: Item, axiom: int | None, left: tuple[Any, ...], right: tuple[Any, ...]
    ) -> tuple[Hypothesis, ...]:
        children = left + right
        if axiom is None:
            return children
        pieces = []
        for parts in self._templates.get(axiom) or self._template(axiom):
            words: Words = ()
            for part in parts:
                words += (part,) if isinstance(part, str) else children[part[0]].pieces[part[1]]
            pieces.append(words)
        axioms = sum([child.axioms for child in children], (axiom,))
        tree = (
            self.logic.build(item, axiom, tuple(c.tree for c in children), ()) if self.trees else ()
        )
        return (Hypothesis(tuple(pieces), axioms, *tree),)

    @staticmethod
    def signature(parts: tuple[Hypothesis, ...]) -> Hashable:
        return tuple([part.pieces for part in parts])

    def words(self, hypothesis: Hypothesis) -> tuple[Words, ...]:
        """A goal's words in each output; it has none where the start is inactive."""
        pieces = iter(hypothesis.pieces)
        return tuple(() if self.grammar.start[d] is None else next(pieces) for d in self.outputs)

    def features(self, goals: Sequence[Hypothesis], models: Mapping[int, LanguageModel]) -> Totals:
        """The features of each goal, without those that none of its productions has."""
        if not goals:
            return []
        tensor = self.inputs.lengths.new_tensor
        axioms = tensor(list(chain.from_iterable(goal.axioms for goal in goals)))
        owners = torch.repeat_interleave(tensor([len(goal.axioms) for goal in goals]))
        productions = self.logic.terms.source(axioms)
        is_arc = productions < 0
        totals: Totals = [{} for _ in goals]
        self._add_productions(totals, productions[~is_arc], owners[~is_arc])
        if self.inputs.lattices:
            self._add_arcs(totals, axioms[is_arc], owners[is_arc])

        outputs = zip(*map(self.words, goals), strict=True)
        for d, texts in zip(self.outputs, outputs, strict=True):
            names = (
                feature_name(f, d) for f in ("WordPenalty", "LanguageModel", "LanguageModel_OOV")
            )
            penalty, fluency, unknown = names
            for total, words in zip(totals, texts, strict=True):
                total.setdefault(penalty, len(words) * _PER_WORD)
            if model := models.get(d):
                scores = model.log10_prob(texts).tolist()
                for total, words, score in zip(totals, texts, scores, strict=True):
                    total[fluency], total[unknown] = (
                        score,
                        model.boundary_words.word_ids(words).count(UNKNOWN),
                    )
        return totals

    def _add_productions(self, totals: Totals, productions: Tensor, owners: Tensor) -> None:
        """The part of their log weights that no feature accounts for is the feature `Grammar`."""
        rest = log_weights = self.grammar.log_weights[productions].double()
        if self.grammar.features is not None:
            used = self.grammar.features.take(productions)
            _add_rows(totals, used, owners)
            rest = rest - used.dot(self.grammar.feature_weights or {})
            rest = rest * (rest.abs() > 1e-4 * (1 + log_weights.abs()))
        _add_rows(totals, Features.from_dense(["Grammar"], rest[:, None]), owners)

    def _add_arcs(self, totals: Totals, arcs: Tensor, owners: Tensor) -> None:
        inputs = self.inputs
        of_lattices = [
            lattice.features
            if isinstance(lattice, FeatureLattice) and self.grammar.feature_weights is not None
            else Features.from_dense([LATTICE_COST], lattice.log_weights[:, None].double())
            for lattice in inputs.lattices
        ]
        features = Features.concatenate([part.to(inputs.device) for part in of_lattices])
        rows, steps = Groups.by(inputs.path_owner, len(inputs.words)).expand(arcs)
        _add_rows(totals, features.take(inputs.path_arc[steps]), owners[rows])

    def _template(self, axiom: int) -> Template:
        if (number := self.logic.terms.production(axiom)) < 0:
            return self._templates.setdefault(axiom, [[self.inputs.words[axiom]]])
        table = self.grammar.table
        pattern = table.patterns[self._pattern[number]]
        symbols = self._symbols[self._offsets[number] : self._offsets[number + 1]].tolist()
        words = [
            table.words[s] if word else None
            for s, word in zip(symbols, pattern.terminals, strict=True)
        ]
        order = gathered(pattern, self.inputs.components)
        copied = [(place, 0) for place, child in enumerate(order) if words[child] == COPY]
        used = [0] * len(symbols)
        template: Template = []
        for piece in (piece for d in self.outputs for piece in pattern.arrays[d]):
            template.append([])
            for child in (index - 1 for index in piece):
                if (word := words[child]) is None:
                    template[-1].append((order.index(child), used[child]))
                    used[child] += 1
                else:
                    template[-1].append(copied[0] if word == COPY and copied else str(word))
        return self._templates.setdefault(axiom, template)


def _add_rows(totals: Totals, features: Features, owners: Tensor) -> None:
    """Add each row of `features` to the total of its owner."""
    owners = owners.repeat_interleave(features.offsets.diff())
    numbers, first = number_rows(owners, features.columns.long())
    values = features.values.double()
    sums = values.new_zeros(len(first)).index_add_(0, numbers, values)
    entries = owners[first].tolist(), features.columns[first].tolist(), sums.tolist()
    for owner, column, value in zip(*entries, strict=True):
        name = features.names[column]
        totals[owner][name] = totals[owner].get(name, 0.0) + value
