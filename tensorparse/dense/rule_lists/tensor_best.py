"""The best derivations from a tensor chart, by a walk down from the goals.

No back-pointers are kept: each item of a derivation tries its rules again. The host lists those
for one depth of all derivations at a time, and the device has only to look their children up.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int64
from torch import Tensor

from tensorparse.dense.rule_lists.cells import ChartTables, cell_spans
from tensorparse.dense.rule_lists.host_lists import list_members, run_offsets, upload
from tensorparse.dense.rule_lists.tensor_inside import TensorChart
from tensorparse.dense.rule_lists.tensor_steps import split_children
from tensorparse.semirings.ties import TIE_TOLERANCE

#: In place of a group, a cell or a slot: there is none.
NONE = -1


class BestDerivations(NamedTuple):
    """One derivation for each input, as its inferences in breadth-first order, left child first.

    An inference is the number of a rule, or the number of rules plus the position of a seed. Of
    those that tie, the one is taken whose left child's cell has the lowest `cell_rank`, and then
    the lowest number; a seed comes after all rules. An input has no inferences if its score is not
    finite, or if the walk goes round a cycle that loses too little to show.
    """

    scores: Float[Tensor, " batch"]
    inferences: Int64[Tensor, " inferences"]
    sizes: Int64[Tensor, " batch"]


class WalkTables(NamedTuple):
    """The rules of each kind and slot by rising number, and the order of cells that breaks ties."""

    kind_slots: Int64[np.ndarray, " kinds+1"]  # offsets, which number the slots of all kinds
    slot_rules: Int64[np.ndarray, " slots+1"]  # offsets into the next five
    number: Int64[np.ndarray, " rules"]
    group: Int64[np.ndarray, " rules"]  # NONE for a unary rule
    swapped: Int64[np.ndarray, " rules"]  # 1 where the left child is the group's second
    left: Int64[np.ndarray, " rules"]  # a slot
    right: Int64[np.ndarray, " rules"]
    cell_rank: Int64[np.ndarray, " cells"]

    @classmethod
    def of(cls, tables: ChartTables) -> "WalkTables":
        labels, binary, unary, cells, _ = tables
        kind_slots = np.concatenate([[0], labels.kind_slots.cumsum()])
        group_rules = binary.pair_rules[binary.group_pairs]
        parents = [
            binary.rule_parent + kind_slots[:-1].repeat(np.diff(group_rules[binary.kind_groups])),
            unary.rule_parent + kind_slots[:-1].repeat(np.diff(unary.kind_rules)),
        ]
        parent = np.concatenate(parents)
        group = np.repeat(np.arange(len(binary.group_kinds)), np.diff(group_rules))
        swapped, slots = binary.group_swapped[group], binary.pair_slots[:, binary.rule_pair]
        of_binary = [binary.rule_number, group, swapped, *np.where(swapped, slots[::-1], slots)]
        none = np.full_like(unary.rule_number, NONE)
        of_unary = [unary.rule_number, none, np.zeros_like(none), unary.rule_child, none]
        columns = np.concatenate([of_binary, of_unary], 1)
        order = np.lexsort((np.concatenate([binary.rule_number, unary.rule_number]), parent))
        number, group, swapped, left, right = np.ascontiguousarray(columns[:, order])

        # The sparse chart's order of items: by size, then by their boundaries from the last one.
        first_piece = np.concatenate([[0], labels.kind_fan_outs.max(0).cumsum()]).tolist()
        cell_rank = np.lexsort((*cell_spans(tables, first_piece).T, cells.level)).argsort()
        slot_rules = run_offsets(parent, kind_slots[-1])
        return cls(kind_slots, slot_rules, number, group, swapped, left, right, cell_rank)


class _WalkItems(NamedTuple):
    input: Int64[np.ndarray, " items"]
    cell: Int64[np.ndarray, " items"]
    slot: Int64[np.ndarray, " items"]


def best_derivations(chart: TensorChart, weights: Float[Tensor, "#batch rules"]) -> BestDerivations:
    """From a chart of best inside scores under `weights`."""
    inputs, walk = chart.tables.inputs, _DownwardWalk(chart, weights)
    parsed = np.flatnonzero((chart.totals.abs() < math.inf).cpu().numpy())
    items = _WalkItems(parsed, inputs.goal_cell[parsed], inputs.goal_slot[parsed])
    owners, inferences = [parsed[:0]], [parsed[:0]]
    for _ in range(chart.tables.longest_derivation):
        if not len(items.input):
            break
        owners.append(items.input)
        chosen, items = walk.step(items)
        inferences.append(chosen)
    owner = np.concatenate(owners)
    # An input that still has items to expand is going round a cycle.
    finished = np.flatnonzero(~np.isin(owner, items.input))
    order = finished[np.argsort(owner[finished], kind="stable")]
    sizes = np.bincount(owner[finished], minlength=chart.batch)
    found = np.concatenate(inferences)[order], sizes
    return BestDerivations(chart.totals, *(torch.from_numpy(x).to(chart.device) for x in found))


class _DownwardWalk:
    """An *entry* is a position in the flattened chart: an address and an input."""

    def __init__(self, chart: TensorChart, weights: Float[Tensor, "#batch rules"]) -> None:
        self.chart, self.rules = chart, WalkTables.of(chart.tables)
        self.weights, self.seeds = weights.cpu().numpy(), chart.seeds.cpu().numpy()
        inputs = chart.tables.inputs
        entries = self._entries(inputs.seed_input, inputs.seed_cell, inputs.seed_slot)
        self.seed_order = np.argsort(entries, kind="stable")
        self.seed_entries = entries[self.seed_order]

    def step(self, items: _WalkItems) -> tuple[Int64[np.ndarray, " items"], _WalkItems]:
        """The best inference of each item, and their children in order."""
        rules, tables = self.rules, self.chart.tables
        # Every way to apply a rule: its item, its rule, and the children's cells and slots.
        parents = rules.kind_slots[tables.cells.kind[items.cell]] + items.slot
        owner, rule = list_members(rules.slot_rules, parents)
        uses, cells = self._children(items.cell[owner], rule)
        owner, rule = owner[uses], rule[uses]
        slots, inputs = np.stack([rules.left[rule], rules.right[rule]]), items.input[owner]
        (entries,) = upload([self._entries(inputs, cells, slots).clip(min=0)], self.chart.device)
        left, right = self.chart.values.take(entries).cpu().numpy()
        with np.errstate(invalid="ignore"):
            scores = left + np.where(slots[1] == NONE, 0, right)
            scores += self.weights[inputs % len(self.weights), rules.number[rule]]
        seed_owner, seed = self._seeds_of(items)

        top = np.full(len(parents), -math.inf)
        np.fmax.at(top, owner, scores)
        np.fmax.at(top, seed_owner, self.seeds[seed])
        lowest_tie = top - TIE_TOLERANCE * (1 + np.abs(top))
        tied = np.flatnonzero(scores >= lowest_tie[owner])
        tied = tied[np.lexsort((rule[tied], rules.cell_rank[cells[0, tied]], owner[tied]))]
        winners = tied[_first_of_each(owner[tied])]
        tied = np.flatnonzero(self.seeds[seed] >= lowest_tie[seed_owner])
        winning_seeds = tied[_first_of_each(seed_owner[tied])]

        chosen = np.empty_like(parents)
        chosen[seed_owner[winning_seeds]] = tables.rules + seed[winning_seeds]
        chosen[owner[winners]] = rules.number[rule[winners]]
        position, side = (slots[:, winners].T != NONE).nonzero()
        kept = winners[position]
        return chosen, _WalkItems(inputs[kept], cells[side, kept], slots[side, kept])

    def _seeds_of(
        self, items: _WalkItems
    ) -> tuple[Int64[np.ndarray, " found"], Int64[np.ndarray, " found"]]:
        """Every seed of these items in rising order, after the position of its item."""
        entries = self._entries(*items)
        bounds = [self.seed_entries.searchsorted(entries + step) for step in (0, 1)]
        offsets = np.stack(bounds, 1).ravel()  # list 2k is that of item k
        owners, places = list_members(offsets, 2 * np.arange(len(entries)))
        return owners, self.seed_order[places]

    def _children(
        self, parents: Int64[np.ndarray, " uses"], rule: Int64[np.ndarray, " uses"]
    ) -> tuple[Int64[np.ndarray, " splits"], Int64[np.ndarray, "2 splits"]]:
        """Every split of these uses of rules: the use, and the left and the right child's cell."""
        cells, group = self.chart.tables.cells, self.rules.group[rule]
        unary, binary = np.flatnonzero(group == NONE), np.flatnonzero(group != NONE)
        rows = cells.group_rows[group[binary]] + cells.rows[parents[binary]]
        offsets = np.concatenate([[0], cells.split_count[rows].prod(1).cumsum()])
        uses, numbers = list_members(offsets, np.arange(len(binary)))
        children = split_children(cells, rows[uses], numbers - offsets[uses])
        children = np.where(self.rules.swapped[rule[binary[uses]]], children[::-1], children)
        alone = np.stack([parents[unary], parents[unary]])
        return np.concatenate([binary[uses], unary]), np.concatenate([children, alone], 1)

    def _entries(self, inputs: np.ndarray, cells: np.ndarray, slots: np.ndarray) -> np.ndarray:
        return (self.chart.tables.cells.address[cells] + slots) * self.chart.batch + inputs


def _first_of_each(owners: Int64[np.ndarray, " rows"]) -> Int64[np.ndarray, " distinct"]:
    _, first = np.unique(owners, return_index=True)
    return first
