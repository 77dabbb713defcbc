"""Sums of products of triangular matrices, a tile at a time, for the ITG's chart.

Indexes are target boundaries. A product's place has a margin, since tiles overhang the triangle,
and what they leave outside the triangle is not defined.
"""

from typing import Any

from tensorparse.dense.fused import vectors as v
from tensorparse.dense.fused.compiler import inner


@inner
def clear_terms(terms: Any) -> None:
    """Empty the lists of terms. The first record of each list counts the others."""
    for own in range(len(terms)):
        terms[own, 0].first = 0


@inner
def note_term(terms: Any, first: int, first_box: Any, second: int, second_box: Any) -> None:
    """List the product of two cells, unless their boxes show it to be zero."""
    term = terms[terms[0].first + 1]
    term.first, term.second = first, second
    term.first_row, term.last_row = first_box.first_row, first_box.last_row
    term.first_column = second_box.first_column
    term.last_column = second_box.last_column
    term.first_pivot = max(first_box.first_column, second_box.first_row)
    term.last_pivot = min(first_box.last_column, second_box.last_row)
    terms[0].first += term.first_pivot <= term.last_pivot


@inner
def upper_times_upper(arena: Any, pair: Any, terms: Any, to: int) -> None:
    """The result's rows are shifted like its operands'."""
    lanes, shift = v.lanes(arena), pair.shift
    for column in range(-shift, pair.m + 1, lanes):
        for row in range(0, column + lanes - 1, v.tile_rows(arena)):
            place = to + row * pair.product_stride + shift + column
            count, last = terms[0].first, column + lanes - 2
            _tile(arena, pair, terms, count, place, row, column, row + 1, last, shift, shift)


@inner
def upper_times_lower(arena: Any, pair: Any, terms: Any, box: Any, to: int) -> None:
    """The lower triangle of the result; zero outside `box`."""
    for column in range(0, pair.m, v.lanes(arena)):
        for row in range(column + 1, pair.m + 1, v.tile_rows(arena)):
            count = terms[0].first * _overlaps(arena, box, row, column)
            place = to + row * pair.product_stride + column
            _tile(arena, pair, terms, count, place, row, column, row + 1, pair.m, pair.shift, 0)


@inner
def lower_times_upper(arena: Any, pair: Any, terms: Any, box: Any, to: int) -> None:
    """The lower triangle of the result; zero outside `box`."""
    lanes, rows = v.lanes(arena), v.tile_rows(arena)
    for column in range(-pair.shift, pair.m, lanes):
        for row in range(pair.m + 1 - rows, max(column, 0) + 1 - rows, -rows):
            count = terms[0].first * _overlaps(arena, box, row, column)
            place = to + row * pair.product_stride + column
            last = min(column + lanes, row + rows - 1) - 2
            _tile(arena, pair, terms, count, place, row, column, 0, last, 0, pair.shift)


@inner
def _overlaps(arena: Any, box: Any, row: int, column: int) -> bool:
    rows = (row <= box.last_row) & (row + v.tile_rows(arena) > box.first_row)
    return rows & (column <= box.last_column) & (column + v.lanes(arena) > box.first_column)


@inner
def _tile(
    arena: Any,
    pair: Any,
    terms: Any,
    count: int,
    to: int,
    row: int,
    column: int,
    first_pivot: int,
    last_pivot: int,
    first_shift: int,
    second_shift: int,
) -> None:
    tile, stride = v.empty_tile(arena), pair.stride
    for number in range(1, count + 1):
        term = terms[number]
        if _overlaps(arena, term, row, column):
            first = term.first + row * stride + first_shift
            second = term.second + second_shift + column
            for pivot in range(
                max(first_pivot, term.first_pivot), min(last_pivot, term.last_pivot) + 1
            ):
                pivot_row = v.load(arena, second + pivot * stride)
                tile = v.add_outer(arena, tile, first + pivot, stride, pivot_row)
    v.store_tile(arena, to, pair.product_stride, tile)
