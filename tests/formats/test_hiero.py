import itertools
import math
import random

import pytest
import torch

from tensorparse.errors import ChartTooLarge, FormatError, InputError, TensorParseWarning
from tensorparse.formats import hiero
from tensorparse.grammar.grammar import Grammar
from tensorparse.structures.production import COPY, Production
from tensorparse.tensors import memory

RULES = """
[X] ||| [X,1] de [Y,2] ||| [2] of [1] ||| 0.5 2 ||| 1-1
# a comment
[Y] ||| # [X] ||| [X,1] [sic] ||| Rare=3 1
[X]|||cafe\u0301||||||
[X] ||| ||| the
"""
WEIGHTS = {
    "PhraseModel_0": -2,
    "Rare": 0.5,
    "WordPenalty": -math.log(10),
    "Glue": 7,
    "LanguageModel": 1,
}
X, Y, S = ("X", "X"), ("Y", "Y"), ("S", "S")


def test_rules_options_and_weights():
    grammar = Grammar.from_string(RULES, weights=WEIGHTS, glue=True, max_span=5, pass_through=True)
    assert list(grammar.table) == [
        Production.coindexed(X, [("X", 1), "de", ("Y", 2)], [("Y", 2), "of", ("X", 1)]),
        Production.coindexed(Y, ["#", ("X", 1)], [("X", 1), "[sic]"]),
        Production.coindexed(X, ["café"], []),
        Production.coindexed(X, [], ["the"]),
        Production.coindexed(S, [("X", 1)], [("X", 1)]),
        Production.coindexed(S, [("S", 1), ("X", 2)], [("S", 1), ("X", 2)]),
        Production.coindexed(X, [COPY], [COPY]),
    ]
    assert grammar.log_weights.tolist() == pytest.approx([-1 + 1, 1.5 + 1, 0, 1, 0, 7, 1])
    assert grammar.glue.tolist() == [False] * 4 + [True, True, False]
    assert (grammar.start, grammar.max_span, grammar.lattice_weight) == (S, 5, 0)
    assert grammar.features.total([6]) == {"PassThrough": 1, "WordPenalty": -1 / math.log(10)}


def test_saving_keeps_options_and_features(tmp_path):
    weights = {**WEIGHTS, "LatticeCost_0": -0.5}
    grammar = Grammar.from_string(RULES, weights=weights, glue=True, max_span=5, pass_through=True)
    grammar.save(tmp_path / "g.gz")
    again = Grammar.load(tmp_path / "g.gz")
    assert list(again.table) == list(grammar.table)
    assert (again.max_span, again.lattice_weight, again.feature_weights) == (5, -0.5, weights)
    assert again.glue.equal(grammar.glue) and again.features.names == grammar.features.names
    assert again.features.dense().equal(grammar.features.dense())

    reweighed = Grammar.load(tmp_path / "g.gz", weights={"Rare": 2})
    assert reweighed.log_weights.tolist() == pytest.approx([0, 6, 0, 0, 0, 0, 0], abs=1e-12)


@pytest.mark.parametrize("style", ["bare", "named", "ragged"])
def test_random_rules_across_blocks_equal_the_rules_built_one_by_one(monkeypatch, style):
    monkeypatch.setattr(hiero, "_BLOCK", 7)
    draws, lines, productions, scores = random.Random(0), [], [], []
    for _ in range(100):
        links = [(draws.choice("SXY"), index) for index in range(1, draws.randint(1, 4))]
        sides = [links + draws.choices("abc語", k=draws.randint(0, 3)) for _ in range(2)]
        sides = [draws.sample(side, len(side)) for side in sides]
        lhs = draws.choice("SXY")
        values = draws.choices([0, 1, -2.5], k=draws.randint(0, 3) if style == "ragged" else 3)
        texts = [
            " ".join(s if isinstance(s, str) else f"[{s[0]},{s[1]}]" for s in side)
            for side in sides
        ]
        features = [
            f"PhraseModel_{i}={x}" if style == "named" else str(x) for i, x in enumerate(values)
        ]
        lines.append(" ||| ".join([f"[{lhs}]", *texts, " ".join(features)]))
        productions.append(Production.coindexed((lhs, lhs), *sides))
        scores.append(sum(x * 10**i for i, x in enumerate(values)))
    weights = {f"PhraseModel_{i}": 10**i for i in range(3)}
    grammar = Grammar.from_string("\n".join(lines), weights=weights)
    assert list(grammar.table) == productions
    assert grammar.log_weights.equal(torch.tensor(scores, dtype=torch.float64))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("[X] ||| a", "found 2 fields"),
        ("X ||| a ||| b ||| 1", "one nonterminal in brackets"),
        ("||| a ||| b ||| 1", "one nonterminal in brackets"),
        ("[X] ||| a [X,1] ||| b ||| 1", "only the source has the nonterminal 1"),
        ("[X] ||| a ||| [2] ||| 1", "only the target has the nonterminal 2"),
        ("[X] ||| [X,1] ||| [1] [1] ||| 1", "target has the nonterminal 1 twice"),
        ("[X] ||| [X,1] a ||| [Y,1] ||| 1", "another label"),
        ("[X] ||| a ||| b ||| one", "not a number"),
        ("[X] ||| a ||| b ||| p=nan", "must be finite"),
        ("[X] ||| a ||| b ||| inf", "must be finite"),
        ("[X] ||| a ||| b ||| =1", "no name"),
    ],
)
def test_a_faulty_rule_is_reported_with_its_line_and_cause(monkeypatch, line, cause):
    monkeypatch.setattr(hiero, "_BLOCK", 3)
    with pytest.raises(FormatError, match=f"line 6: .*{cause}"):
        Grammar.from_string("[S] ||| a ||| b ||| 1\n" * 4 + f"\n{line}\n")


def test_options_that_are_missing_or_out_of_place():
    with pytest.warns(TensorParseWarning, match="--glue"):
        Grammar.from_string(RULES)
    with pytest.raises(InputError, match="for Hiero grammars"):
        Grammar.from_string("S -> 'a'", glue=True)
    with pytest.warns(TensorParseWarning, match="do nothing: Rare"):
        Grammar.from_string("S -> 'a'", weights={"Rare": 1, "LanguageModel": 1})


def test_a_grammar_that_cannot_fit_is_refused_before_its_end(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda device: 0)
    endless = itertools.repeat(f"[S] ||| {'a ' * 100}||| {'b ' * 100}")
    with pytest.raises(ChartTooLarge, match="the grammar up to line 5,000"):
        hiero.read_hiero(endless)
