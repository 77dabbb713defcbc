"""How alike two words are spelled, in any scripts."""

from collections.abc import Sequence

import torch
from anyascii import anyascii
from jaxtyping import Int
from torch import Tensor

#: Grades 0 to 9 are tenths of shared letters. Equal words are set apart, and short ones among them
#: again, since those are often equal by chance.
GRADES = 12
_EQUAL_AND_SHORT, _EQUAL = 10, 11
_LETTERS = 24
_PAIRS_AT_ONCE = 2**17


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

    A row of the usual table is held as the bits of one integer (Allison and Dix).
    """
    source_letters, target_letters = (_letters(words, pairs.device) for words in (sources, targets))
    bits = (source_letters > 0).int() << torch.arange(_LETTERS, device=pairs.device).int()
    places = bits.new_zeros(len(sources), 128).scatter_add_(1, source_letters.long(), bits)
    longest = min(_LETTERS, max(map(len, targets), default=0))
    columns = target_letters.T[:longest].contiguous()
    lengths = []
    for chunk in pairs.split(_PAIRS_AT_ONCE):
        rows, words = chunk[:, 0] * 128, chunk[:, 1].contiguous()
        length = torch.zeros_like(rows, dtype=torch.int32)
        unmatched = length + (2**_LETTERS - 1)
        for letters in columns:
            matches = unmatched & places.take(rows + letters.index_select(0, words))
            total = unmatched + matches
            length += total >> _LETTERS
            unmatched = (total | (unmatched - matches)) & (2**_LETTERS - 1)
        lengths.append(length)
    return torch.cat(lengths)


def likeness_grades(
    sources: Sequence[str], targets: Sequence[str], pairs: Int[Tensor, "pairs 2"]
) -> Int[Tensor, " pairs"]:
    """A grade in `range(GRADES)` for each pair of romanized words."""

    def column(values: list[int], side: int) -> Tensor:
        return torch.tensor(values, dtype=torch.long, device=pairs.device)[pairs[:, side]]

    sizes = sum(
        column([min(len(word), _LETTERS) for word in words], side)
        for side, words in enumerate((sources, targets))
    )
    # One more letter a side keeps a chance match between short words from counting for much.
    grades = 20 * common_letters(sources, targets, pairs) // (sizes + 2)
    numbers = {word: number for number, word in enumerate(sources)}
    equal = column([numbers[w] for w in sources], 0) == column(
        [numbers.get(w, -1) for w in targets], 1
    )
    kinds = [_EQUAL_AND_SHORT if len(w) <= 3 and w.isalpha() else _EQUAL for w in sources]
    return torch.where(equal, column(kinds, 0), grades)


def _letters(words: Sequence[str], device: torch.device) -> Int[Tensor, "words letters"]:
    text = "".join(word[:_LETTERS].ljust(_LETTERS, "\0") for word in words)
    codes = torch.tensor(list(text.encode("ascii", "replace")), dtype=torch.int32, device=device)
    return codes.view(-1, _LETTERS)
