"""Scaled float32 against a plain recurrence in log space, and what the range guard redoes."""

import math

import pytest
import torch
from torch.testing import assert_close

import tensorparse as tp
from tensorparse.dense import kernels
from tests.distributions.binary_trees import expand, normal, plain_inside
from tests.distributions.enumeration import INF, forbid, leaves, seeded

pytestmark = [
    pytest.mark.usefixtures("each_implementation"),
    pytest.mark.filterwarnings("ignore:some scores lie too far apart"),
]

LENGTHS = torch.tensor([6, 5, 2, 1])
SPANS = {"none": [], "plain": [(4, 7, 7)], "labelled": [(4, 7, 7, 3)]}


def compare(build, plain, scores):
    """In float32, with and without a gradient, against the float64 recurrence."""
    single = leaves(scores, torch.float32)
    double = leaves(single)
    found, wanted = build(*single), plain(*double)
    assert_close(found.double(), wanted, rtol=1e-6, atol=2e-5)
    with torch.no_grad():
        assert_close(build(*single), found, rtol=1e-6, atol=2e-5)
    weights = torch.tensor([1.0, -2.0, 3e4, 1.0])
    for factors in weights, weights.sign():
        ours = torch.autograd.grad(found, single, factors, retain_graph=True)
        theirs = torch.autograd.grad(wanted, double, factors.double(), retain_graph=True)
        for own, other in zip(ours, theirs, strict=True):
            assert_close(own.double(), other, rtol=0, atol=3e-5 * factors.abs().max())
            assert (own[other == 0].abs() < 1e-6).all()


def full_rank(terms, rules, roots, spans=None):
    return tp.PCFG(terms, rules, roots, LENGTHS, spans=spans).log_partition()


def plain(terms, rules, roots, spans=None):
    return plain_inside(terms, rules, roots, LENGTHS, spans)


@pytest.mark.parametrize("scale", [1, 12, 40, 3000])
@pytest.mark.parametrize(
    ("spans", "batch", "forbidden"), [("none", (), 0), ("plain", (4,), 0.8), ("labelled", (), 0.8)]
)
def test_pcfg(spans, batch, forbidden, scale):
    scores = list(normal(seeded(scale), (4, 6, 4), (*batch, 3, 7, 7), (*batch, 3), *SPANS[spans]))
    scores[1], *scores[3:] = *forbid(scores[1:2], forbidden, 0), *forbid(scores[3:], 0.1, 1)
    compare(full_rank, plain, [scale * score for score in scores])


@pytest.mark.parametrize("scale", [1, 40])
def test_a_table_so_large_that_it_is_applied_to_words_first(scale):
    scores = normal(seeded(scale), (4, 6, 17), (16, 33, 33), (16,))
    compare(full_rank, plain, [scale * score for score in forbid(scores, 0.3, 0)])


@pytest.mark.parametrize("scale", [1, 12, 3000])
@pytest.mark.parametrize("labels_summed_out", [False, True])
@pytest.mark.parametrize(
    ("spans", "batches"),
    [("none", ((), (), ())), ("plain", ((4,), (), (4,))), ("none", ((), (4,), ()))],
)
def test_low_rank(spans, batches, labels_summed_out, scale, monkeypatch):
    monkeypatch.setattr(tp.LowRankPCFG, "_sums_labels_out", lambda _: labels_summed_out)
    shapes = [(*batch, size, 2) for batch, size in zip(batches, (3, 7, 7), strict=True)]
    scores = normal(seeded(scale), (4, 6, 4), *shapes, (3,), *SPANS[spans])
    scores = [scale * score for score in (scores[0], *forbid(scores[1:], 0.15, 3))]

    def build(terms, heads, lefts, rights, roots, spans=None):
        factors = heads, lefts, rights
        return tp.LowRankPCFG(terms, *factors, roots, LENGTHS, spans=spans).log_partition()

    compare(build, lambda terms, *rest: plain(terms, expand(*rest[:3]), *rest[3:]), scores)


