"""The outside pass over one input, as fused loops, after `fused_inside.inside`.

Under max-plus, `outside` holds best outside scores. In a sum, its product with `values` is an
item's expected count.

Few items of a chart are *live*, that is, in some derivation of the goal: 3% under a lexicalized
treebank grammar. So this pass lists a cell's live slots, and follows only their rules.
"""

import math

from tensorparse.dense.fused.compiler import inner, stopped
from tensorparse.dense.fused.threads import TaskQueue
from tensorparse.dense.rule_lists.fused_steps import (
    append,
    fill,
    list_splits,
    plain,
    plus,
    power_of_two,
    split_exponent,
    times,
    zero,
)
from tensorparse.dense.rule_lists.fused_tables import (
    BEST_LOGS,
    COUNTS,
    FACTORS,
    ITEMS,
    LISTED_ITEMS,
    LoopCells,
    LoopInputs,
    LoopResults,
    LoopRules,
    RulesByParent,
    Workspace,
)
from tensorparse.dense.rule_lists.tensor_best import NONE


@inner
def _list_live_slots(mode: int, rules: LoopRules, work: Workspace, kind: int, row: int) -> int:
    """Complete a cell's outside values by the unary chains. Returns how many slots are live."""
    values, outside, nothing = work.values, work.outside, zero(mode)
    slots, reached = rules.kind_slots[kind], False
    for address in range(row, row + slots):
        own = outside[address]
        if values[address] == nothing:
            own = nothing
        outside[address] = own
        reached |= own != nothing
    if not reached:
        return 0
    for stage in range(rules.kind_stages[kind + 1] - 1, rules.kind_stages[kind] - 1, -1):
        start, stop = rules.stage_updates[stage], rules.stage_updates[stage + 1]
        for update in range(start, stop):
            parent = outside[row + rules.update_parent[update]]
            work.offers[update] = times(mode, parent, work.update_weights[update])
        for update in range(start, stop):
            child = row + rules.update_child[update]
            outside[child] = plus(mode, outside[child], work.offers[update])
    live = 0
    for slot in range(slots):  # each is written, and only a live one stays: no branch is needed
        work.live_slots[live] = slot
        live += (outside[row + slot] != nothing) & (values[row + slot] != nothing)
    return live


@inner
def _hand_to_children(
    mode: int,
    rules: LoopRules,
    cells: LoopCells,
    work: Workspace,
    group: int,
    exponent: int,
    counting: bool,
) -> None:
    """Hand the outside values of a group's wanted pairs to the children.

    If the pass is `counting`, this also sums those pairs over the splits.
    """
    values, outside = work.values, work.outside
    for split in range(work.group_splits[group], work.group_splits[group + 1]):
        firsts, seconds = cells.address[work.first[split]], cells.address[work.second[split]]
        scale = 0.0 if mode != FACTORS else power_of_two(split_exponent(work, split) - exponent)
        for position in range(rules.group_pairs[group], work.wanted_ends[group]):
            pair = work.wanted_pairs[position]
            first, second = firsts + rules.pair_first[pair], seconds + rules.pair_second[pair]
            first_value, second_value = values[first], values[second]
            offer = times(mode, work.outside_pairs[pair], scale)
            outside[first] = plus(mode, outside[first], times(mode, offer, second_value))
            outside[second] = plus(mode, outside[second], times(mode, offer, first_value))
            if counting:
                product = times(mode, times(mode, first_value, scale), second_value)
                work.pairs[pair] = plus(mode, work.pairs[pair], product)


