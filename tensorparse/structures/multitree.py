"""Multitrees: the parse trees of multitexts. Nothing here recurses, so depth has no limit."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product, zip_longest
from typing import Any, ClassVar

from tensorparse.structures.dspan import DSpan
from tensorparse.structures.precedence import PrecedenceArray, PrecedenceArrayVector, format_arrays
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
    """The parse tree of one or several parallel texts, which are its components.

    A node has a label and an order of its children for each component. With one component this is
    an ordinary parse tree. Parsers and aligners return multitrees, and a notebook draws them.

    >>> import tensorparse as tp
    >>> grammar = tp.Grammar.from_string('''
    ...     S / S -> N^1 "moy" / "Wash" N^1
    ...     N / N -> "Pasudu" / "dishes"
    ... ''')
    >>> (tree,) = tp.parse(grammar, [("Pasudu moy", None)]).argmax()
    >>> print(tree)
    (S/S [1,2/3,1] (N/N [1/2] Pasudu dishes) moy Wash)
    >>> tree.text(1), tree.links()
    ('Wash dishes', [(0, 1), (1, 0)])

    Multitrees are immutable and hashable. `score` and `rule` do not count in comparisons.
    """

    label: Link
    """The nonterminal link: a name for each component, or None where the node is inactive."""
    arrays: PrecedenceArrayVector
    """A precedence array for each component: its pieces, each a tuple of children from 1."""
    children: tuple["Multitree | Terminal", ...]
    """The subtrees and the words, each listed once. `arrays` gives their order."""
    score: float | None = None
    """The log weight of the derivation. A parser sets it on the root."""
    rule: int | None = None
    """The index of the node's production, if the grammar that derived it lists its productions."""

    @property
    def production(self) -> Production:
        """The production at this node: its label over its children's labels and its words."""
        children = [
            child if isinstance(child, Terminal) else child.label for child in self.children
        ]
        return Production(self.label, self.arrays, children)

    def nodes(self) -> Iterator["Multitree"]:
        """Every subtree in preorder, starting with this one. Words are left out."""
        return (node for node in self._preorder() if isinstance(node, Multitree))

    def linearize(self, component: int = 0) -> list[list[Name]]:
        """The words of one component in their order: one list for each contiguous piece."""
        pieces = []
        for root_piece in range(len(self.arrays[component])):
            words = []
            pending: list[tuple[Multitree | Terminal, int]] = [(self, root_piece)]
            while pending:
                node, piece = pending.pop()
                if isinstance(node, Terminal):
                    words.append(node.word)
                    continue
                for child, child_piece in reversed(_parts_of_piece(node.arrays[component], piece)):
                    pending.append((node.children[child], child_piece))
            pieces.append(words)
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
        by_component = [
            [_dspan(boundaries) for boundaries in _boundaries(nodes, children, component)]
            for component in range(len(self.arrays))
        ]
        return list(zip(nodes, zip(*by_component, strict=True), strict=True))

    def links(self, source: int = 0, target: int = 1) -> list[tuple[int, int]]:
        """The word links between two components, as sorted pairs of positions from 0.

        A word's owner is its lowest ancestor that is active in both components. Each source word
        is linked to every target word with the same owner.
        """
        nodes, children = self._numbered()
        boundaries = {side: _boundaries(nodes, children, side) for side in (source, target)}
        owners = [0] * len(nodes)
        source_words: dict[int, list[int]] = defaultdict(list)  # positions, by owner
        target_words: dict[int, list[int]] = defaultdict(list)
        for number, node in enumerate(nodes):
            if isinstance(node, Multitree):
                in_both = node.label[source] is not None and node.label[target] is not None
                for child in children[number]:
                    owners[child] = number if in_both else owners[number]
            elif node.component in (source, target):
                position, _ = boundaries[node.component][number]
                side = target_words if node.component == target else source_words
                side[owners[number]].append(position)
        return sorted(
            link
            for owner, positions in source_words.items()
            for link in product(positions, target_words[owner])
        )

    def __str__(self) -> str:
        """One line of brackets. Precedence arrays are left out where they are the plain order."""
        text: list[str] = []
        pending: list[Multitree | Terminal | None] = [self]  # None closes a bracket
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
        return "".join(text).removeprefix(" ")

    def __repr__(self) -> str:
        score = "" if self.score is None else f", score {self.score:.6g}"
        return f"<Multitree {self}{score}>"

    #: Draws a tree for a notebook. The package sets it, since the views are built on this module.
    _draw: ClassVar[Callable[["Multitree"], str]]

    def _repr_svg_(self) -> str:
        return Multitree._draw(self)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Multitree):
            return NotImplemented
        nodes = zip_longest(self._compared_fields(), other._compared_fields())
        return all(ours == theirs for ours, theirs in nodes)

    def __hash__(self) -> int:
        return hash(tuple(self._compared_fields()))

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickle would recurse into the children, so it is given a flat list.
        flat: list[object] = []
        for node in self._preorder():
            if isinstance(node, Terminal):
                flat.append(node)
            else:
                flat.append((node.label, node.arrays, len(node.children), node.score, node.rule))
        return _from_preorder, (flat,)

    def _preorder(self) -> Iterator["Multitree | Terminal"]:
        pending: list[Multitree | Terminal] = [self]
        while pending:
            node = pending.pop()
            yield node
            if isinstance(node, Multitree):
                pending.extend(reversed(node.children))

    def _compared_fields(self) -> Iterator[object]:
        """What comparisons look at. The arrays tell each node's number of children."""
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
    active = [component for component, name in enumerate(label) if name is not None]
    if len(active) > 1 and any(isinstance(child, Terminal) for child in children):
        return None
    arrays: list[PrecedenceArray] = [()] * len(label)
    for component in active:
        piece = tuple(
            index
            for index, child in enumerate(children, 1)
            if isinstance(child, Terminal) or child.label[component] is not None
        )
        arrays[component] = (piece,)
    return tuple(arrays)


