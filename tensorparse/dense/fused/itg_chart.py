"""The ITG's inside and outside passes in fused loops. `dense.itg.chart` computes the same.

The lanes run along the last target boundary, and the products touch no zero triangle. A cell of
inside values is an *upper* triangle, `[start, end]`, whose rows are shifted to end with a vector.
Adjoints are kept transposed, as *lower* triangles `[end, start]`, so reverse Compose needs no
transposing. With S for the sums of straight nodes and I for those of inverted ones:

    S[i,j] = Σ_s any[i,s] @ not_straight[s,j]      any'[i,s] = Σ_j not_straight[s,j] @ S'[i,j]
    I[i,j] = Σ_s not_inverted[s,j] @ any[i,s]                    + I'[i,j] @ not_inverted[s,j]
    not_straight'[s,j] = Σ_i S'[i,j] @ any[i,s]    not_inverted'[s,j] = Σ_i any[i,s] @ I'[i,j]

Each cell has a *box*, the ranges of the starts and ends of its items that are not zero. Products
keep to the boxes, so forbidden links save time.
"""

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
from tensorparse.dense.fused.itg_pair import (
    ORIENTATIONS,
    cell_of,
    export_cell,
    lift_pair,
    write_leaf_counts,
)
from tensorparse.dense.fused.itg_products import (
    clear_terms,
    lower_times_upper,
    note_term,
    upper_times_lower,
    upper_times_upper,
)
from tensorparse.dense.fused.products import clear


@entry
def fill_pairs(
    queue: Any,
    arena: Any,
    pairs: Any,
    boxes: Any,
    terms: Any,
    arguments: Any,
    lengths: Any,
    guards: Any,
    results: Any,
    exported: Any,
    counting: bool | None,
    checked: bool,
) -> None:
    """Fill in `results`, the counts that `arguments` ask for, and the `exported` chart, if any.

    If `counting` is None, the loop is compiled without its outside pass.
    """
    state, pair, number = flush_denormals(), pairs[0], claim(queue)
    while number < len(results):
        result, n = results[number], lengths[number, 0]
        total = v.zero(arena)
        lift_pair(arena, pair, arguments, number, n, lengths[number, 1], bool(counting))
        # Spans with one start follow each other, so their left children stay in the cache.
        for start in range(n - 1 if pair.m else -1, -1, -1):
            for end in range(start + 1, n + 1):
                if not stopped(queue):
                    _compose(arena, pair, boxes, terms, start, end)
                    if len(exported.chart):
                        export_cell(arena, pair, exported, number, start, end)
        for end in range(1, n + 1):
            top = pair.any + cell_of(pair, 0, end) * pair.cell + pair.shift
            for last in range(1, pair.m + 1):
                tail = v.splat(arena, pair.tails + (end - 1) * pair.stride + last - 1)
                inside = v.rescaled(arena, v.splat(arena, top + last), pair.large)
                total = v.times_plus(arena, inside, tail, total)
        total = v.weighted(arena, total, v.constant(arena, 1 / pair.large), pair.floor)
        result.total = v.first_value(arena, total)
        result.tangent = v.first_tangent(arena, total)
        if counting is not None and result.total > 0:
            result.error = guards[number].excess * guards[number].outside / result.total
            if counting or (checked and not result.error <= pair.tolerance):
                seed = v.inverse(arena, total)
                adjoints = _outside(queue, arena, pair, boxes, terms, arguments, number, seed)
                result.error = guards[number].excess * v.first_value(arena, adjoints)
                result.error += 0 * v.first_tangent(arena, adjoints)  # NaN after an overflow
        number = claim(queue)
    restore_denormals(state)


