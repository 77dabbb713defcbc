"""The grammar with which a syntactic model translates: its productions, and what it backs off to.

The labelled productions alone leave many lines with no multitree. Three things fill the holes, each
at a price that tuning sets:

    X/X  ⇒ words          a short phrase that the word links give, or a word that is copied
    A/λ  ⇒ X/X            such a phrase stands for a constituent, with a label that rare words have
    S/S  ⇒ S/S A/λ        glue joins constituents of any label, or X, from left to right
"""

import math
from collections.abc import Iterator, Sequence

import torch
from jaxtyping import Bool, Float, Int64
from torch import Tensor

from tensorparse.deduction.logics.base import Logic
from tensorparse.deduction.pruning import Beam, ItemTest, SideCondition
from tensorparse.formats.features import Features
from tensorparse.grammar.grammar import Grammar
from tensorparse.sparse.items import Items
from tensorparse.structures.lattice import Lattice
from tensorparse.structures.production import Link, Production
from tensorparse.structures.table import ProductionTable
from tensorparse.tensors.ragged import number_rows, ranks_within, sum_by, where_true
from tensorparse.translation.extraction.features import initial_weight
from tensorparse.translation.extraction.multiforest import Limits
from tensorparse.translation.extraction.rules import PER_INPUT_SIDE, concatenate_tables
from tensorparse.translation.extraction.sides import FIRST_CHILD, PADDING, SECOND_CHILD
from tensorparse.translation.syntactic.productions import (
    NO_LABEL,
    LabelledProductions,
    labelled_side,
)

#: The size of the unlabelled fragments that a syntactic model backs off to.
BACK_OFF_LIMITS = Limits(span=3, symbols=3, other_symbols=4)
#: Of the labels over one span of the input, this many may take part in larger constituents.
LABELS_PER_SPAN = 5
# A production with no input word fits nearly everywhere. It needs this `LabelledForward`.
_LEAST_WORDLESS_SHARE = 0.05
# A phrase of the back-off may take the labels that this share of the rare words have.
_LEAST_GUESS = 0.02
_UNLABELLED = "X", "X"


class LabelBeam(SideCondition):
    """The best labels of each span. Glue always survives, so that the input keeps a derivation."""

    def on_items(self, logic: Logic) -> ItemTest:
        is_among_best = Beam(LABELS_PER_SPAN).on_items(logic)

        def test(items: Items, scores: Float[Tensor, " items"]) -> Bool[Tensor, " items"]:
            is_glued = logic.has_label(items, logic.inputs.grammar.start)
            return is_glued | is_among_best(items, scores.masked_fill(is_glued, -math.inf))

        return test


def syntactic_grammar(
    productions: LabelledProductions,
    back_off: Grammar,
    source: int,
    sentences: Sequence[Sequence[str] | Lattice],
) -> Grammar:
    """For some sentences of the component `source`. It has features, and no weights yet.

    `back_off` is the unlabelled grammar for the same sentences. Its glue, its copying and its
    fragments with no nonterminal are kept.
    """
    chosen = productions.select(productions.matching(source, sentences))
    chosen = chosen.select(_best(chosen, source))
    columns = features_of(chosen, source)
    joining, their_features = zip(*_glue_and_guesses(productions, back_off.start), strict=True)
    tables = [chosen.table(), ProductionTable.from_productions(joining)]
    features = [
        Features.from_dense(list(columns), torch.stack([*columns.values()], dim=1)),
        Features.from_rows(their_features),
    ]

    assert back_off.features is not None
    is_phrase = back_off.glue.new_tensor([all(own.terminals) for own in back_off.table.patterns])
    kept = where_true(is_phrase[back_off.table.pattern] | back_off.glue)
    tables.append(back_off.table.select(kept))
    features.append(back_off.features.take(kept).with_column("BackOff", ~back_off.glue[kept]))

    table, joined = concatenate_tables(tables), Features.concatenate(features)
    glue = table.lhs == [label.link for label in table.labels].index(back_off.start)
    return Grammar(
        table, joined.dot({}), back_off.start, joined, glue=glue, max_span=back_off.max_span
    )


