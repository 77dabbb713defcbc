"""One pair in the ITG's fused chart: where its tables lie, and how scores go in and counts out."""

from typing import Any, NamedTuple

from tensorparse.dense.fused import vectors as v
from tensorparse.dense.fused.compiler import inner
from tensorparse.dense.fused.products import clear
from tensorparse.dense.fused.records import record_type

#: The positions of `LeafScores` among the arguments.
LINKS, SOURCE_RUNS, TARGET_RUNS, TAILS, ORIENTATIONS = range(5)

#: The pair at hand has `n` and `m` words, in a batch that is padded to `most_n` and `most_m`. A
#: `cell` has a row of `stride` places for each target boundary. The rest are places in the arena.
PAIR = record_type(
    "most_n most_m n m stride shift cell source_stride product_stride product_size "
    "links tails source_runs source_run_counts target_runs orientations nodes upper lower products "
    "leaf_ends turned_leaf_ends leaf_adjoints any not_straight not_inverted in_order swapped",
    "floor large large_floor tolerance",
)
BOX = record_type("first_row last_row first_column last_column")
#: The product of the cells at `first` and `second`, and the ranges in which it is not zero.
TERM = record_type(
    "first second first_row last_row first_column last_column first_pivot last_pivot"
)
#: What `LinkedKernel` is told for the range guard.
GUARD = record_type("", "excess outside")


class ExportedChart(NamedTuple):
    """A chart in the layout of `leaf_grammar`; empty if none is wanted."""

    chart: Any
    slots: Any
    """The slot of each cell, by its four boundaries."""
    slot_count: int


