"""What the views of a multitree share: its nodes in a list, and their places along a component."""

from collections.abc import Iterator
from typing import NamedTuple

from tensorparse.structures.multitree import Multitree
from tensorparse.structures.precedence import PrecedenceArray
from tensorparse.structures.production import Terminal, format_link

Interval = tuple[int, int]


class PlacedNode(NamedTuple):
    """A subtree with its place in the whole."""

    tree: Multitree
    parent: int | None  # its number in preorder
    intervals: list[tuple[Interval, ...]]  # for each component


class Bracket(NamedTuple):
    """A node along one component. Those of one level never overlap, not even across their gaps."""

    node: int
    name: str
    intervals: list[Interval]
    level: int  # 0 is next to the words


class MultitreeLayout:
    """The nodes of a multitree in preorder, and the words of each component."""

    def __init__(self, tree: Multitree) -> None:
        self.tree = tree
        self.active = [component for component, name in enumerate(tree.label) if name is not None]
        self.words = [list(map(str, tree.words(component))) for component in range(len(tree.label))]
        self.nodes: list[PlacedNode] = []
        # A stack with the parent of each node that the preorder has yet to reach.
        parents: list[int | None] = [None]
        for node, spans in tree.spans():
            parent = parents.pop()
            if not isinstance(node, Terminal):
                parents += [len(self.nodes)] * len(node.children)
                self.nodes.append(PlacedNode(node, parent, [span.intervals for span in spans]))

    def active_in_both(self, first: int, second: int) -> Iterator[tuple[int, PlacedNode]]:
        """The nodes that are active in both components, with their numbers."""
        for number, node in enumerate(self.nodes):
            if node.intervals[first] and node.intervals[second]:
                yield number, node

    def brackets(self, component: int, inactive_in: int | None = None) -> list[Bracket]:
        """A bracket for each node that covers words of the component, above its children's.

        With `inactive_in`, only the nodes that are inactive in that other component get one.
        """
        free_level = [0] * len(self.words[component])  # the lowest one over each word
        brackets = []
        for number, node in reversed(list(enumerate(self.nodes))):
            intervals = [(start, end) for start, end in node.intervals[component] if start < end]
            if intervals and (inactive_in is None or not node.intervals[inactive_in]):
                start, end = intervals[0][0], intervals[-1][1]
                level = max(free_level[start:end])
                free_level[start:end] = [level + 1] * (end - start)
                brackets.append(Bracket(number, str(node.tree.label[component]), intervals, level))
        return brackets

    def describe(self, number: int) -> str:
        """A node's link and the words that it covers, for a tooltip."""
        node = self.nodes[number]
        texts = []
        for words, intervals in zip(self.words, node.intervals, strict=True):
            if intervals:
                texts.append(" … ".join(_abridged(words[start:end]) for start, end in intervals))
        return f"{format_link(node.tree.label)}: {' / '.join(texts)}"


def is_in_order(array: PrecedenceArray) -> bool:
    """Whether the array has no gap, and lists its children once each and from left to right."""
    return len(array) == 1 and list(array[0]) == sorted(set(array[0]))


def _abridged(words: list[str]) -> str:
    return " ".join(words if len(words) <= 12 else [*words[:5], "⋯", *words[-5:]])
