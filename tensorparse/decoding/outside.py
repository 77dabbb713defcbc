"""The best outside scores of the items that a search has kept."""

import math
from collections.abc import Callable

import torch
from jaxtyping import Bool, Float64, Int64
from torch import Tensor

from tensorparse.decoding.survivors import NO_ITEM
from tensorparse.runtime.interruption import check_limits
from tensorparse.semirings import Viterbi
from tensorparse.sparse.chart import ChartEdges

_times = Viterbi().times
# A gain below this share of a score is rounding.
_ROUNDING = 1e-13


def best_outside(
    edges: ChartEdges,
    log_weights: Float64[Tensor, " edges"],
    is_goal: Bool[Tensor, " items"],
    sentences: Int64[Tensor, " items"],
) -> Float64[Tensor, " items"]:
    """The most that each item can gain on its way to a goal; inf if a cycle gains on that way."""

    def settle(
        scores: Float64[Tensor, " items"],
        targets: Int64[Tensor, " offers"],
        offers: Callable[[Tensor], Float64[Tensor, " offers"]],
    ) -> Float64[Tensor, " items"]:
        """Bellman-Ford. Only a gaining cycle improves an item in more rounds than it has peers."""
        rounds_left = torch.bincount(sentences)[sentences]
        while True:
            check_limits()
            best = scores.scatter_reduce(0, targets, offers(scores), "amax")
            better = best > scores + _ROUNDING * (1 + scores.abs().nan_to_num(posinf=0))
            better[NO_ITEM] = False
            if not bool(better.any()):
                return scores
            scores = best.masked_fill_(rounds_left < 0, math.inf).where(better, scores)
            rounds_left -= 1

    heads, left, right, _ = edges
    nothing = log_weights.new_full(is_goal.shape, -math.inf)
    leaves = nothing.clone()
    leaves[NO_ITEM] = 0
    inside = settle(leaves, heads, lambda scores: _times(scores[left] + scores[right], log_weights))
    beside = _times(inside[torch.cat([right, left])], log_weights.repeat(2))
    return settle(
        nothing.masked_fill(is_goal, 0),
        torch.cat([left, right]),
        lambda scores: _times(scores[heads].repeat(2), beside),
    )
