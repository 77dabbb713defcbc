"""Multitrees to and from `nltk.Tree`. NLTK itself is needed only to make one."""

import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from tensorparse.errors import InputError
from tensorparse.formats.constituents import PlacedTree, leaf, phrase, project
from tensorparse.formats.multitrees import checked_node, parse_arrays, parse_link
from tensorparse.formats.nltk import plain_name
from tensorparse.formats.penn_spelling import WITH_POSITION, escape
from tensorparse.structures.multitree import Multitree
from tensorparse.structures.precedence import format_arrays
from tensorparse.structures.production import Name, Terminal, format_link
from tensorparse.views.multitree_layout import is_in_order

if TYPE_CHECKING:
    import nltk

_WITH_ARRAYS = re.compile(r"(?P<link>.+) (?P<arrays>\[[0-9,;/_]*\])", re.DOTALL)


class _EscapedInPrint(str):
    """A word or a label that equals its text, and prints as Penn brackets spell it."""

    def __str__(self) -> str:
        return escape(self)

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)


def _escaped_in_print(name: Name | None) -> Name | None:
    """NLTK prints a bracket in a word bare, and then reads back another tree."""
    has_bracket = isinstance(name, str) and ("(" in name or ")" in name)
    return _EscapedInPrint(name) if has_bracket else name


def to_nltk(tree: Multitree, component: int | None = None) -> "nltk.Tree":
    """An `nltk.Tree`, which for an ordinary parse tree has the same labels and leaves.

    With several components or with gaps, each label is a link and its precedence arrays, such as
    `S/S [1,2/2,1]`, and nothing is lost. `component` asks for the tree of that component alone;
    if it has gaps, its leaves carry their positions, as in `2=up`. A leaf `(` equals `"("`, and
    prints as `-LRB-`, so that the printed tree can be read back.
    """
    from nltk import Tree

    if component is not None:
        return _projection(tree, component)
    nodes = list(tree.nodes())
    is_ordinary = len(tree.label) == 1 and all(is_in_order(node.arrays[0]) for node in nodes)
    # In reversed preorder, a node finds its children on top of the stack. Nothing recurses.
    built: list[nltk.Tree] = []
    for node in reversed(nodes):
        if is_ordinary:
            label = _escaped_in_print(node.label[0])
        else:
            label = f"{format_link(node.label)} {format_arrays(node.arrays)}"
        children = [
            _escaped_in_print(child.word) if isinstance(child, Terminal) else built.pop()
            for child in node.children
        ]
        built.append(Tree(label, children))
    return built[0]


def _projection(tree: Multitree, component: int) -> "nltk.Tree":
    """The tree of one component alone."""
    from nltk import Tree

    def word(text: Name, position: int | None) -> Any:
        return _escaped_in_print(text if position is None else f"{position}={text}")

    def node(label: Name, children: list[Any]) -> Any:
        return Tree(_escaped_in_print(label), children)

    return project(tree, component, word, node)


def from_nltk(tree: "nltk.Tree") -> Multitree:
    """The multitree of an `nltk.Tree`, in any of the forms that `to_nltk` gives."""
    if not _is_tree(tree):
        raise InputError(f"expected an nltk.Tree, not {type(tree).__name__}")
    parts = _preorder(tree)
    nodes = [part for part in parts if _is_tree(part)]
    leaves = [_leaf_name(part) for part in parts if not _is_tree(part)]
    has_arrays = all(_WITH_ARRAYS.fullmatch(str(node.label())) for node in nodes)
    placed = [match for word in leaves if (match := WITH_POSITION.fullmatch(str(word)))]
    positions = sorted(int(match["position"]) for match in placed)
    if not has_arrays and len(leaves) > 1 and positions == list(range(len(leaves))):
        placed_leaves = [leaf(match["word"], int(match["position"])) for match in placed]
        return _rebuilt(parts, placed_leaves, _placed_phrase).tree
    return _rebuilt(parts, leaves, _node_with_arrays if has_arrays else _plain_node)


def _preorder(tree: "nltk.Tree") -> list[Any]:
    """The subtrees and the leaves."""
    parts, pending = [], [tree]
    while pending:
        part = pending.pop()
        parts.append(part)
        if _is_tree(part):
            pending.extend(reversed(part))
    return parts


def _rebuilt(
    parts: list[Any], leaves: list[Any], node: Callable[["nltk.Tree", list[Any]], Any]
) -> Any:
    """The tree whose preorder is `parts`, from new `leaves` and `node(subtree, new children)`."""
    # In reversed preorder, a node finds its children on top of the stack.
    built: list[Any] = []
    for part in reversed(parts):
        if _is_tree(part):
            children = [built.pop() for _ in part]
            built.append(node(part, children))
        else:
            built.append(leaves.pop())
    return built[0]


def _plain_node(subtree: "nltk.Tree", children: list[Multitree | Name]) -> Multitree:
    return checked_node((_label(subtree),), None, children)


def _node_with_arrays(subtree: "nltk.Tree", children: list[Multitree | Name]) -> Multitree:
    match = _WITH_ARRAYS.fullmatch(subtree.label())
    assert match is not None
    return checked_node(parse_link(match["link"]), parse_arrays(match["arrays"]), children)


def _placed_phrase(subtree: "nltk.Tree", children: list[PlacedTree | None]) -> PlacedTree | None:
    """A constituent with no words has no position, so it is None, and its parent leaves it out."""
    with_words = [child for child in children if child is not None]
    return phrase(_label(subtree), with_words) if with_words else None


def _is_tree(part: object) -> bool:
    return isinstance(part, list) and hasattr(part, "label")


def _label(node: "nltk.Tree") -> Name:
    return plain_name(node.label())


def _leaf_name(word: object) -> Name:
    if not isinstance(word, str | int):
        raise InputError(f"a leaf must be a string or an integer, not {word!r}")
    return plain_name(word)
