"""The items and inferences that a search has kept."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float64, Int64
from torch import Tensor

from tensorparse.semirings.best import segment_argmax
from tensorparse.sparse.items import cat, take
from tensorparse.tensors.ragged import where_true

#: The item that stands for an absent child.
NO_ITEM = 0


class Found(NamedTuple):
    """Inferences: each derives the item `head` by an edge, a rule, and an item of each child."""

    head: Int64[Tensor, " inferences"]
    edge: Int64[Tensor, " inferences"]
    rule: Int64[Tensor, " inferences"]
    score: Float64[Tensor, " inferences"]
    children: Int64[Tensor, "inferences places+1"]  # the last is always NO_ITEM


class Survivors(NamedTuple):
    """The children in each of the `rounds` come from earlier ones, and the first round is empty."""

    rounds: list[Found]
    scores: Float64[Tensor, " items"]
    cells: Int64[Tensor, " items"]
    goals: Int64[Tensor, " goals"]
    endings: Float64[Tensor, " goals"]  # what each gains between <s> and </s>

    def useful(self) -> Found:
        """The inferences from which the goals are derived."""
        wanted = torch.zeros_like(self.cells, dtype=torch.bool).index_fill_(0, self.goals, True)
        kept = []
        for found in reversed(self.rounds):
            kept.append(Found(*take(found, where_true(wanted.index_select(0, found.head)))))
            wanted.index_fill_(0, kept[-1].children.view(-1), True)
        return Found(*cat(kept))

    def with_best_goals(self, sentences: Int64[Tensor, " cells"], count: int) -> "Survivors":
        """The same with one goal for each of `count` inputs, where it has any."""
        owners = sentences[self.cells[self.goals]]
        scores, rows = segment_argmax(self.scores[self.goals] + self.endings, owners, count)
        goals, endings = take((self.goals, self.endings), rows[scores > -math.inf])
        return self._replace(goals=goals, endings=endings)
