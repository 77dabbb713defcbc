"""What the views of a multitree share: its nodes in a list, and their places along a component."""

from collections.abc import Iterator
from typing import NamedTuple

from tensorparse.structures.multitree import Multitree
from tensorparse.structures.precedence import PrecedenceArray
from tensorparse.structures.production import Terminal, format_link

Interval = tuple[int, int]


class Node(NamedTuple):
    tree: Multitree
    parent: int | None
    intervals: list[tuple[Interval, ...]]  # for each component


class Bar(NamedTuple):
    """A node along one component. Bars of one level never overlap, not even across their gaps."""

    node: int
    name: str
    intervals: list[Interval]
    level: int


class Layout:
    """The nodes of a multitree in preorder, and the words of each component."""

    def __init__(self, tree: Multitree) -> None:
        self.tree = tree
        self.active = [component for component, name in enumerate(tree.label) if name is not None]
        self.words = [list(map(str, tree.words(component))) for component in range(len(tree.label))]
        self.nodes: list[Node] = []
        parents: list[int | None] = [None]
        for node, spans in tree.spans():
            parent = parents.pop()
            if not isinstance(node, Terminal):
                parents += [len(self.nodes)] * len(node.children)
                self.nodes.append(Node(node, parent, [span.intervals for span in spans]))

    def linking(self, first: int, second: int) -> Iterator[tuple[int, Node]]:
        """The nodes that are active in both components, with their numbers."""
        for number, node in enumerate(self.nodes):
            if node.intervals[first] and node.intervals[second]:
                yield number, node

    def bars(self, component: int, inactive_in: int | None = None) -> list[Bar]:
        """A bar for each node that covers words of the component, above those of its children."""
        skyline, bars = [0] * len(self.words[component]), []
        for number, node in reversed(list(enumerate(self.nodes))):
            intervals = [(start, end) for start, end in node.intervals[component] if start < end]
            if intervals and (inactive_in is None or not node.intervals[inactive_in]):
                start, end = intervals[0][0], intervals[-1][1]
                level = max(skyline[start:end])
                skyline[start:end] = [level + 1] * (end - start)
                bars.append(Bar(number, str(node.tree.label[component]), intervals, level))
        return bars

    def describe(self, number: int) -> str:
        """A node's link and the words that it covers, for a tooltip."""
        node = self.nodes[number]
        texts = [
            " … ".join(_abridged(words[start:end]) for start, end in intervals)
            for words, intervals in zip(self.words, node.intervals, strict=True)
            if intervals
        ]
        return f"{format_link(node.tree.label)}: {' / '.join(texts)}"


def format_array(array: PrecedenceArray) -> str:
    return f"[{';'.join(','.join(map(str, piece)) for piece in array)}]"


def is_in_order(array: PrecedenceArray) -> bool:
    """Whether the array has no gap, and lists its children once each and from left to right."""
    return len(array) == 1 and list(array[0]) == sorted(set(array[0]))


def _abridged(words: list[str]) -> str:
    return " ".join(words if len(words) <= 12 else [*words[:5], "⋯", *words[-5:]])
