"""The columns of a single file of parallel text: `|||` or tabs between them, or TMX."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

from tensorparse.errors import FormatError, InputError
from tensorparse.formats.text import FilePath, display_name, read_lines, tokenize, warn
from tensorparse.formats.tmx import is_tmx, read_tmx

#: Columns by their place, counted from 0, or the languages of a TMX file by their codes.
ColumnChoice = Sequence[int | str]

#: How many lines at the start of a file show how it is laid out.
SAMPLE_LINES = 100
_FEWEST_LINES_JUDGED = 3
# What holds for this share of a column's cells holds for the column.
_NEARLY_ALL = 0.9
_TAB_BETWEEN_WORDS = re.compile(r"[^ \t|] *\t[ \t]*[^ \t|]")
# An id is one token of ASCII with a digit in it.
_ID_OR_URL = re.compile(r"(?=[^0-9]*+[0-9])[!-~]+|https?://\S+")
_LICENCE = re.compile(r"CC[- ]?BY\b|CC0\b")
_QUOTED_CELL = re.compile(r'"(?:[^"]|"")*+"')


class LineCells(NamedTuple):
    """The cells of the line `number`, or the `fault` that left it without any."""

    number: int
    cells: list[str]
    fault: FormatError | None = None
    #: Whether it was split at `|||`. Unlike a tab, that is never at the end of a line by accident.
    has_bars: bool = False


def split_components(line: str, expected: int | None = None) -> list[str]:
    r"""The components of one line. Blank ones past the `expected` number are stray separators.

    >>> split_components("a b|||c"), split_components("a\tb\t", 2), split_components("a ||| b", 1)
    (['a b', 'c'], ['a', 'b'], ['a ||| b'])
    """
    return _split(line, "|||" if "|||" in line else "\t", expected)


def _split(line: str, separator: str, expected: int | None) -> list[str]:
    if expected == 1:
        return [line]
    cells = [cell.strip(" \t\r") for cell in line.split(separator)]
    while expected is not None and len(cells) > expected and not cells[-1]:
        cells.pop()
    return cells


class ColumnFile:
    """A file that is open for reading, and what its first lines show about its columns.

    `has_more` says whether another line can be read without waiting for a person to type it.
    """

    def __init__(
        self,
        path: FilePath,
        encoding: str | None = None,
        columns: ColumnChoice | None = None,
        has_more: Callable[[], bool] = lambda: True,
    ) -> None:
        self.name = display_name(path)
        self.columns = _checked_choice(columns)
        self._sample, self._lines = _sampled(read_lines(path, encoding), has_more)
        self.is_tmx = is_tmx(self._sample, self.name)
        if self.is_tmx:
            self._units = read_tmx(self._lines, self.name, self.columns)
            _, first_segments = self._units[0]
            self.usual_width = len(first_segments)
            return
        if codes := [column for column in self.columns or () if isinstance(column, str)]:
            raise InputError(f"{self.name} is not TMX, so its columns are numbers, not {codes[0]}")
        self._is_tab_separated = self._shows_tabs(os.fspath(path))
        # A tab at the end of a line is more often a stray one than the start of an empty cell.
        filled = [line.rstrip(" \t") for line in self._sample if line.strip(" \t")]
        votes = Counter(len(self._cells(line, None)) for line in filled)
        self._file_width = max(votes, key=lambda width: (votes[width], width), default=1)
        #: The number of cells that most lines give.
        self.usual_width = len(self.columns) if self.columns else self._file_width

    def rows(self, expected: int) -> Iterator[LineCells]:
        """The chosen cells of each line, or else all of them; with 1 `expected`, the whole line."""
        if self.is_tmx:
            return (LineCells(number, cells) for number, cells in self._units)
        if self.columns is not None or expected > 1:
            self._warn_of_quoting()
        if self.columns is not None:
            return self._chosen_cells([int(column) for column in self.columns])
        if expected > 1:
            self._warn_of_odd_columns()
        else:
            self._warn_of_joined_columns()
        return self._all_cells(expected)

    def _shows_tabs(self, path: str) -> bool:
        """Whether tabs separate the cells also in a line that has `|||`, which is then text."""
        with_tabs = sum(bool(_TAB_BETWEEN_WORDS.search(line)) for line in self._sample)
        with_bars = sum("|||" in line for line in self._sample)
        if with_tabs != with_bars:
            return with_tabs > with_bars
        # Every line has both, or none has either.
        most_bars = max((line.count("|||") for line in self._sample), default=0)
        most_tabs = max((line.strip(" \t").count("\t") for line in self._sample), default=0)
        return ".tsv" in path.lower() or (with_tabs > 0 and most_tabs > most_bars)

    def _separator(self, line: str) -> str:
        by_tabs = "|||" not in line or (self._is_tab_separated and "\t" in line)
        return "\t" if by_tabs else "|||"

    def _cells(self, line: str, expected: int | None) -> list[str]:
        return _split(line, self._separator(line), expected)

    def _all_cells(self, expected: int) -> Iterator[LineCells]:
        for number, line in enumerate(self._lines, start=1):
            separator = self._separator(line)
            yield LineCells(number, _split(line, separator, expected), has_bars=separator == "|||")

    def _chosen_cells(self, columns: list[int]) -> Iterator[LineCells]:
        needed = max(columns) + 1
        has_warned = False
        for number, line in enumerate(self._lines, start=1):
            # With 1 expected, the line would not be split at all.
            cells = self._cells(line, expected=max(needed, self._file_width, 2))
            if len(cells) > max(needed, self._file_width) and not has_warned:
                cause = f"it has {len(cells)} columns where most have {self._file_width}"
                warn(f"{cause}; a separator within a cell shifts the columns", self.name, number)
                has_warned = True
            if len(cells) >= needed:
                yield LineCells(number, [cells[column] for column in columns])
            elif not any(cells):
                yield LineCells(number, [""] * len(columns))
            else:
                cause = f"column {needed} is asked for, but the line has {len(cells)}"
                yield LineCells(number, [], FormatError(cause, self.name, number))

    def _warn_of_quoting(self) -> None:
        """Spreadsheets, pandas and R quote some cells or all, and double the quotes within."""
        rows = [line.split("\t") for line in self._sample if "\t" in line]
        cells = [cell for row in rows for cell in row if cell and not _ID_OR_URL.fullmatch(cell)]
        quoted = [cell for cell in cells if _QUOTED_CELL.fullmatch(cell)]
        doubled = [cell for cell in quoted if '""' in cell[1:-1]]
        is_all_quoted = len(rows) >= _FEWEST_LINES_JUDGED and len(quoted) == len(cells)
        if doubled or (quoted and is_all_quoted):
            warn(
                f"cells such as {(doubled or quoted)[0][:40]} are quoted as in CSV, but quotes are "
                "read as text; save the file without quoting",
                self.name,
            )

    def _warn_of_joined_columns(self) -> None:
        """One tab may be a stray one, but the same number in most lines makes a table."""
        rows = [self._cells(line.strip(" \t"), None) for line in self._sample]
        alike = [row for row in rows if len(row) == self._file_width]
        if self._file_width > 1 and len(alike) >= _FEWEST_LINES_JUDGED:
            warn(
                f"its lines have {self._file_width} columns, but each is read whole as one "
                "sentence; --columns N picks one column",
                self.name,
            )

    def _warn_of_odd_columns(self) -> None:
        """Corpora come with columns of ids, scores or licences, which are easily left in."""
        rows = [self._cells(line, None) for line in self._sample]
        rows = [row for row in rows if len(row) >= self._file_width and any(row)]
        columns = [[row[place] for row in rows] for place in range(self._file_width)]
        variety = max(len(set(column)) for column in columns)
        oddities = [_why_not_sentences(column, variety) for column in columns]
        kept = ",".join(str(number) for number, odd in enumerate(oddities, start=1) if not odd)
        for number, oddity in enumerate(oddities, start=1):
            if oddity and kept:
                example = columns[number - 1][0][:40]
                warn(
                    f"column {number} {oddity} ({example!r}), but is read as "
                    f"a language; --columns {kept} would leave it out",
                    self.name,
                )


def _sampled(lines: Iterator[str], has_more: Callable[[], bool]) -> tuple[list[str], Iterator[str]]:
    """The first lines, and all of them again.

    If the file is damaged among the first lines, the error comes only when they are read again.
    """
    sample: list[str] = []

    def up_to(damage: FormatError) -> Iterator[str]:
        yield from sample
        raise damage

    try:
        for line in lines:
            sample.append(line)
            may_be_xml = sample[0].lstrip().startswith(("<?", "<!"))
            if len(sample) == SAMPLE_LINES or not (may_be_xml or has_more()):
                break
    except FormatError as damage:
        return sample, up_to(damage)
    return sample, chain(sample, lines)


def _why_not_sentences(cells: list[str], variety: int) -> str | None:
    """Why a column seems to hold no sentences, where the most varied one has `variety` values."""
    # Lattices are left out, since they would look like ids.
    filled = [cell for cell in cells if cell and not cell.startswith("(((")]
    if filled and all(map(_LICENCE.match, filled)):
        return "looks like a licence"
    if len(filled) < _FEWEST_LINES_JUDGED:
        return None
    if sum(bool(_ID_OR_URL.fullmatch(cell)) for cell in filled) >= _NEARLY_ALL * len(filled):
        return "looks like ids or numbers"
    values = len(set(filled))
    if 10 * values <= variety or (values == 1 and variety >= _FEWEST_LINES_JUDGED):
        return "hardly varies"
    # A licence or a credit is a fixed text with a few names and numbers filled in.
    sentences = [set(tokenize(cell)) for cell in filled]
    frequencies = Counter(chain.from_iterable(sentences))
    fixed = [count for count in frequencies.values() if count >= _NEARLY_ALL * len(filled)]
    if len(fixed) >= 3 and 2 * sum(fixed) >= frequencies.total() and variety > 1:
        return "hardly varies"
    return None


def _checked_choice(columns: ColumnChoice | None) -> list[int | str] | None:
    if columns is None:
        return None
    chosen = [] if isinstance(columns, str | int) else list(columns)
    if not chosen or not all(map(_names_a_column, chosen)):
        raise InputError(
            f"columns must be a list of numbers from 0, or of language codes, not {columns!r:.60}"
        )
    return chosen


def _names_a_column(column: object) -> bool:
    return isinstance(column, str) or (isinstance(column, int) and column >= 0)
