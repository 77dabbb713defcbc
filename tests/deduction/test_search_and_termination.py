import math
import subprocess
import sys

import pytest
import torch
from pytest import approx

import tensorparse as tp
from tensorparse.search import AStar, UniformCost
from tensorparse.semirings import Counting, Viterbi
from tensorparse.tensors import memory
from tensorparse.termination import Goal, InferenceLimit, MemoryLimit, TimeLimit
from tests.deduction.generation import by_input, random_grammar

CATALAN = tp.Grammar.from_string("S -> S S [0.5] | 'a' [0.5]")
PEAKED = tp.Grammar.from_string("S -> 'a' S [0.9] | 'a' | B B [1e-9]\nB -> B B [1e-3] | 'a' [1e-3]")
NOUNS = tp.Grammar.from_string("""
    S -> NP 'saw' NP
    NP -> NP 'with' NP | 'cats' | 'hats'
""")


@pytest.fixture(autouse=True)
def narrow_bands(monkeypatch):
    monkeypatch.setattr(tp.search.Search, "band", 32)


@pytest.mark.parametrize("search", [UniformCost(), AStar()], ids=repr)
def test_best_first_stops_early_and_finishes_when_more_is_asked(search):
    exhaustive = tp.parse(PEAKED, [["a"] * 30])
    best = tp.Parser(PEAKED, semiring=Viterbi(), search=search)([["a"] * 30])
    assert best.argmax() == exhaustive.argmax() and not best.cut_short.any()
    assert best.inferences < exhaustive.inferences / 2
    torch.testing.assert_close(best.count(), exhaustive.count())
    assert best.inferences == exhaustive.inferences


@pytest.mark.parametrize("seed", range(8))
def test_the_estimate_is_admissible(seed):
    grammar, trees = random_grammar(seed % 3, 2, empty=seed > 3)
    texts = list(by_input(trees, (0, 1) if seed % 2 else (0,)))[:4]
    parses = tp.Parser(grammar, logic=tp.logics.LogicCR, semiring=Viterbi())(texts)
    forest, logic = parses.forest, parses.logic
    outside = parses._values(forest, Viterbi(), parses.scores)[forest.item_nodes]
    reverse = logic.reverse(forest.items)
    estimates = logic.outside_estimate()(logic._twins(forest.items[reverse]))
    assert (estimates >= outside[reverse] - 1e-9).all() and estimates.isfinite().all()


def test_a_viterbi_parser_keeps_the_best_inferences_and_notices_new_weights():
    grammar = tp.Grammar.from_string(
        "S -> S S [.3] | S S S [.1] | A\nA -> S [.5] | 'a' | 'a' A [.4]"
    )
    best, everything = (
        tp.Parser(grammar, semiring=Viterbi())([["a"] * 9]),
        tp.parse(grammar, [["a"] * 9]),
    )
    assert len(best._outcomes.first.forest.heads) < 0.7 * len(everything.forest.heads)
    for weights in [0.3, 0.1, 1, 0.5, 1, 0.4], [0.1, 0.9, 1, 0.5, 1, 0.1]:
        grammar.log_weights.data.copy_(torch.tensor(weights).log())
        torch.testing.assert_close(best.max(), everything.max())


def test_a_gaining_cycle_is_infinite_under_a_viterbi_parser():
    grammar = tp.Grammar.from_string("S -> A A | B B [1e300]\nA -> A [1.01] | 'a'\nB -> 'a' | 'b'")
    values = tp.Parser(grammar, semiring=Viterbi())(["a a", "b b"]).value()
    assert values.tolist() == approx([math.inf, math.log(1e300)])


def test_a_set_of_goals():
    text = ["cats with hats with cats saw hats"]
    every = tp.Parser(
        NOUNS, termination=Goal("NP", anywhere=True), search=AStar(), semiring=Viterbi()
    )(text)
    found = {
        i.spans[0].boundaries: n.item()
        for i, n in every.items(Counting())[0].items()
        if i.label == ("NP",)
    }
    assert found == {(0, 1): 1, (2, 3): 1, (4, 5): 1, (6, 7): 1, (0, 3): 1, (2, 5): 1, (0, 5): 2}
    assert every.count().item() == len(every.topk(99)[0]) == 8
    either = tp.Parser(NOUNS, termination=Goal() | Goal("NP"))(["cats saw hats", "cats with hats"])
    assert either.log_prob(either.argmax()).tolist() == [0, 0]
    assert [tree.label for tree in either.argmax()] == [("S",), ("NP",)]
    with pytest.raises(tp.TensorParseError, match="no link of the grammar"):
        tp.Parser(NOUNS, termination=Goal("VP"))(text)


@pytest.mark.parametrize("limit", [InferenceLimit(2000), MemoryLimit(500_000)], ids=repr)
def test_a_parse_that_is_cut_short_says_so_and_returns_what_it_has(limit):
    parses = tp.Parser(CATALAN, termination=Goal() | limit)(["a a a", ["a"] * 60])
    assert parses.cut_short.tolist() == [False, True] and parses.count().tolist() == [2, 0]
    assert "limit" in parses.why_not(1)
    counts = {i.spans[0].boundaries: n.item() for i, n in parses.items(Counting())[1].items()}
    assert counts[10, 14] == 5 and (0, 60) not in counts


def test_conditions_combine():
    def inferences(termination):
        return tp.Parser(PEAKED, semiring=Viterbi(), search=AStar(), termination=termination)(
            [["a"] * 30]
        ).inferences

    alone, everything = inferences(Goal()), inferences(TimeLimit(1e6))
    assert (
        inferences(Goal() | InferenceLimit(100)) < alone == inferences(Goal() & InferenceLimit(1))
    )
    assert alone < inferences(Goal() & InferenceLimit(alone + 100)) < everything


def test_a_time_limit_ends_a_parse_that_would_take_minutes():
    parses = tp.Parser(CATALAN, termination=Goal() | TimeLimit(0.2))([["a"] * 3000])
    assert parses.cut_short.all() and parses.log_partition().item() == -math.inf


def test_a_chart_that_outgrows_the_machine_is_an_error(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda device: 30e6)
    with pytest.raises(MemoryError, match=r"inferences so far.*needs .* MB"):
        tp.parse(CATALAN, [["a"] * 300])


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_memory_limits_under_ulimit():
    program = """
import psutil, resource, tensorparse as tp
grammar, text = tp.Grammar.from_string("S -> S S | 'a'"), [["a"] * 3000]
tp.parse(grammar, [["a"] * 70])
room = psutil.Process().memory_info().vms + 250_000_000
resource.setrlimit(resource.RLIMIT_AS, (room, room))
print(tp.Parser(grammar, termination=tp.termination.MemoryLimit(1e8))(text).cut_short.item())
try:
    tp.parse(grammar, text)
except tp.TensorParseError as error:
    print(isinstance(error, MemoryError))
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.stdout.split() == ["True", "True"], result.stderr


def test_weights_above_one_keep_uniform_cost_from_stopping_early():
    grammar = tp.Grammar.from_string("S -> A | B [1e9]\nA -> 'a'\nB -> C\nC -> 'a' [1e-6]")
    search = type("Narrow", (UniformCost,), {"band": 1})()
    parses = tp.Parser(grammar, semiring=Viterbi(), search=search)(["a"])
    assert parses.value().item() == approx(math.log(1e3))
