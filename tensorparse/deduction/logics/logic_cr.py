"""Logic CR: Logic CT with reverse items, whose values are the outside values of their twins.

    pivot             Reverse Compose Left                Reverse Scan
                      [Z; σ]   [X; ν]ᴿ   X ⇒ ⋈(Y Z)       [X; (i-1, i)]ᴿ   X ⇒ t
    ------------      -----------------------------       ----------------------
    [S; (0, n)]ᴿ               [Y; ν - σ]ᴿ                      ⟨d, i, t⟩ᴿ

Every goal item is a pivot. Reverse Compose Right mirrors Left. A reverse item is inferred only if
its forward twin is, which is the restriction that the paper suggests. Each reverse inference is
then a forward one turned round.
"""

from collections.abc import Iterator

import torch
from jaxtyping import Bool, Int64
from torch import Tensor

from tensorparse.deduction.logics.logic_c import LogicCT
from tensorparse.deduction.logics.spans.multitrees import Constituent
from tensorparse.sparse.chart import SparseChart
from tensorparse.sparse.items import UNIT, Inferences, Item, Items, Keys, take
from tensorparse.sparse.join import CHUNK, Register
from tensorparse.structures.production import Link
from tensorparse.tensors.ragged import where_true


class LogicCR(LogicCT):
    """The round trip: up to the goal, and down again to the input."""

    def _columns(self) -> dict[str, int | tuple[int, int]]:
        return super()._columns() | {"reverse": 2}

    def unary(self, new: Items, chart: SparseChart) -> Iterator[Inferences]:
        if not self._are_reverse(new):
            yield from super().unary(new, chart)
            yield Inferences(self._twins(new[self.are_goals(new)]))
            return
        # Turn round each forward inference whose consequent is the twin of a new item.
        twins = self._twins(new)
        size = int(twins.size[0])
        ids, order = chart.find(twins, size).sort()
        forward = chart.edges_into(size)
        at = torch.searchsorted(ids, forward.head).clamp_(max=len(ids) - 1)
        for edges in where_true(ids[at] == forward.head).split(CHUNK):
            _, left, right, term = take(forward, edges)
            parent = new.ids[order[at[edges]]]
            for child, sibling in (left, right), (right, left):
                inferences = Inferences(self._twins(chart[child]), parent, sibling, term)
                yield inferences[child != UNIT]

    def compose(self, new: Items, chart: SparseChart) -> Iterator[Inferences]:
        return iter(()) if self._are_reverse(new) else super().compose(new, chart)

    def reverse(self, items: Items) -> Bool[Tensor, " items"]:
        return items.reverse == 1

    def has_label(self, items: Items, label: Link | None) -> Bool[Tensor, " items"]:
        return super().has_label(items, label) & (items.reverse == 0)

    def constituents(self, items: Items) -> Bool[Tensor, " items"]:
        return super().constituents(items) & (items.reverse == 0)

    def cells(self, items: Items) -> tuple[Keys, Bool[Tensor, " items"]]:
        cells, competing = super().cells(items)
        return cells, competing & (items.reverse == 0)

    def describe(self, item: Item) -> Constituent | None:
        constituent = super().describe(item)
        return None if constituent is None else constituent._replace(reverse=bool(item.reverse))

    def _twins(self, items: Items) -> Items:
        """The reverse items of forward ones, or the forward items of reverse ones.

        The sizes of reverse items lie above all others and run backwards, so that the widest is
        expanded first.
        """
        return items.replace(size=2 * self.longest + 1 - items.size, reverse=1 - items.reverse)

    def _are_reverse(self, items: Items) -> bool:
        """Items of one size are all forward or all reverse."""
        return bool(items.reverse[0])

    def reverse_terminals(
        self, items: Items
    ) -> tuple[Int64[Tensor, " found"], Int64[Tensor, " found"]]:
        """The arcs whose reverse terminal item is among `items`, and its position there."""
        arcs, terminals = self._arc_items()
        register = Register()
        _, positions = register.add(items.keys)
        found = register.find(self._twins(terminals).keys)
        return arcs[found >= 0], positions[found[found >= 0]]
