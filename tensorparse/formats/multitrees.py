"""Multitreebanks: one multitree a line, as `str` prints it. An empty line stands for no tree."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from tensorparse.errors import FormatError
from tensorparse.formats.text import (
    DOUBLE_QUOTED,
    FilePath,
    display_name,
    located,
    normalize,
    read_lines,
    write_atomically,
)
from tensorparse.structures.multitree import Multitree, plain_order
from tensorparse.structures.precedence import (
    PrecedenceArray,
    PrecedenceArrayVector,
    format_arrays,
    mentions,
)
from tensorparse.structures.production import Link, Name, Terminal, format_link

_NAME = rf'(?:{DOUBLE_QUOTED}|[^\s()"/]++)'
_TOKEN = re.compile(
    rf"""
      \( \s*+ (?P<label> {_NAME} (?:/{_NAME})*+ ) (?=[\s()])
      (?: \s++ (?P<arrays> \[ [^\[\]()]*+ \] ) )?
    | (?P<close> \) )
    | (?P<word> {DOUBLE_QUOTED} | [^\s()"\[] [^\s()"]*+ )
    | (?P<stray> \S )
    """,
    re.VERBOSE,
)


@dataclass
class _OpenNode:
    """A node whose closing bracket has yet to be read."""

    label: Link
    arrays: PrecedenceArrayVector | None
    children: list[Multitree | Name] = field(default_factory=list)


def parse_multitree(text: str) -> Multitree:
    """The inverse of `str(multitree)`, at any depth.

    >>> parse_multitree("(S/S [1,2/2,1] (A/A [1/2] a x) (B/B [1/2] b y))").text(1)
    'y x'
    """
    opened: list[_OpenNode] = []
    for match in _TOKEN.finditer(text):
        if match["label"]:
            arrays = parse_arrays(match["arrays"]) if match["arrays"] else None
            opened.append(_OpenNode(parse_link(match["label"]), arrays))
        elif match["stray"] or not opened:
            found = text[match.start() : match.start() + 20]
            raise FormatError(f"cannot read the multitree from column {match.start() + 1}: {found}")
        elif match["word"]:
            opened[-1].children.append(_parse_name(match["word"]))
        else:
            node = opened.pop()
            tree = checked_node(node.label, node.arrays, node.children)
            if opened:
                opened[-1].children.append(tree)
            elif text[match.end() :].strip():
                raise FormatError(f"text follows the multitree, which ends in column {match.end()}")
            else:
                return tree
    raise FormatError(
        f"the multitree lacks {len(opened)} closing brackets" if opened else "there is no multitree"
    )


def read_multitrees(path: FilePath, encoding: str | None = None) -> Iterator[Multitree | None]:
    """A multitree for each line, and None for each empty one."""
    for number, line in enumerate(read_lines(path, encoding), start=1):
        with located(display_name(path), number):
            tree = parse_multitree(line) if line.strip() else None
        yield tree


def write_multitrees(trees: Iterable[Multitree | None], path: FilePath) -> None:
    """Write a line for each multitree, and an empty one for each None."""
    with write_atomically(path) as file:
        file.writelines("\n" if tree is None else f"{tree}\n" for tree in trees)


def checked_node(
    label: Link, arrays: PrecedenceArrayVector | None, parts: Sequence[Multitree | Name]
) -> Multitree:
    """A node over subtrees and words, once its arrays (by default, the plain order) fit them."""
    active = [component for component, name in enumerate(label) if name is not None]
    where = f"the node {format_link(label)}"
    if not active:
        raise FormatError(f"{where} is inactive in every component")
    if any(isinstance(part, Multitree) and len(part.label) != len(label) for part in parts):
        raise FormatError(f"{where} has a child with another number of components")
    # A word lies in the component whose array lists it.
    component_of = dict(mentions(arrays or ()))
    children = tuple(
        part if isinstance(part, Multitree) else Terminal(component_of.get(index, active[0]), part)
        for index, part in enumerate(parts, 1)
    )
    arrays = arrays or plain_order(label, children)
    if arrays is None:
        raise FormatError(f"{where} needs precedence arrays to say which component a word is in")

    pieces: Counter[tuple[int, int]] = Counter()  # by a child's index and a component
    for index, child in enumerate(children, 1):
        if isinstance(child, Terminal):
            pieces[index, child.component] = 1
        else:
            for component, array in enumerate(child.arrays):
                pieces[index, component] = len(array)
    has_array = [bool(array) for array in arrays]
    is_active = [name is not None for name in label]
    if Counter(mentions(arrays)) != pieces or has_array != is_active:
        raise FormatError(
            f"the precedence arrays {format_arrays(arrays)} do not fit {where}: they must list "
            "each piece of each child once, in the components where the node is active"
        )
    return Multitree(label, arrays, children)


@lru_cache(maxsize=2**12)
def parse_link(text: str) -> Link:
    """The link that is printed as `NP/_/NP`."""
    return tuple(None if name == "_" else _parse_name(name) for name in re.findall(_NAME, text))


@lru_cache(maxsize=2**12)
def parse_arrays(text: str) -> PrecedenceArrayVector:
    """The precedence arrays that are printed as `[1,2;3/_]`."""
    try:
        return tuple(map(_parse_array, text[1:-1].split("/")))
    except ValueError:
        raise FormatError(
            f"expected precedence arrays such as [1,2;3/_], found {text[:40]}"
        ) from None


def _parse_array(text: str) -> PrecedenceArray:
    if text.strip() == "_":
        return ()
    pieces = [piece.split(",") if piece.strip() else [] for piece in text.split(";")]
    return tuple(tuple(map(int, piece)) for piece in pieces)


def _parse_name(text: str) -> Name:
    if text[0] == '"':
        try:
            text = json.loads(text, strict=False)
            text.encode()  # fails on half of a surrogate pair
        except ValueError:
            raise FormatError(f"{text[:40]!a} holds a faulty escape") from None
    elif re.fullmatch(r"#-?[0-9]{1,18}", text):
        return int(text[1:])
    return normalize(text)
