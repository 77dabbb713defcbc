"""Multitrees: the parse trees of multitexts. Nothing here recurses, so depth has no limit."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product, zip_longest
from typing import Any, ClassVar

from tensorparse.structures.dspan import DSpan
from tensorparse.structures.precedence import PrecedenceArrayVector, format_arrays
from tensorparse.structures.production import (
    Link,
    Name,
    Production,
    Terminal,
    format_link,
    format_word,
)


@dataclass(frozen=True, eq=False, repr=False)
class Multitree:
    """A link, its children, and their order in each component.

    >>> words = Terminal(0, "moy"), Terminal(1, "wash")
    >>> tree = Multitree(("V", "V"), (((1,),), ((2,),)), words)
    >>> print(tree, tree.text(1), tree.links())
    (V/V [1/2] moy wash) wash [(0, 0)]

    A parser sets `score`, the log weight of the derivation, on the root. `rule` is the index of
    the node's production in the grammar that derived it. Neither counts in comparisons.
    """

    label: Link
    arrays: PrecedenceArrayVector
    children: tuple["Multitree | Terminal", ...]
    score: float | None = None
    rule: int | None = None

    @property
    def production(self) -> Production:
        """The production at the root."""
        children = [c if isinstance(c, Terminal) else c.label for c in self.children]
        return Production(self.label, self.arrays, children)

    def nodes(self) -> Iterator["Multitree"]:
        """Every subtree, in preorder."""
        return (node for node in self._preorder() if isinstance(node, Multitree))

    def linearize(self, component: int = 0) -> list[list[Name]]:
        """The words of one component in their order: one list for each contiguous piece."""
        pieces: list[list[Name]] = []
        for piece in range(len(self.arrays[component])):
            pieces.append([])
            pending: list[tuple[Multitree | Terminal, int]] = [(self, piece)]
            while pending:
                node, part = pending.pop()
                if isinstance(node, Terminal):
                    pieces[-1].append(node.word)
                else:
                    parts = _parts(node.arrays, component, part)
                    pending.extend((node.children[i], k) for i, k in reversed(parts))
        return pieces

    def words(self, component: int = 0) -> list[Name]:
        """The words of one component in their order."""
        return [word for piece in self.linearize(component) for word in piece]

    def text(self, component: int = 0) -> str:
        """The words of one component, with spaces between them."""
        return " ".join(map(str, self.words(component)))

    def spans(self) -> list[tuple["Multitree | Terminal", tuple[DSpan, ...]]]:
        """Every subtree and word in preorder, with its d-span in each component."""
        nodes, children = self._numbered()
        components = range(len(self.arrays))
        boundaries: list[list[list[int]]] = [[[] for _ in components] for _ in nodes]
        for component in components:
            position = 0
            # A part of None closes the interval that its node has open.
            pending: list[tuple[int, int | None]] = [
                (0, part) for part in reversed(range(len(self.arrays[component])))
            ]
            while pending:
                number, part = pending.pop()
                boundaries[number][component].append(position)
                if part is None:
                    continue
                pending.append((number, None))
                if isinstance(node := nodes[number], Terminal):
                    position += 1
                else:
                    parts = _parts(node.arrays, component, part)
                    pending.extend((children[number][i], k) for i, k in reversed(parts))
        return [
            (node, tuple(DSpan(*zip(row[::2], row[1::2], strict=True)) for row in rows))
            for node, rows in zip(nodes, boundaries, strict=True)
        ]

    def links(self, source: int = 0, target: int = 1) -> list[tuple[int, int]]:
        """Word links: pairs whose lowest ancestor that is active in both components is the same."""
        nodes, children = self._numbered()
        owners = [0] * len(nodes)
        owned: dict[int, tuple[list[int], list[int]]] = {}
        for number, (node, spans) in enumerate(self.spans()):
            if isinstance(node, Multitree):
                active = node.label[source] is not None and node.label[target] is not None
                for child in children[number]:
                    owners[child] = number if active else owners[number]
            elif node.component in (source, target):
                sides = owned.setdefault(owners[number], ([], []))
                sides[node.component == target].append(spans[node.component].intervals[0][0])
        return sorted(pair for sides in owned.values() for pair in product(sides[0], sides[1]))

    def __str__(self) -> str:
        """One line of brackets. Precedence arrays are left out where they are the plain order."""
        text: list[str] = []
        pending: list[Multitree | Terminal | None] = [self]
        while pending:
            node = pending.pop()
            if node is None:
                text.append(")")
            elif isinstance(node, Terminal):
                text.append(f" {format_word(node.word)}")
            else:
                text.append(f" ({format_link(node.label)}")
                if node.arrays != plain_order(node.label, node.children):
                    text.append(f" {format_arrays(node.arrays)}")
                pending += [None, *reversed(node.children)]
        return "".join(text)[1:]

    def __repr__(self) -> str:
        return f"<Multitree {self}{'' if self.score is None else f', score {self.score:.6g}'}>"

    #: Draws a tree for a notebook. The package sets it, since the views are built on this module.
    _draw: ClassVar[Callable[["Multitree"], str]]

    def _repr_svg_(self) -> str:
        return Multitree._draw(self)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Multitree):
            return NotImplemented
        return all(a == b for a, b in zip_longest(self._outline(), other._outline()))

    def __hash__(self) -> int:
        return hash(tuple(self._outline()))

    def __reduce__(self) -> tuple[Any, ...]:
        flat = [
            node
            if isinstance(node, Terminal)
            else (node.label, node.arrays, len(node.children), node.score, node.rule)
            for node in self._preorder()
        ]
        return _from_preorder, (flat,)

    def _preorder(self) -> Iterator["Multitree | Terminal"]:
        pending: list[Multitree | Terminal] = [self]
        while pending:
            yield (node := pending.pop())
            if isinstance(node, Multitree):
                pending.extend(reversed(node.children))

    def _outline(self) -> Iterator[object]:
        for node in self._preorder():
            yield node if isinstance(node, Terminal) else (node.label, node.arrays)

    def _numbered(self) -> tuple[list["Multitree | Terminal"], list[list[int]]]:
        """The nodes in preorder, and the numbers of each one's children."""
        nodes: list[Multitree | Terminal] = []
        children: list[list[int]] = []
        pending: list[tuple[Multitree | Terminal, list[int]]] = [(self, [])]
        while pending:
            node, siblings = pending.pop()
            siblings.append(len(nodes))
            nodes.append(node)
            children.append([])
            if isinstance(node, Multitree):
                pending.extend((child, children[-1]) for child in reversed(node.children))
        return nodes, children


