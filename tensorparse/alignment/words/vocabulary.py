"""The words of one language, each seen at several levels of detail."""

from collections.abc import Sequence
from functools import cached_property

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorparse.alignment.words.spelling import romanize

#: A stem is the first letters of a romanized word. The last level is the word itself.
STEM_LENGTHS = (3, 5)
LEVELS = len(STEM_LENGTHS) + 1


class Vocabulary:
    """Lower-cased words with their frequencies.

    At each level the forms are numbered from 0, and all unknown forms share the next number.
    """

    def __init__(self, words: Sequence[str], frequencies: Int[Tensor, " words"]) -> None:
        self.words, self.frequencies = list(words), frequencies
        self.spellings = [romanize(word) for word in words]
        self._forms = [[word[:size] for word in self.spellings] for size in STEM_LENGTHS]
        self._forms.append(self.words)
        self._numbers = [
            {form: number for number, form in enumerate(dict.fromkeys(forms))}
            for forms in self._forms
        ]

    def __len__(self) -> int:
        return len(self.words)

    def size(self, level: int) -> int:
        """The number of forms, the unknown one included."""
        return len(self._numbers[level]) + 1

    @cached_property
    def forms(self) -> Int[Tensor, "levels words"]:
        """The number of each word's form at each level."""
        return self._number(self)

    def find(self, other: "Vocabulary") -> Int[Tensor, "levels words"]:
        """The numbers that the words of another vocabulary have in this one."""
        return self.forms if other is self else self._number(other)

    def shares(self, level: int) -> Float[Tensor, " forms"]:
        """Each form's relative frequency. An unknown form counts as seen once."""
        counts = self.frequencies.new_zeros(self.size(level))
        counts.index_add_(0, self.forms[level], self.frequencies)
        return counts.clamp(min=1).float() / counts.sum().clamp(min=1)

    def _number(self, other: "Vocabulary") -> Int[Tensor, "levels words"]:
        rows = [
            [numbers.get(form, len(numbers)) for form in forms]
            for numbers, forms in zip(self._numbers, other._forms, strict=True)
        ]
        return torch.tensor(rows, dtype=torch.long, device=self.frequencies.device)