@inner
def _compose(arena: Any, pair: Any, boxes: Any, terms: Any, start: int, end: int) -> None:
    """Fill one source span's cells. All but `any` are `large`."""
    size = pair.cell
    stride = pair.stride
    lanes = v.lanes(arena)
    floor = pair.large_floor
    clear_terms(terms)
    for split in range(start + 1, end):
        left = cell_of(pair, start, split)
        right = cell_of(pair, split, end)
        first, second = pair.any + left * size, right * size
        note_term(terms[0], first, boxes[left], pair.not_straight + second, boxes[right])
        note_term(terms[1], pair.not_inverted + second, boxes[right], first, boxes[left])
    upper_times_upper(arena, pair, terms[0], pair.products)
    upper_times_upper(arena, pair, terms[1], pair.products + pair.product_size)

    own = cell_of(pair, start, end) * size
    box = boxes[cell_of(pair, start, end)]
    box.first_row = pair.m
    box.last_row = -1
    box.first_column = pair.m
    box.last_column = -1
    run = v.splat(arena, pair.source_runs + start * pair.source_stride + end - 1)
    straight = v.splat(arena, pair.orientations)
    inverted = v.splat(arena, pair.orientations + 1)
    small = v.constant(arena, 1 / pair.large)
    for column in range(0, stride, lanes):
        alive = v.zero(arena)
        for row in range(pair.m + 1):
            at = row * stride + column
            leaf = v.times(arena, v.load(arena, pair.leaf_ends + (end - 1) * size + at), run)
            sums = pair.products + row * pair.product_stride + column
            mask = v.load(arena, pair.upper + at)
            in_order = v.raised(arena, v.where_alive(arena, v.load(arena, sums), mask), floor)
            swapped = v.where_alive(arena, v.load(arena, sums + pair.product_size), mask)
            in_order = v.times(arena, in_order, straight)
            not_straight = v.times_plus(arena, v.raised(arena, swapped, floor), inverted, leaf)
            any_ = v.weighted(arena, v.plus(arena, not_straight, in_order), small, pair.floor)
            v.store(arena, pair.any + own + at, any_)
            v.store(arena, pair.not_straight + own + at, v.raised(arena, not_straight, floor))
            not_inverted = v.plus(arena, leaf, in_order)
            v.store(arena, pair.not_inverted + own + at, v.raised(arena, not_inverted, floor))
            alive = v.plus(arena, alive, any_)
            if v.any_alive(arena, any_):
                box.first_row = min(box.first_row, row)
                box.last_row = max(box.last_row, row)
        if v.any_alive(arena, alive):
            first = column - pair.shift + v.first_alive(arena, alive)
            box.first_column = min(box.first_column, first)
            box.last_column = column - pair.shift + v.last_alive(arena, alive)


