"""Which of a batch's rules each of its sentences can use.

The normal form holds the rules that match any sentence of the batch. An exhaustive parse does not
notice the others' rules. A beam or an estimate would, so they look only at the sentence's own.
"""

from typing import NamedTuple

import torch
from einops import rearrange
from jaxtyping import Bool, Int64
from torch import Tensor

from tensorparse.deduction.inputs import Inputs
from tensorparse.grammar.normal_form import NormalForm


class SentenceRules(NamedTuple):
    """A rule counts if its children can be derived from the words, wherever these stand, and its
    parent counts. A label counts if it is *wanted*, or a child of a rule that counts.
    """

    labels: Bool[Tensor, "sentences labels"]
    nullary: Bool[Tensor, "sentences rules"]
    unary: Bool[Tensor, "sentences rules"]
    binary: Bool[Tensor, "sentences rules"]


def sentence_rules(
    rules: NormalForm,
    inputs: Inputs,
    arc_labels: Int64[Tensor, " arcs"],
    empty_labels: Int64[Tensor, " empties"],
    wanted: Bool[Tensor, " labels"],
) -> SentenceRules:
    """`arc_labels` is -1 for a word that no rule uses."""
    unary, binary = rules.unary, rules.binary
    derivable = wanted.new_zeros(rules.labels + 1, len(inputs))
    derivable[arc_labels, inputs.sentence] = True
    derivable = derivable[:-1].index_fill_(0, torch.cat([empty_labels, rules.nullary.parent]), True)
    while True:
        unary_applies = derivable.index_select(0, unary.left)
        binary_applies = derivable.index_select(0, binary.left)
        binary_applies &= derivable.index_select(0, binary.right)
        grown = derivable.index_add(0, unary.parent, unary_applies)
        grown.index_add_(0, binary.parent, binary_applies)
        if grown.equal(derivable):
            break
        derivable = grown

    counts = derivable & wanted[:, None]
    while True:
        unary_counts = unary_applies & counts.index_select(0, unary.parent)
        binary_counts = binary_applies & counts.index_select(0, binary.parent)
        grown = counts.index_add(0, unary.left, unary_counts)
        grown.index_add_(0, binary.left, binary_counts).index_add_(0, binary.right, binary_counts)
        if grown.equal(counts):
            break
        counts = grown
    tables = counts, counts[rules.nullary.parent], unary_counts, binary_counts
    return SentenceRules(*(rearrange(table, "row sentence -> sentence row") for table in tables))