def describe_pair(pair: Any, n: int, m: int, lanes: int, *, reverses: bool) -> int:
    """Lay the arena out for pairs of up to n and m words, and return its size."""
    stride = -(-(m + 1) // lanes) * lanes
    cell, spans = (m + 1) * stride, n * (n + 1) // 2
    pair["most_n"] = n
    pair["most_m"] = m
    pair["source_stride"] = -(-n // lanes) * lanes
    pair["product_stride"] = stride + lanes
    pair["product_size"] = (m + 1 + 2 * lanes) * (stride + lanes)
    sizes = dict.fromkeys(["links", "tails"], n * stride)
    sizes |= dict.fromkeys(["source_runs", "source_run_counts"], n * pair["source_stride"])
    sizes |= dict.fromkeys(["orientations", "nodes"], lanes)
    sizes |= dict.fromkeys(["target_runs", "upper", "lower"], cell)
    sizes |= {"products": 4 * pair["product_size"]}
    sizes |= dict.fromkeys(["leaf_ends", "turned_leaf_ends", "leaf_adjoints"], n * cell)
    sizes |= dict.fromkeys(["any", "not_straight", "not_inverted"], spans * cell)
    sizes |= dict.fromkeys(["in_order", "swapped"], spans * cell * reverses)
    margin = size = lanes * (stride + lanes + 1)  # for the tiles that overhang a table
    for name, own in sizes.items():
        pair[name] = size
        size += int(own) + margin
    return size


@inner
def cell_of(pair: Any, start: int, end: int) -> int:
    """The number of a source span. Those with one start lie side by side."""
    return start * (2 * pair.n - start + 1) // 2 + end - start - 1


@inner
def lift_pair(
    arena: Any, pair: Any, arguments: Any, number: int, n: int, m: int, counting: bool
) -> None:
    """Size the cells for one pair, and make its factors."""
    lanes, most_n, most_m = v.lanes(arena), pair.most_n, pair.most_m
    stride = (m + lanes) // lanes * lanes
    pair.n = n
    pair.m = m
    pair.stride = stride
    pair.shift = stride - 1 - m
    pair.cell = (m + 1) * stride
    _lift(arena, arguments[LINKS], number, n, m, most_m, pair.links, stride)
    _lift(arena, arguments[TAILS], number, n, m, most_m, pair.tails, stride)
    _lift(arena, arguments[SOURCE_RUNS], number, n, n, most_n, pair.source_runs, pair.source_stride)
    _lift(arena, arguments[ORIENTATIONS], number, 1, 2, 2, pair.orientations, lanes)
    for table in pair.target_runs, pair.upper, pair.lower:
        clear(arena, table, pair.cell)
    clear(arena, pair.source_run_counts, n * pair.source_stride)
    first_end = pair.target_runs + pair.shift + 1
    _lift(arena, arguments[TARGET_RUNS], number, m, m, most_m, first_end, stride)
    for first in range(m):
        for last in range(first + 1, m + 1):
            one = v.constant(arena, 1.0)
            v.store_first(arena, pair.upper + first * stride + pair.shift + last, one)
            v.store_first(arena, pair.lower + last * stride + first, one)
    for word in range(n):
        for column in range(0, stride, lanes):
            links = v.load(arena, pair.links + word * stride + column - pair.shift - 1)
            for at in range(column, pair.cell, stride):
                runs = v.load(arena, pair.target_runs + at)
                ends = v.times(arena, v.rescaled(arena, runs, pair.large), links)
                ends = v.raised(arena, v.where_alive(arena, ends, runs), pair.large_floor)
                v.store(arena, pair.leaf_ends + word * pair.cell + at, ends)
    if counting:
        _turn_leaf_ends(arena, pair)


@inner
def _lift(
    arena: Any, argument: Any, number: int, rows: int, columns: int, step: int, to: int, stride: int
) -> None:
    for row in range(rows):
        for column in range(0, columns, v.lanes(arena)):
            at = number * argument.size + row * step + column
            count = columns - column
            scores = v.read_scores(arena, argument.scores, at, count)
            factors = v.factors_of(arena, scores, 0.0, 0.0, argument.directions, at, count)
            v.store(arena, to + row * stride + column, factors)


@inner
def _turn_leaf_ends(arena: Any, pair: Any) -> None:
    """The leaves' ends again, as lower triangles and no longer `large`."""
    stride, turned = pair.stride, pair.leaf_adjoints  # which is not in use yet
    clear(arena, turned, pair.cell)
    for first in range(pair.m):
        for last in range(first + 1, pair.m + 1):
            run = v.splat(arena, pair.target_runs + first * stride + pair.shift + last)
            v.store_first(arena, turned + last * stride + first, run)
    for word in range(pair.n):
        to = pair.turned_leaf_ends + word * pair.cell
        clear(arena, to, stride)
        for last in range(1, pair.m + 1):
            link = v.splat(arena, pair.links + word * stride + last - 1)
            for at in range(last * stride, (last + 1) * stride, v.lanes(arena)):
                v.store(arena, to + at, v.times(arena, v.load(arena, turned + at), link))


@inner
def write_leaf_counts(arena: Any, pair: Any, arguments: Any, number: int, seed: Any) -> Any:
    """Write the counts that are asked for, and return the sum of the tails' adjoints."""
    stride, most_n, most_m, total = pair.stride, pair.most_n, pair.most_m, v.zero(arena)
    target_runs = pair.products
    clear(arena, target_runs, pair.cell)
    for word in range(pair.n):
        top = pair.any + cell_of(pair, 0, word + 1) * pair.cell + pair.shift
        for last in range(1, pair.m + 1):
            link = v.zero(arena)
            for at in range(last * stride, last * stride + last, v.lanes(arena)):
                ends = v.load(arena, pair.turned_leaf_ends + word * pair.cell + at)
                adjoints = v.load(arena, pair.leaf_adjoints + word * pair.cell + at)
                v.add_product(arena, target_runs + at, ends, adjoints)
                link = v.times_plus(arena, ends, adjoints, link)
            _write(arena, arguments[LINKS], number, word * most_m + last - 1, v.total(arena, link))
            adjoint = v.times(arena, v.splat(arena, top + last), seed)
            tail = v.times(arena, adjoint, v.splat(arena, pair.tails + word * stride + last - 1))
            _write(arena, arguments[TAILS], number, word * most_m + last - 1, tail)
            total = v.plus(arena, total, adjoint)
        for last in range(word, pair.n):
            count = v.splat(arena, pair.source_run_counts + word * pair.source_stride + last)
            _write(arena, arguments[SOURCE_RUNS], number, word * most_n + last, count)
    for first in range(pair.m):
        for last in range(first, pair.m):
            count = v.splat(arena, target_runs + (last + 1) * stride + first)
            _write(arena, arguments[TARGET_RUNS], number, first * most_m + last, count)
    for orientation in range(2):
        count = v.splat(arena, pair.nodes + orientation)
        _write(arena, arguments[ORIENTATIONS], number, orientation, count)
    return total


@inner
def _write(arena: Any, argument: Any, number: int, at: int, count: Any) -> None:
    if argument.counts:
        place = number * argument.size + at
        v.write_counts(arena, argument.counts, argument.tangents, place, 1, count)


@inner
def export_cell(arena: Any, pair: Any, exported: Any, number: int, start: int, end: int) -> None:
    """Write one source span's values, as they are, in the order of `leaf_grammar`'s kinds."""
    chart = exported.chart[number]
    slots = exported.slots[start, end]
    count = exported.slot_count
    own = cell_of(pair, start, end) * pair.cell
    small = 1 / pair.large
    run = v.splat(arena, pair.source_runs + start * pair.source_stride + end - 1)
    for first in range(pair.m):
        for last in range(first + 1, pair.m + 1):
            at = first * pair.stride + pair.shift + last
            slot = slots[first, last]
            leaf = v.times(arena, v.splat(arena, pair.leaf_ends + (end - 1) * pair.cell + at), run)
            leaf = v.weighted(arena, leaf, v.constant(arena, small), pair.floor)
            chart[slot] = v.first_value(arena, leaf)
            for kind, table in enumerate((pair.not_straight, pair.not_inverted)):
                value = v.rescaled(arena, v.splat(arena, table + own + at), small)
                chart[(kind + 1) * count + slot] = v.first_value(arena, value)
            chart[3 * count + slot] = v.first_value(arena, v.splat(arena, pair.any + own + at))
