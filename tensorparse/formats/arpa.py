"""ARPA files: back-off n-gram language models, in log10."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorparse.errors import FormatError
from tensorparse.formats.text import (
    FilePath,
    display_name,
    located,
    normalize,
    read_lines,
    warn,
    write_atomically,
)

# The markers have ids apart from the words, so that a word spelled `<s>` is only a word.
UNKNOWN, BEGIN, END = 0, 1, 2
MARKERS = ("<unk>", "<s>", "</s>")

_IMPOSSIBLE = -99.0
_MAX_ORDER = 32
_COUNT = re.compile(r"ngram\s+([0-9]{1,9})\s*=\s*([0-9]{1,18})")
_IRSTLM_VARIANT = re.compile(r"[iq]ARPA\b")
_ESCAPE = re.compile(r"<U\+(00[0-7][0-9A-F])>")
_NEEDS_ESCAPE = re.compile(r"[ \t\r\n\0]|<(?=U\+)|^<(?=(?:unk|UNK|s|/s)>\Z)")
_LARGEST = 1e30
_LINES_AT_ONCE = 2**12
_EMPTY_WORD = "<U+2205>"


@dataclass(frozen=True)
class NGrams:
    """The n-grams of one length. Id `len(MARKERS) + i` is word `i` of the vocabulary."""

    words: Int[Tensor, "count length"]
    log10_probs: Float[Tensor, " count"]
    backoffs: Float[Tensor, " count"]


def read_arpa(path: FilePath, encoding: str | None = None) -> tuple[list[str], list[NGrams]]:
    """The vocabulary, and the n-grams of each length from 1 up, as the file lists them."""
    name = display_name(path)
    lines = _filled_lines(path, encoding)
    _skip_preamble(lines, name)
    counts: list[int] = []
    number, line = next(lines)
    while (count := _COUNT.fullmatch(line)) and int(count[1]) == len(counts) + 1:
        counts.append(int(count[2]))
        number, line = next(lines)
    if not 1 <= len(counts) <= _MAX_ORDER:
        raise FormatError(f"expected `ngram N=COUNT` for 1 to {_MAX_ORDER} orders", name, number)

    vocabulary, sections = _WordIds(), []
    for length, promised in enumerate(counts, start=1):
        if line != (header := f"\\{length}-grams:"):
            raise FormatError(f"expected {header}, found {_quote(line)}", name, number)
        ngrams, number, line = _read_section(lines, length, vocabulary, name)
        if len(ngrams.words) != promised:
            cause = f"the header promises {promised} {length}-grams, but there are"
            raise FormatError(f"{cause} {len(ngrams.words)}", name, number)
        sections.append(ngrams)
    if line != "\\end\\":
        raise FormatError(f"expected \\end\\, found {_quote(line)}", name, number)
    if END not in sections[0].words:
        warn("the model has no </s>, so the end of every sentence scores -100", name)
    return list(vocabulary.words), sections


def _skip_preamble(lines: Iterator[tuple[int, str]], name: str) -> None:
    """Read up to the line that starts the model."""
    for number, line in lines:
        if line == "\\data\\":
            return
        if variant := _IRSTLM_VARIANT.match(line):
            raise FormatError(
                f"this is IRSTLM's {variant[0]} format, whose numbers are not ARPA's; "
                "convert it with `compile-lm --text=yes`, from the model before any quantizing",
                name,
                number,
            )
    raise FormatError("there is no \\data\\ line, so this is not an ARPA language model", name)


def write_arpa(path: FilePath, vocabulary: list[str], sections: list[NGrams]) -> None:
    """Write what `read_arpa` reads. A character that would mislead it is spelled `<U+003C>`."""
    spellings = [*MARKERS, *map(_escape, vocabulary)]
    with write_atomically(path) as file:
        file.write("\\data\\\n")
        file.writelines(f"ngram {n}={len(s.words)}\n" for n, s in enumerate(sections, start=1))
        for length, ngrams in enumerate(sections, start=1):
            file.write(f"\n\\{length}-grams:\n")
            rows = ngrams.words.tolist(), ngrams.log10_probs.tolist(), ngrams.backoffs.tolist()
            for words, log10_prob, backoff in zip(*rows, strict=True):
                entry = f"{log10_prob:.9g}\t{' '.join([spellings[word] for word in words])}"
                file.write(f"{entry}\t{backoff:.9g}\n" if backoff else f"{entry}\n")
        file.write("\n\\end\\\n")


class _WordIds(dict[str, int]):
    """Ids by spelling in the file. Spellings that differ only in Unicode form share an id."""

    def __init__(self) -> None:
        super().__init__({marker: index for index, marker in enumerate(MARKERS)})
        self["<UNK>"] = UNKNOWN
        self.words: dict[str, int] = {}

    def __missing__(self, spelling: str) -> int:
        return self.words[normalize(_unescape(spelling))]

    def add(self, spelling: str) -> int:
        if spelling not in self:
            word = normalize(_unescape(spelling))
            self[spelling] = self.words.setdefault(word, len(MARKERS) + len(self.words))
        return self[spelling]


def _filled_lines(path: FilePath, encoding: str | None) -> Iterator[tuple[int, str]]:
    """The lines that hold something, with their numbers, and an empty one for the file's end."""
    number = 0
    for number, line in enumerate(read_lines(path, encoding), start=1):
        if line := line.strip(" \t"):
            yield number, line
    yield number, ""


