"""Precedence arrays: the order of a production's children in one component.

An array is a tuple of contiguous pieces, and a piece is a tuple of children numbered from 1. The
paper's `[1, 2; 3]` is `((1, 2), (3,))`. An inactive component has no piece, `()`, and an active one
that holds the empty string has one empty piece, `((),)`. An index that stands twice names the
successive parts of a discontinuous child.
"""

from collections.abc import Sequence
from typing import TypeVar

PrecedenceArray = tuple[tuple[int, ...], ...]
#: A precedence array for each component.
PrecedenceArrayVector = tuple[PrecedenceArray, ...]

Child = TypeVar("Child")


def join(
    arrays: PrecedenceArrayVector, children: Sequence[Child]
) -> tuple[tuple[tuple[Child, ...], ...], ...]:
    """The paper's ⋈: the children in the order of each component, piece by piece.

    >>> join((((1, 2),), ((2,), (1,))), "AB")
    ((('A', 'B'),), (('B',), ('A',)))
    """
    return tuple(
        tuple(tuple(children[index - 1] for index in piece) for piece in array) for array in arrays
    )


def normal_form(
    arrays: PrecedenceArrayVector, children: Sequence[Child]
) -> tuple[PrecedenceArrayVector, tuple[Child, ...]]:
    """The same arrangement, with the children numbered in the order that they first appear.

    >>> normal_form((((2, 1),), ((1, 2),)), "AB")
    ((((1, 2),), ((2, 1),)), ('B', 'A'))
    """
    order = dict.fromkeys(index for array in arrays for piece in array for index in piece)
    number = {old: new for new, old in enumerate(order, 1)}
    renumbered = tuple(
        tuple(tuple(number[index] for index in piece) for piece in array) for array in arrays
    )
    return renumbered, tuple(children[index - 1] for index in order)


def fan_outs(arrays: PrecedenceArrayVector) -> tuple[int, ...]:
    """The parent's number of contiguous pieces in each component."""
    return tuple(len(array) for array in arrays)


def child_fan_outs(arrays: PrecedenceArrayVector, index: int) -> tuple[int, ...]:
    """A child's number of contiguous pieces in each component."""
    return tuple(sum(piece.count(index) for piece in array) for array in arrays)


def mentions(arrays: PrecedenceArrayVector) -> list[tuple[int, int]]:
    """The child's index and the component, for each entry of the arrays.

    >>> mentions((((1, 2),), ((3,), (1,))))
    [(1, 0), (2, 0), (3, 1), (1, 1)]
    """
    return [
        (index, component)
        for component, array in enumerate(arrays)
        for piece in array
        for index in piece
    ]


def format_array(array: PrecedenceArray) -> str:
    """One component's array, without brackets.

    >>> format_array(((1, 2), (3,)))
    '1,2;3'
    """
    return ";".join(",".join(map(str, piece)) for piece in array)


def format_arrays(arrays: PrecedenceArrayVector) -> str:
    """The arrays of all components, with `_` for an inactive one.

    >>> format_arrays((((1, 2), (3,)), (), ((2, 1),)))
    '[1,2;3/_/2,1]'
    """
    components = (format_array(array) if array else "_" for array in arrays)
    return f"[{'/'.join(components)}]"
