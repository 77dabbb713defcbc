"""Best-first search in bands: which of the waiting items are expanded next."""

import math

import torch
from jaxtyping import Bool, Float64
from torch import Tensor

from tensorparse.deduction.logics.base import Logic
from tensorparse.deduction.search import Priority, Search
from tensorparse.errors import InputError
from tensorparse.semirings.inside import segment_max
from tensorparse.sparse.chart import SparseChart
from tensorparse.sparse.items import Items


class Bands:
    """Each input has a floor, and its items are expanded if their priority is at least that."""

    def __init__(
        self, search: Search, priority: Priority, logic: Logic, chart: SparseChart
    ) -> None:
        self.search, self.priority, self.logic, self.chart = search, priority, logic, chart
        #: For each input, how many items have been expanded, and the lowest priority of its band.
        self.expanded = torch.zeros(chart.sentences, dtype=torch.int64, device=chart.device)
        self.floors = torch.full_like(self.expanded, math.inf, dtype=torch.float64)
        # By id, the items that the band was opened for; the last entry is for all newer items.
        self._admitted = torch.zeros(1, dtype=torch.bool, device=chart.device)

    def ready(self, items: Items) -> Bool[Tensor, " items"]:
        """Which items belong to the band. They are counted as expanded."""
        # A priority may round differently in another batch of items. Were the band's own items
        # judged again, it could be left empty, and the search would never end.
        admitted = self._admitted[items.ids.clamp(max=len(self._admitted) - 1)]
        ready = admitted | (self.priorities(items) >= self.floors[items.sentence])
        self.expanded.index_add_(0, items.sentence, ready.long())
        return ready

    def priorities(self, items: Items) -> Float64[Tensor, " items"]:
        """The search strategy's priorities, below inf and never NaN."""
        scores = self.chart.scores(items.ids)
        priorities = self.priority(items, scores)
        if not isinstance(priorities, Tensor) or priorities.shape != scores.shape:
            raise InputError("a search strategy must give one priority for each item")
        # This also makes inf finite, so that an infinite floor holds every item back.
        priorities = priorities.to(scores).nan_to_num(nan=-math.inf, neginf=-math.inf)
        # Reverse items go last, since they need all the forward ones.
        reverse = self.logic.reverse(items)
        return priorities if reverse is None else priorities.masked_fill(reverse, -math.inf)

    def open(
        self,
        waiting: Items,
        priorities: Float64[Tensor, " items"],
        lowest: Float64[Tensor, " sentences"],
        finished: Bool[Tensor, " sentences"],
    ) -> None:
        """Start a band for each input that is not finished.

        It reaches no lower than `lowest`, but always holds the best waiting item.
        """
        floors = self.search.floors(waiting.sentence, priorities, self.expanded)
        highest = segment_max(priorities, waiting.sentence, len(floors))
        self.floors = floors.clamp(min=lowest).fmin(highest)
        self.floors.masked_fill_(finished, math.inf)
        self._admitted = self._admitted.new_zeros(len(self.chart) + 1)
        self._admitted[waiting.ids] = priorities >= self.floors[waiting.sentence]
