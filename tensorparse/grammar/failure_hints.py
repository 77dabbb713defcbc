"""Faults of a grammar that may be why an input has no parse."""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache

from tensorparse.formats.text import first_few
from tensorparse.grammar.grammar import Grammar, children_where
from tensorparse.structures.production import COPY, Link, format_link
from tensorparse.structures.table import ProductionTable

_MOST_NAMED = 3


def failure_hint(grammar: Grammar, unknown_words: Sequence[str], words: Sequence[str] = ()) -> str:
    """What to add to the reason for a failure, starting with `; `. It may be empty.

    `words` are those of the input, and `unknown_words` those of them that the grammar lacks.

    >>> print(failure_hint(Grammar.from_string("CITY -> 'Las Palmas'"), ["Las", "Palmas"]))
    ; the terminal 'Las Palmas' holds a space, and no token does: write it as 'Las' 'Palmas'
    """
    return _spaced_terminal(grammar, unknown_words, words) or _start_symbol(grammar, unknown_words)


def _spaced_terminal(grammar: Grammar, unknown_words: Sequence[str], words: Sequence[str]) -> str:
    """Name a terminal that holds an unknown word, or several adjacent words of the input."""
    text = f" {' '.join(words)} "
    for terminal in _terminals_with_spaces(grammar.table):
        is_split_up = f" {terminal} " in text and terminal not in words
        if is_split_up or not set(unknown_words).isdisjoint(terminal.split()):
            parts = " ".join(map(repr, terminal.split()))
            return (
                f"; the terminal {terminal!r} holds a space, and no token does: write it as {parts}"
            )
    return ""


def _start_symbol(grammar: Grammar, unknown_words: Sequence[str]) -> str:
    """Name the start symbol if some productions cannot be reached from it."""
    # A word that no production has is reason enough, whatever the start symbol is.
    if any(word not in grammar.table.words for word in unknown_words):
        return ""
    if not (unreached := _unreached(grammar.table, grammar.start)):
        return ""
    names = first_few(unreached, _MOST_NAMED)
    return (
        f"; the start symbol is {format_link(grammar.start)}, which never leads to {names} "
        "(--start, or %start in the grammar, names another)"
    )


# Every line that fails asks about the same table.
@lru_cache(maxsize=1)
def _terminals_with_spaces(table: ProductionTable) -> list[str]:
    words = (word for word in table.words if isinstance(word, str) and word != COPY)
    return [word for word in words if " " in word or "\t" in word]


@lru_cache(maxsize=1)
def _unreached(table: ProductionTable, start: Link) -> list[str]:
    """The left-hand sides that no derivation from `start` can use."""
    is_label = [not terminal for pattern in table.patterns for terminal in pattern.terminals]
    parents, children = children_where(table, is_label)
    successors = defaultdict(list)
    distinct_pairs = (table.lhs[parents] * len(table.labels) + children).unique()
    for pair in distinct_pairs.tolist():
        parent, child = divmod(pair, len(table.labels))
        successors[parent].append(child)
    pending = [number for number, label in enumerate(table.labels) if label.link == start]
    reached = set(pending)
    while pending:
        fresh = set(successors[pending.pop()]) - reached
        reached |= fresh
        pending += fresh
    lost = [label for label in table.lhs.unique().tolist() if label not in reached]
    return [format_link(table.labels[label].link) for label in lost]
