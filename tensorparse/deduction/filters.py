"""What stands between a logic's rules and the chart: the side conditions."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from jaxtyping import Bool
from torch import Tensor

from tensorparse.deduction.logics.base import Logic
from tensorparse.deduction.pruning import InferenceTest, ItemTest, SideCondition
from tensorparse.errors import InputError
from tensorparse.sparse.chart import SparseChart
from tensorparse.sparse.items import Inferences, Items


class Filters:
    """The side conditions of one parse. `pruned` tells which inputs have lost something."""

    def __init__(self, logic: Logic) -> None:
        self.logic = logic
        self.pruned = torch.zeros(len(logic.inputs), dtype=torch.bool, device=logic.inputs.device)
        self.inference_tests: list[InferenceTest] = []
        self.item_tests: list[ItemTest] = []
        # By size, the items that the tests have let through.
        self._survivors: dict[int, list[Items]] = defaultdict(list)

    def add_inference_tests(self, conditions: Sequence[SideCondition]) -> None:
        """Prepare the conditions' tests of inferences. They may add columns to the layout."""
        tests = (condition.on_inferences(self.logic) for condition in conditions)
        self.inference_tests += [test for test in tests if test is not None]

    def add_item_tests(self, conditions: Sequence[SideCondition]) -> None:
        """Prepare the conditions' tests of items."""
        tests = (condition.on_items(self.logic) for condition in conditions)
        self.item_tests += [test for test in tests if test is not None]

    def inferences(self, candidates: Inferences, chart: SparseChart) -> Inferences:
        """The candidates that may fire. Those of reverse items all do."""
        if not self.inference_tests:
            return candidates
        exempt = []
        if (reverse := self.logic.reverse(candidates.consequents)) is not None:
            exempt, candidates = [candidates[reverse]], candidates[~reverse]
        for test in self.inference_tests:
            if candidates:
                passed = _checked_mask(test(candidates, chart), len(candidates), chart.device)
                self._note_losses(candidates.consequents, passed)
                candidates = candidates[passed]
        return Inferences.cat([candidates, *exempt])

    def worth_expanding(self, new: Items) -> Items:
        """Under a beam, the new items less those that exist only by the rules of a batch mate."""
        usable = self.logic.may_be_used(new) if self.item_tests else None
        return new if usable is None else new[usable]

    def items(self, size: int, new: Items, chart: SparseChart) -> Items:
        """The new items that may compose. They compete with those that did so in earlier bands."""
        if not self.item_tests:
            return new
        new = new[new.ranks().argsort()]  # so that a beam breaks ties alike in any batch
        for test in self.item_tests:
            rivals = Items.cat([*self._survivors[size], new])
            passed = _checked_mask(
                test(rivals, chart.scores(rivals.ids)), len(rivals), chart.device
            )
            passed = passed[len(rivals) - len(new) :]  # earlier survivors stay in any case
            self.pruned[new.sentence[~passed]] = True
            new = new[passed]
        self._survivors[size].append(new)
        return new

    def _note_losses(self, items: Items, passed: Bool[Tensor, " items"]) -> None:
        """Mark the inputs that have lost an item which their own rules could have used."""
        if lost := items[~(passed | self.pruned[items.sentence])]:
            usable = self.logic.may_be_used(lost)
            self.pruned[lost.sentence if usable is None else lost.sentence[usable]] = True


def _checked_mask(mask: Any, count: int, device: torch.device) -> Bool[Tensor, " count"]:
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool or mask.shape != (count,):
        raise InputError("a side condition must give one bool for each candidate")
    return mask.to(device)
