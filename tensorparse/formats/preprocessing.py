"""How raw text becomes words. A model remembers it, so that new input is treated alike."""

import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

from tensorparse.errors import InputError
from tensorparse.formats.text import normalize, tokenize


@dataclass(frozen=True)
class Preprocessing:
    """
    >>> Preprocessing(tokenize=True, lowercase=True)("„Hello“, it's 3.5 km.")
    ['„', 'hello', '“', ',', "it's", '3.5', 'km', '.']
    >>> Preprocessing()("Hello, world")
    ['Hello,', 'world']
    """

    tokenize: bool = False
    lowercase: bool = False

    def __call__(self, sentence: str | Sequence[str]) -> list[str]:
        if isinstance(sentence, str):
            words = tokenize(sentence)
        elif isinstance(sentence, Sequence) and all(isinstance(word, str) for word in sentence):
            words = list(sentence)
        else:
            raise InputError(f"a sentence is a string or a list of strings, not {sentence!r:.60}")
        if self.tokenize:
            words = tokenize(_split_punctuation(normalize(" ".join(words))))
        return [self.word(word) for word in words]

    def word(self, word: str) -> str:
        return normalize(word.lower() if self.lowercase else word)


def _split_punctuation(text: str) -> str:
    """The tokenizer of BLEU's reference script, helped with the punctuation beyond ASCII."""
    if not text.isascii():
        text = "".join(f" {c} " if _stands_alone(c) else c for c in text.replace("’", "'"))
    return _tokenizer()(text)


def _stands_alone(character: str) -> bool:
    return not character.isascii() and unicodedata.category(character).startswith(("P", "Sc"))


@cache
def _tokenizer() -> Callable[[str], str]:
    from sacrebleu.tokenizers.tokenizer_13a import Tokenizer13a

    return Tokenizer13a()
