"""Where the steps of the recipe keep their results, and their scratch files."""

import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tensorparse.errors import FormatError, InputError
from tensorparse.formats.atomic_files import replace_atomically
from tensorparse.formats.tensor_files import file_checksum
from tensorparse.runtime.checkpoints import Checkpoint
from tensorparse.runtime.processes import gather, is_first_process, wait_for_all

_STEPS = (
    "aligner",
    "links",
    "link-columns",
    "brackets",
    "multitrees",
    "fragments",
    "fragment-columns",
    "reestimation",
    "language-model",
    "tuning",
    "network",
    "scratch",
)
_STEP_FILE = re.compile(rf"\.?({'|'.join(_STEPS)})-[0-9a-f]{{16}}\..*")


@dataclass(frozen=True)
class StepFiles:
    """Each result is a file in `folder`, named for all that the result depends on. So a later run
    takes up whatever still applies to it. In a group, every process makes the same calls."""

    folder: Path
    kept: bool
    """Whether the folder outlives the run. If not, small results are not worth writing."""

    def checkpoint(self, step: str, name: str) -> Checkpoint:
        """For a result that fits in memory."""
        return Checkpoint(self.path(step, name) if self.kept else None, {"step": step})

    def path(self, step: str, name: str) -> Path:
        """For a result that has a checked file format of its own."""
        return self.folder / f"{step}-{name}.safetensors"

    def saved_columns(self, step: str, name: str) -> tuple[Path, Any] | None:
        """The file and the state that `save_columns` left, if it has run."""
        if (saved := self.checkpoint(step, name).load()) is None:
            return None
        path = self._columns_path(step, name)
        if not path.is_file() or file_checksum(path) != saved["checksum"]:
            raise FormatError(
                "the checkpoint is damaged: it does not match its checksum. Remove "
                f"{path.stem}.* to do this step again",
                path,
            )
        return path, saved["state"]

    def save_columns(
        self, step: str, name: str, write: Callable[[Path], object], state: Any = None
    ) -> Path:
        """For a result of any size. `write` is called in every process, and writes in the first."""
        path = self._columns_path(step, name)
        if not is_first_process():
            write(path)
        else:
            with replace_atomically(path) as draft:
                write(draft)
            if self.kept:
                self.checkpoint(step, name).save({"checksum": file_checksum(path), "state": state})
        wait_for_all()
        return path

    @contextmanager
    def scratch(self, name: str) -> Iterator[Path]:
        """An empty folder that all processes see. What a killed run left of it is removed."""
        if is_first_process():
            for stale in self.folder.glob(f"scratch-{name}.*"):
                shutil.rmtree(stale, ignore_errors=True)
        with _shared_temporary_folder(self.folder, f"scratch-{name}.") as folder:
            yield folder

    def _columns_path(self, step: str, name: str) -> Path:
        return self.folder / f"{step}-{name}.columns"


@contextmanager
def step_files(checkpoints: Path | None) -> Iterator[StepFiles]:
    """In `checkpoints`, or else in a temporary folder."""
    if checkpoints is not None:
        checkpoints.mkdir(parents=True, exist_ok=True)
        yield StepFiles(checkpoints, kept=True)
    else:
        with _shared_temporary_folder(None, "tensorparse-") as folder:
            yield StepFiles(folder, kept=False)


def remove_checkpoints(folder: Path) -> None:
    """Remove what the recipe wrote there, and the folder if it holds nothing else."""
    for file in folder.iterdir():
        if _STEP_FILE.fullmatch(file.name):
            remove = shutil.rmtree if file.is_dir() else Path.unlink
            remove(file)
    if not any(folder.iterdir()):
        folder.rmdir()


@contextmanager
def _shared_temporary_folder(parent: Path | None, prefix: str) -> Iterator[Path]:
    own = tempfile.mkdtemp(prefix=prefix, dir=parent) if is_first_process() else ""
    try:
        folder = Path(gather(own)[0])
        if not all(gather(folder.is_dir())):
            raise InputError(
                f"only some of the processes can see {folder.parent}; "
                "name a folder of checkpoints that they all can see"
            )
        yield folder
        wait_for_all()
    finally:
        if own:
            shutil.rmtree(own, ignore_errors=True)
