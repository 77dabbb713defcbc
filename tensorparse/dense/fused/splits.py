"""Listing the splits of one parent: the product of a table for each component."""

from typing import Any

from tensorparse.dense.fused.compiler import inner


@inner
def has_splits(lists: Any, rule: Any, slot: int) -> bool:
    integers = lists.integers
    for d in range(rule.components):
        parent = integers[rule.parent_rows + slot * rule.components + d]
        first = integers[rule.splits + 3 * d] + parent
        if integers[first] == integers[first + 1]:
            return False
    return True


@inner
def remembered_splits(lists: Any, rule: Any, slot: int) -> Any:
    """Where a parent's splits start and stop in `lists.remembered`, less those with no cell.

    Listing splits takes about as long as summing over them, and all inputs and both passes have the
    same ones. When there is no more room, the later lists are made anew each time.
    """
    bounds, own = lists.bounds, rule.bounds + 2 * slot
    if bounds[own]:
        return bounds[own], bounds[own + 1]
    start = stop = bounds[0]
    for split in range(list_splits(lists, rule, slot)):
        left, right = lists.lefts[split], lists.rights[split]
        lists.remembered[2 * stop] = left
        lists.remembered[2 * stop + 1] = right
        stop += (left != 0) & (right != 0)
    if rule.components and stop <= bounds[1]:
        bounds[own] = start
        bounds[own + 1] = bounds[0] = stop
    return start, stop


@inner
def list_splits(lists: Any, rule: Any, slot: int) -> int:
    """Put the slots of the children in `lists.lefts` and `lists.rights`, and say how many.

    The tables hold each child's rows times their stride, so a cell's number is a sum of those.
    """
    integers, components = lists.integers, rule.components
    lefts = lists.lefts
    rights = lists.rights
    old_lefts = lists.spare_lefts
    old_rights = lists.spare_rights
    if components == 0:
        lefts[0] = rights[0] = lists.root_slots[rule.number]
        return 1
    if components % 2:  # Each component swaps the lists, and the last must write the proper ones.
        lefts, rights, old_lefts, old_rights = old_lefts, old_rights, lefts, rights
    lefts[0], rights[0], count = rule.left.slot_of, rule.right.slot_of, 1
    for d in range(components):
        lefts, rights, old_lefts, old_rights = old_lefts, old_rights, lefts, rights
        tables = rule.splits + 3 * d
        first = integers[tables] + integers[rule.parent_rows + slot * components + d]
        old_count, count = count, 0
        for split in range(integers[first], integers[first + 1]):
            left = integers[integers[tables + 1] + split]
            right = integers[integers[tables + 2] + split]
            if d < components - 1:
                for old in range(old_count):
                    lefts[count + old] = old_lefts[old] + left
                    rights[count + old] = old_rights[old] + right
            else:
                for old in range(old_count):
                    lefts[count + old] = integers[old_lefts[old] + left]
                    rights[count + old] = integers[old_rights[old] + right]
            count += old_count
    return count
