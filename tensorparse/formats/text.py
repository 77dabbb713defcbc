"""What every text file shares: decoding, line ends, tokens, and writing whole or not at all."""

import codecs
import errno
import gzip
import io
import os
import re
import secrets
import shutil
import sys
import unicodedata
import warnings
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any, TextIO

from tensorparse.errors import FormatError, InputError, TensorParseWarning

FilePath = str | os.PathLike[str]

MAX_LINE = 10_000_000
_BLOCK = 2**16

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_ARCHIVES = {
    b"PK\x03\x04": "zip",
    b"\xfd7zX": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"BZh91AY&": "bzip2",
}

# The decoder leaves a lone surrogate for each byte that it cannot read.
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)
}
_TOKEN = re.compile(r"[^ \t\r\n]+")


def normalize(text: str) -> str:
    """The form in which words are compared: composed accents (NFC)."""
    if len(text) < 1000 or text.isascii():
        return unicodedata.normalize("NFC", text)
    # Sorting a run of combining marks takes quadratic time, so absurdly long runs are cut up.
    runs = re.finditer(rb"[^\0]{100}", bytes(map(unicodedata.combining, text)))
    cuts = [0, *(run.end() for run in runs), len(text)]
    return "".join(unicodedata.normalize("NFC", text[start:end]) for start, end in pairwise(cuts))


def tokenize(sentence: str) -> list[str]:
    r"""The words of a sentence. A no-break or an ideographic space is part of a word.

    >>> tokenize(" cafe\u0301  10\u00a0km ")
    ['café', '10\xa0km']
    """
    return _TOKEN.findall(normalize(sentence))


def split_lines(text: str) -> list[str]:
    """The lines of a string, as `read_lines` would give them from a file."""
    return [line.removesuffix("\n").lstrip("\ufeff") for line in io.StringIO(text, newline=None)]


def display_name(path: FilePath) -> str:
    """What a message calls the file."""
    return "standard input" if path == "-" else os.fspath(path)


@contextmanager
def located(path: FilePath | None, line: int | None) -> Iterator[None]:
    """Give a place to any fault in the block that does not name one."""
    try:
        yield
    except FormatError as error:
        raise FormatError(_abridged(error.cause), error.path or path, error.line or line) from None
    except InputError as error:
        raise FormatError(_abridged(str(error)), path, line) from None


def _abridged(cause: str) -> str:
    return re.sub(r"(\S{60})\S{20,}", r"\1…", cause)


def read_lines(path: FilePath, encoding: str | None = None) -> Iterator[str]:
    r"""The lines of a file, or of standard input for `-`, without their ends, as they arrive.

    The file may be gzipped. A byte-order mark decides the encoding, then `encoding`; otherwise it
    is UTF-8, with stray bytes read as Windows-1252. Only `\n`, `\r\n` and `\r` end a line.
    """
    name, number, warned = display_name(path), 0, False
    try:
        with ExitStack() as files:
            source = sys.stdin.buffer if path == "-" else files.enter_context(open(path, "rb"))
            stream, codec = _unpack(source, encoding, name)
            for block in _whole_lines(stream, codec or "utf-8"):
                lines = block.split("\n")
                if len(block) > MAX_LINE and len(lines[0]) > MAX_LINE:
                    raise FormatError(
                        f"the line has over {MAX_LINE:,} characters", name, number + 1
                    )
                if "\ufeff" in block:  # Joined files have a mark at the start of each.
                    lines = [line.lstrip("\ufeff") for line in lines]
                if (stray := _first_undecoded(block)) is not None:
                    place = number + 1 + block.count("\n", 0, stray)
                    if encoding is not None or codec not in (None, "utf-8"):
                        raise FormatError(f"this is not {codec} text", name, place)
                    if not warned:
                        _warn_of_stray_bytes(name, place)
                    lines, warned = [line.translate(_WINDOWS_1252) for line in lines], True
                if not lines[-1]:
                    lines.pop()
                yield from lines
                number += len(lines)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise FormatError("the gzip data is damaged or cut short", name, number + 1) from error
    except UnicodeError as error:
        raise FormatError(f"the text cannot be decoded: {error}", name) from error


