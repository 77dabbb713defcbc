"""The items and inferences that a search has kept."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float64, Int64
from torch import Tensor

from tensorparse.runtime.interruption import check_limits
from tensorparse.semirings.best import segment_argmax
from tensorparse.sparse.items import cat, take
from tensorparse.tensors.ragged import where_true

#: The item that stands for an absent child.
NO_ITEM = 0


class CubeInferences(NamedTuple):
    """Each derives the item `head` by an edge, a rule, and an item of each child."""

    head: Int64[Tensor, " inferences"]
    edge: Int64[Tensor, " inferences"]
    rule: Int64[Tensor, " inferences"]
    score: Float64[Tensor, " inferences"]
    children: Int64[Tensor, "inferences places+1"]  # the last is always NO_ITEM

    def at(self, rows: Int64[Tensor, " chosen"]) -> "CubeInferences":
        """Some of the inferences."""
        return CubeInferences(*take(self, rows))


class Endings(NamedTuple):
    """The ways to end a derivation: an item of a goal cell, between `<s>` and `</s>`."""

    item: Int64[Tensor, " endings"]
    score: Float64[Tensor, " endings"]  # what that adds, with the weight of any bypass
    leaf: Int64[Tensor, " endings"]  # as in `CellGraph.goal_leaves`

    def at(self, rows: Int64[Tensor, " chosen"]) -> "Endings":
        """Some of the endings."""
        return Endings(*take(self, rows))


class Survivors(NamedTuple):
    """The first of the `rounds` is empty. Children come from earlier rounds, unless `cyclic`."""

    rounds: list[CubeInferences]
    scores: Float64[Tensor, " items"]
    cells: Int64[Tensor, " items"]
    endings: Endings
    cyclic: bool = False

    def useful(self) -> CubeInferences:
        """The inferences from which the endings are derived, round after round."""
        wanted = torch.zeros_like(self.cells, dtype=torch.bool)
        wanted.index_fill_(0, self.endings.item, True)
        kept = []
        for inferences in reversed(self.rounds):
            while True:
                check_limits()
                rows = where_true(wanted.index_select(0, inferences.head))
                wanted.index_fill_(0, inferences.children.index_select(0, rows).view(-1), True)
                if not self.cyclic or int(wanted[inferences.head].sum()) == len(rows):
                    break
            kept.append(inferences.at(rows))
        return CubeInferences(*cat(kept[::-1]))

    def with_best_endings(self, sentences: Int64[Tensor, " cells"], count: int) -> "Survivors":
        """The same with one ending for each of `count` inputs, where it has any."""
        items = self.endings.item
        totals = self.scores[items] + self.endings.score
        scores, rows = segment_argmax(totals, sentences[self.cells[items]], count)
        return self._replace(endings=self.endings.at(rows[scores > -math.inf]))
