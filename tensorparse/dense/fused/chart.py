"""The general chart in fused loops: each thread takes one input at a time through both passes.

`dense.general.scaled` and `dense.general.max_plus` compute the same in tensors.
"""

import functools
import math
from typing import Any

from tensorparse.dense.fused import vectors as v
from tensorparse.dense.fused.compiler import (
    claim,
    entry,
    flush_denormals,
    inner,
    restore_denormals,
    stopped,
)
from tensorparse.dense.fused.compose import compose, reverse_compose
from tensorparse.dense.fused.products import clear
from tensorparse.dense.fused.records import BLOCK
from tensorparse.dense.fused.scores import (
    clear_counts,
    lift_item_scores,
    lift_table,
    write_table_counts,
)

_LOG_2 = math.log(2)
# Sums that are this many powers of 2 above `large` may have overflowed.
_LARGEST_SHIFT = 24


@functools.partial(entry, unrolled=False)
def fill_charts(
    queue: Any,
    arena: Any,
    rooms: Any,
    lists: Any,
    exponents: Any,
    block: Any,
    kinds: Any,
    rules: Any,
    steps: Any,
    arguments: Any,
    lengths: Any,
    root_slots: Any,
    results: Any,
    exported: Any,
    counting: bool | None,
    checked: bool,
) -> None:
    """Fill in `results`, the counts that `arguments` ask for, and `exported` unless it is empty.

    If `counting` is None, the loop is compiled without its outside pass.
    """
    state = flush_denormals()
    room = rooms[0]
    goal = kinds[len(kinds) - 1]
    clear(arena, room.tables, room.tables_size)
    fresh, sentence = True, claim(queue)
    while sentence < len(results):
        for number in range(len(rules)):
            rule = rules[number]
            argument = arguments[rule.table.argument]
            lists.root_slots[number] = root_slots[sentence, number]
            if rule.has_table and (fresh or argument.score_step or argument.direction_step):
                exponent = lift_table(arena, room, rule.table, argument, sentence)
                exponents.of_tables[number] = exponent
        for slot in range(goal.exponents + goal.slots):
            exponents.of_cells[slot] = -math.inf

        doubt = 0.0
        for number in range(len(steps)):
            step = steps[number]
            kind, slot = kinds[step.kind], step.first
            given = arguments[kind.argument]
            while slot < step.stop and not stopped(queue):
                parents = 0
                while slot < step.stop and parents < BLOCK:
                    fits = True
                    for d in range(lengths.shape[1]):
                        end = lists.integers[kind.ends + slot * lengths.shape[1] + d]
                        fits &= end <= lengths[sentence, d]
                    block.parents[parents] = slot
                    exponents.of_sums[kind.exponents + slot] = -math.inf
                    parents += fits
                    slot += 1
                for i in range(step.rule_count):
                    rule = rules[lists.integers[step.rules + i]]
                    if parents and exponents.of_tables[rule.number] > -math.inf:
                        compose(arena, room, lists, exponents, block, kind, rule, parents)
                for i in range(parents):
                    parent = block.parents[i]
                    own = _finish_cell(arena, room, lists, exponents, kind, given, sentence, parent)
                    doubt = max(doubt, own)

        result, exponent = results[sentence], exponents.of_cells[goal.exponents + 1]
        parsed = exponent > -math.inf
        total = v.splat(arena, goal.values + goal.stride) if parsed else v.zero(arena)
        result.total = v.first_value(arena, total)
        result.tangent = v.first_tangent(arena, total)
        result.exponent = exponent
        result.error = doubt * room.most_nodes if parsed else 0.0
        if exported.shape[1]:
            for number in range(len(kinds)):
                _export(arena, exponents, kinds[number], exported, sentence)
        for number in range(len(arguments)):
            written = _entries_in_tables(rules, number) if parsed else 0
            if arguments[number].counts and written < arguments[number].size:
                clear_counts(arena, arguments[number], sentence)
        doubted = checked and result.error > room.tolerance
        if counting is not None and parsed and (counting or doubted):
            result.error = _outside(
                queue,
                arena,
                room,
                lists,
                exponents,
                block,
                kinds,
                rules,
                steps,
                arguments,
                sentence,
            )
        if doubt == math.inf or (parsed and exponent < -room.exact_exponents):
            result.error = math.inf
        fresh, sentence = False, claim(queue)
    restore_denormals(state)


@inner
def _entries_in_tables(rules: Any, argument: int) -> int:
    """How many of an argument's counts the outside pass writes as those of tables."""
    entries = 0
    for number in range(len(rules)):
        table = rules[number].table
        if table.argument == argument:
            entries += table.outer * table.middle * table.inner
    return entries


