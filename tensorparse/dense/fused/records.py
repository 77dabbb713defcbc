"""What the loops of the general chart are told about a plan, as NumPy records with named fields.

Offsets are places in the arena, except where a field says otherwise.
"""

from typing import Any, NamedTuple

import numpy as np

#: How a rule combines the labels of its children: the four shapes of its sum over splits.
ONE_CHILD, ALL_PAIRS, SAME_LABELS, MATRIX_CHILD = range(4)
#: The parents that share one product with a rule's table.
BLOCK = 32


def record_type(wholes: str, reals: str = "", **records: np.dtype) -> np.dtype:
    """A record with integers and float64s of these names, and other records inside it."""
    fields: list[tuple[str, Any]] = [(name, np.int64) for name in wholes.split()]
    fields += [(name, np.float64) for name in reals.split()]
    return np.dtype(fields + list(records.items()), align=True)


#: The addresses of one score tensor, of its directions, and of the counts and their tangents that
#: are to be written; 0 for what there is not. Then how far apart the inputs lie in each.
ARGUMENT = record_type("scores directions counts tangents score_step direction_step size")

#: A packed matrix. `rows` and `columns` are whole vectors, and only `depth` rows hold anything.
MATRIX = record_type("at rows columns depth")

#: `values`, `adjoints` and `factors` have `stride` places for each of the `slots`. A row of a cell
#: has `labels` padded to `width`. `exponents` is an offset in the lists of that name, `slot_of` and
#: `ends` in the integers, and `first_item` in the exported chart, or -1. A kind with scores has
#: their `argument`, else -1, and `places` in the integers.
KIND = record_type(
    "values adjoints factors stride slots labels width rows exponents slot_of ends first_item "
    "is_leaf argument scored_labels places",
    "excess",
)

#: The scores of a rule have three axes, of which the last is contiguous. `lifted` has that axis
#: along its vectors, and a step along each of the other two moves by some rows and columns there.
#: `flipped` is its transpose, and `counts` is like it. `upward` and `downward` are the two again,
#: as the matrices that lead from children to parents and back.
TABLE = record_type(
    "argument offset outer middle inner outer_step middle_step outer_rows outer_columns "
    "middle_rows middle_columns rows_are_parents",
    lifted=MATRIX,
    flipped=MATRIX,
    counts=MATRIX,
    upward=MATRIX,
    downward=MATRIX,
)

#: A rule with one child has it as both `left` and `right`. `splits` is an offset in the integers,
#: to the offsets of three tables for each of the `components`; `parent_rows` is one to the parent's
#: rows. A root has no components. `pairs` is the stride of its sums over splits, and `bounds` is
#: the offset of its parents among the bounds of the remembered splits.
RULE = record_type(
    "number form has_table pairs components splits parent_rows bounds",
    left=KIND,
    right=KIND,
    table=TABLE,
)

#: `rules` is an offset in the integers.
STEP = record_type("kind first stop rules rule_count")

#: Scratch room in the arena, and the constants of the range guard.
ROOM = record_type(
    "weights pairs pair_adjoints flipped_adjoints rows rows_stride tables tables_size "
    "counts counts_size",
    "floor large large_exponent large_floor largest_adjoint tolerance exact_exponents "
    "largest_exponent most_nodes",
)

RESULT = record_type("", "total tangent exponent error")


class SplitLists(NamedTuple):
    """The plan's tables, and one thread's list of the splits of one parent."""

    integers: Any
    lefts: Any
    rights: Any
    spare_lefts: Any
    spare_rights: Any
    root_slots: Any
    """For each root's rule, the slot that covers the input."""
    remembered: Any
    """The lists that were made so far, as pairs of slots."""
    bounds: Any
    """How many pairs are remembered, and may be. Then where each list starts and stops, or 0."""


class ExponentLists(NamedTuple):
    """One thread's exponents, of the arena's precision."""

    of_cells: Any
    """-inf in an empty cell."""
    of_sums: Any
    """That of a cell's sums, before its own scores and its shift."""
    shifts: Any
    of_tables: Any
    of_splits: Any
    of_members: Any


class BlockLists(NamedTuple):
    parents: Any
    """The slots of a block that are to be filled or reversed."""
    members: Any
    """Those of them that the rule at hand builds."""
