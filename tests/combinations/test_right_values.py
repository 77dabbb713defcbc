"""Small cases in which two or more parameters meet, each with its value worked out by hand."""

import math
from functools import partial

import pytest
import torch
from pytest import approx

import tensorparse as tp
from tensorparse.logics import LogicA, LogicCR, LogicCT, LogicCTM
from tensorparse.pruning import AllowedLinks, AllowedSpans, Beam, Posterior, Predicate
from tensorparse.search import AStar
from tensorparse.semirings import Expectation, KBest, Real, Viterbi
from tensorparse.termination import Goal, InferenceLimit

read = tp.Grammar.from_string
CATALAN = read("S -> S S | 'a'")
MONOTONE = read('S / S -> S^1 S^2 / S^1 S^2\nS / S -> "a" / "x"\nS / S -> "b" / "y"')
ONE_SIDED = read('S / S -> "a" / "x"\nS / _ -> "b" / _\n_ / S -> _ / "y"')
MODEL = tp.LanguageModel.train(["x y", "y x x"], order=2)
EXACT_CTM = partial(LogicCTM, language_models={1: MODEL}, beam=None)
CTM_WITHOUT_MODEL = partial(LogicCTM, language_models={}, beam=None)
BOTH_CHARTS = pytest.mark.parametrize("chart", ["sparse", "dense"])


def bilexical(text, score):
    grammar = read(text)
    return tp.BilexicalGrammar(
        grammar, torch.zeros(len(grammar), dtype=torch.long), lambda _: score
    )


def probabilities(parses, trees):
    return [parses.log_prob([tree]).exp().item() for tree in trees]


# A result does not depend on its batch mates.


@pytest.mark.parametrize("mates", [[], [("le", "")]])
def test_logic_a_counts_no_entry_whose_gap_is_empty(mates):
    lexicon = read("""
        S / S -> "ne" ; "pas" / "not"
        S / S -> "le" /
        S / S -> "ne" / "not" [0.1]
        S / _ -> "pas" / _ [0.1]
    """)
    parses = tp.Parser(lexicon, logic=LogicA)([("ne pas", "not"), *mates])
    assert parses.count()[0] == 1 and parses.log_partition()[0].exp().item() == approx(0.01)


@BOTH_CHARTS
@pytest.mark.parametrize("mates", [[], ["a"]])
def test_a_gradient_beside_a_divergent_input(mates, chart):
    grammar = read("S -> A | 'b' [0.5] | S [0.5]\nA -> A | 'a'")
    value = tp.parse(grammar, ["b", *mates], chart=chart).value(Real())[0]
    assert torch.autograd.grad(value, grammar.log_weights)[0].tolist() == approx([0, 1, 1, 0, 0])


@pytest.mark.parametrize("outside", [True, False])
@pytest.mark.parametrize("text", ["a a a a a", "b b b b b"])
def test_a_beam_keeps_the_same_in_a_batch(text, outside):
    rules = [f"X{a} -> X{b} X{c}" for a in range(3) for b in range(3) for c in range(3)]
    rules += [f"X{a} -> '{word}'" for a in range(3) for word in "ab"]
    weights = torch.rand(len(rules), generator=torch.Generator().manual_seed(4)).pow(4) + 1e-3
    grammar = read("\n".join(f"{r} [{w:.4f}]" for r, w in zip(rules, weights, strict=True)))
    alone, beside = (
        tp.parse(grammar, texts, pruning=Beam(2, outside))
        for texts in ([text], [text, "b a a b b b a"])
    )
    assert alone.pruned[0] and alone.count()[0] == beside.count()[0] > 0
    assert alone.log_partition()[0].item() == approx(beside.log_partition()[0].item())


def test_an_input_with_nothing_to_keep_is_not_pruned():
    parser = tp.Parser(MONOTONE, logic=partial(LogicCTM, keep=1))
    assert parser([("z", None), ("a", None)]).pruned.tolist() == [False, True]


# A query does not change an answer.


def test_a_second_parse_that_is_cut_short_loses_nothing_of_the_first():
    rules = [f"X{a} -> X{b} X{c} [0.0001]" for a in range(8) for b in range(8) for c in range(8)]
    rules += ["X0 -> X1 X0 [0.9] | 'a' [0.9]", "X1 -> 'a' [0.9]"]
    rules += [f"X{a} -> 'a' [0.001]" for a in range(2, 8)]
    limit = Goal() | InferenceLimit(350_000)
    parser = tp.Parser(
        read("\n".join(rules)), semiring=Viterbi(), search=AStar(), termination=limit
    )
    parses = parser(["a " * 20])
    (best,) = parses.argmax()
    assert parses.topk(1) == [[best]] and not parses.cut_short.item()
    assert parses.topk(2)[0][0] == best and parses.cut_short.item()
    assert parses.max().item() == approx(39 * math.log(0.9)) and parses.argmax() == [best]


