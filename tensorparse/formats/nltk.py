"""NLTK's context-free grammars, as text (`A -> B 'c' [0.5] | "d" [0.5]`) and as objects."""

import math
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from tensorparse.errors import FormatError, InputError
from tensorparse.formats.grammar_file import GrammarFile, rewrites
from tensorparse.formats.numbers import parse_weight
from tensorparse.formats.table_builder import WORD, TableBuilder
from tensorparse.formats.text import DOUBLE_QUOTED, SINGLE_QUOTED, located, normalize
from tensorparse.structures.production import Name

_ARROW = "->|→"
_ALL_BUT_WORDS = rf"""
    | (?P<arrow> {_ARROW} )
    | (?P<name> (?: (?!{_ARROW}) [^\s"'“”‘’|\[\]\#\\] )+ )
    | (?P<weight> \[ [^\[\]]* \] )
    | (?P<bar> \| )
    | (?P<continuation> \\ \s* $ )
    | (?P<comment> \# .* )
    | (?P<stray> \S )
"""
_TOKEN = re.compile(rf"""(?P<word> "[^"]*" | '[^']*' ) {_ALL_BUT_WORDS}""", re.VERBOSE)
_TOKEN_WITH_ESCAPES = re.compile(
    rf"(?P<word> {DOUBLE_QUOTED} | {SINGLE_QUOTED} ) {_ALL_BUT_WORDS}", re.VERBOSE
)


class _NLTKToken(NamedTuple):
    kind: str | None
    text: str
    line: int


def read_nltk(lines: Iterable[str]) -> GrammarFile:
    """The grammar in some lines of text.

    >>> for production in read_nltk(["S -> 'a' S | "]).table:
    ...     print(production)
    S -> ⋈[1,2]("a" S)
    S -> ⋈[]()
    """
    builder = TableBuilder()
    start, start_line = None, None
    for tokens in _statements(lines):
        first = tokens[0]
        with located(None, first.line):
            if first.text.startswith("%"):
                start, start_line = (_start(tokens),), first.line
            elif all(token.kind != "arrow" for token in tokens):
                raise FormatError("expected a production such as `A -> B 'c'`, but there is no ->")
            elif first.kind != "name" or tokens[1].kind != "arrow":
                raise FormatError("the left-hand side must be one nonterminal")
            else:
                _add_alternatives(builder, normalize(first.text), tokens[2:])
    grammar = builder.finish(start)
    if start and not rewrites(grammar.table, start):
        raise FormatError(f"no production rewrites the start symbol {start[0]}", line=start_line)
    return grammar


def convert_nltk(grammar: Any) -> GrammarFile:
    """The grammar that an `nltk.CFG` or `nltk.PCFG` holds."""
    if not (hasattr(grammar, "productions") and hasattr(grammar, "start")):
        raise InputError(f"expected an nltk.CFG or an nltk.PCFG, not {type(grammar).__name__}")
    builder = TableBuilder()
    for production in grammar.productions():
        shape: list[int] = []
        names: list[Name] = []
        for symbol in production.rhs():
            if hasattr(symbol, "symbol"):
                shape.append(len(shape))  # Any index will do that no other nonterminal has.
                names.append(_label(symbol))
            elif not isinstance(symbol, str | int):
                raise InputError(f"a terminal must be a string or an integer, not {symbol!r:.60}")
            elif symbol != "":
                shape.append(WORD)
                names.append(plain_name(symbol))
        builder.add((_label(production.lhs()),), shape, names, _log_weight(production))
    return builder.finish((_label(grammar.start()),))


def _label(nonterminal: Any) -> Name:
    if isinstance(nonterminal, dict):  # as NLTK's feature structures are
        raise InputError(
            "this is a feature grammar, and features are not unified; "
            "give it a nonterminal for each value"
        )
    return plain_name(nonterminal.symbol())