def _read_section(
    lines: Iterator[tuple[int, str]], length: int, vocabulary: _WordIds, name: str
) -> tuple[NGrams, int, str]:
    """The n-grams up to the next header, then that header's line number and text."""
    find_id = vocabulary.add if length == 1 else vocabulary.__getitem__
    blocks: list[NGrams] = []
    numbers: list[int] = []
    entries: list[str] = []
    for number, line in lines:
        has_ended = not line or line[0] == "\\"
        if has_ended or len(entries) == _LINES_AT_ONCE:
            try:
                blocks.append(_parse_entries(entries, length, find_id))
            except FormatError:
                # One line at a time, to tell which is at fault.
                for own_number, entry in zip(numbers, entries, strict=True):
                    with located(name, own_number):
                        _parse_entries([entry], length, find_id)
                raise
            numbers, entries = [], []
        if has_ended:
            break
        numbers.append(number)
        entries.append(line)
    ngrams = NGrams(
        torch.cat([block.words for block in blocks]),
        torch.cat([block.log10_probs for block in blocks]),
        torch.cat([block.backoffs for block in blocks]),
    )
    return ngrams, number, line


def _parse_entries(entries: list[str], length: int, find_id: Callable[[str], int]) -> NGrams:
    """The n-grams of some lines, all at once. An error quotes the first line."""
    text = " \n ".join([*entries, ""]).replace("\t", " ")
    fields = np.fromiter(filter(None, text.split(" ")), object)
    ends = np.flatnonzero(fields == "\n")
    sizes = np.diff(ends, prepend=-1) - 1
    starts, has_backoff = ends - sizes, sizes == length + 2
    if not (has_backoff | (sizes == length + 1)).all():
        cause = f"expected a log probability, {length} word(s) and perhaps a back-off"
        raise FormatError(f"{cause}, found {_quote(entries[0])}")
    try:
        log10_probs, backoffs = fields[starts].astype(float), np.zeros(len(entries))
        backoffs[has_backoff] = fields[ends[has_backoff] - 1].astype(float)
        spellings = fields[starts[:, None] + np.arange(1, length + 1)]
        words = np.fromiter(map(find_id, spellings.ravel().tolist()), np.int64)
    except KeyError as error:
        raise FormatError(f"the word {error} is not among the 1-grams") from None
    except ValueError:
        cause = f"a log probability or back-off is not a number in {_quote(entries[0])}"
        raise FormatError(cause) from None
    if not ((log10_probs < _LARGEST) & (backoffs < _LARGEST)).all():
        raise FormatError(f"a number is NaN or too large in {_quote(entries[0])}")
    table = torch.from_numpy(words.reshape(spellings.shape))
    return NGrams(table, _finite(log10_probs), _finite(backoffs))


def _finite(values: np.ndarray) -> Float[Tensor, " count"]:
    tensor = torch.from_numpy(values).float()
    return tensor.masked_fill(tensor == -math.inf, _IMPOSSIBLE)


def _quote(line: str) -> str:
    return repr(line[:60]) if line else "the end of the file"


def _escape(word: str) -> str:
    """A spelling that holds no space, and that is no marker."""
    return _NEEDS_ESCAPE.sub(lambda match: f"<U+{ord(match[0]):04X}>", word) or _EMPTY_WORD


def _unescape(spelling: str) -> str:
    if spelling == _EMPTY_WORD:
        return ""
    return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), spelling)
