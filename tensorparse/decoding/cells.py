"""The forest of Logic CT with each production as one edge, which is how a language model meets it.

Binarization follows the input. The output may put the children in any other order, so their
boundary words can be joined only when all the children are at hand.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float64, Int64
from torch import Tensor

from tensorparse.decoding.unfolding import Unfolding
from tensorparse.deduction.logics.logic_c import LogicCT
from tensorparse.runtime.interruption import check_limits
from tensorparse.sparse.forest import Forest, Stratum
from tensorparse.tensors.ragged import offsets_of, ranges, where_true

#: The cell that stands for an absent child.
NO_CELL = 0
# A cycle can spell outputs of any length. Under a beam it is followed until all its cells are
# derived, and then this many times more.
_TURNS = 4


class CellStage(NamedTuple):
    """Cells that are filled together, the edges into them, and the most rounds that one takes."""

    cells: slice
    edges: slice
    rounds: int


@dataclass(frozen=True)
class CellGraph:
    """Cell c is the item at node `nodes[c]` of the forest, and has one of the grammar's labels.

    Edge e derives `heads[e]` by a production of the forest's term `terms[e]`. Its `leaves` are the
    production's children in the input, in the order that the chart gathers them: a cell, or `~arc`
    for a word. `children` lists just the cells. Both are padded with `NO_CELL`.
    """

    nodes: Int64[Tensor, " cells"]
    sentences: Int64[Tensor, " cells"]
    #: How often each cell is filled: once, unless it lies on a cycle.
    rounds: Int64[Tensor, " cells"]
    goals: Int64[Tensor, " goals"]
    #: `~bypass` for a goal that takes one, and else `NO_CELL`. A cell is listed for each.
    goal_leaves: Int64[Tensor, " goals"]
    heads: Int64[Tensor, " edges"]
    terms: Int64[Tensor, " edges"]
    leaves: Int64[Tensor, "edges leaves"]
    children: Int64[Tensor, "edges children"]
    stages: list[CellStage]
    #: The inputs that had so many ways to match a production that some were dropped.
    pruned: Bool[Tensor, " inputs"]

    @classmethod
    def of(cls, logic: LogicCT, forest: Forest, most: int) -> "CellGraph":
        """Undo the binarization. If that multiplies the forest, keep `most` edges a cell."""
        is_cell = torch.zeros(forest.nodes, dtype=torch.bool, device=forest.heads.device)
        is_cell[forest.item_nodes] = logic.constituents(forest.items)
        unfolding = Unfolding(logic, forest, is_cell, most)
        head_nodes = forest.heads.index_select(0, unfolding.edges)
        depths, rounds = _depths_and_rounds(forest, head_nodes, unfolding.leaves.clamp(min=0))

        # Cells are numbered by depth, and edges by head.
        nodes = where_true(is_cell)
        nodes = torch.cat([nodes.new_zeros(1), nodes[depths[nodes].argsort(stable=True)]])
        cell_of = torch.zeros_like(depths)
        cell_of[nodes] = torch.arange(len(nodes), device=nodes.device)
        check_limits()
        heads, order = cell_of.index_select(0, head_nodes).sort(stable=True)
        check_limits()
        leaves = unfolding.leaves.index_select(0, order)
        children = cell_of.take(leaves.clamp(min=0))
        goals, goal_leaves = _goals(forest, is_cell)
        return cls(
            nodes=nodes,
            sentences=forest.sentences[nodes],
            rounds=rounds[nodes],
            goals=cell_of[goals],
            goal_leaves=goal_leaves,
            heads=heads,
            terms=forest.terms.index_select(0, unfolding.edges.index_select(0, order)),
            leaves=leaves.clamp_(max=0).add_(children),
            children=_to_the_left(children),
            stages=_stages(depths[nodes], rounds[nodes], heads),
            pruned=unfolding.pruned,
        )

    def __len__(self) -> int:
        return len(self.nodes)

    def regrets(self, weights: Float64[Tensor, " edges"]) -> Float64[Tensor, " cells"]:
        """How far the best derivation through each cell lies below that of its goal."""
        inside = weights.new_full((len(self),), -math.inf)
        inside[NO_CELL] = 0
        scores = torch.empty_like(weights)
        for stage in self.stages:
            for edges in self._edges_of_rounds(stage):
                scores[edges] = inside[self.children[edges]].sum(1) + weights[edges]
                inside.scatter_reduce_(0, self.heads[edges], scores[edges], "amax")
        below_head = (inside[self.heads] - scores).nan_to_num_(nan=math.inf, posinf=math.inf)
        regrets = torch.full_like(inside, math.inf).index_fill_(0, self.goals, 0)
        for stage in reversed(self.stages):
            for edges in self._edges_of_rounds(stage):
                through = regrets[self.heads[edges]] + below_head[edges]
                for children in self.children[edges].T:
                    regrets.scatter_reduce_(0, children, through, "amin")
        return regrets

    def always_first(self, leaders: Int64[Tensor, " edges"]) -> Bool[Tensor, " cells"]:
        """Which cells can only start an output, given the child that starts each edge's, or -1."""
        first = self.rounds == 1
        follows = torch.arange(self.children.shape[1], device=first.device) != leaders[:, None]
        first[self.children[follows]] = False
        for stage in reversed(self.stages):
            first[self.children[stage.edges][~first[self.heads[stage.edges]]]] = False
        return first

    def _edges_of_rounds(self, stage: CellStage) -> Iterator[slice | Int64[Tensor, " edges"]]:
        yield stage.edges
        for done in range(1, stage.rounds):
            yield stage.edges.start + where_true(self.rounds[self.heads[stage.edges]] > done)


