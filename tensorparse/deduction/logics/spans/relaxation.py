"""Viterbi inside and outside scores of a parse that knows only its items' labels and sizes.

    inside[s, X]  = max over X → Y Z and k of   w + inside[k, Y] + inside[s - k, Z]
    outside[s, Y] = max over X → Y Z and k of   w + outside[k, X] + inside[s - k, Z]

An outside score's size is the number of words outside. Unary rules, and children that cover no
words, relate scores of one size, which are relaxed to their fixed point.
"""

import itertools
import math
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float64, Int64
from torch import Tensor

from tensorparse.runtime.interruption import check_limits
from tensorparse.sparse.items import cat, take
from tensorparse.sparse.join import CHUNK
from tensorparse.tensors.memory import require_memory
from tensorparse.tensors.ragged import number_rows, where_true

#: It stands for inf, which would give NaN beside -inf.
UNBOUNDED = 1e200
# What still improves after this many rounds is taken to lie on a cycle of weight above 1.
_ROUNDS = 100


class WeightedRules(NamedTuple):
    """Rules as columns. `right` is not read in unary rules."""

    parent: Int64[Tensor, " rules"]
    left: Int64[Tensor, " rules"]
    right: Int64[Tensor, " rules"]
    log_weight: Float64[Tensor, " rules"]

    def where(self, mask: Bool[Tensor, " rules"]) -> "WeightedRules":
        """The rules for which `mask` is true."""
        return WeightedRules(*take(self, where_true(mask)))


def relaxed_outside(
    leaves: Float64[Tensor, "sizes labels"],
    goals: Bool[Tensor, " labels"],
    unary: WeightedRules,
    binary: WeightedRules,
) -> Float64[Tensor, "sizes labels"]:
    """The outside scores, given the inside scores of what has no children. It fills `leaves`."""
    require_memory(
        8 * len(leaves) * (leaves.shape[1] + 4 * len(binary.parent)),
        leaves.device,
        "the outside estimate",
    )
    # Most rules have a child that covers at most one word, and so have a single split.
    is_wide = (leaves[2:] > -math.inf).any(0).index_fill_(0, binary.parent, True)
    is_wide = _reachable(is_wide, unary)
    inside = _inside(leaves, unary, binary, is_wide)
    return _outside(inside, goals, unary, binary, is_wide)


def _inside(
    scores: Float64[Tensor, "sizes labels"],
    unary: WeightedRules,
    binary: WeightedRules,
    is_wide: Bool[Tensor, " labels"],
) -> Float64[Tensor, "sizes labels"]:
    if bool((scores[0] > -math.inf).any()):
        _close(scores[0], unary, binary)
    same_size = WeightedRules(*cat([unary, _beside_nothing(_both_ways(binary), scores[0])]))
    # The order of the children does not matter here, so a narrow one goes second.
    swap = ~is_wide[binary.left]
    first, second = binary.right.where(swap, binary.left), binary.left.where(swap, binary.right)
    pairs = _LabelPairs(first, second, is_wide, scores)
    for size in range(1, len(scores)):
        check_limits()
        row = scores[size]
        if size > 1:
            sums = pairs.best_splits(size, least_first=1).index_select(0, pairs.of_rule)
            row.scatter_reduce_(0, binary.parent, sums.add_(binary.log_weight), "amax")
        _close(row, same_size)
        pairs.firsts[size] = row.index_select(0, pairs.first)
        pairs.set_seconds(size, row)
    return scores


def _outside(
    inside: Float64[Tensor, "sizes labels"],
    goals: Bool[Tensor, " labels"],
    unary: WeightedRules,
    binary: WeightedRules,
    is_wide: Bool[Tensor, " labels"],
) -> Float64[Tensor, "sizes labels"]:
    uses = _both_ways(binary)  # `left` is the child, and `right` its sibling
    upward = WeightedRules(*cat([unary, _beside_nothing(uses, inside[0])]))
    downward = upward._replace(parent=upward.left, left=upward.parent)
    pairs = _LabelPairs(uses.left, uses.right, is_wide, inside)
    scores = torch.full_like(inside, -math.inf)
    scores[0].masked_fill_(goals, 0)
    for size, row in enumerate(scores):
        check_limits()
        if size > 0:
            pairs.set_seconds(size, inside[size])
            row.scatter_reduce_(0, pairs.first, pairs.best_splits(size, least_first=0), "amax")
        _close(row, downward)
        above = row.index_select(0, uses.parent).add_(uses.log_weight)
        pairs.firsts[size].scatter_reduce_(0, pairs.of_rule, above, "amax")
    return scores


