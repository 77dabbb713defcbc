"""The forest of Logic CT with each production as one edge, which is how a language model meets it.

Binarization follows the input. The output may put the children in any other order, so their
boundary words can be joined only when all the children are at hand.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import torch
from jaxtyping import Float64, Int64
from torch import Tensor

from tensorparse.decoding.beams import Beams
from tensorparse.deduction.logics.logic_c import LogicCT
from tensorparse.sparse.forest import Forest
from tensorparse.sparse.proofs import best
from tensorparse.tensors.memory import require_memory
from tensorparse.tensors.ragged import offsets_of, ranges, where_true

#: The cell that stands for an absent child.
NO_CELL = 0
# A cycle can spell outputs of any length. It is followed until all its cells are derived, and then
# this many times more.
_TURNS = 4
_SMALL_FOREST = 100_000


class Stage(NamedTuple):
    """Cells that are filled together, the edges into them, and how often, if they form cycles."""

    cells: slice
    edges: slice
    rounds: int


@dataclass(frozen=True)
class Cells:
    """Cell c is the item at node `nodes[c]` of the forest, and has one of the grammar's labels.

    Edge e derives `heads[e]` by a production of the forest's term `terms[e]`. Its `leaves` are the
    production's children in the input, in the order that the chart gathers them: a cell, or `~arc`
    for a word. `children` lists just the cells. Both are padded with `NO_CELL`.
    """

    nodes: Int64[Tensor, " cells"]
    sentences: Int64[Tensor, " cells"]
    goals: Int64[Tensor, " goals"]
    heads: Int64[Tensor, " edges"]
    terms: Int64[Tensor, " edges"]
    leaves: Int64[Tensor, "edges leaves"]
    children: Int64[Tensor, "edges children"]
    stages: list[Stage]
    #: The inputs that had so many ways to match a production that some were dropped.
    pruned: Int64[Tensor, " inputs"]

    @classmethod
    def of(cls, logic: LogicCT, forest: Forest, most: int) -> "Cells":
        """Undo the binarization. If that multiplies the forest, keep `most` edges a cell."""
        is_cell = torch.zeros(forest.nodes, dtype=torch.bool, device=forest.heads.device)
        is_cell[forest.item_nodes] = logic.constituents(forest.items)
        unfolding = _Unfolding(logic, forest, is_cell, most)
        edges, leaves = unfolding.run()
        heads = forest.heads.index_select(0, edges)
        depths, rounds = _depths(forest, heads, leaves.clamp(min=0))

        nodes = where_true(is_cell)
        nodes = torch.cat([nodes.new_zeros(1), nodes[depths[nodes].argsort(stable=True)]])
        numbers = torch.zeros_like(depths)
        numbers[nodes] = torch.arange(len(nodes), device=nodes.device)
        heads, order = numbers.index_select(0, heads).sort(stable=True)
        leaves = leaves.index_select(0, order)
        children = numbers.index_select(0, leaves.clamp(min=0).view(-1)).view_as(leaves)
        leaves = leaves.clamp_(max=0).add_(children)

        bounds = offsets_of(depths[nodes], 1)[1:]
        limits = pairwise(
            zip(bounds.tolist(), offsets_of(heads, len(nodes))[bounds].tolist(), strict=True)
        )
        stages = [
            Stage(slice(low, high), slice(begin, end), rounds.get(depth, 1))
            for depth, ((low, begin), (high, end)) in enumerate(limits, start=1)
            if high > low
        ]
        goals = numbers[forest.left[forest.offsets[forest.roots.start] :]]
        terms = forest.terms.index_select(0, edges.index_select(0, order))
        pruned = forest.sentences[unfolding.beams.overflowed]
        sentences = forest.sentences[nodes]
        return cls(
            nodes, sentences, goals, heads, terms, leaves, _to_the_left(children), stages, pruned
        )

    def __len__(self) -> int:
        return len(self.nodes)

    def regrets(self, weights: Float64[Tensor, " edges"]) -> Float64[Tensor, " cells"]:
        """How far the best derivation through each cell lies below its input's best."""
        inside = weights.new_full((len(self),), -math.inf)
        inside[NO_CELL] = 0
        scores = torch.empty_like(weights)
        for _, edges, rounds in self.stages:
            for _ in range(rounds):
                scores[edges] = inside[self.children[edges]].sum(1) + weights[edges]
                inside.scatter_reduce_(0, self.heads[edges], scores[edges], "amax")
        local = (inside[self.heads] - scores).nan_to_num_(nan=math.inf, posinf=math.inf)
        regrets = torch.full_like(inside, math.inf).index_fill_(0, self.goals, 0)
        for _, edges, rounds in reversed(self.stages):
            children = self.children[edges]
            for _ in range(rounds):
                through = regrets[self.heads[edges]] + local[edges]
                through = through[:, None].expand_as(children)
                regrets.scatter_reduce_(0, children.flatten(), through.flatten(), "amin")
        return regrets

    def always_first(self, leaders: Int64[Tensor, " edges"]) -> Tensor:
        """Which cells can only start an output, given the child that starts each edge's, or -1."""
        first = torch.ones_like(self.nodes, dtype=torch.bool)
        others = torch.arange(self.children.shape[1], device=first.device) != leaders[:, None]
        first[self.children[others]] = False
        for cells, edges, rounds in reversed(self.stages):
            first[cells] &= rounds == 1
            first[self.children[edges][~first[self.heads[edges]]]] = False
        return first


