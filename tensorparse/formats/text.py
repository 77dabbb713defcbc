"""What every text file shares: decoding, line ends, tokens, and the place of a fault."""

import codecs
import os
import re
import sys
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import pairwise

from tensorparse.errors import FormatError, InputError, TensorParseWarning
from tensorparse.formats.atomic_files import FilePath as FilePath
from tensorparse.formats.atomic_files import replace_atomically as replace_atomically
from tensorparse.formats.atomic_files import write_atomically as write_atomically
from tensorparse.formats.atomic_files import (
    write_directory_atomically as write_directory_atomically,
)
from tensorparse.formats.first_bytes import PeekedStream, encoding_of, unpacked

#: Patterns for a string in quotes, within which a backslash escapes the next character.
DOUBLE_QUOTED = r'"(?:[^"\\]|\\.)*+"'
SINGLE_QUOTED = r"'(?:[^'\\]|\\.)*+'"

MAX_LINE = 10_000_000  # characters
_BLOCK = 2**16  # bytes that are read at a time

# The decoder leaves the lone surrogate U+DC00 + byte for each byte that it cannot read.
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)
}
_TOKEN = re.compile(r"[^ \t\r\n]+")


def normalize(text: str) -> str:
    """The form in which words are compared: composed accents (NFC)."""
    if len(text) < 1000 or text.isascii():
        return unicodedata.normalize("NFC", text)
    # Sorting a run of combining marks takes quadratic time, so absurdly long runs are cut up.
    combining_classes = bytes(map(unicodedata.combining, text))  # 0 for all but the marks
    runs = re.finditer(rb"[^\0]{100}", combining_classes)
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
    return _lines_of(text if "\n" in text else text.replace("\r", "\n"))


def _lines_of(block: str) -> list[str]:
    lines = block.split("\n")
    if "\ufeff" in block:  # Joined files have a byte-order mark at the start of each.
        lines = [line.lstrip("\ufeff") for line in lines]
    if "\r" in block:
        lines = [line.rstrip("\r") for line in lines]
    return lines if lines[-1] else lines[:-1]


def is_blank_or_comment(line: str) -> bool:
    """Whether a line holds nothing but spaces, or starts with `#` after them."""
    return line.lstrip()[:1] in ("", "#")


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


def refuse(fault: FormatError) -> None:
    """Stop at a fault. It is what readers do by default, where they take an `on_fault`."""
    raise fault


def warn(cause: str, path: FilePath | None = None, line: int | None = None) -> None:
    """Warn of something in a file, in the form that an error would have."""
    warnings.warn(str(FormatError(cause, path, line)), TensorParseWarning, stacklevel=3)


def first_few(names: Sequence[str], most: int = 10) -> str:
    """A list of names that is short enough for a message.

    >>> first_few(["NP", "VP", "PP"], most=2)
    'NP, VP, ...'
    """
    shown = ", ".join(names[:most])
    return f"{shown}, ..." if len(names) > most else shown


def _abridged(cause: str) -> str:
    """The message with any very long token, such as one quoted from a damaged file, cut short."""
    return re.sub(r"(\S{60})\S{20,}", r"\1…", cause)


def read_lines(path: FilePath, encoding: str | None = None) -> Iterator[str]:
    r"""The lines of a file, or of standard input for `-`, without their ends, as they arrive.

    The file may be compressed with gzip, bzip2 or xz. A byte-order mark decides the encoding, then
    `encoding`; otherwise it is UTF-8, with stray bytes read as Windows-1252. A line ends at `\n`
    or `\r\n`, and at `\r` only in a file that has no `\n`.
    """
    name = display_name(path)
    lines_read, has_warned = 0, False
    try:
        with ExitStack() as files:
            source = sys.stdin.buffer if path == "-" else files.enter_context(open(path, "rb"))
            stream = unpacked(source, name)
            codec = encoding_of(stream, encoding, name)
            for block in _whole_lines(_decoded(stream, codec or "utf-8"), name):
                lines = _lines_of(block)
                if len(block) > MAX_LINE and len(lines[0]) > MAX_LINE:
                    raise FormatError(f"the line has over {MAX_LINE:,} characters")
                if (stray := _first_undecoded(block)) is not None:
                    number = lines_read + 1 + block.count("\n", 0, stray)
                    if encoding is not None or codec not in (None, "utf-8"):
                        raise FormatError(f"this is not {codec} text", name, number)
                    if not has_warned:
                        advice = "give --encoding if the file is in another encoding"
                        cause = "bytes that are not UTF-8 were read as Windows-1252"
                        warn(f"{cause}; {advice}", name, number)
                        has_warned = True
                    lines = [line.translate(_WINDOWS_1252) for line in lines]
                yield from lines
                lines_read += len(lines)
    except FormatError as error:
        if error.path is not None:
            raise
        raise FormatError(error.cause, name, lines_read + 1) from error.__cause__
    except UnicodeError as error:
        raise FormatError(f"the text cannot be decoded: {error}", name) from error


def _decoded(stream: PeekedStream, codec: str) -> Iterator[str]:
    decoder = codecs.getincrementaldecoder(codec)("surrogateescape")
    while encoded := stream.read(_BLOCK):
        yield decoder.decode(encoded)
    yield decoder.decode(b"", final=True)


def _whole_lines(pieces: Iterator[str], name: str) -> Iterator[str]:
    r"""The same text in blocks that end in `\n`, but for the last and for too long a line."""
    unfinished = ""
    # Unknown until the first \n, or until so much has come without one that it must be \r.
    line_end = None
    for piece in pieces:
        if line_end is None and "\n" in piece:
            line_end = "\n"
            first_line, _, _ = (unfinished + piece).partition("\n")
            if first_line.rstrip("\r").count("\r") > 2:
                cause = r"it holds carriage returns (\r), which end no line in a file that has \n"
                warn(cause, name, 1)
        elif line_end is None and len(unfinished) > MAX_LINE and "\r" in unfinished:
            line_end = "\r"
            piece, unfinished = unfinished + piece, ""
        if line_end == "\r":
            if "\n" in piece:
                raise FormatError(r"after many lines that end in \r comes one that ends in \n")
            piece = piece.replace("\r", "\n")
        block, end, rest = piece.rpartition("\n")
        if end or len(unfinished) > MAX_LINE:
            yield unfinished + block + end
            unfinished = ""
        unfinished += rest
    yield unfinished if line_end else unfinished.replace("\r", "\n")


def _first_undecoded(block: str) -> int | None:
    """The position of the first lone surrogate, which is the one thing that UTF-8 cannot encode."""
    try:
        block.encode()
    except UnicodeEncodeError as error:
        return error.start
    return None