@inner
def _outside(
    queue: Any,
    arena: Any,
    pair: Any,
    boxes: Any,
    terms: Any,
    arguments: Any,
    number: int,
    seed: Any,
) -> Any:
    """Reverse Compose, and the counts. Returns the sum of all adjoints."""
    n, size = pair.n, pair.cell
    for table in pair.not_straight, pair.not_inverted:
        for at in range(table, table + size * n * (n + 1) // 2, v.lanes(arena)):
            v.store(arena, at, v.rescaled(arena, v.load(arena, at), 1 / pair.large))
    clear(arena, pair.leaf_adjoints, n * size)
    clear(arena, pair.nodes, 2)
    total = v.zero(arena)
    for start in range(n):
        for end in range(n, start, -1):
            if not stopped(queue):
                own = _reverse(arena, pair, boxes, terms, arguments, number, seed, start, end)
                total = v.plus(arena, total, own)
    of_tails = write_leaf_counts(arena, pair, arguments, number, seed)
    total = v.plus(arena, v.total(arena, total), of_tails)
    return v.plus(arena, total, seed)


@inner
def _reverse(
    arena: Any,
    pair: Any,
    boxes: Any,
    terms: Any,
    arguments: Any,
    number: int,
    seed: Any,
    start: int,
    end: int,
) -> Any:
    """Gather one source span's adjoints from its parents. Returns their sums, lane by lane."""
    size, stride, lanes = pair.cell, pair.stride, v.lanes(arena)
    own = cell_of(pair, start, end) * size
    box = boxes[cell_of(pair, start, end)]
    turned = boxes[cell_of(pair, start, end) + len(boxes) // 2]
    turned.first_row, turned.last_row = box.first_column, box.last_column
    turned.first_column, turned.last_column = box.first_row, box.last_row
    if box.last_row < 0:
        return v.zero(arena)
    clear_terms(terms)
    for beyond in range(end + 1, pair.n + 1):
        parent = cell_of(pair, start, beyond)
        right = cell_of(pair, end, beyond)
        above = boxes[parent + len(boxes) // 2]
        in_order, swapped = pair.in_order + parent * size, pair.swapped + parent * size
        note_term(terms[0], pair.not_straight + right * size, boxes[right], in_order, above)
        note_term(terms[1], swapped, above, pair.not_inverted + right * size, boxes[right])
    for before in range(start):
        parent = cell_of(pair, before, end)
        left = cell_of(pair, before, start)
        above = boxes[parent + len(boxes) // 2]
        in_order, swapped = pair.in_order + parent * size, pair.swapped + parent * size
        note_term(terms[2], pair.any + left * size, boxes[left], swapped, above)
        note_term(terms[3], in_order, above, pair.any + left * size, boxes[left])
    apart = pair.product_size
    for term in range(0, 4, 2):
        upper_times_lower(arena, pair, terms[term], turned, pair.products + term * apart)
        lower_times_upper(arena, pair, terms[term + 1], turned, pair.products + (term + 1) * apart)
    if start == 0:
        for last in range(1, pair.m + 1):
            at = pair.products + last * pair.product_stride
            tail = pair.tails + (end - 1) * pair.stride + last - 1
            adjoint = v.times_plus(arena, v.splat(arena, tail), seed, v.splat(arena, at))
            v.store_first(arena, at, adjoint)

    run_at = start * pair.source_stride + end - 1
    run = v.splat(arena, pair.source_runs + run_at)
    total = v.zero(arena)
    of_run = v.zero(arena)
    straight = v.splat(arena, pair.orientations)
    inverted = v.splat(arena, pair.orientations + 1)
    for row in range(pair.m + 1):
        for column in range(0, stride, lanes):
            at = row * stride + column
            sums = pair.products + row * pair.product_stride + column
            mask = v.load(arena, pair.lower + at)
            any_ = v.plus(arena, v.load(arena, sums), v.load(arena, sums + apart))
            in_order = v.plus(arena, any_, v.load(arena, sums + 2 * apart))
            in_order = v.where_alive(arena, in_order, mask)
            not_straight = v.where_alive(arena, v.load(arena, sums + 3 * apart), mask)
            swapped = v.plus(arena, v.where_alive(arena, any_, mask), not_straight)
            v.store(arena, pair.in_order + own + at, v.times(arena, in_order, straight))
            v.store(arena, pair.swapped + own + at, v.times(arena, swapped, inverted))
            leaf = v.plus(arena, in_order, not_straight)
            leaf_at = (end - 1) * size + at
            v.add_product(arena, pair.leaf_adjoints + leaf_at, leaf, run)
            ends = v.load(arena, pair.turned_leaf_ends + leaf_at)
            of_run = v.times_plus(arena, leaf, ends, of_run)
            total = v.plus(arena, total, leaf)
    count = v.times(arena, v.total(arena, of_run), run)
    v.store_first(arena, pair.source_run_counts + run_at, count)

    # Each node has one right child, which is not of the node's orientation.
    if arguments[ORIENTATIONS].counts and start > 0:
        straight = v.splat(arena, pair.nodes)
        inverted = v.splat(arena, pair.nodes + 1)
        for first in range(box.first_row, box.last_row + 1):
            for last in range(max(first + 1, box.first_column), box.last_column + 1):
                at = own + first * stride + pair.shift + last
                sums = pair.products + last * pair.product_stride + first
                values = v.splat(arena, pair.not_straight + at)
                straight = v.times_plus(arena, values, v.splat(arena, sums + 3 * apart), straight)
                values = v.splat(arena, pair.not_inverted + at)
                inverted = v.times_plus(arena, values, v.splat(arena, sums + 2 * apart), inverted)
        v.store_first(arena, pair.nodes, straight)
        v.store_first(arena, pair.nodes + 1, inverted)
    return total
