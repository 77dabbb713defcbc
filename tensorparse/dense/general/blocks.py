"""A plan on a device: the blocks of parents that tensors fill at once, and their children.

The values of a kind lie in a tensor `[slots, B, labels]`. The plan's small tables are uploaded
once, and every index is derived from them on the device.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Int64
from torch import Tensor

from tensorparse.dense.general.grammar import Labelling
from tensorparse.dense.general.plan import ChartPlan, LevelStep

# The children of all blocks are kept if they have no more splits than this, padding included.
_SPLITS_KEPT = 2**19
# A CUDA graph replays the addresses that it saw, so what it used must never be freed.
_captured: set["DevicePlan"] = set()

#: The slots of one child. The goal's child has a third axis, since it differs between inputs.
ChildSlots = Int64[Tensor, "splits parents"] | Int64[Tensor, "1 1 B"]


class ParentBlock(NamedTuple):
    """Slots of one step, and for each rule that builds some of them, the most splits of one."""

    kind: int
    slots: range
    splits: tuple[tuple[int, int], ...]
    numbers: int
    """The size of the intermediate results, for one input."""

    @property
    def rows(self) -> slice:
        return slice(self.slots.start, self.slots.stop)


def on_device(plan: ChartPlan, device: torch.device) -> "DevicePlan":
    if device not in plan.derived:
        plan.derived[device] = DevicePlan(plan, device)
    if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
        _captured.add(plan.derived[device])
    return plan.derived[device]


def upload(arrays: dict[Any, np.ndarray], device: torch.device) -> dict[Any, Tensor]:
    """Integer arrays as tensors, in one transfer."""
    flat = np.concatenate([array.ravel() for array in arrays.values()], dtype=np.int64)
    # These outlive the call, and a later one may need to save them for its backward pass.
    with torch.inference_mode(False):
        parts = torch.from_numpy(flat).to(device).split([x.size for x in arrays.values()])
        return {
            key: part.view(x.shape) for (key, x), part in zip(arrays.items(), parts, strict=True)
        }


class DevicePlan:
    def __init__(self, plan: ChartPlan, device: torch.device) -> None:
        self.plan, self.device = plan, device
        arrays: dict[Any, np.ndarray] = {}
        for kind, cells in enumerate(plan.cells):
            arrays["rows", cells], arrays["slots", cells] = cells.rows, cells.slot_of
            if plan.kinds[kind].scores is not None:
                arrays["ends", cells], arrays["places", cells] = cells.ends, cells.places
        for root in plan.grammar.roots:
            arrays["whole", plan.cells[root.kind]] = plan.cells[root.kind].whole
        for rule, tables in enumerate(plan.splits):
            for d, table in enumerate(tables):
                arrays["first", rule, d], arrays["children", rule, d] = table
        self._arrays = upload(arrays, device)
        self._blocks: dict[tuple[int, bool], list[ParentBlock]] = {}
        self._kept_children: dict[tuple[int, range, int], list[Tensor]] = {}
        padded = (len(step.slots) * most for step in plan.steps for _, most in self._most(step))
        self._keeps_children = sum(padded) <= _SPLITS_KEPT

    def blocks(self, numbers: float, *, broadcasts: bool) -> list[ParentBlock]:
        """The steps, cut where their intermediate results would pass `numbers` for one input.

        Matrix products need less room than a semiring that `broadcasts` over all labels at once.
        """
        key = 2 ** int(math.log2(max(numbers, 1))), broadcasts
        if key not in self._blocks:
            self._blocks[key] = [
                block for step in self.plan.steps for block in self._cut(step, *key)
            ]
        return self._blocks[key]

    def children(
        self, block: ParentBlock, lengths: Tensor
    ) -> Iterator[tuple[int, list[ChildSlots]]]:
        """Each rule of a block, and the slots of its children in each split. Padding is slot 0."""
        for rule, most in block.splits:
            if block.kind == self.plan.goal:
                yield rule, [self.whole(self.plan.rules[rule].children[0], lengths)[None, None]]
                continue
            key = rule, block.slots, most
            children = self._kept_children.get(key)
            if children is None:
                with torch.inference_mode(False):
                    children = self.children_of(rule, block.rows, most)
                if self._keeps_children:
                    self._kept_children[key] = children
            yield rule, children

    def children_of(self, rule: int, parents: slice | Tensor, most: int) -> list[Tensor]:
        """The slots `[most, parents]` of each child.

        A split's number is read as a numeral with one digit for each component.
        """
        own = self.plan.rules[rule]
        children = [self.plan.cells[child] for child in own.children]
        rows = self._arrays["rows", self.plan.cells[own.parent]][parents]
        number = torch.arange(most, device=self.device)[:, None]
        by_component: list[Tensor] = []
        for d in reversed(range(rows.shape[1])):
            table = self._arrays["first", rule, d]
            first = table[rows[:, d]]
            count = table[1:][rows[:, d]] - first
            digit = number % count.clamp(min=1) if d else number
            split = (first + digit).masked_fill_(digit >= count, -1)
            by_component.insert(0, self._arrays["children", rule, d][:, split])
            number = number // count.clamp(min=1) if d else number
        by_child = zip(children, zip(*by_component, strict=True), strict=True)
        return [self._arrays["slots", cells][child_rows] for cells, child_rows in by_child]

    def whole(self, kind: int, lengths: Int64[Tensor, "B D"]) -> Int64[Tensor, " B"]:
        """The slot that covers each input."""
        return self.wholes(kind)[lengths.unbind(1)]

    def wholes(self, kind: int) -> Int64[Tensor, "*lengths"]:
        """The same for inputs of all lengths."""
        return self._arrays["whole", self.plan.cells[kind]]

    def ends(self, kind: int) -> Int64[Tensor, "slots D"]:
        """The last boundary of each slot of a kind with scores, in each component."""
        return self._arrays["ends", self.plan.cells[kind]]

    def places(self, kind: int) -> Int64[Tensor, " slots"]:
        """Where the slots of a kind lie in its scores."""
        if self.plan.kinds[kind].scores_by_slot:
            return torch.arange(self.plan.slots[kind], device=self.device)
        return self._arrays["places", self.plan.cells[kind]]

    def inside_input(self, kind: int, lengths: Int64[Tensor, "B D"]) -> Bool[Tensor, "slots B"]:
        """Which slots of a kind with scores are not padding."""
        return (self.ends(kind)[:, None] <= lengths).all(2)

    def _most(self, step: LevelStep) -> list[tuple[int, int]]:
        counts = (self.plan.split_counts(rule, step.slots).max() for rule in step.rules)
        return [(rule, int(most)) for rule, most in zip(step.rules, counts, strict=True) if most]

    def _cut(self, step: LevelStep, numbers: int, broadcasts: bool) -> Iterator[ParentBlock]:
        cost = functools.partial(self._numbers_per_parent, step.kind, broadcasts)
        parts = math.ceil(len(step.slots) / max(numbers // cost(self._most(step)), 1))
        cuts = np.linspace(step.slots.start, step.slots.stop, parts + 1).round().astype(int)
        for start, stop in itertools.pairwise(cuts.tolist()):
            splits = self._most(step._replace(slots=range(start, stop)))
            yield ParentBlock(
                step.kind, range(start, stop), tuple(splits), (stop - start) * cost(splits)
            )

    def _numbers_per_parent(
        self, kind: int, broadcasts: bool, splits: list[tuple[int, int]]
    ) -> int:
        parent = self.plan.kinds[kind].size
        numbers = parent
        for rule, most in splits:
            own, choices = self.plan.rules[rule], self.plan.label_choices(rule)
            numbers += most * sum(1 + self.plan.kinds[child].size for child in own.children)
            if own.labelling is Labelling.TABLE:
                numbers += choices * (most + parent if broadcasts else 1)
        return numbers


def read_slots(values: Tensor, slots: ChildSlots) -> Tensor:
    """`[slots, B, ...]` as `[splits, parents, B, ...]`."""
    if slots.dim() == 2:
        return values.index_select(0, slots.flatten()).unflatten(0, slots.shape)
    return values.flatten(0, 1).index_select(0, rows_by_input(slots))[None, None]


def add_to_slots(values: Tensor, slots: ChildSlots, amounts: Tensor) -> Tensor:
    """The reverse of `read_slots`, in place."""
    if slots.dim() == 2:
        return values.index_add_(0, slots.flatten(), amounts.flatten(0, 1))
    return values.flatten(0, 1).index_add_(0, rows_by_input(slots), amounts[0, 0])


def rows_by_input(slots: ChildSlots) -> Int64[Tensor, " B"]:
    """The goal's children, as rows of values whose first two axes are flattened."""
    batch = slots.shape[2]
    return torch.arange(batch, device=slots.device).add_(slots[0, 0], alpha=batch)
