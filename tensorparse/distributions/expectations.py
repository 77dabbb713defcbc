"""Expectations over dense scores, as marginals times features."""

import math
from collections.abc import Callable

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from tensorparse.dense.kernel import Scores
from tensorparse.distributions.derivations import gradients

Total = Callable[[Scores], Float[Tensor, " B"]]


def expected(
    log_partition: Total, scores: Scores, features: Scores, batch: int
) -> tuple[Float[Tensor, " B"], Float[Tensor, " B"]]:
    """The log partition, and the expected sum of `features` over a derivation."""
    given = [i for i, score in enumerate(scores) if score is not None]
    totals = []

    def total(*own: Tensor) -> Tensor:
        by_position = dict(zip(given, own, strict=True))
        totals.append(log_partition(tuple(by_position.get(i) for i in range(len(scores)))))
        return totals[0]

    # Each input needs its own marginals, even of a score that the batch shares.
    inputs = [
        scores[i] if features[i] is None else scores[i].expand(batch, *scores[i].shape[1:])
        for i in given
    ]
    marginals = gradients(total, inputs)
    mean = totals[0].new_zeros(batch)
    for i, counts in zip(given, marginals, strict=True):
        if features[i] is not None:
            terms = counts * features[i].where(scores[i] > -math.inf, 0)
            mean = mean + terms.unsqueeze(1).flatten(1).sum(1)
    recorded = torch.is_grad_enabled() and any(score.requires_grad for score in inputs)
    return totals[0] if recorded else totals[0].detach(), mean


def support(scores: Scores) -> Scores:
    """0 for whatever is allowed."""
    return tuple(s if s is None else s.masked_fill(s > -math.inf, 0) for s in scores)


def escapes(best: Total, ours: Scores, theirs: Scores) -> Bool[Tensor, " #B"]:
    """Whether one of our derivations, however unlikely, uses a part that `theirs` forbids."""
    with torch.no_grad():
        marked = tuple(
            a if a is None else a + (b == -math.inf)
            for a, b in zip(support(ours), theirs, strict=True)
        )
        suspect = torch.stack([(marks > 0).any() for marks in marked if marks is not None]).any()
        return best(marked) > 0 if suspect else suspect
