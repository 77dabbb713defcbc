"""Which chart runs."""

import subprocess
import sys

import pytest
import torch

import tensorparse as tp
from tensorparse.errors import ChartTooLarge, InputError
from tensorparse.parser.chart_choice import expected_inferences
from tensorparse.tensors import memory

FULL = tp.Grammar.from_string("S -> S S [0.4] | 'a' [0.6]")
LONG = ["a " * 20] * 16


def test_a_full_chart_is_dense_unless_it_is_small_or_a_forest_is_wanted():
    assert tp.parse(FULL, LONG).chart == "dense"
    assert tp.parse(FULL, ["a a a"]).chart == "sparse"
    assert tp.Parser(FULL, semiring=tp.semirings.KBest(2))(LONG).chart == "sparse"
    assert tp.parse(FULL, LONG, chart="sparse").chart == "sparse"


def test_a_grammar_of_which_little_fits_stays_sparse():
    rules = [f'X / X -> "s{i}" / "t{i}"' for i in range(40)]
    grammar = tp.Grammar.from_string("\n".join(["X / X -> X^1 X^2 / X^1 X^2", *rules]))
    pair = tuple([f"{side}{i}" for i in range(40)] for side in "st")
    parses = tp.parse(grammar, [pair])
    assert parses.chart == "sparse" and parses.exists().all()


def test_the_expected_inferences_of_a_full_chart():
    parses = tp.parse(FULL, LONG)
    assert expected_inferences(parses._problem) == pytest.approx(parses.inferences, rel=0.1)


def test_a_chart_that_does_not_fit_is_not_chosen_and_is_refused_if_forced(monkeypatch):
    grammar = tp.Grammar.from_string(
        'S -> G^1 S^2 G^1\nS -> "a"\nG -> S ; S\nS -> "b" "b"', format="native"
    )
    texts = ["b b " + "c " * 200]
    # Were Numba first asked for with so little memory, it would be given up for the whole process.
    monkeypatch.setenv("TENSORPARSE_KERNELS", "tensors")
    monkeypatch.setattr(memory, "available_memory", lambda device: 1e8)
    assert tp.parse(grammar, texts).chart == "sparse"
    with pytest.raises(ChartTooLarge, match="the dense chart for 202 words needs"):
        tp.parse(grammar, texts, chart="dense").log_partition()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"logic": tp.logics.LogicCR}, "the logic LogicCR"),
        ({"search": tp.search.UniformCost()}, "the search strategy UniformCost"),
        ({"termination": tp.termination.Goal(anywhere=True)}, "another goal"),
        ({"termination": tp.termination.TimeLimit(60)}, "a limit"),
        ({"pruning": tp.pruning.Beam(3)}, "the side condition Beam"),
    ],
)
def test_what_the_dense_chart_cannot_run_is_sparse_or_is_named(options, cause):
    assert tp.Parser(FULL, **options)(LONG[:4]).chart == "sparse"
    with pytest.raises(InputError, match=f"the dense chart cannot run .*{cause}"):
        tp.Parser(FULL, chart="dense", **options)(["a"])


@pytest.mark.parametrize("chart", ["Dense", True, torch.ones(2)])
def test_an_unknown_chart_is_named(chart):
    with pytest.raises(InputError, match="chart must be"):
        tp.parse(FULL, ["a"], chart=chart)


def test_a_toy_never_waits_for_the_compiler():
    code = """
import sys, tensorparse as tp
parses = tp.parse(tp.Grammar.from_string("S -> S S | 'a'"), ["a " * 20] * 16)
parses.log_partition().sum().backward(), parses.argmax()
print(parses.chart, "numba" in sys.modules, "torch._dynamo" in sys.modules)
"""
    found = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert found.stdout.split() == ["dense", "False", "False"]