# No score is dropped.


@pytest.mark.parametrize("output", ["b", None])
def test_a_bilexical_scorer_applies_when_translating(output):
    grammar = bilexical('S / S -> "a" / "b"', lambda c: torch.full((len(c.productions),), -5.0))
    parses = tp.parse(grammar, [("a", output)])
    assert parses.max().item() == -5 and parses.log_prob(parses.argmax()).item() == 0


def test_a_bilexical_scorer_sees_the_arcs_of_a_lattice():
    grammar = bilexical("S -> 'a' 'b'", lambda candidates: -1.0 * candidates.dependents[:, 0])
    parses = tp.parse(grammar, [tp.Lattice.confusion_network([["a", "z"], ["b"]])])
    assert parses.max().item() == -2 and parses.log_prob(parses.argmax()).item() == 0


@pytest.mark.parametrize("log_weights", [None, torch.zeros(2, dtype=torch.float64)])
def test_a_parameter_of_the_semiring_gets_its_gradient(log_weights):
    sharpness = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)

    class Tempered(tp.Semiring):
        def lift(self, log_weights):
            return log_weights

        def plus(self, a, b):
            a, b = a.clamp(min=-1e4), b.clamp(min=-1e4)
            return torch.logaddexp(a * sharpness, b * sharpness) / sharpness

        def times(self, a, b):
            return a + b

    value = tp.parse(CATALAN, ["a a a"], log_weights=log_weights).value(Tempered())
    assert torch.autograd.grad(value, sharpness)[0].item() == approx(-math.log(2))


# Pruning and probability agree.


@pytest.mark.parametrize(("second_link", "trees"), [(False, 0), (True, 1)])
def test_a_link_inside_a_longer_production(second_link, trees):
    grammar = read('S / S -> S^1 "c" / S^1 "y"\nS / S -> "a" / "x"')
    mask = torch.tensor([[[True, False], [False, second_link]]])
    parses = tp.parse(grammar, [("a c", "x y")], pruning=AllowedLinks(mask))
    assert parses.count().item() == trees and parses.pruned.item() != second_link


def test_trees_that_a_predicate_prunes_have_probability_0():
    def keep(logic, candidates, chart):
        return (candidates.consequents.size != 3) | (chart[candidates.left].size != 2)

    (trees,) = tp.parse(CATALAN, ["a a a a"]).topk(9)
    parses = tp.parse(CATALAN, ["a a a a"], pruning=Predicate(keep))
    assert sorted(probabilities(parses, trees)) == approx([0, 0, 1 / 3, 1 / 3, 1 / 3])


@BOTH_CHARTS
@pytest.mark.parametrize("text", ["a a a", tp.Lattice.confusion_network([["a"]] * 3)])
def test_a_tree_with_a_masked_span_has_probability_0(text, chart):
    (trees,) = tp.parse(CATALAN, ["a a a"]).topk(9)
    trees.sort(key=lambda tree: len(tree.children[0].words()))
    mask = torch.ones(1, 4, 4, dtype=torch.bool)
    mask[0, 0, 2] = False
    parses = tp.parse(CATALAN, [text], pruning=AllowedSpans(mask), chart=chart)
    assert probabilities(parses, trees) == approx([1, 0])


# Logic CTM is a logic like Logic CT.

TRANSLATORS = pytest.mark.parametrize(
    "logic", [LogicCT, CTM_WITHOUT_MODEL, EXACT_CTM], ids=["CT", "no model", "model"]
)


@TRANSLATORS
def test_reweighting_brings_back_a_forbidden_translation(logic):
    parser = tp.Parser(read('S / S -> "a" / "x"\nS / S -> "a" / "y"'), logic=logic)
    parses = parser([("a", None)], torch.tensor([0, -math.inf]))
    assert parses.count() == 1 and parses.reweight(torch.zeros(2)).count() == 2
    assert not parses.pruned.item()


@TRANSLATORS
def test_translating_for_other_goals(logic):
    grammar = read('S / S -> N^1 N^2 / N^2 N^1\nN / N -> "a" / "x"\nN / N -> "b" / "y"')
    parses = tp.Parser(grammar, logic=logic, termination=Goal("N", anywhere=True))([("a b", None)])
    (trees,) = parses.topk(9)
    assert sorted(tree.text(1) for tree in trees) == ["x", "y"]
    assert sum(probabilities(parses, trees)) == approx(1)
    whole = tp.Parser(grammar, logic=logic, termination=Goal("N"))([("a", None), ("a b", None)])
    assert whole.count().tolist() == [1, 0]


