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
    """The labels and the rules that each sentence can use.

    It can use a rule if it can use the parent, and the children can be derived from its words,
    wherever these stand. It can use a label that is *wanted* for its own sake, and any child of a
    rule that it can use.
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
    # From the words up. The last row takes the label -1.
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

    # From the wanted labels down.
    usable = derivable & wanted[:, None]
    while True:
        unary_usable = unary_applies & usable.index_select(0, unary.parent)
        binary_usable = binary_applies & usable.index_select(0, binary.parent)
        grown = usable.index_add(0, unary.left, unary_usable)
        grown.index_add_(0, binary.left, binary_usable).index_add_(0, binary.right, binary_usable)
        if grown.equal(usable):
            break
        usable = grown
    tables = usable, usable[rules.nullary.parent], unary_usable, binary_usable
    return SentenceRules(*(rearrange(table, "row sentence -> sentence row") for table in tables))