def _goals(
    forest: Forest, is_cell: Bool[Tensor, " nodes"]
) -> tuple[Int64[Tensor, " goals"], Int64[Tensor, " goals"]]:
    """The nodes of the goal cells, and their leaves. A goal that is no cell has taken a bypass."""
    nodes = forest.left[forest.offsets[forest.roots.start] :]
    plain, bypassed = nodes[is_cell[nodes]], nodes[~is_cell[nodes]]
    _, edges = ranges(forest.offsets[bypassed], forest.offsets.diff()[bypassed])
    bypasses = forest.axioms[forest.offsets[forest.terms[edges]]]
    no_leaves = torch.full_like(plain, NO_CELL)
    return torch.cat([plain, forest.left[edges]]), torch.cat([no_leaves, ~bypasses])


def _depths_and_rounds(
    forest: Forest, heads: Int64[Tensor, " edges"], tails: Int64[Tensor, "edges leaves"]
) -> tuple[Int64[Tensor, " nodes"], Int64[Tensor, " nodes"]]:
    """The earliest stage of each node, and how often it is filled there."""
    heads, order = heads.sort()
    tails = tails.index_select(0, order)
    first_nodes = heads.new_tensor([stratum.nodes.start for stratum in forest.strata])
    bounds = torch.searchsorted(heads, first_nodes).tolist()
    depths, rounds = torch.zeros_like(forest.sentences), torch.ones_like(forest.sentences)
    for stratum, (begin, end) in zip(forest.strata, pairwise(bounds), strict=False):
        if begin == end:
            continue
        own_heads, own_tails = heads[begin:end], tails[begin:end]
        deepest = depths.take(own_tails).amax(1) + 1
        if stratum.cycles:
            deepest = deepest.max().expand_as(deepest)
            rounds[stratum.nodes] = _TURNS + _rounds_to_derive(stratum, own_heads, own_tails)
        depths.scatter_reduce_(0, own_heads, deepest, "amax")
    return depths, rounds


def _rounds_to_derive(
    stratum: Stratum, heads: Int64[Tensor, " edges"], tails: Int64[Tensor, "edges leaves"]
) -> Int64[Tensor, " nodes"]:
    """For each node of a stratum, the rounds until every cell of its block has a derivation."""
    assert stratum.cycles is not None
    block = stratum.cycles.block
    derived = block.new_ones(stratum.nodes.stop, dtype=torch.bool).index_fill_(0, heads, False)
    rounds = block.new_zeros(stratum.cycles.blocks)
    while len(new := heads[derived[tails].all(1) & ~derived[heads]]):
        derived[new] = True
        rounds[block[new - stratum.nodes.start].unique()] += 1
    return rounds[block]


def _stages(
    depths: Int64[Tensor, " cells"], rounds: Int64[Tensor, " cells"], heads: Int64[Tensor, " edges"]
) -> list[CellStage]:
    """The cells of each depth from 1 on."""
    cell_bounds = offsets_of(depths, 1)[1:]
    edge_bounds = offsets_of(heads, len(depths))[cell_bounds]
    most_rounds = torch.ones_like(cell_bounds).scatter_reduce_(0, depths, rounds, "amax")[1:]
    return [
        CellStage(slice(low, high), slice(begin, end), most)
        for (low, high), (begin, end), most in zip(
            pairwise(cell_bounds.tolist()),
            pairwise(edge_bounds.tolist()),
            most_rounds.tolist(),
            strict=True,
        )
        if high > low
    ]


def _to_the_left(cells: Int64[Tensor, "rows columns"]) -> Int64[Tensor, "rows fewer"]:
    """Each row without the `NO_CELL`s between its cells.

    >>> _to_the_left(torch.tensor([[0, 7, 0, 4], [5, 0, 0, 0]])).tolist()
    [[7, 4], [5, 0]]
    """
    counts, places = cells.new_zeros(len(cells)), []
    for column in cells.T:
        places.append(counts)
        counts = counts + column.sign()
    width = max(int(counts.max()), 1) if len(cells) else 1
    packed = cells.new_zeros(len(cells), width)
    return packed.scatter_add_(1, torch.stack(places, 1).clamp_(max=width - 1), cells)
