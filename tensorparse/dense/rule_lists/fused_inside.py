"""The inside pass over one input, as fused loops.

Maxima are taken of logs. Sums are first taken of float64 factors, under the range guard of
`dense/guard.py`: a cell's true values are its `values` times 2 to its `exponent`. Scaling by powers
of two rounds nothing, so counts of derivations stay exact. While a cell is being filled, its values
are `large` times as great. A factor under the guard's floor is *raised* to it; what that may have
added to an item is its *excess*, and the excess over the item's value is its *doubt*.

In all the fused passes, `number` is the input's position in the batch, and `row` is the address of
a cell's first slot.
"""

import math

import numpy as np

from tensorparse.dense.fused.compiler import inner, stopped
from tensorparse.dense.fused.threads import TaskQueue
from tensorparse.dense.rule_lists.fused_steps import (
    GUARD,
    fill,
    list_splits,
    plus,
    power_of_two,
    split_exponent,
    times,
    zero,
)
from tensorparse.dense.rule_lists.fused_tables import (
    BEST_LOGS,
    FACTORS,
    LoopCells,
    LoopInputs,
    LoopRules,
    Workspace,
)
from tensorparse.dense.rule_lists.tensor_best import NONE

_FLOOR, _LARGE_FLOOR, _LARGE_EXPONENT = GUARD.floor, GUARD.large_floor, GUARD.large_exponent
# A product is raised at most so many times on its way from two children to a finished cell.
_RAISES = 8
# Weights with a greater gain leave no room for the values.
_LARGEST_GAIN = 2.0**900
_NO_EXPONENT = -(2**62)


@inner
def _raised(value: float, floor: float) -> float:
    """At least the floor, unless it is zero. It is written so as to compile without a branch."""
    at_least = value if value > floor else floor
    return at_least if value > 0 else 0.0


@inner
def _guarded_times(mode: int, large: float, factor: float) -> float:
    """A product that cannot underflow."""
    return large + factor if mode != FACTORS else _raised(large, _LARGE_FLOOR) * factor


@inner
def _split_scale(mode: int, work: Workspace, split: int, exponent: int) -> float:
    """What brings a split's products to the scale of the cell in hand."""
    if mode != FACTORS:
        return 0.0
    return max(power_of_two(split_exponent(work, split) - exponent), _LARGE_FLOOR)


@inner
def _apply_pairs(
    mode: int,
    rules: LoopRules,
    cells: LoopCells,
    work: Workspace,
    group: int,
    cell: int,
) -> None:
    """Sum each of a group's pairs over the splits, and then apply its rules."""
    values, operands, pairs = work.values, work.operands, work.pairs
    row, exponent, flags = cells.address[cell], work.exponent[cell], cells.pairs[cell]
    start, stop = rules.group_pairs[group], rules.group_pairs[group + 1]
    fill(pairs, start, stop, zero(mode))
    for split in range(work.group_splits[group], work.group_splits[group + 1]):
        first = cells.operands[work.first[split]] + rules.group_operands[2 * group] - start
        second = cells.operands[work.second[split]] + rules.group_operands[2 * group + 1] - start
        scale = _split_scale(mode, work, split, exponent)
        # The innermost loops. The compiler turns the first two into vector instructions.
        if mode == FACTORS:
            for pair in range(start, stop):
                large = _raised(operands[first + pair] * scale, _LARGE_FLOOR)
                pairs[pair] += large * operands[second + pair]
        elif mode == BEST_LOGS:
            for pair in range(start, stop):
                offer, so_far = operands[first + pair] + operands[second + pair], pairs[pair]
                pairs[pair] = offer if offer > so_far else so_far
        else:
            for pair in range(start, stop):
                offer = operands[first + pair] + operands[second + pair]
                pairs[pair] = plus(mode, pairs[pair], offer)
    nothing = zero(mode)
    for pair in range(start, stop):
        work.has_pair[flags + pair] = pairs[pair] != nothing
    for rule in range(rules.group_rules[group], rules.group_rules[group + 1]):
        offer = _guarded_times(mode, pairs[rules.rule_pair[rule]], work.rule_weights[rule])
        parent = row + rules.rule_parent[rule]
        values[parent] = plus(mode, values[parent], offer)


