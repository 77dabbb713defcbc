"""From raw text to the words that are compared."""

import re
from collections.abc import Container

from tensorparse.formats.preprocessing import Preprocessing
from tensorparse.formats.text import normalize

Words = tuple[str, ...]
#: A reference and a translation, in that order.
Pair = tuple[Words, Words]

_SPLIT = Preprocessing(tokenize=True)
# Kana and Chinese characters are written without spaces, so each is taken for a word.
_UNSPACED = re.compile("([\u3040-\u30ff\u3400-\u9fff\uf900-\ufaff\U00020000-\U0003134f])")


def plain_words(text: str) -> Words:
    """
    >>> plain_words("On Friday, Pat went to 東京.")
    ('on', 'friday', ',', 'pat', 'went', 'to', '東', '京', '.')
    """
    return tuple(_SPLIT(_UNSPACED.sub(r" \1 ", " ".join(text.lower().split()))))


def known_words(text: str, vocabulary: Container[object]) -> Words:
    """The words as a grammar spells them: punctuation is split off and case changed where needed.

    >>> known_words("The U.S. won, Pat.", {"the", "U.S.", "won", "Pat"})
    ('the', 'U.S.', 'won', ',', 'Pat', '.')
    """

    def known(word: str) -> str | None:
        return next((w for w in (word, word.lower(), word.capitalize()) if w in vocabulary), None)

    words: list[str] = []
    for token in normalize(text).split():
        parts = [token] if known(token) else _SPLIT(token)
        words += [known(part) or part for part in parts]
    return tuple(words)
