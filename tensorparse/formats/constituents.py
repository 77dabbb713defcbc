"""Trees of one component: building them from words with positions, and rebuilding them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from tensorparse.errors import InputError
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
            piece_begin, _ = covered[-1]
            covered[-1] = piece_begin, end
        else:
            pieces.append([index])
            covered.append((begin, end))
    array = tuple(map(tuple, pieces))
    return (array,), tuple(covered)


def fold(
    tree: Multitree, word: Callable[[Name, int], T], node: Callable[[Multitree, list[T]], T]
) -> T:
    """Rebuild a tree from `word(text, position)` and `node(subtree, rebuilt children)`."""
    # In reversed preorder, a node finds its children on top of the stack.
    built: list[T] = []
    for part, (span,) in reversed(tree.spans()):
        if isinstance(part, Terminal):
            position, _ = span.boundaries
            built.append(word(part.word, position))
        else:
            children = [built.pop() for _ in part.children]
            built.append(node(part, children))
    return built[0]


def project(
    tree: Multitree,
    component: int,
    word: Callable[[Name, int | None], T],
    node: Callable[[Name, list[T]], T],
) -> T:
    """Rebuild one component of a multitree from `word(text, position)` and `node(label, children)`.

    Children come in the order of their first pieces. Positions are None if no phrase has a gap.
    """
    if component not in range(len(tree.label)) or tree.label[component] is None:
        raise InputError(f"the multitree has no active component {component}")
    parts = [(part, spans[component].intervals) for part, spans in tree.spans()]
    has_gaps = any(len(intervals) > 1 for _, intervals in parts)
    # In reversed preorder, a node finds its children on the stack. Inactive ones are None.
    built: list[Any] = []
    for part, intervals in reversed(parts):
        if isinstance(part, Terminal):
            if intervals:
                ((position, _),) = intervals
                built.append(word(part.word, position if has_gaps else None))
            else:
                built.append(None)
            continue
        children = [built.pop() for _ in part.children]
        label = part.label[component]
        if label is None:
            built.append(None)
        else:
            order = dict.fromkeys(index for piece in part.arrays[component] for index in piece)
            built.append(node(label, [children[index - 1] for index in order]))
    return built[0]
