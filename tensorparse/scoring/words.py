"""From raw text to the words that are compared."""

import re
from collections.abc import Container, Iterable

from tensorparse.formats.preprocessing import Preprocessing, space_out
from tensorparse.formats.text import normalize

ScoredWords = tuple[str, ...]
#: A reference and a translation, in that order.
ScoredPair = tuple[ScoredWords, ScoredWords]

_SPLIT = Preprocessing(tokenize=True)
_SPLIT_ALL_SCRIPTS = Preprocessing(tokenize=True, split_unspaced=True)
_CHINESE_OR_KANA = re.compile("([\u3040-\u30ff\u3400-\u9fff\uf900-\ufaff\U00020000-\U0003134f])")


def lengths_of(pairs: Iterable[ScoredPair]) -> list[tuple[int, int]]:
    """The number of words on the two sides of each pair."""
    return [(len(reference), len(translation)) for reference, translation in pairs]


def plain_words(text: str) -> ScoredWords:
    """Lower case, with punctuation split off, and a script without spaces in grapheme clusters.

    >>> plain_words("On Friday, Pat went to 東京.")
    ('on', 'friday', ',', 'pat', 'went', 'to', '東', '京', '.')
    """
    return tuple(_SPLIT_ALL_SCRIPTS(text.lower().split()))


def first_release_words(text: str) -> ScoredWords:
    """The words as release 0.1 split them, which left Thai and its like whole."""
    lower_case = " ".join(text.lower().split())
    return tuple(_SPLIT(_CHINESE_OR_KANA.sub(r" \1 ", lower_case)))


def holds_unsplit_words(vocabulary: Iterable[str]) -> bool:
    """Whether a model was trained on text in which a script without spaces was left whole."""
    return any(
        len(space_out(word).split()) > 1 and not _CHINESE_OR_KANA.search(word)
        for word in vocabulary
    )


def known_words(text: str, vocabulary: Container[object]) -> ScoredWords:
    """The words as a grammar spells them: punctuation is split off and case changed where needed.

    >>> known_words("The U.S. won, Pat.", {"the", "U.S.", "won", "Pat"})
    ('the', 'U.S.', 'won', ',', 'Pat', '.')
    """

    def known_spelling(word: str) -> str | None:
        for spelling in word, word.lower(), word.capitalize():
            if spelling in vocabulary:
                return spelling
        return None

    words: list[str] = []
    for token in normalize(text).split():
        parts = [token] if known_spelling(token) else _SPLIT(token)
        for part in parts:
            # A script without spaces is split only if the grammar knows it that way.
            clusters = space_out(part).split()
            if not known_spelling(part) and all(map(known_spelling, clusters)):
                words += clusters
            else:
                words.append(part)
    return tuple(known_spelling(word) or word for word in words)
