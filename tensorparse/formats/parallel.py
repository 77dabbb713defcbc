"""Parallel text: one file per component, or one file with all of them in columns or in TMX."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from itertools import islice, zip_longest

from tensorparse.errors import FormatError, InputError, TensorParseWarning
from tensorparse.formats.columns import SAMPLE_LINES, ColumnChoice, ColumnFile
from tensorparse.formats.columns import split_components as split_components
from tensorparse.formats.text import FilePath, display_name, read_lines, tokenize, warn
from tensorparse.formats.text import refuse as refuse
from tensorparse.formats.tmx import is_tmx


def keep_place(fault: FormatError) -> None:
    """Warn of a faulty line, which is then read as empty, so that later lines keep their places."""
    warn(f"{fault.cause}; the line is taken as empty", fault.path, fault.line)


def read_parallel(
    paths: FilePath | Sequence[FilePath],
    encoding: str | None = None,
    *,
    components: int | None = None,
    columns: ColumnChoice | None = None,
    on_fault: Callable[[FormatError], None] = refuse,
    has_more: Callable[[], bool] = lambda: True,
) -> Iterator[tuple[list[str], ...]]:
    """For each line, the words of each component. All lines have as many components.

    Their number is `components`, or else what the files show. A blank line has empty components.
    `columns` picks the components from a single file: by number from 0, or in TMX also by language
    code. A line of a single file that has too few or too many goes to `on_fault`. The layout is
    judged from the first lines, but from no more of them once `has_more()` is false.
    """
    paths = [paths] if isinstance(paths, str | os.PathLike) else paths
    require_one_file(paths, columns)
    if len(paths) != 1:
        if components not in (None, len(paths)):
            raise InputError(f"expected 1 or {components} input files, but got {len(paths)}")
        for lines in read_side_by_side(paths, encoding):
            yield tuple(map(tokenize, lines))
        return

    file = ColumnFile(paths[0], encoding, columns, has_more)
    expected = components or file.usual_width
    if (file.is_tmx or columns) and file.usual_width != expected:
        cause = f"expected {expected} components, but got {file.usual_width}; --columns picks them"
        raise FormatError(cause, file.name)
    for number, cells, fault, _ in file.rows(expected):
        if len(cells) != expected and any(cells):
            cause = f"expected {expected} components separated by ||| or tabs, found {len(cells)}"
            advice = "; --columns picks some" if len(cells) > expected else ""
            fault = FormatError(cause + advice, file.name, number)
        if fault is not None:
            on_fault(fault)
        if len(cells) != expected:
            cells = [""] * expected
        yield tuple(map(tokenize, cells))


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
            counts = [sum(1 for _ in _plain_lines(path, encoding)) for path in paths]
        _require_equal(paths, counts)
    files = [_plain_lines(path, encoding) for path in paths]
    for done, row in enumerate(zip_longest(*files)):
        if None in row:  # Some file has ended. The others are read on, to be counted.
            counts = [
                done if line is None else done + 1 + sum(1 for _ in file)
                for line, file in zip(row, files, strict=True)
            ]
            _require_equal(paths, counts)
        yield row


def _plain_lines(path: FilePath, encoding: str | None) -> Iterator[str]:
    """The lines of a file that holds one component."""
    name, lines = display_name(path), read_lines(path, encoding)
    first = list(islice(lines, 1))
    if first and first[0].lstrip().startswith("<"):
        if first[0].lstrip().startswith(("<?", "<!")):  # XML's first tag is on a later line.
            first += islice(lines, SAMPLE_LINES)
        if is_tmx(first, name):
            raise FormatError(
                "this is TMX, which holds all languages and must be given alone", name
            )
    yield from first
    yield from lines


def require_one_file(paths: Sequence[FilePath], columns: ColumnChoice | None) -> None:
    """Refuse a choice of columns where each component has a file of its own."""
    if columns is not None and len(paths) > 1:
        raise InputError(f"--columns picks from a single file, but there are {len(paths)}")


def _require_equal(paths: Sequence[FilePath], counts: list[int]) -> None:
    if len(set(counts)) > 1:
        lengths = (f"{display_name(path)} has {n}" for path, n in zip(paths, counts, strict=True))
        raise FormatError(f"the files differ in their number of lines: {', '.join(lengths)}")
