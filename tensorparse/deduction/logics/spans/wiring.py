"""The plan of Compose for one shape of rule: which field of a child goes where.

Take X → Y Z in one component, with Y over (i, j) and Z over (j, k). Each child gives the join a row
of four integers, in which `·` places a field in a packed key:

               join key          parent's key                    term    pair of ids
    Y (left)   sentence·j        sentence·(j - i)·begin i        0       id
    Z (right)  sentence·j        (k - j)·end k                   0       id << 31

Rows match where the join keys are equal, and the sum of two matching rows is the inference. Every
entry is a sum of the child's fields, each times a constant. Those constants are its *strides*.
"""

from itertools import pairwise
from typing import NamedTuple

from tensorparse.sparse.items import Layout
from tensorparse.structures.precedence import PrecedenceArrayVector

LEFT, RIGHT = 0, 1
#: The head-child of a step in which at most one operand has a head: the two are simply added.
EITHER = 2
#: The ids of two items fit in one integer, each in this many bits.
ID_BITS = 31

#: A column of an item and a position in it, such as ("spans", 1).
ItemField = tuple[str, int]


class RuleShape(NamedTuple):
    """A precedence array vector, and in a bilexical rule the head-child in each component."""

    arrays: PrecedenceArrayVector
    heads: tuple[int, ...] = ()
    has_term: bool = True


class Wiring(NamedTuple):
    """How the columns of `spans` relate in one shape.

    >>> wire(RuleShape((((1, 2),),)), [0, 1])
    Wiring(shared=[(1, 0)], inherited=[(0, 0, 0), (1, 1, 1)])
    """

    shared: list[tuple[int, int]]  # columns of the left and the right child that are equal
    inherited: list[tuple[int, int, int]]  # the parent's column, the child, and its column


def wire(shape: RuleShape, first_piece: list[int]) -> Wiring:
    """`first_piece[place]` is where a component's intervals start among an item's `spans`."""
    wiring = Wiring([], [])
    for array, first in zip(shape.arrays, first_piece, strict=False):
        next_column = [2 * first, 2 * first]  # of each child
        for number, piece in enumerate(array, first):
            parts = []  # the child that each part of the piece is from, and the column of its begin
            for index in piece:
                parts.append((index - 1, next_column[index - 1]))
                next_column[index - 1] += 2
            for (child, begin), (_, next_begin) in pairwise(parts):
                end = begin + 1
                wiring.shared.append((end, next_begin) if child == LEFT else (next_begin, end))
            (first_child, first_begin), (last_child, last_begin) = parts[0], parts[-1]
            wiring.inherited.append((2 * number, first_child, first_begin))
            wiring.inherited.append((2 * number + 1, last_child, last_begin + 1))
    return wiring


def item_fields(layout: Layout) -> list[ItemField]:
    """The fields of an item that its row depends on."""
    fields = [("id", 0)]
    for name in "size", "sentence", "spans", "heads":
        fields += [(name, position) for position in range(len(layout.fields.get(name, ())))]
    return fields


def row_strides(
    shape: RuleShape,
    wiring: Wiring,
    child: int,
    join_layout: Layout,
    item_layout: Layout,
    head_strides: list[int],
) -> list[list[int]]:
    """For each integer of one child's row, the stride of each of `item_fields`.

    `head_strides` says what a bilexical term adds for each head, and then for each dependent.
    """
    position = {field: number for number, field in enumerate(item_fields(item_layout))}
    join_key = [[0] * len(position) for _ in range(join_layout.words)]
    parent_key = [[0] * len(position) for _ in range(item_layout.words)]
    term, pair_of_ids = [0] * len(position), [0] * len(position)

    def to_join_key(source: ItemField, name: str, number: int = 0) -> None:
        target = join_layout.fields[name][number]
        join_key[target.word][position[source]] += 1 << target.shift

    def to_parent(source: ItemField, name: str, number: int = 0) -> None:
        target = item_layout.fields[name][number]
        parent_key[target.word][position[source]] += 1 << target.shift

    to_join_key(("sentence", 0), "sentence")
    for number, columns in enumerate(wiring.shared):
        to_join_key(("spans", columns[child]), "shared", number)

    to_parent(("size", 0), "size")
    if child == LEFT:
        to_parent(("sentence", 0), "sentence")
    for column, owner, source in wiring.inherited:
        if owner == child:
            to_parent(("spans", source), "spans", column)

    for place, head_child in enumerate(shape.heads):
        is_head = head_child in (child, EITHER)
        if is_head:
            to_parent(("heads", place), "heads", place)
        if shape.has_term:
            digit = place if is_head else len(shape.heads) + place
            term[position["heads", place]] = head_strides[digit]

    pair_of_ids[position["id", 0]] = 1 << (ID_BITS * child)
    return [*join_key, *parent_key, term, pair_of_ids]
