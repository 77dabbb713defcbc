"""What a derivation of Logic CTM spells, and the values of its features."""

import math
from collections.abc import Hashable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import torch
from jaxtyping import Float64
from torch import Tensor

from tensorparse.formats.arpa import UNKNOWN
from tensorparse.formats.features import Features
from tensorparse.formats.plf import FeatureLattice
from tensorparse.formats.hiero import LATTICE_COST
from tensorparse.grammar.grammar import Grammar
from tensorparse.sparse.items import Item
from tensorparse.structures.multitree import Multitree
from tensorparse.structures.production import COPY
from tensorparse.structures.ragged import Groups, number_rows
from tensorparse.translation.decoding.logic_ctm import LogicCTM, feature_name
from tensorparse.translation.decoding.output_sides import gathered

Words = tuple[str, ...]
#: For each piece of the outputs: its words, and a (child, piece) for each part of a child.
Template = list[list[str | tuple[int, int]]]


class Hypothesis(NamedTuple):
    pieces: tuple[Words, ...]  # of all the output components in turn
    uses: tuple[int, ...]  # the logic's axioms
    tree: Multitree | None


def word_penalties(grammar: Grammar, inputs: Sequence[int]) -> dict[str, Float64[Tensor, " P"]]:
    """cdec's `WordPenalty` for each output component, unless the grammar has that feature itself."""
    penalties, table = {}, grammar.table
    for d in range(grammar.components):
        name = feature_name("WordPenalty", d)
        if d not in inputs and not (grammar.features and name in grammar.features.names):
            counts = [
                sum(words[i - 1] for i in chain(*arrays[d])) for arrays, words in table.patterns
            ]
            penalties[name] = table.pattern.new_tensor(counts).double()[table.pattern] / -math.log(
                10
            )
    return penalties