@TRANSLATORS
def test_a_beam_is_for_each_vector_of_dspans(logic):
    assert tp.Parser(MONOTONE, logic=logic, pruning=Beam(1))([("a b", None)]).count() == 1
    assert tp.Parser(MONOTONE, logic=logic, pruning=Beam(10))([("a " * 11, None)]).exists()


@TRANSLATORS
def test_translating_under_span_masks_and_posteriors(logic):
    text, mask = [("a b a", None)], torch.ones(1, 4, 4, dtype=torch.bool)
    mask[0, 0, 2] = False
    coarse = tp.parse(MONOTONE, text, pruning=AllowedSpans(mask))
    for condition in AllowedSpans(mask), Posterior(coarse, 0.5):
        parses = tp.Parser(MONOTONE, logic=logic, pruning=condition)(text)
        ((tree,),) = parses.topk(9)
        assert [child.text(1) for child in tree.children] == ["x", "y x"] and parses.pruned.item()


@TRANSLATORS
def test_a_cycle_is_summed_when_translating(logic):
    text = [("a", None)]
    looping = tp.Parser(read('S / S -> S^1 / S^1 [0.9]\nS / S -> "a" / "x" [0.1]'), logic=logic)
    direct = tp.Parser(read('S / S -> "a" / "x"'), logic=logic)
    assert looping(text).log_partition().item() == approx(direct(text).log_partition().item())


@TRANSLATORS
def test_a_star_and_outside_beams_find_the_best_translation(logic):
    grammar = read("""
        S / S -> S^1 S^2 / S^1 S^2 [0.5]
        S / S -> S^1 S^2 / S^2 S^1 [0.4]
        S / S -> "a" / "x" [0.5]
        S / S -> "a" / "y" [0.6]
    """)
    text = [("a a a a a", None)]
    best = tp.Parser(grammar, logic=logic)(text).max().item()
    for options in {"search": AStar()}, {"pruning": tp.pruning.Threshold(1e-6, outside=True)}:
        parses = tp.Parser(grammar, logic=logic, semiring=Viterbi(), **options)(text)
        assert parses.max().item() == approx(best)


# Trees and items.


@pytest.mark.parametrize(
    "lexicon", [ONE_SIDED, read('S / S -> "a" / "x"\nS / S -> "b" /\nS / S -> / "y"')]
)
def test_logic_a_links_only_the_words_of_one_entry(lexicon):
    assert tp.Parser(lexicon, logic=LogicA)([("a b b", "x y y")]).argmax()[0].links() == [(0, 0)]


@pytest.mark.parametrize("logic", [LogicCT, LogicA])
def test_a_goal_over_the_whole_input_has_one_piece(logic):
    lexicon = read('S / S -> "a" / "x"\nB / B -> "a" ; / "x"')
    assert tp.Parser(lexicon, logic=logic, termination=Goal("B"))([("a", "x")]).count() == 0


def test_logic_cr_has_reverse_items_for_any_goal():
    grammar = read("S -> NP 'sleep'\nNP -> NP 'with' NP | 'cats' | 'hats'")
    (items,) = tp.Parser(grammar, logic=LogicCR, termination=Goal("NP"))(["cats with hats"]).items()
    reverse = {i._replace(reverse=False): value.item() for i, value in items.items() if i.reverse}
    assert reverse == {item: 0 for item in items if not item.reverse} and len(reverse) == 6


@BOTH_CHARTS
def test_the_expected_number_of_productions_counts_no_words(chart):
    parses = tp.parse(read("S -> S S [0.4] | 'a' [0.6]"), ["a a a"], chart=chart)
    assert parses.value(Expectation(torch.ones_like))[0, 1].item() == approx(5)


# Cycles of weight 1, up to rounding.


@BOTH_CHARTS
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("cycle", [(2, 0.2, 2.5), (3, 0.5, 2 / 3)])
def test_a_cycle_of_weight_1_gains_nothing(cycle, dtype, chart):
    rules = "S -> A [{}] | 'a' [0.5]\nA -> B [{}]\nB -> S [{}] | 'a' [0.3]".format(*cycle)
    parses = tp.parse(read(rules).to(dtype), ["a"], chart=chart)
    scores = [parses.max().item(), *parses.value(KBest(2))[0].tolist(), parses.argmax()[0].score]
    assert scores == approx([math.log(0.5)] * 4, abs=1e-5) and parses.why_not(0) == ""


