import math

import pytest
import torch
from torch.testing import assert_close

from tensorparse.dense import descent, inside
from tensorparse.dense.chart import fill
from tensorparse.dense.contraction import CountingProducts, LogProducts
from tensorparse.dense.grammar import DenseGrammar, Kind, Rule
from tensorparse.semirings import Counting, Log, Viterbi
from tests.distributions.enumeration import PlainLog

IN_ORDER = (((1, 2),),)


def normal(*shape, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, generator=generator, dtype=torch.float64).requires_grad_()


def context_free(words, rules):
    kinds = {"X": Kind((1,), words.shape[2], words=words)}
    roots = {"X": words.new_zeros(1, words.shape[2])}
    return DenseGrammar(kinds, [Rule("X", IN_ORDER, ("X", "X"), rules)], roots, (words.shape[1],))


def value(words, rules, semiring):
    lengths = torch.full((len(words), 1), words.shape[1])
    return fill(context_free(words, rules), semiring, len(words)).value(lengths)


def plain_cky(words, rules):
    chart = {(i, i + 1): words[:, i] for i in range(words.shape[1])}
    for width in range(2, words.shape[1] + 1):
        for i in range(words.shape[1] - width + 1):
            options = [
                rules + chart[i, k][:, None, :, None] + chart[k, i + width][:, None, None]
                for k in range(i + 1, i + width)
            ]
            chart[i, i + width] = torch.stack(options).logsumexp((0, 3, 4))
    return chart[0, words.shape[1]].logsumexp(1)


@pytest.mark.parametrize("scale", [1, 40, 3000])
def test_matrix_products_equal_a_plain_recurrence(scale):
    words, rules = normal(3, 6, 4), normal(3, 4, 4, 4, seed=1)
    # Only the middle sentence is hard, so that it alone is redone.
    scales = torch.tensor([1, scale, 1])[:, None, None]
    found = value(words * scales, rules * scales[..., None], Log())
    wanted = plain_cky(words * scales, rules * scales[..., None])
    assert_close(found, wanted, rtol=1e-13, atol=0)
    assert_close(*(torch.autograd.grad(x.sum(), (words, rules)) for x in (found, wanted)))


@pytest.mark.parametrize("depth, inexact", [(100, False), (200, True), (5000, True)])
def test_a_label_far_below_its_cell_may_be_the_only_one_of_use(depth, inexact):
    words = torch.tensor([0.0, -depth, 0.0]).expand(1, 2, 3)
    rules = torch.full((1, 3, 3, 3), -math.inf)
    rules[0, 0, 1, 0] = 0
    assert value(words, rules, Log()).item() == -depth
    products = LogProducts(Log(), rules)
    products([words[None, :, :1]] * 2, products.weights)
    assert products.inexact.item() == inexact


def test_counts_overflow_to_infinity_and_leave_zeros_alone():
    rules = torch.full((1, 3, 3, 3), -math.inf)
    rules[0, 0, 0, 1] = rules[0, 1, 0, 0] = rules[0, 2, 1, 2] = 0
    left = torch.tensor([math.inf, 2, 0], dtype=torch.float64).view(1, 1, 1, 3)
    right = torch.tensor([0, 1, 3], dtype=torch.float64).view(1, 1, 1, 3)
    products = CountingProducts(Counting(), rules)
    assert products([left, right], products.weights).flatten().tolist() == [math.inf, 0, 6]


def test_small_steps_give_the_same_chart_and_trees(monkeypatch):
    words, rules = normal(2, 3, 3, 2), normal(1, 2, 2, 2)
    arrays = [(((1, 2),), ((1, 2),)), (((1, 2),), ((2, 1),))]
    grammar = DenseGrammar(
        {"X": Kind((1, 1), 2, words=words)},
        [Rule("X", own, ("X", "X"), rules) for own in arrays],
        {"X": rules[:, 0, 0]},
        (3, 3),
    )
    lengths = torch.tensor([[3, 3], [2, 2]])

    def results():
        total = fill(grammar, Log(), 2).value(lengths)
        with torch.no_grad():
            trees = descent.best_derivations(fill(grammar, Viterbi(), 2), lengths, 8)
        return (total, *torch.autograd.grad(total.sum(), (words, rules), retain_graph=True)), trees

    numbers, trees = results()
    monkeypatch.setitem(inside._STEP_BYTES, "cpu", 1)
    monkeypatch.setitem(descent._MOST_OPTIONS, "cpu", 1)
    small_numbers, small_trees = results()
    assert_close(small_numbers, numbers)
    assert small_trees == trees


def test_roots_that_are_inactive_derive_empty_components():
    def zeros(*shape):
        return torch.zeros(1, *shape)

    kinds = {"source": Kind((1, 0), 1, words=zeros(4, 1)), "target": Kind((0, 1), 5, zeros(1, 5))}
    rules = [Rule("source", (((1, 2),), ()), ("source", "source"), zeros(1, 1, 1))]
    grammar = DenseGrammar(kinds, rules, {"source": zeros(1), "target": zeros(5)}, (4, 1), True)
    lengths = torch.tensor([[3, 0], [0, 1], [0, 0], [3, 1]])
    assert fill(grammar, Counting(), 4).value(lengths).tolist() == [2, 5, 1, 0]
    found = descent.best_derivations(fill(grammar, Viterbi(), 4), lengths, 9)
    assert [[len(items) for items, _ in own] for own in found] == [[5, 5], [1] * 5, [0], []]


def test_a_semiring_with_a_parameter_of_its_own_is_differentiated():
    class Tempered(PlainLog):
        def __init__(self, temperature):
            self.temperature = temperature

        def plus(self, a, b):
            a, b = (x.clamp(min=-1e6) / self.temperature for x in (a, b))
            return torch.logaddexp(a, b) * self.temperature

    words, rules = normal(1, 3, 2), normal(1, 2, 2, 2, seed=1)
    temperature = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    found = value(words, rules, Tempered(temperature))
    wanted = temperature * plain_cky(words / temperature, rules / temperature)
    assert_close(*(torch.autograd.grad(x, (temperature, rules)) for x in (found, wanted)))


def test_third_derivatives():
    words, rules = normal(1, 4, 3), normal(1, 3, 3, 3, seed=1)

    def third(result):
        for _ in range(3):
            found = torch.autograd.grad(result.sum(), (words, rules), create_graph=True)
            result = sum(gradient.sin().sum() for gradient in found)
        return found

    assert_close(third(value(words, rules, Log())), third(plain_cky(words, rules)))
