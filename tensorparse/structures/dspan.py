"""Discontinuous spans and the paper's four operators on them."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from tensorparse.errors import InputError
from tensorparse.structures.precedence import PrecedenceArray


class _OwnedInterval(NamedTuple):
    begin: int
    end: int
    owner: int  # 1 or 2: which of two d-spans it is from


@dataclass(frozen=True, init=False)
class DSpan:
    """A discontinuous span: the words that a constituent covers in one component.

    Boundary i lies before word i, so the interval `(1, 3)` covers words 1 and 2.

    >>> DSpan((1, 3), (8, 9)) + DSpan((7, 8))
    DSpan((1, 3), (7, 9))
    >>> DSpan((1, 3), (8, 9)).relativize(DSpan((7, 8)))
    ((1,), (2, 1))
    """

    intervals: tuple[tuple[int, int], ...]
    """The `(begin, end)` of each piece, in order and without overlap."""

    def __init__(self, *intervals: tuple[int, int]) -> None:
        object.__setattr__(self, "intervals", tuple((begin, end) for begin, end in intervals))
        if any(before > after for before, after in pairwise(self.boundaries)):
            raise InputError(f"the intervals of the d-span {self} overlap or are out of order")

    @property
    def boundaries(self) -> tuple[int, ...]:
        """The ends of all the intervals, from left to right."""
        return tuple(boundary for interval in self.intervals for boundary in interval)

    @property
    def fan_out(self) -> int:
        """The number of intervals."""
        return len(self.intervals)

    @property
    def proper(self) -> bool:
        """Whether no interval and no gap is empty."""
        return all(before < after for before, after in pairwise(self.boundaries))

    def __add__(self, other: "DSpan") -> "DSpan":
        """Ordered concatenation: the union, with adjacent intervals merged."""
        return DSpan(*((run[0].begin, run[-1].end) for run in self._runs(other)))

    def relativize(self, other: "DSpan") -> PrecedenceArray:
        """The paper's ≀: the precedence array of this d-span (child 1) and the other (child 2)."""
        return tuple(tuple(interval.owner for interval in run) for run in self._runs(other))

    def __sub__(self, other: "DSpan") -> "DSpan":
        """Subtraction: the d-span that gives this one when `other` is added to it."""
        remaining = list(self.intervals)
        for begin, end in other.intervals:
            for place, (outer_begin, outer_end) in enumerate(remaining):
                if outer_begin <= begin and end <= outer_end:
                    sides = [(outer_begin, begin), (end, outer_end)]
                    remaining[place : place + 1] = [(i, j) for i, j in sides if i < j]
                    break
            else:
                raise InputError(f"the d-span {self} does not cover {other}")
        return DSpan(*remaining)

    def reverse_relativize(self, other: "DSpan") -> PrecedenceArray:
        """The paper's ⊘: the precedence array of `self - other` (child 1) and `other` (child 2)."""
        return (self - other).relativize(other)

    def _runs(self, other: "DSpan") -> list[list[_OwnedInterval]]:
        """The intervals of both from left to right, grouped where they touch."""
        intervals = [_OwnedInterval(begin, end, owner=1) for begin, end in self.intervals]
        intervals += [_OwnedInterval(begin, end, owner=2) for begin, end in other.intervals]
        runs: list[list[_OwnedInterval]] = []
        previous_end = None
        for interval in sorted(intervals):
            if previous_end is None or interval.begin > previous_end:
                runs.append([interval])
            elif interval.begin == previous_end:
                runs[-1].append(interval)
            else:
                raise InputError(f"the d-spans {self} and {other} overlap")
            previous_end = interval.end
        return runs

    def __str__(self) -> str:
        pieces = [f"{begin},{end}" for begin, end in self.intervals]
        return f"({'; '.join(pieces)})"

    def __repr__(self) -> str:
        return f"DSpan({', '.join(map(str, self.intervals))})"
