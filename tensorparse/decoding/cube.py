"""Cube pruning (Chiang, 2007) for all the cells of a stage at once.

A cell's candidates form a cube: an edge, a rule for it, and an item of each child. A heap would
walk the cube one candidate at a time. Here it is opened one axis at a time, from the left of the
output: the best candidates of each cell try further entries on that axis, and the language model
scores their new seams before the next axis is opened.
"""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import torch
from jaxtyping import Bool, Float64, Int64
from torch import Tensor

from tensorparse.decoding.beams import UNLIMITED, Beams, recombine
from tensorparse.decoding.candidates import CubeCandidates, Recombined, ScoredOutput
from tensorparse.decoding.cells import NO_CELL, CellGraph, CellStage
from tensorparse.decoding.output_sides import OutputSides, OutputSteps
from tensorparse.decoding.ranked_rules import RankedRules
from tensorparse.decoding.survivors import NO_ITEM, CubeInferences, Endings, Survivors
from tensorparse.decoding.weighted_models import WeightedModel
from tensorparse.formats.arpa import END
from tensorparse.ngrams.boundary_words import EMPTY
from tensorparse.runtime.interruption import check_limits
from tensorparse.sparse.items import take
from tensorparse.tensors.ragged import ranges, sum_by, where_true

# A cell's share of the beam halves each time that its best derivation lies this much further
# below its input's best, in weighted log10, down to the least share.
_HALVING = 1.25
_LEAST_SHARE = 0.02
# A cell with this many edges gets half the share of one with very many.
_FEW_EDGES = 8
# However many cells an input has, the work stays in proportion to its length.
_SHARES_PER_WORD = 8
# About how many joins a search makes for each place in a cell's quota.
_JOINS_PER_PLACE = 4
# The fused loop sets room aside for every cell's quota, so it leaves wider beams to the tensors.
_WIDEST_FUSED = 2**13


