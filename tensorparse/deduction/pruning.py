"""Pruning as side conditions: the interface, a user's predicate, beams and thresholds."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from jaxtyping import Bool, Float64, Int64
from torch import Tensor

from tensorparse.deduction.logics.base import Estimate, Logic, with_estimate
from tensorparse.errors import InputError
from tensorparse.semirings.inside import segment_max
from tensorparse.sparse.chart import SparseChart
from tensorparse.sparse.items import Inferences, Items
from tensorparse.tensors.ragged import number_rows, ranks_within

#: From candidates and the chart of their antecedents, to which of them may fire.
InferenceTest = Callable[[Inferences, SparseChart], Bool[Tensor, " inferences"]]
#: From items and their best inside scores, to which of them may compose.
ItemTest = Callable[[Items, Float64[Tensor, " items"]], Bool[Tensor, " items"]]


class SideCondition:
    """A subclass gives a test of candidate inferences, a test of items, or both."""

    def on_inferences(self, logic: Logic) -> InferenceTest | None:
        """A test that tells which candidates may fire."""
        return None

    def on_items(self, logic: Logic) -> ItemTest | None:
        """A test of the items of one size with their best scores, that tells which may compose."""
        return None


@dataclass(frozen=True)
class Predicate(SideCondition):
    """`keep(logic, candidates, chart)` tells which of a batch of inferences may fire.

    `candidates.consequents` are items, and `chart[candidates.left]` their left antecedents.
    """

    keep: Callable[[Logic, Inferences, SparseChart], Tensor]

    def __post_init__(self) -> None:
        if not callable(self.keep):
            raise InputError(f"a Predicate takes a function, not {self.keep!r:.60}")

    def on_inferences(self, logic: Logic) -> InferenceTest:
        return lambda candidates, chart: self.keep(logic, candidates, chart)


@dataclass(frozen=True)
class _CellPruning(SideCondition):
    """Items compete by inside score, plus an outside estimate if `outside` is true or gives one."""

    width: float
    outside: bool | Callable[[Logic], Estimate] = False

    def __post_init__(self) -> None:
        if not (isinstance(self.width, int | float) and self.width > 0):
            raise InputError(f"a {type(self).__name__} must be positive, not {self.width!r}")
        if not (isinstance(self.outside, bool) or callable(self.outside)):
            raise InputError(f"outside must be a bool or a function, not {self.outside!r:.60}")

    def on_items(self, logic: Logic) -> ItemTest:
        outside = None
        if callable(self.outside):
            outside = self.outside(logic)
        elif self.outside:
            outside = logic.outside_estimate()

        def test(items: Items, scores: Float64[Tensor, " items"]) -> Bool[Tensor, " items"]:
            keys, competing = logic.cells(items)
            merits = scores if outside is None else with_estimate(outside, items, scores)
            cells, first = number_rows(competing.long(), *keys)
            surviving = self._survivors(cells, len(first), merits) & (merits > -math.inf)
            return surviving | ~competing

        return test

    def _survivors(
        self, cells: Int64[Tensor, " items"], count: int, merits: Float64[Tensor, " items"]
    ) -> Bool[Tensor, " items"]:
        """Which items stay, given their cells among `count` and the scores that rank them."""
        return ranks_within(cells, merits) < float(self.width)


class Beam(_CellPruning):
    """The `width` best items of each cell. Items share a cell if they have the same d-spans.

    With `outside=True` they are ranked with the logic's outside estimate; `outside` may also be a
    function that makes one, as for `AStar`. Under best-first search, an item that was expanded
    stays, though better ones may follow it into its cell.
    """


class Threshold(_CellPruning):
    """The items within `width` nats of their cell's best; `outside` is as for `Beam`."""

    # Items compete within a cell: one threshold across all the cells of a size keeps fewer best
    # trees at the same speed.
    def _survivors(
        self, cells: Int64[Tensor, " items"], count: int, merits: Float64[Tensor, " items"]
    ) -> Bool[Tensor, " items"]:
        return merits >= segment_max(merits, cells, count)[cells] - float(self.width)
