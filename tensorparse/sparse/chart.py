"""The items inferred so far, and the inferences that gave them."""

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

import torch
from jaxtyping import Float64, Int64
from torch import Tensor

from tensorparse.semirings import Viterbi
from tensorparse.semirings.base import lower_by_rounding, rounding
from tensorparse.semirings.ties import lowest_tie
from tensorparse.sparse.items import Inferences, Items, Keys, Layout, cat, take
from tensorparse.sparse.join import Join, Register
from tensorparse.tensors.ragged import where_true

_VITERBI = Viterbi()
# After so many rounds of relaxation, what still improves may lie on a cycle of weight 1 or more.
_PLAIN_ROUNDS = 16


class ChartEdges(NamedTuple):
    """Inferences between items that have ids: the paper's SetAntSets."""

    head: Int64[Tensor, " edges"]
    left: Int64[Tensor, " edges"]
    right: Int64[Tensor, " edges"]
    term: Int64[Tensor, " edges"]


def no_edges(device: torch.device) -> ChartEdges:
    """An empty batch of edges."""
    empty = torch.zeros(0, dtype=torch.int64, device=device)
    return ChartEdges(empty, empty, empty, empty)


class ChartLevel:
    """The items of one size.

    An edge is *flat* if one of its tails has the size of its head, and otherwise *rising*. Only
    flat edges can form cycles.
    """

    def __init__(self) -> None:
        self.register = Register()
        self.rising: list[ChartEdges] = []
        self.flat: list[ChartEdges] = []
        self.flat_weights: list[Float64[Tensor, " edges"]] = []


