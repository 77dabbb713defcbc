"""What loops do with vectors of semiring values. Each function here emits a few instructions.

A place in the arena is the index of a value. A *tile* is `tile_rows` vectors, held in registers.
"""

import math
from typing import Any

from llvmlite import ir

from tensorparse.dense.fused.arena import Emitter, operation
from tensorparse.dense.fused.arithmetics import Parts
from tensorparse.dense.fused.lanes import Lanes, transposed

_WHOLE = ir.IntType(64)

# Constants.


@operation("whole")
def lanes(arena: Emitter) -> Any:
    return _WHOLE(arena.numbers.lanes)


@operation("whole")
def tile_rows(arena: Emitter) -> Any:
    return _WHOLE(arena.numbers.tile_rows)


@operation("whole")
def is_scaled(arena: Emitter) -> Any:
    """Whether values have scales and floors. Under max and plus they need none."""
    return _WHOLE(int(arena.arithmetic.scaled))


@operation("vector")
def zero(arena: Emitter) -> Parts:
    return arena.zero()


@operation("vector")
def constant(arena: Emitter, number: Any) -> Parts:
    return arena.arithmetic.constant(arena.zeros.filled(number))


# Reading and writing the arena.


def _load(arena: Emitter, at: Any, stride: Any = None, row: int = 0) -> Parts:
    return [arena.zeros.loaded(pointer) for pointer in arena.pointers(at, stride, row)]


def _splat(arena: Emitter, at: Any, stride: Any = None, row: int = 0) -> Parts:
    return [arena.zeros.filled(arena.builder.load(p)) for p in arena.pointers(at, stride, row)]


def _store(arena: Emitter, vector: Parts, at: Any, stride: Any = None, row: int = 0) -> None:
    for part, pointer in zip(vector, arena.pointers(at, stride, row), strict=True):
        part.store(pointer)


@operation("vector")
def load(arena: Emitter, at: Any) -> Parts:
    return _load(arena, at)


@operation("vector")
def splat(arena: Emitter, at: Any) -> Parts:
    """One value, in every lane."""
    return _splat(arena, at)


@operation(None)
def store(arena: Emitter, at: Any, vector: Parts) -> None:
    _store(arena, vector, at)


@operation(None)
def store_first(arena: Emitter, at: Any, vector: Parts) -> None:
    for part, pointer in zip(vector, arena.pointers(at), strict=True):
        arena.builder.store(part.first(), pointer)


@operation(None)
def transpose_square(arena: Emitter, at: Any, stride: Any, to: Any, to_stride: Any) -> None:
    """Copy `lanes` rows of one vector each, with rows and columns exchanged."""
    for part in range(arena.numbers.parts):
        sources = (arena.pointers(at, stride, row)[part] for row in range(arena.numbers.lanes))
        for row, column in enumerate(transposed([arena.zeros.loaded(p) for p in sources])):
            column.store(arena.pointers(to, to_stride, row)[part])


# The semiring.


@operation("vector")
def plus(arena: Emitter, a: Parts, b: Parts) -> Parts:
    return arena.arithmetic.plus(a, b)


@operation("vector")
def times(arena: Emitter, a: Parts, b: Parts) -> Parts:
    return arena.arithmetic.times(a, b)


@operation("vector")
def times_plus(arena: Emitter, a: Parts, b: Parts, term: Parts) -> Parts:
    return arena.arithmetic.times_plus(a, b, term)


@operation(None)
def add_product(arena: Emitter, at: Any, a: Parts, b: Parts) -> None:
    """Add a ⊗ b to the vector at a place."""
    _store(arena, arena.arithmetic.times_plus(a, b, _load(arena, at)), at)


@operation("vector")
def total(arena: Emitter, a: Parts) -> Parts:
    """⊕ of the lanes, in every lane."""
    return [part.folded(lambda x, y: arena.arithmetic.plus([x], [y])[0]) for part in a]


@operation("vector")
def inverse(arena: Emitter, a: Parts) -> Parts:
    return arena.arithmetic.inverse(a)


@operation("vector")
def where_alive(arena: Emitter, a: Parts, values: Parts) -> Parts:
    """`a` in the lanes where `values` is not zero."""
    alive = values[0] > arena.arithmetic.zero
    return [part.where(alive, arena.arithmetic.zero) for part in a]


@operation("whole")
def any_alive(arena: Emitter, a: Parts) -> Any:
    """A bit for each lane that is not zero."""
    return _alive(arena, a)


@operation("whole")
def first_alive(arena: Emitter, a: Parts) -> Any:
    return arena.builder.cttz(_alive(arena, a), ir.IntType(1)(0))


@operation("whole")
def last_alive(arena: Emitter, a: Parts) -> Any:
    return arena.builder.sub(_WHOLE(63), arena.builder.ctlz(_alive(arena, a), ir.IntType(1)(0)))


def _alive(arena: Emitter, a: Parts) -> Any:
    bits = arena.builder.bitcast(a[0] > arena.arithmetic.zero, ir.IntType(arena.numbers.lanes))
    return arena.builder.zext(bits, _WHOLE)


@operation("real")
def first_value(arena: Emitter, a: Parts) -> Any:
    return a[0].first()


@operation("real")
def first_tangent(arena: Emitter, a: Parts) -> Any:
    return (a[1] if len(a) > 1 else arena.zeros).first()


# Tiles.


@operation("tile")
def empty_tile(arena: Emitter) -> list[Parts]:
    return [arena.zero()] * arena.numbers.tile_rows