def _whole_lines(stream: "_Peeked", codec: str) -> Iterator[str]:
    r"""Decoded blocks that end in `\n`, but for the last and for one that is too long a line."""
    decoder = codecs.getincrementaldecoder(codec)("surrogateescape")
    newlines = io.IncrementalNewlineDecoder(decoder, translate=True)
    unfinished = ""
    while encoded := stream.read(_BLOCK):
        block, end, rest = newlines.decode(encoded).rpartition("\n")
        if end or len(unfinished) > MAX_LINE:
            yield unfinished + block + end
            unfinished = ""
        unfinished += rest
    yield unfinished + newlines.decode(b"", final=True)


def _first_undecoded(block: str) -> int | None:
    try:
        block.encode()
    except UnicodeEncodeError as error:
        return error.start
    return None


def _warn_of_stray_bytes(name: str, number: int) -> None:
    warnings.warn(
        f"{name}, line {number}: bytes that are not UTF-8 were read as Windows-1252; "
        "give --encoding if the file is in another encoding",
        TensorParseWarning,
        stacklevel=3,
    )


def _unpack(source: Any, encoding: str | None, name: str) -> tuple["_Peeked", str | None]:
    """The bytes of the text, and their encoding if it is marked or given."""
    stream = _Peeked(source)
    if stream.head.startswith(b"\x1f\x8b"):
        stream = _Peeked(gzip.GzipFile(fileobj=io.BufferedReader(stream)))
    for magic, kind in _ARCHIVES.items():
        if stream.head.startswith(magic):
            raise FormatError(f"this is a {kind} file; unpack it, or use gzip", name)
    marked = (codec for mark, codec in _BYTE_ORDER_MARKS.items() if stream.head.startswith(mark))
    encoding = next(marked, encoding)
    if encoding is None and b"\0" in stream.head[:256]:
        raise FormatError(
            "it holds NUL bytes, so it is either not text, or UTF-16 or UTF-32 with no "
            "byte-order mark (give --encoding, such as utf-16-le)",
            name,
        )
    try:
        "a".encode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"there is no text encoding named {encoding!r}") from None
    return stream, encoding


class _Peeked(io.RawIOBase):
    """A stream whose first bytes can be inspected, even if it is a pipe that is slow to fill."""

    def __init__(self, source: Any) -> None:
        self.source, self.head = source, b""
        while len(self.head) < 4 and b"\n" not in self.head and (more := source.read1(4096)):
            self.head += more

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        size = len(buffer)
        block, self.head = self.head[:size] or self.source.read1(size), self.head[size:]
        buffer[: len(block)] = block
        return len(block)


@contextmanager
def write_atomically(path: FilePath) -> Iterator[TextIO]:
    """A UTF-8 file that takes the place of `path` only if the block ends without an error.

    A name that ends in `.gz` is gzipped, and `-` is standard output.
    """
    if path == "-":
        yield sys.stdout
        return
    with replace_atomically(path) as draft, ExitStack() as files:
        stream: Any = files.enter_context(open(draft, "wb"))
        if os.fspath(path).endswith(".gz"):
            stream = files.enter_context(gzip.GzipFile("", "wb", 6, stream, mtime=0))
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
    with _blaming(path):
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
    with _blaming(path):
        draft.mkdir(parents=True)
    try:
        yield draft
        for file in filter(Path.is_file, draft.rglob("*")):
            _flush_to_disk(file)
        if overwrite and target.exists():
            target.rename(former)
        with _blaming(path):
            draft.replace(target)
    finally:
        if former.exists() and not target.exists():
            former.rename(target)
        shutil.rmtree(draft, ignore_errors=True)
        shutil.rmtree(former, ignore_errors=True)


def _name_beside(target: Path) -> Path:
    return target.with_name(f".{target.name[:48]}.{secrets.token_hex(4)}.partial")


def _flush_to_disk(file: Path) -> None:
    with open(file, "r+b") as stream:
        os.fsync(stream.fileno())


@contextmanager
def _blaming(path: FilePath) -> Iterator[None]:
    """Let a failure name the path that the user gave, rather than the draft."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
