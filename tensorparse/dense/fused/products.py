"""Whole matrices in the arena: clearing, transposing and multiplying them.

A matrix that is *packed* lies in panels, each one vector wide and with all its rows side by side.
"""

from typing import Any

from tensorparse.dense.fused import vectors as v
from tensorparse.dense.fused.compiler import inner


@inner
def clear(arena: Any, at: int, size: int) -> None:
    for place in range(at, at + size, v.lanes(arena)):
        v.store(arena, place, v.zero(arena))


@inner
def transpose(arena: Any, at: int, stride: int, to: int, to_stride: int) -> None:
    """One square. It is a function of its own because its code is long."""
    v.transpose_square(arena, at, stride, to, to_stride)


@inner
def times_packed(
    arena: Any, to: int, to_stride: int, at: int, stride: int, rows: int, matrix: Any
) -> None:
    """Multiply `rows` vectors by a packed matrix. Up to a tile of rows more is read and written."""
    lanes, depth = v.lanes(arena), matrix.depth
    for column in range(0, matrix.columns, lanes):
        panel = matrix.at + column * matrix.rows
        for row in range(0, rows, v.tile_rows(arena)):
            tile, first = v.empty_tile(arena), at + row * stride
            for d in range(depth):
                tile = v.add_outer(arena, tile, first + d, stride, v.load(arena, panel + d * lanes))
            v.store_tile(arena, to + row * to_stride + column, to_stride, tile)


@inner
def add_outer_products(
    arena: Any,
    matrix: Any,
    lefts: int,
    left_stride: int,
    rights: int,
    right_stride: int,
    count: int,
) -> None:
    """Add the outer products of `count` pairs of vectors to a packed matrix."""
    lanes, depth = v.lanes(arena), matrix.depth
    for column in range(0, matrix.columns, lanes):
        panel = matrix.at + column * matrix.rows
        for row in range(0, depth, v.tile_rows(arena)):
            tile = v.load_tile(arena, panel + row * lanes, lanes)
            for pair in range(count):
                right = v.load(arena, rights + pair * right_stride + column)
                tile = v.add_outer(arena, tile, lefts + pair * left_stride + row, 1, right)
            v.store_tile(arena, panel + row * lanes, lanes, tile)
