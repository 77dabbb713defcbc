"""Between multitrees and the flat lists of labelled d-spans that charts deal in."""

from collections.abc import Iterable
from typing import NamedTuple

from tensorparse.structures.multitree import Multitree
from tensorparse.structures.production import Link, Terminal

Boundaries = tuple[tuple[int, ...], ...]


class Constituent(NamedTuple):
    """A node of a tree: its label, its boundaries in each component, and its kind of item."""

    label: Link
    spans: Boundaries
    kind: str = ""


def nest(constituents: Iterable[Constituent], score: float | None = None) -> Multitree:
    """The multitree with these nodes, given in any order; of two with equal spans, parent first.

    A word that no child covers is a terminal, whose name is its position.

    >>> root = Constituent(("S", "S"), ((0, 2), (0, 1)))
    >>> print(nest([root, Constituent(("A", None), ((1, 2), ()))]))
    (S/S [1,2/3] #0 (A/_ #1) #0)
    """
    nodes = sorted(constituents, key=lambda node: -_width(node.spans))[::-1]
    # The largest finished subtree that has a piece starting at a boundary, and where that ends.
    pieces: list[dict[int, tuple[Multitree, int]]] = [{} for _ in nodes[-1].spans]
    for node in nodes:
        children: list[Multitree | Terminal] = []
        numbers: dict[int, int] = {}
        arrays = []
        for component, span in enumerate(node.spans):
            array = []
            for position, end in zip(span[::2], span[1::2], strict=True):
                piece = []
                while position < end:
                    child, position = pieces[component].get(position) or (
                        Terminal(component, position),
                        position + 1,
                    )
                    if id(child) not in numbers:
                        children.append(child)
                        numbers[id(child)] = len(children)
                    piece.append(numbers[id(child)])
                array.append(tuple(piece))
            arrays.append(tuple(array))
        tree = Multitree(
            node.label, tuple(arrays), tuple(children), score if node is nodes[-1] else None
        )
        for starts, span in zip(pieces, node.spans, strict=True):
            for start, end in zip(span[::2], span[1::2], strict=True):
                if start < end:
                    starts[start] = tree, end
    return tree


def constituents_of(tree: Multitree) -> list[Constituent]:
    """The nodes of a multitree in preorder. Positions come from its shape, not from its words."""
    return [
        Constituent(node.label, tuple(span.boundaries for span in spans))
        for node, spans in tree.spans()
        if isinstance(node, Multitree)
    ]


def _width(spans: Boundaries) -> int:
    return sum(sum(span[1::2]) - sum(span[::2]) for span in spans)
