"""The words of one language, each seen at several levels of detail."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorparse.alignment.words.spelling import romanize
from tensorparse.tensors.ragged import sum_by

#: A stem is the first letters of a romanized word. The last level is the word itself.
STEM_LENGTHS = (3, 5)
LEVELS = len(STEM_LENGTHS) + 1
#: How many words, and how many endings, a link network knows by name.
FREQUENT_WORDS, COMMON_ENDINGS = 60, 40


class StemmedVocabulary:
    """Lower-cased words with their frequencies.

    A word's *form* at a level is its stem of that length, or at the last level the word itself. At
    each level the forms are numbered from 0, and all unknown forms share the next number.
    """

    def __init__(self, words: Sequence[str], frequencies: Int[Tensor, " words"]) -> None:
        self.words, self.frequencies = list(words), frequencies

    def __len__(self) -> int:
        return len(self.words)

    def size(self, level: int) -> int:
        """The number of forms, the unknown one included."""
        return len(self._numbers[level]) + 1

    @cached_property
    def spellings(self) -> list[str]:
        return [romanize(word) for word in self.words]

    @cached_property
    def forms(self) -> Int[Tensor, "levels words"]:
        """The number of each word's form at each level."""
        return self._number(self)

    def find(self, other: "StemmedVocabulary") -> Int[Tensor, "levels words"]:
        """The numbers that the words of another vocabulary have in this one."""
        return self.forms if other is self else self._number(other)

    @cached_property
    def shares(self) -> list[Float[Tensor, " forms"]]:
        """At each level, each form's relative frequency. An unknown form counts as seen once."""
        shares = []
        for level, forms in enumerate(self.forms):
            counts = sum_by(forms, self.frequencies, self.size(level))
            shares.append(counts.clamp(min=1).float() / counts.sum().clamp(min=1))
        return shares

    def identities(self, words: Sequence[str]) -> Int[Tensor, "words 2"]:
        """Each word's rank among the frequent ones here, and its ending's among the common ones.

        Ranks count from 1, and 0 stands for all others.
        """
        frequent, common = self._ranks
        rows = [(frequent.get(word, 0), common.get(_ending(word), 0)) for word in words]
        return torch.tensor(rows, dtype=torch.long, device=self.frequencies.device).view(-1, 2)

    @cached_property
    def _ranks(self) -> tuple[dict[str, int], dict[str, int]]:
        """Ties go to the word or the ending that came first."""
        frequent = self.frequencies.argsort(descending=True, stable=True)[:FREQUENT_WORDS].tolist()
        common = Counter(filter(None, map(_ending, self.words))).most_common(COMMON_ENDINGS)
        return (
            {self.words[number]: rank for rank, number in enumerate(frequent, start=1)},
            {ending: rank for rank, (ending, _) in enumerate(common, start=1)},
        )

    def _written_forms(self, level: int) -> list[str]:
        if level == len(STEM_LENGTHS):
            return self.words
        return [spelling[: STEM_LENGTHS[level]] for spelling in self.spellings]

    @cached_property
    def _numbers(self) -> list[dict[str, int]]:
        levels = (dict.fromkeys(self._written_forms(level)) for level in range(LEVELS))
        return [{form: number for number, form in enumerate(forms)} for forms in levels]

    def _number(self, other: "StemmedVocabulary") -> Int[Tensor, "levels words"]:
        rows = [
            [numbers.get(form, len(numbers)) for form in other._written_forms(level)]
            for level, numbers in enumerate(self._numbers)
        ]
        return torch.tensor(rows, dtype=torch.long, device=self.frequencies.device)


def _ending(word: str) -> str:
    """The last two letters. A short word has no ending."""
    return word[-2:] if len(word) > 3 else ""
