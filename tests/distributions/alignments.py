"""The one-to-one alignments that an ITG allows, listed one by one."""

import functools
import itertools


@functools.cache
def inversions(order):
    """The inverted nodes of a bracketing of a permutation, or None if it has no bracketing."""
    if len(order) <= 1:
        return 0
    for split in range(1, len(order)):
        left, right = order[:split], order[split:]
        if max(left) < min(right) or min(left) > max(right):
            parts = inversions(left), inversions(right)
            return None if None in parts else sum(parts) + (left[0] > right[0])
    return None


def alignments(n, m):
    for k in range(min(n, m) + 1):
        for sources in itertools.combinations(range(n), k):
            for targets in itertools.permutations(range(m), k):
                if inversions(targets) is not None:
                    yield sources, targets
