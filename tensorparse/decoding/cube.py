"""Cube pruning (Chiang, 2007) for all the cells of a stage at once.

A cell's candidates form a cube: an edge, a rule for it, and an item of each child. A heap would
walk the cube one candidate at a time. Here it is opened one axis at a time, from the left of the
output: the best candidates of each cell try further entries on that axis, and the language model
scores their new seams before the next axis is opened.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float64, Int64
from torch import Tensor

from tensorparse.decoding.beams import UNLIMITED, Beams, recombine
from tensorparse.decoding.cells import Cells, Stage
from tensorparse.decoding.rules import Rules, WeightedModel
from tensorparse.decoding.survivors import NO_ITEM, Found, Survivors
from tensorparse.formats.arpa import END
from tensorparse.ngrams.boundary_words import EMPTY
from tensorparse.sparse.items import take
from tensorparse.tensors.ragged import ranges, where_true

# A cell's share of the beam halves for each such regret, in weighted log10, down to the least.
_HALVING = 1.25
_LEAST_SHARE = 0.02
# A cell with this many edges gets half the share of one with very many.
_FEW_EDGES = 8
# However many cells an input has, the work stays in proportion to its length.
_SHARES_PER_WORD = 8


class Candidates(NamedTuple):
    """Ways to derive items. The score counts each child in full, and the seams joined so far."""

    edge: Int64[Tensor, " candidates"]
    rule: Int64[Tensor, " candidates"]
    score: Float64[Tensor, " candidates"]
    children: Int64[Tensor, "candidates places+1"]  # items; the last is always NO_ITEM
    states: Int64[Tensor, "candidates pieces"]  # of the output's pieces, model after model


class Cube:
    """The search. An item is a cell with a state for each piece of its output.

    The items of a cell are numbered from its best down, starting at `first[cell]`.
    """

    def __init__(
        self,
        cells: Cells,
        rules: Rules,
        models: Sequence[WeightedModel],
        input_weights: Float64[Tensor, " edges"],
        words: Int64[Tensor, " inputs"],
        beam: int | None,
        best_only: bool,
    ) -> None:
        self.cells, self.rules, self.models, self.best_only = cells, rules, models, best_only
        self.weights = rules.ceilings() + input_weights
        self.quotas = (
            torch.full_like(cells.nodes, UNLIMITED) if beam is None else self._share(beam, words)
        )
        self.overflowed: Bool[Tensor, " cells"] = torch.zeros_like(cells.nodes, dtype=torch.bool)
        self.anchored = [cells.always_first(rules.leaders(side)) for side in rules.sides]
        widths = [side.openings.shape[1] for side in rules.sides]
        self.columns = [sum(widths[:number]) for number in range(len(widths))]
        none = rules.axioms.new_zeros(len(rules.axioms), 0)
        self.openings = torch.cat([none, *(side.openings for side in rules.sides)], 1)

        self.first = torch.zeros_like(cells.nodes)
        self.best = self.weights.new_full((len(cells),), -math.inf)
        self.best[0] = 0
        self.count = 1
        self.scores = self.weights.new_zeros(1)
        self.owners, self.remaining = cells.nodes.new_zeros(1), cells.nodes.new_ones(1)
        self.states = cells.nodes.new_full((1, sum(widths)), EMPTY)
        no = cells.nodes[:0]
        self.found = [Found(no, no, no, self.scores[:0], no.view(0, cells.children.shape[1] + 1))]

    def run(self) -> Iterator[None]:
        """Fill the cells, yielding after each round."""
        for stage in self.cells.stages:
            beams = Beams(self.quotas[stage.cells])
            for _ in range(stage.rounds):
                self._fill(stage, beams)
                yield
            self.overflowed[stage.cells] = beams.overflowed | (stage.rounds > 1)

    def survivors(self) -> Survivors:
        """All that was found, with the items of the goal cells as goals."""
        cells = self.cells.goals[self.best[self.cells.goals] > -math.inf]
        _, items = ranges(self.first[cells], self.remaining[self.first[cells]])
        gains = self.scores.new_zeros(len(items))
        for column, (_, model, weight, _) in zip(self.columns, self.models, strict=True):
            algebra = model.boundary_words
            states, opening = algebra.begin(self.states[items, column])
            _, closing = algebra.join(states, algebra.word_states[END].expand_as(states))
            gains += weight * (opening + closing + algebra.word_scores[END])
        return Survivors(self.found, self.scores, self.owners, items, gains)

    def _share(self, beam: int, words: Int64[Tensor, " inputs"]) -> Int64[Tensor, " cells"]:
        """Less room for a cell with few edges, or whose best derivation lies far below the best.

        The regret comes from the rules and their own phrases. Seams could make up for it, so it is
        measured against the weights of the language models.
        """
        unit = sum(abs(model.weight) for model in self.models) or 1.0
        shares = torch.exp2(-self.cells.regrets(self.weights) / (_HALVING * unit))
        edges = torch.bincount(self.cells.heads, minlength=len(shares))
        shares *= edges / (edges + _FEW_EDGES)
        shares.clamp_(min=_LEAST_SHARE)
        sentences = self.cells.sentences
        totals = shares.new_zeros(len(words)).index_add_(0, sentences, shares)
        shares *= (_SHARES_PER_WORD * (words + 1) / totals).clamp_(max=1)[sentences]
        return (beam * shares).ceil().long()

    def _fill(self, stage: Stage, beams: Beams) -> None:
        cells, rules = self.cells, self.rules
        children = cells.children[stage.edges]
        scores = self.weights[stage.edges] + sum(self.best.index_select(0, c) for c in children.T)
        edges = where_true(scores > -math.inf)
        scores, edges = scores.index_select(0, edges), edges + stage.edges.start
        kept = beams.best(self._cells(edges, stage), scores)
        scores, edges = take((scores, edges), kept.rows)
        lists = rules.lists.index_select(0, edges)
        starts = rules.offsets.index_select(0, lists)
        sizes = rules.offsets.index_select(0, lists + 1) - starts
        rows, chosen, changes = beams.extend(kept, starts, sizes, rules.scores)

        scores, edges = changes.add_(scores.index_select(0, rows)), edges.index_select(0, rows)
        children = cells.children.index_select(0, edges)
        items = self.first.index_select(0, children.view(-1)).view_as(children)
        items = torch.nn.functional.pad(items, (0, 1), value=NO_ITEM)
        candidates = Candidates(edges, chosen, scores, items, self.openings.index_select(0, chosen))
        for number in range(len(self.models)):
            for step in rules.sides[number].steps:
                candidates = self._append(candidates, number, step, stage, beams)
            self._anchor(candidates, number)
        self._recombine(candidates, stage, beams)

    def _cells(self, edges: Tensor, stage: Stage) -> Tensor:
        return self.cells.heads.index_select(0, edges).sub_(stage.cells.start)

    def _anchor(self, candidates: Candidates, number: int) -> None:
        """Put `<s>` before an output that can stand nowhere else."""
        _, model, weight, _ = self.models[number]
        heads = self.cells.heads.index_select(0, candidates.edge)
        rows = where_true(self.anchored[number].index_select(0, heads))
        column = candidates.states[:, self.columns[number]]
        column[rows], gains = model.boundary_words.begin(column[rows])
        candidates.score.index_add_(0, rows, gains, alpha=weight)

    def _append(
        self, candidates: Candidates, number: int, steps: Tensor, stage: Stage, beams: Beams
    ) -> Candidates:
        """Take one step of each candidate's rule: choose a child's item, and join it on."""
        kept = beams.best(self._cells(candidates.edge, stage), candidates.score)
        step = steps.index_select(0, candidates.rule.index_select(0, kept.rows))
        width = candidates.children.shape[1]
        places = step[:, 0] % width
        items = candidates.children.view(-1).index_select(0, kept.rows * width + places)
        sizes = (self.remaining.index_select(0, items) - 1).mul_(step[:, 3]).add_(1)
        rows, items, changes = beams.extend(kept, items, sizes, self.scores)

        step, places, rows = take((step, places[:, None], kept.rows), rows)
        edges, rules, scores, children, states = take(candidates, rows)
        children.scatter_(1, places, items[:, None])
        _, model, weight, _ = self.models[number]
        column, join = self.columns[number], model.boundary_words.join
        pieces = self.states.view(-1).index_select(0, items * states.shape[1] + step[:, 1] + column)
        targets = step[:, 2:3] + column
        joined, before = join(states.gather(1, targets).squeeze(1), pieces)
        joined, after = join(joined, step[:, 4].contiguous())
        states.scatter_(1, targets, joined[:, None])
        return Candidates(
            edges, rules, scores + changes + weight * (before + after), children, states
        )

    def _recombine(self, candidates: Candidates, stage: Stage, beams: Beams) -> None:
        """Make one item of the candidates that have the same cell and states."""
        order, cells, _ = beams.best(self._cells(candidates.edge, stage), candidates.score)
        states = candidates.states.index_select(0, order)
        winners, classes = recombine(cells, states)
        heads, rows = take((classes, order), winners) if self.best_only else (classes, order)
        self.found.append(Found(heads + self.count, *take(candidates[:-1], rows)))
        scores = candidates.score.index_select(0, order.index_select(0, winners))
        cells, states = take((cells, states), winners)
        self._store(stage, cells, states, scores)

    def _store(self, stage: Stage, cells: Tensor, states: Tensor, scores: Tensor) -> None:
        """Let the cells of a stage hold these items. Those of an earlier round stay as children."""
        new = slice(self.count, self.count + len(cells))
        if new.stop > len(self.scores):
            self.scores, self.owners, self.remaining, self.states = (
                torch.cat([old[: self.count], old.new_zeros(new.stop + len(cells), *old.shape[1:])])
                for old in (self.scores, self.owners, self.remaining, self.states)
            )
        sizes = torch.bincount(cells, minlength=stage.cells.stop - stage.cells.start)
        ends = sizes.cumsum(0) + self.count
        self.scores[new], self.states[new], self.owners[new] = (
            scores,
            states,
            cells + stage.cells.start,
        )
        self.remaining[new] = ends[cells] - torch.arange(new.start, new.stop, device=cells.device)
        self.first[stage.cells] = first = (ends - sizes) * sizes.sign()
        self.best[stage.cells] = self.scores[first].masked_fill_(sizes == 0, -math.inf)
        self.count = new.stop
