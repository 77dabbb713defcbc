"""Grammars by relative frequency: recipe step T4."""

from collections import Counter
from collections.abc import Iterable
from itertools import count

from tensorparse.errors import InputError
from tensorparse.grammar.grammar import Grammar
from tensorparse.structures.multitree import Multitree
from tensorparse.structures.production import Label, Link, Production, Terminal


def relative_frequency(trees: Iterable[Multitree | None]) -> Grammar:
    """The probabilistic grammar under which `trees` are most likely. Nothing is smoothed.

    The trees may have any number of components, and gaps. None, which stands for an input with no
    parse, is passed over. If the roots differ, a new start link rewrites as each of them.
    """
    shapes: Counter[tuple] = Counter()
    roots: Counter[Link] = Counter()
    for number, tree in enumerate(trees):
        if tree is None:
            continue
        if not isinstance(tree, Multitree):
            raise InputError(f"trees[{number}] is a {type(tree).__name__}, not a multitree")
        if any(len(array) > 1 for array in tree.arrays):
            raise InputError(f"the root of trees[{number}] has a gap, so it covers no whole text")
        if roots and len(tree.label) != (expected := len(next(iter(roots)))):
            raise InputError(f"trees[{number}] has {len(tree.label)} components, not {expected}")
        roots[tree.label] += 1
        # A Production checks itself, so one is made for each kind of node and not for each node.
        shapes.update(
            (node.label, node.arrays, *(_symbol(child) for child in node.children))
            for node in tree.nodes()
        )
    if not roots:
        raise InputError("there are no trees to count")

    counts: Counter[Production] = Counter()
    for (label, arrays, *children), times in shapes.items():
        counts[Production(label, arrays, children)] += times
    start = next(iter(roots))
    if len(roots) > 1:
        start = _unused_link(counts, len(start))
        for root, times in roots.items():
            arrays = tuple(((),) if name is None else ((1,),) for name in root)
            counts[Production(start, arrays, [root])] = times
    totals: Counter[Label] = Counter()
    for production, times in counts.items():
        totals[production.label] += times
    weights = [times / totals[production.label] for production, times in counts.items()]
    return Grammar.from_productions(list(counts), weights, start)


def _symbol(child: Multitree | Terminal) -> Link | Terminal:
    return child if isinstance(child, Terminal) else child.label


def _unused_link(productions: Iterable[Production], components: int) -> Link:
    """ROOT in every component, or else ROOT1, ROOT2 and so on."""
    used = {production.lhs for production in productions}
    candidates = ((f"ROOT{number or ''}",) * components for number in count())
    return next(link for link in candidates if link not in used)
