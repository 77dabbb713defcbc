"""The operators themselves: their two implementations, their range, and their registration."""

import math

import pytest
import torch
from pytest import approx
from torch.testing import assert_close

import tensorparse as tp
from tensorparse.dense.rule_lists import chart, fills, operators, tensor_steps, unary
from tensorparse.semirings import Log
from tests.parser.recursive_grammars import recursive_case

KERNELS = ["tensors", "fused"]


def one_part(grammar, texts):
    parses = tp.parse(grammar, texts, chart="dense")
    values = parses._problem.values(Log(), parses.scores).chart
    (part,), _ = parses._problem.chart._map(values.detach(), lambda part: None)
    return part


@pytest.mark.parametrize("case", [(0, 1), (2, 1), (0, 2), (1, 2), (0, 3)], ids=str)
def test_the_fused_loops_equal_the_tensors(case):
    part = one_part(*recursive_case(*case))
    weights, seeds, _, tables = part.arguments
    cells = len(part.tables.cells.kind)
    allowed = torch.rand(len(part.inputs), cells, generator=torch.Generator().manual_seed(0)) < 0.95
    arguments, addresses = (weights, seeds, allowed, tables), part.tables.cells.addresses
    results = []
    for kernels in KERNELS:
        with tp.kernels(kernels):
            results.append(
                [
                    operators.rule_list_totals(weights.exp(), seeds.exp(), allowed, tables, "real"),
                    operators.rule_list_counts(*arguments),
                    operators.rule_list_items(*arguments, "log", addresses),
                    operators.rule_list_items(*arguments, "max", addresses),
                    operators.rule_list_likely(*arguments, 0.0123),
                    operators.rule_list_near_best(*arguments, 0.123),
                    operators.rule_list_best(*arguments),
                ]
            )
    assert results[0][0].max() > 0
    assert_close(*results)


def test_the_operators_are_registered_in_full():
    part = one_part(*recursive_case(0, 1))
    weights, seeds, *others = part.arguments
    plain = (weights, seeds, *others)
    recorded = (weights.clone().requires_grad_(), seeds.clone().requires_grad_(), *others)
    checks = ("test_schema", "test_autograd_registration", "test_faketensor")
    for operator, arguments in [
        (operators.rule_list_totals, (*recorded, "log")),
        (operators.rule_list_counts, recorded),
        (operators.rule_list_items, (*plain, "max", part.tables.cells.addresses)),
        (operators.rule_list_likely, (*plain, 0.01)),
        (operators.rule_list_near_best, (*plain, 0.01)),
        (operators.rule_list_best, plain),
    ]:
        torch.library.opcheck(operator, arguments, test_utils=checks)


