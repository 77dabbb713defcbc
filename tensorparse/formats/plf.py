"""Lattices in PLF: a tuple of nodes, each a tuple of arcs `('word', score, jump)`."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from jaxtyping import Bool
from torch import Tensor

from tensorparse.errors import FormatError, InputError
from tensorparse.formats.feature_weights import LATTICE_COST
from tensorparse.formats.features import Features
from tensorparse.formats.numbers import format_number, parse_number
from tensorparse.formats.text import DOUBLE_QUOTED, SINGLE_QUOTED, normalize
from tensorparse.structures.lattice import Lattice

EPSILON = "*EPS*"

_STRING = f"(?:{SINGLE_QUOTED}|{DOUBLE_QUOTED})"
_TOKEN = re.compile(rf"""{_STRING}|[(){{}},:]|[^\s(){{}},:]+""")
# Spaces are allowed in the opening only where what follows leaves no doubt that it is no sentence.
_OPENING = re.compile(rf"\s*(?:\(\(\('|\(\s*(?:\(\s*\)\s*,\s*)*\(\s*\(\s*{_STRING},)")
# Neither the separators of parallel text nor the mark of an empty arc may appear in a word.
_MISLEADING = re.compile(r"[\t\n\r]|\|(?=\|\|)|^\*(?=EPS\*$)")
_DEEPEST = 4  # the lattice, a node, an arc and its features
_ESCAPE = re.compile(r"\\(?:x(?P<code>[0-7][0-9a-f])|(?P<letter>.))")
_ESCAPED = {"n": "\n", "r": "\r", "'": "'", '"': '"', "\\": "\\"}


class FeatureLattice(Lattice):
    """A lattice whose arcs have named features, for a grammar's feature weights to weigh.

    `log_weights` holds each arc's sum, which counts under a grammar that has no such weights.
    """

    #: A row for each arc.
    features: Features

    def __init__(
        self,
        arcs: Sequence[tuple[int, int, str | None]],
        features: Sequence[Mapping[str, float]],
        final: int,
    ) -> None:
        super().__init__(arcs, [sum(row.values()) for row in features], final)
        self.features = Features.from_rows(features)

    def select(self, keep: Bool[Tensor, " arcs"]) -> "FeatureLattice":
        """The lattice of the arcs that are kept, with their features."""
        kept = keep.nonzero()[:, 0].tolist()
        arcs = [self.arcs[number] for number in kept]
        return FeatureLattice(arcs, list(self.features.take(kept)), self.final)


def is_lattice(component: str) -> bool:
    """Whether a component of an input line opens as a lattice does, rather than as a sentence."""
    return bool(_OPENING.match(component))


def parse_lattice(text: str) -> Lattice:
    """The lattice in one line of PLF.

    >>> parse_lattice("((('a', -1.5, 1), ('*EPS*', 0, 1),), (('b', 1),),)").arcs[1:]
    (Arc(start=0, end=1, word=None), Arc(start=1, end=2, word='b'))
    """
    nodes = _parse_nesting(text)
    arcs, features = [], []
    for start, node in enumerate(nodes):
        if not isinstance(node, list):
            raise FormatError(f"node {start} of the lattice is not a tuple of arcs")
        for arc in node:
            word, scores, jump = _parse_arc(arc, start)
            if start + jump > len(nodes):
                raise FormatError(
                    f"the arc {arc[0]} jumps from node {start} to node {start + jump}, "
                    f"but the lattice ends at node {len(nodes)}"
                )
            arcs.append((start, start + jump, word))
            features.append(scores)
    has_named_features = any(name != LATTICE_COST for row in features for name in row)
    if has_named_features:
        return FeatureLattice(arcs, features, len(nodes))
    return Lattice(arcs, [row.get(LATTICE_COST, 0.0) for row in features], len(nodes))


def format_lattice(lattice: Lattice) -> str:
    """One line that `parse_lattice` reads back, with the arcs in the order of their first nodes."""
    if isinstance(lattice, FeatureLattice):
        scores = [_format_dict(row) for row in lattice.features]
    else:
        scores = [format_number(score) for score in lattice.log_weights.tolist()]
    nodes = [""] * lattice.final
    for (start, end, word), score in zip(lattice.arcs, scores, strict=True):
        if word == "":
            raise InputError("a word of no characters cannot be written; None reads nothing")
        nodes[start] += f"({_quote(word)},{score},{end - start}),"
    return "(" + "".join(f"({node})," for node in nodes) + ")"


def _format_dict(features: Mapping[str, float]) -> str:
    entries = (f"{_quote(name)}:{format_number(value)}" for name, value in features.items())
    return "{" + ",".join(entries) + "}"


def _parse_nesting(text: str) -> list[Any]:
    """Tuples as lists, dicts as flat tuples of keys and values, and the rest as it is written."""
    opened: list[list[Any]] = [[]]
    closers: list[str] = []
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token in ("(", "{"):
            if len(closers) == _DEEPEST:
                raise FormatError(f"the lattice nests too deeply in column {match.end()}")
            opened.append([])
            closers.append(")" if token == "(" else "}")
        elif token in (")", "}"):
            if not closers or closers.pop() != token:
                raise FormatError(f"the lattice has a stray {token} in column {match.end()}")
            entries = opened.pop()
            opened[-1].append(entries if token == ")" else tuple(entries))
        elif token not in (",", ":"):
            opened[-1].append(token)
    if closers:
        raise FormatError(f"the lattice lacks a closing {closers[-1]} or a closing quote")
    (outermost,) = opened
    if len(outermost) != 1 or not isinstance(outermost[0], list):
        raise FormatError("a lattice is one tuple of nodes, with nothing around it")
    return outermost[0]


def _parse_arc(arc: Any, node: int) -> tuple[str | None, dict[str, float], int]:
    """An arc's word, its features, and how many nodes it moves on."""
    match arc:
        case list([str(word), str(jump)]):
            score: Any = "0"
        case list([str(word), str() | tuple() as score, str(jump)]):
            pass
        case _:
            raise FormatError(f"an arc from node {node} is not of the form ('word', score, jump)")
    if not re.fullmatch(r"[1-9][0-9]{0,8}(\.0*)?", jump):
        raise FormatError(f"the arc {word} has the jump {jump}, which must be a positive integer")
    if isinstance(score, str):
        what = f"the score of the arc {word}"
        scores = {LATTICE_COST: parse_number(score, what, may_forbid=True)}
    elif len(score) % 2 == 0 and all(isinstance(entry, str) for entry in score):
        scores = {
            _unquote(name): parse_number(value, f"the feature {name}")
            for name, value in zip(score[::2], score[1::2], strict=True)
        }
    else:
        raise FormatError(f"the features of the arc {word} are not of the form {{'name': value}}")
    reads_nothing = word[1:-1] in (EPSILON, "")
    return (None if reads_nothing else _unquote(word)), scores, int(float(jump))


def _unquote(token: str) -> str:
    if not re.fullmatch(_STRING, token):
        raise FormatError(f"expected a word in quotes in the lattice, found {token[:40]}")
    return normalize(_ESCAPE.sub(_unescape, token[1:-1]))


def _unescape(match: re.Match[str]) -> str:
    if match["code"]:
        return chr(int(match["code"], 16))
    return _ESCAPED.get(match["letter"], match[0])


def _quote(word: str | None) -> str:
    if word is None:
        return f"'{EPSILON}'"
    escaped = re.sub(r"['\\]", r"\\\g<0>", word)
    escaped = _MISLEADING.sub(lambda match: f"\\x{ord(match[0]):02x}", escaped)
    return f"'{escaped}'"
