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

#: In place of a group, a cell or a slot: there is none.
NONE = -1


class BestDerivations(NamedTuple):
    """One derivation for each input, as its inferences in breadth-first order, left child first.

    An inference is the number of a rule, or the number of rules plus the position of a seed. Of
    several that are best, the one is taken whose left child's cell has the lowest `cell_rank`, and
    then the lowest number. An input has no inferences if its score is not finite, or if the walk
    goes round a cycle that loses too little to show.
    """

    scores: Float[Tensor, " batch"]
    inferences: Int64[Tensor, " inferences"]
    sizes: Int64[Tensor, " batch"]


class WalkTables(NamedTuple):
    """The rules of each kind and slot by rising number, and the order of cells that breaks ties."""

    kind_slots: Int64[np.ndarray, " kinds+1"]
    slot_rules: Int64[np.ndarray, " slots+1"]
    number: Int64[np.ndarray, " rules"]
    group: Int64[np.ndarray, " rules"]  # NONE for a unary rule
    swapped: Int64[np.ndarray, " rules"]  # 1 where the left child is the group's second
    left: Int64[np.ndarray, " rules"]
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
        number, group, swapped, left, right = columns[:, np.lexsort((columns[0], parent))].copy("C")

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
    inputs, walk = chart.tables.inputs, _Walk(chart, weights)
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
    finished = np.flatnonzero(~np.isin(owner, items.input))
    order = finished[np.argsort(owner[finished], kind="stable")]
    sizes = np.bincount(owner[finished], minlength=chart.batch)
    found = np.concatenate(inferences)[order], sizes
    return BestDerivations(chart.totals, *(torch.from_numpy(x).to(chart.device) for x in found))


class _Walk:
    def __init__(self, chart: TensorChart, weights: Float[Tensor, "#batch rules"]) -> None:
        self.chart, self.rules = chart, WalkTables.of(chart.tables)
        self.weights, self.seeds = weights.cpu().numpy(), chart.seeds.cpu().numpy()
        inputs = chart.tables.inputs
        entries = self._entries(inputs.seed_input, inputs.seed_cell, inputs.seed_slot)
        # The best seed of an entry comes first. A last entry lies beyond all others.
        self.seed_order = np.lexsort((-self.seeds, entries))
        self.seed_entries = np.append(entries[self.seed_order], chart.values.numel())

    def step(self, items: _WalkItems) -> tuple[Int64[np.ndarray, " items"], _WalkItems]:
        """The best inference of each item, and their children in order."""
        rules, tables = self.rules, self.chart.tables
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
        top = np.full(len(parents), -math.inf)
        np.fmax.at(top, owner, scores)
        tied = np.flatnonzero(scores == top[owner])
        tied = tied[np.lexsort((rule[tied], rules.cell_rank[cells[0, tied]], owner[tied]))]
        winners = tied[np.unique(owner[tied], return_index=True)[1]]

        own_entries = self._entries(*items)
        places = self.seed_entries.searchsorted(own_entries)
        seed = self.seed_order[places.clip(max=len(self.seeds) - 1)]
        from_seed = (self.seed_entries[places] == own_entries) & (self.seeds[seed] > top)
        winners = winners[~from_seed[owner[winners]]]
        chosen = tables.rules + seed
        chosen[owner[winners]] = rules.number[rule[winners]]
        position, side = (slots[:, winners].T != NONE).nonzero()
        kept = winners[position]
        return chosen, _WalkItems(inputs[kept], cells[side, kept], slots[side, kept])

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
