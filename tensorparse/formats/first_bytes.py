"""What a file's first bytes say: how it is compressed and encoded, or that it is not text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable
from typing import Any

from tensorparse.errors import FormatError

# For each compression, a pattern for its first bytes, and what opens such a stream.
_COMPRESSIONS: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    "gzip": (rb"\x1f\x8b", lambda stream: gzip.GzipFile(fileobj=stream)),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", bz2.BZ2File),
    "xz": (rb"\xfd7zXZ\0", lzma.LZMAFile),
}
_NOT_TEXT = {
    rb"PK\x03\x04": "a zip file; unpack it, or save a spreadsheet as text with tabs",
    rb"\x28\xb5\x2f\xfd": "a zstd file; unpack it, or use gzip, bzip2 or xz",
    rb"7z\xbc\xaf\x27\x1c": "a 7z archive; unpack it, and give the files in it",
    rb"(?s).{257}ustar(\0| +\0)": "a tar archive; unpack it with `tar xf`, and give its files",
    rb"mmap lm http://kheafield": (
        "a binary language model of KenLM; give the ARPA file that build_binary made it from"
    ),
}
# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
# A declaration that can be read as ASCII is not in UTF-16, whatever it says.
_XML_ENCODING = re.compile(rb"""<\?xml[^>]*\sencoding=["'](?!(?i:utf|ucs))([-\w]+)""")
# The bytes that it takes to know a compression, and a tar archive.
_SHORTEST_HEAD, _TAR_HEADER = 10, 512


class PeekedStream(io.RawIOBase):
    """A stream whose first bytes are in `head`, even if it is a pipe that is slow to fill."""

    def __init__(self, source: Any, compression: str | None = None) -> None:
        self._source, self._compression = source, compression
        self.head = b""
        while self._needs_more() and (more := self._read(4096)):
            self.head += more

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        size = len(buffer)
        block = self.head[:size] or self._read(size)
        self.head = self.head[size:]
        buffer[: len(block)] = block
        return len(block)

    def _needs_more(self) -> bool:
        if b"\n" in self.head:  # A person may be waiting for the answer to this line.
            return False
        return len(self.head) < (_TAR_HEADER if b"\0" in self.head else _SHORTEST_HEAD)

    def _read(self, size: int) -> bytes:
        try:
            return self._source.read1(size)
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            # A failure of the disk has an error number, and one of decompression has none.
            if self._compression is None or getattr(error, "errno", None):
                raise
            raise FormatError(f"the {self._compression} data is damaged or cut short") from error


def unpacked(source: Any, name: str) -> PeekedStream:
    """The bytes of the text in a binary stream. What is known to be something else is refused."""
    stream = PeekedStream(source)
    for compression, (magic, decompressor) in _COMPRESSIONS.items():
        if re.match(magic, stream.head):
            stream = PeekedStream(decompressor(io.BufferedReader(stream)), compression)
            break
    for magic, what in _NOT_TEXT.items():
        if re.match(magic, stream.head):
            raise FormatError(f"this is {what}", name)
    if any(re.match(magic, stream.head) for magic, _ in _COMPRESSIONS.values()):
        raise FormatError("it is compressed twice; unpack it once", name)
    return stream


def encoding_of(stream: PeekedStream, given: str | None, name: str) -> str | None:
    """The encoding by a byte-order mark, by the caller, or by an XML declaration; else None."""
    for mark, codec in _BYTE_ORDER_MARKS.items():
        if stream.head.startswith(mark):
            return codec
    if given is not None:
        if not _is_text_encoding(given):
            raise FormatError(f"there is no text encoding named {given!r}", name)
        return given
    if b"\0" in stream.head[:256]:
        raise FormatError(
            "it holds NUL bytes, so it is either not text, or UTF-16 or UTF-32 with no "
            "byte-order mark (give --encoding, such as utf-16-le)",
            name,
        )
    if declaration := _XML_ENCODING.match(stream.head):
        if not _is_text_encoding(declared := declaration[1].decode()):
            raise FormatError(f"the encoding {declared} is unknown; give --encoding", name, 1)
        return declared
    return None


def _is_text_encoding(name: str) -> bool:
    try:
        "a".encode(name)
    except LookupError:
        return False
    return True