def plain_name(symbol: object) -> Name:
    """One of NLTK's words or labels, as an integer or as a plain string with composed accents."""
    if isinstance(symbol, int):
        return symbol
    # A slice is a plain string even if `symbol` is of a subclass that prints differently.
    return normalize(symbol[:] if isinstance(symbol, str) else str(symbol))


def _log_weight(production: Any) -> float:
    weight = production.prob() if hasattr(production, "prob") else 1.0
    if not 0 <= weight < math.inf:
        raise InputError(f"the weight of {production} must be finite and not negative")
    return math.log(weight) if weight else -math.inf


def has_escaped_quotes(line: str) -> bool:
    r"""Whether a backslash escapes a quote in this line. NLTK itself takes it for a character.

    >>> has_escaped_quotes(r"N -> 'baker\'s'"), has_escaped_quotes(r"SYM -> '\' | '/'")
    (True, False)
    """
    if not re.search(r"""\\['"]""", line) or _has_strays(_TOKEN_WITH_ESCAPES, line):
        return False
    if _has_strays(_TOKEN, line):
        return True
    # Where both readings are possible, NLTK's stands unless a word runs into what follows it.
    for match in _TOKEN.finditer(line):
        ends_in_backslash = match.lastgroup == "word" and match[0][-2] == "\\"
        following = line[match.end() : match.end() + 1]
        if ends_in_backslash and following not in ("", " ", "\t", "|", "["):
            return True
    return False


def _has_strays(pattern: re.Pattern[str], line: str) -> bool:
    return any(match.lastgroup == "stray" for match in pattern.finditer(line))


def _statements(lines: Iterable[str]) -> Iterator[list[_NLTKToken]]:
    """The tokens of each line together with its continuations."""
    tokens: list[_NLTKToken] = []
    for number, line in enumerate(lines, start=1):
        tokens += _tokens(line, number)
        if tokens and tokens[-1].kind == "continuation":
            tokens.pop()
        elif tokens:
            yield tokens
            tokens = []
    if tokens:
        yield tokens


def _tokens(line: str, number: int) -> Iterator[_NLTKToken]:
    escapes = "\\" in line and has_escaped_quotes(line)
    pattern = _TOKEN_WITH_ESCAPES if escapes else _TOKEN
    for match in pattern.finditer(line):
        kind, text = match.lastgroup, match[0]
        if kind == "stray":
            fault = "is never closed" if text in "\"'[" else "is out of place"
            advice = "; a word needs plain quotes" if text in "“”‘’" else ""
            raise FormatError(f"the {text} in column {match.end()} {fault}{advice}", line=number)
        if kind == "word" and escapes:
            text = re.sub(r"""\\(['"\\])""", r"\1", text)
        if kind != "comment":
            yield _NLTKToken(kind, text, number)


def _start(tokens: list[_NLTKToken]) -> str:
    *directive, symbol = tokens
    if "".join(token.text for token in directive) != "%start" or symbol.kind != "name":
        raise FormatError("the only directive is `%start`, followed by one nonterminal")
    return normalize(symbol.text)


def _add_alternatives(builder: TableBuilder, lhs: str, tokens: list[_NLTKToken]) -> None:
    shape: list[int] = []
    names: list[str] = []
    log_weight = None
    final_bar = _NLTKToken("bar", "|", line=0)  # ends the last alternative like the others
    for kind, text, line in [*tokens, final_bar]:
        if kind == "bar":
            builder.add((lhs,), shape, names, log_weight or 0.0)
            shape, names, log_weight = [], [], None
        elif kind == "arrow":
            raise FormatError("there is a second ->", line=line)
        elif kind == "weight":
            if log_weight is not None:
                raise FormatError(f"{text} is a second weight; is a | missing?", line=line)
            with located(None, line):
                log_weight = parse_weight(text[1:-1])
        elif kind == "name":
            shape.append(len(shape))
            names.append(normalize(text))
        elif len(text) > 2:  # '' is the empty string, since no word is empty.
            shape.append(WORD)
            names.append(normalize(text[1:-1]))
