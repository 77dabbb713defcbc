"""The syntax of Penn brackets: where a tree's text ends, and how its brackets nest."""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from tensorparse.errors import FormatError
from tensorparse.formats.penn_spelling import QUOTED_WORD
from tensorparse.formats.text import normalize, warn

_PLAIN_TOKEN = re.compile(r"[()]|[^() \t\r\f\v]+")
# `\)` is an escaped bracket in `(P \))`, but a backslash and a real bracket in `(SYM \)`.
_TOKEN = re.compile(rf"{QUOTED_WORD}|[()]|(?:\\\(|[^() \t\r\f\v])+")
_TOKEN_WITH_ESCAPED_CLOSERS = re.compile(rf"{QUOTED_WORD}|[()]|(?:\\[()]|[^() \t\r\f\v])+")
# Comments, the Penn Treebank's banner, and the Chinese Treebank's markup.
_BETWEEN_TREES = re.compile(r"[ \t]*(#|%%|\*x\*|<)")
_OPENING = re.compile(r"(?P<indent>[ \t]*)\( *(?P<label>[^()\s]*)")
_TOP_LABELS = ("ROOT", "TOP", "VROOT")
# After so many unclosed trees, every bracket at the margin is taken to start a new tree.
_FAULTS_THAT_SHOW_THE_LAYOUT = 3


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
    """A line, with what tells whether it starts or ends a tree."""

    number: int
    text: str
    depth_change: int  # with each `\)` taken for a real bracket
    indent: int | None  # if it starts with a bracket
    label: str  # of that bracket


def written_trees(
    lines: Iterable[str], name: str | None, expects_faults: bool
) -> Iterator[PennTree | FormatError]:
    """Each tree, or the fault that stands in its place. After a fault comes the next tree."""
    passages = _Passages(lines, expects_faults)
    while passage := passages.next():
        try:
            trees = _trees_of(passage)
        except FormatError as fault:
            fault.path = name
            yield fault
            passages.put_back_later_trees(passage)
            continue
        if doubtful := passages.learn_layout(passage):
            cause = (
                f"this looks like a new tree, but is read as part of that on line {trees[0].line}"
            )
            warn(f"{cause}; is a ) missing before it?", name, doubtful.number)
        yield from trees


class _Passages:
    """Cuts lines into passages: the lines of one tree, or of a few that share lines.

    Brackets alone cannot show where a faulty tree ends, so the layout counts too. In most files,
    only a new tree opens a bracket at the *margin*: the indentation of the tree's first line. A
    *flush* tree is not indented, and so opens brackets at the margin on its later lines too.
    """

    def __init__(self, lines: Iterable[str], expects_faults: bool) -> None:
        self._unread = (_bracket_line(number, line) for number, line in enumerate(lines, start=1))
        self._put_back: deque[_BracketLine] = deque()
        self._expects_faults = expects_faults
        self._has_flush_trees = False
        self._unclosed_trees = 0

    def next(self) -> list[_BracketLine]:
        """The next passage, which is empty at the end."""
        passage: list[_BracketLine] = []
        depth = 0
        while line := self._next_line():
            if not line.text.strip(" \t") or (depth <= 0 and _BETWEEN_TREES.match(line.text)):
                continue
            if passage and _is_at_margin(line, passage[0]) and self._ends(passage, depth, line):
                self._put_back.appendleft(line)
                break
            passage.append(line)
            depth += line.depth_change
        return passage

    def put_back_later_trees(self, passage: list[_BracketLine]) -> None:
        """A tree that is never closed has swallowed those after it."""
        for place, line in enumerate(passage[1:], start=1):
            is_like_first = line.label == passage[0].label
            if _is_at_margin(line, passage[0]) and (is_like_first or not self._has_flush_trees):
                self._put_back.extendleft(reversed(passage[place:]))
                self._unclosed_trees += 1
                return

    def learn_layout(self, passage: list[_BracketLine]) -> _BracketLine | None:
        """Note whether a passage with no fault is flush. Give a line that seems to start a tree."""
        doubtful = None
        for before, line in pairwise(passage):
            if _is_at_margin(line, passage[0]):
                if not doubtful and self._looks_like_new_tree(passage[0], before, line):
                    doubtful = line
                self._has_flush_trees = True
        return doubtful

    def _next_line(self) -> _BracketLine | None:
        return self._put_back.popleft() if self._put_back else next(self._unread, None)

    def _ends(self, passage: list[_BracketLine], depth: int, line: _BracketLine) -> bool:
        """Whether the passage ends before `line`, which opens a bracket at its margin."""
        if depth <= 0 or (line.label == passage[0].label and line.label in _TOP_LABELS):
            return True
        # Searching the rest of the file for each missing bracket would take quadratic time.
        if self._unclosed_trees >= _FAULTS_THAT_SHOW_THE_LAYOUT and not self._has_flush_trees:
            return True
        return self._expects_faults and self._looks_like_new_tree(passage[0], passage[-1], line)

    def _looks_like_new_tree(
        self, first: _BracketLine, before: _BracketLine, line: _BracketLine
    ) -> bool:
        follows_a_closer = before.text.rstrip().endswith(")")
        return line.label == first.label and follows_a_closer and not self._has_flush_trees


def _may_hide_brackets(text: str) -> bool:
    return "\\" in text or '"' in text


def _bracket_line(number: int, text: str) -> _BracketLine:
    text = normalize(text)
    # Where no bracket can be escaped or quoted, counting characters is enough, and quicker.
    tokens = _TOKEN.findall(text) if _may_hide_brackets(text) else text
    depth_change = tokens.count("(") - tokens.count(")")
    if opening := _OPENING.match(text):
        indent = len(opening["indent"].expandtabs())
        return _BracketLine(number, text, depth_change, indent, opening["label"])
    return _BracketLine(number, text, depth_change, indent=None, label="")


def _is_at_margin(line: _BracketLine, first: _BracketLine) -> bool:
    """Whether `line` opens a bracket, and is not indented under the tree that `first` starts."""
    return line.indent is not None and (first.indent is None or line.indent <= first.indent)


def _trees_of(passage: list[_BracketLine]) -> list[PennTree]:
    """The trees of a passage, with their brackets nested. Brackets that do not pair are a fault."""
    has_spare_closers = sum(line.depth_change for line in passage) < 0
    pattern = _TOKEN_WITH_ESCAPED_CLOSERS if has_spare_closers else _TOKEN
    trees: list[PennTree] = []
    unclosed: list[PennBracket] = []
    for line in passage:
        if not unclosed and _BETWEEN_TREES.match(line.text):
            continue
        line_pattern = pattern if _may_hide_brackets(line.text) else _PLAIN_TOKEN
        for match in line_pattern.finditer(line.text):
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
