"""The ways to order two children in a component that has no grammar of its own."""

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
    arrays = []
    for size in range(2, 2 * fan_out + 1):
        for order in product((1, 2), repeat=size):
            if not all(1 <= order.count(child) <= fan_out for child in (1, 2)):
                continue
            for gaps in (g for n in range(fan_out) for g in combinations(range(1, size), n)):
                array = tuple(order[start:end] for start, end in pairwise((0, *gaps, size)))
                if all(a != b for piece in array for a, b in pairwise(piece)):
                    arrays.append(array)
    return tuple(arrays)
