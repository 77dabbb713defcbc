"""Word links in Pharaoh's notation or in that of the NAACL 2003 task, sure and possible."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from tensorparse.errors import FormatError, InputError
from tensorparse.formats.foreign import GIZA_LINKS, recognising
from tensorparse.formats.text import (
    FilePath,
    display_name,
    is_blank_or_comment,
    located,
    read_lines,
    warn,
)

#: Positions of a source word and a target word, counted from 0.
WordLink = tuple[int, int]

_LINK = re.compile(r"([0-9]{1,9})([-?pP])([0-9]{1,9})")
_NAACL_LINK = re.compile(
    r"""\s* (?P<pair>[0-9]{1,9}) \s+ (?P<source>[0-9]{1,9}) \s+ (?P<target>[0-9]{1,9})
    (?: \s+ (?P<kind>[SPsp]) )? (?: \s+ (?P<confidence>[01]?\.[0-9]*|[01]) )? \s*""",
    re.VERBOSE,
)
# A NAACL file gives a result for every pair up to its highest number, so that needs a limit.
_MOST_PAIRS = 10_000_000


class GoldLinks(NamedTuple):
    """The links of one sentence pair. The `possible` links include the `sure` ones."""

    sure: frozenset[WordLink]
    possible: frozenset[WordLink]


def format_links(links: Iterable[WordLink]) -> str:
    """One line of links, sorted.

    >>> format_links([(1, 2), (0, 0)])
    '0-0 1-2'
    """
    return " ".join(f"{source}-{target}" for source, target in sorted(links))


def parse_links(line: str) -> list[WordLink]:
    """The sure links of one line, sorted.

    >>> parse_links("1-2 0-0 3?3")
    [(0, 0), (1, 2)]
    """
    return sorted(_parse_line(line).sure)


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
    A file in the NAACL form, `0001 1 2 S`, always counts from 1.
    """
    if base not in (None, 0, 1):
        raise InputError(f"links count words from 0 or from 1, not from {base}")
    name = display_name(path)
    with recognising(read_lines(path, encoding), GIZA_LINKS) as stream:
        texts = list(stream)
        first_text = next((text for text in texts if not is_blank_or_comment(text)), "")
        if _NAACL_LINK.fullmatch(first_text):
            return _read_naacl(texts, name, lengths)
        lines = []
        for number, text in enumerate(texts, start=1):
            with located(name, number):
                lines.append(_parse_line(text))
    if lengths is not None:
        while len(lines) > len(lengths) and not lines[-1].possible:
            lines.pop()
        if len(lines) > len(lengths):
            raise FormatError(f"{len(lines)} lines of links for {len(lengths)} pairs", name)
    if base is None and _counts_from_one(lines, lengths):
        base = 1
        cause = "the indexes show that words are counted from 1, and are read so"
        warn(f"{cause} (--gold-base says it outright)", name)
    for number, line in enumerate(lines):
        with located(name, number + 1):
            _check_range(line.possible, base or 0, None if lengths is None else lengths[number])
    return list(map(_counted_from_zero, lines)) if base else lines


def _read_naacl(
    texts: list[str], name: str, lengths: Sequence[tuple[int, int]] | None
) -> list[GoldLinks]:
    """One link a line. Pairs and words count from 1, and word 0 says that the other is unlinked."""
    most = _MOST_PAIRS if lengths is None else len(lengths)
    sure: dict[int, set[WordLink]] = defaultdict(set)
    possible: dict[int, set[WordLink]] = defaultdict(set)
    last = 0
    for number, text in enumerate(texts, start=1):
        if is_blank_or_comment(text):
            continue
        with located(name, number):
            if not (match := _NAACL_LINK.fullmatch(text)):
                raise FormatError(f"{text[:40]!r} is not a link such as `0001 1 2 S`")
            pair, link = int(match["pair"]), (int(match["source"]), int(match["target"]))
            if not 1 <= pair <= most:
                raise FormatError(f"the pair {pair} is not among the pairs 1 to {most:,}")
            last = max(last, pair)
            if 0 not in link:
                _check_range([link], 1, None if lengths is None else lengths[pair - 1])
                possible[pair].add(link)
                if match["kind"] not in ("P", "p"):
                    sure[pair].add(link)
    lines = [GoldLinks(frozenset(), frozenset())] * last
    for pair, links in possible.items():
        lines[pair - 1] = _counted_from_zero(GoldLinks(frozenset(sure[pair]), frozenset(links)))
    return lines


def _counted_from_zero(line: GoldLinks) -> GoldLinks:
    return GoldLinks(
        sure=frozenset((i - 1, j - 1) for i, j in line.sure),
        possible=frozenset((i - 1, j - 1) for i, j in line.possible),
    )


def _parse_line(line: str) -> GoldLinks:
    sure, possible = set(), set()
    for field in line.split():
        if not (match := _LINK.fullmatch(field)):
            raise FormatError(f"{field[:40]!r} is not a link such as 0-1, 0?1 or 0p1")
        source, mark, target = match.groups()
        link = int(source), int(target)
        possible.add(link)
        if mark == "-":
            sure.add(link)
    return GoldLinks(frozenset(sure), frozenset(possible))


def _counts_from_one(lines: list[GoldLinks], lengths: Sequence[tuple[int, int]] | None) -> bool:
    """Whether no index is 0, and either some is past the end or there are too many for chance."""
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


def _check_range(links: Iterable[WordLink], base: int, lengths: tuple[int, int] | None) -> None:
    for i, j in sorted(links):
        if min(i, j) < base:
            raise FormatError(f"the link {i}-{j} cannot be, since words are counted from 1")
        if lengths is None:
            continue
        n, m = lengths
        if i - base >= n or j - base >= m:
            raise FormatError(
                f"the link {i}-{j} lies outside a pair of {n} and {m} words, counted from {base}"
            )
