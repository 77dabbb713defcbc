"""The syntax of Penn brackets: where a tree's text ends, and how its brackets nest."""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from tensorparse.errors import FormatError
from tensorparse.formats.penn_spelling import QUOTED_WORD
from tensorparse.formats.text import normalize

# `\)` is an escaped bracket in `(P \))`, but a backslash and a real bracket in `(SYM \)`.
_TOKEN = re.compile(rf"{QUOTED_WORD}|[()]|(?:\\\(|[^() \t\r\f\v])+")
_TOKEN_WITH_ESCAPED_CLOSERS = re.compile(rf"{QUOTED_WORD}|[()]|(?:\\[()]|[^() \t\r\f\v])+")
# Comments, the Penn Treebank's banner, and the Chinese Treebank's markup.
_BETWEEN_TREES = re.compile(r"[ \t]*(#|%%|\*x\*|<)")
_OPENING = re.compile(r"([ \t]*)\( *([^()\s]*)")
_TOP_LABELS = ("ROOT", "TOP", "VROOT")


@dataclass(eq=False)
class PennBracket:
    """A pair of brackets. A child that is an integer is the number of a leaf."""

    label: str | None = None
    children: "list[PennBracket | int]" = field(default_factory=list)


class PennTree(NamedTuple):
    """A tree as it is written: its first line, its brackets as they close, and its leaves."""

    line: int
    brackets: list[PennBracket]
    leaves: list[str]


class UnclosedTree(FormatError):
    """A missing bracket that shows only in a later tree. `first_line` is the faulty tree's."""

    first_line: int


class _BracketLine(NamedTuple):
    number: int
    text: str
    depth_change: int  # with each `\)` taken for a real bracket
    indent: int | None  # if it starts with a bracket
    label: str  # of that bracket


def written_trees(lines: Iterable[str]) -> Iterator[PennTree | FormatError]:
    """Each tree, or the fault that stands in its place. After a fault comes the next tree."""
    unread = (_measured(number, line) for number, line in enumerate(lines, start=1))
    put_back: deque[_BracketLine] = deque()
    while passage := _next_passage(unread, put_back):
        try:
            yield from _nested(passage)
        except FormatError as fault:
            yield fault
            # A tree that is never closed has swallowed those after it.
            for place in range(1, len(passage)):
                if _may_start_tree(passage[place], passage[0]):
                    put_back.extendleft(reversed(passage[place:]))
                    break


def _measured(number: int, text: str) -> _BracketLine:
    text = normalize(text)
    brackets = _TOKEN.findall(text) if "\\" in text or '"' in text else text
    depth_change = brackets.count("(") - brackets.count(")")
    if opening := _OPENING.match(text):
        return _BracketLine(number, text, depth_change, len(opening[1].expandtabs()), opening[2])
    return _BracketLine(number, text, depth_change, None, "")


def _next_passage(
    unread: Iterator[_BracketLine], put_back: deque[_BracketLine]
) -> list[_BracketLine]:
    """The lines of the next tree, or of the next few if they share lines."""
    passage: list[_BracketLine] = []
    depth = 0
    while line := put_back.popleft() if put_back else next(unread, None):
        if not line.text.strip(" \t") or (depth <= 0 and _BETWEEN_TREES.match(line.text)):
            continue
        if passage and _may_start_tree(line, passage[0]):
            is_another_top = line.label == passage[0].label and line.label in _TOP_LABELS
            if depth <= 0 or is_another_top:
                put_back.appendleft(line)
                break
        passage.append(line)
        depth += line.depth_change
    return passage


def _may_start_tree(line: _BracketLine, first: _BracketLine) -> bool:
    """Whether `line` opens a bracket, and is not indented under the tree that `first` starts."""
    return line.indent is not None and (first.indent is None or line.indent <= first.indent)


def _nested(passage: list[_BracketLine]) -> list[PennTree]:
    has_spare_closers = sum(line.depth_change for line in passage) < 0
    pattern = _TOKEN_WITH_ESCAPED_CLOSERS if has_spare_closers else _TOKEN
    trees: list[PennTree] = []
    unclosed: list[PennBracket] = []
    for line in passage:
        if not unclosed and _BETWEEN_TREES.match(line.text):
            continue
        for match in pattern.finditer(line.text):
            token = match[0]
            if token == "(" and not unclosed:
                trees.append(PennTree(line.number, [], []))
                unclosed.append(PennBracket())
            elif unclosed:
                _extend(trees[-1], unclosed, token, line.number)
            elif token == ")":
                raise FormatError("a ) that closes nothing", line=line.number)
            elif line.text[: match.start()].rstrip(" ").endswith(")\t"):
                break  # A comment, as discontinuous treebanks write them.
            else:
                raise FormatError(f"{token[:60]!r} is in no bracket", line=line.number)
    if unclosed:
        cause = f"the tree that starts here is never closed: it lacks {len(unclosed)} )"
        raise FormatError(cause, line=trees[-1].line)
    return trees


def _extend(tree: PennTree, unclosed: list[PennBracket], token: str, number: int) -> None:
    """Add one token, from the line `number`, to a tree that is still open."""
    parent = unclosed[-1]
    if token == "(":
        if len(unclosed) > 1 and parent.label is None:
            cause = f"a bracket with no label inside the tree that starts on line {tree.line}"
            fault = UnclosedTree(f"{cause}; is a ) missing before it?", line=number)
            fault.first_line = tree.line
            raise fault
        unclosed.append(PennBracket())
        parent.children.append(unclosed[-1])
    elif token == ")":
        tree.brackets.append(unclosed.pop())
    elif parent.label is None and not parent.children:
        parent.label = token
    else:
        parent.children.append(len(tree.leaves))
        tree.leaves.append(token)