def features_of(
    productions: LabelledProductions, source: int
) -> dict[str, Float[Tensor, " production"]]:
    """Every feature, in one direction. docs/syntactic.md lists them."""
    target = 1 - source
    pairs, sides = productions.pair_counts, productions.side_counts
    children = (productions.labels[:, 1:] != NO_LABEL).sum(1)
    output = productions.sides[:, 1]
    places = [(output == child).long().argmax(1) for child in (FIRST_CHILD, SECOND_CHILD)]
    features = {
        f"Forward_{source}": (pairs / sides[:, source]).log(),
        f"Backward_{source}": (pairs / sides[:, target]).log(),
        f"LexicalForward_{source}_{target}": productions.lexical_weights[:, target],
        f"LexicalBackward_{source}_{target}": productions.lexical_weights[:, source],
        "Probability": productions.log_probabilities,
        "LabelledForward": _labelled_forward(productions, source).log(),
        "Labels": (productions.counts / pairs).log(),
        "Rule": torch.ones_like(pairs),
        "Count": pairs.log(),
        "Singleton": pairs == 1,
        "Doubleton": pairs == 2,
        "SingletonInput": sides[:, source] == 1,
        "SingletonOutput": sides[:, target] == 1,
        "OneLink": children == 1,
        "TwoLinks": children == 2,
        "Wordless": _is_wordless(productions, source),
        f"UnlinkedInput_{source}": productions.unlinked[:, source],
        f"UnlinkedOutput_{target}": productions.unlinked[:, target],
        "Inverted": (children == 2) & (places[1] < places[0]),
    }
    return {name: values.float() for name, values in features.items()}


def _labelled_forward(
    productions: LabelledProductions, source: int
) -> Float[Tensor, " production"]:
    """Each production's relative frequency, given its input side and its children's labels."""
    return productions.counts / productions.labelled_side_counts[:, source]


def _is_wordless(productions: LabelledProductions, source: int) -> Bool[Tensor, " production"]:
    return (productions.sides[:, source] < 0).all(1)


def _best(productions: LabelledProductions, source: int) -> Int64[Tensor, " rows"]:
    """The best productions of each input side. They go by the initial weights, as in tuning.

    One whose input side is a lone nonterminal is left out, since it could apply to its own result.
    """
    side = labelled_side(productions.sides[:, source], productions.labels)
    is_likely = _labelled_forward(productions, source) >= _LEAST_WORDLESS_SHARE
    is_binary = productions.labels[:, 2] != NO_LABEL
    may_be_wordless = is_binary & is_likely & (productions.counts > 1)
    rows = where_true(may_be_wordless | ~_is_wordless(productions, source))
    features = features_of(productions, source)
    scores = torch.stack([initial_weight(name) * x for name, x in features.items()]).sum(0)
    input_side, _ = number_rows(*side[rows].long().unbind(1))
    return rows[ranks_within(input_side, scores[rows]) < PER_INPUT_SIDE]


def _glue_and_guesses(
    productions: LabelledProductions, start: Link
) -> Iterator[tuple[Production, dict[str, float]]]:
    """The productions that join the labels to the back-off, each with its features."""
    one_child, two_children = [[[1]], [[1]]], [[[1, 2]], [[1, 2]]]
    is_word = (productions.sides[:, 0, 0] >= 0) & (productions.sides[:, 0, 1] == PADDING)
    is_rare = is_word & (productions.side_counts[:, 0] == 1)
    rare = sum_by(productions.labels[:, 0].long(), is_rare.double(), len(productions.names))
    # Adding one to each count gives shares even where no word is rare.
    shares = ((rare + 1) / (rare + 1).sum()).tolist()
    for link, share in zip(productions.links, shares, strict=True):
        yield Production(start, one_child, [link]), {}
        yield Production(start, two_children, [start, link]), {"Glue": 1.0}
        if share >= min(_LEAST_GUESS, max(shares)):
            features = {"GuessedLabel": 1.0, "Labels": math.log(share)}
            yield Production(link, one_child, [_UNLABELLED]), features
