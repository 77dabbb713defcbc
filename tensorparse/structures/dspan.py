"""Discontinuous spans and the paper's four operators on them."""

from dataclasses import dataclass
from itertools import pairwise

from tensorparse.errors import InputError
from tensorparse.structures.precedence import PrecedenceArray


@dataclass(frozen=True, init=False)
class DSpan:
    """Intervals of word boundaries, in order and without overlap.

    >>> DSpan((1, 3), (8, 9)) + DSpan((7, 8))
    DSpan((1, 3), (7, 9))
    >>> DSpan((1, 3), (8, 9)).relativize(DSpan((7, 8)))
    ((1,), (2, 1))
    """

    intervals: tuple[tuple[int, int], ...]

    def __init__(self, *intervals: tuple[int, int]) -> None:
        object.__setattr__(self, "intervals", tuple((begin, end) for begin, end in intervals))
        if any(before > after for before, after in pairwise(self.boundaries)):
            raise InputError(f"the intervals of the d-span {self} overlap or are out of order")

    @property
    def boundaries(self) -> tuple[int, ...]:
        return tuple(boundary for interval in self.intervals for boundary in interval)

    @property
    def fan_out(self) -> int:
        return len(self.intervals)

    @property
    def proper(self) -> bool:
        """Whether no interval and no gap is empty."""
        return all(before < after for before, after in pairwise(self.boundaries))

    def __add__(self, other: "DSpan") -> "DSpan":
        """Ordered concatenation: the union, with adjacent intervals merged."""
        return DSpan(*((run[0][0], run[-1][1]) for run in self._runs(other)))

    def relativize(self, other: "DSpan") -> PrecedenceArray:
        """The paper's ≀: how the intervals of this d-span (1) and the other (2) lie."""
        return tuple(tuple(owner for _, _, owner in run) for run in self._runs(other))

    def __sub__(self, other: "DSpan") -> "DSpan":
        """Subtraction: the d-span that gives this one when `other` is added to it."""
        remaining = list(self.intervals)
        for begin, end in other.intervals:
            around = [n for n, (b, e) in enumerate(remaining) if b <= begin and end <= e]
            if not around:
                raise InputError(f"the d-span {self} does not cover {other}")
            outer_begin, outer_end = remaining[around[0]]
            sides = [(outer_begin, begin), (end, outer_end)]
            remaining[around[0] : around[0] + 1] = [(b, e) for b, e in sides if b < e]
        return DSpan(*remaining)

    def reverse_relativize(self, other: "DSpan") -> PrecedenceArray:
        """The paper's ⊘: how the rest of this d-span (1) and its part `other` (2) lie."""
        return (self - other).relativize(other)

    def _runs(self, other: "DSpan") -> list[list[tuple[int, int, int]]]:
        """The intervals of both with their owners, grouped where they touch."""
        owned = [(*interval, 1) for interval in self.intervals]
        owned += [(*interval, 2) for interval in other.intervals]
        runs: list[list[tuple[int, int, int]]] = []
        for begin, end, owner in sorted(owned):
            if runs and begin < runs[-1][-1][1]:
                raise InputError(f"the d-spans {self} and {other} overlap")
            if not runs or begin > runs[-1][-1][1]:
                runs.append([])
            runs[-1].append((begin, end, owner))
        return runs

    def __str__(self) -> str:
        return f"({'; '.join(f'{begin},{end}' for begin, end in self.intervals)})"

    def __repr__(self) -> str:
        return f"DSpan({', '.join(map(str, self.intervals))})"
