"""Monolingual treebanks, in Penn brackets or in CoNLL-U."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain

from tensorparse.errors import FormatError, InputError
from tensorparse.formats.conllu import parse_conllu
from tensorparse.formats.constituents import PlacedTree, fold, leaf, phrase
from tensorparse.formats.penn import parse_penn
from tensorparse.formats.penn_brackets import UnclosedTree
from tensorparse.formats.sentences import Sentence, tokens_of
from tensorparse.formats.text import FilePath, display_name, read_lines, refuse, tokenize, warn
from tensorparse.structures.multitree import Multitree
from tensorparse.structures.production import Name

# How a tree's first line starts: with a Penn bracket, or with the number of a word in CoNLL-U.
_FIRST_MARK = re.compile(r"[ \t]*(?:(?P<bracket>\()|[0-9][-.0-9]*[ \t])")
_LINES_NAMED = 100


def read_treebank(
    path: FilePath,
    encoding: str | None = None,
    *,
    relations: bool = True,
    skip_faulty: bool = False,
) -> list[Multitree]:
    """The trees of a file of Penn brackets or CoNLL-U, which are told apart by their content.

    With `relations=False`, the phrases of dependency trees are labelled by their head's tag
    rather than its relation, which makes for a much smaller grammar. With `skip_faulty`, faulty
    sentences are left out, and one warning gives their count and their lines.
    """
    trees = _trees_in_place(path, encoding, relations, skip_faulty)
    return [tree for tree in trees if tree is not None]


def read_trees_of(
    sentences: Sequence[Sentence],
    path: FilePath,
    encoding: str | None = None,
    *,
    skip_faulty: bool = False,
) -> list[Multitree | None]:
    """The tree of each sentence, with a leaf for each of its tokens.

    A treebank has no empty tree, so an empty sentence takes none and gets None, as does one whose
    faulty tree is skipped. A form with a space, such as `10 000`, may stand for several tokens.
    """
    name = display_name(path)
    bank = _trees_in_place(path, encoding, relations=True, skip_faulty=skip_faulty)
    lengths = [len(tokens_of(sentence)) for sentence in sentences]
    wanted = sum(length > 0 for length in lengths)
    if len(bank) != wanted:
        raise InputError(f"{name} has {len(bank)} trees for {wanted} sentences")
    unused = iter(bank)
    trees = []
    for number, length in enumerate(lengths, start=1):
        tree = next(unused) if length else None
        if tree is not None and (size := len(tree.words())) != length:
            tree = _with_forms_split(tree, tokens_of(sentences[number - 1]))
            if len(tree.words()) != length:
                raise InputError(
                    f"{name}: the tree for line {number} has {size} words, "
                    f"and the sentence {length}"
                )
        trees.append(tree)
    return trees


def _trees_in_place(
    path: FilePath, encoding: str | None, relations: bool, skip_faulty: bool
) -> list[Multitree | None]:
    """The trees of a file, with None in the place of each that was skipped."""
    name = display_name(path)
    trees: list[Multitree | None] = []
    faults: list[FormatError] = []

    def skip(fault: FormatError) -> None:
        faults.append(fault)
        trees.append(None)

    on_fault = skip if skip_faulty else refuse
    is_penn, lines = _is_penn(read_lines(path, encoding))
    if is_penn:
        sound_trees = parse_penn(lines, name, on_fault=on_fault)
    else:
        sound_trees = parse_conllu(lines, name, relations=relations, on_fault=on_fault)
    try:
        for tree in sound_trees:  # `skip` appends in between, so the order is the file's.
            trees.append(tree)
    except FormatError as fault:
        if skip_faulty or fault.__cause__ is not None:  # The file itself is damaged.
            raise
        advice = "--skip-faulty-trees (skip_faulty=True) leaves faulty trees out"
        raise FormatError(f"{fault.cause} [{advice}]", name, fault.line) from None
    if not trees:
        raise FormatError("it holds no trees, either in Penn brackets or in CoNLL-U", name)
    if len(faults) == len(trees):
        raise FormatError(f"every tree is faulty: {faults[0].cause}", name, faults[0].line)
    if faults:
        warn(_describe_skipped(faults, len(trees)), name)
    return trees


def _is_penn(lines: Iterator[str]) -> tuple[bool, Iterator[str]]:
    """Whether the lines are Penn brackets, and all of them again; none if they hold no tree."""
    seen = []
    for line in lines:
        seen.append(line)
        if mark := _FIRST_MARK.match(line):
            return bool(mark["bracket"]), chain(seen, lines)
    return False, lines


def _describe_skipped(faults: list[FormatError], trees: int) -> str:
    lines = [
        fault.first_line if isinstance(fault, UnclosedTree) else fault.line for fault in faults
    ]
    numbers = ", ".join(map(str, lines[:_LINES_NAMED]))
    if len(faults) > _LINES_NAMED:
        numbers += f" and {len(faults) - _LINES_NAMED:,} more"
    plural = "s" if len(faults) > 1 else ""
    return (
        f"skipped {len(faults):,} faulty tree{plural} of {trees:,}, at line{plural} {numbers}; "
        f"the first fault: {faults[0].cause}"
    )


def _with_forms_split(tree: Multitree, tokens: list[str]) -> Multitree:
    """The tree with a leaf for each part of a form, unless the sentence has it as one token."""
    leaves: list[list[PlacedTree]] = []  # for each of the old leaves
    place = 0
    for form in map(str, tree.words()):
        is_one_token = place < len(tokens) and _unspaced(tokens[place]) == _unspaced(form)
        parts = [form] if is_one_token else tokenize(form) or [form]
        leaves.append([leaf(part, position) for position, part in enumerate(parts, place)])
        place += len(parts)

    def word(_: Name, position: int) -> list[PlacedTree]:
        return leaves[position]

    def node(old: Multitree, children: list[list[PlacedTree]]) -> list[PlacedTree]:
        (label,) = old.label
        assert label is not None
        parts = list(chain.from_iterable(children))
        if len(children) == 1 and len(parts) > 1:  # Each part of a form gets the form's tag.
            parts = [phrase(label, [part]) for part in parts]
        return [phrase(label, parts)]

    (top,) = fold(tree, word, node)
    assert isinstance(top.tree, Multitree)
    return top.tree


def _unspaced(text: str) -> str:
    return "".join(text.split())
