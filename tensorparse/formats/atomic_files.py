"""Files and directories that appear whole or not at all."""

import bz2
import errno
import gzip
import io
import lzma
import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TextIO

from tensorparse.errors import InputError

FilePath = str | os.PathLike[str]


@contextmanager
def write_atomically(path: FilePath) -> Iterator[TextIO]:
    """A UTF-8 file that takes the place of `path` only if the block ends without an error.

    A name that ends in `.gz`, `.bz2` or `.xz` is compressed, and `-` is standard output.
    """
    if path == "-":
        yield sys.stdout
        return
    with replace_atomically(path) as draft, ExitStack() as files:
        stream: Any = files.enter_context(open(draft, "wb"))
        if os.fspath(path).endswith(".gz"):
            # With no name and no time in it, the same text always gives the same bytes.
            zipped = gzip.GzipFile(filename="", mode="wb", compresslevel=6, fileobj=stream, mtime=0)
            stream = files.enter_context(zipped)
        elif os.fspath(path).endswith(".bz2"):
            stream = files.enter_context(bz2.BZ2File(stream, "wb"))
        elif os.fspath(path).endswith(".xz"):
            stream = files.enter_context(lzma.LZMAFile(stream, "wb"))
        yield files.enter_context(io.TextIOWrapper(stream, "utf-8", newline="\n"))


@contextmanager
def replace_atomically(path: FilePath) -> Iterator[Path]:
    """A path to write to, whose file replaces `path` if the block ends without an error."""
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), os.fspath(path))
    if os.path.exists(path) and not os.path.isfile(path):
        yield Path(path)  # A pipe or a device must be written to, not replaced.
        return
    draft = _name_beside(target)
    with _failing_as(path):
        draft.touch()
    try:
        yield draft
        _flush_to_disk(draft)
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def write_directory_atomically(path: FilePath, *, overwrite: bool = False) -> Iterator[Path]:
    """An empty directory to fill, which becomes `path` if the block ends without an error."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_dir():
        raise InputError(f"{os.fspath(path)} exists and is not a directory")
    if not overwrite and target.exists() and any(target.iterdir()):
        raise InputError(f"{os.fspath(path)} exists and is not empty")
    draft, former = _name_beside(target), _name_beside(target)
    with _failing_as(path):
        draft.mkdir(parents=True)
    try:
        yield draft
        for file in filter(Path.is_file, draft.rglob("*")):
            _flush_to_disk(file)
        if overwrite and target.exists():
            target.rename(former)
        with _failing_as(path):
            draft.replace(target)
    finally:
        if former.exists() and not target.exists():  # The draft never arrived, so undo the move.
            former.rename(target)
        shutil.rmtree(draft, ignore_errors=True)
        shutil.rmtree(former, ignore_errors=True)


def _name_beside(target: Path) -> Path:
    """A hidden, unused name in the same directory, from which a rename is atomic."""
    return target.with_name(f".{target.name[:48]}.{secrets.token_hex(4)}.partial")


def _flush_to_disk(file: Path) -> None:
    with open(file, "r+b") as stream:
        os.fsync(stream.fileno())


@contextmanager
def _failing_as(path: FilePath) -> Iterator[None]:
    """Let a failure name the path that the user gave, rather than the draft."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