@pytest.mark.parametrize("depth", [20, 60, 75, 90, 300, 690, 900])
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


def needing_a_lost_label():
    """Three sentences, of which the second needs a label 200 nats under its cell's best."""
    terms, rules = torch.zeros(3, 5, 2), torch.zeros(1, 3, 3)
    rules[:, 2] = rules[..., 2] = -INF  # No rule has the second preterminal.
    terms[1, 2, 0] = terms[2, 2, 1] = -200.0
    return terms, rules, torch.zeros(1)


@pytest.mark.parametrize("checked", [False, True])
def test_only_the_sentences_that_need_a_lost_label_are_inexact(checked):
    scores = needing_a_lost_label()
    assert tp.PCFG(*scores, checked=checked).inexact.tolist() == [False, True, False]
    assert not tp.PCFG(*(score.double() for score in scores), checked=checked).inexact.any()


def test_parsing_again_is_said_once(monkeypatch, recwarn):
    monkeypatch.setattr(kernels, "_has_warned", False)
    with pytest.warns(tp.TensorParseWarning, match="float64") as said:
        for _ in range(2):
            tp.PCFG(*needing_a_lost_label()).log_partition()
    assert len(said) == 1


@pytest.mark.parametrize("forbidden", [0, 0.8])
def test_peaked_grammars_stay_in_float32(forbidden):
    shapes = (4, 20, 12), (8, 20, 20), (8,), (8, 10), (20, 10), (20, 10)
    terms, rules, roots, *factors = (4 * x.float() for x in normal(seeded(), *shapes))
    # A third of the scores have died away, as they do in training.
    terms, rules = (x.where(x > -2, x - 150) for x in (terms, rules))
    assert not tp.PCFG(terms, *forbid([rules], forbidden, 0), roots).inexact.any()
    assert not tp.LowRankPCFG(terms, *factors, roots).inexact.any()


def test_what_is_impossible_has_a_marginal_of_exactly_zero():
    terms, rules, roots = (x.float() for x in normal(seeded(), (1, 5, 2), (2, 4, 4), (2,)))
    rules[1] = -INF
    rules[0, 2, 3] = torch.finfo(torch.float32).min  # The mask that many models use for -inf.
    _, counts, root_counts = tp.PCFG(terms, rules, roots).marginals()
    assert counts[1].sum() == counts[0, 1].sum() == counts[0, :, 1].sum() == 0
    assert counts[0, 2, 3] == root_counts[1] == 0
    assert_close(counts.sum(), torch.tensor(4.0))


def test_no_denormal_reaches_the_caller_and_no_global_state_is_changed():
    shapes = (2, 10, 6), (2, 5, 11, 11), (2, 5), (2, 11, 11, 3)
    *scores, spans = (8 * x.float() for x in normal(seeded(), *shapes))
    tiny = torch.finfo(torch.float32).tiny
    for counts in *tp.PCFG(*scores).marginals(), *tp.SpanCRF(4 * spans).marginals():
        assert ((counts == 0) | (counts >= tiny)).all()
    assert torch.tensor(tiny) / 4 > 0


def test_a_long_sentence_has_the_catalan_number_of_trees():
    words, zeros = 120, torch.zeros
    trees = math.log(math.comb(2 * words - 2, words - 1) / words)
    terms, wanted = torch.full((1, words, 1), -9.0), torch.tensor([trees - 9 * words])
    assert_close(tp.PCFG(terms, zeros(1, 2, 2), zeros(1)).log_partition(), wanted)
    factors = zeros(1, 1), zeros(2, 1), zeros(2, 1)
    assert_close(tp.LowRankPCFG(terms, *factors, zeros(1)).log_partition(), wanted)
    crf = tp.SpanCRF(torch.full((1, words + 1, words + 1, 3), -9.0))
    assert_close(crf.entropy(), torch.tensor([trees + (2 * words - 1) * math.log(3)]))
