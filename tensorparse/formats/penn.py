"""Penn Treebank brackets, and their discontinuous form whose leaves are `2=word`."""

from collections.abc import Callable, Iterable, Iterator

from tensorparse.errors import FormatError, InputError
from tensorparse.formats.constituents import PlacedTree, leaf, phrase, project
from tensorparse.formats.penn_brackets import PennBracket, PennTree, written_trees
from tensorparse.formats.penn_spelling import (
    TRACE_TAG,
    WITH_POSITION,
    code_point,
    escape,
    is_phrase_label,
    is_untagged_trace,
    unescape,
    without_function_tags,
)
from tensorparse.formats.text import FilePath, located, refuse, warn, write_atomically
from tensorparse.structures.multitree import Multitree
from tensorparse.structures.production import Name


def parse_penn(
    lines: Iterable[str],
    name: str | None = None,
    *,
    on_fault: Callable[[FormatError], None] = refuse,
) -> Iterator[Multitree]:
    """The trees in `lines`, without function tags, traces and the phrases that those leave empty.

    A faulty tree goes to `on_fault`, and is left out if that returns.

    >>> print(*parse_penn(["( (S (NP-SBJ (-NONE- *))", "(VP (VB Go))) )"]))
    (ROOT (S (VP (VB Go))))
    >>> print(*parse_penn(["(S (VP (V 0=Wake) (P 2=up)) (N 1=me))"]))
    (S [1,2,1] (VP [1;2] (V Wake) (P up)) (N me))
    """
    for written in written_trees(lines, name, expects_faults=on_fault is not refuse):
        if isinstance(written, FormatError):
            on_fault(written)
            continue
        try:
            with located(name, written.line):
                top = _build(written)
        except FormatError as fault:
            on_fault(fault)
            continue
        if top is None:
            warn("a tree with no words was left out", name, written.line)
        else:
            assert isinstance(top.tree, Multitree)
            yield top.tree


def format_penn(tree: Multitree, component: int = 0) -> str:
    """One component of a tree as a line of Penn brackets, which NLTK and evalb read too.

    Brackets in words become `-LRB-` and `-RRB-`. If a phrase has a gap, leaves are `2=word`.

    >>> (tree,) = parse_penn(["(NP (NN tea) (PRN #LRB# hot #RRB#))"])
    >>> print(format_penn(tree))
    (NP (NN tea) (PRN -LRB- hot -RRB-))
    >>> print(format_penn(*parse_penn(["(S (VP (V 0=Wake) (P 2=up)) (N 1=me))"])))
    (S (VP (V 0=Wake) (P 2=up)) (N 1=me))
    """
    # A word such as 0=x must not be read back as one with a position.
    is_active = component in range(len(tree.label))
    may_be_misread = is_active and _have_positions([str(text) for text in tree.words(component)])

    def word(text: Name, position: int | None) -> str:
        token = _token(text)
        if position is not None:
            return f"{position}={token}"
        return token.replace("=", code_point("="), 1) if may_be_misread else token

    return project(tree, component, word, _bracket_text)


def write_penn(trees: Iterable[Multitree | None], path: FilePath, component: int = 0) -> None:
    """Write a line of Penn brackets for each tree, and an empty line for each None."""
    with write_atomically(path) as file:
        for tree in trees:
            file.write("\n" if tree is None else f"{format_penn(tree, component)}\n")


def _token(name: Name) -> str:
    if name == "":
        raise InputError("a word or a label of no characters cannot be written in Penn brackets")
    return escape(str(name))


def _bracket_text(name: Name, children: list[str]) -> str:
    label = _token(name)
    for place, child in enumerate(children):
        match = WITH_POSITION.fullmatch(child)
        word = match["word"] if match else child
        if is_untagged_trace(word, label, is_only_child=len(children) == 1):
            # A real word would be read back as a trace, so its first character is escaped.
            first = "\\*" if word[0] == "*" else code_point(word[0])
            children[place] = child.removesuffix(word) + first + word[1:]
    text = " ".join([label, *children])
    # NLTK would take a backslash before the bracket for an escape.
    return f"({text} )" if text.endswith("\\") else f"({text})"


def _build(written: PennTree) -> PlacedTree | None:
    """The tree without its traces and the phrases that they leave empty; None if that is all."""
    leaves, order = _in_sentence_order(written.leaves)
    phrases = _phrases(written.brackets)
    traces = _traces(written.brackets, phrases, leaves)
    words = [number for number in order if number not in traces]
    built: dict[PennBracket | int, PlacedTree] = {
        number: leaf(unescape(leaves[number]), position) for position, number in enumerate(words)
    }
    for bracket in written.brackets:
        children = [built.pop(child) for child in bracket.children if child in built]
        if children:
            label = (bracket.label or "ROOT").replace("\\(", "(").replace("\\)", ")")
            if bracket in phrases:  # A hyphen in a part of speech belongs to the tag.
                label = without_function_tags(label)
            built[bracket] = phrase(label, children)
        bracket.children = []  # Freeing a deep tree all at once would recurse.
    return built.get(written.brackets[-1])


def _phrases(brackets: list[PennBracket]) -> set[PennBracket]:
    """The brackets that are not parts of speech."""
    phrases = set()
    for bracket in brackets:
        words = sum(isinstance(child, int) for child in bracket.children)
        if 0 < words < len(bracket.children):
            return set(brackets)  # A word stands beside a phrase, so the tree has no tags.
        if not words or is_phrase_label(bracket.label or ""):
            phrases.add(bracket)
    return phrases


def _traces(brackets: list[PennBracket], phrases: set[PennBracket], leaves: list[str]) -> set[int]:
    """The numbers of the leaves that are no words."""
    traces = set()
    for bracket in brackets:
        label = bracket.label or ""
        is_phrase, is_only_child = bracket in phrases, len(bracket.children) == 1
        for child in bracket.children:
            if not isinstance(child, int):
                continue
            is_untagged = is_phrase and is_untagged_trace(leaves[child], label, is_only_child)
            if label == TRACE_TAG or is_untagged:
                traces.add(child)
    return traces


def _have_positions(leaves: list[str]) -> bool:
    """Whether most leaves are of the form `2=word`."""
    matches = filter(None, map(WITH_POSITION.fullmatch, leaves))
    positions = [int(match["position"]) for match in matches]
    if len(leaves) == 1:
        return positions == [0]  # A lone leaf such as 2=2 is a word.
    return 2 * len(positions) > len(leaves)


def _in_sentence_order(leaves: list[str]) -> tuple[list[str], list[int]]:
    """The leaves without their positions, and their numbers in the order of the sentence."""
    numbers = list(range(len(leaves)))
    if not _have_positions(leaves):
        return leaves, numbers
    positions, words = [], []
    for text in leaves:
        if not (match := WITH_POSITION.fullmatch(text)):
            raise InputError(f"the leaf {text!r} has no position, as the other leaves do")
        positions.append(int(match["position"]))
        words.append(match["word"])
    counted_from_one = [number + 1 for number in numbers]
    if sorted(positions) not in (numbers, counted_from_one):
        raise InputError(
            f"the leaves must have each position from 0 to {len(leaves) - 1} once, "
            f"but have {' '.join(map(str, sorted(positions)))}"
        )
    return words, sorted(numbers, key=positions.__getitem__)
