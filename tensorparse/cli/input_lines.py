"""`INPUT...` as a grammar reads it: sentences and lattices, with None for each output component."""

import select
import sys
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from tensorparse.errors import FormatError, InputError
from tensorparse.formats.columns import ColumnChoice, ColumnFile, LineCells
from tensorparse.formats.parallel import read_side_by_side, require_one_file
from tensorparse.formats.plf import is_lattice, parse_lattice
from tensorparse.formats.seg_markup import SegmentMarkup, strip_segment_tags
from tensorparse.formats.text import display_name, located, tokenize
from tensorparse.structures.lattice import Lattice

#: What a line holds in one component: words or a lattice, or None for an output.
LineComponent = list[str] | Lattice | None


class InputLine(NamedTuple):
    """One input line. If it could not be read, `fault` says why and `components` is empty."""

    line: int
    components: tuple[LineComponent, ...]
    fault: FormatError | None = None
    markup: SegmentMarkup = SegmentMarkup()

    @property
    def id(self) -> int:
        """What a k-best list calls the line."""
        return self.line - 1 if self.markup.id is None else self.markup.id

    @property
    def size(self) -> int:
        """The number of its words and arcs."""
        inputs = [part for part in self.components if part is not None]
        return sum(len(part.arcs if isinstance(part, Lattice) else part) for part in inputs)

    @property
    def why_unread(self) -> str:
        """The fault, without the line that the remark names anyway."""
        assert self.fault is not None
        is_own_line = self.fault.line == self.line and not self.markup.grammars
        return f"{self.fault.path}: {self.fault.cause}" if is_own_line else str(self.fault)


def read_input_lines(
    paths: Sequence[str],
    components: int,
    encoding: str | None = None,
    *,
    most: int | None = None,
    columns: ColumnChoice | None = None,
    markup: bool = False,
) -> Iterator[InputLine]:
    """Every line, or unit of TMX, as it arrives, filled up with None to `components` entries.

    A line may give `most` components, by default all. If that is 1, a tab or `|||` splits a line
    only under `columns`. With `markup`, cdec's `<seg>` tags are read as tags, and not as words.
    """
    most = components if most is None else most
    require_one_file(paths, columns)
    if len(paths) > most:
        raise InputError(
            f"there are {len(paths)} input files, but the grammar takes at most {most}"
        )
    names = [display_name(path) for path in paths]
    if len(paths) == 1:
        rows = _rows_of_one_file(paths[0], encoding, columns, most)
        names *= most
    else:
        lines = enumerate(read_side_by_side(paths, encoding), start=1)
        rows = (LineCells(number, list(cells)) for number, cells in lines)
    for line, row in enumerate(rows, start=1):
        try:
            input_line = _input_line(line, row, names, components, markup)
        except FormatError as fault:
            input_line = InputLine(line, (), fault)
        yield input_line


def input_is_waiting(paths: Sequence[str]) -> bool:
    """Whether standard input is among the files, and has no more for now."""
    if "-" not in paths:
        return False
    try:
        return not select.select([sys.stdin], [], [], 0)[0]
    except (OSError, ValueError):  # It is no pipe, or this system cannot poll one.
        return sys.stdin.isatty()


def _rows_of_one_file(
    path: str, encoding: str | None, columns: ColumnChoice | None, most: int
) -> Iterator[LineCells]:
    file = ColumnFile(path, encoding, columns, has_more=lambda: not input_is_waiting([path]))
    if file.is_tmx or columns:
        if file.usual_width > most:
            cause = f"it gives {file.usual_width} components, but the grammar takes at most {most}"
            raise FormatError(f"{cause}; --columns picks which", file.name)
        yield from file.rows(most)
        return
    # The lines before say whether a trailing tab is a stray one, or opens an empty component.
    width = 1
    for number, cells, _, has_bars in file.rows(most):
        if not has_bars:
            while len(cells) > width and not cells[-1]:
                cells.pop()
        if any(cells):
            width = min(len(cells), most)
        elif not has_bars:
            cells = [""] * width
        yield LineCells(number, cells)


def _input_line(
    line: int, row: LineCells, names: list[str], components: int, markup: bool
) -> InputLine:
    """`names` has the name of the file for each component that may be an input."""
    if row.fault is not None:
        raise row.fault
    cells, segment = row.cells, SegmentMarkup()
    with located(names[0], row.number):
        if len(cells) > len(names):
            raise FormatError(
                f"the line has {len(cells)} components, but the grammar takes at most "
                f"{len(names)}; --columns picks which"
            )
        if markup:
            cells, segment = strip_segment_tags(cells)
    given: list[LineComponent] = []
    for text, name in zip(cells, names, strict=False):
        with located(name, row.number):
            given.append(parse_lattice(text) if is_lattice(text) else tokenize(text))
    outputs = [None] * (components - len(given))
    return InputLine(line, (*given, *outputs), markup=segment)
