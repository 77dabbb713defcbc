"""A list of unary and binary rules, and the tables by which the chart reads it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int64

from tensorparse.dense.rule_lists.host_lists import distinct_rows, run_offsets
from tensorparse.dense.rule_lists.unary import UnaryTables, unary_tables
from tensorparse.structures.precedence import PrecedenceArray, PrecedenceArrayVector

#: The right child of a unary rule.
NO_CHILD = -1
# In a precedence array written as one row of numbers, this ends a piece. It also pads the row.
_END_OF_PIECE = 0


class RuleList(NamedTuple):
    """Rules over labels that each cover at least one word. Their weights travel apart."""

    parent: Int64[np.ndarray, " rules"]
    left: Int64[np.ndarray, " rules"]
    right: Int64[np.ndarray, " rules"]
    shape: Int64[np.ndarray, " rules"]  # an index into `shapes`, for a binary rule
    shapes: Sequence[PrecedenceArrayVector]
    fan_outs: Int64[np.ndarray, "labels components"]
    constituent: Bool[np.ndarray, " labels"]  # whether a span mask applies to the label


class LabelTables(NamedTuple):
    """Labels of equal fan-outs are of one *kind*, and share cells. Each has a *slot* in them."""

    kind: Int64[np.ndarray, " labels"]
    slot: Int64[np.ndarray, " labels"]
    narrow: Bool[np.ndarray, "labels components"]  # where it never covers more than a word
    kind_fan_outs: Int64[np.ndarray, "kinds components"]
    kind_slots: Int64[np.ndarray, " kinds"]
    kind_constituents: Int64[np.ndarray, " kinds"]  # these take the first slots


class BinaryTables(NamedTuple):
    """The binary rules, sorted by kind, then by group, then by pair of children.

    The rules of a *group* split a cell in the same ways. They have one shape, and the same
    children are narrow, which leaves a cell few splits. If only one child is narrow it comes first,
    since most labels do not fit a given word.

    A table named `a_bs` holds offsets: a has the bs from `a_bs[a]` up to `a_bs[a + 1]`.
    """

    kind_groups: Int64[np.ndarray, " kinds+1"]
    group_kinds: Int64[np.ndarray, "groups 2"]  # of the first and the second child
    group_narrow: Bool[np.ndarray, "groups 2 components"]
    group_arrays: Int64[np.ndarray, "groups components symbols"]
    group_swapped: Bool[np.ndarray, " groups"]  # whether the first child is the rules' right one
    group_pairs: Int64[np.ndarray, " groups+1"]
    pair_slots: Int64[np.ndarray, "2 pairs"]
    pair_rules: Int64[np.ndarray, " pairs+1"]
    rule_number: Int64[np.ndarray, " binary"]  # in the `RuleList`
    rule_parent: Int64[np.ndarray, " binary"]  # a slot
    rule_pair: Int64[np.ndarray, " binary"]

    def arrays(self, group: int) -> list[PrecedenceArray]:
        """A group's precedence array in each component, over its first and second child."""
        return [_read_array(row) for row in self.group_arrays[group].tolist()]


class RuleTables(NamedTuple):
    """A `RuleList`, arranged."""

    labels: LabelTables
    binary: BinaryTables
    unary: UnaryTables

    @property
    def rules(self) -> int:
        """How many rules there are."""
        return len(self.binary.rule_number) + len(self.unary.rule_number)

    @classmethod
    def of(cls, rules: RuleList, wide_seeds: Int64[np.ndarray, " wide"]) -> "RuleTables":
        """`wide_seeds` are the labels of the seeds that cover several words, as in a lattice."""
        labels = _label_tables(rules, _narrow_labels(rules, wide_seeds))
        numbers = np.flatnonzero(rules.right == NO_CHILD)
        parents, children = rules.parent[numbers], rules.left[numbers]
        kinds, count = len(labels.kind_slots), len(rules.parent)
        unary = unary_tables(numbers, parents, children, labels.kind, labels.slot, kinds, count)
        return cls(labels, _binary_tables(rules, labels), unary)


