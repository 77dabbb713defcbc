"""CoNLL-U dependency trees, as multitrees in which each word heads one phrase."""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

from conllu.exceptions import ParseException
from conllu.parser import DEFAULT_FIELD_PARSERS, DEFAULT_FIELDS, parse_line

from tensorparse.errors import FormatError, InputError
from tensorparse.formats.constituents import PlacedTree, leaf, phrase
from tensorparse.formats.text import located, normalize, refuse
from tensorparse.structures.multitree import Multitree

# The columns that a tree does not need are left as text, so that no fault in them matters.
_PARSERS = {
    **dict.fromkeys(DEFAULT_FIELDS, lambda columns, place: columns[place]),
    "id": DEFAULT_FIELD_PARSERS["id"],
    "head": DEFAULT_FIELD_PARSERS["head"],
}
_HEAD = DEFAULT_FIELDS.index("head")
_COLUMNS_NEEDED = DEFAULT_FIELDS.index("deprel") + 1


class _WordLine(NamedTuple):
    line: int
    form: str
    tag: str
    head: int
    relation: str


def parse_conllu(
    lines: Iterable[str],
    name: str | None = None,
    *,
    relations: bool = True,
    on_fault: Callable[[FormatError], None] = refuse,
) -> Iterator[Multitree]:
    r"""The trees in `lines`. A phrase holds its word's tag and the phrases of its dependents.

    A phrase is labelled by its word's relation, or with `relations=False` by its tag. Where the
    tree is not projective, phrases have gaps. Multiword ranges and empty nodes are passed over.
    A faulty sentence goes to `on_fault`, and is left out if that returns.

    >>> lines = ["1\tDogs\t_\tNOUN\t_\t_\t2\tnsubj\t_\t_", "2\tbark\t_\tVERB\t_\t_\t0\troot\t_\t_"]
    >>> print(*parse_conllu(lines))
    (ROOT (root (nsubj (NOUN Dogs)) (VERB bark)))
    >>> print(*parse_conllu(lines, relations=False))
    (ROOT (VERB-phrase (NOUN-phrase (NOUN Dogs)) (VERB bark)))
    """
    numbered = enumerate((line.strip(" \t") for line in lines), start=1)
    # Blank lines part the sentences. A block of blank lines has no rows, and so gives no tree.
    for _, block in groupby(numbered, key=lambda numbered_line: numbered_line[1] == ""):
        rows = [(number, line) for number, line in block if line and not line.startswith("#")]
        try:
            with located(name, None):
                words = _read_words(rows)
                tree = _build(words, relations) if words else None
        except FormatError as fault:
            on_fault(fault)
            continue
        if tree is not None:
            yield tree


def _read_words(rows: list[tuple[int, str]]) -> list[_WordLine]:
    words: list[_WordLine] = []
    for number, line in rows:
        with located(None, number):
            if word := _read_word(line, number, len(words) + 1):
                words.append(word)
    return words


def _read_word(line: str, number: int, expected: int) -> _WordLine | None:
    """The word numbered `expected`, or None for a multiword range or an empty node."""
    # The library would take two spaces within a word for the end of a column. In a line with no
    # tabs, any spaces are that.
    in_place_of_spaces = " " if "\t" in line else "\t"
    line = re.sub(" +", in_place_of_spaces, normalize(line))
    columns = [column.strip(" ") for column in line.split("\t")]
    if not _COLUMNS_NEEDED <= len(columns) <= len(DEFAULT_FIELDS):
        raise InputError(f"expected 10 columns separated by tabs, found {len(columns)}")
    try:
        token = parse_line("\t".join(columns), DEFAULT_FIELDS, dict(_PARSERS))
    except (ParseException, ValueError):
        raise InputError(
            "the columns ID and HEAD must hold word numbers, "
            f"but hold {columns[0]!r} and {columns[_HEAD]!r}"
        ) from None
    if isinstance(token["id"], tuple):
        return None
    if token["id"] != expected:
        hint = "; is the blank line between two sentences missing?" if token["id"] == 1 else ""
        raise InputError(f"expected word number {expected}, found {columns[0]}{hint}")
    if not token["form"]:
        raise InputError("the word's form is empty")
    if token["head"] is None:
        raise InputError(f"the word {token['form']!r} has no head")
    tag = _if_given(token["upos"]) or _if_given(token["xpos"]) or "X"
    relation = _if_given(token["deprel"]) or "dep"
    return _WordLine(number, token["form"], tag, token["head"], relation)


def _if_given(column: str) -> str | None:
    return None if column in ("_", "") else column


def _build(words: list[_WordLine], relations: bool) -> Multitree:
    # Words are numbered from 1, and 0 is the root.
    dependents: list[list[int]] = [[] for _ in range(len(words) + 1)]
    for number, word in enumerate(words, 1):
        if not 0 <= word.head <= len(words):
            cause = f"the head of {word.form!r} is {word.head}, but there are {len(words)} words"
            raise FormatError(cause, line=word.line)
        dependents[word.head].append(number)
    top_down = list(dependents[0])
    for number in top_down:  # The list grows as it is gone through.
        top_down += dependents[number]
    if len(top_down) < len(words):
        unreached = set(range(1, len(words) + 1)) - set(top_down)
        lost = words[min(unreached) - 1]
        cause = f"the heads above {lost.form!r} form a cycle and never reach the root"
        raise FormatError(cause, line=lost.line)

    phrases: dict[int, PlacedTree] = {}
    for number in reversed(top_down):
        word = words[number - 1]
        children = [phrase(word.tag, [leaf(word.form, number - 1)])]
        children += [phrases.pop(dependent) for dependent in dependents[number]]
        phrases[number] = phrase(word.relation if relations else f"{word.tag}-phrase", children)
    tree = phrase("ROOT", list(phrases.values())).tree
    assert isinstance(tree, Multitree)
    return tree
