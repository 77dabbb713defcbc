"""Parallel text: one file per component, or one file with `|||` or tabs between components."""

import os
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice, zip_longest

from tensorparse.errors import FormatError, InputError, TensorParseWarning
from tensorparse.formats.text import FilePath, display_name, read_lines, tokenize

# How many lines of a single file vote on its number of components.
_VOTING_LINES = 100


def refuse(fault: FormatError) -> None:
    """Stop at a faulty line."""
    raise fault


def keep_place(fault: FormatError) -> None:
    """Warn of a faulty line, which is then read as empty, so that later lines keep their places."""
    warnings.warn(f"{fault}; the line is taken as empty", TensorParseWarning, stacklevel=2)


def read_parallel(
    paths: FilePath | Sequence[FilePath],
    encoding: str | None = None,
    *,
    components: int | None = None,
    on_fault: Callable[[FormatError], None] = refuse,
) -> Iterator[tuple[list[str], ...]]:
    """For each line, the words of each component. All lines have as many components.

    Their number is `components`, or else what the files show. A blank line has empty components.
    A line of a single file that has too few or too many goes to `on_fault`.
    """
    paths = [paths] if isinstance(paths, str | os.PathLike) else paths
    if len(paths) != 1:
        if components not in (None, len(paths)):
            raise InputError(f"expected 1 or {components} input files, but got {len(paths)}")
        yield from (tuple(map(tokenize, row)) for row in read_side_by_side(paths, encoding))
        return

    lines = read_lines(paths[0], encoding)
    if components is None:
        first = list(islice(lines, _VOTING_LINES))
        components, lines = _usual_components(first), chain(first, lines)
    for number, line in enumerate(lines, start=1):
        sides = split_components(line, components)
        if len(sides) != components:
            if any(map(tokenize, sides)):
                cause = f"expected {components} components separated by ||| or tabs"
                on_fault(
                    FormatError(f"{cause}, found {len(sides)}", display_name(paths[0]), number)
                )
            sides = [""] * components
        yield tuple(map(tokenize, sides))


def split_components(line: str, expected: int | None = None) -> list[str]:
    r"""The components of one line. Blank ones past the `expected` number are stray separators.

    >>> split_components("a b|||c"), split_components("a\tb\t", 2), split_components("a ||| b", 1)
    (['a b', 'c'], ['a', 'b'], ['a ||| b'])
    """
    if expected == 1:
        return [line]
    sides = [side.strip(" \t") for side in line.split("|||" if "|||" in line else "\t")]
    while expected is not None and len(sides) > expected and not sides[-1]:
        sides.pop()
    return sides


def read_side_by_side(
    paths: Sequence[FilePath], encoding: str | None = None
) -> Iterator[tuple[str, ...]]:
    """For each line number, that line of each file. Files of unequal length are refused."""
    if not paths:
        raise InputError("no input file was given")
    if sum(path == "-" for path in paths) > 1:
        raise InputError("standard input (-) can stand for only one of the files")
    if all(path != "-" and os.path.isfile(path) for path in paths):
        # Files that can be read twice are checked before any work is done on them.
        with warnings.catch_warnings(action="ignore", category=TensorParseWarning):
            _require_equal(paths, [sum(1 for _ in read_lines(path, encoding)) for path in paths])
    files = [read_lines(path, encoding) for path in paths]
    for done, row in enumerate(zip_longest(*files)):
        if None in row:
            rest = [sum(1 for _ in file) for file in files]
            counts = [done + (line is not None) + n for line, n in zip(row, rest, strict=True)]
            _require_equal(paths, counts)
        yield row


def _usual_components(lines: list[str]) -> int:
    # A tab at the end of a line is more often a stray one than the start of an empty component.
    filled = [line.rstrip(" \t") for line in lines if line.strip(" \t")]
    votes = Counter(len(split_components(line)) for line in filled)
    return max(votes, key=lambda count: (votes[count], count), default=1)


def _require_equal(paths: Sequence[FilePath], counts: list[int]) -> None:
    if len(set(counts)) > 1:
        lengths = (f"{display_name(path)} has {n}" for path, n in zip(paths, counts, strict=True))
        raise FormatError(f"the files differ in their number of lines: {', '.join(lengths)}")
