"""What the grammar formats share: a file's contents, its weights, and filling the table."""

import decimal
import math
import sys
from array import array
from collections.abc import Sequence
from typing import Literal, NamedTuple, cast

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from tensorparse.errors import FormatError
from tensorparse.formats.features import Features
from tensorparse.formats.numbers import format_number, parse_number
from tensorparse.formats.text import FilePath
from tensorparse.structures.precedence import child_fan_outs, fan_outs
from tensorparse.structures.production import Label, Link, Name, Production, Terminal
from tensorparse.structures.table import Pattern, ProductionTable

MAX_SYMBOLS = 1_000

# A shape spells a right-hand side in the co-indexed notation without its names: these codes,
# and for a nonterminal its index.
WORD, GAP, NEXT_COMPONENT = -1, -2, -3


class GrammarFile(NamedTuple):
    """Everything that a grammar file holds. `Grammar` says what each field means."""

    table: ProductionTable
    log_weights: Float[Tensor, " P"]
    start: Link
    features: Features | None = None
    feature_weights: dict[str, float] | None = None
    glue: Bool[Tensor, " P"] | None = None
    max_span: int | None = None
    lattice_weight: float = 1.0


class GrammarOptions(NamedTuple):
    """How a grammar file is read. `Grammar.load` says what each field means."""

    weights: dict[str, float] | None = None
    start: str | Link | None = None
    glue: bool | Literal["all"] = False
    glue_grammar: FilePath | None = None
    max_span: int | None = None
    pass_through: bool = False
    encoding: str | None = None

    @property
    def is_for_hiero(self) -> bool:
        """Whether any option adds rules, which only a Hiero grammar can take."""
        return bool(self.glue or self.pass_through or self.glue_grammar is not None)


def parse_weight(text: str) -> float:
    """The natural log of a weight.

    >>> parse_weight("1"), parse_weight("0"), parse_weight("e^-800"), round(parse_weight("1e-400"))
    (0.0, -inf, -800.0, -921)
    """
    text = text.strip()
    if text.startswith("e^"):
        return parse_number(text[2:], "the weight's exponent")
    weight = parse_number(text, "the weight")
    if weight >= sys.float_info.min:
        return math.log(weight)
    # A weight too small for a double still has a log that fits in one.
    try:
        exact = decimal.Decimal(text)
    except decimal.InvalidOperation:
        raise FormatError(f"the weight {text} is out of range") from None
    if exact < 0:
        raise FormatError(f"the weight {text} is negative; a log weight is written [e^{text}]")
    return float(exact.ln(decimal.Context()))


def format_weight(log_weight: float) -> str:
    """The text that `parse_weight` reads back.

    >>> format_weight(math.log(0.3)), format_weight(-math.inf), format_weight(-800.0)
    ('0.3', '0', 'e^-800')
    """
    if log_weight == -math.inf:
        return "0"
    if abs(log_weight) > 700:
        return f"e^{format_number(log_weight)}"
    weight = math.exp(log_weight)
    short = f"{weight:.12g}"
    return short if math.log(float(short)) == log_weight else format_number(weight)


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
        key = (*shape, *[name is None for name in lhs], len(lhs))
        if (plan := self._plans.get(key)) is None:
            plan = self._plans[key] = self._plan(lhs, shape, names)
        if any(names[later] != names[first] for later, first in plan.repeats):
            _production(lhs, shape, names)  # which says what is wrong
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
        _production(lhs, shape, names)
        # The same production again, with positions for names, shows where each name goes.
        firsts: dict[tuple[int, int], int] = {}
        component, places = 0, []
        for place, code in enumerate(shape):
            component += code == NEXT_COMPONENT
            places.append(firsts.setdefault((component, code), place) if code >= 0 else place)
        template = _production(lhs, shape, places)
        pattern = Pattern(
            template.arrays, tuple(isinstance(c, Terminal) for c in template.children)
        )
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


def rewrites(table: ProductionTable, link: Link) -> bool:
    """Whether some production has `link` on its left-hand side."""
    return any(table.labels[label].link == link for label in table.lhs.unique().tolist())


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