@inner
def _apply_runs(
    mode: int,
    rules: LoopRules,
    cells: LoopCells,
    work: Workspace,
    group: int,
    cell: int,
) -> None:
    """Apply the rules of a group whose first child is narrow, for the first children that fit."""
    values, nothing = work.values, zero(mode)
    row, exponent, flags = cells.address[cell], work.exponent[cell], cells.pairs[cell]
    for pair in range(rules.group_pairs[group], rules.group_pairs[group + 1]):
        work.has_pair[flags + pair] = 0
    for split in range(work.group_splits[group], work.group_splits[group + 1]):
        firsts, seconds = cells.address[work.first[split]], cells.address[work.second[split]]
        scale = _split_scale(mode, work, split, exponent)
        for run in range(rules.group_runs[group], rules.group_runs[group + 1]):
            first = values[firsts + rules.run_first[run]]
            if first == nothing:
                continue
            first = times(mode, first, scale)
            for rule in range(rules.run_rules[run], rules.run_rules[run + 1]):
                both = _guarded_times(mode, first, values[seconds + rules.rule_second[rule]])
                work.has_pair[flags + rules.rule_pair[rule]] |= both != nothing
                offer = _guarded_times(mode, both, work.rule_weights[rule])
                parent = row + rules.rule_parent[rule]
                values[parent] = plus(mode, values[parent], offer)


@inner
def _apply_unary(mode: int, rules: LoopRules, work: Workspace, kind: int, row: int) -> None:
    """Apply the stages in turn. All the updates of a stage read the values from before it."""
    values = work.values
    for stage in range(rules.kind_stages[kind], rules.kind_stages[kind + 1]):
        start, stop = rules.stage_updates[stage], rules.stage_updates[stage + 1]
        for update in range(start, stop):
            child = values[row + rules.update_child[update]]
            work.offers[update] = _guarded_times(mode, child, work.update_weights[update])
        for update in range(start, stop):
            parent = row + rules.update_parent[update]
            values[parent] = plus(mode, values[parent], work.offers[update])


@inner
def _extremes(work: Workspace, start: int, stop: int) -> tuple[float, float]:
    """The least value that is not zero, and the largest.

    Floats that are not negative are ordered as their bits are, which compare faster. Taking one
    from the bits of zero wraps round to the largest integer, so a zero is never the least.
    """
    one = np.uint64(1)
    least, largest = np.uint64(2**64 - 1), np.uint64(0)
    for address in range(start, stop):
        least = min(least, work.value_bits[address] - one)
        largest = max(largest, work.value_bits[address])
    return np.uint64(least + one).view(np.float64), np.uint64(largest).view(np.float64)


@inner
def _rescale(work: Workspace, cell: int, start: int, stop: int, excess: float) -> float:
    """Bring a finished cell's largest value just under 1, and return its largest doubt."""
    least, largest = _extremes(work, start, stop)
    if largest == 0:
        return 0.0
    shift = np.int64(math.frexp(largest)[1])
    scale, floor = power_of_two(-shift), _FLOOR * power_of_two(shift)
    for address in range(start, stop):
        work.values[address] = _raised(work.values[address], floor) * scale
    work.filled[cell] = 1
    work.exponent[cell] += shift
    work.excess[cell] = excess * scale + _FLOOR
    return work.excess[cell] / max(least * scale, _FLOOR)


@inner
def _fill_cell(
    rules: LoopRules,
    cells: LoopCells,
    inputs: LoopInputs,
    work: Workspace,
    cell: int,
    allowed: bool,
) -> float:
    """Fill one cell from its seeds and its splits, and return the largest doubt of its items."""
    mode, values, kind = inputs.mode, work.values, cells.kind[cell]
    # The cell's scale is that of its largest split or seed.
    ways = list_splits(rules, cells, work, cell)
    exponent = _NO_EXPONENT
    for split in range(ways):
        exponent = max(exponent, split_exponent(work, split))
    seed = work.cell_seed[cell]
    while seed != NONE:
        exponent = max(exponent, math.frexp(inputs.seed_values[seed])[1], 0)
        ways += 1
        seed = work.next_seed[seed]
    if ways == 0:
        return 0.0
    if mode == FACTORS:  # leave room for what the rules can add
        exponent += math.frexp(work.gains[kind])[1] - _LARGE_EXPONENT
    else:
        exponent = 0
    work.exponent[cell] = exponent

    row, stop = cells.address[cell], cells.address[cell + 1]
    fill(values, row, stop, zero(mode))
    seed = work.cell_seed[cell]
    while seed != NONE:
        value = inputs.seed_values[seed]
        if mode == FACTORS and value > 0:
            value = max(math.ldexp(value, -exponent), _LARGE_FLOOR)
        address = row + inputs.seed_slot[seed]
        values[address] = plus(mode, values[address], value)
        seed = work.next_seed[seed]
    for group in range(rules.kind_groups[kind], rules.kind_groups[kind + 1]):
        if rules.group_operands[2 * group] == NONE:
            _apply_runs(mode, rules, cells, work, group, cell)
        elif work.group_splits[group] < work.group_splits[group + 1]:
            _apply_pairs(mode, rules, cells, work, group, cell)
    _apply_unary(mode, rules, work, kind, row)
    if not allowed:
        fill(values, row, row + rules.kind_constituents[kind], zero(mode))

    doubt = 0.0
    if mode != FACTORS:
        while row < stop and values[stop - 1] == -math.inf:
            stop -= 1
        work.filled[cell] = row < stop
    else:
        doubt = _rescale(work, cell, row, stop, _RAISES * _LARGE_FLOOR * ways * work.gains[kind])
    if work.filled[cell]:  # copy the values out, in the order in which the parents will read them
        start = rules.kind_operands[kind]
        shift = cells.operands[cell] - start
        for operand in range(start, rules.kind_operands[kind + 1]):
            work.operands[shift + operand] = values[row + rules.operand_slot[operand]]
    return doubt


