"""The passes from the goal down over one input, as fused loops, after `fused_inside.inside`.

Under max-plus, `outside` holds best outside scores. Under sum-product it holds the derivative of
the log total by each of `values`, so that the product of the two is the item's expected count.
The inside pass's error bound keeps those derivatives within range.
"""

import math

import numpy as np

from tensorparse.dense.fused.compiler import (
    entry,
    flush_denormals,
    inner,
    restore_denormals,
    stopped,
)
from tensorparse.dense.fused.threads import TaskQueue
from tensorparse.dense.rule_lists.cells import ChartTables
from tensorparse.dense.rule_lists.fused_inside import (
    FILLED,
    add_products,
    both_filled,
    fill,
    list_all_splits,
    part,
    plus,
    run_stage,
    scale_splits,
    sum_pairs,
    times,
    zero,
)
from tensorparse.dense.rule_lists.fused_tables import (
    LoopInput,
    LoopTables,
    Workspace,
)
from tensorparse.dense.rule_lists.tensor_best import NONE, WalkTables


@inner
def _reverse_pairs(
    best: bool,
    tables: ChartTables,
    loops: LoopTables,
    given: LoopInput,
    work: Workspace,
    group: int,
    row: np.ndarray,
    binary_counts: np.ndarray,
) -> None:
    """From a cell's outside values `row` to its children's operands."""
    parents = part(loops.rule_parent, loops.group_rules, group)
    rule_pairs = part(loops.rule_pair, loops.group_rules, group)
    weights = part(given.binary_weights, loops.group_rules, group)
    counts = part(binary_counts, loops.group_rules, group)
    outside_pairs = part(work.outside_pairs, tables.binary.group_pairs, group)
    fill(outside_pairs, zero(best))
    pairs = part(work.pairs, tables.binary.group_pairs, group)
    if len(counts):
        sum_pairs(False, tables, loops, work, group)
    for rule in range(len(parents)):
        offer, pair = times(best, row[parents[rule]], weights[rule]), rule_pairs[rule]
        outside_pairs[pair] = plus(best, outside_pairs[pair], offer)
        if len(counts):
            counts[rule] += offer * pairs[pair]
    for split in range(work.group_splits[group], work.group_splits[group + 1]):
        if both_filled(work, split):
            first = loops.cell_operands[work.first[split]] + loops.group_operands[group, 0]
            second = loops.cell_operands[work.second[split]] + loops.group_operands[group, 1]
            for child, sibling in ((first, second), (second, first)):
                totals = work.outside_operands[child : child + len(pairs)]
                add_products(
                    best, totals, outside_pairs, work.operands[sibling:], work.factor[split]
                )


@inner
def _reverse_runs(
    best: bool,
    tables: ChartTables,
    loops: LoopTables,
    given: LoopInput,
    work: Workspace,
    group: int,
    row: np.ndarray,
    binary_counts: np.ndarray,
) -> None:
    """From a cell's outside values `row` to its children's, where the first child is narrow."""
    address = tables.cells.address
    for split in range(work.group_splits[group], work.group_splits[group + 1]):
        if not both_filled(work, split):
            continue
        firsts = part(work.values, address, work.first[split])
        seconds = part(work.values, address, work.second[split])
        outside_firsts = part(work.outside, address, work.first[split])
        outside_seconds = part(work.outside, address, work.second[split])
        factor = work.factor[split]
        for run in range(loops.group_runs[group], loops.group_runs[group + 1]):
            first = firsts[loops.run_first[run]]
            if first == zero(best):
                continue
            parents = part(loops.rule_parent, loops.run_rules, run)
            slots = part(loops.rule_second, loops.run_rules, run)
            weights = part(given.binary_weights, loops.run_rules, run)
            counts = part(binary_counts, loops.run_rules, run)
            to_first = outside_firsts[loops.run_first[run]]
            for rule in range(len(parents)):
                offer = times(best, times(best, row[parents[rule]], weights[rule]), factor)
                slot = slots[rule]
                outside_seconds[slot] = plus(best, outside_seconds[slot], times(best, offer, first))
                offer = times(best, offer, seconds[slot])
                to_first = plus(best, to_first, offer)
                if len(counts):
                    counts[rule] += offer * first
            outside_firsts[loops.run_first[run]] = to_first


@inner
def _gather_outside(
    best: bool, tables: ChartTables, loops: LoopTables, given: LoopInput, work: Workspace, cell: int
) -> bool:
    """Complete a cell's outside values from its operands' and by the unary chains.

    Returns whether any is not zero.
    """
    unary, kind = tables.unary, tables.cells.kind[cell]
    row = part(work.outside, tables.cells.address, cell)
    operands = part(work.outside_operands, loops.cell_operands, cell)
    slots = part(loops.operand_slot, loops.kind_operands, kind)
    for operand in range(len(slots)):
        row[slots[operand]] = plus(best, row[slots[operand]], operands[operand])
    if not given.allowed[cell]:
        fill(row[: tables.labels.kind_constituents[kind]], zero(best))
    reached = False
    for slot in range(len(row)):
        reached |= row[slot] != zero(best)
    if reached:
        for stage in range(unary.kind_stages[kind + 1] - 1, unary.kind_stages[kind] - 1, -1):
            parents = part(loops.update_parent, unary.stage_updates, stage)
            children = part(loops.update_child, unary.stage_updates, stage)
            weights = part(given.update_weights, unary.stage_updates, stage)
            run_stage(best, row, children, parents, weights, work.offers)
    return reached


