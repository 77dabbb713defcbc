"""Parses against gold trees: labelled precision, recall and F1, by the conventions of evalb."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from tensorparse.errors import InputError
from tensorparse.formats.penn import parse_penn
from tensorparse.formats.text import FilePath, display_name, read_lines
from tensorparse.structures.multitree import Multitree

# The five tags that evalb drops from the Penn Treebank, and those of Negra and of UD.
_PUNCTUATION = {",", ":", ".", "``", "''", "$,", "$.", "$[", "$(", "PUNCT"}
_ROOTS = {"ROOT", "TOP", "VROOT"}
_SAME_LABEL = {"PRT": "ADVP"}

#: A phrase's label, and the positions of its words.
LabelledBracket = tuple[str, tuple[int, ...]]


class TreeAccuracy(NamedTuple):
    """Figures for a whole corpus. Shares are from 0 to 1, and 0 where nothing was counted."""

    precision: float
    """The share of the parses' phrases that are in the gold trees."""
    recall: float
    """The share of the gold trees' phrases that are in the parses."""
    f1: float
    """The harmonic mean of precision and recall."""
    exact: float
    """The share of the sentences whose parse has just the gold tree's phrases."""
    tags: float
    """The share of the scored words that have the gold tree's part of speech."""
    sentences: int
    """How many sentences were scored."""
    unparsed: int
    """How many of them had no parse. All their phrases and tags count as missed."""


def tree_accuracy(
    parses: Sequence[Multitree | None],
    gold: Sequence[Multitree],
    *,
    punctuation: bool = False,
    max_length: int | None = None,
) -> TreeAccuracy:
    """Labelled precision, recall and F1 of one parse for each gold tree; None is a failed parse.

    >>> gold, parse = parse_penn(["(S (NP (D a) (N b)) (V c))", "(S (D a) (VP (N b) (V c)))"])
    >>> tree_accuracy([parse], [gold]).f1
    0.5

    A phrase is its label and the set of its words, so it may have gaps. Parts of speech are no
    phrases, nor is a top node called ROOT, TOP or VROOT, and PRT counts as ADVP. Words that the
    gold tree tags as punctuation are left out, unless `punctuation` is set. So are the sentences of
    more than `max_length` words.
    """
    if len(parses) != len(gold):
        raise InputError(f"there are {len(parses)} parses for {len(gold)} gold trees")
    right = proposed = wanted = 0  # phrases
    right_tags = words = 0
    exact = sentences = unparsed = 0
    for number, (parse, tree) in enumerate(zip(parses, gold, strict=True), start=1):
        gold_phrases, gold_tags = _phrases_and_tags(tree, f"gold tree {number}")
        phrases, tags = _phrases_and_tags(parse, f"parse {number}") if parse else ([], [])
        if parse and len(tags) != len(gold_tags):
            raise InputError(
                f"parse {number} has {len(tags)} words, and its gold tree {len(gold_tags)}: "
                f"{parse.text():.60}"
            )
        if max_length is not None and len(gold_tags) > max_length:
            continue
        scored = {i for i, tag in enumerate(gold_tags) if punctuation or tag not in _PUNCTUATION}
        ours, theirs = _over_words(phrases, scored), _over_words(gold_phrases, scored)
        right += (ours & theirs).total()
        proposed += ours.total()
        wanted += theirs.total()
        exact += parse is not None and ours == theirs
        right_tags += sum(tags[i] == gold_tags[i] for i in scored) if parse else 0
        words += len(scored)
        sentences += 1
        unparsed += parse is None
    return TreeAccuracy(
        precision=right / max(proposed, 1),
        recall=right / max(wanted, 1),
        f1=2 * right / max(proposed + wanted, 1),
        exact=exact / max(sentences, 1),
        tags=right_tags / max(words, 1),
        sentences=sentences,
        unparsed=unparsed,
    )


def read_parses(path: FilePath, count: int, encoding: str | None = None) -> list[Multitree | None]:
    """A file of Penn brackets that should answer `count` sentences.

    If it has a line for each, and a tree on each line that is not empty, the empty ones give None.
    More empty lines may follow.
    """
    lines, name = list(read_lines(path, encoding)), display_name(path)
    trees: list[Multitree | None] = list(parse_penn(lines, name))
    filled = [bool(line.strip()) for line in lines]
    if sum(filled) != len(trees) or len(trees) >= count or all(filled):
        return trees
    if len(lines) < count or any(filled[count:]):
        raise InputError(
            f"{name} has {len(trees)} parses and {filled.count(False)} empty lines for {count} "
            "gold trees; an empty line stands for a failed parse only with one line for each"
        )
    unplaced = iter(trees)
    return [next(unplaced) if has_tree else None for has_tree in filled[:count]]


def _phrases_and_tags(tree: Multitree, name: str) -> tuple[list[LabelledBracket], list[str | None]]:
    """A word that is not the only child of its parent has None for its tag."""
    if not isinstance(tree, Multitree) or len(tree.label) != 1:
        raise InputError(f"{name} is not a tree of one component")
    phrases: list[LabelledBracket] = []
    tags: list[str | None] = [None] * len(tree.words())
    for node, (span,) in tree.spans():
        if not isinstance(node, Multitree):
            continue
        label = str(node.label[0])
        positions = tuple(i for begin, end in span.intervals for i in range(begin, end))
        if len(node.children) == 1 and not isinstance(node.children[0], Multitree):
            tags[positions[0]] = label
        elif node is not tree or label not in _ROOTS:
            phrases.append((_SAME_LABEL.get(label, label), positions))
    return phrases, tags


def _over_words(phrases: list[LabelledBracket], scored: set[int]) -> Counter[LabelledBracket]:
    """The phrases with only their scored words, if they have any."""
    kept = ((label, tuple(i for i in positions if i in scored)) for label, positions in phrases)
    return Counter(phrase for phrase in kept if phrase[1])
