"""The gold links that supervise an aligner, checked against their text."""

import operator
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from tensorparse.errors import InputError
from tensorparse.formats.links import GoldLinks, WordLink, read_gold
from tensorparse.formats.text import FilePath, display_name

#: The network is not trained on a pair with more words on a side.
LONGEST_EXAMPLE = 100


@dataclass(frozen=True)
class GoldFile:
    """A file of links, with the options of `read_gold`."""

    path: FilePath
    encoding: str | None = None
    base: int | None = None


#: A file of links; or the links of each of the first pairs, counted from 0.
GivenGold = FilePath | GoldFile | Iterable[Iterable[WordLink] | GoldLinks]


def checked_gold(given: GivenGold, lengths: Sequence[tuple[int, int]]) -> list[GoldLinks]:
    """The links of the first pairs, which have these `lengths`. Some must be fit to learn from."""
    if isinstance(given, str | os.PathLike):
        given = GoldFile(given)
    if isinstance(given, GoldFile):
        name = display_name(given.path)
        gold = read_gold(given.path, given.encoding, base=given.base, lengths=lengths)
    else:
        name, gold = "the list of gold links", _from_lists(given, lengths)
    sizes = [max(size) for line, size in zip(gold, lengths, strict=False) if line.sure]
    if not sizes:
        raise InputError(f"{name} holds no sure links to learn from")
    if min(sizes) > LONGEST_EXAMPLE:
        raise InputError(
            f"{name} has sure links only for pairs of more than {LONGEST_EXAMPLE} words on a side, "
            "which are too long to learn from"
        )
    return gold


def require_two_components(components: int) -> None:
    if components > 2:
        raise InputError(f"a file of links is for two components, but there are {components}")


def _from_lists(
    given: Iterable[Iterable[WordLink] | GoldLinks], lengths: Sequence[tuple[int, int]]
) -> list[GoldLinks]:
    if not isinstance(given, Iterable):
        raise InputError(f"gold links must be a file or a list of lists, not {given!r:.80}")
    gold = []
    for number, line in enumerate(given):
        if number == len(lengths):
            raise InputError(f"there are gold links for more than the {len(lengths)} pairs")
        if isinstance(line, GoldLinks):
            sure = _links_of(line.sure, number, lengths[number])
            possible = sure | _links_of(line.possible, number, lengths[number])
        else:
            sure = possible = _links_of(line, number, lengths[number])
        gold.append(GoldLinks(sure, possible))
    return gold


def _links_of(
    line: Iterable[WordLink], number: int, lengths: tuple[int, int]
) -> frozenset[WordLink]:
    try:
        links = frozenset((operator.index(i), operator.index(j)) for i, j in line)
    except (TypeError, ValueError):
        raise InputError(
            f"the gold links of pair {number + 1} must be pairs of positions, not {line!r:.80}"
        ) from None
    n, m = lengths
    for i, j in sorted(links):
        if not (0 <= i < n and 0 <= j < m):
            raise InputError(
                f"the gold link {i}-{j} lies outside pair {number + 1}, "
                f"which has {n} and {m} words, counted from 0"
            )
    return links
