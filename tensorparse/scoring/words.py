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


def plain_words(text: str) -> ScoredWords:
    """Lower case, with punctuation split off, and a script without spaces in grapheme clusters.

    >>> plain_words("On Friday, Pat went to 東京.")
    ('on', 'friday', ',', 'pat', 'went', 'to', '東', '京', '.')
    """
    return tuple(_SPLIT_ALL_SCRIPTS(text.lower().split()))


def first_release_words(text: str) -> ScoredWords:
    """The words as release 0.1 split them, which left Thai and its like whole."""
    return tuple(_SPLIT(_CHINESE_OR_KANA.sub(r" \1 ", " ".join(text.lower().split()))))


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

    def known(word: str) -> str | None:
        return next((w for w in (word, word.lower(), word.capitalize()) if w in vocabulary), None)

    words: list[str] = []
    for token in normalize(text).split():
        for part in [token] if known(token) else _SPLIT(token):
            clusters = space_out(part).split()
            is_known_in_clusters = not known(part) and all(map(known, clusters))
            words += [
                known(word) or word for word in (clusters if is_known_in_clusters else [part])
            ]
    return tuple(words)
