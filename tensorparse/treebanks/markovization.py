"""Treebank trees as chains of binary steps around each head, and the way back.

A phrase splits off its dependents one at a time, the left ones and then the right ones, each side
from the outside in. What remains after a step is a state, which remembers little of what went
before, so that the grammar derives phrases that the treebank does not hold.

In a label, `^` starts an annotation and a leading `@` marks a node that the treebank lacks.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple
from urllib.parse import unquote

from tensorparse.errors import InputError
from tensorparse.formats.constituents import Intervals, PlacedTree, arrange, fold, leaf, phrase
from tensorparse.formats.text import normalize
from tensorparse.structures.multitree import Multitree
from tensorparse.structures.precedence import PrecedenceArrayVector
from tensorparse.structures.production import Name
from tensorparse.treebanks.heads import head_child

START = "@"
_RESERVED = re.compile(r"[%@^]")


class Rewrite(NamedTuple):
    """A right-hand side of one or two labels, and which of them is the head child."""

    arrays: PrecedenceArrayVector
    children: tuple[str, ...]
    head: int


class TreebankStep(NamedTuple):
    """One use of a rewrite. `contexts` holds its left-hand label, then ever vaguer ones."""

    contexts: tuple[str, ...]
    rewrite: Rewrite
    head: "Phrase"
    dependent: "Phrase | None" = None


@dataclass(eq=False)
class Phrase:
    """A node that knows its head. A part of speech has no children, and a bare word no tag."""

    category: str
    intervals: Intervals
    tag: str
    word: str
    children: "tuple[Phrase, ...]" = ()
    head: int = 0


@dataclass(frozen=True)
class Markovization:
    """What a label remembers: its parent's category, its head's tag, the dependent before it."""

    parents: bool
    head_tags: bool
    siblings: bool

    def steps(self, top: Phrase) -> Iterator[TreebankStep]:
        """The steps that derive the parts of speech of a tree from `START`."""
        yield TreebankStep((START,), Rewrite((((1,),),), (self._label(top, None),), 0), top)
        pending: list[tuple[Phrase, Phrase | None]] = [(top, None)]
        while pending:
            node, parent = pending.pop()
            if node.children:
                yield from self._steps_of_phrase(node, parent)
                pending += [(child, node) for child in node.children]

    def _steps_of_phrase(self, node: Phrase, parent: Phrase | None) -> Iterator[TreebankStep]:
        """A step for each dependent, or one unary step if there is none."""
        head = node.children[node.head]
        dependents = [*node.children[: node.head], *reversed(node.children[node.head + 1 :])]
        name = self._label(node, None)
        contexts: tuple[str, ...] = (name,)
        if (annotated := self._label(node, parent)) != name:
            contexts = annotated, f"@{name}"
        if not dependents:
            arrays, _ = arrange([head.intervals])
            yield TreebankStep(contexts, Rewrite(arrays, (self._label(head, node),), 0), node)
        # The words that are left after each step, from the last step to the first.
        remainders = [head.intervals]
        for dependent in reversed(dependents[1:]):
            remainders.append(arrange([remainders[-1], dependent.intervals])[1])
        for number, dependent in enumerate(dependents):
            following: tuple[str, ...] = (self._label(head, node),)
            if number + 1 < len(dependents):
                side = "<" if number + 1 < node.head else ">"
                following = (f"@{name.rstrip('^')}^{side}{head.category}",)
                if self.siblings:
                    following = f"{following[0]}^{dependent.category}", *following
            pair = [
                (remainders.pop(), following[0]),
                (dependent.intervals, self._label(dependent, node)),
            ]
            (first, left), (second, right) = sorted(pair)
            arrays, _ = arrange([first, second])
            rewrite = Rewrite(arrays, (left, right), head=int(number < node.head))
            yield TreebankStep(contexts, rewrite, node, dependent)
            contexts = following

    def _label(self, node: Phrase, parent: Phrase | None) -> str:
        if not node.children:
            return node.category
        # Every phrase has a ^, since a treebank may use one name for a phrase and for a tag.
        annotations = [node.tag] if self.head_tags else []
        if self.parents and parent is not None:
            annotations.append(parent.category)
        return f"{node.category}^{'^'.join(annotations)}"


def find_heads(tree: Multitree) -> tuple[Phrase, list[Phrase]]:
    """A one-component tree with its heads found, and its parts of speech."""
    tags: list[Phrase] = []

    def word(text: Name, position: int) -> Phrase:
        return Phrase("", ((position, position + 1),), "", normalize(str(text)))

    def tagged(bare: Phrase, tag: str) -> Phrase:
        tags.append(replace(bare, category=tag, tag=tag))
        return tags[-1]

    def node(subtree: Multitree, children: list[Phrase]) -> Phrase:
        category = _RESERVED.sub(lambda mark: f"%{ord(mark[0]):X}", str(subtree.label[0]))
        if not children:
            raise InputError(f"its node {subtree.label[0]} has no words")
        if len(children) == 1 and not children[0].tag:
            return tagged(children[0], category)
        children = [child if child.tag else tagged(child, f"@{category}") for child in children]
        children.sort(key=lambda child: child.intervals)
        categories = [child.category for child in children]
        head = head_child(category, categories, [not child.children for child in children])
        _, intervals = arrange([child.intervals for child in children])
        found = children[head]
        return Phrase(category, intervals, found.tag, found.word, tuple(children), head)

    if not isinstance(tree, Multitree) or len(tree.label) != 1 or len(tree.arrays[0]) != 1:
        raise InputError("it is not a tree over one whole sentence")
    return fold(tree, word, node), tags


def treebank_tree(tree: Multitree) -> Multitree:
    """A parse under a smoothed treebank grammar, in the treebank's own shape and labels."""

    def node(subtree: Multitree, children: list[list[PlacedTree]]) -> list[PlacedTree]:
        parts = [part for child in children for part in child]
        label = str(subtree.label[0])
        if label.startswith("@") and (subtree is not tree or len(parts) == 1):
            return parts
        return [phrase(unquote(label.partition("^")[0]), parts)]

    if not isinstance(tree, Multitree) or len(tree.label) != 1:
        raise InputError(f"expected a parse of one component, but got {tree!r}")
    (top,) = fold(tree, lambda word, position: [leaf(word, position)], node)
    return replace(top.tree, score=tree.score) if isinstance(top.tree, Multitree) else tree
