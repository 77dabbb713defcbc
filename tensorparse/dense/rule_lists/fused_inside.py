"""The inside pass over one input, as fused loops. `best` chooses max-plus over sum-product.

Maxima are taken of log weights. Sums are taken of plain float64 numbers: a cell's true values are
its `values` times 2 to its `exponent`, and its largest is kept near 1. Scaling by powers of two
rounds nothing, so counts of derivations stay exact.

A label that lies 2^1022 under its cell's best is lost, and it may be the one that the parse needs.
So each cell also has an `error`: a bound, in its own scale, on what any of its values may lack.
The caller compares the goal's value with its bound, and sums in log space if that is too close.
"""

import math

import numba
import numpy as np

from tensorparse.dense.fused.compiler import (
    entry,
    flush_denormals,
    inner,
    restore_denormals,
    stopped,
)
from tensorparse.dense.fused.threads import TaskQueue
from tensorparse.dense.rule_lists.cells import CellTables, ChartTables
from tensorparse.dense.rule_lists.fused_tables import LoopInput, LoopTables, Workspace
from tensorparse.dense.rule_lists.tensor_best import NONE
from tensorparse.dense.rule_lists.unary import UnaryTables

#: A cell's state: all its values are zero; they are zero but for its error; some are not zero.
VOID, FAINT, FILLED = range(3)
# More than underflow can take from one value in one cell, for each split and each unit of gain.
_UNDERFLOW = 2.0**-980
_OVERFLOW = 2.0**1000
_LEAST_EXPONENT = -1023
_POWERS_OF_TWO = np.concatenate([[0], 2.0 ** np.arange(_LEAST_EXPONENT + 1, 1024)])
_NO_EXPONENT = -(2**62)


@inner
def zero(best: bool) -> float:
    return -math.inf if best else 0.0


@inner
def plus(best: bool, a: float, b: float) -> float:
    if best:
        return b if b > a else a
    return a + b


@inner
def times(best: bool, a: float, b: float) -> float:
    return a + b if best else a * b


@inner
def power_of_two(exponent: int) -> float:
    return _POWERS_OF_TWO[min(max(exponent - _LEAST_EXPONENT, 0), len(_POWERS_OF_TWO) - 1)]


@inner
def fill(vector: np.ndarray, value: float) -> None:
    for k in range(len(vector)):
        vector[k] = value


# Only a function that Numba inlines may return a view.
@numba.njit(inline="always")
def part(vector: np.ndarray, offsets: np.ndarray, number: int) -> np.ndarray:
    return vector[offsets[number] : offsets[number + 1]]


@inner
def add_products(
    best: bool, totals: np.ndarray, first: np.ndarray, second: np.ndarray, factor: float
) -> None:
    """The innermost loop, which the compiler turns into vector instructions."""
    if best:
        for k in range(len(totals)):
            totals[k] = plus(True, totals[k], first[k] + second[k])
    else:
        for k in range(len(totals)):
            totals[k] += first[k] * factor * second[k]


@inner
def list_splits(cells: CellTables, group: int, cell: int, work: Workspace, start: int) -> int:
    """Put the children's cells at `start` in `work.first` and `work.second`; return the end.

    The splits are the product of each component's, less those with a void child.
    """
    first, second = work.first[start:], work.second[start:]
    first[0] = second[0] = 0
    count = 1
    for d in range(len(cells.sizes)):
        row = cells.group_rows[group, d] + cells.rows[cell, d]
        ways, offset = cells.split_count[row], cells.split_first[row]
        # Going backwards, no split is overwritten before it has been multiplied out.
        for old in range(count - 1, -1, -1):
            first_so_far, second_so_far = first[old], second[old]
            for way in range(ways):
                first[old * ways + way] = first_so_far + cells.split_children[0, offset + way]
                second[old * ways + way] = second_so_far + cells.split_children[1, offset + way]
        count *= ways
    kept = 0
    for split in range(count):
        if work.state[first[split]] != VOID and work.state[second[split]] != VOID:
            first[kept], second[kept] = first[split], second[split]
            kept += 1
    return start + kept


@inner
def list_all_splits(tables: ChartTables, cell: int, work: Workspace) -> int:
    """List the splits of a cell for each of its kind's groups, and return their number."""
    kind, end = tables.cells.kind[cell], 0
    for group in range(tables.binary.kind_groups[kind], tables.binary.kind_groups[kind + 1]):
        work.group_splits[group] = end
        end = list_splits(tables.cells, group, cell, work, end)
        work.group_splits[group + 1] = end
    return end


