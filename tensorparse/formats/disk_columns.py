"""Vectors that stay on disk, and are read a window at a time.

Mapping a whole file would count all of it against the process's address space, and in time against
its resident memory. So each read maps one window, copies what it wants, and lets the window go.
What is probed at random, a few entries at a time, can be `mapped` whole instead.
"""

import json
import mmap
import os
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import IO, Any, Literal, NamedTuple

import numpy as np
import torch
from jaxtyping import Int64
from torch import Tensor

from tensorparse.errors import FormatError
from tensorparse.formats.atomic_files import FilePath
from tensorparse.tensors.ordering import search_keys, sort_keys

#: The entries in one window.
WINDOW = 2**21
#: A column that is being written moves to disk when it has this many bytes.
_HELD_BYTES = 2**22

# The names that a safetensors header gives to the types of columns.
_TYPES = {
    "BOOL": torch.bool,
    "U8": torch.uint8,
    "I32": torch.int32,
    "I64": torch.int64,
    "F16": torch.float16,
    "F32": torch.float32,
    "F64": torch.float64,
}


class _OpenFile:
    """Closes a file when no column uses it. Till then, it outlives the removal of its name."""

    def __init__(self, stream: IO[bytes], name: str) -> None:
        self.stream, self.name = stream, name
        weakref.finalize(self, stream.close)


class DiskColumn:
    """A read-only vector in a file. Index it, as a CPU tensor, by a slice or by positions."""

    def __init__(self, file: _OpenFile, offset: int, dtype: torch.dtype, length: int) -> None:
        self._file, self._offset = file, offset
        self.dtype, self.shape = dtype, (length,)

    def __len__(self) -> int:
        return self.shape[0]

    def __reduce__(self) -> tuple[Any, ...]:
        """An open file cannot be pickled or copied, so its values are."""
        return torch.clone, (self[:],)

    def __getitem__(self, index: slice | Int64[Tensor, " wanted"]) -> Tensor:
        if isinstance(index, slice):
            start, stop, _ = index.indices(len(self))
            return self._read(start, stop, None)
        if len(self) <= WINDOW:
            return self._read(0, len(self), index)
        if not (index[1:] >= index[:-1]).all():
            positions, order = sort_keys(index)
            values = self[positions]
            return torch.empty_like(values).scatter_(0, order, values)
        found = torch.empty(len(index), dtype=self.dtype, device="cpu")
        for start, own in _by_window(index, torch.arange(0, len(self), WINDOW, device="cpu")):
            stop = min(start + WINDOW, len(self))
            found[own] = self._read(start, stop, index[own] - start)
        return found

    def search(self, keys: Int64[Tensor, " keys"], right: bool) -> Int64[Tensor, " keys"]:
        """As `search_column`."""
        found = torch.zeros_like(keys)
        side: Literal["left", "right"] = "right" if right else "left"
        # A key's place is in the last window whose first entry it would follow.
        for start, own in _by_window(keys, self._first_entries, right=not right):
            with self._mapped(start, min(start + WINDOW, len(self))) as window:
                places = self._view(window).searchsorted(keys[own].numpy(), side)
            found[own] = torch.from_numpy(places) + start
        return found

    def map_whole(self, access: int) -> Tensor:
        """A tensor whose pages are read when they are first touched. `access` is as for `mmap`."""
        with self._mapped(0, len(self), access) as window:
            return torch.from_numpy(self._view(window))

    @cached_property
    def _first_entries(self) -> Tensor:
        return self[torch.arange(0, len(self), WINDOW, device="cpu")]

    def _read(self, start: int, stop: int, positions: Tensor | None) -> Tensor:
        if stop <= start or (positions is not None and not len(positions)):
            return torch.empty(0, dtype=self.dtype, device="cpu")
        with self._mapped(start, stop) as window:
            if positions is None:
                return torch.from_numpy(self._view(window).copy())
            return torch.from_numpy(self._view(window).take(positions.numpy()))

    def _view(self, window: memoryview) -> np.ndarray:
        return np.frombuffer(window, str(self.dtype).removeprefix("torch."))

    @contextmanager
    def _mapped(
        self, start: int, stop: int, access: int = mmap.ACCESS_READ
    ) -> Iterator[memoryview]:
        first, last = (self._offset + entry * self.dtype.itemsize for entry in (start, stop))
        page = first - first % mmap.ALLOCATIONGRANULARITY
        try:
            descriptor = self._file.stream.fileno()
            mapping = mmap.mmap(descriptor, last - page, access=access, offset=page)
        except ValueError:
            raise FormatError("the file was cut short while in use", self._file.name) from None
        yield memoryview(mapping)[first - page :]


#: A vector in memory or on disk.
Column = Tensor | DiskColumn


class TensorInParts(NamedTuple):
    """Stands for a tensor that is too large to hold, and can be gone through once."""

    dtype: torch.dtype
    shape: tuple[int, ...]
    parts: Iterable[Tensor]


def windows_of(column: Column | TensorInParts) -> Iterator[Tensor]:
    """A column's values in order, a bounded number at a time."""
    if isinstance(column, TensorInParts):
        return iter(column.parts)
    return (column[start : start + WINDOW] for start in range(0, len(column), WINDOW))


