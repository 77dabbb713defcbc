"""Between one-to-one alignments and their multitrees."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from tensorparse.structures.multitree import Multitree
from tensorparse.structures.production import Link, Name, Terminal

WordLinks = Iterable[tuple[int, int]]

_IN_ORDER = ((1, 2),)
_STRAIGHT, _INVERTED = (_IN_ORDER, _IN_ORDER), (_IN_ORDER, ((2, 1),))


class Bracketing(NamedTuple):
    """The links in source order, and the nodes that close after each one: True is inverted."""

    links: list[tuple[int, int]]
    nodes: list[list[bool]]

    def orientations(self) -> tuple[int, int]:
        """The numbers of straight and of inverted nodes."""
        inverted = sum(map(sum, self.nodes))
        return max(len(self.links) - 1, 0) - inverted, inverted


def bracket(links: WordLinks) -> Bracketing | None:
    """The one derivation of these links; None unless they are one-to-one and an ITG allows them.

    >>> bracket([(0, 1), (1, 0), (2, 5)]).orientations()
    (1, 1)
    >>> bracket(enumerate([1, 3, 0, 2])) is None
    True
    """
    ordered = sorted(links)
    ranks = {target: rank for rank, target in enumerate(sorted({j for _, j in ordered}))}
    if not len(ordered) == len(ranks) == len({i for i, _ in ordered}):
        return None
    # Joining as early as possible branches to the left, as the normal form does.
    stack: list[tuple[int, int]] = []
    nodes: list[list[bool]] = []
    for _, target in ordered:
        low, high = ranks[target], ranks[target] + 1
        nodes.append([])
        while stack and (stack[-1][1] == low or stack[-1][0] == high):
            other_low, other_high = stack.pop()
            nodes[-1].append(other_low == high)
            low, high = min(low, other_low), max(high, other_high)
        stack.append((low, high))
    return Bracketing(ordered, nodes) if len(stack) <= 1 else None


def alignment_tree(
    bracketing: Bracketing,
    source: Sequence[Name],
    target: Sequence[Name],
    score: float | None = None,
    name: Name = 0,
) -> Multitree:
    """The binary multitree over these words in which every nonterminal is `name`.

    An unlinked word has a node that is inactive in the other component.

    >>> print(alignment_tree(bracket([(1, 0)]), ["the", "dishes"], ["pasudu"], name="X"))
    (X/X (X/_ the) (X/X [1/2] dishes pasudu))
    """
    both: Link = (name, name)
    words = source, target

    def unlinked(component: int, position: int) -> Multitree:
        word = Terminal(component, words[component][position])
        if component == 0:
            return Multitree((name, None), (((1,),), ()), (word,))
        return Multitree((None, name), ((), ((1,),)), (word,))

    def join(first: Multitree, second: Multitree) -> Multitree:
        """A straight node, over children of which one may be inactive in a component."""
        arrays = tuple(
            (tuple(n for n, child in ((1, first), (2, second)) if child.label[side] is not None),)
            for side in (0, 1)
        )
        return Multitree(both, arrays, (first, second))

    targets = sorted(j for _, j in bracketing.links)
    previous = dict(zip(targets, [-1, *targets], strict=False))
    stack: list[Multitree] = []
    start = 0
    for (i, j), nodes in zip(*bracketing, strict=True):
        tree = Multitree(both, (((1,),), ((2,),)), (Terminal(0, source[i]), Terminal(1, target[j])))
        for component, run in (1, range(previous[j] + 1, j)), (0, range(start, i)):
            for position in reversed(run):
                tree = join(unlinked(component, position), tree)
        for inverted in nodes:
            tree = Multitree(both, _INVERTED if inverted else _STRAIGHT, (stack.pop(), tree))
        stack.append(tree)
        start = i + 1
    # Without links the words hang from an empty node, since two under one node would be linked.
    tree = stack[0] if stack else Multitree(both, (((),), ((),)), ())
    for component, first in enumerate([start, max(targets, default=-1) + 1]):
        for position in range(first, len(words[component])):
            tree = join(tree, unlinked(component, position))
    return Multitree(both, tree.arrays, tree.children, score)
