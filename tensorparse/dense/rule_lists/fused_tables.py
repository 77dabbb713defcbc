"""What the fused loops read beside `ChartTables`, and the memory that they work in."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float64, Int8, Int64, UInt32

from tensorparse.dense.fused.threads import scratch
from tensorparse.dense.rule_lists.cells import ChartTables, kind_boundaries
from tensorparse.dense.rule_lists.host_lists import distinct_rows, run_offsets
from tensorparse.dense.rule_lists.tensor_best import NONE

# The cells that end within so many words of each other are filled together.
_STRIP = 4


class LoopTables(NamedTuple):
    """The rules in the order of `BinaryTables`. Unsigned indexes spare the test for negative ones.

    A group with a narrow first child has few splits, and few first children fit the word. Its
    rules are applied split by split, in *runs* that share the first child.

    Any other group has many splits. So each finished cell copies its values once into *operands*,
    in the order of the group's pairs, and a split is then a product of two plain vectors.
    """

    order: Int64[np.ndarray, " cells"]
    rule_parent: UInt32[np.ndarray, " binary"]
    rule_second: UInt32[np.ndarray, " binary"]
    rule_pair: UInt32[np.ndarray, " binary"]  # counted from the group's first
    group_rules: Int64[np.ndarray, " groups+1"]
    group_runs: Int64[np.ndarray, " groups+1"]
    run_first: UInt32[np.ndarray, " runs"]
    run_rules: Int64[np.ndarray, " runs+1"]
    group_operands: Int64[np.ndarray, "groups 2"]  # where they start in each child's cell, or NONE
    kind_operands: Int64[np.ndarray, " kinds+1"]
    operand_slot: UInt32[np.ndarray, " operands"]
    cell_operands: Int64[np.ndarray, " cells+1"]
    update_parent: UInt32[np.ndarray, " updates"]
    update_child: UInt32[np.ndarray, " updates"]
    unary_parent: UInt32[np.ndarray, " unary"]
    unary_child: UInt32[np.ndarray, " unary"]

    @classmethod
    def of(cls, tables: ChartTables) -> "LoopTables":
        labels, binary, unary, cells, _ = tables
        group_rules = binary.pair_rules[binary.group_pairs]
        group = np.repeat(np.arange(len(binary.group_kinds)), np.diff(group_rules))
        first, second = binary.pair_slots[:, binary.rule_pair]
        run, leaders = distinct_rows(group, first)

        fan_outs = labels.kind_fan_outs[binary.group_kinds[:, 0]]
        wide = binary.group_narrow[:, 0].sum(1) < fan_outs.sum(1)
        group_operands = np.full_like(binary.group_kinds, NONE)
        operands: list[list[int]] = [[] for _ in labels.kind_slots]
        for number in np.flatnonzero(wide):
            slots = binary.pair_slots[
                :, binary.group_pairs[number] : binary.group_pairs[number + 1]
            ]
            for side, kind in enumerate(binary.group_kinds[number]):
                group_operands[number, side] = len(operands[kind])
                operands[kind] += slots[side].tolist()
        sizes = np.array([len(own) for own in operands])
        return cls(
            order=_cache_order(tables),
            rule_parent=binary.rule_parent.astype(np.uint32),
            rule_second=second.astype(np.uint32),
            rule_pair=(binary.rule_pair - binary.group_pairs[group]).astype(np.uint32),
            group_rules=group_rules,
            group_runs=run_offsets(group[leaders], len(group_operands)),
            run_first=first[leaders].astype(np.uint32),
            run_rules=run_offsets(run, len(leaders)),
            group_operands=group_operands,
            kind_operands=np.concatenate([[0], sizes.cumsum()]),
            operand_slot=np.array([slot for own in operands for slot in own], dtype=np.uint32),
            cell_operands=np.concatenate([[0], sizes[cells.kind].cumsum()]),
            update_parent=unary.update_parent.astype(np.uint32),
            update_child=unary.update_child.astype(np.uint32),
            unary_parent=unary.rule_parent.astype(np.uint32),
            unary_child=unary.rule_child.astype(np.uint32),
        )


def _cache_order(tables: ChartTables) -> Int64[np.ndarray, " cells"]:
    """Children before their parents, in an order that finds most children still in the cache.

    A cell's right children end where it does, and its left ones start where it does. So the chart
    is filled in strips of nearly the same end, each from the last start to the first. Level by
    level, every child would come from memory.
    """
    cells = tables.cells
    starts = []
    for kind in range(len(tables.labels.kind_slots)):
        components = zip(kind_boundaries(tables, kind), cells.sizes, strict=True)
        starts.append(sum(boundaries.min(1, initial=size) for boundaries, size in components))
    return np.lexsort((cells.level, -np.concatenate(starts), (cells.ends // _STRIP).sum(1)))


class LoopInput(NamedTuple):
    """One input with its weights, which are plain for a sum and logs for a maximum."""

    lengths: Int64[np.ndarray, " components"]
    goal_cell: int
    goal_slot: int
    allowed: Bool[np.ndarray, " cells"]
    seed_cell: Int64[np.ndarray, " seeds"]
    seed_slot: Int64[np.ndarray, " seeds"]
    seed_values: Float64[np.ndarray, " seeds"]
    weights: Float64[np.ndarray, " rules+chains"]
    binary_weights: Float64[np.ndarray, " binary"]
    unary_weights: Float64[np.ndarray, " unary"]
    update_weights: Float64[np.ndarray, " updates"]


class Workspace(NamedTuple):
    """One thread's chart, which serves one input after another. Only cells in use are touched."""

    values: Float64[np.ndarray, " addresses"]
    operands: Float64[np.ndarray, " operands"]
    outside: Float64[np.ndarray, " addresses"]
    outside_operands: Float64[np.ndarray, " operands"]
    state: Int8[np.ndarray, " cells"]
    exponent: Int64[np.ndarray, " cells"]
    error: Float64[np.ndarray, " cells"]
    cell_seed: Int64[np.ndarray, " cells"]  # the first of a linked list
    next_seed: Int64[np.ndarray, " seeds"]
    gains: Float64[np.ndarray, "kinds 2"]
    # The splits of the cell in hand, group after group.
    group_splits: Int64[np.ndarray, " groups+1"]
    first: Int64[np.ndarray, " splits"]
    second: Int64[np.ndarray, " splits"]
    factor: Float64[np.ndarray, " splits"]
    pairs: Float64[np.ndarray, " pairs"]
    outside_pairs: Float64[np.ndarray, " pairs"]
    offers: Float64[np.ndarray, " updates"]

    @classmethod
    def of(cls, tables: ChartTables, loops: LoopTables, outside: bool) -> "Workspace":
        labels, binary, unary, cells, inputs = tables
        count, operands = len(cells.kind), int(loops.cell_operands[-1])
        most = np.zeros_like(cells.group_rows)
        if most.size:
            most = np.maximum.reduceat(cells.split_count, cells.group_rows.ravel())
        splits = int(most.reshape(cells.group_rows.shape).clip(min=1).prod(1).sum())
        ends = np.cumsum([cells.addresses, operands, cells.addresses * outside, operands * outside])
        memory = scratch(8 * int(ends[-1])).view(np.float64)
        return cls(
            values=memory[: ends[0]],
            operands=memory[ends[0] : ends[1]],
            outside=memory[ends[1] : ends[2]],
            outside_operands=memory[ends[2] :],
            state=np.empty(count, np.int8),
            exponent=np.empty(count, np.int64),
            error=np.empty(count),
            cell_seed=np.empty(count, np.int64),
            next_seed=np.empty(len(inputs.seed_cell), np.int64),
            gains=np.empty((len(labels.kind_slots), 2)),
            group_splits=np.empty(len(binary.group_pairs), np.int64),
            first=np.empty(splits, np.int64),
            second=np.empty(splits, np.int64),
            factor=np.empty(splits),
            pairs=np.empty(binary.pair_slots.shape[1]),
            outside_pairs=np.empty(binary.pair_slots.shape[1]),
            offers=np.empty(len(unary.update_parent)),
        )
