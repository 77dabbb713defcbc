"""The dense pass at work for the sparse chart: as pruning, and as an estimate for A*."""

import math

import pytest
import torch
from pytest import approx
from torch.testing import assert_close

import tensorparse as tp
from tensorparse.errors import InputError
from tensorparse.logics import LogicA
from tensorparse.pruning import CoarseToFine, Posterior
from tensorparse.search import AStar, DenseAStar
from tensorparse.semirings import Viterbi
from tests.parser.recursive_grammars import recursive_case

BINARY = tp.Grammar.from_string("""
S -> S S [0.2] | A S [0.2] | S B [0.1] | A [0.3] | 'a' [0.2]
A -> A B [0.3] | 'a' [0.5] | 'b' [0.2]
B -> B A [0.1] | S 'b' [0.1] | S [0.05] | 'b' [0.75]
""")
TEXTS = ["a b a a b b a", "b a", "a c", "a a b a b"]


def bilexical(grammar=BINARY, spread=1.0, **options):
    """Each production, head position and dependent position has a random score of either sign."""
    generator = torch.Generator().manual_seed(0)
    table = spread * torch.randn(len(grammar), 40, 40, generator=generator, dtype=torch.float64)

    def scorer(words):
        return lambda c: table[c.productions, c.heads[:, 0], c.dependents[:, 0]]

    return tp.BilexicalGrammar(grammar, torch.arange(len(grammar)) % 2, scorer, **options)


def same_link(link):
    return link


@pytest.mark.parametrize("project", [None, same_link])
@pytest.mark.parametrize("case", [(0, 1), (0, 2), (1, 2, (0,)), (0, 1, None, True)], ids=str)
def test_posteriors_are_the_same_from_either_chart(case, project):
    grammar, texts = recursive_case(*case)
    totals = []
    for chart in "dense", "sparse":
        likely = Posterior(tp.parse(grammar, texts, chart=chart), 0.05, project)
        totals.append(tp.parse(grammar, texts, pruning=likely).log_partition())
    assert_close(*totals)


@pytest.mark.parametrize("grammar", [BINARY, bilexical()], ids=["plain", "bilexical"])
def test_without_gaps_it_keeps_what_the_plain_grammars_posteriors_keep(grammar):
    likely = Posterior(tp.parse(BINARY, TEXTS, chart="sparse"), 0.03, same_link)
    expected = tp.parse(grammar, TEXTS, pruning=likely).log_partition()
    assert_close(tp.parse(grammar, TEXTS, pruning=CoarseToFine(0.03)).log_partition(), expected)
    assert -math.inf < expected[0] < tp.parse(grammar, TEXTS).log_partition()[0] - 0.01


@pytest.mark.parametrize("case", [(0, 1), (1, 1), (2, 1), (0, 2), (1, 2, (0,))], ids=str)
def test_a_tiny_threshold_loses_no_derivation_with_gaps(case):
    grammar, texts = recursive_case(*case)
    pruned = tp.parse(grammar, texts, pruning=CoarseToFine(1e-200))
    assert_close(pruned.log_partition(), tp.parse(grammar, texts).log_partition())


@pytest.mark.parametrize("case", [(0, 1), (1, 1), (2, 1), (0, 2), (1, 2, (0,))], ids=str)
def test_telling_the_logic_what_to_expect_changes_no_result(monkeypatch, case):
    grammar, texts = recursive_case(*case)
    told = tp.parse(grammar, texts, pruning=CoarseToFine(0.02))
    monkeypatch.setattr(tp.logics.LogicCT, "expect", lambda *_: None)
    untold = tp.parse(grammar, texts, pruning=CoarseToFine(0.02))
    assert told.inferences == untold.inferences and told.pruned.equal(untold.pruned)
    assert_close(told.log_partition(), untold.log_partition())