@entry
def outside(
    queue: TaskQueue,
    best: bool,
    tables: ChartTables,
    loops: LoopTables,
    given: LoopInput,
    work: Workspace,
    binary_counts: np.ndarray,
    unary_counts: np.ndarray,
    seed_counts: np.ndarray,
    items: np.ndarray,
) -> None:
    """Fill in what is not empty. The goal must have a value.

    Counts are in the order of the tables. `items` gets the expected count, or the best outside
    score, of each item that is in some derivation.
    """
    cells, unary = tables.cells, tables.unary
    state: int = flush_denormals()
    for cell in range(len(cells.kind)):
        if work.state[cell] == FILLED:
            fill(part(work.outside, cells.address, cell), zero(best))
            fill(part(work.outside_operands, loops.cell_operands, cell), zero(best))
    goal = cells.address[given.goal_cell] + given.goal_slot
    work.outside[goal] = 0.0 if best else 1 / work.values[goal]
    for position in range(len(loops.order) - 1, -1, -1):
        cell = loops.order[position]
        if work.state[cell] != FILLED or stopped(queue):
            continue
        if not _gather_outside(best, tables, loops, given, work, cell):
            continue
        kind, exponent = cells.kind[cell], work.exponent[cell]
        values, row = (
            part(work.values, cells.address, cell),
            part(work.outside, cells.address, cell),
        )
        if len(items):
            own = part(items, cells.address, cell)
            for slot in range(len(own)):
                if best:
                    own[slot] = row[slot] if values[slot] > -math.inf else -math.inf
                else:
                    own[slot] = row[slot] * values[slot]
        if len(seed_counts):
            parents = part(loops.unary_parent, unary.kind_rules, kind)
            children = part(loops.unary_child, unary.kind_rules, kind)
            weights = part(given.unary_weights, unary.kind_rules, kind)
            counts = part(unary_counts, unary.kind_rules, kind)
            for rule in range(len(parents)):
                counts[rule] += row[parents[rule]] * (weights[rule] * values[children[rule]])
            seed = work.cell_seed[cell]
            while seed != NONE:
                value = math.ldexp(given.seed_values[seed], -exponent)
                seed_counts[seed] = row[given.seed_slot[seed]] * value
                seed = work.next_seed[seed]
        scale_splits(best, work, list_all_splits(tables, cell, work), exponent)
        for group in range(tables.binary.kind_groups[kind], tables.binary.kind_groups[kind + 1]):
            if work.group_splits[group] == work.group_splits[group + 1]:
                continue
            if loops.group_operands[group, 0] == NONE:
                _reverse_runs(best, tables, loops, given, work, group, row, binary_counts)
            else:
                _reverse_pairs(best, tables, loops, given, work, group, row, binary_counts)
    restore_denormals(state)


@entry
def walk_down(
    tables: ChartTables,
    rules: WalkTables,
    given: LoopInput,
    work: Workspace,
    items: np.ndarray,
    inferences: np.ndarray,
) -> int:
    """Write the goal's best derivation as `BestDerivations` has it, and return its length.

    No back-pointers are kept: each item of the derivation tries its rules again. `items` queues
    them, as rows of a cell and a slot. Seeds count from the input's own first.
    """
    cells, values = tables.cells, work.values
    items[0, 0], items[0, 1] = given.goal_cell, given.goal_slot
    done, waiting = 0, 1
    while done < waiting:
        cell, slot = items[done, 0], items[done, 1]
        list_all_splits(tables, cell, work)
        top, top_rank, children = -math.inf, 0, 0
        parent = rules.kind_slots[cells.kind[cell]] + slot
        for rule in range(rules.slot_rules[parent], rules.slot_rules[parent + 1]):
            group, weight = rules.group[rule], given.weights[rules.number[rule]]
            start, end = 0, 1  # A unary rule has one way to apply.
            if group != NONE:
                start, end = work.group_splits[group], work.group_splits[group + 1]
            for split in range(start, end):
                left, right, score = cell, NONE, 0.0
                if group != NONE:
                    left, right = work.first[split], work.second[split]
                    if rules.swapped[rule]:
                        left, right = right, left
                    score = values[cells.address[right] + rules.right[rule]]
                score = values[cells.address[left] + rules.left[rule]] + score + weight
                if score > top or (score == top and rules.cell_rank[left] < top_rank):
                    top, top_rank = score, rules.cell_rank[left]
                    inferences[done], children = rules.number[rule], 1 + (group != NONE)
                    items[waiting, 0], items[waiting, 1] = left, rules.left[rule]
                    items[waiting + 1, 0], items[waiting + 1, 1] = right, rules.right[rule]
        seed = work.cell_seed[cell]
        while seed != NONE:
            if given.seed_slot[seed] == slot and given.seed_values[seed] > top:
                top, children = given.seed_values[seed], 0
                inferences[done] = len(rules.number) + seed
            seed = work.next_seed[seed]
        done, waiting = done + 1, waiting + children
        if waiting + 2 > len(items):
            return 0
    return done
