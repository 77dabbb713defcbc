"""When a progress bar shows."""

import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tqdm import tqdm


def progress_bar(
    wanted: bool, title: str | None, total: int | None, unit: str, initial: int = 0
) -> "tqdm":
    """A bar on standard error, to use in a `with` block and to `update`.

    It shows if it is `wanted`, in the first process, on a terminal or in a notebook. So a log file
    never fills with bars. It is erased when it closes.
    """
    return _bar(wanted, desc=title, total=total, unit=f" {unit}", initial=initial)


def line_counter() -> "tqdm":
    """A command's count of finished lines. It hides while results are printed on the terminal."""
    return _bar(not sys.stdout.isatty(), unit=" lines", delay=1)


def _bar(wanted: bool, **appearance: Any) -> "tqdm":
    from tqdm.auto import tqdm

    from tensorparse.runtime.processes import is_first_process

    # Given None, tqdm hides a text bar that is not on a terminal, and shows a notebook's widget.
    hidden = None if wanted and is_first_process() else True
    return tqdm(leave=False, disable=hidden, **appearance)