@BOTH_CHARTS
@pytest.mark.parametrize("rules", ["S -> S S [0.5] | [0.5]", "S -> S | [0.5]"])
def test_the_divergence_from_itself_is_0_on_a_critical_or_divergent_cycle(rules, chart):
    parses = tp.parse(read(rules), [""], chart=chart)
    assert parses.kl(parses).item() == approx(0, abs=1e-6)


# A search ends, and an error names its cause.


def test_a_star_ends_though_a_priority_rounds_differently_in_a_batch():
    grammar = read("""
        S / S / S -> S^1 S^2 / S^1 S^2 / S^1 S^2 [0.3]
        S / S / S -> "a" / "a" / "a" [0.7]
    """)
    weights = [
        [[-0.8, -0.5, -0.1], [-0.7, -0.6, -0.1], [-0.4, -0.3, -0.3]],
        [[-0.2, -0.5, -0.1], [-0.2, -0.3, -0.6], [-0.5, -0.1, -0.9]],
        [[-0.1, -0.8], [-1.0, -0.3], [-0.7, -0.3]],
    ]
    texts = [
        tuple(tp.Lattice([(i, i + 1, "a") for i in range(len(own))], own) for own in row)
        for row in weights
    ]
    best = [sum(map(sum, row)) + math.log(0.21 ** len(row[0]) / 0.3) for row in weights]
    parser = tp.Parser(grammar, semiring=Viterbi(), search=AStar(), chart="sparse")
    assert parser(texts).max().tolist() == approx(best)


def test_a_search_ends_even_if_no_priority_is_the_same_twice():
    class Sinking(tp.search.Search):
        calls = 0

        def priority(self, logic):
            def priorities(items, scores):
                self.calls += 1
                assert self.calls < 1000
                return scores - self.calls

            return priorities

    assert tp.Parser(CATALAN, search=Sinking())(["a a a a"]).count().item() == 5


def test_logic_a_gives_trees_for_a_goal_anywhere():
    parses = tp.Parser(ONE_SIDED, logic=LogicA, termination=Goal(anywhere=True))([("a b", "x y")])
    assert parses.topk(9) == [parses.argmax()] and parses.argmax()[0].text(1) == "x"


def test_logic_ctm_needs_no_arguments():
    assert tp.Parser(ONE_SIDED, logic=LogicCTM)([("a", None)]).argmax()[0].text(1) == "x"


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        (lambda parses: parses.value(Viterbi), "instance of Semiring"),
        (lambda parses: parses.items(Viterbi), "instance of Semiring"),
        (lambda parses: parses.value(Expectation(lambda weights: None)), "must give a tensor"),
        (lambda parses: parses.topk(1.5), "k must be a whole number"),
        (lambda parses: parses.topk_distinct("2"), "k must be a whole number"),
        (lambda parses: parses.sample(1.5), "n must be a whole number"),
        (lambda parses: parses.enumerate(1), "not one of the 1 inputs"),
        (lambda parses: parses.expectation([1, 1]), "must have shape"),
        (lambda parses: parses.log_prob([]), "must be a list of 1 multitrees"),
        (lambda parses: parses.kl(None), "parse of the same 1 inputs"),
    ],
)
@BOTH_CHARTS
def test_a_faulty_query_is_named(query, cause, chart):
    with pytest.raises(tp.TensorParseError, match=cause):
        query(tp.parse(CATALAN, ["a a"], chart=chart))


# Empty strings.


def test_a_bilexical_grammar_with_an_empty_side():
    def score(candidates):  # by the dependent's position, which is -1 for an empty string
        return candidates.dependents[:, 0].double()

    grammar = bilexical("S -> A B\nA -> 'a'\nB -> 'b' | [0.5]", score)
    assert tp.parse(grammar, ["a b", "a"]).max().tolist() == approx([1, math.log(0.5) - 1])


@pytest.mark.parametrize("logic", [LogicCT, LogicCR, CTM_WITHOUT_MODEL])
def test_a_lattice_path_that_reads_nothing(logic):
    grammar = read('S / S -> "a" / "x" [0.5]\nS / S -> / "y" [0.25]')
    lattice = tp.Lattice([(0, 2, "a"), (0, 1, None), (1, 2, None)], [-1.0, -2.0, -3.0])
    parses = tp.Parser(grammar, logic=logic)([(lattice, None)])
    weights = {"x": 0.5 * math.exp(-1), "y": 0.25 * math.exp(-5)}
    (trees,) = parses.topk(9)
    assert {tree.text(1): math.exp(tree.score) for tree in trees} == approx(weights)
    assert probabilities(parses, trees) == approx(
        [w / sum(weights.values()) for w in weights.values()]
    )
