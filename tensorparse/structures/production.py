"""Nonterminal links, terminals and the productions that are made of them."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from tensorparse.errors import InputError
from tensorparse.structures.precedence import (
    PrecedenceArrayVector,
    child_fan_outs,
    fan_outs,
    format_arrays,
    join,
    normal_form,
)

#: Labels and words are strings; the dense distributions, which have no vocabulary, use integers.
Name = str | int
#: A nonterminal link: a name for each component, and None where it is inactive.
Link = tuple[Name | None, ...]

#: The reserved word that matches any input word, and stands for that word in the outputs. No
#: token equals it, since it holds spaces.
COPY = "<any input word>"


@dataclass(frozen=True, slots=True)
class Terminal:
    """A word in one component: a leaf of a multitree, or a child in a production."""

    component: int
    """The component that the word is in, counted from 0."""
    word: Name
    """The word. Under a dense distribution, which has no vocabulary, it is the word's position."""


class Label(NamedTuple):
    """A link with its number of pieces in each component. Both make up a label's identity."""

    link: Link
    fan_outs: tuple[int, ...]


@dataclass(frozen=True, init=False)
class Production:
    """A grammar's rule: a link, its children, and their order in each component.

    This is the paper's second notation, `lhs ⇒ ⋈ arrays (children)`.

    >>> swap = Production(("S", "S"), [[[1, 2]], [[2, 1]]], [("NP", "NP"), ("V", "V")])
    >>> print(swap)
    S/S -> ⋈[1,2/2,1](NP/NP V/V)
    >>> swap == Production.coindexed(("S", "S"), [("NP", 7), ("V", 3)], [("V", 3), ("NP", 7)])
    True

    The children are renumbered in the order that they first appear in the arrays, so productions
    that mean the same are equal.
    """

    lhs: Link
    """The nonterminal link on the left: a name for each component, or None where it is inactive."""
    arrays: PrecedenceArrayVector
    """A precedence array for each component: its pieces, each a tuple of children from 1."""
    children: tuple[Link | Terminal, ...]
    """The nonterminal links and the words on the right, each listed once."""

    def __init__(
        self,
        lhs: Sequence[Name | None],
        arrays: Sequence[Sequence[Sequence[int]]],
        children: Sequence[Sequence[Name | None] | Terminal],
    ) -> None:
        vector = tuple(tuple(map(tuple, array)) for array in arrays)
        symbols = [child if isinstance(child, Terminal) else tuple(child) for child in children]
        _require_well_formed(tuple(lhs), vector, symbols)
        vector, ordered = normal_form(vector, symbols)
        object.__setattr__(self, "lhs", tuple(lhs))
        object.__setattr__(self, "arrays", vector)
        object.__setattr__(self, "children", ordered)

    @classmethod
    def coindexed(
        cls, lhs: Sequence[Name | None], *components: Sequence[str | tuple[Name, int] | None]
    ) -> "Production":
        """A production in the paper's first notation, with one sequence for each component.

        A string is a word, a pair is a nonterminal with its index, and None is a gap.
        """
        if len(components) != len(lhs):
            raise InputError(f"{len(lhs)} components on the left, {len(components)} on the right")
        children: list[list[Name | None] | Terminal] = []
        links: dict[int, list[Name | None]] = {}  # by index; each component fills in its name
        child_numbers: dict[int, int] = {}
        arrays = []
        for component, symbols in enumerate(components):
            is_active = bool(symbols) or lhs[component] is not None
            pieces: list[list[int]] = [[]] if is_active else []
            for symbol in symbols:
                if symbol is None:
                    pieces.append([])
                elif isinstance(symbol, str):
                    children.append(Terminal(component, symbol))
                    pieces[-1].append(len(children))
                else:
                    name, index = symbol
                    if index not in links:
                        links[index] = [None] * len(lhs)
                        children.append(links[index])
                        child_numbers[index] = len(children)
                    link = links[index]
                    if link[component] not in (None, name):
                        raise InputError(
                            f"index {index} names both {link[component]} and {name} "
                            f"in component {component + 1}"
                        )
                    link[component] = name
                    pieces[-1].append(child_numbers[index])
            arrays.append(pieces)
        return cls(lhs, arrays, children)

    @property
    def label(self) -> Label:
        """`lhs` as `link`, together with its number of pieces in each component as `fan_outs`."""
        return Label(self.lhs, fan_outs(self.arrays))

    @property
    def fan_out(self) -> int:
        """The number of contiguous pieces of the left-hand side, over all components."""
        return sum(fan_outs(self.arrays))

    def joined(self) -> tuple[tuple[tuple[Link | Terminal, ...], ...], ...]:
        """The right-hand side in the order of each component, piece by piece."""
        return join(self.arrays, self.children)

    def __str__(self) -> str:
        children = " ".join(
            json.dumps(child.word, ensure_ascii=False)
            if isinstance(child, Terminal)
            else format_link(child)
            for child in self.children
        )
        return f"{format_link(self.lhs)} -> ⋈{format_arrays(self.arrays)}({children})"


# Empty, or with a space, bracket, quote or control character, or like an array or an integer.
_NEEDS_QUOTES = re.compile(r'^$|[\s()"\x00-\x1f\ufeff]|^\[|^#-?\d+$')


def format_word(word: Name) -> str:
    """A word as a multitree prints it: bare if that is safe, else in JSON's quotes.

    >>> print(format_word("dishes"), format_word("("), format_word(3))
    dishes "(" #3
    """
    if isinstance(word, int):
        return f"#{word}"
    return json.dumps(word, ensure_ascii=False) if _NEEDS_QUOTES.search(word) else word


def format_link(link: Link) -> str:
    """A nonterminal link as it prints, with `_` where it is inactive.

    >>> print(format_link(("NP", None, "S/NP")))
    NP/_/"S/NP"
    """
    return "/".join(_format_name(name) for name in link)


def _format_name(name: Name | None) -> str:
    if name is None:
        return "_"
    if isinstance(name, str) and (name == "_" or "/" in name):
        return json.dumps(name, ensure_ascii=False)
    return format_word(name)


def _require_well_formed(
    lhs: Link, arrays: PrecedenceArrayVector, children: list[Link | Terminal]
) -> None:
    if len(arrays) != len(lhs):
        raise InputError(f"{len(lhs)} components on the left, {len(arrays)} on the right")
    if all(name is None for name in lhs):
        raise InputError("the left-hand side is inactive in every component")
    for component, (name, array) in enumerate(zip(lhs, arrays, strict=True), 1):
        is_active_on_left, is_active_on_right = name is not None, bool(array)
        if is_active_on_left != is_active_on_right:
            raise InputError(f"component {component} is inactive on one side of the arrow only")
        for piece in array:
            if any(not 1 <= index <= len(children) for index in piece):
                raise InputError(f"the precedence array of component {component} names no child")
            if any(before == after for before, after in pairwise(piece)):
                raise InputError(
                    f"an index stands next to itself in component {component}, "
                    "which can never match, because a gap is never empty"
                )
    for index, child in enumerate(children, 1):
        pieces = child_fan_outs(arrays, index)
        if isinstance(child, Terminal):
            if sum(pieces) != 1 or pieces.index(1) != child.component:
                raise InputError(f"the word {child.word!r} must stand once, in its own component")
            continue
        is_active = [name is not None for name in child]
        is_placed = [count > 0 for count in pieces]
        if not any(is_placed) or is_active != is_placed:
            raise InputError(
                f"the link {format_link(child)} must stand in exactly its active components"
            )
