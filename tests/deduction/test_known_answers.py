"""The paper's examples, and published counts and scores."""

import math
import pickle

import pytest
import torch
from pytest import approx

import tensorparse as tp
from tensorparse.formats.plf import parse_lattice

PAPER = """
S / S    -> NP^1 V^2 / V^2 NP^1
NP / NP  -> N^1 / D^2 N^1
V / V    -> MIT^1 / WASH^2
N / N    -> PAS^1 / DISH^2
_ / WASH -> _ / "Wash"  [0.7]
_ / WASH -> _ / "clean" [0.3]
_ / D    -> _ / "the"
_ / DISH -> _ / "dishes"
PAS / _  -> "Pasudu" / _
MIT / _  -> "moy" / _
"""


def test_the_papers_translations():
    trees = tp.parse(tp.Grammar.from_string(PAPER), [("Pasudu moy", None)]).topk(5)[0]
    found = {tree.text(1): math.exp(tree.score) for tree in trees}
    assert found == approx({"Wash the dishes": 0.7, "clean the dishes": 0.3})


def test_the_papers_multitree():
    (tree,) = tp.parse(tp.Grammar.from_string(PAPER), [("Pasudu moy", "Wash the dishes")]).argmax()
    assert str(tree) == (
        "(S/S [1,2/2,1] (NP/NP [1/2,1] (N/N (PAS/_ Pasudu) (_/DISH dishes)) (_/D the))"
        " (V/V (MIT/_ moy) (_/WASH Wash)))"
    )
    assert tree.links() == [(0, 2), (1, 0)]


def test_a_production_that_needs_a_gap_to_be_binarized():
    grammar = tp.Grammar.from_string("""
        S / S -> NP^1 V^2 Adv^3 Adv^4 / Adv^3 NP^1 Adv^4 V^2
        NP / NP -> "Pat" / "Pat"
        V / V -> "went" / "pashol"
        Adv / Adv -> "home" / "damoy"
        Adv / Adv -> "early" / "rano"
    """)
    english, russian = "Pat went home early", "damoy Pat rano pashol"
    parses = tp.parse(grammar, [(english, russian), (english, "rano Pat damoy pashol")])
    assert parses.count().tolist() == [1, 0]
    assert parses.argmax()[0].production == grammar.table[0]
    assert parses.logic.rules.fan_outs.sum(1).max() == 3
    assert tp.parse(grammar, [(None, russian)]).argmax()[0].text(0) == english


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("chart", ["dense", "sparse"])
def test_atis_parse_counts(data, chart):
    lines = (data / "atis/atis_sentences.txt").read_text("latin-1").splitlines()
    counts, sentences = zip(
        *(line.split(" : ") for line in lines if line[:1].isdigit()), strict=True
    )
    parses = tp.parse(tp.Grammar.load(data / "atis/atis.cfg"), sentences, chart=chart)
    assert len(counts) == 98 and parses.count().tolist() == list(map(int, counts))


def test_cdecs_counts_and_scores(data):
    folder = data / "hiero-zh-en"
    grammar = tp.Grammar.load(
        folder / "grammar.gz", weights=folder / "weights", glue=True, max_span=10
    )
    source, target = (folder / "bitext.txt").read_text().strip().split("|||")
    lattice = parse_lattice((folder / "lattice.txt").read_text().split("|||")[1].strip())
    translated = tp.parse(grammar, [(source, None)])
    assert translated.count().item() == approx(3.79555e28, rel=1e-5)
    assert translated.max().item() == approx(-12.7893, abs=1e-4)
    biparsed = tp.parse(grammar, [(source, target), (source, lattice)])
    assert biparsed.count().tolist() == [9_899, 279_358]
    assert biparsed.max().tolist() == approx([-20.7676, -19.8199], abs=1e-4)


