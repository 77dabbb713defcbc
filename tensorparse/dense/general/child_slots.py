"""Reading the children of a block's splits from the chart, and adding to them."""

from typing import NamedTuple

import torch
from jaxtyping import Int64, Shaped
from torch import Tensor

from tensorparse.dense.duals import Factors, add_product


class ChildSlots(NamedTuple):
    """The slots of one child in each split of each parent."""

    slots: Int64[Tensor, "splits parents"] | Int64[Tensor, "1 1 B"]
    """The goal's child has a third axis, since it differs between inputs."""
    run: slice | None = None
    """The same slots, if each parent has one split and their children lie side by side."""

    @property
    def splits(self) -> int:
        return len(self.slots)

    def read(self, values: Shaped[Tensor, "slots B ..."]) -> Shaped[Tensor, "splits parents B ..."]:
        """The result may be a view."""
        if self.run:
            return values[None, self.run]
        if self.slots.dim() == 2:
            return values.index_select(0, self.slots.flatten()).unflatten(0, self.slots.shape)
        return values.flatten(0, 1).index_select(0, self._rows_by_input())[None, None]

    def add(self, values: Factors, amounts: Factors, times: Factors | None = None) -> None:
        """The reverse of `read`, in place, for amounts that may have one more factor."""
        if self.run and times is not None:
            add_product(values[None, self.run], amounts, times)
            return
        if times is not None:
            amounts = times * amounts  # The product is laid out as its first factor is.
        if self.run:
            values[None, self.run].add_(amounts)
        elif self.slots.dim() == 2:
            values.index_add_(0, self.slots.flatten(), amounts.flatten(0, 1))
        else:
            values.flatten(0, 1).index_add_(0, self._rows_by_input(), amounts[0, 0])

    def offer(self, best: Tensor, scores: Tensor) -> None:
        """The same with the maximum in place of the sum."""
        if self.slots.dim() == 2:
            best = best.flatten(1)
            rows = self.slots.flatten()
            scores = scores.flatten(2)
            scores = scores.flatten(0, 1)
        else:
            best = best.flatten(0, 1)
            rows = self._rows_by_input()
            scores = scores[0, 0]
        best.scatter_reduce_(0, rows[:, None].expand_as(scores), scores, "amax")

    def _rows_by_input(self) -> Int64[Tensor, " B"]:
        """The goal's children, as rows of values whose first two axes are flattened."""
        batch = self.slots.shape[2]
        return torch.arange(batch, device=self.slots.device).add_(self.slots[0, 0], alpha=batch)
