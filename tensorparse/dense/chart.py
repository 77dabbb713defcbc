"""The general dense chart: Logic C in CKY order, for any precedence arrays and any semiring.

An item is read only by items that cover it, so nothing past a sentence's length reaches its goal,
and ragged batches need no masks.
"""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Int, Shaped
from torch import Tensor

from tensorparse.dense.contraction import Contraction, fastest_contraction
from tensorparse.dense.grammar import DenseGrammar
from tensorparse.dense.inside import Filler, Items
from tensorparse.dense.kernel import select_sentences
from tensorparse.dense.layout import Layout
from tensorparse.dense.outside import differentiable_inside
from tensorparse.semirings import Semiring


@dataclass(frozen=True)
class Chart:
    """The inside value of every item."""

    layout: Layout
    semiring: Semiring
    items: Items

    def flat(self, name: str) -> Shaped[Tensor, "rows B labels ..."]:
        return self.items[name].flatten(0, len(self.layout.grammar.sizes) - 1)

    def goals(self, lengths: Int[Tensor, "B D"]) -> Shaped[Tensor, "B goals ..."]:
        """The value of each label of each root kind in turn, and last of the empty derivation."""
        grammar, semiring = self.layout.grammar, self.semiring
        sentences = torch.arange(len(lengths), device=lengths.device)
        goals = []
        for name, roots in grammar.roots.items():
            rows, found = self.layout.goals(name, lengths)
            roots = torch.where(found[:, None], roots, -math.inf)
            goals.append(semiring.times(self.flat(name)[rows, sentences], semiring.lift(roots)))
        is_empty = (lengths == 0).all(1, keepdim=True) & grammar.empty
        goals.append(semiring.lift(roots.new_zeros(()).where(is_empty, -math.inf)))
        return torch.cat(goals, 1)

    def value(self, lengths: Int[Tensor, "B D"]) -> Shaped[Tensor, "B ..."]:
        return self.semiring.sum(self.goals(lengths), 1)


def fill(
    grammar: DenseGrammar, semiring: Semiring, batch: int, bonuses: Items | None = None
) -> Chart:
    """Fill the chart. `bonuses` adds log weights to the items of some kinds, row by row."""
    bonuses = bonuses or {}
    fast = Filler(grammar, semiring, batch, bonuses, fastest_contraction)
    items = differentiable_inside(fast)
    flags = [rule.inexact for rule in fast.contractions if rule.inexact is not None]
    if flags and len(hard := torch.stack(flags).any(0).nonzero().squeeze(1)):
        axis = len(grammar.sizes)
        grammar = grammar.map(lambda scores: select_sentences((scores,), hard)[0])
        bonuses = {name: own.index_select(axis, hard) for name, own in bonuses.items()}
        redone = differentiable_inside(Filler(grammar, semiring, len(hard), bonuses, Contraction))
        items = {name: own.index_copy(axis, hard, redone[name]) for name, own in items.items()}
    return Chart(fast.layout, semiring, items)
