"""Step T4: the productions of a multitreebank, with their relative frequencies."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import torch
from jaxtyping import Float, Int, Int64
from torch import Tensor

from tensorparse.errors import InputError
from tensorparse.tensors.keyed_sums import KeyedSums, look_up
from tensorparse.tensors.ragged import number_keys, sum_by, where_true
from tensorparse.translation.extraction.hashing import mix
from tensorparse.translation.extraction.lexical_weights import LexicalWeights
from tensorparse.translation.extraction.linked_text import LinkedText
from tensorparse.translation.extraction.sides import FIRST_CHILD, SECOND_CHILD
from tensorparse.translation.syntactic.fragments import NodeCuts, UsableNodes
from tensorparse.translation.syntactic.multitreebank import MultitreeBlock
from tensorparse.translation.syntactic.productions import (
    NO_LABEL,
    LabelledProductions,
    labelled_side,
)

# Among the productions with the same two sides, one with rarer labels than this is left out. Most
# are errors of the parser, and each would be tried wherever the common ones are.
_LEAST_SHARE = 1e-3


class _Tallies(NamedTuple):
    """Rows that stand for some occurrences of one production each."""

    keys: Int64[Tensor, " row"]
    labels: Int[Tensor, "row 3"]
    sides: Int[Tensor, "row component place"]
    # The rest are sums over the occurrences.
    counts: Int[Tensor, " row"]
    minimal: Int[Tensor, " row"]
    lexical_weights: Float[Tensor, "row component"]
    unlinked: Float[Tensor, "row component"]

    def merged(self) -> "_Tallies":
        """One row for each production."""
        production, firsts = number_keys(self.keys)
        keys, labels, sides, *summed = self
        sums = (sum_by(production, column, len(firsts)) for column in summed)
        return _Tallies(keys[firsts], labels[firsts], sides[firsts], *sums)


def count_productions(corpus: LinkedText, blocks: Sequence[MultitreeBlock]) -> LabelledProductions:
    """In a group, every process makes this call and gets all of them.

    Most productions occur once. Those are left out if they are composed and have two children,
    so a first pass only counts their keys.
    """
    names = sorted({name for block in blocks for name in block.names})

    def usable_nodes() -> Iterator[UsableNodes]:
        return (
            UsableNodes(own, corpus.block(own.lines), names) for own in blocks if own.multitrees
        )

    totals = KeyedSums(1, corpus.device)
    for nodes in usable_nodes():
        cuts = nodes.cuts()
        keys = _keys(nodes.labels_of(cuts), nodes.sides_of(cuts).flatten(1))
        totals.add(keys, torch.ones_like(keys))
    known, counts = totals.table()
    if not len(known):
        raise InputError("no line has a multitree with a production that is small enough")

    lexicon = LexicalWeights(corpus, corpus.own_blocks())
    parts = []
    for nodes in usable_nodes():
        found = _occurrences(nodes, nodes.cuts(), lexicon)
        is_plain = (found.labels[:, 2] == NO_LABEL) | (found.minimal > 0)
        kept = where_true(is_plain | (look_up(known, counts, found.keys) > 1))
        part = _Tallies(*(column[kept] for column in found)).merged()
        parts.append([column.cpu() for column in part])
    tallies = _Tallies(*map(torch.cat, zip(*parts, strict=True))).merged()
    productions = _with_frequencies(tallies, names, corpus.vocabulary)
    is_usual = productions.counts >= _LEAST_SHARE * productions.pair_counts
    return productions.select(where_true(is_usual))


def _occurrences(nodes: UsableNodes, cuts: NodeCuts, lexicon: LexicalWeights) -> _Tallies:
    block, labels, sides = nodes.block, nodes.labels_of(cuts), nodes.sides_of(cuts)
    weights = [nodes.own_word_sums(cuts, lexicon.of_words(block, d, 1 - d), d) for d in (0, 1)]
    unlinked = [nodes.own_word_sums(cuts, block.degrees(d) == 0, d) for d in (0, 1)]
    return _Tallies(
        keys=_keys(labels, sides.flatten(1)),
        labels=labels.int(),
        sides=sides.int(),
        counts=torch.ones_like(cuts.root, dtype=torch.int32),
        minimal=nodes.are_minimal(cuts).int(),
        lexical_weights=torch.stack(weights, dim=1),
        unlinked=torch.stack(unlinked, dim=1),
    )


def _with_frequencies(
    tallies: _Tallies, names: list[str], vocabulary: list[str]
) -> LabelledProductions:
    counts, labels = tallies.counts, tallies.labels

    def count_of_equal(rows: Int[Tensor, "production column"]) -> Int[Tensor, " production"]:
        group, firsts = number_keys(_keys(rows))
        return sum_by(group, counts, len(firsts))[group]

    sides = tallies.sides.unbind(1)
    unlabelled = [side.masked_fill(side == SECOND_CHILD, FIRST_CHILD) for side in sides]
    labelled = [labelled_side(side, labels) for side in sides]
    return LabelledProductions(
        names=names,
        vocabulary=vocabulary,
        labels=labels,
        sides=tallies.sides,
        log_probabilities=(counts / count_of_equal(labels[:, :1])).log(),
        counts=counts,
        pair_counts=count_of_equal(tallies.sides.flatten(1)),
        side_counts=torch.stack([*map(count_of_equal, unlabelled)], dim=1),
        labelled_side_counts=torch.stack([*map(count_of_equal, labelled)], dim=1),
        lexical_weights=tallies.lexical_weights / counts[:, None],
        unlinked=tallies.unlinked / counts[:, None],
        minimal=tallies.minimal > 0,
    )


def _keys(*matrices: Int[Tensor, "row column"]) -> Int64[Tensor, " row"]:
    """A 64-bit hash of each row of the matrices, side by side."""
    first, *others = (column for matrix in matrices for column in matrix.unbind(1))
    return reduce(mix, others, first.long())
