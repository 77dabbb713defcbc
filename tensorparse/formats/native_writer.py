"""Native grammars (`.gmtg`): the writer."""

import json
import math
import re
from collections.abc import Iterator
from functools import cache
from itertools import accumulate, repeat

import torch

from tensorparse.errors import InputError
from tensorparse.formats.grammar_file import GrammarFile
from tensorparse.formats.native import HEADER, VERSION
from tensorparse.formats.numbers import format_features, format_number, format_weight
from tensorparse.structures.production import Link, Name
from tensorparse.structures.table import PRODUCTIONS_AT_ONCE, Pattern, ProductionTable

_BARE_NAME = re.compile(
    r"""
    (?! [/_∅|]$ | .*-> | .*\[[-+.\de]+\]$ )      # not a mark, an arrow or a weight
    [^\s"';^\[{\#%<→“”‘’] [^\s";^]*
    """,
    re.VERBOSE,
)


def native_lines(grammar: GrammarFile) -> Iterator[str]:
    """The lines of a file that `read_native` turns back into `grammar`."""
    if not bool((grammar.log_weights < math.inf).all()):
        raise InputError("log_weights holds NaN or +inf, so the grammar cannot be written")
    yield f"{HEADER}{VERSION}"
    yield f"%start {format_lhs(grammar.start)}"
    if grammar.max_span is not None:
        yield f"%max-span {grammar.max_span}"
    if grammar.lattice_weight != 1:
        yield f"%lattice-weight {format_number(grammar.lattice_weight)}"
    if grammar.features is not None:
        format_features(dict.fromkeys(grammar.features.names, 0.0))  # refuses unwritable names
        yield " ".join(["%features", *grammar.features.names])
    if grammar.feature_weights is not None:
        yield f"%weights {format_features(grammar.feature_weights)}".rstrip(" ")

    for (lhs, rhs), log_weight, features, glue in zip(
        coindexed(grammar.table),
        grammar.log_weights.tolist(),
        repeat({}) if grammar.features is None else grammar.features,
        repeat(False) if grammar.glue is None else grammar.glue.tolist(),
        strict=False,
    ):
        fields = [
            f"{lhs} ->",
            rhs,
            f"[{format_weight(log_weight)}]" if log_weight else "",
            f"{{{format_features(features)}}}" if features else "",
            "%glue" if glue else "",
        ]
        yield " ".join(filter(None, fields))


def coindexed(table: ProductionTable) -> Iterator[tuple[str, str]]:
    """Each production's two sides in the co-indexed notation."""
    word = cache(lambda symbol: _format_word(table.words[symbol]))
    names = cache(lambda symbol: [_format_name(name) for name in table.labels[symbol].link])
    template = cache(lambda pattern: _template(table.patterns[pattern]))
    for rows in torch.arange(len(table), device=table.lhs.device).split(PRODUCTIONS_AT_ONCE):
        block = table.select(rows)
        symbols = iter(block.symbols.tolist())
        for lhs, pattern in zip(block.lhs.tolist(), block.pattern.tolist(), strict=True):
            terminals = table.patterns[pattern].terminals
            children = [
                word(next(symbols)) if is_word else names(next(symbols)) for is_word in terminals
            ]
            yield " / ".join(names(lhs)), template(pattern).format(*children)


def format_lhs(link: Link) -> str:
    """A link as the left-hand side of a production.

    >>> print(format_lhs(("NP", None, "''", 3)))
    NP / _ / <"''"> / <3>
    """
    return " / ".join(map(_format_name, link))


def _template(pattern: Pattern) -> str:
    """A right-hand side as a format string over its children, such as `{0[0]}^1 {1} / {0[1]}^1`.

    A word is one string, and a link is a list with a name for each component.
    """
    arrays, terminals = pattern
    # The indexes count only the links among the children.
    link_numbers = list(accumulate(int(not is_word) for is_word in terminals))
    # With one component, a child is mentioned once for each of its pieces.
    has_child_with_gap = sum(map(len, arrays[0])) > len(terminals)
    needs_indexes = len(arrays) > 1 or has_child_with_gap
    fields = []
    for component, array in enumerate(arrays):
        if component:
            fields.append("/")
        if not array:
            fields.append("_")
        for number, piece in enumerate(array):
            if number:
                fields.append(";")
            for index in piece:
                child = index - 1
                if terminals[child]:
                    fields.append(f"{{{child}}}")
                else:
                    suffix = f"^{link_numbers[child]}" if needs_indexes else ""
                    fields.append(f"{{{child}[{component}]}}{suffix}")
    return " ".join(fields)


def _format_word(word: Name) -> str:
    if word == "":
        raise InputError("a word of no characters cannot be written")
    return f"%{word}" if isinstance(word, int) else json.dumps(word, ensure_ascii=False)


def _format_name(name: Name | None) -> str:
    if name is None:
        return "_"
    if isinstance(name, str) and name.isprintable() and _BARE_NAME.fullmatch(name):
        return name
    return f"<{json.dumps(name, ensure_ascii=False)}>"
