"""Filling a `ProductionTable` from productions in the co-indexed notation, as a reader finds them.

A right-hand side comes as a *shape* and its *names*. The shape has a code for each symbol: `WORD`,
`GAP`, `NEXT_COMPONENT`, or a nonterminal's index. So `A^1 "e" / D^1` is

    shape  [1,   WORD, NEXT_COMPONENT, 1]
    names  ["A", "e",  (ignored),      "D"]

A large grammar has few shapes. Each is checked once, and becomes a plan that says where in `names`
each child is found. Here the first child is the link `(names[0], names[3])`.
"""

from array import array
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import torch

from tensorparse.errors import FormatError
from tensorparse.formats.grammar_file import GrammarFile
from tensorparse.structures.precedence import child_fan_outs, fan_outs
from tensorparse.structures.production import Label, Link, Name, Production, Terminal
from tensorparse.structures.table import Pattern, ProductionTable

MAX_SYMBOLS = 1_000
WORD, GAP, NEXT_COMPONENT = -1, -2, -3


def require_short(symbols: int) -> None:
    """Refuse a production of too many symbols."""
    if symbols > MAX_SYMBOLS:
        raise FormatError(f"the production has {symbols:,} symbols; the limit is {MAX_SYMBOLS:,}")


class _LinkPlaces(NamedTuple):
    """Where in a shape a link has its name in each component, and its fan-outs."""

    places: tuple[int | None, ...]
    fan_outs: tuple[int, ...]


class _ShapePlan(NamedTuple):
    """Where the children of productions of one shape find their names."""

    pattern: int
    fan_outs: tuple[int, ...]
    children: list[int | _LinkPlaces]  # A word has just one place.
    # The later parts of discontinuous children, each with the position of the first part.
    repeats: list[tuple[int, int]]


class TableBuilder:
    """Collects productions in the co-indexed notation. Each shape is checked only once."""

    def __init__(self) -> None:
        self._labels: dict[tuple[Link, tuple[int, ...]], int] = {}
        self._words: dict[Name, int] = {}
        self._patterns: dict[Pattern, int] = {}
        self._plans: dict[tuple[int, ...], _ShapePlan] = {}
        self._lhs, self._pattern, self._symbols = array("q"), array("q"), array("q")
        self._offsets, self._log_weights = array("q", [0]), array("d")

    def __len__(self) -> int:
        return len(self._lhs)

    def add(self, lhs: Link, shape: list[int], names: Sequence[Name], log_weight: float) -> None:
        """Add a production. `names` has an entry for each entry of `shape`."""
        # A plan also depends on which components the left-hand side is inactive in.
        key = (*shape, *[name is None for name in lhs], len(lhs))
        if (plan := self._plans.get(key)) is None:
            plan = self._plans[key] = self._plan(lhs, shape, names)
        if any(names[later] != names[first] for later, first in plan.repeats):
            _production(lhs, shape, names)  # raises the error for an index with two names
        labels, words, symbols = self._labels, self._words, self._symbols
        self._lhs.append(labels.setdefault((lhs, plan.fan_outs), len(labels)))
        for child in plan.children:
            if isinstance(child, int):
                symbols.append(words.setdefault(names[child], len(words)))
            else:
                link = tuple([None if place is None else names[place] for place in child.places])
                symbols.append(labels.setdefault((link, child.fan_outs), len(labels)))
        self._pattern.append(plan.pattern)
        self._offsets.append(len(symbols))
        self._log_weights.append(log_weight)

    def finish(self, start: Link | None) -> GrammarFile:
        """The grammar. Unless `start` is given, the first left-hand side starts."""
        if not self:
            raise FormatError("the grammar has no productions")
        labels = [Label(*label) for label in self._labels]
        columns = self._lhs, self._pattern, self._offsets, self._symbols, self._log_weights
        *tensors, log_weights = (torch.from_numpy(np.array(column)) for column in columns)
        table = ProductionTable(labels, list(self._words), list(self._patterns), *tensors)
        return GrammarFile(table, log_weights, start or labels[0].link)

    def _plan(self, lhs: Link, shape: list[int], names: Sequence[Name]) -> _ShapePlan:
        require_short(len(shape))
        _production(lhs, shape, names)  # raises an error, with the real names, if it is faulty
        # The same production again, with positions for names, shows where each name goes. The
        # parts of a discontinuous child all take the position of the first.
        first_places: dict[tuple[int, int], int] = {}  # by component and index
        component, places = 0, []
        for place, code in enumerate(shape):
            if code == NEXT_COMPONENT:
                component += 1
            is_nonterminal = code >= 0
            if is_nonterminal:
                places.append(first_places.setdefault((component, code), place))
            else:
                places.append(place)
        template = _production(lhs, shape, places)
        terminals = tuple(isinstance(child, Terminal) for child in template.children)
        pattern = Pattern(template.arrays, terminals)
        children: list[int | _LinkPlaces] = []
        for index, child in enumerate(template.children, 1):
            if isinstance(child, Terminal):
                children.append(int(child.word))
            else:
                link_places = cast(tuple[int | None, ...], child)
                children.append(_LinkPlaces(link_places, child_fan_outs(template.arrays, index)))
        return _ShapePlan(
            pattern=self._patterns.setdefault(pattern, len(self._patterns)),
            fan_outs=fan_outs(template.arrays),
            children=children,
            repeats=[(later, first) for later, first in enumerate(places) if later != first],
        )


def _production(lhs: Link, shape: list[int], names: Sequence[Name]) -> Production:
    components: list[list[str | tuple[Name, int] | None]] = [[]]
    for code, name in zip(shape, names, strict=True):
        if code == NEXT_COMPONENT:
            components.append([])
        elif code == GAP:
            components[-1].append(None)
        elif code == WORD:
            components[-1].append(str(name))
        else:
            components[-1].append((name, code))
    return Production.coindexed(lhs, *components)
