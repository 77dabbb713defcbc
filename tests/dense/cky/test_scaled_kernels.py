"""The PCFG and low-rank kernels against a plain recurrence, and when they ask to be redone."""

import math

import pytest
import torch
from torch.testing import assert_close

from tensorparse.dense.cky import low_rank, pcfg
from tensorparse.dense.cky.layout import allocate
from tensorparse.dense.cky.steps import ScaledKernel
from tensorparse.distributions.low_rank_pcfg import LowRankPCFG
from tensorparse.distributions.pcfg import PCFG
from tensorparse.errors import ChartTooLarge
from tests.distributions.binary_trees import expand, normal, plain_inside
from tests.distributions.enumeration import forbid, leaves, seeded

INF = math.inf
KERNEL = ScaledKernel(pcfg.PCFGChart, pcfg.expected_counts)
LOW_RANK_KERNEL = ScaledKernel(low_rank.LowRankChart, low_rank.expected_counts)
LENGTHS = torch.tensor([6, 5, 2, 1])
SPANS = {"none": [], "plain": [(4, 7, 7)], "labelled": [(4, 7, 7, 3)]}


def compare(build, plain, scores, weights=(1.0, -2.0, 3e4, 1.0)):
    """In float32, with and without a gradient, against the float64 recurrence."""
    single = leaves(scores, torch.float32)
    double = leaves(single)
    found, wanted = build(*single), plain(*double)
    assert_close(found.double(), wanted, rtol=1e-6, atol=2e-5)
    with torch.no_grad():
        assert_close(build(*single), found, rtol=1e-6, atol=2e-5)
    for factors in torch.tensor(weights), torch.tensor(weights).sign():
        ours = torch.autograd.grad(found, single, factors, retain_graph=True)
        theirs = torch.autograd.grad(wanted, double, factors.double(), retain_graph=True)
        for own, other in zip(ours, theirs, strict=True):
            assert_close(own.double(), other, rtol=0, atol=3e-5 * factors.abs().max())
            assert (own[other == 0].abs() < 1e-6).all()


def full_rank(terms, rules, roots, spans=None):
    return PCFG(terms, rules, roots, LENGTHS, spans=spans).log_partition()


def plain(terms, rules, roots, spans=None):
    return plain_inside(terms, rules, roots, LENGTHS, spans)


def inexact(kernel, *scores):
    lengths = torch.full((len(scores[0]),), scores[0].shape[1])
    found = kernel.inside((*scores, None), lengths, (True,)).inexact
    return [False] * len(lengths) if found is None else found.tolist()


@pytest.mark.parametrize("scale", [1, 12, 40, 3000])
@pytest.mark.parametrize(
    ("spans", "batch", "forbidden"), [("none", (), 0), ("plain", (4,), 0.8), ("labelled", (), 0.8)]
)
def test_pcfg(spans, batch, forbidden, scale):
    scores = list(normal(seeded(scale), (4, 6, 4), (*batch, 3, 7, 7), (*batch, 3), *SPANS[spans]))
    scores[1], *scores[3:] = *forbid(scores[1:2], forbidden, 0), *forbid(scores[3:], 0.1, 1)
    compare(full_rank, plain, [scale * score for score in scores])


@pytest.mark.parametrize("scale", [1, 12, 3000])
@pytest.mark.parametrize(
    ("spans", "batches", "rank", "folds"),
    [
        ("none", ((), (), ()), 2, True),
        ("plain", ((4,), (), (4,)), 2, True),
        ("none", ((), (4,), ()), 2, True),
        ("labelled", ((), (), ()), 2, False),
        ("plain", ((4,), (4,), (4,)), 6, False),
    ],
)
def test_low_rank(spans, batches, rank, folds, scale):
    shapes = [(*batch, size, rank) for batch, size in zip(batches, (3, 7, 7), strict=True)]
    scores = normal(seeded(scale), (4, 6, 4), *shapes, (3,), *SPANS[spans])
    scores = [scale * score for score in (scores[0], *forbid(scores[1:], 0.15, 3))]

    def build(terms, heads, lefts, rights, roots, spans=None):
        dist = LowRankPCFG(terms, heads, lefts, rights, roots, LENGTHS, spans=spans)
        with torch.no_grad():
            assert low_rank.LowRankChart(dist._prepared(), False).folds == folds
        return dist.log_partition()

    compare(build, lambda terms, *rest: plain(terms, expand(*rest[:3]), *rest[3:]), scores)


