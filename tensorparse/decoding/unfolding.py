"""Undoing binarization: each intermediate item below an edge is replaced by its tails."""

import torch
from jaxtyping import Bool, Float64, Int64
from torch import Tensor

from tensorparse.decoding.beams import UNLIMITED, Beams
from tensorparse.deduction.logics.logic_c import LogicCT
from tensorparse.runtime.interruption import check_limits
from tensorparse.sparse.forest import Forest
from tensorparse.sparse.items import UNIT, take
from tensorparse.sparse.proofs import best
from tensorparse.tensors.memory import require_memory
from tensorparse.tensors.ragged import ranges, where_true

# An input's forest may grow by this factor, and by this many edges, before any is dropped.
_GROWTH, _SMALL_FOREST = 8, 100_000
_BYTES_PER_LEAF = 24


class Unfolding:
    """A row for each way to match a production: `edges` has its top edge in the forest.

    `leaves` has the production's children in the input, in the order that the chart gathers them:
    the node of a constituent, or `~arc` for a word, and then 0. On the way, an intermediate or
    terminal item stands in the first column of those that it will fill.
    """

    def __init__(
        self, logic: LogicCT, forest: Forest, is_cell: Bool[Tensor, " nodes"], most: int
    ) -> None:
        """If an input's rows grow too many, each of its cells keeps the `most` best."""
        self.logic, self.forest, self.most = logic, forest, most
        self.widths = torch.zeros_like(forest.sentences)
        self.widths[forest.item_nodes] = _leaf_counts(logic)[forest.items.label]
        self.is_folded = ~is_cell & (self.widths > 0)
        self.edges = where_true(is_cell.index_select(0, forest.heads))
        self.room = _GROWTH * self._rows_per_sentence() + _SMALL_FOREST
        #: The inputs that lost some rows.
        self.pruned = torch.zeros_like(self.room, dtype=torch.bool)
        self._scores: Float64[Tensor, " nodes"] | None = None

        widths = self.widths[forest.left[self.edges]] + self.widths[forest.right[self.edges]]
        columns = max(int(widths.max()), 1) if len(widths) else 1
        self.leaves = self.edges.new_zeros(len(self.edges), columns)
        self._place(torch.arange(len(self.edges), device=widths.device), 0, self.edges)
        for column in range(columns):
            while self._unfold(column):
                check_limits()

    def _unfold(self, column: int) -> bool:
        """Replace the folded items of one column by their tails; False if there are none."""
        nodes = self.leaves[:, column].clamp(min=0)
        rows = where_true(self.is_folded.index_select(0, nodes))
        if not len(rows):
            return False
        nodes = nodes.index_select(0, rows)
        edges = self.forest.offsets.index_select(0, nodes)
        further = self.forest.offsets.index_select(0, nodes + 1) - edges - 1
        # A row takes its item's first edge, and a copy of the row takes each further one.
        if added := int(further.sum()):
            total, device = len(self.edges) + added, rows.device
            needed = _BYTES_PER_LEAF * self.leaves.shape[1] * total
            require_memory(needed, device, f"a forest of {total:,} edges")
            owners, further_edges = ranges(edges + 1, further)
            originals = rows.index_select(0, owners)
            rows = torch.cat([rows, torch.arange(len(self.edges), total, device=device)])
            edges = torch.cat([edges, further_edges])
            self.edges = torch.cat([self.edges, self.edges.index_select(0, originals)])
            self.leaves = torch.cat([self.leaves, self.leaves.index_select(0, originals)])
        self._place(rows, column, edges)
        if added and len(self.edges) > _SMALL_FOREST and self.most != UNLIMITED:
            self._prune(self._rows_per_sentence() > self.room)
        return True

    def _place(
        self, rows: Int64[Tensor, " rows"], column: int, edges: Int64[Tensor, " rows"]
    ) -> None:
        """Write the tails of `edges` from `column` on; an edge with no tails reads an arc."""
        forest, leaves = self.forest, self.leaves.view(-1)
        places = rows * self.leaves.shape[1] + column
        heads, left, right = take((forest.heads, forest.left, forest.right), edges)
        left_widths = self.widths.index_select(0, left)
        leaves.scatter_(0, places, left * left_widths.sign())
        has_right = where_true(self.widths.index_select(0, right) > 0)
        leaves.scatter_(0, *take((places + left_widths, right), has_right))
        words = where_true((left == UNIT) & self.is_folded.index_select(0, heads))
        arcs = forest.axioms[forest.offsets[forest.terms[edges[words]]]]
        leaves.scatter_(0, places.index_select(0, words), ~arcs)

    def _rows_per_sentence(self) -> Int64[Tensor, " sentences"]:
        sentences = self.forest.sentences[self.forest.heads[self.edges]]
        return torch.bincount(sentences, minlength=len(self.logic.inputs))

    def _prune(self, crowded: Bool[Tensor, " sentences"]) -> None:
        if not bool(crowded.any()):
            return
        forest, logic = self.forest, self.logic
        if self._scores is None:
            weights = logic.log_weights(forest.axiom_sentences, forest.axioms, logic.inputs.scores)
            self._scores = best(forest, weights).scores.clamp(-1e30, 1e30)
        scores = self._scores[self.leaves.clamp(min=0)].sum(1)
        scores += self._scores[forest.terms[self.edges]]
        beams = Beams(torch.where(crowded[forest.sentences], self.most, UNLIMITED))
        kept = beams.best(forest.heads[self.edges], scores).rows.sort().values
        self.edges, self.leaves = take((self.edges, self.leaves), kept)
        self.pruned[forest.sentences[beams.overflowed]] = True


def _leaf_counts(logic: LogicCT) -> Int64[Tensor, " labels"]:
    """How many of a production's children each label stands for; an empty string is none."""
    rules, binary = logic.rules, logic.rules.binary
    counts = rules.symbols.new_zeros(rules.labels)
    counts[: len(rules.symbols)] = 1
    counts[logic.empty_labels[logic.empty_labels >= 0]] = 0
    intermediate = where_true(binary.parent >= len(rules.symbols))
    parents, left, right = take((binary.parent, binary.left, binary.right), intermediate)
    while not counts[parents].equal(sums := counts[left] + counts[right]):
        counts[parents] = sums
    return counts
