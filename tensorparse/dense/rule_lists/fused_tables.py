"""What the fused loops read and write, and the memory that they work in.

The loops get bare pointers, so a table of several axes is flat, with its last axis contiguous. A
table named `a_b` has the b of each a. One named `a_bs` holds offsets: a has the bs from `a_bs[a]`
up to `a_bs[a + 1]`. Two are exceptions, and hold counts: `kind_slots` and `kind_constituents` of
`LoopRules`.

Slots are unsigned and of 32 bits, which halves the memory that the innermost loops read.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int64

from tensorparse.dense.buffers import aligned_bytes
from tensorparse.dense.fused.compiler import Pointer
from tensorparse.dense.rule_lists.cells import ChartTables, kind_boundaries
from tensorparse.dense.rule_lists.host_lists import distinct_rows, run_offsets
from tensorparse.dense.rule_lists.tensor_best import NONE, WalkTables

#: What the loops are to find besides the totals.
TOTALS, COUNTS, ITEMS, LISTED_ITEMS, DERIVATIONS = range(5)
#: How they compute: sums of scaled factors, maxima of logs, or sums of logs. The last is several
#: times slower, and takes the inputs that are inexact in factors.
FACTORS, BEST_LOGS, SUMMED_LOGS = range(3)
# The cells that end within so many words of each other are filled together.
_STRIP = 4


def pointer(array: np.ndarray, dtype: type = np.int64) -> Pointer:
    """An array as the loops take it. It is copied only if its type or its order differs."""
    return Pointer(np.ascontiguousarray(array, dtype))


class LoopRules(NamedTuple):
    """The rules for the inside pass, in the order of `BinaryTables` and `UnaryTables`.

    A group with a narrow first child has few splits, and few first children fit the word. Its
    rules are applied split by split, in *runs* that share the first child.

    Any other group has many splits. So each finished cell copies its values once into *operands*,
    in the order of the group's pairs, and a split is then a product of two plain vectors.
    """

    kinds: int
    kind_slots: Any
    kind_constituents: Any
    kind_groups: Any
    kind_stages: Any
    kind_operands: Any
    operand_slot: Any
    group_pairs: Any
    group_rules: Any
    group_runs: Any
    group_operands: Any  # [groups, 2]: where they start in each child's cell, or NONE
    pair_first: Any
    pair_second: Any
    run_first: Any
    run_rules: Any
    rule_number: Any
    rule_parent: Any
    rule_second: Any
    rule_pair: Any
    stage_updates: Any
    update_parent: Any
    update_child: Any
    update_weight: Any

    @classmethod
    def of(cls, tables: ChartTables) -> "LoopRules":
        labels, binary, unary, _, _ = tables
        group_rules = binary.pair_rules[binary.group_pairs]
        group = np.repeat(np.arange(len(binary.group_kinds)), np.diff(group_rules))
        first, second = binary.pair_slots[:, binary.rule_pair]
        run, leaders = distinct_rows(group, first)  # a leader is the first rule of its run

        fan_outs = labels.kind_fan_outs[binary.group_kinds[:, 0]]
        wide = binary.group_narrow[:, 0].sum(1) < fan_outs.sum(1)
        group_operands = np.full_like(binary.group_kinds, NONE)
        operands: list[list[int]] = [[] for _ in labels.kind_slots]
        for number in np.flatnonzero(wide):
            pairs = slice(*binary.group_pairs[number : number + 2])
            for side, kind in enumerate(binary.group_kinds[number]):
                group_operands[number, side] = len(operands[kind])
                operands[kind] += binary.pair_slots[side, pairs].tolist()
        return cls(
            kinds=len(labels.kind_slots),
            kind_slots=pointer(labels.kind_slots),
            kind_constituents=pointer(labels.kind_constituents),
            kind_groups=pointer(binary.kind_groups),
            kind_stages=pointer(unary.kind_stages),
            kind_operands=pointer(np.cumsum([0, *map(len, operands)])),
            operand_slot=pointer(np.concatenate(operands), np.uint32),
            group_pairs=pointer(binary.group_pairs),
            group_rules=pointer(group_rules),
            group_runs=pointer(run_offsets(group[leaders], len(group_operands))),
            group_operands=pointer(group_operands),
            pair_first=pointer(binary.pair_slots[0], np.uint32),
            pair_second=pointer(binary.pair_slots[1], np.uint32),
            run_first=pointer(first[leaders], np.uint32),
            run_rules=pointer(run_offsets(run, len(leaders))),
            rule_number=pointer(binary.rule_number),
            rule_parent=pointer(binary.rule_parent, np.uint32),
            rule_second=pointer(second, np.uint32),
            rule_pair=pointer(binary.rule_pair, np.uint32),
            stage_updates=pointer(unary.stage_updates),
            update_parent=pointer(unary.update_parent, np.uint32),
            update_child=pointer(unary.update_child, np.uint32),
            update_weight=pointer(unary.update_weight),
        )


class RulesByParent(NamedTuple):
    """`WalkTables`, for the passes from the goal down, with each binary rule's pair."""

    rules: int
    kind_slots: Any
    slot_rules: Any
    number: Any
    group: Any
    swapped: Any
    left: Any
    right: Any
    pair: Any
    cell_rank: Any

    @classmethod
    def of(cls, tables: ChartTables) -> "RulesByParent":
        walk = WalkTables.of(tables)
        pair = np.full(tables.rules, NONE)
        pair[tables.binary.rule_number] = tables.binary.rule_pair
        columns = {name: pointer(column) for name, column in walk._asdict().items()}
        return cls(rules=tables.rules, pair=pointer(pair[walk.number]), **columns)


