"""What the general chart does for any semiring, any order of derivative and any size."""

import pytest
import torch
from torch.testing import assert_close

import tensorparse as tp
from tensorparse.dense.derivatives import call
from tensorparse.dense.general import blocks, plan, working_memory
from tensorparse.dense.grammars import grammar_of
from tensorparse.errors import ChartTooLarge
from tests.distributions.binary_trees import normal, plain_inside
from tests.distributions.enumeration import PlainLog, grad, leaves, seeded

pytestmark = pytest.mark.usefixtures("each_implementation")

LENGTHS = torch.tensor([4, 3, 4])


def pcfg_scores():
    return leaves(normal(seeded(), (3, 4, 2), (2, 4, 4), (2,)))


def test_a_semiring_with_a_parameter_of_its_own_is_differentiated():
    class Tempered(PlainLog):
        def plus(self, a, b):
            a, b = (x.clamp(min=-1e6) / temperature for x in (a, b))
            return torch.logaddexp(a, b) * temperature

    scores = pcfg_scores()
    temperature = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    found = tp.PCFG(*scores, LENGTHS).value(Tempered())
    wanted = temperature * plain_inside(*(own / temperature for own in scores), LENGTHS)
    assert_close(*(grad(x, (temperature, *scores)) for x in (found, wanted)))


def test_third_derivatives():
    scores = pcfg_scores()

    def third(result):
        for _ in range(3):
            found = grad(result, scores, create_graph=True)
            result = sum(gradient.sin().sum() for gradient in found)
        return found

    found = third(tp.PCFG(*scores, LENGTHS).log_partition())
    assert_close(found, third(plain_inside(*scores, LENGTHS)))


def test_little_memory_gives_the_same_chart_and_trees(monkeypatch):
    scores = leaves(normal(seeded(), (2, 3, 4, 2), (2, 2, 2), (2, 2, 2), (2, 2, 1), (2, 4, 1)))

    def results():
        links, *rules, targets = scores
        rules = dict(zip(["1,2/1,2", "1,2/2,1", "1/1,2"], rules, strict=True))
        roots, lengths = rules["1/1,2"][0, :, 0], [[3, 4], [2, 2]]
        dist = tp.DenseGMTG([None, targets], rules, roots, lengths, links=links)
        totals = dist.log_partition(), dist.entropy(), dist.value(PlainLog())
        return (totals, [grad(total, scores) for total in totals]), dist.topk(8)

    monkeypatch.setattr(blocks, "_SPLITS_KEPT", 0)
    monkeypatch.setattr(working_memory, "_CPU_STEP_BYTES", 1)
    monkeypatch.setattr(working_memory, "_KEPT_BYTES", 0)
    monkeypatch.setattr(call, "_MOST_SHARED_COUNTS", 1)
    small_numbers, small_trees = results()
    monkeypatch.undo()
    numbers, trees = results()
    assert_close(small_numbers, numbers)
    assert small_trees == trees


def test_what_cannot_fit_is_refused_with_its_size():
    terms, zeros = torch.zeros(1, 1, 1).expand(2, 10**6, 1), torch.zeros
    full = tp.PCFG(terms, zeros(1, 2, 2), zeros(1))
    low = tp.LowRankPCFG(terms, zeros(1, 1), zeros(2, 1), zeros(2, 1), zeros(1))
    for query in full.log_partition, full.argmax, full.sample, low.marginals, low.sample:
        with pytest.raises(ChartTooLarge, match=r"needs [\d.]+ [TP]B"):
            query()


def test_a_low_rank_grammar_too_large_to_list_names_what_still_gives_trees():
    sides, zeros = torch.zeros(2, 30_000, 1), torch.zeros
    wide = tp.LowRankPCFG(zeros(1, 3, 20_000), zeros(10_000, 1), *sides, zeros(10_000))
    for query in wide.max, wide.argmax, wide.entropy, wide.count, wide.max_marginals:
        with pytest.raises(ChartTooLarge, match=r"needs [\d.]+ [TP]B.*mbr\(\)"):
            query()
    assert wide.log_partition().isfinite() and wide.mbr()[0] and wide.sample()[0]


def test_only_the_latest_plans_are_kept(monkeypatch):
    monkeypatch.setattr(plan, "_kept", {})
    monkeypatch.setattr(plan, "_CELLS_KEPT", 0)
    grammars = [grammar_of("span_crf", ((n, n, 1),)) for n in range(2, 6)]
    first, second, _ = map(plan.plan_of, grammars[:3])
    assert plan.plan_of(grammars[0]) is first
    plan.plan_of(grammars[3])
    assert plan.plan_of(grammars[0]) is first and plan.plan_of(grammars[1]) is not second
