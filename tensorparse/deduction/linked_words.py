"""Which pairs of words an item holds, and which of them an inference links.

Think of the pairs as a grid, with the first component's words as rows and the second's as columns.
Two pieces of an item then make a rectangle, from `top` to `bottom` and from `left` to `right`.
"""

import torch
from einops import rearrange
from jaxtyping import Bool, Int64
from torch import Tensor

from tensorparse.deduction.logics.logic_c import LogicCT
from tensorparse.sparse.chart import SparseChart
from tensorparse.sparse.items import UNIT, Inferences, Items
from tensorparse.sparse.join import Register
from tensorparse.tensors.ragged import where_true

_FLAGS_PER_WORD = 62  # of a key


class LinkCounts:
    """Counts the marked pairs of words of two components by where their ends lie."""

    def __init__(self, logic: LogicCT, places: list[int], marked: Bool[Tensor, "B N M"]) -> None:
        self.logic, self.places = logic, places
        # A summed-area table: entry [b, i, j] counts the pairs before row i and column j.
        self.sums = torch.nn.functional.pad(marked.long().cumsum(1).cumsum(2), (1, 0, 1, 0))

    def with_both_ends(self, items: Items) -> Int64[Tensor, " items"]:
        """How many pairs lie wholly inside each item."""
        (top, bottom), (left, right) = (self.logic.boundaries(items, k) for k in self.places)

        def before(
            rows: Int64[Tensor, "items pieces"], columns: Int64[Tensor, "items pieces"]
        ) -> Int64[Tensor, " items"]:
            corners = self.sums[items.sentence[:, None, None], rows[:, :, None], columns[:, None]]
            return corners.sum((1, 2))

        return before(bottom, right) - before(top, right) - before(bottom, left) + before(top, left)

    def with_each_end(
        self, items: Items
    ) -> tuple[Int64[Tensor, " items"], Int64[Tensor, " items"]]:
        """How many pairs have their first word inside each item, and how many their second."""
        (top, bottom), (left, right) = (self.logic.boundaries(items, k) for k in self.places)
        sums, sentences = self.sums, items.sentence[:, None]
        in_rows = sums[sentences, bottom, -1] - sums[sentences, top, -1]
        in_columns = sums[sentences, -1, right] - sums[sentences, -1, left]
        return in_rows.sum(1), in_columns.sum(1)


class ForbiddenLinks:
    """Refuses the inferences that link a forbidden pair of words.

    A production links its *own* words: those that lie in no child that is active in both
    components. A long production is matched in steps, and the d-spans of an intermediate item do
    not tell which of its words are own. So an intermediate item with words of both components gets
    a *note* in a further column. It numbers a pair of sets of words of the second component: the
    own ones, and those that an own word of the first component forbids. The two must not meet.
    """

    def __init__(self, logic: LogicCT, places: list[int], forbidden: Bool[Tensor, "B N M"]) -> None:
        self.logic, self.places = logic, places
        self.forbidden = LinkCounts(logic, places, forbidden)
        # With one more entry, for the label 0 that an item has if there are no rules.
        fan_outs = torch.nn.functional.pad(logic.rules.fan_outs[:, places], (0, 0, 0, 1))
        self.in_both = (fan_outs > 0).all(1)
        self.is_noted = self.in_both.clone()
        self.is_noted[: len(logic.rules.symbols)] = False  # only intermediate labels are
        self.column = f"note_{len(logic.annotations)}" if bool(self.is_noted.any()) else None
        if self.column:
            logic.layout = logic.layout.with_column(self.column, 2**31)
            self.notes = Register()
            # For each note, its two sets.
            self.sets = forbidden.new_zeros(0, 2, forbidden.shape[2])
            # Entry [b, i, j] counts the words before i that forbid word j.
            self.forbidding = torch.nn.functional.pad(forbidden.int().cumsum(1), (0, 0, 1, 0))

    def test(self, candidates: Inferences, chart: SparseChart) -> Bool[Tensor, " inferences"]:
        """Which candidates may fire. It also gives their consequents their notes."""
        items, left, right = candidates.consequents, chart[candidates.left], chart[candidates.right]
        # Where neither operand is active in both components, all their words are own.
        is_binary = candidates.right != UNIT
        all_own = is_binary & ~(self.in_both[left.label] | self.in_both[right.label])
        passed = ~all_own | (self.forbidden.with_both_ends(items) == 0)
        if self.column is None:
            return passed
        gets_note = self.is_noted[items.label]
        rows = where_true(gets_note | self.is_noted[left.label] | self.is_noted[right.label])
        sets = self._sets(left[rows]) | self._sets(right[rows])
        own, forbidden = sets.unbind(1)
        passed[rows] = ~(own & forbidden).any(1)
        kept = (passed & gets_note)[rows]
        notes = torch.zeros_like(items.label)
        notes[rows[kept]] = self._number(items.sentence[rows[kept]], sets[kept])
        candidates.consequents = items.replace(**{self.column: notes})
        return passed

    def _sets(self, operands: Items) -> Bool[Tensor, "items 2 M"]:
        """The own words of the second component, and the forbidden ones."""
        (top, bottom), (left, right) = (self.logic.boundaries(operands, k) for k in self.places)
        words = torch.arange(self.sets.shape[2], device=top.device)
        own = ((left[..., None] <= words) & (words < right[..., None])).any(1)
        sentences = operands.sentence[:, None]
        forbidden = (self.forbidding[sentences, bottom] > self.forbidding[sentences, top]).any(1)
        # A child that is active in both components has linked its words itself.
        sets = torch.stack([own, forbidden], 1) & ~self.in_both[operands.label, None, None]
        noted = where_true(self.is_noted[operands.label])
        sets[noted] = self.sets[getattr(operands, str(self.column))[noted]]
        return sets

    def _number(
        self, sentences: Int64[Tensor, " rows"], sets: Bool[Tensor, "rows 2 M"]
    ) -> Int64[Tensor, " rows"]:
        """The notes for these sets. Each sentence has its own, so their order is its own too."""
        flags = torch.nn.functional.pad(sets.long(), (0, -sets.shape[2] % _FLAGS_PER_WORD))
        flags = rearrange(flags, "row set (word bit) -> (word set) row bit", bit=_FLAGS_PER_WORD)
        words = (flags << torch.arange(_FLAGS_PER_WORD, device=sets.device)).sum(2)
        notes, new = self.notes.add((sentences, *words))
        self.sets = torch.cat([self.sets, sets[new]])
        return notes
