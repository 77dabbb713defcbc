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
from tensorparse.sparse.items import Inferences, Items, Layout, cat, take
from tensorparse.sparse.join import Join, Register
from tensorparse.tensors.ragged import where_true

_VITERBI = Viterbi()
# The rounds of relaxation before a gaining cycle is looked for.
_PATIENCE = 16


class Edges(NamedTuple):
    """Inferences between items that have ids: the paper's SetAntSets."""

    head: Int64[Tensor, " edges"]
    left: Int64[Tensor, " edges"]
    right: Int64[Tensor, " edges"]
    term: Int64[Tensor, " edges"]


class Level:
    """The items of one size. An edge is *flat* if one of its tails has the size of its head."""

    def __init__(self) -> None:
        self.register = Register()
        self.rising: list[Edges] = []
        self.flat: list[Edges] = []
        self.flat_weights: list[Tensor] = []


class Chart:
    """Items by id and by key. Every layout has the columns `size` and `sentence`.

    No consequent may be smaller than one of its antecedents. With `best_only`, an inference from
    smaller items is dropped if its consequent has a better one.
    """

    def __init__(
        self, layout: Layout, sentences: int, device: torch.device, best_only: bool = False
    ) -> None:
        self.best_only = best_only
        self.layout, self.sentences, self.device = layout, sentences, device
        self.levels: dict[int, Level] = defaultdict(Level)
        self.inferences = self._edges = 0
        self._count = 1  # item 0 is the unit
        self._keys = [
            torch.zeros(64, dtype=torch.int64, device=device) for _ in range(layout.words)
        ]
        self._sizes = torch.full((64,), -1, dtype=torch.int32, device=device)
        self._scores = torch.zeros(64, dtype=torch.float64, device=device)
        self._joins: dict[Hashable, Join] = defaultdict(Join)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, ids: Tensor) -> Items:
        return Items(self.layout, take(self._keys, ids), ids)

    def join(self, name: Hashable) -> Join:
        """A join that lasts as long as this parse, and counts toward its memory."""
        return self._joins[name]

    def forget_joins(self) -> None:
        self._joins.clear()

    def find(self, items: Items, size: int) -> Int64[Tensor, " items"]:
        """The ids of items of one size, and -1 for those that were not inferred."""
        return self.levels.get(size, Level()).register.find(items.keys)

    def scores(self, ids: Tensor) -> Float64[Tensor, " items"]:
        """The best score so far of items whose inferences were recorded with weights."""
        return self._scores.index_select(0, ids)

    @property
    def nbytes(self) -> int:
        items = len(self._sizes) * (8 * self.layout.words + 12) + 16 * self._count
        return items + 32 * self._edges + sum(join.nbytes for join in self._joins.values())

    def record(self, size: int, inferences: Inferences, weights: Tensor | None) -> Items:
        """Add inferences whose consequents have one size, and return the items that are new.

        Given the log weight of each one's term, the chart also keeps the items' best scores.
        """
        level = self.levels[size]
        may_be_flat = level.register.count > 0
        heads, new = level.register.add(inferences.consequents.keys, self._count)
        items = self._append(size, take(inferences.consequents.keys, new))
        self.inferences += len(heads)
        edges = Edges(heads, inferences.left, inferences.right, inferences.terms)
        kept = None
        if weights is not None:
            scores = self._edge_scores(edges, weights)
            self._scores.scatter_reduce_(0, heads, scores, "amax")
            kept = scores >= self.scores(heads) if self.best_only else None
        if may_be_flat:
            sizes = (self._sizes.index_select(0, tails) for tails in (edges.left, edges.right))
            flat = torch.maximum(*sizes) == size
            if len(rows := where_true(flat)):
                self._store(level.flat, edges, rows)
                level.flat_weights += [] if weights is None else [weights.index_select(0, rows)]
                kept = ~flat if kept is None else kept & ~flat
        self._store(level.rising, edges, None if kept is None else where_true(kept))
        return items

    def _store(self, batches: list[Edges], edges: Edges, rows: Tensor | None) -> None:
        count = (edges.head if rows is None else rows).shape[0]
        if count:
            whole = count == edges.head.shape[0]
            batches.append(edges if rows is None or whole else Edges(*take(edges, rows)))
            self._edges += count

    def relax(self, size: int) -> None:
        """Pass better scores along the flat edges of one level; a gaining cycle gives inf."""
        level = self.levels[size]
        if not level.flat_weights:
            return
        level.flat, level.flat_weights = [Edges(*cat(level.flat))], [torch.cat(level.flat_weights)]
        (edges,), (weights,) = level.flat, level.flat_weights
        improved: list[Tensor] = []
        for turn in itertools.count():
            scores = self._edge_scores(edges, weights)
            if not bool((better := scores > self.scores(edges.head)).any()):
                return
            improved.append(edges.head[better])
            # A chain of k improvements passes through k items, unless it goes round a cycle.
            if turn.bit_count() == 1 and turn >= _PATIENCE and turn > self._widest(improved):
                scores.masked_fill_(better, math.inf)
            self._scores.scatter_reduce_(0, edges.head, scores, "amax")

    def _widest(self, ids: list[Tensor]) -> int:
        """The most distinct items that one sentence has among these."""
        return int(self[torch.cat(ids).unique()].sentence.bincount().max())

    def _edge_scores(self, edges: Edges, weights: Tensor) -> Tensor:
        return _VITERBI.times(self.scores(edges.left).add_(self.scores(edges.right)), weights)

    def _append(self, size: int, keys: tuple[Tensor, ...]) -> Items:
        first, self._count = self._count, self._count + len(keys[0])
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
