"""The log partition of an ITG in plain autograd: slower, but for any scores and any derivative."""

import math
from collections.abc import Callable
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from tensorparse.dense.itg.batches import parts
from tensorparse.dense.itg.factors import Factors, null_runs
from tensorparse.dense.kernel import Scores
from tensorparse.semirings import Log, Real, Semiring
from tensorparse.tensors.memory import require_memory

_LOG = Log()
# No balanced item is above 1, so with a total above this root of the least number, underflow has
# lost nothing, and the powers of 1 / total that higher derivatives hold are still in range.
_ROOT = 3


def log_partition(scores: Scores, lengths: Int[Tensor, "B 2"]) -> Float[Tensor, " B"]:
    """On real numbers where their range will do, and in log space elsewhere."""
    factors = Factors.of(scores, lengths).balanced()
    totals = torch.zeros_like(factors.offset)
    least = torch.finfo(totals.dtype).tiny ** (1 / _ROOT)
    for part in parts(lengths):
        own = part.factors(factors)
        size = (40 + part.sides[0]) * part.entries * totals.element_size()
        require_memory(size, totals.device, f"the ITG chart for {part.n} by {part.m} words")
        linked = _linked(own, Real(), torch.matmul)
        if len(hard := (linked < least).nonzero()[:, 0]):
            redone = _linked(own.crop(hard, *part.sides), _LOG, _LogProduct.apply)
            linked = linked.index_fill(0, hard, 1).log().index_copy(0, hard, redone)
        else:
            linked = linked.log()
        totals = totals.index_copy(0, part.rows, _LOG.plus(linked + own.root, own.empty()))
    return (totals + factors.offset).to(scores[0].dtype)


def _linked(
    factors: Factors, semiring: Semiring, product: Callable[[Tensor, Tensor], Tensor]
) -> Float[Tensor, " B"]:
    """The value of the derivations that have a link."""
    _, n, m = factors.links.shape
    lift, plus = semiring.lift, semiring.plus
    # Nothing is infinite here, so the semirings' care for zero times infinity is not needed.
    times = torch.add if semiring is _LOG else torch.mul
    spans = factors.links.new_ones(m + 1, m + 1, dtype=torch.bool).triu(1)
    target_runs = pad(null_runs(factors.target_nulls), (1, 0, 0, 1)).where(spans, -math.inf)
    leaf_ends = lift(pad(factors.links, (1, 0))[:, :, None] + target_runs[:, None]).transpose(0, 1)
    source_runs = lift(null_runs(factors.source_nulls))
    straight, inverted = lift(factors.orientations).T[:, :, None, None]

    def total(terms: list[Tensor]) -> Tensor:
        return semiring.sum(torch.stack(terms), 0)

    leaves = leaf_ends.contiguous()
    any_, not_straight, not_inverted = {1: leaves}, {1: leaves}, {1: leaves}
    for width in range(2, n + 1):
        runs = source_runs.diagonal(width - 1, 1, 2).T[:, :, None, None]
        leaves = times(leaf_ends[width - 1 :], runs)
        lefts = {split: any_[split][: len(leaves)] for split in range(1, width)}
        in_order = total([product(x, not_straight[width - k][k:]) for k, x in lefts.items()])
        swapped = total([product(not_inverted[width - k][k:], x) for k, x in lefts.items()])
        in_order, swapped = times(in_order, straight), times(swapped, inverted)
        not_straight[width], not_inverted[width] = plus(leaves, swapped), plus(leaves, in_order)
        any_[width] = plus(not_straight[width], in_order)
    tops = torch.stack([cells[0, :, 0, 1:] for cells in any_.values()], 1)
    return semiring.sum(times(tops, lift(factors.tails())).flatten(1), 1)


class _LogProduct(torch.autograd.Function):
    """A matrix product in log space that keeps only its operands and its result."""

    @staticmethod
    def forward(ctx: Any, first: Tensor, second: Tensor) -> Tensor:
        result = (first[..., None] + second[..., None, :, :]).logsumexp(-2)
        ctx.save_for_backward(first, second, result)
        return result

    @staticmethod
    def backward(ctx: Any, outside: Tensor) -> tuple[Tensor, Tensor]:
        first, second, result = ctx.saved_tensors
        totals = result.where(result > -math.inf, 0)[..., None, :]
        flows = (first[..., None] + second[..., None, :, :] - totals).exp() * outside[..., None, :]
        return flows.sum(-1), flows.sum(-3)
