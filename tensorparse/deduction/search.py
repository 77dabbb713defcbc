"""Search strategies: the order in which items are expanded.

Best-first search works in *bands*. Each band lowers a floor on the priority, and expands all the
items above it, smallest first, with those that they give rise to. So whole batches go through one
join, and an item has its best score by the time that it is expanded, as in a one-at-a-time search.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from jaxtyping import Float64, Int64
from torch import Tensor

from tensorparse.deduction.logics.base import Estimate, Logic, with_estimate
from tensorparse.errors import InputError
from tensorparse.sparse.items import Items
from tensorparse.tensors.ragged import ranks_within

#: Items and their best inside scores, to their priorities.
Priority = Callable[[Items, Tensor], Float64[Tensor, " items"]]


class Search(ABC):
    """A subclass says what an item's priority is."""

    #: A band opens with `band` items of each input, or `growth` times as many as it has expanded.
    band, growth = 256, 0.5

    @abstractmethod
    def priority(self, logic: Logic) -> Priority | None:
        """Higher goes first. None expands everything in one band."""

    def bounds_the_goal(self, logic: Logic) -> bool:
        """Whether no goal that is derived from an item scores more than that item's priority."""
        return False

    def floors(
        self,
        sentences: Int64[Tensor, " items"],
        priorities: Float64[Tensor, " items"],
        expanded: Int64[Tensor, " sentences"],
    ) -> Float64[Tensor, " sentences"]:
        """Each input's floor for the next band, given the items that wait."""
        floors = priorities.new_full(expanded.shape, math.inf)
        wanted = (expanded * self.growth).clamp(min=self.band)
        possible = priorities > -math.inf
        chosen = possible & (ranks_within(sentences, priorities) < wanted[sentences])
        floors.scatter_reduce_(0, sentences[chosen], priorities[chosen], "amin")
        # An input with nothing but impossible items takes them all, so that its search ends.
        exhausted = torch.bincount(sentences[possible], minlength=len(floors)) == 0
        return floors.masked_fill_(exhausted, -math.inf)


@dataclass(frozen=True)
class CKY(Search):
    """Smaller items before larger ones. It expands everything, and needs no scores."""

    def priority(self, logic: Logic) -> None:
        return None


@dataclass(frozen=True)
class UniformCost(Search):
    """Items in order of their inside score."""

    def priority(self, logic: Logic) -> Priority:
        return lambda items, scores: scores

    def bounds_the_goal(self, logic: Logic) -> bool:
        return logic.never_gains()


@dataclass(frozen=True)
class AStar(Search):
    """Items in order of their inside score plus an estimate of their outside score.

    The default estimate is the logic's own, which is admissible for any grammar and weights.
    `estimate(logic)` gives another: a function from items to log weights. The best derivation is
    found if it never falls short of the true outside score and never rises along an inference.
    """

    estimate: Callable[[Logic], Estimate] | None = None

    def __post_init__(self) -> None:
        if self.estimate is not None and not callable(self.estimate):
            raise InputError("estimate must be a function of the logic")

    def priority(self, logic: Logic) -> Priority:
        outside = self.estimate(logic) if self.estimate else logic.outside_estimate()
        return lambda items, scores: with_estimate(outside, items, scores)

    def bounds_the_goal(self, logic: Logic) -> bool:
        return True
