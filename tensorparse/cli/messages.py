"""What a command says on standard error, and a name for standard output in its errors."""

import sys
from collections.abc import Callable
from typing import Any, TextIO


def note(message: str) -> None:
    """Print one line on standard error, above any progress bar."""
    from tqdm import tqdm

    tqdm.write(message, file=sys.stderr)


class NamedOutput:
    """Wraps standard output, so that an `OSError` from it says "standard output: ..."."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        return self._named(self._stream.write, text)

    def flush(self) -> None:
        self._named(self._stream.flush)

    def _named(self, operation: Callable[..., Any], *arguments: str) -> Any:
        try:
            return operation(*arguments)
        except OSError as error:
            error.filename = "standard output"
            raise
