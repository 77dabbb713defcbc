"""Classes that stand for the words a grammar has never seen.

The classes are ordinary terminals, so a grammar that has them keeps them in any file format.
"""

from collections.abc import Container

from tensorparse.formats.penn_spelling import BRACKETS
from tensorparse.formats.text import normalize

UNKNOWN = "<unknown-word>"
_LONGEST_SUFFIX = 3


def known_word(word: str, vocabulary: Container[str]) -> str:
    """The terminal that stands for `word`: another spelling of it, or its narrowest class.

    A vocabulary without `UNKNOWN` has not asked for this, and gets `word` back.

    >>> vocabulary = {"the", UNKNOWN, "<unknown-word:lower:ed>"}
    >>> [known_word(word, vocabulary) for word in ("The", "parsed", "1984")]
    ['the', '<unknown-word:lower:ed>', '<unknown-word>']
    """
    if word in vocabulary or UNKNOWN not in vocabulary:
        return word
    spellings = [BRACKETS.get(word, word), word.lower(), word.capitalize()]
    return next(form for form in spellings + word_classes(word) if form in vocabulary)


def word_classes(word: str) -> list[str]:
    """The classes of `word` by its shape and its ending, from the narrowest to the widest.

    >>> word_classes("Oslo")[-3:]
    ['<unknown-word:capital:o>', '<unknown-word:capital>', '<unknown-word>']
    """
    shape = _shape(word)
    lengths = range(min(_LONGEST_SUFFIX, len(word) - 2), 0, -1)
    endings = [word[-length:].lower() for length in lengths if word[-length:].isalpha()]
    names = [f"{shape}:{ending}" for ending in endings] + [shape]
    return [f"<unknown-word:{normalize(name)}>" for name in names] + [UNKNOWN]


def _shape(word: str) -> str:
    has_letter = any(character.isalpha() for character in word)
    if any(character.isdigit() for character in word):
        return "alphanumeric" if has_letter else "number"
    if not has_letter:
        return "symbol"
    if word.isupper():
        return "upper"
    if word[0].isupper():
        return "capital"
    return "hyphenated" if "-" in word else "lower"
