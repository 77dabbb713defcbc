"""The grammar that needs no training: it links words that are equal, or spelled alike.

The *likeness* of two words goes from 0 for unrelated ones to 1 for equal ones. The *information*
of a word is minus the log of its probability, so a match of rare words counts for more.
"""

from collections.abc import Iterable, Sequence

import torch
from einops import rearrange
from jaxtyping import Float, Int
from torch import Tensor

from tensorparse.alignment.words.spelling import common_letters, romanize
from tensorparse.scoring.bracketing import BracketingGrammar
from tensorparse.scoring.words import ScoredPair, ScoredWords

#: A word's information is guessed from its length, as so many nats for each letter and the space.
_NATS_PER_LETTER, _MOST_LETTERS = 1.2, 12
#: The log weights of a link between words that are not alike, and of an inverted node.
_UNRELATED, _INVERTED = -2.0, -3.0
#: Words are alike from this share of common letters on, and never as alike as equal words.
_CHANCE_SHARE, MOST_LIKENESS = 0.4, 0.9


class LikenessGrammar(BracketingGrammar):
    """A link gains the information of its words, as far as they are spelled alike."""

    def __init__(self, device: torch.device | str | None = None) -> None:
        super().__init__(straight=0.0, inverted=_INVERTED, device=device)

    def gains(self, pairs: Sequence[ScoredPair]) -> Float[Tensor, "B N M"]:
        return link_gains(*spelling_likeness(pairs, self.device))


def link_gains(
    likeness: Float[Tensor, "B N M"], information: Float[Tensor, "B N M"]
) -> Float[Tensor, "B N M"]:
    """The log weight of each link: from that of unrelated words up to their information."""
    return _UNRELATED + likeness * (information - _UNRELATED)


def spelling_likeness(
    pairs: Sequence[ScoredPair], device: torch.device
) -> tuple[Float[Tensor, "B N M"], Float[Tensor, "B N M"]]:
    """For each two words, their likeness from 0 to 1, and their mean information."""
    words, references, translations = number_words(pairs, device)
    # Each distinct pair of words is compared once.
    keys, pair_of_cell = (references * len(words) + translations).unique(return_inverse=True)
    first_words, second_words = keys // len(words), keys % len(words)
    word_pairs = rearrange([first_words, second_words], "side pair -> pair side")
    # Only so much of a word is compared, and counts towards its length.
    spellings = [romanize(word)[: 2 * _MOST_LETTERS] for word in words]
    letters = torch.tensor(list(map(len, spellings)), device=device)[word_pairs]
    common_share = 2 * common_letters(spellings, spellings, word_pairs) / letters.sum(1)
    over_chance = (common_share - _CHANCE_SHARE) / (1 - _CHANCE_SHARE)
    likeness = MOST_LIKENESS * over_chance.clamp(min=0)
    likeness = likeness.masked_fill(first_words == second_words, 1)
    mean_letters = letters.clamp(max=_MOST_LETTERS).sum(1) / 2
    information = _NATS_PER_LETTER * (mean_letters + 1)
    return likeness[pair_of_cell], information[pair_of_cell]


def number_words(
    pairs: Sequence[ScoredPair], device: torch.device
) -> tuple[list[str], Int[Tensor, "B N 1"], Int[Tensor, "B 1 M"]]:
    """The distinct words, and the references and the translations as their numbers, padded with 0.

    The two broadcast against each other, to a cell for each possible link.
    """
    numbers: dict[str, int] = {}

    def padded(sentences: Iterable[ScoredWords]) -> Int[Tensor, "B words"]:
        rows = [[numbers.setdefault(word, len(numbers)) for word in words] for words in sentences]
        width = max(map(len, rows))
        return torch.tensor([row + [0] * (width - len(row)) for row in rows], device=device)

    references = rearrange(padded(reference for reference, _ in pairs), "B N -> B N 1")
    translations = rearrange(padded(translation for _, translation in pairs), "B M -> B 1 M")
    return list(numbers), references, translations
