"""`INPUT...` as a grammar reads it: sentences and lattices, with None for each output component."""

import select
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from tensorparse.errors import FormatError, InputError
from tensorparse.formats.parallel import read_side_by_side, split_components
from tensorparse.formats.plf import is_lattice, parse_lattice
from tensorparse.formats.text import display_name, located, read_lines, tokenize
from tensorparse.structures.lattice import Lattice

Component = list[str] | Lattice | None


class Source(NamedTuple):
    """One input line. If it could not be read, `fault` says why and `components` is empty."""

    line: int
    components: tuple[Component, ...]
    fault: FormatError | None = None


def read_sources(
    paths: Sequence[str], components: int, encoding: str | None = None, *, most: int | None = None
) -> Iterator[Source]:
    """A `Source` of `components` entries for every line, as the lines arrive.

    At `most` so many of them are inputs. With 1, a tab or `|||` does not split a line.
    """
    most = components if most is None else most
    if len(paths) > most:
        raise InputError(
            f"there are {len(paths)} input files, but the grammar takes at most {most}"
        )
    names = [display_name(path) for path in paths]
    if len(paths) == 1:
        rows, names = _split(read_lines(paths[0], encoding), most), names * most
    else:
        rows = read_side_by_side(paths, encoding)
    for number, row in enumerate(rows, start=1):
        try:
            if len(row) > most:
                cause = f"the line has {len(row)} components, but the grammar takes at most {most}"
                raise FormatError(cause, names[0], number)
            given = [_component(text, name, number) for text, name in zip(row, names, strict=False)]
        except FormatError as fault:
            yield Source(number, (), fault)
        else:
            yield Source(number, (*given, *[None] * (components - len(given))))


def in_windows(
    sources: Iterator[Source], paths: Sequence[str], size: int
) -> Iterator[list[Source]]:
    """Lists of up to `size` lines. One ends early when standard input has no more for now.

    So a person, or a program that waits for each answer, gets it without closing the input.
    """
    window: list[Source] = []
    try:
        for source in sources:
            window.append(source)
            if len(window) == size or ("-" in paths and _input_is_idle()):
                yield window
                window = []
    except (FormatError, OSError):
        if window:  # The lines before a damaged part of the file still get their results.
            yield window
        raise
    if window:
        yield window


def _input_is_idle() -> bool:
    try:
        return not select.select([sys.stdin], [], [], 0)[0]
    except (OSError, ValueError):  # It is no pipe, or this system cannot poll one.
        return sys.stdin.isatty()


def _split(lines: Iterable[str], most: int) -> Iterator[Sequence[str]]:
    """Each line's components. The lines before say whether a trailing tab opens an empty one."""
    usual = 1
    for line in lines:
        row = split_components(line, most)
        if "|||" not in line:
            while len(row) > usual and not row[-1]:
                row.pop()
        if any(row):
            usual = min(len(row), most)
        yield row if any(row) or "|||" in line else [""] * usual


def _component(text: str, name: str, number: int) -> Component:
    if not is_lattice(text):
        return tokenize(text)
    with located(name, number):
        return parse_lattice(text)