class _LabelPairs:
    """The distinct pairs of labels, with a score for each part at each size.

    For inside scores the two parts are a rule's children. For outside scores the first is what
    lies above a child, and the second is its sibling.

    The first `wide` pairs are those whose second label can cover several words.
    """

    def __init__(
        self,
        first: Int64[Tensor, " rules"],
        second: Int64[Tensor, " rules"],
        is_wide: Bool[Tensor, " labels"],
        like: Float64[Tensor, "sizes labels"],
    ) -> None:
        self.of_rule, rows = number_rows((~is_wide[second]).long(), first, second)
        self.first, self.second = first[rows], second[rows]
        self.wide = int(is_wide[self.second].sum())
        self.firsts = like.new_full((len(like), len(rows)), -math.inf)
        # Row -s is for size s, so that a slice of it lines up with a slice of `firsts`.
        self._wide_seconds = like.new_empty(len(like), self.wide)
        self._one_word_seconds = like.new_empty(len(rows))

    def set_seconds(self, size: int, scores: Float64[Tensor, " labels"]) -> None:
        """Take the second parts' scores at one size."""
        self._wide_seconds[-size] = scores.index_select(0, self.second[: self.wide])
        if size == 1:
            self._one_word_seconds = scores.index_select(0, self.second)

    def best_splits(self, size: int, least_first: int) -> Float64[Tensor, " pairs"]:
        """The best sum of two parts whose sizes add up to `size`.

        The first has at least the size `least_first`, and the second at least 1.
        """
        best = self.firsts[size - 1] + self._one_word_seconds
        wide, sizes = best[: self.wide], len(self.firsts)
        step = max(1, CHUNK // max(self.wide, 1))
        for low in range(least_first, size - 1, step):
            high = min(low + step, size - 1)
            seconds = self._wide_seconds[sizes - size + low : sizes - size + high]
            sums = self.firsts[low:high, : self.wide] + seconds
            torch.maximum(wide, sums.amax(0), out=wide)
        return best


def _both_ways(binary: WeightedRules) -> WeightedRules:
    """Each rule as it is, and with its children swapped."""
    return WeightedRules(*cat([binary, binary._replace(left=binary.right, right=binary.left)]))


def _beside_nothing(uses: WeightedRules, empty_scores: Float64[Tensor, " labels"]) -> WeightedRules:
    """The unary rules that binary ones become when their right child covers no words."""
    uses = uses.where(empty_scores[uses.right] > -math.inf)
    return uses._replace(log_weight=uses.log_weight + empty_scores[uses.right])


def _reachable(marked: Bool[Tensor, " labels"], unary: WeightedRules) -> Bool[Tensor, " labels"]:
    """The marked labels, and those above them by unary rules."""
    while True:
        grown = marked.index_add(0, unary.parent, marked[unary.left])
        if grown.equal(marked):
            return marked
        marked = grown


def _close(
    row: Float64[Tensor, " labels"], unary: WeightedRules, binary: WeightedRules | None = None
) -> None:
    """Relax the scores of one size to their fixed point. Only size 0 needs binary rules."""
    row.clamp_(max=UNBOUNDED)
    for turn in itertools.count():
        offers = row.index_select(0, unary.left).add_(unary.log_weight)
        best = row.scatter_reduce(0, unary.parent, offers, "amax")
        if binary is not None:
            offers = row[binary.left] + row[binary.right] + binary.log_weight
            best.scatter_reduce_(0, binary.parent, offers, "amax")
        if best.clamp_(max=UNBOUNDED).equal(row):
            return
        if turn >= _ROUNDS:
            best.masked_fill_(best > row, UNBOUNDED)
        row.copy_(best)