@inner
def scale_splits(best: bool, work: Workspace, splits: int, exponent: int) -> float:
    """Set the factors that bring the splits to one scale. Return the error of their products."""
    error = 0.0
    for split in range(splits):
        first, second = work.first[split], work.second[split]
        if best:
            work.factor[split] = 0.0
            continue
        factor = power_of_two(work.exponent[first] + work.exponent[second] - exponent)
        # No value is above 1, so (a + e)(b + f) exceeds ab by at most e + f + ef.
        error += factor * (work.error[first] + work.error[second] * (1 + work.error[first]))
        work.factor[split] = factor
    return error


@inner
def both_filled(work: Workspace, split: int) -> bool:
    return work.state[work.first[split]] == FILLED and work.state[work.second[split]] == FILLED


@inner
def sum_pairs(
    best: bool, tables: ChartTables, loops: LoopTables, work: Workspace, group: int
) -> None:
    """Sum each of a group's pairs over the splits of the cell in hand, into `work.pairs`."""
    pairs = part(work.pairs, tables.binary.group_pairs, group)
    fill(pairs, zero(best))
    for split in range(work.group_splits[group], work.group_splits[group + 1]):
        if both_filled(work, split):
            first = loops.cell_operands[work.first[split]] + loops.group_operands[group, 0]
            second = loops.cell_operands[work.second[split]] + loops.group_operands[group, 1]
            factor = work.factor[split]
            add_products(best, pairs, work.operands[first:], work.operands[second:], factor)


@inner
def run_stage(
    best: bool,
    row: np.ndarray,
    targets: np.ndarray,
    sources: np.ndarray,
    weights: np.ndarray,
    offers: np.ndarray,
) -> None:
    for update in range(len(targets)):
        offers[update] = times(best, row[sources[update]], weights[update])
    for update in range(len(targets)):
        row[targets[update]] = plus(best, row[targets[update]], offers[update])


@inner
def _apply_unary(
    best: bool,
    unary: UnaryTables,
    loops: LoopTables,
    given: LoopInput,
    work: Workspace,
    kind: int,
    row: np.ndarray,
) -> None:
    for stage in range(unary.kind_stages[kind], unary.kind_stages[kind + 1]):
        parents = part(loops.update_parent, unary.stage_updates, stage)
        children = part(loops.update_child, unary.stage_updates, stage)
        weights = part(given.update_weights, unary.stage_updates, stage)
        run_stage(best, row, parents, children, weights, work.offers)


@inner
def _apply_binary(
    best: bool,
    tables: ChartTables,
    loops: LoopTables,
    given: LoopInput,
    work: Workspace,
    group: int,
    row: np.ndarray,
) -> None:
    if loops.group_operands[group, 0] != NONE:
        sum_pairs(best, tables, loops, work, group)
        pairs = part(work.pairs, tables.binary.group_pairs, group)
        parents = part(loops.rule_parent, loops.group_rules, group)
        rule_pairs = part(loops.rule_pair, loops.group_rules, group)
        weights = part(given.binary_weights, loops.group_rules, group)
        for rule in range(len(parents)):
            offer = times(best, pairs[rule_pairs[rule]], weights[rule])
            row[parents[rule]] = plus(best, row[parents[rule]], offer)
        return
    for split in range(work.group_splits[group], work.group_splits[group + 1]):
        if not both_filled(work, split):
            continue
        firsts = part(work.values, tables.cells.address, work.first[split])
        seconds = part(work.values, tables.cells.address, work.second[split])
        for run in range(loops.group_runs[group], loops.group_runs[group + 1]):
            if firsts[loops.run_first[run]] == zero(best):
                continue
            first = times(best, firsts[loops.run_first[run]], work.factor[split])
            parents = part(loops.rule_parent, loops.run_rules, run)
            slots = part(loops.rule_second, loops.run_rules, run)
            weights = part(given.binary_weights, loops.run_rules, run)
            for rule in range(len(parents)):
                offer = times(best, times(best, first, seconds[slots[rule]]), weights[rule])
                row[parents[rule]] = plus(best, row[parents[rule]], offer)


@inner
def _largest(row: np.ndarray) -> float:
    """Of numbers that are not negative. Their bits are in the same order, and compare faster."""
    bits, largest = row.view(np.uint64), np.uint64(0)
    for slot in range(len(bits)):
        largest = max(largest, bits[slot])
    return np.uint64(largest).view(np.float64)