@operation("tile")
def load_tile(arena: Emitter, at: Any, stride: Any) -> list[Parts]:
    return [_load(arena, at, stride, row) for row in range(arena.numbers.tile_rows)]


@operation(None)
def store_tile(arena: Emitter, at: Any, stride: Any, tile: list[Parts]) -> None:
    for row, vector in enumerate(tile):
        _store(arena, vector, at, stride, row)


@operation("tile")
def add_outer(arena: Emitter, tile: list[Parts], at: Any, stride: Any, b: Parts) -> list[Parts]:
    """Row r gains value r of a column, times `b`. This is the innermost line of Compose."""
    column = (_splat(arena, at, stride, row) for row in range(len(tile)))
    return [arena.arithmetic.times_plus(a, b, sums) for a, sums in zip(column, tile, strict=True)]


@operation("vector")
def combine_rows(arena: Emitter, tile: list[Parts], at: Any) -> Parts:
    """⊕ of each row times one of the values that start at a place."""
    sums = arena.arithmetic.times(_splat(arena, at), tile[0])
    for row, vector in enumerate(tile[1:], 1):
        sums = arena.arithmetic.times_plus(_splat(arena, at, _WHOLE(1), row), vector, sums)
    return sums


# Scales and floors.


@operation("vector")
def rescaled(arena: Emitter, a: Parts, number: Any) -> Parts:
    return arena.arithmetic.rescaled(a, number)


@operation("vector")
def raised(arena: Emitter, a: Parts, floor: Any) -> Parts:
    return arena.arithmetic.raised(a, floor, a[0] > 0)


@operation("tile")
def raised_tile(arena: Emitter, tile: list[Parts], floor: Any) -> list[Parts]:
    return [arena.arithmetic.raised(row, floor, row[0] > 0) for row in tile]


@operation("vector")
def weighted(arena: Emitter, a: Parts, weight: Parts, floor: Any) -> Parts:
    """`a` times a weight that is not zero, raised to the floor even if it underflows."""
    return arena.arithmetic.raised(arena.arithmetic.times(a, weight), floor, a[0] > 0)


@operation("vector")
def capped(arena: Emitter, a: Parts, ceiling: Any) -> Parts:
    return arena.arithmetic.capped(a, ceiling)


def _powers(arena: Emitter, exponents: Lanes) -> Parts:
    depth = arena.range.depth
    return arena.arithmetic.power(exponents.maximum(-depth).minimum(depth), arena.temperature)


@operation("vector")
def power(arena: Emitter, exponent: Any) -> Parts:
    """The ratio of two scales, given that of their exponents; no less than the floor."""
    return _powers(arena, arena.zeros.filled(exponent))


@operation("vector")
def powers_under(arena: Emitter, exponents: Any, at: Any, largest: Any) -> Parts:
    """The same for the exponents that start at `exponents[at]`, as shares of the largest."""
    own = arena.zeros.loaded(arena.builder.gep(exponents, [at]))
    return _powers(arena, (own - largest).minimum(0))


@operation("scores")
def larger_values(arena: Emitter, best: Parts, a: Parts) -> Parts:
    return [a[0].maximum(best[0])]


@operation("scores")
def smaller_values(arena: Emitter, best: Parts, a: Parts) -> Parts:
    """As `larger_values`, for the negatives of the values that are not zero."""
    return [(a[0] * -1).where(a[0] > 0, -math.inf).maximum(best[0])]


@operation("scores")
def no_values(arena: Emitter) -> Parts:
    return [arena.zeros.filled(-math.inf)]


@operation("real")
def largest_lane(arena: Emitter, a: Parts) -> Any:
    return a[0].folded(Lanes.maximum).first()


@operation("real")
def exponent_above(arena: Emitter, number: Any) -> Any:
    return arena.zeros.filled(number).exponent().first()


# The caller's tensors, which are given by the addresses of their data. 0 stands for no tensor.


@operation("whole")
def address_of(arena: Emitter, pointer: Any) -> Any:
    return arena.builder.ptrtoint(pointer, _WHOLE)


@operation("scores")
def read_scores(arena: Emitter, address: Any, at: Any, count: Any) -> Parts:
    """Up to `count` scores, and -inf in the other lanes."""
    return [arena.zeros.filled(-math.inf).loaded(arena.elsewhere(address, at), count)]


@operation("vector")
def factors_of(
    arena: Emitter, scores: Parts, peak: Any, rest: Any, directions: Any, at: Any, count: Any
) -> Parts:
    """exp(scores - peak + rest), with its tangent along the directions at `directions[at]`."""
    logs = scores[0] - peak + rest
    given = arena.builder.icmp_unsigned("!=", directions, _WHOLE(0))
    count = arena.builder.select(given, count, _WHOLE(0))
    direction = arena.zeros.loaded(arena.elsewhere(directions, at), count)
    direction = logs.times_plus(arena.temperature, direction)
    return arena.arithmetic.factors(scores[0], logs, direction, arena.range)


@operation("vector")
def where_counted(arena: Emitter, counts: Parts, factors: Parts) -> Parts:
    """A score whose factor was raised to the floor gets no count."""
    counted = arena.arithmetic.above_floor(factors, arena.range)
    return [part.where(counted, arena.arithmetic.zero) for part in counts]


@operation(None)
def write_counts(arena: Emitter, counts: Any, tangents: Any, at: Any, count: Any, a: Parts) -> None:
    for part, address in zip(a, (counts, tangents), strict=False):
        part.store(arena.elsewhere(address, at), count)