@pytest.mark.parametrize("depth", [20, 45, 60, 90, 300, 500, 900])
@pytest.mark.parametrize("where", ["term", "rule", "root", "span"])
def test_the_only_parse_goes_through_a_label_far_under_the_best(where, depth):
    terms, rules = torch.zeros(4, 6, 2), torch.full((2, 4, 4), -INF)
    roots, spans = torch.zeros(2), torch.zeros(4, 7, 7, 2)
    # Symbols 0 and 2 make up every parse. 1 and 3 lead nowhere: they only set the scales.
    rules[0, 2, 2] = rules[0, 0, 2] = rules[0, 0, 0] = rules[1, 3, 3] = 0
    terms[2, :, 1] = -INF
    low = {"term": terms[:, 1, 0], "rule": rules[0, 2, 2], "root": roots[0], "span": spans[..., 0]}
    low[where].fill_(-depth)
    compare(full_rank, plain, [terms, rules, roots, spans])


def test_only_the_sentences_that_need_a_lost_label_are_redone():
    terms, rules = torch.zeros(3, 5, 2), torch.zeros(1, 1, 3, 3)
    rules[..., 2, :] = rules[..., 2] = -INF  # No rule has the second preterminal.
    terms[1, 2, 0] = -200.0
    terms[2, 2, 1] = -200.0
    scores = terms, rules, torch.zeros(1, 1)
    assert inexact(KERNEL, *scores) == [False, True, False]
    assert inexact(KERNEL, *(score.double() for score in scores)) == [False] * 3


@pytest.mark.parametrize("forbidden", [0, 0.8])
def test_peaked_grammars_stay_in_float32(forbidden):
    shapes = (4, 20, 12), (1, 8, 20, 20), (1, 8), (1, 8, 10), (1, 20, 10), (1, 20, 10)
    terms, rules, roots, *factors = (4 * x.float() for x in normal(seeded(), *shapes))
    # A third of the scores have died away, as they do in training.
    terms, rules = (x.where(x > -2, x - 150) for x in (terms, rules))
    assert not any(inexact(KERNEL, terms, *forbid([rules], forbidden, 0), roots))
    assert not any(inexact(LOW_RANK_KERNEL, terms, *factors, roots))


def test_what_is_impossible_has_a_marginal_of_exactly_zero():
    terms, rules, roots = (x.float() for x in normal(seeded(), (1, 5, 2), (2, 4, 4), (2,)))
    rules[1] = -INF
    rules[0, 2, 3] = torch.finfo(torch.float32).min  # The mask that many models use for -inf.
    _, counts, root_counts = PCFG(terms, rules, roots).marginals()
    assert counts[0, 1].sum() == counts[0, :, 1].sum() == counts[0, 2, 3] == root_counts[1] == 0
    assert_close(counts.sum(), torch.tensor(4.0))


def test_no_denormal_reaches_the_caller_and_no_global_state_is_changed():
    scores = [8 * x.float() for x in normal(seeded(), (2, 10, 6), (2, 5, 11, 11), (2, 5))]
    tiny = torch.finfo(torch.float32).tiny
    for counts in PCFG(*scores).marginals():
        assert ((counts == 0) | (counts >= tiny)).all()
    assert torch.tensor(tiny) / 4 > 0


def test_a_long_sentence_has_the_catalan_number_of_trees():
    words, zeros = 120, torch.zeros
    wanted = torch.tensor([math.log(math.comb(2 * words - 2, words - 1) / words) - 9 * words])
    terms = torch.full((1, words, 1), -9.0)
    assert_close(PCFG(terms, zeros(1, 2, 2), zeros(1)).log_partition(), wanted)
    factors = zeros(1, 1), zeros(2, 1), zeros(2, 1)
    assert_close(LowRankPCFG(terms, *factors, zeros(1)).log_partition(), wanted)


def test_large_buffers_are_aligned_tensors_of_the_right_type():
    buffer = allocate(torch.zeros((), dtype=torch.float64), 3, 2**18)
    assert buffer.shape == (3, 2**18) and buffer.data_ptr() % 64 == 0
    assert buffer.fill_(0.1).sum().item() == pytest.approx(0.3 * 2**18, rel=1e-12)


def test_what_cannot_fit_is_refused_with_its_size():
    terms, zeros = torch.zeros(1, 1, 1).expand(2, 10**6, 1), torch.zeros
    full = PCFG(terms, zeros(1, 2, 2), zeros(1))
    low = LowRankPCFG(terms, zeros(1, 1), zeros(2, 1), zeros(2, 1), zeros(1))
    sides = zeros(2, 30_000, 1)
    wide = LowRankPCFG(zeros(1, 3, 20_000), zeros(10_000, 1), *sides, zeros(10_000))
    for query in full.log_partition, full.argmax, full.sample, low.marginals, low.sample, wide.max:
        with pytest.raises(ChartTooLarge, match=r"needs [\d.]+ [TP]B"):
            query()
    assert wide.log_partition().isfinite() and wide.mbr()[0] and wide.sample()[0]
