"""The productions that the edges of a forest can use, in order of promise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from jaxtyping import Float64, Int64
from torch import Tensor

from tensorparse.decoding.beams import rank
from tensorparse.decoding.cells import Cells
from tensorparse.decoding.output_sides import (
    Algebra,
    OutputSides,
    gathered,
    output_sides,
)
from tensorparse.deduction.logics.logic_c import LogicCT
from tensorparse.ngrams.boundary_words import EMPTY
from tensorparse.ngrams.language_model import LanguageModel
from tensorparse.sparse.forest import Forest
from tensorparse.sparse.items import take
from tensorparse.structures.production import COPY, Name
from tensorparse.structures.table import ProductionTable
from tensorparse.tensors.ragged import number_rows, offsets_of, ranges, where_true


class WeightedModel(NamedTuple):
    """The language model of one output component, and the weights of its two features."""

    component: int
    model: LanguageModel
    weight: float
    unknown_weight: float


@dataclass(frozen=True)
class Rules:
    """A *rule* is a production with its output words filled in, if it copies one from the input.

    Edge e may use the rules `offsets[lists[e]]:offsets[lists[e] + 1]`, whose `scores` fall. A score
    is the production's log weight plus the weighted score of the rule's own phrases.
    """

    lists: Int64[Tensor, " edges"]
    offsets: Int64[Tensor, " lists+1"]
    axioms: Int64[Tensor, " rules"]  # in Logic CT
    log_weights: Float64[Tensor, " rules"]
    scores: Float64[Tensor, " rules"]
    sides: list[OutputSides]  # for each model
    table: ProductionTable  # rule r is row `rows[r]`, whose terminals index `words`
    rows: Int64[Tensor, " rules"]
    words: list[Name]
    inputs: tuple[int, ...]

    @classmethod
    def of(
        cls, logic: LogicCT, forest: Forest, cells: Cells, models: Sequence[WeightedModel]
    ) -> "Rules":
        inputs, table = logic.inputs, logic.inputs.grammar.table
        # Edges share a list if they have the same productions with the same weights and words.
        names = forest.axioms[forest.offsets[1 : forest.first_item]]
        own_weights = inputs.scores[0].dim() == 2 or logic.terms.lexical is not None
        bundles, _ = number_rows(names, forest.sentences[1 : forest.first_item] * own_weights)
        copied = _copied_arcs(logic, cells, logic.terms.source(names))
        lists, first = number_rows(bundles.index_select(0, cells.terms - 1), copied)

        terms = cells.terms[first]
        owners, entries = ranges(forest.offsets[terms], forest.offsets.diff()[terms])
        axioms = forest.axioms.index_select(0, entries)
        sentences = forest.sentences[terms].index_select(0, owners)
        weights = logic.log_weights(sentences, axioms, inputs.scores).double()
        allowed = where_true(weights > -math.inf)
        owners, axioms, weights = owners[allowed], axioms[allowed], weights[allowed]
        copied = copied[first].index_select(0, owners)

        chosen = table.select(logic.terms.source(axioms))
        if COPY in logic.index.word_ids:
            # A label that has this number is changed too, but only the words are read from here.
            arcs = copied.repeat_interleave(chosen.offsets.diff())
            open_words = (chosen.symbols == logic.index.word_ids[COPY]) & (arcs >= 0)
            chosen = replace(
                chosen, symbols=(arcs + len(table.words)).where(open_words, chosen.symbols)
            )
        sides, scores, words = [], weights, [*table.words, *inputs.words]
        for number, (component, model, weight, unknown_weight) in enumerate(models):
            earlier = tuple(other.component for other in models[:number])
            side = output_sides(
                chosen, inputs.components, component, earlier, model.boundary_words, words
            )
            scores = scores + weight * side.log10_probs + unknown_weight * side.unknown_words
            sides.append(side)

        order = rank(owners, scores, len(first))
        axioms, weights, scores = take((axioms, weights, scores), order)
        offsets, sides = offsets_of(owners, len(first)), [side.take(order) for side in sides]
        return cls(
            lists, offsets, axioms, weights, scores, sides, chosen, order, words, inputs.components
        )

    def spell(self, rules: Tensor, component: int, algebra: Algebra) -> OutputSides:
        """The sides of some rules in one component, under another algebra than a model's."""
        table = self.table.select(self.rows[rules])
        return output_sides(table, self.inputs, component, (), algebra, self.words)

    def ceilings(self) -> Float64[Tensor, " edges"]:
        """The score of each edge's best rule."""
        best = torch.nn.functional.pad(self.scores, (0, 1))[self.offsets[:-1]]
        return best.masked_fill_(self.offsets.diff() == 0, -math.inf).index_select(0, self.lists)

    def leaders(self, side: OutputSides) -> Int64[Tensor, " edges"]:
        """The place of the child that starts the output in all of an edge's rules, or -1."""
        if not len(side.steps):
            return torch.full_like(self.lists, -1)
        place, _, target, *_ = side.steps[0].T
        places = place.masked_fill((side.openings[:, 0] != EMPTY) | (target != 0), -1)
        owners = torch.repeat_interleave(self.offsets.diff())
        low, high = (
            self.offsets[1:].scatter_reduce(0, owners, places, extreme, include_self=False)
            for extreme in ("amin", "amax")
        )
        return low.masked_fill_(low != high, -1).index_select(0, self.lists)


def _copied_arcs(logic: LogicCT, cells: Cells, productions: Tensor) -> Int64[Tensor, " edges"]:
    """The arc whose word each edge copies, or -1, given a production of each of the terms."""
    index, table = logic.index, logic.inputs.grammar.table
    owners, slots = index.slots.expand(index.bundle_of[productions.clamp(min=0)])
    copying = productions[owners[index.copies(slots)]].unique()
    columns = torch.full_like(productions, -1)
    for number in copying[copying >= 0].tolist():
        children = table[number].children
        order = gathered(table.patterns[int(table.pattern[number])], logic.inputs.components)
        words = [getattr(children[child], "word", None) for child in order]
        columns.masked_fill_(productions == number, words.index(COPY))
    columns = columns.index_select(0, cells.terms - 1)
    arcs = ~cells.leaves.gather(1, columns.clamp(min=0)[:, None]).squeeze(1)
    return arcs.masked_fill_(columns < 0, -1)
