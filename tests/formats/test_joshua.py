"""Weights by name, and the glue and the names of Joshua."""

import math

import pytest

import tensorparse as tp

JOSHUA_GLUE = """\
[GOAL] ||| <s> ||| <s> ||| 0
[GOAL] ||| [GOAL,1] [X,2] ||| [GOAL,1] [X,2] ||| -1
[GOAL] ||| [GOAL,1] </s> ||| [GOAL,1] </s> ||| 0
"""
OLDER_GLUE = """\
[GOAL] ||| [X,1] ||| [X,1] ||| -1
[GOAL] ||| [GOAL,1] [X,2] ||| [GOAL,1] [X,2] ||| -1
"""
RULES = "[X] ||| a ||| b ||| 9\n[X] ||| a a ||| c ||| 1\n"
pytestmark = pytest.mark.filterwarnings("error::tensorparse.errors.TensorParseWarning")


def scores(grammar, text):
    (found,) = tp.Decoder(grammar).translate([(text, None)], k=99)
    return {translation.text: pytest.approx(translation.score) for translation in found}


def test_each_weight_that_matches_no_feature_is_named():
    weights = {"tm_pt_1": 1, "PhraseModel_0": 1, "Phrasemodel_0": 1, "lm_1": 1, "lm_0": 1}
    with pytest.warns(tp.TensorParseWarning, match="do nothing: tm_pt_1, Phrasemodel_0, lm_1$"):
        tp.Grammar.from_string(RULES, weights=weights, glue=True)


def test_joshuas_weights_negate_bare_features_as_joshua_does():
    weights = {"tm_pt_0": -1, "tm_glue_0": 0.5, "lm_0": 2, "OOVPenalty": 1}
    grammar = tp.Grammar.from_string(RULES, weights=weights, glue=True, pass_through=True)
    assert grammar.log_weights.tolist() == [9, 1, 0, 0.5, -100]
    assert grammar.feature_weights["LanguageModel"] == 2
    with pytest.raises(tp.InputError, match="both tm_pt_0 and PhraseModel_0"):
        tp.Grammar.from_string(RULES, weights={"tm_pt_0": 1, "PhraseModel_0": 1}, glue=True)


def test_a_feature_that_has_joshuas_name_keeps_it():
    grammar = tp.Grammar.from_string("[S] ||| a ||| b ||| 5 tm_pt_0=9", weights={"tm_pt_0": -1})
    assert grammar.log_weights.tolist() == [-9]


def test_the_source_word_penalty():
    weights = {"SourceWordPenalty": -math.log(10)}
    grammar = tp.Grammar.from_string(RULES, weights=weights, glue=True, pass_through=True)
    assert grammar.log_weights.tolist() == pytest.approx([1, 2, 0, 0, 1])


@pytest.mark.parametrize("glue", [JOSHUA_GLUE, OLDER_GLUE])
@pytest.mark.parametrize("way", ["before", "after", "own file"])
def test_joshuas_glue_joins_each_sequence_of_phrases_once(tmp_path, glue, way):
    (tmp_path / "glue").write_text(glue)
    (tmp_path / "g").write_text({"before": glue + RULES, "after": RULES + glue}.get(way, RULES))
    grammar = tp.Grammar.load(
        tmp_path / "g",
        glue_grammar=tmp_path / "glue" if way == "own file" else None,
        weights={"tm_pt_0": -1, "tm_glue_0": 0.25},
        max_span=2,
    )
    expected = {"b b b": 27.75, "b c": 10.5, "c b": 10.5}
    assert scores(grammar, "a a a") == expected
    assert tp.parse(grammar, [("a " * 10, None)]).count().tolist() == [89]  # Fibonacci's
    assert scores(tp.Grammar.from_string(grammar.to_string()), "a a a") == expected


def test_goal_is_an_ordinary_label_under_another_start():
    rules = "[S] ||| x [GOAL,1] ||| [1]\n[GOAL] ||| [X,1] ||| [1] ||| 2\n[X] ||| a ||| b"
    grammar = tp.Grammar.from_string(rules, weights={"PhraseModel_0": 1})
    assert scores(grammar, "x a") == {"b": 2}


def test_the_start_symbol_of_any_format():
    assert scores(tp.Grammar.from_string(RULES, start="[X]"), "a a") == {"c": 0}
    assert len(scores(tp.Grammar.from_string(RULES, start="TOP", glue=True), "a a")) == 2
    native = 'A / A -> "a" / "b"\nB / C -> "a" / "c"'
    for start in "B / C", ("B", "C"):
        assert scores(tp.Grammar.from_string(native, start=start), "a") == {"c": 0}
    with pytest.raises(tp.InputError, match="one label"):
        tp.Grammar.from_string(RULES, start="S / S", glue=True)


@pytest.mark.parametrize(
    ("field", "features"),
    [
        ("A=1;B=2", {"A": 1, "B": 2}),
        ("A=1e-1; B=-2;", {"A": 0.1, "B": -2}),
        ("0.5;2", {"PhraseModel_0": 0.5, "PhraseModel_1": 2}),
        ("Glue=1 0.5", {"Glue": 1, "PhraseModel_1": 0.5}),
        ("lex_;_;=1 4;x=2", {"lex_;_;": 1, "4;x": 2}),
        ("A=1 ||| 0-0 ||| (X a)", {"A": 1}),
    ],
)
def test_the_features_of_a_rule(field, features):
    grammar = tp.Grammar.from_string(f"[S] ||| a ||| ||| {field}")
    assert list(grammar.features) == [features]
    assert list(tp.Grammar.from_string(grammar.to_string()).features) == [features]


def test_minus_infinity_forbids_only_the_rules_with_the_feature(tmp_path):
    rules = "[S] ||| a ||| b ||| p=2 bad=0\n[S] ||| a ||| c ||| p=3 bad=1"
    (tmp_path / "w").write_text("bad -inf\np 1\n")
    grammar = tp.Grammar.from_string(rules, weights=tmp_path / "w")
    assert grammar.log_weights.tolist() == [2, -math.inf] and scores(grammar, "a") == {"b": 2}
    saved = grammar.to_string()
    assert tp.Grammar.from_string(saved).feature_weights == {"bad": -math.inf, "p": 1}
    again = tp.Grammar.from_string(saved, weights={"bad": -1, "p": 2})
    assert again.log_weights.tolist() == pytest.approx([4, 5])
    with pytest.raises(tp.FormatError, match="never negative"):
        tp.Grammar.from_string("[S] ||| a ||| b ||| bad=-1", weights={"bad": -math.inf})
    with pytest.raises(tp.InputError, match="WordPenalty must be finite"):
        tp.Grammar.from_string(rules, weights={"WordPenalty": -math.inf})


def test_the_decoder_takes_the_same_weights():
    grammar = tp.Grammar.from_string(RULES, glue=True, pass_through=True)
    decoder = tp.Decoder(grammar, weights={"tm_pt_0": -1, "PassThrough": -math.inf})
    (found,) = decoder.translate([("a a", None)], k=9)
    assert [(one.text, one.score) for one in found] == [("b b", 18), ("c", 1)]