@pytest.mark.parametrize("kernels", KERNELS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("cost", [-3, -30, -69, -73, -300, -3000, 300, 3000])
def test_a_label_far_from_its_cells_best_is_never_lost(kernels, dtype, cost):
    """Only B leads to the goal, and on the way it lies `cost` a word from A."""
    grammar = tp.Grammar.from_string("S -> B 'b'\nB -> B 'a' | 'a'\nA -> A A | 'a'")
    weights = torch.tensor([0, cost, 0, 0, 0], dtype=dtype)
    with tp.kernels(kernels):
        parses = tp.parse(
            grammar, ["a " * 11 + "b", "a b", "a a"], log_weights=weights, chart="dense"
        )
        assert parses.log_partition().tolist() == approx([10 * cost, 0, -math.inf])
        assert parses.marginals()[0].tolist() == approx([2, 10, 2, 0, 0], rel=1e-3)


@pytest.mark.parametrize("kernels", KERNELS)
def test_a_part_of_a_sum_that_underflows_on_the_way_is_kept(kernels):
    """B falls under A by more than float64's range, and then catches up."""
    grammar = tp.Grammar.from_string(
        "S -> A | B\nA -> A 'a' | A 'b' | 'a'\nB -> B 'a' | B 'b' | 'a'"
    )
    weights = torch.tensor([0, 0, 0, 0, 0, -100, 100, 0], dtype=torch.float64)
    with tp.kernels(kernels):
        parses = tp.parse(grammar, ["a " * 10 + "b " * 9], log_weights=weights, chart="dense")
        assert parses.log_partition().item() == approx(math.log(2))


def test_an_ordinary_long_input_needs_no_second_fill(monkeypatch):
    grammar = tp.Grammar.from_string(
        "S -> S S [0.4] | 'a' [0.6] | F [1e-6]\nF -> 'a' F [1e-9] | 'a'"
    )
    monkeypatch.setattr(fills, "TensorChart", None)
    with tp.kernels("fused"):
        parses = tp.parse(grammar, ["a " * 100, "a b"], chart="dense")
        catalan = math.lgamma(199) - math.lgamma(100) - math.lgamma(101)
        total = catalan + 99 * math.log(0.4) + 100 * math.log(0.6 + 1e-6)
        assert parses.log_partition().tolist() == approx([total, -math.inf])


@pytest.mark.parametrize("case", [(0, 1), (2, 1), (1, 2)], ids=str)
@pytest.mark.parametrize("shift", [-800, 800])
def test_the_loops_take_weights_beyond_a_double_in_log_space(monkeypatch, case, shift):
    part = one_part(*recursive_case(*case))
    weights, seeds, *others = part.arguments
    arguments = (weights, seeds + shift, *others)

    def answers():
        return [
            operators.rule_list_totals(*arguments, "log"),
            operators.rule_list_counts(*arguments),
            operators.rule_list_items(*arguments, "log", part.tables.cells.addresses),
            operators.rule_list_likely(*arguments, 0.0123),
        ]

    with tp.kernels("tensors"):
        expected = answers()
    monkeypatch.setattr(fills, "TensorChart", None)
    with tp.kernels("fused"):
        assert_close(answers(), expected)


@pytest.mark.parametrize("kernels", KERNELS)
def test_counts_are_exact_up_to_the_range_of_a_double(kernels):
    with tp.kernels(kernels):
        parses = tp.parse(tp.Grammar.from_string("S -> S S | 'a'"), ["a " * 31], chart="dense")
        assert int(parses.count().item()) == math.comb(60, 30) // 31


@pytest.mark.parametrize("kernels", KERNELS)
def test_chains_longer_than_the_core_and_cycles_through_many_labels(kernels):
    length = unary._SMALL_CORE + 20
    chain = "\n".join(f"A{i} -> A{i + 1} [0.9]" for i in range(length))
    for cycle in 0, 0.5:
        last = f"A{length} -> 'a' | A10 [{cycle}]" if cycle else f"A{length} -> 'a'"
        with tp.kernels(kernels):
            parses = tp.parse(tp.Grammar.from_string(f"{chain}\n{last}"), ["a"], chart="dense")
            total = 0.9**length / (1 - cycle * 0.9 ** (length - 10))
            assert parses.log_partition().exp().item() == approx(total)
            assert len(list(parses.argmax()[0].nodes())) == length + 1


@pytest.mark.parametrize("kernels", KERNELS)
def test_parts_steps_and_threads_do_not_change_a_result(monkeypatch, kernels):
    grammar, texts = recursive_case(1, 1)
    weights = grammar.log_weights.detach() - torch.arange(len(texts))[:, None] / 10

    def answers():
        parses = tp.parse(grammar, texts, log_weights=weights, chart="dense")
        return (parses.log_partition(), parses.marginals(), parses.entropy()), parses.argmax()

    expected = answers()
    monkeypatch.setattr(chart, "_PART_ON_CPU", 600)
    monkeypatch.setattr(tensor_steps, "_STEP_ENTRIES_ON_CPU", 200)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    if kernels == "fused":
        monkeypatch.setattr("tensorparse.dense.rule_lists.fused_passes._ONE_THREAD", 0)
    with tp.kernels(kernels):
        values, trees = answers()
    assert_close(values, expected[0])
    assert trees == expected[1]