def _parts_of_piece(array: PrecedenceArray, piece: int) -> list[tuple[int, int]]:
    """What one piece is made of: children counted from 0, each with which of its own pieces.

    >>> _parts_of_piece(((1, 2), (3, 1)), piece=1)
    [(2, 0), (0, 1)]
    """
    pieces_used: dict[int, int] = defaultdict(int)
    for earlier in array[:piece]:
        for index in earlier:
            pieces_used[index] += 1
    contents = []
    for index in array[piece]:
        contents.append((index - 1, pieces_used[index]))
        pieces_used[index] += 1
    return contents


def _dspan(boundaries: list[int]) -> DSpan:
    return DSpan(*zip(boundaries[::2], boundaries[1::2], strict=True))


def _boundaries(
    nodes: list[Multitree | Terminal], children: list[list[int]], component: int
) -> list[list[int]]:
    """Where each node's pieces begin and end in one component, by a walk from left to right."""
    root = nodes[0]
    assert isinstance(root, Multitree)
    boundaries: list[list[int]] = [[] for _ in nodes]
    position = 0
    # `(number, piece)` enters that piece of a node, and `(number, None)` leaves it again.
    pending: list[tuple[int, int | None]] = [
        (0, piece) for piece in reversed(range(len(root.arrays[component])))
    ]
    while pending:
        number, piece = pending.pop()
        boundaries[number].append(position)
        if piece is None:
            continue
        pending.append((number, None))
        node = nodes[number]
        if isinstance(node, Terminal):
            position += 1
            continue
        for child, child_piece in reversed(_parts_of_piece(node.arrays[component], piece)):
            pending.append((children[number][child], child_piece))
    return boundaries


def _from_preorder(flat: list[Any]) -> Multitree:
    """The inverse of `Multitree.__reduce__`. Stored pickles name this function."""
    # In reversed preorder, a node finds its children on top of the stack.
    built: list[Any] = []
    for entry in reversed(flat):
        if isinstance(entry, Terminal):
            built.append(entry)
        else:
            label, arrays, child_count, score, rule = entry
            children = tuple(built.pop() for _ in range(child_count))
            built.append(Multitree(label, arrays, children, score, rule))
    return built[0]
