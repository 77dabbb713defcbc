"""k-best lists: `id ||| text ||| name=value ... ||| score`."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from tensorparse.errors import FormatError, InputError
from tensorparse.formats.foreign import MOSES_NBEST, recognising
from tensorparse.formats.numbers import format_features, format_number, parse_features, parse_number
from tensorparse.formats.text import (
    FilePath,
    display_name,
    located,
    read_lines,
    tokenize,
    write_atomically,
)


class KBestEntry(NamedTuple):
    """One candidate for the input line `id`, which counts from 0.

    >>> print(KBestEntry(0, "Wash the dishes", {"Glue": 2.0}, -0.25))
    0 ||| Wash the dishes ||| Glue=2 ||| -0.25
    """

    id: int
    #: A translation, or a multitree as it prints.
    text: str
    #: The values by name.
    features: Mapping[str, float]
    #: The model score, a natural log.
    score: float

    def __str__(self) -> str:
        if "\n" in self.text or "\r" in self.text:
            raise InputError(f"the text of a k-best entry must be one line, not {self.text!r}")
        fields = self.id, self.text, format_features(self.features), format_number(self.score)
        return " ||| ".join(map(str, fields))


def parse_entry(line: str) -> KBestEntry:
    """Read one line. The fields are counted from both ends, so the text may hold `|||`."""
    identifier, _, rest = line.partition("|||")
    fields = rest.rsplit("|||", 2)
    if len(fields) != 3:
        raise FormatError("expected `id ||| text ||| name=value ... ||| score`")
    identifier = identifier.strip()
    if not re.fullmatch(r"[0-9]{1,18}", identifier):
        raise FormatError(f"the id {identifier!r} is not a line number")
    text, features, score = (field.strip(" \t") for field in fields)
    return KBestEntry(
        int(identifier),
        " ".join(tokenize(text)),
        parse_features(features),
        parse_number(score, "the score", may_forbid=True),
    )


def read_kbest(path: FilePath, encoding: str | None = None) -> Iterator[KBestEntry]:
    """The entries of a file, as they are read."""
    with recognising(read_lines(path, encoding), MOSES_NBEST) as lines:
        for number, line in enumerate(lines, start=1):
            if line.strip():
                with located(display_name(path), number):
                    entry = parse_entry(line)
                yield entry


def write_kbest(entries: Iterable[KBestEntry], path: FilePath) -> None:
    """Write a line for each entry."""
    with write_atomically(path) as file:
        file.writelines(f"{entry}\n" for entry in entries)
