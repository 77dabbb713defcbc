"""Compose and reverse Compose, for any precedence arrays and each of the three semirings.

    pairs[b, c] = ⊕ over splits of left[b] ⊗ weight ⊗ right[c]      in registers, for one parent
    parent[a]  ⊕= ⊕ over b, c of table[a, b, c] ⊗ pairs[b, c]       one product for a block

The labels are the lanes, so a batch of one runs as well as any, and each input skips its own empty
cells. A split's weight is the scale of its children, as a share of the largest.
"""

import math
from typing import Any

from tensorparse.dense.fused import vectors as v
from tensorparse.dense.fused.compiler import inner
from tensorparse.dense.fused.products import add_outer_products, clear, times_packed, transpose
from tensorparse.dense.fused.records import ALL_PAIRS, ONE_CHILD, SAME_LABELS
from tensorparse.dense.fused.splits import has_splits, remembered_splits


@inner
def compose(
    arena: Any,
    room: Any,
    lists: Any,
    exponents: Any,
    block: Any,
    kind: Any,
    rule: Any,
    parents: int,
) -> None:
    """Add what one rule builds to the sums of a block's parents."""
    members, floor = 0, room.large_floor
    for parent in range(parents):
        slot = block.parents[parent]
        splits, largest = _live_splits(lists, exponents, rule, slot)
        if splits:
            _weigh(arena, room, exponents, splits, largest, room.large)
            pairs = room.pairs + members * rule.pairs
            _sum_over_splits(arena, room, lists, rule, splits, pairs, floor)
            block.members[members] = slot
            exponents.of_members[members] = largest + exponents.of_tables[rule.number]
            members += 1

    sums, stride = room.pairs, rule.pairs
    if rule.has_table:
        sums, stride = room.rows, room.rows_stride
        times_packed(arena, sums, stride, room.pairs, rule.pairs, members, rule.table.upward)
    for member in range(members):
        slot, new = block.members[member], exponents.of_members[member]
        cell = kind.values + slot * kind.stride
        old = exponents.of_sums[kind.exponents + slot]
        largest = max(old, new)
        old_weight = v.power(arena, old - largest)
        new_weight = v.power(arena, new - largest)
        for label in range(0, kind.stride, v.lanes(arena)):
            own = v.load(arena, sums + member * stride + label)
            own = v.weighted(arena, own, new_weight, floor)
            if old > -math.inf:
                earlier = v.weighted(arena, v.load(arena, cell + label), old_weight, floor)
                own = v.plus(arena, own, earlier)
            v.store(arena, cell + label, own)
        exponents.of_sums[kind.exponents + slot] = largest


@inner
def reverse_compose(
    arena: Any,
    room: Any,
    lists: Any,
    exponents: Any,
    block: Any,
    kind: Any,
    rule: Any,
    parents: int,
    counted: bool,
) -> None:
    """Hand the adjoints of a block's sums on to one rule's children, and to its table if counted.

    Nothing is raised to a floor here. What underflows is less than the guard's error.
    """
    members, table = 0, rule.table
    for parent in range(parents):
        slot = block.parents[parent]
        if has_splits(lists, rule, slot):
            cell = kind.adjoints + slot * kind.stride
            row = room.rows + members * room.rows_stride
            for label in range(0, kind.stride, v.lanes(arena)):
                v.store(arena, row + label, v.load(arena, cell + label))
            block.members[members] = slot
            members += 1

    adjoints, stride = room.rows, room.rows_stride
    if rule.has_table:
        adjoints, stride = room.pair_adjoints, rule.pairs
        times_packed(arena, adjoints, stride, room.rows, room.rows_stride, members, table.downward)
    for member in range(members):
        slot = block.members[member]
        splits, _ = _live_splits(lists, exponents, rule, slot)
        largest = exponents.of_sums[kind.exponents + slot] - exponents.of_tables[rule.number]
        _weigh(arena, room, exponents, splits, largest, 1.0)
        if counted:
            pairs = room.pairs + member * rule.pairs
            _sum_over_splits(arena, room, lists, rule, splits, pairs, 0.0)
        if splits:
            _to_children(arena, room, lists, rule, splits, adjoints + member * stride)

    rows, rows_stride = room.rows, room.rows_stride
    if counted and table.rows_are_parents:
        add_outer_products(arena, table.counts, rows, rows_stride, room.pairs, rule.pairs, members)
    elif counted:
        add_outer_products(arena, table.counts, room.pairs, rule.pairs, rows, rows_stride, members)


@inner
def _live_splits(lists: Any, exponents: Any, rule: Any, slot: int) -> Any:
    """List the splits that have no empty child, with their exponents. Returns the largest too."""
    lefts, rights, of_cells = lists.lefts, lists.rights, exponents.of_cells
    of_lefts = rule.left.exponents
    of_rights = rule.right.exponents
    two = rule.form != ONE_CHILD
    live, largest = 0, of_cells[of_lefts]  # -inf, since slot 0 is empty
    start, stop = remembered_splits(lists, rule, slot)
    for split in range(start, stop):
        left, right = lists.remembered[2 * split], lists.remembered[2 * split + 1]
        exponent = of_cells[of_rights + right]
        if two:
            exponent += of_cells[of_lefts + left]
        lefts[live], rights[live], exponents.of_splits[live] = left, right, exponent
        largest = exponent if exponent > largest else largest
        live += exponent > -math.inf
    return live, largest


