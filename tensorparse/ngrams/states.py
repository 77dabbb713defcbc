"""The state of a piece of output as one integer.

From the top bit down it holds the n-gram at its left boundary, the one at its right boundary, and
whether the piece is open. `boundary_words.py` says what those are.
"""

from jaxtyping import Int
from torch import Tensor

#: The state of a piece with no words.
EMPTY = 1
BOUNDARY_BITS = 31
#: Times an n-gram, this puts it at both boundaries of a state.
TWICE = 2 ** (BOUNDARY_BITS + 1) + 2


def pack(left: Int[Tensor, " pieces"], right: Int[Tensor, " pieces"]) -> Int[Tensor, " pieces"]:
    """The states of pieces that are not open."""
    return (left.long() << (BOUNDARY_BITS + 1)).add_(right, alpha=2)


def left_of(states: Int[Tensor, " pieces"]) -> Int[Tensor, " pieces"]:
    return states >> (BOUNDARY_BITS + 1)


def right_of(states: Int[Tensor, " pieces"]) -> Int[Tensor, " pieces"]:
    return (states >> 1).bitwise_and_(2**BOUNDARY_BITS - 1)
