"""Word links in Pharaoh's notation, and gold links with their possible ones."""

import re
import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from tensorparse.errors import FormatError, InputError, TensorParseWarning
from tensorparse.formats.text import FilePath, display_name, located, read_lines

#: Positions of a source word and a target word, counted from 0.
WordLink = tuple[int, int]

_LINK = re.compile(r"([0-9]{1,9})([-?pP])([0-9]{1,9})")


class GoldLinks(NamedTuple):
    """The links of one sentence pair. The possible links include the sure ones."""

    sure: frozenset[WordLink]
    possible: frozenset[WordLink]


def format_links(links: Iterable[WordLink]) -> str:
    """
    >>> format_links([(1, 2), (0, 0)])
    '0-0 1-2'
    """
    return " ".join(f"{source}-{target}" for source, target in sorted(links))


def parse_links(line: str) -> list[WordLink]:
    """The sure links of one line, sorted.

    >>> parse_links("1-2 0-0 3?3")
    [(0, 0), (1, 2)]
    """
    return sorted(_parse(line).sure)


def read_links(
    path: FilePath,
    encoding: str | None = None,
    *,
    base: int | None = 0,
    lengths: Sequence[tuple[int, int]] | None = None,
) -> list[list[WordLink]]:
    """The sure links of each line, sorted. The options are those of `read_gold`."""
    return [sorted(line.sure) for line in read_gold(path, encoding, base=base, lengths=lengths)]


def read_gold(
    path: FilePath,
    encoding: str | None = None,
    *,
    base: int | None = None,
    lengths: Sequence[tuple[int, int]] | None = None,
) -> list[GoldLinks]:
    """The links of each line, counted from 0. The file may cover only the start of a corpus.

    `base` is the number that the file gives to a first word. If it is None and the indexes show it
    to be 1, a warning says so. `lengths` are those of the corpus's pairs, which links must fit.
    """
    if base not in (None, 0, 1):
        raise InputError(f"links count words from 0 or from 1, not from {base}")
    name, lines = display_name(path), []
    for number, text in enumerate(read_lines(path, encoding), start=1):
        with located(name, number):
            lines.append(_parse(text))
    if lengths is not None:
        while len(lines) > len(lengths) and not lines[-1].possible:
            lines.pop()
        if len(lines) > len(lengths):
            raise FormatError(f"{len(lines)} lines of links for {len(lengths)} pairs", name)
    if base is None and _counts_from_one(lines, lengths):
        base = 1
        warnings.warn(
            f"{name}: the indexes show that words are counted from 1, and are read so "
            "(--gold-base says it outright)",
            TensorParseWarning,
            stacklevel=2,
        )
    for number, line in enumerate(lines):
        with located(name, number + 1):
            _check_range(line, base or 0, None if lengths is None else lengths[number])
    if base:
        lines = [
            GoldLinks(*(frozenset((i - 1, j - 1) for i, j in links) for links in line))
            for line in lines
        ]
    return lines


def _parse(line: str) -> GoldLinks:
    sure, possible = set(), set()
    for field in line.split():
        if not (match := _LINK.fullmatch(field)):
            raise FormatError(f"{field[:40]!r} is not a link such as 0-1, 0?1 or 0p1")
        possible.add(link := (int(match[1]), int(match[3])))
        if match[2] == "-":
            sure.add(link)
    return GoldLinks(frozenset(sure), frozenset(possible))


def _counts_from_one(lines: list[GoldLinks], lengths: Sequence[tuple[int, int]] | None) -> bool:
    if any(0 in link for line in lines for link in line.possible):
        return False
    if lengths is None:
        # A few lines may leave their first words unlinked by chance.
        return sum(bool(line.possible) for line in lines) >= 10
    return any(
        i == n or j == m
        for line, (n, m) in zip(lines, lengths, strict=False)
        for i, j in line.possible
    )


def _check_range(line: GoldLinks, base: int, lengths: tuple[int, int] | None) -> None:
    for i, j in sorted(line.possible):
        if min(i, j) < base:
            raise FormatError(f"the link {i}-{j} cannot be, since words are counted from 1")
        if lengths is not None and (i - base >= lengths[0] or j - base >= lengths[1]):
            raise FormatError(
                f"the link {i}-{j} lies outside a pair of {lengths[0]} and {lengths[1]} words, "
                f"counted from {base}"
            )