def plain_order(
    label: Link, children: tuple[Multitree | Terminal, ...]
) -> PrecedenceArrayVector | None:
    """The arrays that list each child once, in order and without gaps.

    None if they would not tell which component a word is in.
    """
    if sum(name is not None for name in label) > 1 and any(
        isinstance(child, Terminal) for child in children
    ):
        return None
    return tuple(
        ()
        if name is None
        else (
            tuple(
                index
                for index, child in enumerate(children, 1)
                if isinstance(child, Terminal) or child.label[component] is not None
            ),
        )
        for component, name in enumerate(label)
    )


def _parts(arrays: PrecedenceArrayVector, component: int, piece: int) -> list[tuple[int, int]]:
    """What one piece is made of: children counted from 0, each with one of its own pieces."""
    array = arrays[component]
    seen = dict(Counter(index for earlier in array[:piece] for index in earlier)) if piece else {}
    parts = []
    for index in array[piece]:
        parts.append((index - 1, seen.get(index, 0)))
        seen[index] = parts[-1][1] + 1
    return parts


def _from_preorder(flat: list[Any]) -> Multitree:
    built: list[Any] = []
    for entry in reversed(flat):
        if not isinstance(entry, Terminal):
            label, arrays, size, score, rule = entry
            entry = Multitree(label, arrays, tuple(built.pop() for _ in range(size)), score, rule)
        built.append(entry)
    return built[0]
