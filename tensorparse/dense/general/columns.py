"""The ways to expand an item, laid out alike for items of all kinds.

A *column* is one split of one rule. An item's *options* are each column with each choice of the
children's labels. Where a column does not fit the item, its children lie in the empty slot 0. The
last column is for a derivation that is finished, and stays as it is.
"""

import itertools

import numpy as np
import torch
from jaxtyping import Int64
from torch import Tensor

from tensorparse.dense.general.blocks import on_device, upload
from tensorparse.dense.general.grammar import Labelling
from tensorparse.dense.general.plan import ChartPlan
from tensorparse.dense.general.working_memory import LIVE_RESULTS, step_bytes

_BYTES_PER_COLUMN = 16


class Columns:
    """Finds the children of items. A *cell* is a slot, numbered through all the kinds."""

    def __init__(self, plan: ChartPlan, device: torch.device) -> None:
        self.plan, self.device_plan = plan, on_device(plan, device)
        self._first_cell = [0, *itertools.accumulate(plan.slots[: plan.goal])]
        rules = range(len(plan.grammar.rules))
        #: For each rule and the last column, the number of columns, and of options in each.
        self._splits = [plan.most_splits[rule] for rule in rules] + [1]
        self._choices = [plan.label_choices(rule) for rule in rules] + [1]
        self.options = int(np.dot(self._splits, self._choices))
        self.bytes_per_item = _BYTES_PER_COLUMN * sum(self._splits)
        if ("columns", device) not in plan.derived:
            plan.derived["columns", device] = upload(self._describe(), device)
        self._tables = plan.derived["columns", device]
        # One look-up takes the place of a dozen launches for each rule.
        self._listed = None
        if LIVE_RESULTS * self._first_cell[-1] * self.bytes_per_item <= step_bytes(device):
            self._listed = self._first_children(torch.arange(self._first_cell[-1], device=device))

    def of_rule(self, rule: int) -> slice:
        return slice(sum(self._splits[:rule]), sum(self._splits[: rule + 1]))

    def children(
        self, items: Int64[Tensor, " items"]
    ) -> tuple[Int64[Tensor, "items columns 2"], Int64[Tensor, " items"]]:
        """The children in each column's first option, and the items' labels. -1 stands for none."""
        items = items.clamp(min=0)
        kinds = torch.bucketize(items, self._tables["next_item"], right=True)
        first_item, first_cell, label_count = self._tables["kinds"][kinds].unbind(1)
        within_kind = items - first_item
        cells, labels = first_cell + within_kind // label_count, within_kind % label_count
        children = self._first_children(cells) if self._listed is None else self._listed[cells]
        if any(rule.labelling is Labelling.SAME for rule in self.plan.grammar.rules):
            children += labels[:, None, None].minimum(self._tables["last_inherited_label"])
        return children, labels

    def inferences(
        self,
        items: Int64[Tensor, " items"],
        options: Int64[Tensor, "items n"],
        children: Int64[Tensor, "items columns 2"],
    ) -> Int64[Tensor, "items n 6"]:
        """Each one is followed by those of its two children that are to be expanded."""
        columns = torch.bucketize(options, self._tables["next_option"], right=True)
        facts = self._tables["columns"][columns]
        rules, first_option, right_labels = facts[..., :3].unbind(2)
        choices = options - first_option
        pairs = children.gather(1, columns[..., None].expand(-1, -1, 2))
        pairs += torch.stack([choices // right_labels, choices % right_labels], 2)
        parents = items[:, None, None].expand(*options.shape, 1)
        # All bits are set for a leaf.
        return torch.cat([rules[..., None], parents, pairs, pairs | facts[..., 3:]], 2)

    def _first_children(self, cells: Int64[Tensor, " cells"]) -> Int64[Tensor, "cells columns 2"]:
        """Those with label 0."""
        plan = self.plan
        children = cells.new_full((len(cells), sum(self._splits), 2), -1)
        for number, rule in enumerate(plan.grammar.rules):
            first, stop = self._first_cell[rule.parent : rule.parent + 2]
            slots = (cells - first).clamp_(min=0).masked_fill_(cells >= stop, 0)
            by_child = self.device_plan.children_of(number, slots, self._splits[number])
            for side, (kind, own) in enumerate(zip(rule.children, by_child, strict=True)):
                own *= plan.kinds[kind].labels
                children[:, self.of_rule(number), side] = own.T + plan.first_item[kind]
        return children

    def _describe(self) -> dict[str, np.ndarray]:
        plan, rules = self.plan, self.plan.grammar.rules
        # The last rows are for the last column.
        right_labels = np.ones(len(rules) + 1, np.int64)
        leaves = np.full((len(rules) + 1, 2), -1)
        inherited = np.zeros((len(rules) + 1, 2), np.int64)
        for number, rule in enumerate(rules):
            for side, child in enumerate(rule.children):
                leaves[number, side] = -1 if child in plan.leaves else 0
                if rule.labelling is Labelling.SAME:
                    inherited[number, side] = plan.kinds[child].labels - 1
                elif side == 1:
                    right_labels[number] = plan.kinds[child].labels
        rule_of = np.repeat([*range(len(rules)), -1], self._splits)
        choices = np.repeat(self._choices, self._splits)
        first_option = choices.cumsum() - choices
        labels = [kind.labels for kind in plan.grammar.kinds]
        return {
            "next_item": np.array(plan.first_item[1 : plan.goal + 1]),
            "kinds": np.column_stack([plan.first_item[: plan.goal], self._first_cell[:-1], labels]),
            "next_option": choices.cumsum(),
            "columns": np.column_stack(
                [rule_of, first_option, right_labels[rule_of], leaves[rule_of]]
            ),
            "last_inherited_label": inherited[rule_of],
        }