def search_column(
    column: Column, keys: Int64[Tensor, " keys"], *, right: bool = False
) -> Int64[Tensor, " keys"]:
    """`torch.searchsorted` in a sorted column, for keys that are sorted too."""
    if isinstance(column, Tensor):
        return search_keys(column, keys, right=right)
    return column.search(keys, right)


def mapped(column: Column) -> Tensor:
    """A column as a tensor. A long one stays in its file: the system reads the pages that are
    used, shares them among processes, and drops them when memory is short."""
    if isinstance(column, Tensor) or len(column) * column.dtype.itemsize < _HELD_BYTES:
        return column[:]
    return column.map_whole(mmap.ACCESS_COPY)


def mapped_zeros(length: int, dtype: torch.dtype, folder: FilePath | None = None) -> Tensor:
    """A vector to write in. A long one is a mapped file with no name in `folder`."""
    # Writing the zeros finds a full disk now. Through the mapping, it would end the process.
    writer = ColumnWriter(folder)
    for start in range(0, max(length, 1), WINDOW):
        writer.append(torch.zeros(min(WINDOW, length - start), dtype=dtype, device="cpu"))
    column = writer.finish()
    return column if isinstance(column, Tensor) else column.map_whole(mmap.ACCESS_WRITE)


class ColumnWriter:
    """Collects a vector of any length. A long one goes to a file with no name in `folder`.

    >>> writer = ColumnWriter()
    >>> writer.append(torch.tensor([1, 2])), writer.append(torch.tensor([3]))
    (None, None)
    >>> writer.finish()[1:]
    tensor([2, 3])
    """

    def __init__(self, folder: FilePath | None = None) -> None:
        self.length = 0
        self._folder = folder
        self._held: list[Tensor] = []
        self._file: _OpenFile | None = None

    def append(self, values: Tensor) -> None:
        """Every call must give one type."""
        self.length += len(values)
        self._dtype = values.dtype
        self._held.append(values.cpu())
        if self._file is not None or self.length * values.element_size() >= _HELD_BYTES:
            self._write()

    def finish(self) -> Column:
        """All that was appended, which must have been called once at least."""
        if self._file is None:
            return torch.cat(self._held)
        return DiskColumn(self._file, 0, self._dtype, self.length)

    def _write(self) -> None:
        folder = os.fspath(self._folder or tempfile.gettempdir())
        with naming_the_file(folder):
            if self._file is None:
                scratch = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
                self._file = _OpenFile(scratch, folder)
            for values in self._held:
                _write_all(self._file.stream, values)
        self._held.clear()


def write_columns(
    path: FilePath, columns: Mapping[str, Column | TensorInParts], **metadata: str
) -> None:
    """Write a safetensors file a window at a time, which the library's own writer cannot."""
    type_names = {dtype: name for name, dtype in _TYPES.items()}
    # With the widest types first, every column is aligned.
    names = sorted(columns, key=lambda name: (-columns[name].dtype.itemsize, name))
    header: dict[str, Any] = {"__metadata__": metadata} if metadata else {}
    end = 0
    for name in names:
        column = columns[name]
        start = end
        end += column.shape[0] * column.dtype.itemsize
        dtype = type_names[column.dtype]
        header[name] = {"dtype": dtype, "shape": [column.shape[0]], "data_offsets": [start, end]}
    text = json.dumps(header, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    with naming_the_file(path), open(path, "wb") as stream:
        stream.write(len(text).to_bytes(8, "little") + text)
        for name in names:
            for values in windows_of(columns[name]):
                _write_all(stream, values)


def open_columns(path: FilePath) -> dict[str, DiskColumn]:
    """The vectors of a safetensors file, of which only the header is read now."""
    file = _OpenFile(open(path, "rb"), os.fspath(path))  # noqa: SIM115
    size = os.fstat(file.stream.fileno()).st_size
    header_size = int.from_bytes(file.stream.read(8), "little")
    columns = {}
    try:
        for name, entry in json.loads(file.stream.read(min(header_size, size))).items():
            if name != "__metadata__":
                offset = 8 + header_size + entry["data_offsets"][0]
                (length,) = entry["shape"]
                dtype = _TYPES[entry["dtype"]]
                if offset + length * dtype.itemsize > size:
                    raise ValueError
                columns[name] = DiskColumn(file, offset, dtype, length)
    except (ValueError, LookupError, TypeError, AttributeError):
        raise FormatError("not a file of columns, or a damaged one", path) from None
    return columns


@contextmanager
def naming_the_file(path: FilePath) -> Iterator[None]:
    """Name `path` in a failure that names no file, such as that of writing to a full disk."""
    try:
        yield
    except OSError as error:
        if error.filename is not None or error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None


def _write_all(stream: IO[bytes], values: Tensor) -> None:
    rest = values.cpu().contiguous().numpy().view(np.uint8).data
    while len(rest):
        rest = rest[stream.write(rest) :]


def _by_window(
    ordered: Int64[Tensor, " keys"], firsts: Int64[Tensor, " windows"], right: bool = False
) -> Iterator[tuple[int, slice]]:
    """The start of each window that some keys fall in, and the slice that holds those keys."""
    bounds = [*torch.searchsorted(ordered, firsts, right=right).tolist(), len(ordered)]
    for number in range(len(firsts)):
        if bounds[number] < bounds[number + 1]:
            yield number * WINDOW, slice(bounds[number], bounds[number + 1])
