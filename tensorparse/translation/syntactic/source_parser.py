"""Step T2, and the first half of T3: a treebank's PCFG parses the first component of each line.

A parse that takes no notice of the other component is crossed by many word links, and a multitree
over it must give them up. So a first pass weighs all binary bracketings by the links that cross
them, and the PCFG may use only the spans of the best ones.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import cast
from urllib.parse import unquote

import torch
from jaxtyping import Bool, Int64
from torch import Tensor

from tensorparse.alignment.hierarchical.crossing import least_crossings, link_mask, one_to_one
from tensorparse.deduction.constraints import AllowedSpans
from tensorparse.distributions.span_crf import SpanCRF
from tensorparse.errors import InputError
from tensorparse.formats.constituents import fold, leaf, phrase
from tensorparse.formats.links import WordLink
from tensorparse.grammar.grammar import Grammar
from tensorparse.parser.parser import Parser
from tensorparse.semirings import Viterbi
from tensorparse.structures.multitree import Multitree
from tensorparse.treebanks.markovization import Markovization, Rewrite
from tensorparse.treebanks.pcfg import SmoothedTreebank

#: The category of two neighbours that the links join, and that no production of the treebank does.
UNKNOWN_CATEGORY = "?"
# The weight with which a phrase is such a pair, and the label that either neighbour has in it.
_UNKNOWN_PHRASE, _NEIGHBOUR = 0.05, "@^any"

# What a bracket pays, in nats, for each link that crosses it. A multitree must keep the links that
# are one-to-one, so they cost that much more.
_LINK_COST, _ONE_TO_ONE_COST = 15.0, 45.0
# Best bracketings share their posterior, so a span of theirs has little, but far more than others.
_LEAST_POSTERIOR = 1e-5


def source_grammar(treebank: Sequence[Multitree], lowercase: bool) -> tuple[Grammar, int]:
    """A PCFG that can derive any binary bracketing, and the number of trees that it is from.

    Trees with a gap are left out. With `lowercase`, their words are put in lower case.
    """
    trees = [tree for tree in treebank if not _has_gap(tree)]
    if not trees:
        raise InputError("a syntactic model needs trees without gaps, and the treebank has none")
    markovization = Markovization(parents=False, head_tags=False, siblings=False)
    smoothed = SmoothedTreebank(map(_in_lower_case, trees) if lowercase else trees, markovization)
    phrases = dict.fromkeys(label for label, _ in smoothed.rewrites if not label.startswith("@"))
    tags = dict.fromkeys(tag for tag, _ in smoothed.emissions)
    smoothed.rewrites.update(_unknown_phrases(phrases, tags))
    return smoothed.grammar(), len(trees)


def category_of(label: str) -> str:
    """The treebank's name for a label of the hierarchical aligner. `@` marks a part of a phrase.

    >>> category_of("NP%5E"), category_of("%40NP%5E<NN")
    ('NP', '@NP')
    """
    return unquote(unquote(label).partition("^")[0])


def parse_along_links(
    grammar: Grammar, rows: Sequence[Sequence[list[str]]], links: Sequence[Sequence[WordLink]]
) -> list[Multitree | None]:
    """The best binary tree of each row's first sentence, of those that the fewest links cross."""
    lengths = torch.tensor([[*map(len, row)] for row in rows], device=grammar.log_weights.device)
    linked = link_mask(links, (len(rows), *lengths.amax(0).tolist()), lengths.device)
    allowed = AllowedSpans(_spans_of_best_bracketings(linked, lengths[:, 0]))
    parser = Parser(grammar, semiring=Viterbi(), pruning=allowed)
    with torch.no_grad():
        parses = parser([(row[0],) for row in rows]).argmax()
    # The grammar's start is no label of the treebank, and has one child.
    return [parse and cast(Multitree, parse.children[0]) for parse in parses]


def _spans_of_best_bracketings(
    linked: Bool[Tensor, "B N M"], lengths: Int64[Tensor, " B"]
) -> Bool[Tensor, "B N+1 N+1"]:
    costs = _LINK_COST * least_crossings(linked.double())
    costs += _ONE_TO_ONE_COST * least_crossings(one_to_one(linked).double())
    (posteriors,) = SpanCRF(-costs[..., None], lengths).marginals()
    return posteriors[..., 0] >= _LEAST_POSTERIOR


def _unknown_phrases(
    phrases: Iterable[str], tags: Iterable[str]
) -> Iterator[tuple[tuple[str, Rewrite], float]]:
    """Productions by which any phrase may be any two constituents."""
    one_child, two_children = (((1,),),), (((1, 2),),)
    pair = f"{UNKNOWN_CATEGORY}^"
    yield (pair, Rewrite(two_children, (_NEIGHBOUR, _NEIGHBOUR), 0)), 1.0
    yield (_NEIGHBOUR, Rewrite(one_child, (pair,), 0)), _UNKNOWN_PHRASE
    for label in phrases:
        yield (label, Rewrite(one_child, (pair,), 0)), _UNKNOWN_PHRASE
    labels = [*phrases, *tags]
    for label in labels:
        yield (_NEIGHBOUR, Rewrite(one_child, (label,), 0)), 1 / len(labels)


def _has_gap(tree: Multitree) -> bool:
    return isinstance(tree, Multitree) and any(len(node.arrays[0]) > 1 for node in tree.nodes())


def _in_lower_case(tree: Multitree) -> Multitree:
    if not isinstance(tree, Multitree) or len(tree.label) != 1:
        return tree  # Counting the trees refuses it, with its number.
    lowered = fold(
        tree,
        lambda word, position: leaf(str(word).lower(), position),
        lambda node, children: phrase(str(node.label[0]), children),
    )
    assert isinstance(lowered.tree, Multitree)
    return lowered.tree
