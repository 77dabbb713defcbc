"""Every stored file of tensors: safetensors, with a format's name, a version and a checksum.

A kind of file is declared once, as a `TensorFormat`, and is written and read through it.
"""

import hashlib
import json
import os
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
import torch
from jaxtyping import UInt8
from torch import Tensor

from tensorparse.errors import FormatError
from tensorparse.formats.disk_columns import (
    Column,
    DiskColumn,
    TensorInParts,
    naming_the_file,
    open_columns,
    windows_of,
    write_columns,
)
from tensorparse.formats.text import FilePath, replace_atomically
from tensorparse.tensors.memory import is_out_of_memory


class TensorFile(NamedTuple):
    """What a file holds: named strings, and named tensors on the CPU."""

    header: dict[str, str]
    tensors: dict[str, Tensor]

    @property
    def version(self) -> int:
        return int(self.header["version"])


def fingerprint(parts: Iterable[object]) -> str:
    """A short digest of a stream of tensors, and of values whose `repr` tells them apart.

    >>> fingerprint(["a b", "c"]) == fingerprint(["a", "b c"])
    False
    """
    digest = hashlib.blake2b(digest_size=8)
    for part in parts:
        if isinstance(part, Tensor):
            part = TensorInParts(part.dtype, tuple(part.shape), [part])
        if isinstance(part, TensorInParts):
            digest.update(f"{part.dtype}{part.shape}".encode())
            for values in part.parts:
                flat = values.detach().cpu().contiguous().reshape(-1)
                digest.update(flat.view(torch.uint8).numpy().data if len(flat) else b"")
        else:
            digest.update(repr(part).encode("utf-8", "surrogatepass") + b"\0")
    return digest.hexdigest()


def _settings_and_tensors(file: TensorFile) -> Iterable[object]:
    yield file.header.get("settings")
    for name in sorted(file.tensors):
        yield name
        yield file.tensors[name]


@dataclass(frozen=True)
class TensorFormat:
    """One kind of file. It is written at `version`, and read at that or any earlier version."""

    name: str
    """What the file's header calls its format."""
    noun: str
    """What messages call such a file."""
    version: int = 1
    summed: Callable[[TensorFile], Iterable[object]] = _settings_and_tensors
    """What the checksum covers: by default the header's `settings`, and all tensors."""
    checksum_optional: bool = False
    """Whether files of this kind have been written without a checksum."""

    def write(self, path: FilePath, tensors: Mapping[str, Tensor], **header: str) -> None:
        """Write the file whole or not at all."""
        # safetensors refuses tensors that share memory, or that are not contiguous.
        own = {
            name: tensor.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
            for name, tensor in tensors.items()
        }
        header = {"format": self.name, "version": str(self.version), **header}
        header["checksum"] = fingerprint(self.summed(TensorFile(header, own)))
        with naming_the_file(path), replace_atomically(path) as draft:
            draft.write_bytes(safetensors.torch.save(own, header))

    def write_columns(self, path: FilePath, columns: Mapping[str, Column]) -> None:
        """`write` for vectors that may be on disk. It holds only a window of one at a time."""
        header = {"format": self.name, "version": str(self.version)}
        header["checksum"] = fingerprint(self.summed(_in_parts(header, columns)))
        with naming_the_file(path), replace_atomically(path) as draft:
            write_columns(draft, columns, **header)

    def read(self, path: FilePath) -> TensorFile:
        """The file's content, or a `FormatError` if it is of another kind, newer or damaged."""
        header, tensors = self.header(path), {}
        with _opened(path, self.noun) as opened:
            for name in opened.keys():  # noqa: SIM118
                tensors[name] = opened.get_tensor(name).clone()
        file = TensorFile(header, tensors)
        self._require_checksum(file, path)
        return file

    def open(self, path: FilePath) -> tuple[dict[str, str], dict[str, DiskColumn]]:
        """`read` for a file of vectors, which are checked a window at a time and stay on disk."""
        header, columns = self.header(path), open_columns(path)
        self._require_checksum(_in_parts(header, columns), path)
        return header, columns

    def header(self, path: FilePath) -> dict[str, str]:
        """The file's named strings, or a `FormatError` if it is of another kind or newer."""
        with _opened(path, self.noun) as opened:
            header = opened.metadata() or {}
        if header.get("format") != self.name:
            raise FormatError(f"a safetensors file, but not a {self.noun}", path)
        version = header.get("version")
        if version not in [str(known) for known in range(1, self.version + 1)]:
            raise FormatError(
                f"the {self.noun} has format version {version}, and this release reads up to "
                f"version {self.version}; upgrade tensorparse",
                path,
            )
        return header

    def _require_checksum(self, file: TensorFile, path: FilePath) -> None:
        if self.checksum_optional and "checksum" not in file.header:
            return
        if file.header.get("checksum") != fingerprint(self.summed(file)):
            raise FormatError(f"the {self.noun} is damaged: it does not match its checksum", path)


def _in_parts(header: dict[str, str], columns: Mapping[str, Column]) -> TensorFile:
    """Stands for a file of these columns, for `fingerprint` to go through once."""
    parts: dict[str, Any] = {
        name: TensorInParts(column.dtype, (len(column),), windows_of(column))
        for name, column in columns.items()
    }
    return TensorFile(header, parts)


@contextmanager
def _opened(path: FilePath, noun: str) -> Iterator[Any]:
    """Any safetensors file, unchecked. Its tensors are read from disk only as they are used."""
    open(path, "rb").close()  # Its errors name the file, and those of safetensors do not.
    try:
        with safetensors.safe_open(path, "pt") as file:
            yield file
    except (safetensors.SafetensorError, OSError) as error:
        if is_out_of_memory(error):
            raise MemoryError(f"memory ran out while {os.fspath(path)} was opened") from None
        raise FormatError(f"not a {noun}, or a damaged one ({error})", path) from None


def is_tensor_file(path: FilePath) -> bool:
    """Whether this is a file that starts as safetensors does: a length of 8 bytes, then JSON."""
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return file.read(10)[4:] == b'\0\0\0\0{"'


def file_checksum(path: FilePath) -> str:
    """The CRC-32 of a file of any size."""
    checksum = 0
    with open(path, "rb") as stream:
        while block := stream.read(2**20):
            checksum = zlib.crc32(block, checksum)
    return f"{checksum:08x}"


def pack_json(value: Any) -> UInt8[Tensor, " bytes"]:
    """A JSON value as a tensor, for what is too long for a header, such as a vocabulary.

    >>> unpack_json(pack_json(["café"]))
    ['café']
    """
    return torch.frombuffer(bytearray(json.dumps(value), "ascii"), dtype=torch.uint8)


def unpack_json(packed: UInt8[Tensor, " bytes"]) -> Any:
    """The value that `pack_json` was given."""
    return json.loads(packed.cpu().numpy().tobytes())
