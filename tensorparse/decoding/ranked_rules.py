"""The productions that the edges of a forest can use, the best first."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from jaxtyping import Float64, Int64
from torch import Tensor

from tensorparse.decoding.beams import rank
from tensorparse.decoding.cells import CellGraph
from tensorparse.decoding.output_sides import OutputAlgebra, OutputSides, OutputSteps, output_sides
from tensorparse.decoding.weighted_models import WeightedModel
from tensorparse.deduction.logics.logic_c import LogicCT
from tensorparse.grammar.binarization import gathered_children
from tensorparse.ngrams.boundary_words import EMPTY
from tensorparse.runtime.interruption import check_limits
from tensorparse.sparse.forest import Forest
from tensorparse.sparse.items import take
from tensorparse.structures.production import COPY, Name
from tensorparse.structures.table import ProductionTable
from tensorparse.tensors.ragged import number_rows, offsets_of, ranges, where_true


@dataclass(frozen=True)
class RankedRules:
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
        cls,
        logic: LogicCT,
        forest: Forest,
        cells: CellGraph,
        models: Sequence[WeightedModel],
        lowest: float,
    ) -> "RankedRules":
        """Log weights count as at least `lowest`. Productions at -inf are left out."""
        inputs = logic.inputs
        # Edges share a list if they have the same productions with the same weights and words.
        first_axioms = forest.axioms[forest.offsets[1 : forest.first_item]]
        each_has_own_weights = inputs.scores[0].dim() == 2 or logic.terms.lexical is not None
        weighing_sentences = forest.sentences[1 : forest.first_item] * each_has_own_weights
        bundles, _ = number_rows(first_axioms, weighing_sentences)
        copied = _copied_arcs(logic, cells, logic.terms.source(first_axioms))
        lists, first_edges = number_rows(bundles.index_select(0, cells.terms - 1), copied)

        terms = cells.terms[first_edges]
        owners, entries = ranges(forest.offsets[terms], forest.offsets.diff()[terms])
        axioms = forest.axioms.index_select(0, entries)
        sentences = forest.sentences[terms].index_select(0, owners)
        weights = logic.log_weights(sentences, axioms, inputs.scores).double().clamp(min=lowest)
        owners, axioms, weights = take((owners, axioms, weights), where_true(weights > -math.inf))

        table = _filled_in(logic, axioms, copied[first_edges].index_select(0, owners))
        words = [*inputs.grammar.table.words, *inputs.words]
        sides, scores = [], weights
        for number, (component, model, weight, unknown_weight) in enumerate(models):
            check_limits()
            earlier = tuple(other.component for other in models[:number])
            side = output_sides(
                table, inputs.components, component, earlier, model.boundary_words, words
            )
            scores = scores + weight * side.log10_probs + unknown_weight * side.unknown_words
            sides.append(side)

        order = rank(owners, scores, len(first_edges))
        return cls(
            lists=lists,
            offsets=offsets_of(owners, len(first_edges)),
            axioms=axioms[order],
            log_weights=weights[order],
            scores=scores[order],
            sides=[side.at(order) for side in sides],
            table=table,
            rows=order,
            words=words,
            inputs=inputs.components,
        )

    def spell(
        self, rules: Int64[Tensor, " chosen"], component: int, algebra: OutputAlgebra
    ) -> OutputSides:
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
        first = OutputSteps.of(side.steps[0])
        places = first.place.masked_fill((side.openings[:, 0] != EMPTY) | (first.target != 0), -1)
        owners = torch.repeat_interleave(self.offsets.diff())
        none = torch.full_like(self.offsets[1:], -1)
        lowest = none.scatter_reduce(0, owners, places, "amin", include_self=False)
        highest = none.scatter_reduce(0, owners, places, "amax", include_self=False)
        return lowest.masked_fill_(lowest != highest, -1).index_select(0, self.lists)


def _filled_in(
    logic: LogicCT, axioms: Int64[Tensor, " rules"], copied: Int64[Tensor, " rules"]
) -> ProductionTable:
    """The axioms' productions. A copied word is that of its arc, numbered after the table's."""
    table = logic.inputs.grammar.table
    chosen = table.select(logic.terms.source(axioms))
    if COPY not in logic.index.word_ids:
        return chosen
    # A label that has this number is changed too, but only the words are read from here.
    arcs = copied.repeat_interleave(chosen.offsets.diff())
    is_copy = (chosen.symbols == logic.index.word_ids[COPY]) & (arcs >= 0)
    return replace(chosen, symbols=(arcs + len(table.words)).where(is_copy, chosen.symbols))


def _copied_arcs(
    logic: LogicCT, cells: CellGraph, productions: Int64[Tensor, " terms"]
) -> Int64[Tensor, " edges"]:
    """The arc whose word each edge copies, or -1, given a production of each of the terms."""
    index, table = logic.index, logic.inputs.grammar.table
    owners, slots = index.slots.expand(index.bundle_of[productions.clamp(min=0)])
    copying = productions[owners[index.copies(slots)]].unique()
    columns = torch.full_like(productions, -1)
    for number in copying[copying >= 0].tolist():
        children = table[number].children
        pattern = table.patterns[int(table.pattern[number])]
        order = gathered_children(pattern, logic.inputs.components)
        words = [getattr(children[child], "word", None) for child in order]
        columns.masked_fill_(productions == number, words.index(COPY))
    columns = columns.index_select(0, cells.terms - 1)
    arcs = ~cells.leaves.gather(1, columns.clamp(min=0)[:, None]).squeeze(1)
    return arcs.masked_fill_(columns < 0, -1)
