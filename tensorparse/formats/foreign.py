"""Files of other tools that look like ours, so that an error can say what they are."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from tensorparse.errors import FormatError

# How much of a file's start is remembered, to be looked at if reading fails.
_LINES_KEPT, _CHARACTERS_KEPT = 200, 1000


class ForeignFormat(NamedTuple):
    """What a file is and what to do, if one of its first `lines` matches `signature`."""

    signature: str
    lines: int
    explanation: str

    def matches(self, line: str) -> bool:
        """Whether the start of `line` shows this format."""
        return bool(re.match(self.signature, line[:_CHARACTERS_KEPT]))


MOSES_NBEST = ForeignFormat(
    r"\s*[0-9]+ *\|\|\|.*\|\|\|\s*[^\s|]+[=:]\s+[-0-9].*\|\|\|",
    1,
    "this is an n-best list of Moses, whose features are written `LM0= -1 -2`; "
    "a k-best list here gives each value a name, as in `LM0_0=-1 LM0_1=-2`",
)
MOSES_NBEST_AS_GRAMMAR = MOSES_NBEST._replace(
    explanation="this is an n-best list of Moses, which is a decoder's output; give a grammar"
)
KBEST_AS_GRAMMAR = ForeignFormat(
    r"\s*[0-9]+ *\|\|\|.*\|\|\|.*=.*\|\|\|\s*[-0-9]\S*\s*$",
    1,
    "this is a k-best list, which is a decoder's output; give a grammar",
)
MOSES_RULE_TABLE = ForeignFormat(
    r"[^|]+ \[[^\s\[\]]+\] \|\|\|[^|]* \[[^\s\[\]]+\] \|\|\|",
    1,
    "this is a rule table of Moses; convert `a [X][X] [X] ||| [X][X] b [X] ||| 0.5 ||| 1-0` to "
    "`[X] ||| a [X,1] ||| [1] b ||| -0.69`, with logs of the scores, or run `tensorparse train`",
)
MOSES_PHRASE_TABLE = ForeignFormat(
    r"(?!\s*\[\S+\]\s*\|)[^|]+ \|\|\| [^|]+ \|\|\|(?: [0-9][-+.0-9e]*)+ *(?:\|\|\||$)",
    1,
    "this is a phrase table of Moses; put `[X] ||| ` before each line, take logs of the scores, "
    "and give --glue",
)
FEATURE_GRAMMAR = ForeignFormat(
    r"""(?=.*->)(?:[^'"#]|'[^']*'|"[^"]*")*?\w\[\s*(?:[-+][A-Za-z]|\w+\s*=|\?\w|\])""",
    _LINES_KEPT,
    "this is a feature grammar of NLTK, and features are not unified; "
    "write a nonterminal for each value, as in `NP_sg` for `NP[NUM=sg]`",
)
GIZA_LINKS = ForeignFormat(
    r"\s*(?:# Sentence pair \(|NULL \(\{)",
    1,
    "these are links of GIZA++ (an A3 file); convert them to lines such as `0-0 1-2`, "
    "as the symal step of Moses does",
)
ARPA_MODEL = ForeignFormat(
    r"\s*\\data\\\s*$", 3, "this is an ARPA language model; give it to `translate --lm`"
)


@contextmanager
def recognising(lines: Iterable[str], *formats: ForeignFormat) -> Iterator[Iterator[str]]:
    """The same lines. If reading them fails and they are one of `formats`, the error says so."""
    first: list[tuple[int, str]] = []

    def remembered() -> Iterator[str]:
        rest = iter(lines)
        for number, line in enumerate(rest, start=1):
            if line.strip():
                first.append((number, line[:_CHARACTERS_KEPT]))
            yield line
            if len(first) == _LINES_KEPT:
                break
        yield from rest

    try:
        yield remembered()
    except FormatError as error:
        uncommented = [(number, line) for number, line in first if not line.startswith("#")]
        for format in formats:
            # The very first line counts even if it looks like a comment, as GIZA++'s does.
            for number, line in first[:1] + uncommented[: format.lines]:
                # A signature of one line explains only an error on that very line.
                explains_error = format.lines > 1 or error.line in (None, number)
                if explains_error and format.matches(line):
                    raise FormatError(format.explanation, error.path, number) from None
        raise
