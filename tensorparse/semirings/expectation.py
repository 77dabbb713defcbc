"""Expected values of features that add up over a derivation."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from tensorparse.errors import InputError
from tensorparse.semirings.base import Semiring
from tensorparse.semirings.inside import Log

_LOG = Log()


class Expectation(Semiring):
    """Pairs along a last axis: the log of a total weight, and the mean feature under it.

    This is Eisner's expectation semiring with its second part divided by its first, so that it
    has the range of log space. `feature` maps the log weights of productions and lattice arcs to
    their features. By default the feature is the log weight itself; `torch.ones_like` counts them.

    >>> mean = Expectation()
    >>> mean.sum(mean.pair(torch.tensor([0.0, 0.0]), torch.tensor([1.0, 3.0])), 0)
    tensor([0.6931, 2.0000])
    """

    def __init__(self, feature: Callable[[Tensor], Tensor] = torch.clone) -> None:
        if not callable(feature):
            raise InputError(f"feature must be a function of log weights, not {feature!r:.60}")
        #: The function from log weights to features.
        self.feature = feature

    def pair(self, log_weights: Tensor, features: Tensor) -> Tensor:
        """The values of axioms that have features of their own."""
        return torch.stack([log_weights, torch.where(log_weights.isfinite(), features, 0)], -1)

    def lift(self, log_weights: Tensor) -> Tensor:
        features = self.feature(log_weights)
        if not isinstance(features, Tensor | int | float):
            raise InputError(f"feature must give a tensor, not {features!r:.60}")
        return self.pair(log_weights, features)

    def zero(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        log_weights = _LOG.zero(shape, like)
        return self.pair(log_weights, torch.zeros_like(log_weights))

    def one(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        # This is not `lift(0)`: an axiom of weight 1 may have a feature, but the empty product not.
        return _LOG.one((*shape, 2), like)

    def plus(self, a: Tensor, b: Tensor) -> Tensor:
        return self.sum(torch.stack(torch.broadcast_tensors(a, b)), 0)

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        return self.pair(_LOG.times(a[..., 0], b[..., 0]), a[..., 1] + b[..., 1])

    def sum(self, values: Tensor, dim: int) -> Tensor:
        log_weights, means = values.unbind(-1)
        totals = _LOG.sum(log_weights, dim)
        parts = _shares(log_weights, totals.unsqueeze(dim)) * means
        return self.pair(totals, parts.sum(dim))

    def segment_sum(self, values: Tensor, segments: Tensor, count: int) -> Tensor:
        log_weights, means = values.unbind(-1)
        totals = _LOG.segment_sum(log_weights, segments, count)
        parts = _shares(log_weights, totals.index_select(0, segments)) * means
        return self.pair(totals, torch.zeros_like(totals).index_add(0, segments, parts))

    def star(self, a: Tensor) -> Tensor:
        log_weights, means = a.unbind(-1)
        totals = _LOG.star(log_weights)
        # A cycle of weight w is gone round w / (1 - w) times on average.
        turns = torch.where(totals.isfinite(), log_weights + totals, -math.inf).exp()
        return self.pair(totals, turns * means)

    def _close(self, a: Tensor, b: Tensor) -> Tensor:
        # The means settle with the totals, or never: a finite total may have an infinite mean.
        return _LOG._close(a[..., 0], b[..., 0])


def _shares(log_weights: Tensor, totals: Tensor) -> Tensor:
    """Each weight divided by its total, and 0 where the total is 0 or infinite."""
    return torch.where(totals.isfinite(), log_weights - totals, -math.inf).exp()
