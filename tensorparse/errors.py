"""The errors that a user can cause."""

import os


class TensorParseError(Exception):
    """The base of every error that a user can cause."""


class InputError(TensorParseError, ValueError):
    """An argument or an input that cannot be used as it is."""


class FormatError(InputError):
    """A fault in a file, or in text that stands for one.

    >>> str(FormatError("no arrow", path="toy.gmtg", line=3))
    'toy.gmtg, line 3: no arrow'

    `cause` says what is wrong. `path` and `line`, which counts from 1, are None where unknown.
    """

    def __init__(
        self, cause: str, path: str | os.PathLike[str] | None = None, line: int | None = None
    ) -> None:
        super().__init__(cause, path, line)
        self.cause, self.path, self.line = cause, path, line

    def __str__(self) -> str:
        place = []
        if self.path is not None:
            place.append(os.fspath(self.path))
        if self.line is not None:
            place.append(f"line {self.line}")
        return f"{', '.join(place)}: {self.cause}" if place else self.cause


class ChartTooLarge(TensorParseError, MemoryError):
    """A chart that does not fit in the memory that is left."""


class TensorParseWarning(UserWarning):
    """Something was handled in a way that the user may not expect."""
