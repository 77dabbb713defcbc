import copy
import math
import pickle
from collections import Counter

import pytest
import torch

from tensorparse.errors import FormatError, InputError, TensorParseWarning
from tensorparse.grammar.grammar import Grammar
from tensorparse.structures.production import Production

HIERO = "[X] ||| a [X,1] ||| [1] b ||| 1\n[X] ||| c ||| d ||| 2"


def seeded():
    return torch.Generator().manual_seed(0)


def test_built_in_code():
    productions = [
        Production.coindexed(("A", "A"), ["cafe\u0301"], ["coffee"]),
        Production.coindexed(("S", "S"), [("A", 1)], [("A", 1), "café", "please"]),
    ]
    grammar = Grammar.from_productions(productions, [0.5, 0], start="S")
    assert (grammar.start, grammar.log_weights.tolist()) == (("S", "S"), [math.log(0.5), -math.inf])
    assert grammar.vocabulary(0) == {"café"}
    assert grammar.vocabulary(1) == {"coffee", "café", "please"}
    assert [name for name, _ in grammar.named_parameters()] == ["log_weights"]
    for weights in [1], [1, -1], [1, math.nan]:
        with pytest.raises(InputError, match="weights must be 2 finite"):
            Grammar.from_productions(productions, weights)


@pytest.mark.parametrize("text", ["", "# nothing\n", "%start S"])
def test_an_empty_grammar_is_refused(text):
    with pytest.raises(FormatError, match="no productions"):
        Grammar.from_string(text)


def test_format_overrides_the_content():
    assert Grammar.from_string("S -> A^1", format="nltk").table[0].children == (("A^1",),)
    assert Grammar.from_string("S -> A^1").table[0].children == (("A",),)
    with pytest.raises(InputError, match="format must be"):
        Grammar.from_string("S -> A", format="yacc")


def test_a_grammar_with_nan_weights_does_not_replace_a_file(tmp_path):
    grammar = Grammar.from_string("S -> 'a'")
    grammar.save(tmp_path / "g")
    grammar.log_weights.data[0] = math.nan
    with pytest.raises(InputError, match="NaN"):
        grammar.save(tmp_path / "g")
    assert Grammar.load(tmp_path / "g").log_weights.tolist() == [0]


def test_everything_moves_with_the_module():
    grammar = Grammar.from_string(HIERO, glue=True)
    table = grammar.table
    assert grammar.float().table is table and grammar.log_weights.dtype == torch.float32
    torch.nn.ModuleList([grammar]).to("meta")
    moved = grammar.table.symbols, grammar.glue, grammar.features.values, grammar.log_weights
    assert all(tensor.is_meta for tensor in moved)


def test_nothing_is_made_on_the_default_device():
    with torch.device("meta"):
        for text in HIERO.replace("X", "S"), "S -> 'a' | S", "S / S -> 'a' / 'b' {f=1} %glue":
            grammar = Grammar.from_string(text)
            assert Grammar.from_string(grammar.to_string()).log_weights.device.type == "cpu"
            assert "a" in grammar.normalized().vocabulary(0)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda g: pickle.loads(pickle.dumps(g))])
def test_copies_are_equal_and_independent(duplicate):
    grammar = Grammar.from_string(HIERO, weights={"PhraseModel_0": 1}, glue=True, max_span=3)
    other = duplicate(grammar)
    assert other.to_string() == grammar.to_string()
    other.log_weights.data += 1
    assert grammar.log_weights.tolist() == [1, 2, 0, 0]


def test_normalizing_is_per_left_hand_link_and_leaves_the_original():
    grammar = Grammar.from_string(
        """
        A / A -> "a" / "x" [e^-2000]
        A / _ -> "a" / _   [5]
        A / A -> "b" / "y" [e^-2000]
        A / A -> "a" ; "b" / "y" [2]
        B / B -> "a" / "x" [0]
        A / _ -> "b" / _   [15]
        """
    )
    before = grammar.log_weights.tolist()
    expected = [0.5, 0.25, 0.5, 1, 0, 0.75]
    assert grammar.normalized().log_weights.exp().tolist() == pytest.approx(expected)
    assert grammar.log_weights.tolist() == before


def test_samples_follow_the_probabilities_and_the_seed():
    grammar = Grammar.from_string(
        """
        S / S -> P^1 "-" P^1 / P^1
        P / P -> "a" P^1 ; P^1 "b" / "x" P^1 [1]
        P / P -> "a" ; "b" / "x"             [3]
        P / P -> "never" ; "b" / "x"         [0]
        """
    )
    trees = grammar.sample(2000, seeded())
    counts = Counter((tree.text(0), tree.text(1)) for tree in trees)
    assert counts["a - b", "x"] / 2000 == pytest.approx(3 / 4, abs=0.03)
    assert counts["a a - b b", "x x"] / 2000 == pytest.approx(3 / 16, abs=0.03)
    for tree in trees[:50]:
        assert tree.score == pytest.approx(math.log(3 / 4 ** len(tree.words(1))))
        assert all(grammar.table[node.rule] == node.production for node in tree.nodes())
    assert grammar.sample(50, seeded()) == trees[:50]


def test_sampling_never_hangs():
    with pytest.warns(TensorParseWarning, match="outgrew max_nodes=50"):
        trees = Grammar.from_string("S -> S S [3] | 'a' [1]").sample(20, seeded(), max_nodes=50)
    assert len(trees) == 20
    for text in "S -> S 'a'", "S -> Undefined":
        with pytest.raises(InputError, match="hardly ever finishes"):
            Grammar.from_string(text).sample(1, max_nodes=50)
    with pytest.raises(InputError, match="no production rewrites"):
        Grammar.from_string("S -> 'a' [0]").sample(1)


def test_the_table_follows_a_parameter_that_is_assigned_from_another_device():
    grammar = Grammar.from_string("[S] ||| a ||| b ||| 1")
    grammar.load_state_dict({"log_weights": torch.zeros(1, device="meta")}, assign=True)
    assert grammar.table.lhs.is_meta and grammar.glue.is_meta and grammar.features.values.is_meta
