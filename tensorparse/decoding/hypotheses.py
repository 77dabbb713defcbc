"""What a derivation spells, and the values of its features."""

import math
from collections.abc import Hashable, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import torch
from jaxtyping import Float64, Int64
from torch import Tensor

from tensorparse.decoding.weighted_models import feature_name
from tensorparse.deduction.logics.logic_c import LogicCT
from tensorparse.formats.arpa import UNKNOWN
from tensorparse.formats.feature_weights import LATTICE_COST
from tensorparse.formats.features import Features
from tensorparse.formats.plf import FeatureLattice
from tensorparse.grammar.binarization import gathered_children
from tensorparse.grammar.grammar import Grammar
from tensorparse.ngrams.language_model import LanguageModel
from tensorparse.sparse.items import Item, Layout
from tensorparse.sparse.proofs import Build
from tensorparse.structures.production import COPY
from tensorparse.tensors.ragged import Groups, number_rows

OutputWords = tuple[str, ...]
#: For each piece of the outputs: its words, and a (child, piece) for each part of a child.
OutputTemplate = list[list[str | tuple[int, int]]]
FeatureTotals = list[dict[str, float]]

# cdec's word penalty.
_PER_WORD = -1 / math.log(10)
# Logic CT builds from axioms alone, and never looks at the item.
_UNREAD_ITEM = Item(Layout(), ())


class Hypothesis(NamedTuple):
    """A subtree. That of an input word has the word as its one piece, for a production to copy."""

    pieces: tuple[OutputWords, ...]  # of all the output components in turn
    axioms: tuple[int, ...]  # of Logic CT
    tree: Any = None


def build_production(
    build: Build, axiom: int, leaves: Sequence[int], subtrees: Sequence[Any]
) -> tuple[Any, ...]:
    """What Logic CT's `build` makes of a whole production, whose leaves are as in `CellGraph`."""
    remaining, parts = iter(subtrees), []
    for leaf in leaves:
        if leaf > 0:
            parts.append(next(remaining))
        elif leaf < 0:
            parts += build(_UNREAD_ITEM, ~leaf, (), ())
    return build(_UNREAD_ITEM, axiom, tuple(parts), ())


