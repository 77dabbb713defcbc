"""How raw text becomes words. A model remembers it, so that new input is treated alike."""

import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import regex  # type: ignore[import-untyped]

from tensorparse.formats.sentences import Sentence, tokens_of
from tensorparse.formats.text import normalize, tokenize

# The scripts that put no spaces between words. Unicode's line-breaking class "complex context"
# holds Thai, Lao, Khmer, Burmese and the Tai scripts. The two signs are kana's marks of length.
_UNSPACED_LETTER = (
    r"[\p{Line_Break=Complex_Context}\p{Han}\p{Hiragana}\p{Katakana}\p{Bopomofo}\p{Yi}"
    r"\p{Tibetan}\p{Javanese}\p{Balinese}\p{Buginese}\p{Batak}\p{Tangut}\p{Nushu}\u30fc\uff70〆]"
)
# \X is a grapheme cluster: a letter with the marks that are written on it.
_UNSPACED_CLUSTER = regex.compile(rf"(?={_UNSPACED_LETTER})(?!\d)\X")


@dataclass(frozen=True)
class Preprocessing:
    """Called on a sentence, it gives the words.

    `tokenize` splits punctuation from words, and `split_unspaced` splits the scripts that are
    written without spaces. Models of format version 1 were trained without the latter.

    >>> Preprocessing(tokenize=True, lowercase=True)("„Hello“, it's 3.5 km.")
    ['„', 'hello', '“', ',', "it's", '3.5', 'km', '.']
    >>> Preprocessing(split_unspaced=True)("Hello, 東京")
    ['Hello,', '東', '京']
    """

    tokenize: bool = False
    lowercase: bool = False
    split_unspaced: bool = False

    def __call__(self, sentence: Sentence) -> list[str]:
        words = tokens_of(sentence)
        if self.split_unspaced:
            words = tokenize(space_out(" ".join(words)))
        if self.tokenize:
            words = tokenize(_split_punctuation(" ".join(words)))
        return [self.word(word) for word in words]

    def word(self, word: str) -> str:
        """A word that cannot be split, such as that of a lattice's arc."""
        return normalize(word.lower() if self.lowercase else word)


def space_out(text: str) -> str:
    """`text` with spaces around each grapheme cluster of a script that is written without them.

    >>> space_out("กินข้าว at noon").split()
    ['กิ', 'น', 'ข้', 'า', 'ว', 'at', 'noon']
    """
    if text.isascii():
        return text
    # These scripts may mark the end of a word with a zero-width space, which no reader sees.
    return _UNSPACED_CLUSTER.sub(r" \g<0> ", text).replace(" \u200b", " ")


def _split_punctuation(text: str) -> str:
    """The tokenizer of BLEU's reference script, helped with the punctuation beyond ASCII."""
    if not text.isascii():
        text = "".join(map(_spaced_if_punctuation, text.replace("’", "'")))
    return _tokenizer()(text)


def _spaced_if_punctuation(character: str) -> str:
    """Spaces around punctuation (P) and currency signs (Sc). ASCII is left to the tokenizer."""
    if not character.isascii() and unicodedata.category(character).startswith(("P", "Sc")):
        return f" {character} "
    return character


@cache
def _tokenizer() -> Callable[[str], str]:
    from sacrebleu.tokenizers.tokenizer_13a import Tokenizer13a

    return Tokenizer13a()
