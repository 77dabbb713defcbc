"""NLTK's context-free grammars: `A -> B 'c' [0.5] | "d" [0.5]`."""

import re
from collections.abc import Iterable, Iterator

from tensorparse.errors import FormatError
from tensorparse.formats.rules import WORD, GrammarFile, TableBuilder, parse_weight, rewrites
from tensorparse.formats.text import located, normalize

_ARROW = "->|→"
_TOKEN = re.compile(
    rf"""
      (?P<word> "[^"]*" | '[^']*' )
    | (?P<arrow> {_ARROW} )
    | (?P<name> (?: (?!{_ARROW}) [^\s"'“”‘’|\[\]\#\\] )+ )
    | (?P<weight> \[ [^\[\]]* \] )
    | (?P<bar> \| )
    | (?P<continuation> \\ \s* $ )
    | (?P<comment> \# .* )
    | (?P<stray> \S )
    """,
    re.VERBOSE,
)

# A token's kind, its text and its line.
_Token = tuple[str | None, str, int]


def read_nltk(lines: Iterable[str]) -> GrammarFile:
    """
    >>> for production in read_nltk(["S -> 'a' S | "]).table:
    ...     print(production)
    S -> ⋈[1,2]("a" S)
    S -> ⋈[]()
    """
    builder, start, start_line = TableBuilder(), None, None
    for tokens in _statements(lines):
        kind, first, line = tokens[0]
        with located(None, line):
            if first.startswith("%"):
                start, start_line = (_start(tokens),), line
            elif all(token[0] != "arrow" for token in tokens):
                raise FormatError("expected a production such as `A -> B 'c'`, but there is no ->")
            elif kind != "name" or tokens[1][0] != "arrow":
                raise FormatError("the left-hand side must be one nonterminal")
            else:
                _add_alternatives(builder, normalize(first), tokens[2:])
    grammar = builder.finish(start)
    if start and not rewrites(grammar.table, start):
        raise FormatError(f"no production rewrites the start symbol {start[0]}", line=start_line)
    return grammar


def _statements(lines: Iterable[str]) -> Iterator[list[_Token]]:
    """The tokens of each line together with its continuations."""
    tokens: list[_Token] = []
    for number, line in enumerate(lines, start=1):
        for match in _TOKEN.finditer(line):
            if match.lastgroup == "stray":
                fault = "is never closed" if match[0] in "\"'[" else "is out of place"
                fault += "; a word needs plain quotes" if match[0] in "“”‘’" else ""
                raise FormatError(f"the {match[0]} in column {match.end()} {fault}", line=number)
            if match.lastgroup != "comment":
                tokens.append((match.lastgroup, match[0], number))
        if tokens and tokens[-1][0] == "continuation":
            tokens.pop()
        elif tokens:
            yield tokens
            tokens = []
    if tokens:
        yield tokens


def _start(tokens: list[_Token]) -> str:
    *directive, (kind, name, _) = tokens
    if "".join(text for _, text, _ in directive) != "%start" or kind != "name":
        raise FormatError("the only directive is `%start`, followed by one nonterminal")
    return normalize(name)


def _add_alternatives(builder: TableBuilder, lhs: str, tokens: list[_Token]) -> None:
    shape: list[int] = []
    names: list[str] = []
    log_weight = None
    for kind, text, line in [*tokens, ("bar", "|", 0)]:
        if kind == "bar":
            builder.add((lhs,), shape, names, log_weight or 0.0)
            shape, names, log_weight = [], [], None
        elif kind == "arrow":
            raise FormatError("there is a second ->", line=line)
        elif log_weight is not None:
            raise FormatError(f"{text} follows the weight, which must come last", line=line)
        elif kind == "weight":
            with located(None, line):
                log_weight = parse_weight(text[1:-1])
        elif kind == "name":
            shape.append(len(shape))
            names.append(normalize(text))
        elif len(text) > 2:  # '' is the empty string, since no word is empty.
            shape.append(WORD)
            names.append(normalize(text[1:-1]))