class SparseChart:
    """Items by id and by key. Every layout has the columns `size` and `sentence`.

    No consequent may be smaller than one of its antecedents. Once `best_only` is set, an inference
    from smaller items is dropped if its consequent has a better one.
    """

    def __init__(self, layout: Layout, sentences: int, device: torch.device) -> None:
        self.best_only = False
        self.layout, self.sentences, self.device = layout, sentences, device
        self.levels: dict[int, ChartLevel] = defaultdict(ChartLevel)
        #: How many inferences have been recorded, and how many of them are kept as edges.
        self.inferences = self._edges = 0
        self._count = 1  # item 0 is the unit
        # By id, with room to grow.
        self._keys = [
            torch.zeros(64, dtype=torch.int64, device=device) for _ in range(layout.words)
        ]
        self._sizes = torch.full((64,), -1, dtype=torch.int32, device=device)
        self._scores = torch.zeros(64, dtype=torch.float64, device=device)
        self._joins: dict[Hashable, Join] = defaultdict(Join)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, ids: Int64[Tensor, " items"]) -> Items:
        return Items(self.layout, take(self._keys, ids), ids)

    def all_items(self) -> Items:
        """Every item but the unit."""
        return self[torch.arange(1, len(self), device=self.device)]

    def edges_into(self, size: int) -> ChartEdges:
        """The recorded inferences whose consequents have one size."""
        level = self.levels[size]
        return ChartEdges(*cat([no_edges(self.device), *level.rising, *level.flat]))

    def join(self, name: Hashable) -> Join:
        """A join that lasts as long as this parse, and counts toward its memory."""
        return self._joins[name]

    def forget_joins(self) -> None:
        """Free the joins' memory, once nothing more will be inferred."""
        self._joins.clear()

    def find(self, items: Items, size: int) -> Int64[Tensor, " items"]:
        """The ids of items of one size, and -1 for those that were not inferred."""
        return self.levels.get(size, ChartLevel()).register.find(items.keys)

    def scores(self, ids: Int64[Tensor, " items"]) -> Float64[Tensor, " items"]:
        """The best score so far of items whose inferences were recorded with weights."""
        return self._scores.index_select(0, ids)

    @property
    def nbytes(self) -> int:
        """The memory of the items, their registers, the edges and the joins."""
        items = self._sizes.nbytes + self._scores.nbytes + sum(word.nbytes for word in self._keys)
        # A register holds two int64 for an item, and an edge is four.
        registers, edges = 16 * self._count, 32 * self._edges
        return items + registers + edges + sum(join.nbytes for join in self._joins.values())

    def record(
        self, size: int, inferences: Inferences, weights: Float64[Tensor, " inferences"] | None
    ) -> Items:
        """Add inferences whose consequents have one size, and return the items that are new.

        Given the log weight of each one's term, the chart also keeps the items' best scores.
        """
        level = self.levels[size]
        may_be_flat = level.register.count > 0  # a flat edge needs an earlier item of this size
        heads, new = self.add_items(size, inferences.consequents)
        self.inferences += len(heads)
        edges = ChartEdges(heads, inferences.left, inferences.right, inferences.terms)
        kept = None  # a mask of the rising edges to store, unless that is all of them
        if weights is not None:
            scores = self._edge_scores(edges, weights)
            self._scores.scatter_reduce_(0, heads, scores, "amax")
            if self.best_only:
                kept = scores >= lowest_tie(self.scores(heads))
        if may_be_flat:
            left_sizes = self._sizes.index_select(0, edges.left)
            flat = torch.maximum(left_sizes, self._sizes.index_select(0, edges.right)) == size
            if len(rows := where_true(flat)):
                self._store(level.flat, edges, rows)
                if weights is not None:
                    level.flat_weights.append(weights.index_select(0, rows))
                kept = ~flat if kept is None else kept & ~flat
        self._store(level.rising, edges, None if kept is None else where_true(kept))
        return new

    def add_items(self, size: int, items: Items) -> tuple[Int64[Tensor, " items"], Items]:
        """The ids of items of one size, and those among them that are new to the chart."""
        ids, new = self.levels[size].register.add(items.keys, self._count)
        return ids, self._append(size, take(items.keys, new))

    def _store(
        self, batches: list[ChartEdges], edges: ChartEdges, rows: Int64[Tensor, " kept"] | None
    ) -> None:
        """Append the edges at `rows`, or all of them."""
        if rows is not None and rows.shape[0] < edges.head.shape[0]:
            edges = ChartEdges(*take(edges, rows))
        if count := edges.head.shape[0]:
            batches.append(edges)
            self._edges += count

    def relax(self, size: int, precision: torch.dtype) -> None:
        """Pass better scores along the flat edges of one level, until none improves.

        A cycle of weight above 1 gives inf. `precision` is that of the log weights, whose rounding
        must not count as a gain.
        """
        level = self.levels[size]
        if not level.flat_weights:
            return
        edges, weights = ChartEdges(*cat(level.flat)), torch.cat(level.flat_weights)
        level.flat, level.flat_weights = [edges], [weights]
        improved: list[Tensor] = []
        for turn in itertools.count():
            scores = self._edge_scores(edges, weights)
            if turn >= _PLAIN_ROUNDS:
                scores = self._less_rounding(scores, edges, precision)
            better = scores > self.scores(edges.head)
            if not bool(better.any()):
                return
            improved.append(edges.head[better])
            # A chain of k improvements passes through k items, unless it goes round a cycle.
            # Counting the items is slow, so it is done only when `turn` is a power of two.
            time_to_look = turn > _PLAIN_ROUNDS and turn.bit_count() == 1
            if time_to_look and turn > _PLAIN_ROUNDS + self._most_in_one_sentence(improved):
                scores.masked_fill_(better, math.inf)
            self._scores.scatter_reduce_(0, edges.head, scores, "amax")

    def _less_rounding(
        self, scores: Float64[Tensor, " edges"], edges: ChartEdges, precision: torch.dtype
    ) -> Float64[Tensor, " edges"]:
        """Flat edges' scores, lowered by the rounding of what they add and of the addition."""
        left_is_larger = self._sizes[edges.left] >= self._sizes[edges.right]
        of_larger_tail = self.scores(torch.where(left_is_larger, edges.left, edges.right))
        added = (scores - of_larger_tail).nan_to_num(nan=0, posinf=0, neginf=0)
        excess = added - lower_by_rounding(added, 2 * rounding(precision))
        return lower_by_rounding(scores, rounding(torch.float64)) - excess

    def _most_in_one_sentence(self, ids: list[Int64[Tensor, " items"]]) -> int:
        """The most distinct items that one sentence has among these."""
        return int(self[torch.cat(ids).unique()].sentence.bincount().max())

    def _edge_scores(
        self, edges: ChartEdges, weights: Float64[Tensor, " edges"]
    ) -> Float64[Tensor, " edges"]:
        return _VITERBI.times(self.scores(edges.left).add_(self.scores(edges.right)), weights)

    def _append(self, size: int, keys: Keys) -> Items:
        """Give new items the next ids."""
        first = self._count
        self._count += len(keys[0])
        if self._count > len(self._sizes):
            room = 0, 2 * self._count - len(self._sizes)
            grow = torch.nn.functional.pad
            self._keys = [grow(stored, room) for stored in self._keys]
            self._sizes, self._scores = grow(self._sizes, room), grow(self._scores, room)
        for stored, key in zip(self._keys, keys, strict=True):
            stored[first : self._count] = key
        self._sizes[first : self._count] = size
        self._scores[first : self._count] = -math.inf
        return Items(self.layout, keys, torch.arange(first, self._count, device=self.device))