class _Unfolding:
    """Replaces each intermediate item below an edge by its tails, in all its derivations."""

    def __init__(self, logic: LogicCT, forest: Forest, is_cell: Tensor, most: int) -> None:
        self.logic, self.forest = logic, forest
        self.pending = ~is_cell
        self.pending[0] = False
        self.widths = torch.zeros_like(forest.sentences)
        self.widths[forest.item_nodes] = _leaf_counts(logic)[forest.items.label]
        self.pending &= self.widths > 0
        self.edges = where_true(is_cell.index_select(0, forest.heads))
        self.beams = Beams(torch.full_like(forest.sentences, most))
        self.roomy = 8 * len(self.edges) + _SMALL_FOREST
        self.scores: Tensor | None = None

    def run(self) -> tuple[Int64[Tensor, " edges"], Int64[Tensor, "edges leaves"]]:
        """Each unfolded edge's top edge in the forest, and its leaves as nodes or `~arc`."""
        forest, edges = self.forest, self.edges
        widths = self.widths[forest.left[edges]] + self.widths[forest.right[edges]]
        leaves = edges.new_zeros(len(edges), max(int(widths.max()), 1) if len(edges) else 1)
        self._place(leaves, torch.arange(len(edges), device=edges.device), 0, edges)
        for column in range(leaves.shape[1]):
            while len(
                rows := where_true(self.pending.index_select(0, leaves[:, column].clamp(min=0)))
            ):
                nodes = leaves[:, column].index_select(0, rows)
                starts = forest.offsets.index_select(0, nodes)
                more = forest.offsets.index_select(0, nodes + 1) - starts - 1
                if extra := int(more.sum()):
                    size = 24 * leaves.shape[1] * (len(edges) + extra)
                    require_memory(size, edges.device, f"a forest of {len(edges) + extra:,} edges")
                    owners, others = ranges(starts + 1, more)
                    copies = rows.index_select(0, owners)
                    added = torch.arange(len(edges), len(edges) + extra, device=edges.device)
                    rows, starts = torch.cat([rows, added]), torch.cat([starts, others])
                    edges, leaves = (
                        torch.cat([t, t.index_select(0, copies)]) for t in (edges, leaves)
                    )
                self._place(leaves, rows, column, starts)
                if extra and len(edges) > self.roomy:
                    edges, leaves = self._prune(edges, leaves)
        return edges, leaves

    def _place(self, leaves: Tensor, rows: Tensor, column: int, edges: Tensor) -> None:
        """Write the tails of `edges` from `column` on; an edge with no tails reads an arc."""
        forest, places = self.forest, rows * leaves.shape[1] + column
        left, right = forest.left.index_select(0, edges), forest.right.index_select(0, edges)
        widths = self.widths.index_select(0, left)
        leaves.view(-1).scatter_(0, places, left * widths.sign())
        seconds = where_true(self.widths.index_select(0, right) > 0)
        leaves.view(-1).scatter_(
            0, (places + widths).index_select(0, seconds), right.index_select(0, seconds)
        )
        words = where_true(
            (left == 0) & self.pending.index_select(0, forest.heads.index_select(0, edges))
        )
        arcs = forest.axioms[forest.offsets[forest.terms[edges[words]]]]
        leaves.view(-1).scatter_(0, places.index_select(0, words), ~arcs)

    def _prune(self, edges: Tensor, leaves: Tensor) -> tuple[Tensor, Tensor]:
        forest, logic = self.forest, self.logic
        if self.scores is None:
            weights = logic.log_weights(forest.axiom_sentences, forest.axioms, logic.inputs.scores)
            self.scores = best(forest, weights).scores.clamp(-1e30, 1e30)
        scores = self.scores[leaves.clamp(min=0)].sum(1) + self.scores[forest.terms[edges]]
        kept = self.beams.best(forest.heads[edges], scores).rows
        return edges[kept], leaves[kept]


