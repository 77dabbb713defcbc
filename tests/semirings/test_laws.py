import math

import pytest
import torch

from tensorparse import semirings as s


class Plain(s.Semiring):
    """Log, with every derived method left to the base class."""

    def lift(self, log_weights):
        return log_weights

    def plus(self, a, b):
        return torch.logaddexp(a, b)

    def times(self, a, b):
        return a + b


ALL = [
    s.Boolean(),
    s.Counting(),
    s.Real(),
    s.Log(),
    s.Viterbi(),
    s.ViterbiDerivation(),
    s.KBest(1),
    s.KBest(5),
    s.Expectation(),
    Plain(),
]
every_semiring = pytest.mark.parametrize("semiring", ALL, ids=repr)
same = torch.testing.assert_close


def values(semiring, seed, count=40):
    generator = torch.Generator().manual_seed(seed)
    scores = torch.randn(count, 3, generator=generator, dtype=torch.float64) - 3
    scores[torch.rand(count, 3, generator=generator) < 0.5] = -math.inf
    return semiring.sum(semiring.lift(scores), 1)


@every_semiring
def test_laws(semiring):
    a, b, c = (values(semiring, seed) for seed in range(3))
    plus, times = semiring.plus, semiring.times
    zero, one = semiring.zero((40,), a), semiring.one((40,), a)
    same(plus(a, b), plus(b, a))
    same(times(a, b), times(b, a))
    same(plus(plus(a, b), c), plus(a, plus(b, c)))
    same(times(times(a, b), c), times(a, times(b, c)))
    same(times(a, plus(b, c)), plus(times(a, b), times(a, c)))
    same(plus(a, zero), a)
    same(times(a, one), a)
    same(times(a, zero), zero)
    assert torch.equal(plus(a, a), a) == (semiring.idempotent or repr(semiring) == "KBest(1)")


@every_semiring
def test_star_solves_its_equation(semiring):
    a = values(semiring, 0)
    star = semiring.star(a)
    same(star, semiring.plus(semiring.one((40,), a), semiring.times(a, star)))


@every_semiring
def test_sums_equal_repeated_plus(semiring):
    a = values(semiring, 1)
    segments = torch.randint(0, 6, (40,), generator=torch.Generator().manual_seed(0))
    sums = semiring.segment_sum(a, segments, 7)
    for segment in range(7):
        expected = semiring.zero((), a)
        for value in a[segments == segment]:
            expected = semiring.plus(expected, value)
        same(sums[segment], expected)
        same(semiring.sum(a[segments == segment], 0), expected)


@pytest.mark.parametrize("semiring", [s.Counting(), s.Real(), s.Log(), s.Viterbi(), s.KBest(2)])
def test_a_growing_cycle_is_infinite_and_zero_annihilates_it(semiring):
    infinite = semiring.star(semiring.lift(torch.tensor([0.5], dtype=torch.float64)))
    assert (infinite == math.inf).all()
    zero = semiring.zero((1,), infinite)
    same(semiring.times(infinite, zero), zero)


def test_zero_has_zero_gradient_at_both_orders():
    scores = torch.full((3,), -math.inf, requires_grad=True)
    (first,) = torch.autograd.grad(s.Log().sum(scores, 0), scores, create_graph=True)
    (second,) = torch.autograd.grad(first.sum(), scores)
    assert first.tolist() == second.tolist() == [0, 0, 0]


def test_kbest_product_equals_the_best_of_all_pairs():
    a, b = torch.randn(2, 11, generator=torch.Generator().manual_seed(0)).sort(descending=True)[0]
    same(s.KBest(11).times(a, b), (a[:, None] + b).flatten().topk(11).values)
