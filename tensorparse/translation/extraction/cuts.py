"""The ways to cut children out of a constituent, going by the pivot alone.

They depend only on the limits, so they are listed once, and then tried at every constituent.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations, groupby, pairwise, product
from typing import NamedTuple

from tensorparse.translation.extraction.sides import (
    FIRST_CHILD,
    GAP,
    SECOND_CHILD,
    WORD,
    may_be_input,
)


class Outline(NamedTuple):
    """A d-span of one or two pieces, counted from its own start. Without a gap, that is (0, 0)."""

    width: int
    gap_start: int = 0
    gap_end: int = 0


@dataclass(frozen=True)
class CutPlan:
    """A way to cut is a pair of *places*, one for each child.

    A child that starts `offset` words after its root has the place `offset * len(outlines) + o`,
    where `o` is the number of its outline. Outline 0 is empty, and stands for no child.
    """

    outlines: list[Outline]
    """Those without a gap come first, and are numbered by their width."""
    ways: list[list[tuple[int, int]]]
    """For each outline of the root. Ways with the same first child are together."""

    @cached_property
    def with_skips(self) -> tuple[list[int], list[list[int]]]:
        """Where each outline's ways start, and all the ways. Each has a third number: the next way
        to try if its first child is no constituent."""
        offsets = [0]
        rows: list[list[int]] = []
        for ways in self.ways:
            for _, group in groupby(ways, key=lambda places: places[0]):
                alike = list(group)
                next_way = len(rows) + len(alike)
                rows += [[*places, next_way] for places in alike]
            offsets.append(len(rows))
        return offsets, rows


@cache
def cuts(width: int, symbols: int) -> list[tuple[int, int, int, int]]:
    """The ways to cut at most two spans out of `width` words, as two (start, end) pairs.

    A word remains, also between the two, and at most `symbols` symbols. A cut that is not made is
    the empty span at the end.

    >>> cuts(2, 5)
    [(2, 2, 2, 2), (0, 1, 2, 2), (1, 2, 2, 2)]
    """
    spans = [span for span in combinations(range(width + 1), 2) if span != (0, width)]
    none = (width, width)
    ways = [none + none, *(span + none for span in spans)]
    ways += [left + right for left, right in combinations(spans, 2) if left[1] < right[0]]
    return [
        (a, b, c, d)
        for a, b, c, d in ways
        if width - (b - a) - (d - c) + (a < b) + (c < d) <= symbols
    ]


@cache
def cut_plan(span: int, symbols: int, fan_out: int) -> CutPlan:
    """For roots that reach over at most `span` words, and sides of at most `symbols` symbols."""
    widths = range(1, span + 1)
    outlines = [Outline(0), *map(Outline, widths)]
    if fan_out > 1:
        outlines += [Outline(n, *gap) for n in widths for gap in combinations(range(1, n), 2)]
    numbers = {outline: number for number, outline in enumerate(outlines)}

    def place(offset: int, outline: Outline) -> int:
        return offset * len(outlines) + numbers[outline]

    ways: list[list[tuple[int, int]]] = [[] for _ in outlines]
    for width in widths:
        for a, b, c, d in cuts(width, symbols):
            ways[width].append((place(a, Outline(b - a)), place(c, Outline(d - c))))
    if fan_out > 1:
        for root, first, second in sorted(_cuts_with_a_gap(span, symbols)):
            ways[numbers[root]].append((place(*first), place(*second)))
    return CutPlan(outlines, ways)


#: A child's offset from the start of its root, and its outline.
_PlacedOutline = tuple[int, Outline]


def _cuts_with_a_gap(
    span: int, symbols: int
) -> Iterator[tuple[Outline, _PlacedOutline, _PlacedOutline]]:
    """A root and its two children, for every way to lay a side with a gap over some words."""
    for shape in _shapes_with_a_gap(symbols):
        for ends in combinations(range(1, span + 1), len(shape)):
            spans = defaultdict(list)
            for symbol, own in zip(shape, pairwise((0, *ends)), strict=True):
                spans[symbol].append(own)
            if all(end - start == 1 for start, end in spans[WORD]):
                root = Outline(ends[-1], *spans[GAP][0]) if spans[GAP] else Outline(ends[-1])
                yield root, _placed(spans[FIRST_CHILD]), _placed(spans[SECOND_CHILD])


def _shapes_with_a_gap(symbols: int) -> Iterator[tuple[int, ...]]:
    """The shapes of the pivot's side in which the root or a child has two pieces."""
    for length in range(1, symbols + 1):
        for shape in product((WORD, FIRST_CHILD, SECOND_CHILD, GAP), repeat=length):
            children = [symbol for symbol in shape if symbol in (FIRST_CHILD, SECOND_CHILD)]
            gaps = shape.count(GAP) + len(children) - len(set(children))
            well_formed = GAP not in (shape[0], shape[-1]) and children[:1] != [SECOND_CHILD]
            if gaps == 1 and well_formed and WORD in shape and may_be_input(shape):
                yield shape


def _placed(pieces: list[tuple[int, int]]) -> _PlacedOutline:
    if not pieces:
        return 0, Outline(0)
    (start, first_end), (last_start, end) = pieces[0], pieces[-1]
    if len(pieces) == 1:
        return start, Outline(end - start)
    return start, Outline(end - start, first_end - start, last_start - start)