def test_every_piece_of_a_constituent_must_be_likely():
    grammar = tp.Grammar.from_string("""
    S -> G^1 "b" G^1 [1]
    S -> H^1 "b" H^1 [1]
    G -> "a" ; "c" [0.99]
    H -> "a" ; C   [1]
    C -> "c"       [0.01]
    """)
    for threshold, labels in (0.001, ["G", "H"]), (0.1, ["G"]):
        (trees,) = tp.parse(grammar, ["a b c"], pruning=CoarseToFine(threshold)).topk(5)
        assert [tree.children[0].label[0] for tree in trees] == labels


def test_a_sum_that_diverges_prunes_nothing():
    grammar = tp.Grammar.from_string("S -> S | 'a'")
    assert tp.parse(grammar, ["a"], pruning=CoarseToFine(0.5)).max().tolist() == [0]


def best(grammar, texts, **options):
    return tp.Parser(grammar, semiring=Viterbi(), **options)(texts)


@pytest.mark.parametrize("case", [(0, 1), (1, 1), (0, 2), (1, 2, (0,))], ids=str)
def test_astar_is_exact_under_a_plain_grammar(case):
    grammar, texts = recursive_case(*case)
    assert_close(best(grammar, texts, search=DenseAStar()).max(), best(grammar, texts).max())


@pytest.mark.parametrize("spread", [0.1, 3])
def test_astar_is_exact_under_a_scorer_with_no_ceiling(spread):
    grammar = bilexical(spread=spread)
    assert_close(best(grammar, TEXTS, search=DenseAStar()).max(), best(grammar, TEXTS).max())


def test_astar_is_exact_under_a_scorer_and_weights_for_each_input():
    weights = BINARY.log_weights.detach() * torch.arange(1, len(TEXTS) + 1)[:, None]
    found, exhaustive = (
        tp.Parser(bilexical(), semiring=Viterbi(), search=search)(TEXTS, weights).max()
        for search in (DenseAStar(), tp.search.CKY())
    )
    assert_close(found, exhaustive)


def test_the_estimate_is_never_under_an_items_true_outside_score():
    grammar = bilexical()
    parses = tp.Parser(grammar, logic=tp.logics.LogicCR)(TEXTS)
    forest = parses.forest
    values = parses._values(forest, Viterbi(), parses.scores)[forest.item_nodes]
    reverse = parses.logic.reverse(forest.items)
    zeros = torch.zeros_like(values[reverse])
    estimates = DenseAStar().priority(parses.logic)(forest.items[reverse], zeros)
    assert reverse.sum() > 100 and (estimates >= values[reverse] - 1e-9).all()


def test_plain_astar_takes_the_dense_estimate_under_a_bilexical_grammar():
    grammar, texts = bilexical(spread=0.1), ["a b a a b b a b a a b a b b"] * 8
    found, exhaustive = best(grammar, texts, search=AStar()), best(grammar, texts)
    assert found.max().tolist() == approx(exhaustive.max().tolist())
    assert found.inferences < 0.75 * exhaustive.inferences
    assert best(grammar, texts, search=AStar(), chart="sparse").inferences > found.inferences


@pytest.mark.parametrize("options", [{"pruning": CoarseToFine()}, {"search": DenseAStar()}])
def test_what_a_first_pass_cannot_serve_is_named(options):
    with pytest.raises(InputError, match="empty right-hand sides"):
        best(tp.Grammar.from_string("S -> 'a' S |"), ["a"], **options)
    with pytest.raises(InputError, match="another goal"):
        best(BINARY, ["a"], termination=tp.termination.Goal("A"), **options)
    with pytest.raises(InputError, match="LogicA"):
        best(tp.Grammar.from_string("S / S -> 'a' / 'a'"), [("a", "a")], logic=LogicA, **options)
    assert best(BINARY, [], **options).argmax() == []
    assert best(BINARY, ["", "c"], **options).argmax() == [None, None]


@pytest.mark.parametrize("threshold", [-0.1, 2, math.nan, "0.1"])
def test_a_faulty_threshold_is_named(threshold):
    with pytest.raises(InputError, match="threshold must be"):
        CoarseToFine(threshold)