@inner
def _hand_down(
    rules: LoopRules,
    parents: RulesByParent,
    cells: LoopCells,
    inputs: LoopInputs,
    work: Workspace,
    number: int,
    cell: int,
    live: int,
    counting: bool,
) -> None:
    """Pass outside values from a cell's live slots to its children.

    They go by way of the *wanted* pairs: those that a live slot's rule uses and that have a value.
    """
    mode, kind, row = inputs.mode, cells.kind[cell], cells.address[cell]
    weights, flags, nothing = number * inputs.weight_step, cells.pairs[cell], zero(mode)
    first_group, last_group = rules.kind_groups[kind], rules.kind_groups[kind + 1]
    start, stop = rules.group_pairs[first_group], rules.group_pairs[last_group]
    fill(work.outside_pairs, start, stop, zero(mode))
    fill(work.pairs, start, stop, zero(mode))
    for position in range(live):
        slot = work.live_slots[position]
        parent, own = parents.kind_slots[kind] + slot, work.outside[row + slot]
        for rule in range(parents.slot_rules[parent], parents.slot_rules[parent + 1]):
            pair = parents.pair[rule]
            if pair != NONE:
                offer = times(mode, own, inputs.weights[weights + parents.number[rule]])
                work.outside_pairs[pair] = plus(mode, work.outside_pairs[pair], offer)
    list_splits(rules, cells, work, cell)
    for group in range(first_group, last_group):
        if work.group_splits[group] == work.group_splits[group + 1]:
            continue
        end = rules.group_pairs[group]
        for pair in range(rules.group_pairs[group], rules.group_pairs[group + 1]):
            work.wanted_pairs[end] = pair
            end += (work.outside_pairs[pair] != nothing) & work.has_pair[flags + pair]
        work.wanted_ends[group] = end
        _hand_to_children(mode, rules, cells, work, group, work.exponent[cell], counting)


@inner
def _add_counts(
    parents: RulesByParent,
    cells: LoopCells,
    inputs: LoopInputs,
    work: Workspace,
    results: LoopResults,
    number: int,
    cell: int,
    live: int,
) -> None:
    """Count a cell's uses of rules and seeds, once `work.pairs` has the wanted pairs' values."""
    mode, row = inputs.mode, cells.address[cell]
    weights, counts = number * inputs.weight_step, number * parents.rules
    for position in range(live):
        slot = work.live_slots[position]
        parent, own = parents.kind_slots[cells.kind[cell]] + slot, work.outside[row + slot]
        for rule in range(parents.slot_rules[parent], parents.slot_rules[parent + 1]):
            pair, original = parents.pair[rule], parents.number[rule]
            below = work.values[row + parents.left[rule]] if pair == NONE else work.pairs[pair]
            count = times(mode, own, times(mode, inputs.weights[weights + original], below))
            results.rule_counts[counts + original] += plain(mode, count)
    seed = work.cell_seed[cell]
    while seed != NONE:
        address = row + inputs.seed_slot[seed]
        if work.values[address] != zero(mode):
            value = math.ldexp(inputs.seed_values[seed], -work.exponent[cell])
            results.seed_counts[seed] = plain(mode, times(mode, work.outside[address], value))
        seed = work.next_seed[seed]


@inner
def outside(
    queue: TaskQueue,
    rules: LoopRules,
    parents: RulesByParent,
    cells: LoopCells,
    inputs: LoopInputs,
    work: Workspace,
    results: LoopResults,
    number: int,
) -> float:
    """Write what the task asks for, and return the range guard's error. The goal has a value."""
    mode, counting, error = inputs.mode, results.task == COUNTS, 0.0
    for cell in range(cells.size):
        if work.filled[cell]:
            fill(work.outside, cells.address[cell], cells.address[cell + 1], zero(mode))
    goal = cells.address[inputs.goal_cell[number]] + inputs.goal_slot[number]
    if mode == FACTORS:
        work.outside[goal] = 1 / work.values[goal]
    else:
        work.outside[goal] = 0.0 if mode == BEST_LOGS else -work.values[goal]
    threshold = results.threshold
    if mode == BEST_LOGS:  # it is a tolerance, and gives the lowest score that is near the best
        threshold = work.values[goal] - threshold * (1 + abs(work.values[goal]))
    for position in range(cells.size - 1, -1, -1):
        cell = cells.order[position]
        if not work.filled[cell] or stopped(queue):
            continue
        row = cells.address[cell]
        live = _list_live_slots(mode, rules, work, cells.kind[cell], row)
        if live == 0:
            continue
        for k in range(live):
            address = row + work.live_slots[k]
            own = work.outside[address]
            if mode == FACTORS:
                error += own * work.excess[cell]
            # The item's expected count; or under max-plus, the best score through it.
            through = times(mode, own, work.values[address])
            if mode != BEST_LOGS:
                through = plain(mode, through)
            if results.task == ITEMS:
                entry = number * cells.address[cells.size] + address
                results.items[entry] = own if mode == BEST_LOGS else through
            elif results.task == LISTED_ITEMS and through >= threshold:
                append(results, number, address)
        _hand_down(rules, parents, cells, inputs, work, number, cell, live, counting)
        if counting:
            _add_counts(parents, cells, inputs, work, results, number, cell, live)
    return error
