"""What a command says on standard error."""

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm


def note(message: str) -> None:
    """Print one line on standard error, above any progress bar."""
    from tqdm import tqdm

    tqdm.write(message, file=sys.stderr)


def line_counter() -> "tqdm":
    """A count of lines that shows only on a terminal, and not while results are printed on it."""
    from tqdm import tqdm

    quiet = sys.stdout.isatty() or not sys.stderr.isatty()
    return tqdm(unit=" lines", disable=quiet, leave=False, delay=1)
