"""Reading a grammar in whichever format its content shows."""

import math
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain

from tensorparse.errors import InputError, TensorParseWarning
from tensorparse.formats.hiero import LATTICE_COST, read_hiero
from tensorparse.formats.native import HEADER, read_native
from tensorparse.formats.nltk import read_nltk
from tensorparse.formats.numbers import read_weights
from tensorparse.formats.rules import GrammarFile, rewrites
from tensorparse.formats.text import FilePath, located

_FORMATS = {"native": "native", "gmtg": "native", "nltk": "nltk", "hiero": "hiero"}

_WORD_OR_COMMENT = re.compile(r""""[^"]*"|'[^']*'|#.*""")
_NATIVE_ONLY = re.compile(r"(^|\s)([/;∅{]|<\d+>|%-?\d|%[gmlfw])(?<!/(?=\S))|\\(?!\s*$)|;")
_INDEX = re.compile(r"\^\d+(\s|$)")


def read_grammar(
    lines: Iterable[str],
    name: str | None = None,
    *,
    format: str | None = None,
    weights: FilePath | Mapping[str, float] | None = None,
    glue: bool = False,
    pass_through: bool = False,
    encoding: str | None = None,
) -> GrammarFile:
    """The grammar in `lines`, which messages call `name`. `encoding` is the weights file's."""
    if format is not None and format.lower() not in _FORMATS:
        raise InputError(f"format must be 'native', 'nltk' or 'hiero', not {format!r}")
    if isinstance(weights, str | os.PathLike):
        weights = read_weights(weights, encoding)
    elif weights is not None:
        weights = {feature: float(weight) for feature, weight in weights.items()}
        if not all(map(math.isfinite, weights.values())):
            raise InputError("weights holds a value that is not finite")

    with located(name, None):
        format, lines = _detect(iter(lines), name) if format is None else (format, lines)
        format = _FORMATS[format.lower()]
        if format == "hiero":
            grammar = read_hiero(lines, weights, glue=glue, pass_through=pass_through)
            if not rewrites(grammar.table, grammar.start):
                _warn(
                    f"{name or 'the grammar'} has no rule for the start symbol S, so nothing "
                    "will parse; --glue (glue=True in Python) adds the usual two"
                )
            return grammar
        if glue or pass_through:
            raise InputError(
                f"glue and pass-through are for Hiero grammars, and this is a {format} one"
            )
        grammar = read_native(lines) if format == "native" else read_nltk(lines)
    return grammar if weights is None else _reweigh(grammar, dict(weights))


def _detect(lines: Iterator[str], name: str | None) -> tuple[str, Iterator[str]]:
    """The format, and all the lines again. A plain CFG means the same as native and as NLTK."""
    seen: list[str] = []
    first, indexed, names_end_in_indexes = True, False, False
    for line in lines:
        seen.append(line)
        bare = _WORD_OR_COMMENT.sub("''", line).strip()
        if line.lstrip().startswith(HEADER):
            return "native", chain(seen, lines)
        if line.lstrip()[:1] in ("", "#"):
            continue
        if first and ("|||" in bare or re.match(r"\s*\[\S+\]\s*\|", line)):
            return "hiero", chain(seen, lines)
        if _NATIVE_ONLY.search(bare) or "<''>" in bare or ('\\"' in line and '"' in bare):
            return "native", chain(seen, lines)
        lhs, _, rhs = bare.partition("->")
        first, indexed = False, indexed or bool(_INDEX.search(rhs))
        # NLTK allows ^ in a name, and then the name also stands on some left-hand side.
        names_end_in_indexes |= bool(rhs and _INDEX.search(lhs))
    named_native = (name or "").endswith((".gmtg", ".gmtg.gz")) and "|" not in "".join(seen)
    is_native = (indexed and not names_end_in_indexes) or named_native
    return "native" if is_native else "nltk", iter(seen)


def _reweigh(grammar: GrammarFile, weights: dict[str, float]) -> GrammarFile:
    """Exchange the part of each log weight that the former feature weights gave it."""
    features, log_weights = grammar.features, grammar.log_weights
    known = {LATTICE_COST, *(features.names if features else ()), *(grammar.feature_weights or ())}
    if unused := [n for n in weights if n not in known and not n.startswith("LanguageModel")]:
        _warn(f"no production has these features, so their weights do nothing: {', '.join(unused)}")
    if features is not None:
        former = grammar.feature_weights or {}
        change = {name: weights.get(name, 0.0) - former.get(name, 0.0) for name in features.names}
        log_weights = log_weights + features.dot(change)
    return grammar._replace(
        log_weights=log_weights,
        feature_weights=weights,
        lattice_weight=weights.get(LATTICE_COST, 1.0 if features is None else 0.0),
    )


def _warn(message: str) -> None:
    warnings.warn(message, TensorParseWarning, stacklevel=4)
