"""The scores of the best derivations."""

import math

import torch
from einops import rearrange
from jaxtyping import Float, Int64
from torch import Tensor

from tensorparse.semirings.base import Semiring, annihilate, rounding
from tensorparse.semirings.inside import segment_max
from tensorparse.tensors.arguments import whole_number


class Viterbi(Semiring):
    """Max and plus on log weights. Tied derivations share the gradient."""

    idempotent = True
    best_suffices = True
    _selects_scores = True

    def lift(self, log_weights: Tensor) -> Tensor:
        return log_weights

    def plus(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.maximum(a, b)

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        return annihilate(a + b, -math.inf)

    def sum(self, values: Tensor, dim: int) -> Tensor:
        return values.amax(dim) if values.shape[dim] else super().sum(values, dim)

    def segment_sum(self, values: Tensor, segments: Tensor, count: int) -> Tensor:
        return segment_max(values, segments, count)

    def star(self, a: Tensor) -> Tensor:
        return torch.zeros_like(a).masked_fill(a > rounding(a.dtype), math.inf)


class ViterbiDerivation(Viterbi):
    """Viterbi in which every ⊕ picks one argument, so that a value stands for one derivation.

    Autograd holds the back-pointers: the gradient of a value counts the axioms of its derivation.

    >>> tied = torch.zeros(3, requires_grad=True)
    >>> torch.autograd.grad(ViterbiDerivation().sum(tied, 0), tied)
    (tensor([1., 0., 0.]),)
    """

    def plus(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.where(a >= b, a, b)

    def sum(self, values: Tensor, dim: int) -> Tensor:
        return values.max(dim).values if values.shape[dim] else super().sum(values, dim)

    def segment_sum(self, values: Tensor, segments: Tensor, count: int) -> Tensor:
        _, winners = segment_argmax(values.detach(), segments, count)
        # An empty segment's winner is one past the last row, where the zero is put.
        return torch.cat([values, self.zero((1,), values)]).index_select(0, winners)


class KBest(Semiring):
    """The scores of the k best derivations along a last axis, best first, padded with -inf.

    >>> best = KBest(3)
    >>> best.sum(best.lift(torch.tensor([-2.0, -1.0])), 0)
    tensor([-1., -2., -inf])

    As under `ViterbiDerivation`, the gradient of each score counts the axioms of its derivation.
    """

    _selects_scores = True

    def __init__(self, k: int) -> None:
        #: How many scores a value holds.
        self.k = whole_number("k", k, least=1, most=2**31)

    def lift(self, log_weights: Tensor) -> Tensor:
        return torch.nn.functional.pad(log_weights[..., None], (0, self.k - 1), value=-math.inf)

    def plus(self, a: Tensor, b: Tensor) -> Tensor:
        return self._best(torch.cat(torch.broadcast_tensors(a, b), -1))

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        # The pair of the i-th best and the j-th best is no better than i·j pairs, so only those
        # with i·j <= k can be among the best k. In each of them i or j is at most √k, so they lie
        # in the first √k rows and the first √k columns of the table of all pairs.
        side = math.isqrt(self.k)
        rows = [a[..., i, None] + b[..., : self.k // (i + 1)] for i in range(side)]
        columns = [a[..., side : self.k // (j + 1)] + b[..., j, None] for j in range(side)]
        return self._best(annihilate(torch.cat(rows + columns, -1), -math.inf))

    def sum(self, values: Tensor, dim: int) -> Tensor:
        if values.shape[dim] == 0:
            return super().sum(values, dim)
        return self._best(rearrange(values.movedim(dim, 0), "term ... k -> ... (term k)"))

    def segment_sum(self, values: Tensor, segments: Tensor, count: int) -> Tensor:
        # Sort all scores, and then stably by segment, so that each segment has its best first.
        scores, order = values.flatten().sort(descending=True, stable=True)
        owners, regrouped = segments[order // self.k].sort(stable=True)
        ranks = torch.arange(len(owners), device=owners.device) - torch.searchsorted(owners, owners)
        kept = ranks < self.k
        empty = values.new_full((count, self.k), -math.inf)
        return empty.index_put((owners[kept], ranks[kept]), scores[regrouped[kept]])

    def star(self, a: Tensor) -> Tensor:
        # A cycle that weighs more than 1 makes all k scores infinite.
        unbounded = a[..., :1] > rounding(a.dtype)
        bounded = a.clamp(max=0).masked_fill(unbounded, -math.inf)
        return super().star(bounded).masked_fill(unbounded, math.inf)

    def _best(self, scores: Tensor) -> Tensor:
        return scores.topk(self.k, -1).values

    def __repr__(self) -> str:
        return f"KBest({self.k})"


def segment_argmax(
    values: Float[Tensor, " rows"], segments: Int64[Tensor, " rows"], count: int
) -> tuple[Float[Tensor, " count"], Int64[Tensor, " count"]]:
    """Each segment's largest value and its first position; `len(values)` in an empty one."""
    peaks = segment_max(values, segments, count)
    positions = torch.arange(len(values), device=values.device)
    positions.masked_fill_(values != peaks.index_select(0, segments), len(values))
    first = positions.new_full((count,), len(values))
    return peaks, first.scatter_reduce_(0, segments, positions, "amin")