def word_penalties(grammar: Grammar, inputs: Sequence[int]) -> dict[str, Float64[Tensor, " P"]]:
    """cdec's `WordPenalty` for each output component, unless the grammar has it as a feature."""
    penalties, table = {}, grammar.table
    for d in range(grammar.components):
        name = feature_name("WordPenalty", d)
        if d not in inputs and not (grammar.features and name in grammar.features.names):
            counts = [
                sum(is_word[index - 1] for index in chain(*arrays[d]))
                for arrays, is_word in table.patterns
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
        self._templates: dict[int, OutputTemplate] = {}

    def build(
        self, item: Item, axiom: int | None, left: tuple[Any, ...], right: tuple[Any, ...]
    ) -> tuple[Hypothesis, ...]:
        """A `build` for the inferences of Logic CT."""
        children = left + right
        if axiom is None:
            return children
        if len(self.inputs.words) <= axiom < self.logic.terms.arcs:
            return (self.with_bypass(children[0], axiom),)
        pieces = []
        for parts in self._templates.get(axiom) or self._template(axiom):
            words: OutputWords = ()
            for part in parts:
                if isinstance(part, str):
                    words += (part,)
                else:
                    child, piece = part
                    words += children[child].pieces[piece]
            pieces.append(words)
        axioms = sum([child.axioms for child in children], (axiom,))
        tree = None
        if self.trees:
            (tree,) = self.logic.build(item, axiom, tuple(child.tree for child in children), ())
        return (Hypothesis(tuple(pieces), axioms, tree),)

    @staticmethod
    def with_bypass(goal: Hypothesis, bypass: int) -> Hypothesis:
        """A goal that has taken lattice paths that read nothing."""
        return goal._replace(axioms=(*goal.axioms, bypass))

    @staticmethod
    def signature(parts: tuple[Hypothesis, ...]) -> Hashable:
        """What is equal for hypotheses with the same outputs."""
        return tuple([part.pieces for part in parts])

    def words(self, hypothesis: Hypothesis) -> tuple[OutputWords, ...]:
        """A goal's words in each output; it has none where the start is inactive."""
        pieces = iter(hypothesis.pieces)
        return tuple(() if self.grammar.start[d] is None else next(pieces) for d in self.outputs)

    def features(
        self, goals: Sequence[Hypothesis], models: Mapping[int, LanguageModel]
    ) -> FeatureTotals:
        """The features of each goal, without those that none of its productions has."""
        if not goals:
            return []
        tensor = self.inputs.lengths.new_tensor
        axioms = tensor(list(chain.from_iterable(goal.axioms for goal in goals)))
        owners = torch.repeat_interleave(tensor([len(goal.axioms) for goal in goals]))
        productions = self.logic.terms.source(axioms)
        is_arc = productions < 0
        totals: FeatureTotals = [{} for _ in goals]
        self._add_productions(totals, productions[~is_arc], owners[~is_arc])
        if self.inputs.lattices:
            self._add_arcs(totals, axioms[is_arc], owners[is_arc])

        outputs = zip(*map(self.words, goals), strict=True)
        for d, texts in zip(self.outputs, outputs, strict=True):
            penalty = feature_name("WordPenalty", d)
            fluency = feature_name("LanguageModel", d)
            unknown = feature_name("LanguageModel_OOV", d)
            for total, words in zip(totals, texts, strict=True):
                total.setdefault(penalty, len(words) * _PER_WORD)
            if model := models.get(d):
                scores = model.log10_prob(texts).tolist()
                for total, words, score in zip(totals, texts, scores, strict=True):
                    total[fluency] = score
                    total[unknown] = model.boundary_words.word_ids(words).count(UNKNOWN)
        return totals

    def _add_productions(
        self,
        totals: FeatureTotals,
        productions: Int64[Tensor, " uses"],
        owners: Int64[Tensor, " uses"],
    ) -> None:
        """The part of their log weights that no feature accounts for is the feature `Grammar`."""
        rest = log_weights = self.grammar.log_weights[productions].double()
        if self.grammar.features is not None:
            used = self.grammar.features.take(productions)
            _add_rows(totals, used, owners)
            rest = rest - used.dot(self.grammar.feature_weights or {})
            # What is left may be only the rounding of the features.
            rest = rest * (rest.abs() > 1e-4 * (1 + log_weights.abs()))
        _add_rows(totals, Features.from_dense(["Grammar"], rest[:, None]), owners)

    def _add_arcs(
        self, totals: FeatureTotals, arcs: Int64[Tensor, " uses"], owners: Int64[Tensor, " uses"]
    ) -> None:
        inputs = self.inputs
        of_lattices = [
            lattice.features
            if isinstance(lattice, FeatureLattice) and self.grammar.feature_weights is not None
            else Features.from_dense([LATTICE_COST], lattice.log_weights[:, None].double())
            for lattice in inputs.lattices
        ]
        features = Features.concatenate([part.to(inputs.device) for part in of_lattices])
        rows, steps = Groups.by(inputs.path_owner, inputs.arcs_and_bypasses).expand(arcs)
        _add_rows(totals, features.take(inputs.path_arc[steps]), owners[rows])

    def _template(self, axiom: int) -> OutputTemplate:
        if (number := self.logic.terms.production(axiom)) < 0:
            return self._templates.setdefault(axiom, [[self.inputs.words[axiom]]])
        table = self.grammar.table
        pattern = table.patterns[self._pattern[number]]
        symbols = self._symbols[self._offsets[number] : self._offsets[number + 1]].tolist()
        words = [
            table.words[s] if word else None
            for s, word in zip(symbols, pattern.terminals, strict=True)
        ]
        order = gathered_children(pattern, self.inputs.components)
        copied = [(place, 0) for place, child in enumerate(order) if words[child] == COPY]
        used = [0] * len(symbols)
        template: OutputTemplate = []
        for piece in chain.from_iterable(pattern.arrays[d] for d in self.outputs):
            parts: list[str | tuple[int, int]] = []
            for child in (index - 1 for index in piece):
                if words[child] is None:
                    parts.append((order.index(child), used[child]))
                    used[child] += 1
                elif words[child] == COPY and copied:
                    parts.append(copied[0])
                else:
                    parts.append(str(words[child]))
            template.append(parts)
        return self._templates.setdefault(axiom, template)


def _add_rows(totals: FeatureTotals, features: Features, owners: Int64[Tensor, " rows"]) -> None:
    """Add each row of `features` to the total of its owner."""
    owners = owners.repeat_interleave(features.offsets.diff())
    numbers, first = number_rows(owners, features.columns.long())
    values = features.values.double()
    sums = values.new_zeros(len(first)).index_add_(0, numbers, values)
    entries = owners[first].tolist(), features.columns[first].tolist(), sums.tolist()
    for owner, column, value in zip(*entries, strict=True):
        name = features.names[column]
        totals[owner][name] = totals[owner].get(name, 0.0) + value
