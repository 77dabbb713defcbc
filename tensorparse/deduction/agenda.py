"""The agenda: what has been inferred and not yet expanded, by size."""

from collections import defaultdict
from collections.abc import Iterator

import torch

from tensorparse.sparse.items import Inferences, Items
from tensorparse.sparse.join import CHUNK
from tensorparse.tensors.ordering import sort_keys

_RECORDED_AT_ONCE = 4 * CHUNK


class Agenda:
    """An inference is `pending` until the chart records it, and then a new item is `waiting`.

    `recording` holds the consequents that are on their way from the one to the other. The items
    `in_hand` have been through the unary rules, and are about to compose.
    """

    def __init__(self) -> None:
        self.pending: dict[int, list[Inferences]] = defaultdict(list)
        self.waiting: dict[int, list[Items]] = defaultdict(list)
        self.recording: Items | None = None
        self.in_hand: list[Items] = []

    def add(self, inferences: Inferences) -> None:
        """File inferences under the sizes of their consequents."""
        sizes = inferences.consequents.size
        smallest, largest = torch.stack(sizes.aminmax()).tolist()
        if smallest == largest:
            self.pending[smallest].append(inferences[:])  # without the columns unpacked so far
            return
        _, order = sort_keys(sizes)
        counts = torch.bincount(sizes - smallest).tolist()
        for size, rows in enumerate(order.split(counts), smallest):
            if len(rows):  # a copy, not a view, so that each size's memory is freed on its own
                self.pending[size].append(inferences[rows])

    def next_size(self, after: int) -> int | None:
        """The least size above `after` that has any work."""
        return min((size for size in (*self.pending, *self.waiting) if size > after), default=None)

    def take_pending(self, size: int) -> Inferences:
        """Remove some of the pending inferences of a size: as many as one step should record."""
        batches = self.pending[size]
        taken = [batches.pop()]
        while batches and sum(map(len, taken)) < _RECORDED_AT_ONCE:
            taken.append(batches.pop())
        if not batches:
            del self.pending[size]
        return Inferences.cat(taken[::-1])

    def all_waiting(self) -> Items:
        """The waiting items of all sizes, of which there must be some."""
        return Items.cat([batch for batches in self.waiting.values() for batch in batches])

    def unfinished(self) -> Iterator[Items]:
        """Everything that has not been expanded."""
        for pending in self.pending.values():
            yield from (batch.consequents for batch in pending)
        if self.recording is not None:
            yield self.recording
        for waiting in self.waiting.values():
            yield from waiting
        yield from self.in_hand