class Hypotheses:
    """Builds hypotheses for a `Ranking`. It is much quicker than building multitrees."""

    def __init__(self, logic: LogicCTM, trees: bool) -> None:
        self.logic, self.trees, self.grammar = logic, trees, logic.inputs.grammar
        self.outputs = [
            d for d in range(self.grammar.components) if d not in logic.inputs.components
        ]
        self.productions = logic.translator.terms.source(logic.uses.axioms)
        table = self.grammar.table.select(self.productions)
        self._pattern, self._offsets, self._symbols, self._copied = (
            column.cpu().numpy()
            for column in (table.pattern, table.offsets, table.symbols, logic.uses.copied)
        )
        self._templates: dict[int, Template] = {}

    def build(
        self, item: Item, use: int | None, left: tuple[Any, ...], right: tuple[Any, ...]
    ) -> tuple[Hypothesis, ...]:
        children = left + right
        if use is None or use >= len(self._pattern):
            return children
        pieces = []
        for parts in self._templates.get(use) or self._template(use):
            words: Words = ()
            for part in parts:
                words += (part,) if isinstance(part, str) else children[part[0]].pieces[part[1]]
            pieces.append(words)
        uses = sum([child.uses for child in children], (use,))
        subtrees = (
            self.logic.build(item, use, tuple(c.tree for c in children), ())
            if self.trees
            else (None,)
        )
        return (Hypothesis(tuple(pieces), uses, *subtrees),)

    @staticmethod
    def signature(parts: tuple[Hypothesis, ...]) -> Hashable:
        return parts[0].pieces if len(parts) == 1 else tuple(part.pieces for part in parts)

    def features(self, hypotheses: Sequence[Hypothesis]) -> list[dict[str, float]]:
        """The features of complete hypotheses. A feature of productions is left out where none has it."""
        if not hypotheses:
            return []
        tensor, grammar = self.productions.new_tensor, self.grammar
        uses = tensor(list(chain.from_iterable(h.uses for h in hypotheses)))
        owners = torch.repeat_interleave(tensor([len(h.uses) for h in hypotheses]))
        productions = self.productions[uses]
        totals: list[dict[str, float]] = [{} for _ in hypotheses]

        # The part of the productions' log weights that no feature accounts for is one of its own.
        rest = log_weights = grammar.log_weights[productions].double()
        if grammar.features is not None:
            _add_sums(totals, used := grammar.features.take(productions), owners)
            rest = rest - used.dot(grammar.feature_weights or {})
            rest = rest * (rest.abs() > 1e-4 * (1 + log_weights.abs()))
        _add_sums(totals, Features.from_dense(["Grammar"], rest[:, None]), owners)
        if self.logic.inputs.lattices:
            self._add_lattice_features(totals, uses, owners)

        models = {weighted.component: weighted.model for weighted in self.logic.models}
        for d, texts in zip(
            self.outputs, zip(*map(self.words, hypotheses), strict=True), strict=True
        ):
            for total, words in zip(totals, texts, strict=True):
                total.setdefault(feature_name("WordPenalty", d), len(words) / -math.log(10))
            if model := models.get(d):
                for total, words, score in zip(
                    totals, texts, model.log10_prob(texts).tolist(), strict=True
                ):
                    total[feature_name("LanguageModel", d)] = score
                    total[feature_name("LanguageModel_OOV", d)] = model.word_ids(words).count(
                        UNKNOWN
                    )
        return totals

    def words(self, hypothesis: Hypothesis) -> tuple[Words, ...]:
        """A complete hypothesis's words in each output, which are none where the start is inactive."""
        pieces = iter(hypothesis.pieces)
        return tuple(() if self.grammar.start[d] is None else next(pieces) for d in self.outputs)

    def _add_lattice_features(
        self, totals: list[dict[str, float]], uses: Tensor, owners: Tensor
    ) -> None:
        inputs, leaves = self.logic.inputs, self.logic.uses.leaves[uses]
        of_arcs = [
            lattice.features
            if isinstance(lattice, FeatureLattice) and self.grammar.feature_weights is not None
            else Features.from_dense([LATTICE_COST], lattice.log_weights[:, None].double())
            for lattice in inputs.lattices
        ]
        rows, columns = (leaves < 0).nonzero(as_tuple=True)
        read, steps = Groups.by(inputs.path_owner, len(inputs.words)).expand(~leaves[rows, columns])
        features = Features.concatenate([part.to(inputs.device) for part in of_arcs])
        _add_sums(totals, features.take(inputs.path_arc[steps]), owners[rows[read]])

    def _template(self, use: int) -> Template:
        table, inputs = self.grammar.table, self.logic.inputs
        pattern = table.patterns[self._pattern[use]]
        symbols = self._symbols[self._offsets[use] : self._offsets[use + 1]].tolist()
        links = [c for c in gathered(pattern, inputs.components) if not pattern.terminals[c]]
        used = [0] * len(symbols)
        template: Template = []
        for piece in (piece for d in self.outputs for piece in pattern.arrays[d]):
            template.append([])
            for child in (index - 1 for index in piece):
                if not pattern.terminals[child]:
                    template[-1].append((links.index(child), used[child]))
                    used[child] += 1
                elif (word := table.words[symbols[child]]) == COPY and self._copied[use] >= 0:
                    template[-1].append(inputs.words[self._copied[use]])
                else:
                    template[-1].append(str(word))
        self._templates[use] = template
        return template


def _add_sums(totals: list[dict[str, float]], features: Features, owners: Tensor) -> None:
    """Add each row of `features` to the total of its owner."""
    owners = owners.repeat_interleave(features.offsets.diff())
    numbers, first = number_rows(owners, features.columns.long())
    sums = owners.new_zeros(len(first), dtype=torch.float64).index_add_(
        0, numbers, features.values.double()
    )
    for owner, column, value in zip(
        owners[first].tolist(), features.columns[first].tolist(), sums.tolist(), strict=True
    ):
        name = features.names[column]
        totals[owner][name] = totals[owner].get(name, 0.0) + value
