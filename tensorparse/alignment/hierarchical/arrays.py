"""The ways to order two children in a component that has no grammar of its own."""

from collections.abc import Iterator
from functools import cache
from itertools import combinations, pairwise, product

from tensorparse.structures.precedence import PrecedenceArray


@cache
def binary_arrays(fan_out: int) -> tuple[PrecedenceArray, ...]:
    """Every array of two children in which parent and children have at most `fan_out` pieces.

    Their number is the paper's μ(f).

    >>> binary_arrays(1), len(binary_arrays(2))
    ((((1, 2),), ((2, 1),)), 24)
    """
    arrays: list[PrecedenceArray] = []
    for size in range(2, 2 * fan_out + 1):
        for order in product((1, 2), repeat=size):
            if not all(1 <= order.count(child) <= fan_out for child in (1, 2)):
                continue
            arrays += filter(_has_no_child_next_to_itself, _in_pieces(order, fan_out))
    return tuple(arrays)


def _in_pieces(order: tuple[int, ...], most: int) -> Iterator[PrecedenceArray]:
    """Every way to cut a row of children into at most so many pieces."""
    for count in range(most):
        for gaps in combinations(range(1, len(order)), count):
            yield tuple(order[start:end] for start, end in pairwise((0, *gaps, len(order))))


def _has_no_child_next_to_itself(array: PrecedenceArray) -> bool:
    return all(before != after for piece in array for before, after in pairwise(piece))