def test_counts_are_catalan_numbers():
    parses = tp.parse(tp.Grammar.from_string("S -> S S | 'a'"), [["a"] * n for n in range(1, 26)])
    assert parses.count().tolist() == [math.comb(2 * n, n) // (n + 1) for n in range(25)]


def test_a_tree_a_thousand_levels_deep():
    rules = [f'A{i} / A{i} -> A{i + 1}^1 / "x" A{i + 1}^1' for i in range(1000)]
    grammar = tp.Grammar.from_string("\n".join([*rules, 'A1000 / A1000 -> "a" / "y"']))
    parses = tp.parse(grammar, [("a", None)])
    (tree,) = parses.argmax()
    assert tree.words(1) == ["x"] * 1000 + ["y"] and str(tree).count("(") == 1001
    assert parses.topk(2) == [[tree]]


def test_pass_through_copies_any_word_and_only_itself():
    grammar = tp.Grammar.from_string(
        "[X] ||| a ||| b ||| 1", weights={"PassThrough": -5}, glue=True, pass_through=True
    )
    parses = tp.parse(grammar, [("a [x] new", None)])
    assert [(t.text(1), t.score) for t in parses.topk(5)[0]] == [
        ("b [x] new", -10),
        ("a [x] new", -15),
    ]
    assert parses.log_prob(parses.argmax()).item() == approx(-math.log1p(math.exp(-5)))
    assert tp.parse(grammar, [("p q", "p q"), ("p q", "q p")]).count().tolist() == [1, 0]


def test_rules_that_match_no_input_stay_out_of_the_chart():
    unmatched = "\n".join(
        f'N / N -> W{i}^1 / T{i}^2\nW{i} / _ -> "w{i}" / _\n_ / T{i} -> _ / "t{i}"'
        for i in range(50)
    )
    small, large = (
        tp.parse(tp.Grammar.from_string(text), [("Pasudu moy", None)])
        for text in (PAPER, PAPER + unmatched)
    )
    assert len(large.logic.rules.bundles) == len(small.logic.rules.bundles)
    assert large.inferences == small.inferences


def test_every_query_works_in_inference_mode_and_on_an_empty_batch():
    grammar = tp.Grammar.from_string("S -> S S [.3] | S [.1] | 'a' [.6]")
    expected = tp.parse(grammar, ["a a", "b"]).marginals()[0].detach()
    for texts in ["a a", "b"], []:
        with torch.inference_mode():
            parses = tp.parse(grammar, texts, log_weights=grammar.log_weights * 1)
            torch.testing.assert_close(parses.marginals()[0], expected * bool(texts))
            for query in [
                "log_partition",
                "max",
                "count",
                "entropy",
                "argmax",
                "mbr",
                "sample",
                "items",
            ]:
                assert len(getattr(parses, query)()) == len(texts)
            assert len(parses.topk(2)) == len(parses.log_prob(parses.argmax())) == len(texts)


def test_results_pickle_and_half_precision_is_computed_in_float32():
    grammar = tp.Grammar.from_string("S -> S S [.3] | 'a' [.6]")
    parses = tp.parse(grammar, ["a a a"])
    assert pickle.loads(pickle.dumps(parses)).argmax() == parses.argmax()
    assert parses.reweight(grammar.log_weights.bfloat16()).log_partition().dtype == torch.float32


def test_parsing_inside_a_compiled_function_and_under_autocast():
    grammar, layer = tp.Grammar.from_string("S -> S S | 'a'"), torch.nn.Linear(3, 2)

    def model(x):
        total = tp.parse(grammar, ["a a a", "a"], log_weights=layer(x)).log_partition()
        best = tp.Parser(grammar, semiring=tp.semirings.Viterbi())(["a a", "a"], layer(x))
        return total + best.value() + best.entropy()

    x = torch.ones(2, 3)
    compiled = torch.compile(model, backend="aot_eager")(x)
    torch.testing.assert_close(compiled, model(x))
    assert torch.autograd.grad(compiled.sum(), layer.bias)[0].tolist() == approx([3, 7], abs=1e-5)
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(model(x), compiled, atol=0.2, rtol=0)


def test_no_tensor_is_made_on_the_default_device():
    grammar = tp.Grammar.from_string(PAPER + "S / S -> S^1 / S^1 [0.5]")
    parser = tp.Parser(
        grammar, logic=tp.logics.LogicCR, search=tp.search.AStar(), pruning=tp.pruning.Beam(9)
    )
    with torch.device("meta"):
        parses = parser([("Pasudu moy", None)])
        assert parses.log_partition().item() == approx(math.log(2))
        assert parses.marginals()[0][-1].item() == approx(1)
        assert parses.argmax() == parses.topk(1)[0] and parses.mbr()[0] and parses.sample()[0]


@pytest.mark.parametrize(
    ("inputs", "log_weights", "cause"),
    [
        ("Pasudu moy", None, "must be a list"),
        (["Pasudu moy"], None, r"inputs\[0\] has 1 components"),
        ([("a", None), (None, "b")], None, r"inputs\[1\] has None in other"),
        ([("a " * 10_001, None)], None, "10,001 words"),
        ([("a", 3)], None, "a component is a string"),
        ([("a", "b")], torch.zeros(3), r"must have shape \[10\] or \[1, 10\]"),
        ([("a", "b")], torch.full((10,), math.nan), "NaN"),
    ],
)
def test_bad_arguments_are_named(inputs, log_weights, cause):
    with pytest.raises(tp.TensorParseError, match=cause):
        tp.parse(tp.Grammar.from_string(PAPER), inputs, log_weights=log_weights)


def test_a_production_past_the_limit_is_refused():
    grammar = tp.Grammar.from_productions([tp.Production.coindexed("S", ["a"] * 1001)])
    with pytest.raises(tp.TensorParseError, match="at most 1,000 symbols"):
        tp.parse(grammar, ["a"])


def test_the_reason_for_no_parse():
    parses = tp.parse(
        tp.Grammar.from_string(PAPER), [(s, None) for s in ("Pasudu moy", "moy the x", "moy")]
    )
    assert parses.why_not(0) == "" and parses.why_not(1) == "unknown words: the x"
    assert "knows every word" in parses.why_not(2)
