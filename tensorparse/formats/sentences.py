"""From a sentence, as a caller gives it, to its tokens. Every part of the package comes here."""

from collections.abc import Iterable, Iterator, Sequence

from tensorparse.errors import InputError
from tensorparse.formats.text import normalize, tokenize

#: Tokens separated by spaces, or a list of tokens.
Sentence = str | Sequence[str]


def tokens_of(sentence: Sentence, name: str = "a sentence") -> list[str]:
    """The tokens of a sentence, with composed accents. An error calls the sentence `name`.

    >>> tokens_of("10 km"), tokens_of(["10 km"])
    (['10', 'km'], ['10 km'])
    """
    if isinstance(sentence, str):
        return tokenize(sentence)
    try:
        tokens = list(sentence)
        text = " ".join(tokens)
    except TypeError:
        raise InputError(
            f"{name} must be a string or a list of strings, not {sentence!r:.60}"
        ) from None
    # Nearly all text is composed already, and one test of the whole is faster than one a token.
    return tokens if normalize(text) == text else [normalize(token) for token in tokens]


def tokens_of_each(sentences: Iterable[Sentence], name: str = "sentences") -> Iterator[list[str]]:
    """The tokens of each sentence, as they are asked for. An error calls the list `name`."""
    if isinstance(sentences, str) or not isinstance(sentences, Iterable):
        found = "one string" if isinstance(sentences, str) else f"{sentences!r:.60}"
        raise InputError(f"{name} must be a list of sentences, not {found}")
    return (tokens_of(sentence, f"{name}[{number}]") for number, sentence in enumerate(sentences))