@inner
def _measure_gains(
    tables: ChartTables, loops: LoopTables, given: LoopInput, work: Workspace
) -> None:
    """For each kind, how much an error can grow: through all rules, and through unary chains."""
    for kind in range(len(work.gains)):
        first = tables.cells.kind_cells[kind]
        if first == tables.cells.kind_cells[kind + 1]:
            continue
        row = part(work.values, tables.cells.address, first)
        groups = tables.binary.kind_groups
        for column in range(2):
            fill(row, float(column))
            if column == 0:
                for rule in range(
                    loops.group_rules[groups[kind]], loops.group_rules[groups[kind + 1]]
                ):
                    row[loops.rule_parent[rule]] += given.binary_weights[rule]
            _apply_unary(False, tables.unary, loops, given, work, kind, row)
            work.gains[kind, column] = _largest(row)


@inner
def _rescale(work: Workspace, cell: int, row: np.ndarray, exponent: int, error: float) -> None:
    """Bring the largest value, or the error if that is larger, just under 1."""
    largest = _largest(row)
    shift = math.frexp(max(largest, error))[1]
    factor = power_of_two(-shift)
    for slot in range(len(row)):
        row[slot] *= factor
    work.exponent[cell] = exponent + shift
    # An overflow leaves no bound at all.
    overflowed = not (largest < _OVERFLOW and error < _OVERFLOW)
    work.error[cell] = math.inf if overflowed else error * factor + _UNDERFLOW
    work.state[cell] = FILLED if largest > 0 else FAINT


@inner
def _fill_cell(
    best: bool, tables: ChartTables, loops: LoopTables, given: LoopInput, work: Workspace, cell: int
) -> None:
    kind = tables.cells.kind[cell]
    splits, seed = list_all_splits(tables, cell, work), work.cell_seed[cell]
    if splits == 0 and seed == NONE:
        return
    exponent = _NO_EXPONENT if seed == NONE else 0
    for split in range(0 if best else splits):
        exponent = max(
            exponent, work.exponent[work.first[split]] + work.exponent[work.second[split]]
        )
    error = scale_splits(best, work, splits, exponent)

    row = part(work.values, tables.cells.address, cell)
    fill(row, zero(best))
    while seed != NONE:
        value = given.seed_values[seed] if best else math.ldexp(given.seed_values[seed], -exponent)
        row[given.seed_slot[seed]] = plus(best, row[given.seed_slot[seed]], value)
        seed = work.next_seed[seed]
    for group in range(tables.binary.kind_groups[kind], tables.binary.kind_groups[kind + 1]):
        if work.group_splits[group] < work.group_splits[group + 1]:
            _apply_binary(best, tables, loops, given, work, group, row)
    _apply_unary(best, tables.unary, loops, given, work, kind, row)
    if not given.allowed[cell]:
        fill(row[: tables.labels.kind_constituents[kind]], zero(best))

    if best:
        for slot in range(len(row)):
            if row[slot] > -math.inf:
                work.state[cell] = FILLED
                break
    else:
        gain, unary_gain = work.gains[kind, 0], work.gains[kind, 1]
        lost = _UNDERFLOW * (1 + splits) * (1 + gain) * unary_gain**2
        _rescale(work, cell, row, exponent, gain * error + lost)
    if work.state[cell] == FILLED:
        operands = part(work.operands, loops.cell_operands, cell)
        slots = part(loops.operand_slot, loops.kind_operands, kind)
        for operand in range(len(slots)):
            operands[operand] = row[slots[operand]]


@entry
def inside(
    queue: TaskQueue,
    best: bool,
    tables: ChartTables,
    loops: LoopTables,
    given: LoopInput,
    work: Workspace,
) -> None:
    """Fill the cells that lie within the input, and leave the others void."""
    cells = tables.cells
    state: int = flush_denormals()
    if not best:
        _measure_gains(tables, loops, given, work)
    fill(work.state, VOID)
    fill(work.cell_seed, NONE)
    for seed in range(len(given.seed_cell) - 1, -1, -1):
        work.next_seed[seed] = work.cell_seed[given.seed_cell[seed]]
        work.cell_seed[given.seed_cell[seed]] = seed
    for position in range(len(loops.order)):
        cell = loops.order[position]
        kind = cells.kind[cell]
        wanted = given.allowed[cell]
        wanted |= tables.labels.kind_constituents[kind] < tables.labels.kind_slots[kind]
        for d in range(len(given.lengths)):
            wanted &= cells.ends[cell, d] <= given.lengths[d]
        if wanted and not stopped(queue):
            _fill_cell(best, tables, loops, given, work, cell)
    restore_denormals(state)
