"""Between the caller's tensors and the arena: scores become factors, and adjoints become counts."""

import math
from typing import Any

import numpy as np

from tensorparse.dense.fused import vectors as v
from tensorparse.dense.fused.compiler import inner
from tensorparse.dense.fused.products import transpose

_LOG_2 = math.log(2)


@inner
def scale_of(arena: Any, room: Any, peak: float) -> Any:
    """The exponent of a scale just above the score `peak`, and that score's log under it."""
    if peak == -math.inf:
        return -math.inf, 0.0
    if not v.is_scaled(arena):
        return 0.0, 0.0
    limit = room.largest_exponent
    exponent = np.ceil(min(max(peak / _LOG_2, -limit), limit))
    return exponent, min(max(peak - exponent * _LOG_2, -1.0), 0.0)


@inner
def lift_table(arena: Any, room: Any, table: Any, argument: Any, sentence: int) -> float:
    """Pack a table's factors both ways round, and return the exponent of their scale."""
    lanes, matrix, inner_size = v.lanes(arena), table.lifted, table.inner
    scores = argument.scores
    first = table.offset + sentence * argument.score_step
    best = v.no_values(arena)
    for outer in range(table.outer):
        for middle in range(table.middle):
            at = first + outer * table.outer_step + middle * table.middle_step
            for i in range(0, inner_size, lanes):
                own = v.read_scores(arena, scores, at + i, inner_size - i)
                best = v.larger_values(arena, best, own)
    peak = v.largest_lane(arena, best)
    exponent, rest = scale_of(arena, room, peak)

    directions = argument.directions
    apart = sentence * (argument.direction_step - argument.score_step)
    panel = lanes * matrix.rows
    for outer in range(table.outer):
        for middle in range(table.middle):
            at = first + outer * table.outer_step + middle * table.middle_step
            to = matrix.at + _packed_place(arena, table, outer, middle)
            for i in range(0, inner_size, lanes):
                own = v.read_scores(arena, scores, at + i, inner_size - i)
                count = inner_size - i
                factors = v.factors_of(arena, own, peak, rest, directions, at + apart + i, count)
                v.store(arena, to, factors)
                to += panel
    for column in range(0, matrix.columns, lanes):
        for row in range(0, matrix.rows, lanes):
            square = matrix.at + column * matrix.rows + row * lanes
            flipped = table.flipped.at + row * matrix.columns + column * lanes
            transpose(arena, square, lanes, flipped, lanes)
    return exponent


@inner
def write_table_counts(arena: Any, table: Any, argument: Any, sentence: int) -> None:
    lanes, inner_size = v.lanes(arena), table.inner
    counts = argument.counts
    tangents = argument.tangents
    panel = lanes * table.lifted.rows
    lifted, adjoints = table.lifted.at, table.counts.at
    for outer in range(table.outer):
        for middle in range(table.middle):
            at = table.offset + sentence * argument.size
            at += outer * table.outer_step + middle * table.middle_step
            place = _packed_place(arena, table, outer, middle)
            for i in range(0, inner_size, lanes):
                factors = v.load(arena, lifted + place)
                own = v.times(arena, v.load(arena, adjoints + place), factors)
                own = v.where_counted(arena, own, factors)
                v.write_counts(arena, counts, tangents, at + i, inner_size - i, own)
                place += panel


@inner
def _packed_place(arena: Any, table: Any, outer: int, middle: int) -> int:
    row = outer * table.outer_rows + middle * table.middle_rows
    column = outer * table.outer_columns + middle * table.middle_columns
    return column * table.lifted.rows + row * v.lanes(arena)


@inner
def lift_labels(
    arena: Any, room: Any, argument: Any, sentence: int, place: int, count: int, to: int
) -> float:
    """Write the factors of one cell's `count` scores, and return the exponent of their scale."""
    at = sentence * argument.score_step + place * count
    direction = sentence * argument.direction_step + place * count
    best = v.no_values(arena)
    for i in range(0, count, v.lanes(arena)):
        scores = v.read_scores(arena, argument.scores, at + i, count - i)
        best = v.larger_values(arena, best, scores)
    peak = v.largest_lane(arena, best)
    exponent, rest = scale_of(arena, room, peak)
    for i in range(0, count, v.lanes(arena)):
        scores = v.read_scores(arena, argument.scores, at + i, count - i)
        own = v.factors_of(arena, scores, peak, rest, argument.directions, direction + i, count - i)
        v.store(arena, to + i, own)
    return exponent


@inner
def lift_item_scores(
    arena: Any, room: Any, kind: Any, argument: Any, sentence: int, place: int, to: int
) -> float:
    """The same for a cell of a kind, whose labels may share one score."""
    exponent = lift_labels(arena, room, argument, sentence, place, kind.scored_labels, to)
    if kind.scored_labels < kind.labels:
        shared = v.splat(arena, to)
        for label in range(0, kind.width, v.lanes(arena)):
            v.store(arena, to + label, shared)
    return exponent


@inner
def clear_counts(arena: Any, argument: Any, sentence: int) -> None:
    counts, tangents, size = argument.counts, argument.tangents, argument.size
    for i in range(0, size, v.lanes(arena)):
        count = min(size - i, v.lanes(arena))
        v.write_counts(arena, counts, tangents, sentence * size + i, count, v.zero(arena))
