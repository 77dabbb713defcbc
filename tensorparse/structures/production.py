"""Links, terminals and the productions that are made of them."""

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
#: A nonterminal's name in each component, and None where it is inactive.
Link = tuple[Name | None, ...]

#: The reserved word that matches any input word, and stands for that word in the outputs. No
#: token equals it, since it holds spaces.
COPY = "<any input word>"


@dataclass(frozen=True, slots=True)
class Terminal:
    """A word in one component; components count from 0."""

    component: int
    word: Name


class Label(NamedTuple):
    """A link with its number of pieces in each component. Both make up a label's identity."""

    link: Link
    fan_outs: tuple[int, ...]


@dataclass(frozen=True, init=False)
class Production:
    """A production in the paper's second notation, `lhs ⇒ ⋈ arrays (children)`.

    >>> swap = Production(("S", "S"), [[[1, 2]], [[2, 1]]], [("NP", "NP"), ("V", "V")])
    >>> print(swap)
    S/S -> ⋈[1,2/2,1](NP/NP V/V)
    >>> swap == Production.coindexed(("S", "S"), [("NP", 7), ("V", 3)], [("V", 3), ("NP", 7)])
    True

    It is kept in normal form, so productions that mean the same are equal.
    """

    lhs: Link
    arrays: PrecedenceArrayVector
    children: tuple[Link | Terminal, ...]

    def __init__(
        self,
        lhs: Sequence[Name | None],
        arrays: Sequence[Sequence[Sequence[int]]],
        children: Sequence[Sequence[Name | None] | Terminal],
    ) -> None:
        vector = tuple(tuple(map(tuple, array)) for array in arrays)
        symbols = [child if isinstance(child, Terminal) else tuple(child) for child in children]
        _check(tuple(lhs), vector, symbols)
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
        links: dict[int, tuple[int, list[Name | None]]] = {}
        arrays: list[list[list[int]]] = []
        for component, symbols in enumerate(components):
            arrays.append([[]] if symbols or lhs[component] is not None else [])
            for symbol in symbols:
                if symbol is None:
                    arrays[-1].append([])
                elif isinstance(symbol, str):
                    children.append(Terminal(component, symbol))
                    arrays[-1][-1].append(len(children))
                else:
                    name, index = symbol
                    if index not in links:
                        links[index] = len(children) + 1, [None] * len(lhs)
                        children.append(links[index][1])
                    number, link = links[index]
                    if link[component] not in (None, name):
                        raise InputError(
                            f"index {index} names both {link[component]} and {name} "
                            f"in component {component + 1}"
                        )
                    link[component] = name
                    arrays[-1][-1].append(number)
        return cls(lhs, arrays, children)

    @property
    def label(self) -> Label:
        return Label(self.lhs, fan_outs(self.arrays))

    @property
    def fan_out(self) -> int:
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
    """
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


def _check(lhs: Link, arrays: PrecedenceArrayVector, children: list[Link | Terminal]) -> None:
    if len(arrays) != len(lhs):
        raise InputError(f"{len(lhs)} components on the left, {len(arrays)} on the right")
    if all(name is None for name in lhs):
        raise InputError("the left-hand side is inactive in every component")
    for component, (name, array) in enumerate(zip(lhs, arrays, strict=True), 1):
        if (name is None) != (not array):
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
        parts = child_fan_outs(arrays, index)
        if isinstance(child, Terminal):
            if sum(parts) != 1 or parts.index(1) != child.component:
                raise InputError(f"the word {child.word!r} must stand once, in its own component")
        elif not any(parts) or [name is not None for name in child] != [n > 0 for n in parts]:
            raise InputError(
                f"the link {format_link(child)} must stand in exactly its active components"
            )
