"""A context-free approximation of rules with gaps (Barthélemy et al., 2001).

Each piece of a label becomes a label, and each piece of a rule a rule. With VP = VP₁ ; VP₂,

    S → VP₁ NP VP₂        VP → V ; P        become        S → VP₁ NP VP₂,  VP₁ → V,  VP₂ → P

Nothing ties the pieces together any more, so every derivation survives and others appear. Filling
the chart then takes time in the cube of the length, whatever the fan-out was.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int64

from tensorparse.dense.rule_lists.rules import NO_CHILD, RuleList

#: The source of a rule that only joins the first symbols of a long piece, and so weighs 1.
NO_SOURCE = -1


class GapFreeRules(NamedTuple):
    """Piece k of label l is the label `first_piece[l] + k`. Each piece has its rule's weight."""

    rules: RuleList
    source: Int64[np.ndarray, " rules"]
    first_piece: Int64[np.ndarray, " labels+1"]


def without_gaps(rules: RuleList) -> GapFreeRules:
    """The approximation of rules of one component."""
    fan_outs = rules.fan_outs[:, 0]
    first_piece = np.concatenate([[0], fan_outs.cumsum()])
    # The first piece of each rule's parent, of its left child and of its right one.
    parents, lefts, rights = (first_piece[c] for c in (rules.parent, rules.left, rules.right))
    unary = rules.right == NO_CHILD
    # Blocks of new rules, whose rows are the parent, the left child, the right one and the source.
    made = [np.zeros((4, 0), dtype=np.int64)]
    for piece in range(fan_outs.max()):
        own = np.flatnonzero(unary & (fan_outs[rules.parent] > piece))
        made.append(np.stack([parents[own] + piece, lefts[own] + piece, rules.right[own], own]))

    labels = int(first_piece[-1])
    for shape in np.unique(rules.shape[~unary]):
        own = np.flatnonzero(~unary & (rules.shape == shape))
        (array,) = rules.shapes[shape]
        next_piece = {1: lefts[own], 2: rights[own]}
        for piece, children in enumerate(array):
            symbols = []
            for child in children:
                symbols.append(next_piece[child])
                next_piece[child] = next_piece[child] + 1
            # A piece of more than two symbols is binarized from the left, under new labels.
            while len(symbols) > 2:
                joined = labels + np.arange(len(own))
                labels += len(own)
                made.append(np.stack([joined, *symbols[:2], np.full_like(own, NO_SOURCE)]))
                symbols[:2] = [joined]
            right = symbols[1] if len(symbols) == 2 else np.full_like(own, NO_CHILD)
            made.append(np.stack([parents[own] + piece, symbols[0], right, own]))
    parent, left, right, source = np.concatenate(made, 1)
    plain = RuleList(
        parent=parent,
        left=left,
        right=right,
        shape=np.zeros_like(parent),
        shapes=[(((1, 2),),)],
        fan_outs=np.ones((labels, 1), dtype=np.int64),
        constituent=np.ones(labels, dtype=bool),
    )
    return GapFreeRules(plain, source, first_piece)
