"""Reading a grammar in whichever format its content shows."""

import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain

from tensorparse.errors import FormatError, InputError
from tensorparse.formats import foreign
from tensorparse.formats.feature_weights import (
    LATTICE_COST,
    checked_weights,
    reweighed,
    warn_of_unmatched,
    with_cdec_names,
)
from tensorparse.formats.grammar_file import GrammarFile, GrammarOptions, rewrites
from tensorparse.formats.hiero import read_hiero
from tensorparse.formats.native import HEADER, read_native
from tensorparse.formats.nltk import has_escaped_quotes, read_nltk
from tensorparse.formats.numbers import read_weights
from tensorparse.formats.text import (
    DOUBLE_QUOTED,
    SINGLE_QUOTED,
    FilePath,
    first_few,
    is_blank_or_comment,
    located,
    normalize,
)
from tensorparse.structures.production import Link, format_link

_FORMATS = {"native": "native", "gmtg": "native", "nltk": "nltk", "hiero": "hiero"}
_FOREIGN = (
    foreign.MOSES_NBEST_AS_GRAMMAR,
    foreign.KBEST_AS_GRAMMAR,
    foreign.MOSES_RULE_TABLE,
    foreign.MOSES_PHRASE_TABLE,
    foreign.FEATURE_GRAMMAR,
    foreign.ARPA_MODEL,
)

_WORD_OR_COMMENT = re.compile(r""""[^"]*"|'[^']*'|#.*""")
_ESCAPED_WORD_OR_COMMENT = re.compile(f"{DOUBLE_QUOTED}|{SINGLE_QUOTED}|#.*")
# These are looked for in a line whose words have been blanked out.
_NATIVE_ONLY = re.compile(
    r"""
      (?:^|\s) (?: /(?!\S) | [∅{] | <\d+> | %-?\d | %[gmlfw] )   # marks, integers and directives
    | <''>                                                       # a nonterminal in quotes
    | \\ (?!\s*$)                                                # an escape, not a continuation
    | ;                                                          # a gap
    """,
    re.VERBOSE,
)
_NLTK_ONLY = re.compile(r"\||\\$|->\s*\[[^\]]*\]\s*\S")  # a bar, a continuation, a leading weight
# The semantics in a feature grammar has semicolons and backslashes too.
_SEMANTICS = re.compile(r"=\s*<.{0,999}>")
_HIERO_START = re.compile(r"\s*\[\S+\]\s*\|")
_INDEX = re.compile(r"\^\d+(\s|$)")


def given_weights(
    weights: FilePath | Mapping[str, float] | None, encoding: str | None = None
) -> dict[str, float] | None:
    """The weights in a file or in a dict."""
    if weights is None:
        return None
    if isinstance(weights, str | os.PathLike):
        with located(weights, None):
            return checked_weights(read_weights(weights, encoding))
    return checked_weights(weights)


def read_grammar(
    lines: Iterable[str], name: str | None, format: str | None, options: GrammarOptions
) -> GrammarFile:
    """The grammar in `lines`, which messages call `name`."""
    if isinstance(options.glue, str) and options.glue != "all":
        raise InputError(f'glue is True, False or "all", not {options.glue!r}; see glue_grammar')
    if format is None:
        format, lines = detect_format(lines, name, options)
    elif format.lower() not in _FORMATS:
        raise InputError(f"format must be 'native', 'nltk' or 'hiero', not {format!r}")
    format = _FORMATS[format.lower()]
    with foreign.recognising(lines, *_FOREIGN) as lines:
        if format == "hiero":
            return read_hiero(lines, options, name)
        with located(name, None):
            grammar = read_native(lines) if format == "native" else read_nltk(lines)
    with located(name, None):
        if options.is_for_hiero:
            raise InputError(
                f"glue and pass-through are for Hiero grammars, and this is a {format} one"
            )
        if options.start is not None:
            grammar = with_start(grammar, options.start)
        if options.max_span is not None:
            grammar = grammar._replace(max_span=options.max_span)
        return grammar if options.weights is None else _with_weights(grammar, options.weights)


def detect_format(
    lines: Iterable[str], name: str | None, options: GrammarOptions
) -> tuple[str, Iterator[str]]:
    """The format, and all the lines again. A plain CFG means the same as native and as NLTK."""
    lines = iter(lines)
    seen: list[str] = []
    is_empty = True
    # Some lines decide the format at once. Other signs count only when the whole file is seen.
    has_nltk_marks = has_indexes = has_escapes = names_end_in_indexes = False
    for line in lines:
        seen.append(line)
        if line.lstrip().startswith(HEADER):
            return "native", chain(seen, lines)
        if is_blank_or_comment(line):
            continue
        escapes = has_escaped_quotes(line)
        word_or_comment = _ESCAPED_WORD_OR_COMMENT if escapes else _WORD_OR_COMMENT
        bare = word_or_comment.sub("''", line).strip()
        if is_empty and ("|||" in bare or _HIERO_START.match(line) or _has_bars_only(line)):
            return "hiero", chain(seen, lines)
        if _NATIVE_ONLY.search(_SEMANTICS.sub("", bare)):
            return "native", chain(seen, lines)
        lhs, _, rhs = bare.partition("->")
        is_empty = False
        has_nltk_marks |= bool(_NLTK_ONLY.search(bare))
        has_escapes |= escapes
        has_indexes |= bool(_INDEX.search(rhs))
        # NLTK allows ^ in a name, and then the name also stands on some left-hand side.
        names_end_in_indexes |= bool(rhs and _INDEX.search(lhs))
    if is_empty and options.is_for_hiero:
        return "hiero", iter(seen)
    is_named_native = bool(re.search(r"\.gmtg(\.gz|\.bz2|\.xz)?$", name or ""))
    is_coindexed = has_indexes and not names_end_in_indexes
    seems_native = (is_named_native or has_escapes) and not has_nltk_marks
    format = "native" if is_coindexed or seems_native else "nltk"
    return format, iter(seen)


def _has_bars_only(line: str) -> bool:
    """Whether a line has `|||` and no arrow, so that its quotes are words, as in a phrase table."""
    return "|||" in line and not re.search(r"->|→|^\s*%", line)


def with_start(grammar: GrammarFile, start: str | Link) -> GrammarFile:
    """The grammar with another start: a link, one name for all components, or `S / T`."""
    if isinstance(start, str):
        names = [normalize(name.strip()) for name in start.split("/")]
        candidates: list[Link] = [
            (normalize(start),) * grammar.table.components,
            tuple(None if name in ("_", "∅") else name for name in names),
        ]
    else:
        candidates = [tuple(start)]
    for link in candidates:
        if rewrites(grammar.table, link):
            return grammar._replace(start=link)
    labels = grammar.table.lhs.unique().tolist()
    known = [format_link(grammar.table.labels[label].link) for label in labels]
    raise FormatError(
        f"no production rewrites the start symbol {start}; there are some for {first_few(known)}"
    )


def _with_weights(grammar: GrammarFile, given: dict[str, float]) -> GrammarFile:
    features = grammar.features
    former = grammar.feature_weights or {}
    names = features.names if features else ()
    weights = with_cdec_names(given, names)
    warn_of_unmatched(weights, names)
    log_weights = grammar.log_weights
    if features is not None:
        log_weights = reweighed(log_weights, features, former, weights)
        if not bool((log_weights < math.inf).all()):
            raise FormatError("the features of some production times their weights overflow")
    return grammar._replace(
        log_weights=log_weights,
        feature_weights=weights,
        lattice_weight=weights.get(LATTICE_COST, 1.0 if features is None else 0.0),
    )
