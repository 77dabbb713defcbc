"""Native grammars (`.gmtg`), in the paper's co-indexed notation: the reader."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import torch

from tensorparse.errors import FormatError, InputError
from tensorparse.formats.features import Features
from tensorparse.formats.grammar_file import GrammarFile, rewrites
from tensorparse.formats.numbers import (
    parse_features,
    parse_number,
    parse_weight,
    without_semicolons,
)
from tensorparse.formats.table_builder import GAP, NEXT_COMPONENT, WORD, TableBuilder
from tensorparse.formats.text import DOUBLE_QUOTED, SINGLE_QUOTED, located, normalize, tokenize
from tensorparse.structures.production import Link, Name, format_link

VERSION = 1
HEADER = "# tensorparse grammar, format "

_TOKEN = re.compile(
    rf"""
      (?: {DOUBLE_QUOTED} | {SINGLE_QUOTED} ) (?:\^\d+)?       # a word
    | <{DOUBLE_QUOTED}> \S*                                    # a nonterminal of any name
    | \[ [^\[\]]*+ \]                                          # the weight
    | \{{ (?: .*? \}} (?=[ \t]|$) | .* )                       # the features
    | \# .*                                                    # a comment
    | -> | → | ;
    | \S (?: (?! -> | \[[-+.\de^]++\](?:\s|$) ) [^\s;] )*+     # a nonterminal, or a mark
    """,
    re.VERBOSE,
)
_ESCAPE = re.compile(r"\\(?:u(?P<code>[0-9a-fA-F]{4})|(?P<letter>.))")
_ESCAPED = {'"': '"', "'": "'", "\\": "\\", "n": "\n", "r": "\r", "t": "\t", "b": "\b", "f": "\f"}
# Written indexes have at most nine digits, so those from here on are free.
_FIRST_FREE_INDEX = 10**9
_CLOSERS = {"[": "]", "{": "}", '"': '"', "'": "'"}
_CLOSED = re.compile(rf"{DOUBLE_QUOTED}|{SINGLE_QUOTED}|\[.*\]|\{{.*\}}")
# Each way to write a mark, with the kind of token that it is.
_MARKS = {"/": "/", ";": ";", "_": "_", "∅": "_", "->": "->", "→": "->", "%glue": "glue"}
# These follow the right-hand side, in any order.
_NOTES = ("weight", "features", "glue")


class _NativeToken(NamedTuple):
    """`kind` is "word", "name", one of `_NOTES`, or a mark. Only a name has a `link_index`."""

    kind: str
    value: Any = None
    link_index: int | None = None


def read_native(lines: Iterable[str]) -> GrammarFile:
    """The grammar in some lines of text.

    >>> print(read_native(['X / Y -> A^1 "e" ; C^3 / D^1 A^4 D^1']).table[0])
    X/Y -> ⋈[1,2;3/1,4,1](A/D "e" C/_ _/A)
    """
    reader = _NativeReader()
    features = Features.from_rows(reader.productions(lines))
    grammar = reader.builder.finish(reader.start)
    with located(None, reader.start_line):
        if len(grammar.start) != reader.components:
            raise FormatError(
                f"the start link has {len(grammar.start)} components, "
                f"but the productions have {reader.components}"
            )
        # A saved grammar has the header, and must load even if it derives nothing.
        if not reader.has_header and not rewrites(grammar.table, grammar.start):
            raise FormatError(f"no production rewrites the start link {format_link(grammar.start)}")
    # The declared names come first, in their order, whether or not a production has them.
    declared = replace(Features.from_rows([]), names=tuple(reader.feature_names))
    features = Features.concatenate([declared, features])
    glue = torch.zeros(len(features), dtype=torch.bool, device="cpu")
    glue[reader.glue_productions] = True
    return grammar._replace(
        features=features if features.names else None, glue=glue, **reader.settings
    )


class _NativeReader:
    """What the lines so far have said."""

    def __init__(self) -> None:
        self.builder = TableBuilder()
        self.components: int | None = None
        self.start: Link | None = None
        self.start_line: int | None = None
        self.has_header = False
        self.feature_names: list[str] = []
        self.glue_productions: list[int] = []
        self.settings: dict[str, Any] = {}  # fields of `GrammarFile`

    def productions(self, lines: Iterable[str]) -> Iterator[dict[str, float]]:
        """Read all lines, and give the features of each production."""
        for number, line in enumerate(lines, start=1):
            line = line.strip()
            try:
                if line.startswith(HEADER):
                    self._header(line.removeprefix(HEADER))
                elif line.startswith("%"):
                    self._directive(line, number)
                elif tokens := _tokens(line):
                    yield self._production(tokens)
            except InputError:  # Entering `located` for every line would be slow.
                with located(None, number):
                    raise

    def _header(self, version: str) -> None:
        if version != str(VERSION):
            raise FormatError(
                f"the grammar has format {version}, but this version of tensorparse "
                f"reads format {VERSION}; upgrade it"
            )
        self.has_header = True

    def _directive(self, line: str, number: int) -> None:
        match tokenize(re.sub(r"[ \t]#.*", "", line)):
            case ["%start", _, *_]:
                if self.start is not None:
                    raise FormatError(f"the start link was given on line {self.start_line} already")
                self.start = _parse_link(_tokens(line.removeprefix("%start")))
                self.start_line = number
            case ["%max-span", words] if re.fullmatch(r"[1-9][0-9]{0,8}", words):
                self.settings["max_span"] = int(words)
            case ["%lattice-weight", weight]:
                self.settings["lattice_weight"] = parse_number(weight, "the lattice weight")
            case ["%features", *names]:
                # Release 0.1 took `A=1;B=2` for one feature `A=1;B`, and declared that name.
                names = [name for name in names if without_semicolons(name) == name]
                self.feature_names = list(dict.fromkeys(self.feature_names + names))
            case ["%weights", *fields]:
                weights = self.settings.setdefault("feature_weights", {})
                weights.update(parse_features(" ".join(fields), may_forbid=True))
            case _:
                raise FormatError(
                    "expected `%start LINK`, `%max-span N`, `%lattice-weight W`, "
                    "`%features NAME...` or `%weights NAME=W...`"
                )

    def _production(self, tokens: list[_NativeToken]) -> dict[str, float]:
        kinds = [token.kind for token in tokens]
        if "->" not in kinds:
            raise FormatError('expected a production such as `A -> B "c"`, but there is no ->')
        notes: dict[str, Any] = {}
        while tokens[-1].kind in _NOTES and tokens[-1].kind not in notes:
            note = tokens.pop()
            notes[note.kind] = note.value
        arrow = kinds.index("->")
        lhs = _parse_link(tokens[:arrow])
        self.components = self.components or len(lhs)
        if len(lhs) != self.components:
            raise FormatError(
                f"the left-hand side has {len(lhs)} components, "
                f"but earlier productions have {self.components}"
            )
        if "glue" in notes:
            self.glue_productions.append(len(self.builder))
        log_weight = parse_weight(notes["weight"]) if "weight" in notes else 0.0
        shape, names = _right_hand_side(lhs, tokens[arrow + 1 :])
        self.builder.add(lhs, shape, names, log_weight)
        return parse_features(notes["features"]) if "features" in notes else {}


def _parse_link(tokens: list[_NativeToken]) -> Link:
    names, slashes = tokens[::2], tokens[1::2]
    are_slashes = all(token.kind == "/" for token in slashes)
    are_names = all(token.kind in ("name", "_") and token.link_index is None for token in names)
    if len(tokens) % 2 == 0 or not are_slashes or not are_names:
        raise FormatError(
            "a left-hand side or a start link is one nonterminal or _ for each component, "
            "with no index, and with a free-standing / between them"
        )
    return tuple([token.value for token in names])


def _right_hand_side(lhs: Link, tokens: list[_NativeToken]) -> tuple[list[int], list[Name]]:
    """The shape and the names that `TableBuilder.add` takes."""
    shape: list[int] = []
    names: list[Name] = []
    component = 0
    for kind, value, index in tokens:
        if kind == "word":
            if value == "":  # the empty string, since no word is empty
                continue
            code = WORD
        elif kind == "name":
            if index is None and len(lhs) > 1:
                raise FormatError(
                    f"the nonterminal {value} needs an index, as in {value}^1; a word needs quotes"
                )
            code = _FIRST_FREE_INDEX + len(shape) if index is None else index
        elif kind == ";":
            code = GAP
        elif kind == "/":
            code = NEXT_COMPONENT
            component += 1
        elif kind == "_":
            if component < len(lhs) and lhs[component] is not None:
                raise FormatError(
                    f"component {component + 1} is inactive on the right of the arrow only; "
                    "leave it blank for the empty string"
                )
            continue
        elif kind == "->":
            raise FormatError("there is a second ->")
        else:
            raise FormatError(f"the {kind} must stand once, after the right-hand side")
        shape.append(code)
        names.append(value)
    return shape, names


def _tokens(line: str) -> list[_NativeToken]:
    return [_token(text) for text in _TOKEN.findall(line) if text[0] != "#"]


@lru_cache(maxsize=2**16)
def _token(text: str) -> _NativeToken:
    if text in _MARKS:
        return _NativeToken(_MARKS[text])
    if text[0] in _CLOSERS:
        return _enclosed(text)
    if re.fullmatch(r"%-?[0-9]{1,18}", text):
        return _NativeToken("word", int(text[1:]))
    if text == "|":
        raise FormatError("a native grammar has no |; give each alternative a line of its own")
    if indexed := re.fullmatch(r"(.+)\^([0-9]{1,9})", text):
        return _NativeToken("name", _nonterminal(indexed[1], text), int(indexed[2]))
    return _NativeToken("name", _nonterminal(text, text))


def _enclosed(text: str) -> _NativeToken:
    """A word in quotes, a weight in brackets, or features in braces."""
    if re.search(r"[\"']\^\d+$", text):
        raise FormatError(f"{text} is a word, and a word has no index")
    if not _CLOSED.fullmatch(text):
        raise FormatError(f"{text[:40]} lacks its closing {_CLOSERS[text[0]]}")
    if text[0] == "[":
        return _NativeToken("weight", text[1:-1])
    if text[0] == "{":
        return _NativeToken("features", text[1:-1])
    return _NativeToken("word", _unescape(text[1:-1]))


def _nonterminal(name: str, token: str) -> Name:
    """The nonterminal that is spelled `name`, which is `token` without its index."""
    if re.fullmatch(rf"<{DOUBLE_QUOTED}>", name):
        return _unescape(name[2:-2])
    if re.fullmatch(r"<-?[0-9]{1,18}>", name):
        return int(name[1:-1])
    has_stray_index = re.search(r"\^([0-9/]|$)", name)
    if name in _MARKS or name[0] in "%^“”‘’" or '"' in name or has_stray_index:
        raise FormatError(
            f'cannot read {token[:40]}: expected a "word" in plain quotes, a nonterminal such as '
            "NP or NP^1, or a free-standing /"
        )
    return normalize(name)


def _unescape(text: str) -> str:
    def character(match: re.Match[str]) -> str:
        if match["code"]:
            return chr(int(match["code"], 16))
        return _ESCAPED.get(match["letter"], match[0])

    text = _ESCAPE.sub(character, text)
    try:
        # Two escapes may be the halves of one character.
        return normalize(text.encode("utf-16", "surrogatepass").decode("utf-16"))
    except UnicodeError:
        raise FormatError(f"{text!a} holds half of a surrogate pair") from None