class Cube:
    """The search. An item is a cell with a state for each piece of its output.

    The items of a cell are numbered from its best down, starting at `first[cell]`. Item i has
    `remaining[i]` items of its cell from itself on.
    """

    def __init__(
        self,
        cells: CellGraph,
        rules: RankedRules,
        models: Sequence[WeightedModel],
        input_weights: Float64[Tensor, " edges"],
        words: Int64[Tensor, " inputs"],
        beam: int | None,
        keep: int | None,
    ) -> None:
        self.cells, self.rules = cells, rules
        self.best_only, self.exact = keep == 1, beam is None and keep is None
        self.weights = rules.ceilings() + input_weights
        if beam is None:
            self.quotas = torch.full_like(cells.nodes, UNLIMITED)
        else:
            self.quotas = (beam * self._shares_of_the_beam(models, words)).ceil().long()
        #: The cells that had more candidates than they kept, or whose cycle was cut off.
        self.overflowed = (cells.rounds > 1) & (not self.exact)

        # Each model's pieces have their own columns among the states.
        bounds = list(accumulate((side.openings.shape[1] for side in rules.sides), initial=0))
        columns = [slice(low, high) for low, high in pairwise(bounds)]
        self.outputs = [
            ScoredOutput(model, side, own, self._edges_that_begin(side))
            for model, side, own in zip(models, rules.sides, columns, strict=True)
        ]
        no_pieces = rules.axioms.new_zeros(len(rules.axioms), 0)
        self.openings = torch.cat([no_pieces, *(side.openings for side in rules.sides)], 1)

        self.first = torch.zeros_like(cells.nodes)
        self.best = self.weights.new_full((len(cells),), -math.inf)
        self.best[NO_CELL] = 0
        # The columns of the items, which start with `NO_ITEM` and have room beyond `count`.
        self.count = 1
        self.scores = self.weights.new_zeros(1)
        self.owners, self.remaining = cells.nodes.new_zeros(1), cells.nodes.new_ones(1)
        self.states = cells.nodes.new_full((1, bounds[-1]), EMPTY)
        none = cells.nodes[:0]
        no_children = none.view(0, cells.children.shape[1] + 1)
        self.found = [CubeInferences(none, none, none, self.scores[:0], no_children)]

        self.fused: Any = None
        if beam is not None and beam <= _WIDEST_FUSED and len(models) == 1:
            joins = _JOINS_PER_PLACE * int(self.quotas.sum())
            if models[0].model.boundary_words.takes_fused(joins):
                from tensorparse.decoding.fused_cube import FusedCube

                self.fused = FusedCube(cells, rules, self.weights, self.outputs[0], self.best_only)

    def run(self) -> None:
        """Fill the cells."""
        for stage in self.cells.stages:
            beams = Beams(self.quotas[stage.cells])
            check_limits()
            self._fill(stage, beams)
            rounds = self.cells.rounds[stage.cells]
            if stage.rounds > 1 and self.exact:
                self._close_cycles(stage, beams, rounds > 1)
            else:
                for done in range(1, stage.rounds):
                    check_limits()
                    self._fill(stage, beams, only=rounds > done)
            self.overflowed[stage.cells] |= beams.overflowed

    def survivors(self, goal_weights: Float64[Tensor, " goals"]) -> Survivors:
        """All that was found, with an ending for each item of a goal cell."""
        reached = where_true(self.best[self.cells.goals] + goal_weights > -math.inf)
        firsts = self.first[self.cells.goals[reached]]
        owners, items = ranges(firsts, self.remaining[firsts])
        scores, leaves = take((goal_weights, self.cells.goal_leaves), reached[owners])
        for output in self.outputs:
            algebra = output.model.model.boundary_words
            first_piece, *other_pieces = self.states[items, output.columns].T.contiguous()
            sentence, gains = algebra.begin(first_piece)
            for piece in *other_pieces, algebra.word_states[END].expand_as(sentence):
                sentence, gain = algebra.join(sentence, piece)
                gains += gain
            scores += output.model.weight * (gains + algebra.word_scores[END])
        cyclic = self.exact and any(stage.rounds > 1 for stage in self.cells.stages)
        return Survivors(
            self.found, self.scores, self.owners, Endings(items, scores, leaves), cyclic
        )

    def _shares_of_the_beam(
        self, models: Sequence[WeightedModel], words: Int64[Tensor, " inputs"]
    ) -> Float64[Tensor, " cells"]:
        """Less room for a cell with few edges, or whose best derivation lies far below the best.

        That distance comes from the rules and their own phrases. Seams could make up for it, so it
        is measured against the weights of the language models.
        """
        unit = sum(abs(model.weight) for model in models) or 1.0
        shares = torch.exp2(-self.cells.regrets(self.weights) / (_HALVING * unit))
        edges = torch.bincount(self.cells.heads, minlength=len(shares))
        shares *= edges / (edges + _FEW_EDGES)
        shares.clamp_(min=_LEAST_SHARE)[NO_CELL] = 0
        totals = sum_by(self.cells.sentences, shares, len(words))
        affordable = (_SHARES_PER_WORD * (words + 1) / totals).clamp_(max=1)
        return shares * affordable[self.cells.sentences]

    def _edges_that_begin(self, side: OutputSides) -> Bool[Tensor, " edges"]:
        """Those whose output can only start a sentence, and has no `<s>` from a child yet."""
        leaders = self.rules.leaders(side)
        is_first = self.cells.always_first(leaders)
        leading_cells = self.cells.children.gather(1, leaders.clamp(min=0)[:, None]).squeeze(1)
        child_begins = (leaders >= 0) & is_first[leading_cells]
        return is_first[self.cells.heads] & ~child_begins

    def _fill(
        self, stage: CellStage, beams: Beams, only: Bool[Tensor, " stage_cells"] | None = None
    ) -> None:
        """One round: give the cells of a stage, or `only` some of them, new items."""
        if self.fused is not None:
            items = self.first, self.best, self.remaining, self.scores, self.states
            cells, candidates, winners, classes = self.fused.open(stage, beams, only, items)
        else:
            cells, candidates, winners, classes = self._open(stage, beams, only)
        check_limits()
        edge, rule, score, children, states = candidates
        self.found.append(CubeInferences(classes + self.count, edge, rule, score, children))
        if len(winners) < len(cells):
            cells, states, score = take((cells, states, score), winners)
        self._store(stage, cells, states, score, only)

    def _open(
        self, stage: CellStage, beams: Beams, only: Bool[Tensor, " stage_cells"] | None
    ) -> Recombined:
        """Open the cubes of all the cells, one axis after another."""
        cells, rules = self.cells, self.rules
        scores = self.weights[stage.edges].clone()
        for children in cells.children[stage.edges].T:
            scores += self.best.index_select(0, children)
        usable = scores > -math.inf
        if only is not None:
            usable &= only[cells.heads[stage.edges] - stage.cells.start]
        rows = where_true(usable)
        scores, edges = scores.index_select(0, rows), rows + stage.edges.start

        # The first two axes: the edge, and its rule.
        kept = beams.best(self._cells_in_stage(edges, stage), scores)
        scores, edges = take((scores, edges), kept.rows)
        lists = rules.lists.index_select(0, edges)
        starts = rules.offsets.index_select(0, lists)
        sizes = rules.offsets.index_select(0, lists + 1) - starts
        rows, chosen, changes = beams.extend(kept, starts, sizes, rules.scores)
        scores, edges = changes.add_(scores.index_select(0, rows)), edges.index_select(0, rows)

        check_limits()
        best_children = self.first.take(cells.children.index_select(0, edges))
        children = torch.nn.functional.pad(best_children, (0, 1), value=NO_ITEM)
        states = self.openings.index_select(0, chosen)
        candidates = CubeCandidates(edges, chosen, scores, children, states)
        for output in self.outputs:
            self._begin(candidates, output)
            for steps in output.side.steps:
                candidates = self._append(candidates, output, steps, stage, beams)
        return self._recombine(candidates, stage, beams)

    def _cells_in_stage(
        self, edges: Int64[Tensor, " edges"], stage: CellStage
    ) -> Int64[Tensor, " edges"]:
        return self.cells.heads.index_select(0, edges).sub_(stage.cells.start)

    def _begin(self, candidates: CubeCandidates, output: ScoredOutput) -> None:
        if len(rows := where_true(output.begins.index_select(0, candidates.edge))):
            pieces = candidates.states[:, output.columns.start]
            pieces[rows], gains = output.model.model.boundary_words.begin(pieces[rows])
            candidates.score.index_add_(0, rows, gains, alpha=output.model.weight)

    def _append(
        self,
        candidates: CubeCandidates,
        output: ScoredOutput,
        steps: Int64[Tensor, "rules fields"],
        stage: CellStage,
        beams: Beams,
    ) -> CubeCandidates:
        """Take one step of each candidate's rule: choose a child's item, and join it on."""
        kept = beams.best(self._cells_in_stage(candidates.edge, stage), candidates.score)
        step_table = steps.index_select(0, candidates.rule.index_select(0, kept.rows))
        step, width = OutputSteps.of(step_table), candidates.children.shape[1]
        # An idle step's place of -1 becomes the last column, which holds `NO_ITEM`.
        places = step.place % width
        items = candidates.children.view(-1).index_select(0, kept.rows * width + places)
        # A child's second piece comes from the item that was chosen for its first.
        choices = (self.remaining.index_select(0, items) - 1).mul_(step.chooses).add_(1)
        tried, items, changes = beams.extend(kept, items, choices, self.scores)

        step_table, places, rows = take((step_table, places, kept.rows), tried)
        step = OutputSteps.of(step_table)
        edges, rules, scores, children, states = take(candidates, rows)
        children.scatter_(1, places[:, None], items[:, None])
        join, first_column = output.model.model.boundary_words.join, output.columns.start
        sources = items * states.shape[1] + step.source + first_column
        targets = (step.target + first_column)[:, None]
        so_far = states.gather(1, targets).squeeze(1)
        with_child, child_gains = join(so_far, self.states.view(-1).index_select(0, sources))
        with_phrase, phrase_gains = join(with_child, step.phrase.contiguous())
        states.scatter_(1, targets, with_phrase[:, None])
        scores = scores + changes + output.model.weight * (child_gains + phrase_gains)
        return CubeCandidates(edges, rules, scores, children, states)

    def _recombine(self, candidates: CubeCandidates, stage: CellStage, beams: Beams) -> Recombined:
        order, cells, _ = beams.best(self._cells_in_stage(candidates.edge, stage), candidates.score)
        winners, classes = recombine(cells, candidates.states.index_select(0, order))
        if self.best_only:
            order, cells, classes = take((order, cells, classes), winners)
            winners = classes
        return Recombined(cells, CubeCandidates(*take(candidates, order)), winners, classes)

    def _store(
        self,
        stage: CellStage,
        cells: Int64[Tensor, " items"],
        states: Int64[Tensor, "items pieces"],
        scores: Float64[Tensor, " items"],
        only: Bool[Tensor, " stage_cells"] | None,
    ) -> None:
        """Let the cells of a stage hold these items. Those of an earlier round stay as children."""
        new = slice(self.count, self.count + len(cells))
        if new.stop > len(self.scores):
            self.scores, self.owners, self.remaining, self.states = (
                torch.cat([old[: self.count], old.new_zeros(new.stop + len(cells), *old.shape[1:])])
                for old in (self.scores, self.owners, self.remaining, self.states)
            )
        sizes = torch.bincount(cells, minlength=stage.cells.stop - stage.cells.start)
        ends = sizes.cumsum(0) + self.count
        self.scores[new], self.states[new] = scores, states
        self.owners[new] = cells + stage.cells.start
        self.remaining[new] = ends[cells] - torch.arange(new.start, new.stop, device=cells.device)
        first = (ends - sizes) * sizes.sign()
        if only is not None:
            first = first.where(only, self.first[stage.cells])
        self.first[stage.cells] = first
        self.best[stage.cells] = self.scores[first].masked_fill_(first == NO_ITEM, -math.inf)
        self.count = new.stop

    def _close_cycles(
        self,
        stage: CellStage,
        beams: Beams,
        on_cycle: Bool[Tensor, " stage_cells"],
    ) -> None:
        """Go round until no new state appears, and let the last round's items derive each other.

        A model has finitely many states, so this ends, and the forest then has every derivation.
        """
        previous = self.owners[:0]
        while True:
            check_limits()
            start = self.count
            self._fill(stage, beams, only=on_cycle)
            latest = torch.arange(start, self.count, device=previous.device)
            if len(latest) == len(previous):
                break
            previous = latest
        # Each item of the round before is in one class with its twin in the last.
        cells, states = take((self.owners, self.states), torch.cat([latest, previous]))
        _, classes = recombine(cells, states)
        twins = torch.arange(self.count, device=previous.device)
        twins[previous] = latest[classes[len(latest) :]]
        last = self.found[-1]
        children = twins[last.children]
        change = (self.scores[children] - self.scores[last.children]).sum(1)
        self.found[-1] = last._replace(score=last.score + change, children=children)