@inner
def _finish_cell(
    arena: Any,
    room: Any,
    lists: Any,
    exponents: Any,
    kind: Any,
    argument: Any,
    sentence: int,
    slot: int,
) -> float:
    """Multiply a cell's sums by its own scores, and bring its largest near 1. Returns its doubt."""
    lanes = v.lanes(arena)
    cell = kind.values + slot * kind.stride
    own = kind.exponents + slot
    exponent = 0.0 if kind.is_leaf else exponents.of_sums[own]
    factors = kind.factors + slot * kind.stride
    if kind.scored_labels and exponent > -math.inf:
        place = lists.integers[kind.places + slot]
        exponent += lift_item_scores(arena, room, kind, argument, sentence, place, factors)
    if exponent == -math.inf:
        return 0.0

    largest = v.no_values(arena)
    least = v.no_values(arena)
    alive = 0
    for label in range(0, kind.stride, lanes):
        sums = v.constant(arena, room.large) if kind.is_leaf else v.load(arena, cell + label)
        if kind.scored_labels:
            sums = v.times(arena, sums, v.load(arena, factors + label))
            sums = v.raised(arena, sums, room.large_floor)
            v.store(arena, cell + label, sums)
        largest = v.larger_values(arena, largest, sums)
        least = v.smaller_values(arena, least, sums)
        alive |= v.any_alive(arena, sums)
    if not alive:
        return 0.0
    exponents.of_cells[own] = exponents.shifts[own] = 0
    if not v.is_scaled(arena):
        return 0.0

    peak = v.largest_lane(arena, largest)
    shift = v.exponent_above(arena, peak) - room.large_exponent
    exponents.of_cells[own], exponents.shifts[own] = exponent + shift, shift
    weight = v.rescaled(arena, v.power(arena, -shift), 1 / room.large)
    for label in range(0, kind.stride, lanes):
        values = v.weighted(arena, v.load(arena, cell + label), weight, room.floor)
        v.store(arena, cell + label, values)
    if exponent > room.exact_exponents or shift > _LARGEST_SHIFT:
        return math.inf
    return kind.excess * room.large_floor / -v.largest_lane(arena, least)


@inner
def _outside(
    queue: Any,
    arena: Any,
    room: Any,
    lists: Any,
    exponents: Any,
    block: Any,
    kinds: Any,
    rules: Any,
    steps: Any,
    arguments: Any,
    sentence: int,
) -> float:
    """Write the counts that are asked for, and return the range guard's error."""
    clear(arena, room.counts, room.counts_size)
    for number in range(len(kinds)):
        kind = kinds[number]
        for slot in range(kind.slots):
            if exponents.of_cells[kind.exponents + slot] > -math.inf:
                clear(arena, kind.adjoints + slot * kind.stride, kind.stride)
    goal = kinds[len(kinds) - 1]
    total = v.splat(arena, goal.values + goal.stride)
    v.store(arena, goal.adjoints + goal.stride, v.inverse(arena, total))

    error = 0.0
    for number in range(len(steps) - 1, -1, -1):
        step = steps[number]
        kind, slot = kinds[step.kind], step.first
        given = arguments[kind.argument]
        while slot < step.stop and not stopped(queue):
            parents = 0
            while slot < step.stop and parents < BLOCK:
                if exponents.of_cells[kind.exponents + slot] > -math.inf:
                    alive, own = _reverse_cell(
                        arena, room, lists, exponents, kind, given, sentence, slot
                    )
                    block.parents[parents] = slot
                    parents += alive != 0
                    error += own
                slot += 1
            for i in range(step.rule_count):
                rule = rules[lists.integers[step.rules + i]]
                counted = arguments[rule.table.argument].counts != 0
                if parents and exponents.of_tables[rule.number] > -math.inf:
                    reverse_compose(
                        arena, room, lists, exponents, block, kind, rule, parents, counted
                    )
    for number in range(len(rules)):
        table = rules[number].table
        if arguments[table.argument].counts:
            write_table_counts(arena, table, arguments[table.argument], sentence)
    return error if v.is_scaled(arena) else 0.0


@inner
def _reverse_cell(
    arena: Any,
    room: Any,
    lists: Any,
    exponents: Any,
    kind: Any,
    argument: Any,
    sentence: int,
    slot: int,
) -> Any:
    """Count a cell's own scores, and turn the adjoints of its values into those of its sums.

    Returns whether any is not zero, and the cell's part of the guard's error.
    """
    cell, count = slot * kind.stride, kind.scored_labels
    gain = v.power(arena, -exponents.shifts[kind.exponents + slot])
    at = sentence * argument.size + lists.integers[kind.places + slot] * count if count else 0
    errors, marginals = v.zero(arena), v.zero(arena)
    for label in range(0, kind.stride, v.lanes(arena)):
        values = v.load(arena, kind.values + cell + label)
        adjoints = v.where_alive(arena, v.load(arena, kind.adjoints + cell + label), values)
        sums = v.capped(arena, v.times(arena, adjoints, gain), room.largest_adjoint)
        errors = v.plus(arena, errors, sums)
        if count:
            factors = v.load(arena, kind.factors + cell + label)
            sums = v.times(arena, sums, factors)
            own = v.where_counted(arena, v.times(arena, adjoints, values), factors)
            marginals = v.plus(arena, marginals, own)
            if argument.counts and count == kind.labels:
                v.write_counts(
                    arena, argument.counts, argument.tangents, at + label, count - label, own
                )
        v.store(arena, kind.adjoints + cell + label, sums)
    if argument.counts and count < kind.labels:
        v.write_counts(arena, argument.counts, argument.tangents, at, 1, v.total(arena, marginals))
    alive = v.any_alive(arena, errors)
    errors = v.total(arena, errors)
    error = kind.excess * room.floor * v.first_value(arena, errors)
    # The second term is NaN after a tangent has overflowed.
    return alive, error + 0 * v.first_tangent(arena, errors)


@inner
def _export(arena: Any, exponents: Any, kind: Any, exported: Any, sentence: int) -> None:
    """Write the log of each item's value."""
    for slot in range(kind.slots if kind.first_item >= 0 else 0):
        exponent = exponents.of_cells[kind.exponents + slot]
        for label in range(kind.labels):
            value = -math.inf
            if exponent > -math.inf:
                at = kind.values + slot * kind.stride + label
                value = v.first_value(arena, v.splat(arena, at))
                if v.is_scaled(arena):
                    value = math.log(value) + exponent * _LOG_2
            exported[sentence, kind.first_item + slot * kind.labels + label] = value