def _leaf_counts(logic: LogicCT) -> Int64[Tensor, " labels"]:
    """How many of a production's children each label stands for; an empty string is none."""
    rules = logic.rules
    counts = rules.symbols.new_zeros(rules.labels)
    counts[: len(rules.symbols)] = 1
    counts[logic.empty_labels[logic.empty_labels >= 0]] = 0
    steps = where_true(rules.binary.parent >= len(rules.symbols))
    parents, left, right = (column[steps] for column in rules.binary[:3])
    while not counts[parents].equal(sums := counts[left] + counts[right]):
        counts[parents] = sums
    return counts


def _depths(forest: Forest, heads: Tensor, tails: Tensor) -> tuple[Tensor, dict[int, int]]:
    """The earliest stage of each node, and the number of rounds of the stages that have cycles."""
    heads, order = heads.sort()
    tails = tails.index_select(0, order)
    bounds = torch.searchsorted(heads, heads.new_tensor([s.nodes.start for s in forest.strata]))
    depths, rounds = torch.zeros_like(forest.sentences), dict[int, int]()
    for stratum, (begin, end) in zip(forest.strata, pairwise(bounds.tolist()), strict=False):
        if begin == end:
            continue
        own, below = heads[begin:end], tails[begin:end]
        deepest = depths.index_select(0, below.flatten()).view_as(below).amax(1) + 1
        if stratum.cycles:
            depth = int(deepest.max())
            deepest.fill_(depth)
            rounds[depth] = max(
                rounds.get(depth, 1), _rounds_to_derive(own, below, len(depths)) + _TURNS
            )
        depths.scatter_reduce_(0, own, deepest, "amax")
    return depths, rounds


def _rounds_to_derive(heads: Tensor, tails: Tensor, nodes: int) -> int:
    derived = torch.ones(nodes, dtype=torch.bool, device=heads.device).index_fill_(0, heads, False)
    rounds = 0
    while len(new := heads[derived[tails].all(1) & ~derived[heads]]):
        derived[new] = True
        rounds += 1
    return rounds


def _to_the_left(cells: Int64[Tensor, "rows columns"]) -> Int64[Tensor, "rows fewer"]:
    """Each row without the `NO_CELL`s between its cells."""
    counts, places = cells.new_zeros(len(cells)), []
    for column in cells.T:
        places.append(counts)
        counts = counts + column.sign()
    width = max(int(counts.max()), 1) if len(cells) else 1
    packed = cells.new_zeros(len(cells), width)
    return packed.scatter_add_(1, torch.stack(places, 1).clamp_(max=width - 1), cells)
