"""A plan on a device: the blocks of parents that tensors fill at once, and their children.

The values of a kind lie in a tensor `[slots, B, labels]`. The plan's small tables are uploaded
once, and every index is derived from them on the device.
"""

import functools
import itertools
import math
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Int64
from torch import Tensor

from tensorparse.dense.general.child_slots import ChildSlots
from tensorparse.dense.general.grammar import Labelling
from tensorparse.dense.general.plan import ChartPlan, LevelStep
from tensorparse.tensors.devices import is_capturing

# The children of a plan's blocks are kept for its next use if they have no more splits than this,
# padding included. The plans that were made first give theirs up when all together have more.
_SPLITS_KEPT = 2**23
_keeping: weakref.WeakKeyDictionary["DevicePlan", int] = weakref.WeakKeyDictionary()
# A CUDA graph replays the addresses that it saw, so what it used must never be freed.
_captured: set["DevicePlan"] = set()


class ParentBlock(NamedTuple):
    """Slots of one step, and for each rule that builds some of them, the most splits of one."""

    kind: int
    slots: range
    splits: tuple[tuple[int, int], ...]
    numbers: int
    """The size of the intermediate results, for one input."""
    kept_numbers: int
    """That of the splits' weights and of their sums, which the reverse pass needs again."""

    @property
    def rows(self) -> slice:
        return slice(self.slots.start, self.slots.stop)


def on_device(plan: ChartPlan, device: torch.device) -> "DevicePlan":
    if device not in plan.derived:
        plan.derived[device] = DevicePlan(plan, device)
    if is_capturing(device):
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
        self._kept_children: dict[tuple[int, range, int], list[ChildSlots]] = {}
        padded = (len(step.slots) * most for step in plan.steps for _, most in self._most(step))
        self._splits = sum(padded)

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
                whole = self.whole(self.plan.rules[rule].children[0], lengths)
                yield rule, [ChildSlots(whole[None, None])]
                continue
            key = rule, block.slots, most
            children = self._kept_children.get(key)
            if children is None:
                with torch.inference_mode(False):
                    slots = self.children_of(rule, block.rows, most)
                runs = self._runs(rule, block) if most == 1 else [None] * len(slots)
                children = list(map(ChildSlots, slots, runs))
                if self._may_keep_children():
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

    def _runs(self, rule: int, block: ParentBlock) -> list[slice | None]:
        """For a rule with one split, where each child's slots lie side by side. The host tells."""
        plan, own = self.plan, self.plan.rules[rule]
        if not plan.split_counts(rule, block.slots).all():
            return [None] * len(own.children)
        rows = plan.cells[own.parent].rows[block.rows].T
        by_component = [
            table.children[:, table.first[parents]]
            for table, parents in zip(plan.splits[rule], rows, strict=True)
        ]
        runs = []
        for kind, child_rows in zip(own.children, zip(*by_component, strict=True), strict=True):
            slots = plan.cells[kind].slot_of[child_rows]
            run = slice(int(slots[0]), int(slots[-1]) + 1)
            runs.append(run if (np.diff(slots) == 1).all() else None)
        return runs

    def _may_keep_children(self) -> bool:
        if is_capturing(self.device):  # What a graph computes is not there until it is replayed.
            return False
        if self not in _keeping and self._splits <= _SPLITS_KEPT:
            _keeping[self] = self._splits
            for other in list(_keeping):
                if sum(list(_keeping.values())) > _SPLITS_KEPT and other not in _captured:
                    other._kept_children.clear()
                    _keeping.pop(other, None)
        return self in _keeping

    def _most(self, step: LevelStep) -> list[tuple[int, int]]:
        counts = (self.plan.split_counts(rule, step.slots).max() for rule in step.rules)
        return [(rule, int(most)) for rule, most in zip(step.rules, counts, strict=True) if most]

    def _cut(self, step: LevelStep, numbers: int, broadcasts: bool) -> Iterator[ParentBlock]:
        cost = functools.partial(self._numbers_per_parent, step.kind, broadcasts)
        parts = math.ceil(len(step.slots) / max(numbers // cost(self._most(step)), 1))
        cuts = np.linspace(step.slots.start, step.slots.stop, parts + 1).round().astype(int)
        for start, stop in itertools.pairwise(cuts.tolist()):
            splits = self._most(step._replace(slots=range(start, stop)))
            kept = sum(most + self._pairs(rule) for rule, most in splits)
            parents = range(start, stop)
            sizes = len(parents) * cost(splits), len(parents) * kept
            yield ParentBlock(step.kind, parents, tuple(splits), *sizes)

    def _pairs(self, rule: int) -> int:
        """The size of a rule's sums over splits, for one parent."""
        own = self.plan.rules[rule]
        if own.labelling is Labelling.TABLE:
            return self.plan.label_choices(rule)
        return self.plan.kinds[own.parent].size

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