@inner
def _load_weights(
    rules: LoopRules, inputs: LoopInputs, work: Workspace, number: int, least: float
) -> None:
    """An input's weights in the order of the tables, each raised to `least`."""
    row = number * inputs.weight_step
    for rule in range(rules.group_rules[rules.kind_groups[rules.kinds]]):
        work.rule_weights[rule] = max(inputs.weights[row + rules.rule_number[rule]], least)
    for update in range(rules.stage_updates[rules.kind_stages[rules.kinds]]):
        work.update_weights[update] = max(inputs.weights[row + rules.update_weight[update]], least)


@inner
def _measure_gains(
    rules: LoopRules, cells: LoopCells, inputs: LoopInputs, work: Workspace, number: int
) -> bool:
    """Bound how much each kind's rules magnify a product or an excess. False if it is too much.

    The bound is the largest value in a cell whose seeds and pairs are all 1, under weights of at
    least 1.
    """
    for seed in range(inputs.seeds[number], inputs.seeds[number + 1]):
        if inputs.seed_values[seed] == math.inf:
            return False
    _load_weights(rules, inputs, work, number, 1.0)
    for kind in range(rules.kinds):
        cell = cells.kind_cells[kind]
        if cell == cells.kind_cells[kind + 1]:
            continue
        row, stop = cells.address[cell], cells.address[cell + 1]
        fill(work.values, row, stop, 1.0)
        first_group, last_group = rules.kind_groups[kind], rules.kind_groups[kind + 1]
        for rule in range(rules.group_rules[first_group], rules.group_rules[last_group]):
            work.values[row + rules.rule_parent[rule]] += work.rule_weights[rule]
        _apply_unary(inputs.mode, rules, work, kind, row)
        work.gains[kind] = _extremes(work, row, stop)[1]
        if not work.gains[kind] < _LARGEST_GAIN:
            return False
    return True


@inner
def inside(
    queue: TaskQueue,
    rules: LoopRules,
    cells: LoopCells,
    inputs: LoopInputs,
    work: Workspace,
    number: int,
) -> float:
    """Fill the cells that lie within an input, and return the largest doubt of any item.

    That is NaN, and nothing is filled, if the weights are out of range.
    """
    if inputs.mode == FACTORS and not _measure_gains(rules, cells, inputs, work, number):
        return math.nan
    _load_weights(rules, inputs, work, number, -math.inf)
    for cell in range(cells.size):
        work.filled[cell] = 0
        work.cell_seed[cell] = NONE
    # Link each cell's seeds, in rising order.
    for seed in range(inputs.seeds[number + 1] - 1, inputs.seeds[number] - 1, -1):
        work.next_seed[seed] = work.cell_seed[inputs.seed_cell[seed]]
        work.cell_seed[inputs.seed_cell[seed]] = seed
    doubt, components = 0.0, cells.components
    for position in range(cells.size):
        cell = cells.order[position]
        kind, allowed = cells.kind[cell], inputs.allowed[number * inputs.allowed_step + cell] != 0
        # A mask concerns only constituents, so it leaves a cell's other labels to be filled.
        wanted = allowed | (rules.kind_constituents[kind] < rules.kind_slots[kind])
        for d in range(components):
            wanted &= cells.ends[cell * components + d] <= inputs.lengths[number * components + d]
        if wanted and not stopped(queue):
            doubt = max(doubt, _fill_cell(rules, cells, inputs, work, cell, allowed))
    return doubt
