"""How alike two words are spelled, in any scripts."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from anyascii import anyascii
from einops import rearrange, repeat
from jaxtyping import Int, UInt8
from torch import Tensor

from tensorparse.alignment.words.fusing import is_fused

#: Grades 0 to 9 are tenths of shared letters. Equal words are set apart, and short ones among them
#: again, since those are often equal by chance.
GRADES = 12
_EQUAL_AND_SHORT, _EQUAL = 10, 11
#: Words are compared by this many of their first letters.
_LETTERS = 24
_ASCII = 128
#: The fused loop pads a sentence to a multiple of this, so that whole vectors cover it.
_LANES = 32
_PAIRS_AT_ONCE = 2**19


def romanize(word: str) -> str:
    """
    >>> romanize("Москва"), romanize("Straße")
    ('moskva', 'strasse')
    """
    return (word if word.isascii() else anyascii(word) or word).lower()


def common_letters(
    sources: Sequence[str], targets: Sequence[str], pairs: Int[Tensor, "pairs 2"]
) -> Int[Tensor, " pairs"]:
    """The length of the longest common subsequence of the first 24 letters of ASCII words.

    >>> common_letters(["night"], ["nacht", "day"], torch.tensor([[0, 0], [0, 1]])).tolist()
    [3, 0]
    """
    source_letters = _letters(sources, pairs.device)
    target_letters = _letters(targets, pairs.device)
    return _common_letters(source_letters, target_letters, *pairs.unbind(1))


class RomanizedWords(NamedTuple):
    """The romanized words of one side of a text."""

    letters: UInt8[Tensor, "words letters"]
    sizes: Int[Tensor, " words"]
    """The number of letters that are compared."""
    identities: Int[Tensor, " words"]
    """Equal spellings have one number, on both sides."""
    grade_if_equal: Int[Tensor, " words"]


class SpellingLikeness:
    """Grades the likeness of any source word and any target word.

    >>> likeness = SpellingLikeness(["night"], ["nacht", "night"], torch.device("cpu"))
    >>> likeness.grades(torch.tensor([[0]]), torch.tensor([[0, 1]])).tolist()
    [[[5, 11]]]
    """

    def __init__(
        self, sources: Sequence[str], targets: Sequence[str], device: torch.device
    ) -> None:
        identities: dict[str, int] = {}

        def spellings(words: Sequence[str]) -> RomanizedWords:
            sizes = [min(len(word), _LETTERS) for word in words]
            numbers = [identities.setdefault(word, len(identities)) for word in words]
            equal = [_EQUAL_AND_SHORT if len(w) <= 3 and w.isalpha() else _EQUAL for w in words]
            columns = torch.tensor([sizes, numbers, equal], dtype=torch.int32, device=device)
            return RomanizedWords(_letters(words, device), *columns)

        self.source, self.target = spellings(sources), spellings(targets)

    def grades(
        self, sources: Int[Tensor, "B N"], targets: Int[Tensor, "B M"]
    ) -> Int[Tensor, "B N M"]:
        """A grade in `range(GRADES)` for each source word with each target word of its row."""
        source = RomanizedWords(*(column[sources] for column in self.source))
        target = RomanizedWords(*(column[targets] for column in self.target))
        (batch, n), m = sources.shape, targets.shape[1]
        if is_fused(sources.device, batch * n * m):
            from tensorparse.alignment.words.fused_loops import likeness_grades, run

            grades = sources.new_empty(batch, n, m, dtype=torch.int32)
            of_targets = target.letters, target.sizes, target.identities
            lanes = math.ceil(n / _LANES) * _LANES
            run(likeness_grades, batch, *source, *of_targets, grades, lanes=lanes)
            return grades

        rows = torch.arange(batch * n, device=sources.device)
        columns = torch.arange(batch * m, device=sources.device)
        common = _common_letters(
            rearrange(source.letters, "b n letter -> (b n) letter"),
            rearrange(target.letters, "b m letter -> (b m) letter"),
            repeat(rows, "word -> (word m)", m=m),
            repeat(columns.view(batch, m), "b m -> (b n m)", n=n),
        ).view(batch, n, m)
        # One more letter a side keeps a chance match between short words from counting for much.
        sizes = source.sizes[:, :, None] + target.sizes[:, None, :] + 2
        equal = source.identities[:, :, None] == target.identities[:, None, :]
        return torch.where(equal, source.grade_if_equal[:, :, None], 20 * common // sizes)


def _common_letters(
    source_letters: UInt8[Tensor, "sources letters"],
    target_letters: UInt8[Tensor, "targets letters"],
    sources: Int[Tensor, " pairs"],
    targets: Int[Tensor, " pairs"],
) -> Int[Tensor, " pairs"]:
    """A row of the usual table is held as the bits of one integer (Allison and Dix).

    A bit is set where the row does not rise, and each carry out of the top is one more letter.
    """
    bits = (source_letters > 0).int() << torch.arange(_LETTERS, device=sources.device).int()
    # places[word, letter] has a bit for each position at which the word has that letter.
    places = bits.new_zeros(len(bits), _ASCII).scatter_add_(1, source_letters.long(), bits)
    by_position = rearrange(target_letters, "word position -> position word")
    by_position = by_position[by_position.any(1).bool()].contiguous()
    lengths = []
    for rows, words in zip(
        (sources * _ASCII).split(_PAIRS_AT_ONCE), targets.split(_PAIRS_AT_ONCE), strict=True
    ):
        length = torch.zeros_like(rows, dtype=torch.int32)
        unmatched = length + (2**_LETTERS - 1)
        for letters in by_position:
            matches = unmatched & places.take(rows + letters.index_select(0, words))
            total = unmatched + matches
            length += total >> _LETTERS
            unmatched = (total | (unmatched - matches)) & (2**_LETTERS - 1)
        lengths.append(length)
    return torch.cat(lengths)


def _letters(words: Sequence[str], device: torch.device) -> UInt8[Tensor, "words letters"]:
    text = "".join(word[:_LETTERS].ljust(_LETTERS, "\0") for word in words)
    codes = np.frombuffer(text.encode("ascii", "replace"), np.uint8)
    return torch.tensor(codes, device=device).view(-1, _LETTERS)
