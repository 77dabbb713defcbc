"""Folding a lattice's arcs that read nothing into the arcs that read a word."""

from collections import defaultdict
from typing import NamedTuple

from tensorparse.errors import InputError
from tensorparse.structures.lattice import Lattice

#: Paths of arcs that read nothing are spelled out, and their number can grow exponentially.
MOST_PATHS = 1_000_000


class WordPath(NamedTuple):
    """A path between two nodes that reads one word, or a whole path that reads none."""

    start: int
    end: int
    word_arc: int | None
    arcs: tuple[int, ...]


def word_paths(lattice: Lattice) -> list[WordPath]:
    """Pieces of which each path through the lattice is made in exactly one way.

    >>> word_paths(Lattice([(0, 1, None), (1, 2, "a")]))[-1]
    WordPath(start=0, end=2, word_arc=1, arcs=(0, 1))

    Arcs that read nothing join the word after them, or the last word if there is none.
    """
    # The paths that read nothing, by their last node: each one's first node and its arcs.
    silent_into: dict[int, list[tuple[int, tuple[int, ...]]]] = defaultdict(list)
    in_order = sorted(range(len(lattice.arcs)), key=lambda number: lattice.arcs[number].start)
    for number in in_order:
        arc = lattice.arcs[number]
        if arc.word is None:
            for first, before in [(arc.start, ()), *silent_into[arc.start]]:
                silent_into[arc.end].append((first, (*before, number)))
            if len(silent_into[arc.end]) * len(lattice.arcs) > MOST_PATHS:
                raise InputError("a lattice has too many paths of arcs that read nothing")
    # Those that reach the final node, by their first node.
    endings_from = defaultdict(list)
    for first, arcs in silent_into[lattice.final]:
        endings_from[first].append((lattice.final, arcs))
    paths = [
        WordPath(first, last, number, (*before, number, *after))
        for number, arc in enumerate(lattice.arcs)
        if arc.word is not None
        for first, before in [(arc.start, ()), *silent_into[arc.start]]
        for last, after in [(arc.end, ()), *endings_from[arc.end]]
    ]
    return paths + [WordPath(0, last, None, arcs) for last, arcs in endings_from[0]]
