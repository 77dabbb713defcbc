"""Penn Treebank brackets, and their discontinuous form whose leaves are `2=word`."""

import re
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from tensorparse.errors import FormatError, InputError, TensorParseWarning
from tensorparse.formats.constituents import Constituent, leaf, phrase
from tensorparse.formats.text import located, normalize
from tensorparse.structures.multitree import Multitree

BRACKETS = {"-LRB-": "(", "-RRB-": ")", "-LSB-": "[", "-RSB-": "]", "-LCB-": "{", "-RCB-": "}"}
_ESCAPES = BRACKETS | {r"\/": "/", r"\*": "*"}
_ESCAPE = re.compile("|".join(map(re.escape, _ESCAPES)))
_TOKEN = re.compile(r"[()]|[^() \t\f\v]+")
_INDEXED = re.compile(r"([0-9]{1,9})=(.+)", re.DOTALL)
_FUNCTION_TAGS = re.compile(r"(?<=.)[-=].*")
# Comments, the Penn Treebank's banner, and the Chinese Treebank's markup.
_BETWEEN_TREES = re.compile(r"[ \t]*(#|%%|\*x\*|<)")
_TRACE = "-NONE-"


@dataclass
class _Bracket:
    label: str | None = None
    children: "list[_Bracket | int]" = field(default_factory=list)  # an int numbers a leaf
    built: Constituent | None = None


def parse_penn(lines: Iterable[str], name: str | None = None) -> Iterator[Multitree]:
    """The trees in `lines`, without function tags, traces and the phrases that those leave empty.

    >>> print(*parse_penn(["( (S (NP-SBJ (-NONE- *))", "(VP (VB Go))) )"]))
    (ROOT (S (VP (VB Go))))
    >>> print(*parse_penn(["(S (VP (V 0=Wake) (P 2=up)) (N 1=me))"]))
    (S [1,2,1] (VP [1;2] (V Wake) (P up)) (N me))
    """
    for line, brackets, leaves in _bracketings(lines, name):
        with located(name, line):
            top = _build(brackets, leaves)
        if top is None:
            place = FormatError("a tree with no words was left out", name, line)
            warnings.warn(str(place), TensorParseWarning, stacklevel=2)
        else:
            assert isinstance(top.tree, Multitree)
            yield top.tree


def _bracketings(
    lines: Iterable[str], name: str | None
) -> Iterator[tuple[int, list[_Bracket], list[str]]]:
    """For each tree: its first line, its brackets in the order that they close, and its leaves."""
    unclosed: list[_Bracket] = []
    closed: list[_Bracket] = []
    leaves: list[str] = []
    first_line = 0
    for number, line in enumerate(lines, start=1):
        if not unclosed and _BETWEEN_TREES.match(line):
            continue
        line = normalize(line)
        for match in _TOKEN.finditer(line):
            if (token := match[0]) == "(":
                bracket = _Bracket()
                if not unclosed:
                    first_line = number
                elif len(unclosed) > 1 and unclosed[-1].label is None:
                    cause = (
                        f"a bracket with no label inside the tree that starts on line {first_line}"
                    )
                    raise FormatError(f"{cause}; is a ) missing before it?", name, number)
                else:
                    unclosed[-1].children.append(bracket)
                unclosed.append(bracket)
            elif not unclosed:
                if token != ")" and line[: match.start()].rstrip(" ").endswith(")\t"):
                    break  # A comment, as discontinuous treebanks write them.
                cause = "a ) that closes nothing" if token == ")" else f"{token!r} is in no bracket"
                raise FormatError(cause, name, number)
            elif token == ")":
                closed.append(unclosed.pop())
                if not unclosed:
                    yield first_line, closed, leaves
                    closed, leaves = [], []
            elif unclosed[-1].label is None and not unclosed[-1].children:
                unclosed[-1].label = token
            else:
                unclosed[-1].children.append(len(leaves))
                leaves.append(token)
    if unclosed:
        cause = f"the tree that starts here is never closed: it lacks {len(unclosed)} )"
        raise FormatError(cause, name, first_line)


def _build(brackets: list[_Bracket], leaves: list[str]) -> Constituent | None:
    traces = {
        child
        for bracket in brackets
        if bracket.label == _TRACE
        for child in bracket.children
        if isinstance(child, int)
    }
    words = _place(leaves, traces)
    for bracket in brackets:
        parts = [words.get(c) if isinstance(c, int) else c.built for c in bracket.children]
        if children := [part for part in parts if part is not None]:
            label = bracket.label or "ROOT"
            # A hyphen in a part of speech belongs to the tag.
            if any(isinstance(child, _Bracket) for child in bracket.children):
                label = label if label.startswith("-") else _FUNCTION_TAGS.sub("", label)
            bracket.built = phrase(label, children)
        bracket.children = []
    return brackets[-1].built


def _place(leaves: list[str], traces: set[int]) -> dict[int, Constituent]:
    """The leaves that are words, by their number, each at its position in the sentence."""
    order = list(range(len(leaves)))
    matches = [match for text in leaves if (match := _INDEXED.fullmatch(text))]
    indexes = [int(match[1]) for match in matches]
    # A lone leaf such as 2=2 is a word.
    if 2 * len(matches) > len(leaves) and (len(leaves) > 1 or indexes[0] == 0):
        if len(matches) < len(leaves):
            bare = next(text for text in leaves if not _INDEXED.fullmatch(text))
            raise InputError(f"the leaf {bare!r} has no position, as the other leaves do")
        if sorted(indexes) not in (order, [number + 1 for number in order]):
            raise InputError(
                f"the leaves must have each position from 0 to {len(leaves) - 1} once, "
                f"but have {' '.join(map(str, sorted(indexes)))}"
            )
        leaves = [match[2] for match in matches]
        order.sort(key=indexes.__getitem__)
    kept = (number for number in order if number not in traces)
    return {
        number: leaf(_ESCAPE.sub(lambda escape: _ESCAPES[escape[0]], leaves[number]), position)
        for position, number in enumerate(kept)
    }