def _label_tables(rules: RuleList, narrow: Bool[np.ndarray, "labels components"]) -> LabelTables:
    kind, first = distinct_rows(np.zeros(len(rules.fan_outs), dtype=np.int64), *rules.fan_outs.T)
    offsets = run_offsets(kind, len(first))
    # Constituents come first. Then labels go by how often they are a child beside another wide
    # one: those are read for every split, and so lie together in few lines of the cache.
    children = np.stack([rules.left, rules.right])[:, rules.right != NO_CHILD]
    both_wide = ~narrow[children].any((0, 2))
    reads = np.bincount(children[:, both_wide].ravel(), minlength=len(kind))
    order = np.lexsort((-reads, ~rules.constituent, kind))
    slot = np.empty_like(kind)
    slot[order] = np.arange(len(kind)) - offsets[kind[order]]
    constituents = np.bincount(kind[rules.constituent], minlength=len(first))
    return LabelTables(kind, slot, narrow, rules.fan_outs[first], np.diff(offsets), constituents)


def _narrow_labels(
    rules: RuleList, wide_seeds: Int64[np.ndarray, " wide"]
) -> Bool[np.ndarray, "labels components"]:
    """In which components each label covers exactly one word."""
    binary = rules.right != NO_CHILD
    parents = np.concatenate([rules.parent, rules.parent[binary]])
    children = np.concatenate([rules.left, rules.right[binary]])
    narrow = rules.fan_outs == 1
    narrow[wide_seeds] = False
    for component in range(narrow.shape[1]):
        is_narrow, is_active = narrow[:, component], rules.fan_outs[:, component] > 0
        # A label is wide if a rule gives it two children here, or one that is wide.
        is_narrow[rules.parent[binary & is_active[rules.left] & is_active[rules.right]]] = False
        while True:
            has_wide_child = is_active[children] & ~is_narrow[children]
            widened = parents[is_narrow[parents] & has_wide_child]
            if not len(widened):
                break
            is_narrow[widened] = False
    return narrow


def _binary_tables(rules: RuleList, labels: LabelTables) -> BinaryTables:
    numbers = np.flatnonzero(rules.right != NO_CHILD)
    parent, shape = rules.parent[numbers], rules.shape[numbers]
    children = np.stack([rules.left[numbers], rules.right[numbers]])
    narrow = labels.narrow
    one_word = narrow.sum(1) == rules.fan_outs.sum(1)
    swapped = one_word[children[1]] & ~one_word[children[0]]
    children = np.where(swapped, children[::-1], children)

    flags = swapped, *narrow[children[0]].T, *narrow[children[1]].T
    # A leader is the first rule of a group, or of a pair, and stands for the others.
    group, leaders = distinct_rows(labels.kind[parent], shape, *flags)
    pair, pair_leaders = distinct_rows(group, *labels.slot[children])
    order = np.argsort(pair, kind="stable")
    written = [
        [_write_array(array, swap) for array in rules.shapes[number]]
        for number, swap in zip(shape[leaders].tolist(), swapped[leaders].tolist(), strict=True)
    ]
    longest = max((len(row) for rows in written for row in rows), default=0)
    arrays = [[row + [_END_OF_PIECE] * (longest - len(row)) for row in rows] for rows in written]
    return BinaryTables(
        kind_groups=run_offsets(labels.kind[parent[leaders]], len(labels.kind_slots)),
        group_kinds=labels.kind[children[:, leaders].T],
        group_narrow=narrow[children[:, leaders].T],
        group_arrays=np.array(arrays, np.int64).reshape(len(leaders), narrow.shape[1], longest),
        group_swapped=swapped[leaders],
        group_pairs=run_offsets(group[pair_leaders], len(leaders)),
        pair_slots=labels.slot[children[:, pair_leaders]],
        pair_rules=run_offsets(pair, len(pair_leaders)),
        rule_number=numbers[order],
        rule_parent=labels.slot[parent[order]],
        rule_pair=pair[order],
    )


def _write_array(array: PrecedenceArray, swap: bool) -> list[int]:
    """A precedence array as one row. With `swap`, the children 1 and 2 change names.

    >>> _write_array(((1, 2), (2,)), swap=True)
    [2, 1, 0, 1, 0]
    """
    row: list[int] = []
    for piece in array:
        row += [3 - child if swap else child for child in piece]
        row.append(_END_OF_PIECE)
    return row


def _read_array(row: list[int]) -> PrecedenceArray:
    pieces: list[list[int]] = [[]]
    for symbol in row:
        if symbol == _END_OF_PIECE:
            pieces.append([])
        else:
            pieces[-1].append(symbol)
    return tuple(tuple(piece) for piece in pieces if piece)
