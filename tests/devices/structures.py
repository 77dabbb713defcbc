"""One small instance of each dense distribution, on any device."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch.testing import assert_close

import tensorparse as tp

GMTG_KEYS = "1 / 2", "1,2 / 1,2", "1,2 / 2,1", "1,2 / 1", "1 / 1,2"


class Structure(NamedTuple):
    make: Callable
    """From the scores, the lengths and options."""
    shapes: Callable
    """From the batch size and the number of words."""
    components: int = 1

    def scores(self, words, device="cpu", *, batch=3, scale=1.0, seed=0, dtype=torch.float32):
        generator = torch.Generator().manual_seed(seed)
        shapes = self.shapes(batch, words)
        drawn = [scale * torch.randn(shape, generator=generator) for shape in shapes]
        return [own.to(dtype).to(device).requires_grad_() for own in drawn]

    def lengths(self, words, device="cpu", *, batch=3):
        """Full, one word short, and so on."""
        lengths = (words - torch.arange(batch)).clamp(min=2)
        if self.components == 2:
            lengths = torch.stack([lengths, lengths.roll(1)], 1)
        return lengths.to(device)

    def __call__(self, scores, lengths=None, **options):
        return self.make(*scores, lengths=lengths, **options)


def _itg(links, source_nulls, target_nulls, inverted, **options):
    return tp.ITG(links, source_nulls, target_nulls, straight=-0.5, inverted=inverted, **options)


def _gmtg(source, target, roots, *rules, **options):
    return tp.DenseGMTG(
        [source, target], dict(zip(GMTG_KEYS, rules, strict=True)), roots, **options
    )


STRUCTURES = {
    "PCFG": Structure(tp.PCFG, lambda b, n: [(b, n, 4), (3, 7, 7), (b, 3)]),
    "LowRankPCFG": Structure(
        tp.LowRankPCFG, lambda b, n: [(b, n, 4), (6, 2), (10, 2), (10, 2), (6,)]
    ),
    "SpanCRF": Structure(tp.SpanCRF, lambda b, n: [(b, n + 1, n + 1, 2)]),
    "ITG": Structure(_itg, lambda b, n: [(b, n, n), (b, n), (b, n), ()], components=2),
    "DenseGMTG": Structure(
        _gmtg,
        lambda b, n: [(b, n, 2), (b, n, 2), (2,), *[(2, 2, 2)] * len(GMTG_KEYS)],
        components=2,
    ),
}


def loss_of(distribution):
    """One number for each input, from every query that a training step may hold."""
    squares = sum([(own * own).sum() for own in distribution.marginals()])
    values = distribution.log_partition() + distribution.max() + distribution.entropy()
    return values + squares + distribution.inexact


def gradients(values, scores):
    return list(torch.autograd.grad(values.sum(), scores, materialize_grads=True))


def answers(distribution):
    """The results of every query that draws no random number: tensors, and then trees."""
    trees = [distribution.argmax(), distribution.mbr(), distribution.topk(2)]
    differentiable = [
        loss_of(distribution),
        distribution.expectation(*distribution.scores),
        distribution.cross_entropy(distribution),
        distribution.log_prob(trees[0]),
        distribution.value(tp.semirings.KBest(2)),
    ]
    total = sum(own.sum() for own in differentiable)
    others = [distribution.count(), distribution.exists(), *distribution.max_marginals()]
    return [*differentiable, *gradients(total, distribution.scores), *others], trees


def assert_same_answers(found, wanted, tolerance=1e-4):
    assert_close(found[0], wanted[0], rtol=tolerance, atol=tolerance, check_device=False)
    assert found[1] == wanted[1]