@inner
def _weigh(arena: Any, room: Any, exponents: Any, splits: int, largest: float, unit: float) -> None:
    for split in range(0, splits, v.lanes(arena)):
        shares = v.powers_under(arena, exponents.of_splits, split, largest)
        v.store(arena, room.weights + split, v.rescaled(arena, shares, unit))


@inner
def _sum_over_splits(
    arena: Any, room: Any, lists: Any, rule: Any, splits: int, to: int, floor: float
) -> None:
    lanes = v.lanes(arena)
    weights = room.weights
    lefts = lists.lefts
    rights = lists.rights
    left = rule.left.values
    left_stride = rule.left.stride
    right = rule.right.values
    width = rule.right.width
    if rule.form == ALL_PAIRS:
        for row in range(0, rule.left.labels, v.tile_rows(arena)):
            for label in range(0, width, lanes):
                tile = v.empty_tile(arena)
                for split in range(splits):
                    second = v.load(arena, right + label + rights[split] * width)
                    second = v.weighted(arena, second, v.splat(arena, weights + split), floor)
                    firsts = left + row + lefts[split] * left_stride
                    tile = v.add_outer(arena, tile, firsts, 1, second)
                tile = v.raised_tile(arena, tile, floor)
                v.store_tile(arena, to + row * width + label, width, tile)
    elif rule.form in (ONE_CHILD, SAME_LABELS):
        for label in range(0, width, lanes):
            sums = v.zero(arena)
            for split in range(splits):
                term = v.load(arena, right + label + rights[split] * width)
                term = v.weighted(arena, term, v.splat(arena, weights + split), floor)
                if rule.form == SAME_LABELS:
                    term = v.times(arena, term, v.load(arena, left + label + lefts[split] * width))
                sums = v.plus(arena, sums, term)
            v.store(arena, to + label, sums)
    else:
        clear(arena, to, rule.pairs)
        for row in range(rule.left.rows):
            sums = v.zero(arena)
            for split in range(splits):
                matrix_row = left + lefts[split] * left_stride + row * width
                for label in range(0, width, lanes):
                    second = v.load(arena, right + label + rights[split] * width)
                    second = v.weighted(arena, second, v.splat(arena, weights + split), floor)
                    sums = v.times_plus(arena, v.load(arena, matrix_row + label), second, sums)
            v.store_first(arena, to + row, v.total(arena, sums))


@inner
def _to_children(arena: Any, room: Any, lists: Any, rule: Any, splits: int, adjoints: int) -> None:
    """The reverse of `_sum_over_splits`."""
    lanes, left, right, width = v.lanes(arena), rule.left, rule.right, rule.right.width
    if rule.form == ALL_PAIRS:
        flipped = room.flipped_adjoints
        for row in range(0, left.width, lanes):
            for label in range(0, width, lanes):
                square = adjoints + row * width + label
                transpose(arena, square, width, flipped + label * left.width + row, left.width)
        _to_child(arena, room, splits, adjoints, right, lists.rights, left, lists.lefts)
        _to_child(arena, room, splits, flipped, left, lists.lefts, right, lists.rights)
        return
    for split in range(splits):
        weight = v.splat(arena, room.weights + split)
        first = lists.lefts[split] * left.stride
        second = lists.rights[split] * width
        for label in range(0, width, lanes):
            to_second = right.adjoints + second + label
            if rule.form == ONE_CHILD:
                v.add_product(arena, to_second, weight, v.load(arena, adjoints + label))
            elif rule.form == SAME_LABELS:
                share = v.times(arena, weight, v.load(arena, adjoints + label))
                v.add_product(arena, to_second, share, v.load(arena, left.values + first + label))
                sibling = v.load(arena, right.values + second + label)
                v.add_product(arena, left.adjoints + first + label, share, sibling)
            else:
                sibling = v.times(arena, weight, v.load(arena, right.values + second + label))
                sums = v.zero(arena)
                matrix = left.values + first
                to_matrix = left.adjoints + first
                for row in range(left.rows):
                    adjoint = v.splat(arena, adjoints + row)
                    place = row * width + label
                    sums = v.times_plus(arena, adjoint, v.load(arena, matrix + place), sums)
                    v.add_product(arena, to_matrix + place, adjoint, sibling)
                v.add_product(arena, to_second, weight, sums)


@inner
def _to_child(
    arena: Any,
    room: Any,
    splits: int,
    pairs: int,
    child: Any,
    slots: Any,
    sibling: Any,
    sibling_slots: Any,
) -> None:
    """In each split, the child gains the sibling's values times the pairs' adjoints."""
    weights, width, stride = room.weights, child.width, sibling.width
    for row in range(0, sibling.labels, v.tile_rows(arena)):
        for label in range(0, width, v.lanes(arena)):
            tile = v.load_tile(arena, pairs + row * width + label, width)
            values, adjoints = sibling.values + row, child.adjoints + label
            for split in range(splits):
                sums = v.combine_rows(arena, tile, values + sibling_slots[split] * stride)
                weight = v.splat(arena, weights + split)
                v.add_product(arena, adjoints + slots[split] * width, weight, sums)
