"""Building one-component trees from the bottom up, out of words that know their positions."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from tensorparse.structures.multitree import Multitree
from tensorparse.structures.precedence import PrecedenceArrayVector
from tensorparse.structures.production import Name, Terminal

Intervals = tuple[tuple[int, int], ...]
T = TypeVar("T")


class PlacedTree(NamedTuple):
    """A subtree or a word, and the stretches of the sentence that it covers."""

    tree: Multitree | Terminal
    intervals: Intervals


def leaf(word: Name, position: int) -> PlacedTree:
    """The word at a position, counted from 0."""
    return PlacedTree(Terminal(0, word), ((position, position + 1),))


def phrase(label: Name, children: Sequence[PlacedTree]) -> PlacedTree:
    """The constituent over `children`, which may come in any order and leave gaps.

    >>> print(phrase("VP", [leaf("up", 3), leaf("wake", 1)]).tree)
    (VP [1;2] wake up)
    """
    children = sorted(children, key=lambda child: child.intervals)
    arrays, intervals = arrange([child.intervals for child in children])
    tree = Multitree((label,), arrays, tuple(child.tree for child in children))
    return PlacedTree(tree, intervals)


def arrange(children: Sequence[Intervals]) -> tuple[PrecedenceArrayVector, Intervals]:
    """The precedence array of children that cover these intervals, and what they cover together."""
    owned = [(begin, end, index) for index, child in enumerate(children, 1) for begin, end in child]
    pieces: list[list[int]] = []
    covered: list[tuple[int, int]] = []
    for begin, end, index in sorted(owned):
        if covered and covered[-1][1] == begin:
            pieces[-1].append(index)
            covered[-1] = covered[-1][0], end
        else:
            pieces.append([index])
            covered.append((begin, end))
    return (tuple(map(tuple, pieces)),), tuple(covered)


def fold(
    tree: Multitree, word: Callable[[Name, int], T], node: Callable[[Multitree, list[T]], T]
) -> T:
    """Rebuild a tree from `word(text, position)` and `node(subtree, rebuilt children)`."""
    built: list[T] = []
    for part, (span,) in reversed(tree.spans()):
        if isinstance(part, Terminal):
            built.append(word(part.word, span.intervals[0][0]))
        else:
            children = [built.pop() for _ in part.children]
            built.append(node(part, children))
    return built[0]