class LoopCells(NamedTuple):
    """`CellTables`, with the order in which cells are filled and where their operands start."""

    size: int
    components: int
    order: Any
    kind_cells: Any
    kind: Any
    rows: Any
    ends: Any
    address: Any
    operands: Any  # where each cell's start in `Workspace.operands`
    pairs: Any  # pair p of a cell is at `pairs[cell] + p` in `Workspace.has_pair`
    pair_count: int
    group_rows: Any
    split_first: Any
    split_count: Any
    first_children: Any
    second_children: Any

    @classmethod
    def of(cls, tables: ChartTables, rules: LoopRules) -> "LoopCells":
        cells = tables.cells
        operands = np.diff(rules.kind_operands.array)[cells.kind]
        kind_pairs = tables.binary.group_pairs[tables.binary.kind_groups]
        pairs = np.diff(kind_pairs)[cells.kind]
        return cls(
            size=len(cells.kind),
            components=len(cells.sizes),
            order=pointer(_cache_order(tables)),
            kind_cells=pointer(cells.kind_cells),
            kind=pointer(cells.kind),
            rows=pointer(cells.rows),
            ends=pointer(cells.ends),
            address=pointer(cells.address),
            operands=pointer(np.concatenate([[0], operands.cumsum()])),
            pairs=pointer(pairs.cumsum() - kind_pairs[cells.kind + 1]),
            pair_count=int(pairs.sum()),
            group_rows=pointer(cells.group_rows),
            split_first=pointer(cells.split_first),
            split_count=pointer(cells.split_count),
            first_children=pointer(cells.split_children[0]),
            second_children=pointer(cells.split_children[1]),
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


class LoopInputs(NamedTuple):
    """A batch. Weights and seeds are factors or logs, as the `mode` has them.

    A step is how far apart the inputs' rows lie, and 0 where they share one.
    """

    mode: int
    size: int
    order: Any  # the inputs that are to be filled, the longest first
    lengths: Any
    goal_cell: Any
    goal_slot: Any
    seeds: Any  # offsets: where each input's seeds start
    seed_cell: Any
    seed_slot: Any
    seed_values: Any
    weights: Any
    weight_step: int
    allowed: Any
    allowed_step: int


class LoopResults(NamedTuple):
    """What a task finds. What it does not need is empty.

    A total is NaN if it may be inexact, and a sum is given as its log if `in_logs` is set.
    Addresses and inferences are appended to one thread's `listed`, each after its input. No
    input lists more than `room`, and `size[0]` integers are in use.
    """

    task: int
    threshold: float
    in_logs: bool
    totals: Any
    rule_counts: Any
    seed_counts: Any
    items: Any
    listed: Any
    size: Any
    room: int


class Workspace(NamedTuple):
    """One thread's chart, which serves one input after another. Only cells in use are touched."""

    values: Any
    value_bits: Any  # the same memory, as integers
    operands: Any
    outside: Any
    has_pair: Any  # whether a pair's sum over a cell's splits is not zero
    # For each cell.
    filled: Any  # whether any of its values is not zero
    exponent: Any
    excess: Any
    cell_seed: Any  # the first of a linked list
    next_seed: Any
    # The input's weights, in the order of `LoopRules`, and the gain of each kind under them.
    rule_weights: Any
    update_weights: Any
    gains: Any
    # The splits of the cell in hand, group after group.
    group_splits: Any
    first: Any  # the cell of the first child
    second: Any
    pairs: Any  # each pair's sum over the splits
    offers: Any  # what each update of a unary stage adds
    # For the passes from the goal down.
    outside_pairs: Any
    wanted_pairs: Any  # a list for each group, which starts where the group's pairs do
    wanted_ends: Any
    live_slots: Any
    walk_cells: Any  # the queue of `walk_down`
    walk_slots: Any

    @classmethod
    def of(cls, tables: ChartTables, loop_cells: LoopCells) -> "Workspace":
        labels, binary, unary, cells, inputs = tables
        # The most splits of any cell: for each group, the product of each component's most.
        most = np.zeros_like(cells.group_rows)
        if most.size:
            most = np.maximum.reduceat(cells.split_count, cells.group_rows.ravel())
        splits = int(most.reshape(cells.group_rows.shape).clip(min=1).prod(1).sum())
        # The large tables share one block: three of float64, and then the bytes of `has_pair`.
        ends = 8 * np.cumsum([cells.addresses, loop_cells.operands.array[-1], cells.addresses])
        memory = aligned_bytes(int(ends[-1]) + loop_cells.pair_count)
        values, operands, outside = (part.view(np.float64) for part in np.split(memory, ends)[:3])
        count, pairs, updates = len(cells.kind), len(binary.pair_rules), len(unary.update_parent)

        def reals(size: int) -> Pointer:
            return Pointer(np.empty(size))

        def integers(size: int) -> Pointer:
            return Pointer(np.empty(size, np.int64))

        return cls(
            values=Pointer(values),
            value_bits=Pointer(values.view(np.uint64)),
            operands=Pointer(operands),
            outside=Pointer(outside),
            has_pair=Pointer(memory[ends[-1] :]),
            filled=Pointer(np.empty(count, np.uint8)),
            exponent=integers(count),
            excess=reals(count),
            cell_seed=integers(count),
            next_seed=integers(len(inputs.seed_cell)),
            rule_weights=reals(len(binary.rule_number)),
            update_weights=reals(updates),
            gains=reals(len(labels.kind_slots)),
            group_splits=integers(len(binary.group_pairs)),
            first=integers(splits),
            second=integers(splits),
            pairs=reals(pairs),
            offers=reals(updates),
            outside_pairs=reals(pairs),
            wanted_pairs=integers(pairs),
            wanted_ends=integers(len(binary.group_pairs)),
            live_slots=integers(labels.kind_slots.max() + 1),
            walk_cells=integers(tables.longest_derivation + 2),
            walk_slots=integers(tables.longest_derivation + 2),
        )
