"""How Penn brackets spell words and labels: escapes, function tags and traces."""

import json
import re
from functools import lru_cache

BRACKETS = {"-LRB-": "(", "-RRB-": ")", "-LSB-": "[", "-RSB-": "]", "-LCB-": "{", "-RCB-": "}"}
#: The tag of a trace.
TRACE_TAG = "-NONE-"
#: A leaf of a tree with gaps, such as `2=up`.
WITH_POSITION = re.compile(r"(?P<position>[0-9]{1,9})=(?P<word>.+)", re.DOTALL)
#: A word with a bracket or a quote in it, as `str(multitree)` prints it: `"("` or `"\""`.
QUOTED_WORD = (
    r'(?<!\S)"'  # a quote that starts a token,
    r'(?![^"\s]*\)\()'  # and is no word of its own before the next phrase, as in `")(`,
    r'(?=[^"\s]*?(?:[()]|\\"))'  # with a bracket or an escaped quote ahead;
    r'(?:[^"\\\s]|\\["\\])++'  # the word;
    r'"(?![^\s)])'  # a quote that ends the token
)

_ESCAPES = {
    **BRACKETS,
    **{f"#{name[1:-1]}#": bracket for name, bracket in BRACKETS.items()},  # disco-dop's
    **{f"\\{character}": character for character in "()/*"},
}
_CODE_POINT = r"<U\+(?!D[89A-F])(?P<code>[0-9A-F]{4})>"
_ESCAPE = re.compile("|".join([*map(re.escape, _ESCAPES), _CODE_POINT]))
_QUOTED_WORD = re.compile(QUOTED_WORD)
_NEEDS_CODE_POINT = re.compile(
    r"[\s\x00-\x1f\ufeff]"  # what would end a token, or be dropped
    r"|\u0338"  # the stroke that would turn the = of a position into ≠
    r'|<(?=U\+)|#(?=[LR][RSC]B#)|\\(?=[/*"])'  # what would start an escape
    r"|-(?=[LR][RSC]B[-()])"  # the same for -LRB- and its like,
    r"(?!(?<!.-)[LR][RSC]B-\Z)"  # unless that is the whole word
)

# The Penn Treebank's phrase labels and function tags. They tell a phrase that stands right above
# a word from a part of speech with a hyphen in it, such as the Brown corpus's NP-TL.
_PHRASE_LABEL = re.compile(
    r"""
    (?: S | SBARQ? | SINV | SQ | (?:WH)?(?:NP|PP|ADJP|ADVP) | VP | CONJP | FRAG | INTJ | LST | NAC
      | NML | NX | PRN | PRT | QP | RRC | UCP )
    (?: [-=] (?: \d+ | ADV | NOM | DTV | LGS | PRD | PUT | SBJ | OBJ | TPC | VOC | BNF | DIR | EXT
               | LOC | MNR | PRP | TMP | CLR | CLF | HLN | TTL ) )*
    """,
    re.VERBOSE,
)
_FUNCTION_TAGS = re.compile(r"(?<=.)[-=].*")
_TRACE = re.compile(r"\*(?:(?:T|U|\?|NOT|RNR|ICH|EXP|PPA|PRO|pro|OP)\*(?:-\d+)?|-\d+)")


def unescape(token: str) -> str:
    r"""The word that a leaf stands for.

    >>> [unescape(token) for token in ("-LRB-", "#RRB#", r"\(", r"1\/2", "10<U+0020>000")]
    ['(', ')', '(', '1/2', '10 000']
    """
    if token[0] == '"' and _QUOTED_WORD.fullmatch(token):
        return json.loads(token, strict=False)
    return _ESCAPE.sub(_unescaped, token)


def _unescaped(escape: re.Match[str]) -> str:
    return chr(int(escape["code"], 16)) if escape["code"] else _ESCAPES[escape[0]]


def escape(word: str) -> str:
    """A word or a label as one token. One that is `-LRB-` or its like is spelled so already.

    >>> escape("f(x)"), escape("10 000"), escape("-LRB-")
    ('f-LRB-x-RRB-', '10<U+0020>000', '-LRB-')
    """
    token = _NEEDS_CODE_POINT.sub(lambda match: code_point(match[0]), word)
    return token.replace("(", "-LRB-").replace(")", "-RRB-")


def code_point(character: str) -> str:
    """The escape that any character of the basic plane can take."""
    return f"<U+{ord(character):04X}>"


@lru_cache(maxsize=2**12)
def is_phrase_label(label: str) -> bool:
    """Whether this is one of the Penn Treebank's phrase labels, with or without function tags."""
    return bool(_PHRASE_LABEL.fullmatch(label))


@lru_cache(maxsize=2**12)
def without_function_tags(label: str) -> str:
    """A phrase's label up to its first `-` or `=`.

    >>> without_function_tags("NP-SBJ=2"), without_function_tags("-LRB-")
    ('NP', '-LRB-')
    """
    return label if label.startswith("-") else _FUNCTION_TAGS.sub("", label)


def is_untagged_trace(token: str, label: str, is_only_child: bool) -> bool:
    """Whether a leaf right under the phrase `label` is a trace, though no tag says so."""
    if token == "*":
        return is_only_child and is_phrase_label(label)
    if token == "0":  # the complementizer or relative pronoun that is left out
        return is_phrase_label(label) and label.startswith(("SBAR", "WH"))
    return bool(_TRACE.fullmatch(token))
