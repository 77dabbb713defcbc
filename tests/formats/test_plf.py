import ast
import math
import random

import pytest
import torch

from tensorparse.errors import FormatError
from tensorparse.formats.plf import format_lattice, is_lattice, parse_lattice
from tensorparse.grammar.grammar import Grammar
from tensorparse.structures.lattice import Lattice
from tests.formats import awkward


def test_a_lattice_is_read_as_python_reads_its_tuples():
    text = r"""((('it\'s',-1.5e0,1),('(',0,2), ("a,b", 2, 1),),(('\\',0.25,1),),)"""
    arcs = [(i, *arc) for i, node in enumerate(ast.literal_eval(text)) for arc in node]
    expected = Lattice([(i, i + jump, word) for i, word, _, jump in arcs], [a[2] for a in arcs])
    assert is_lattice(text) and parse_lattice(text) == expected


def test_missing_scores_missing_commas_and_empty_arcs():
    lattice = parse_lattice("((('a',1)),(('*EPS*',-1,1)))")
    assert lattice == Lattice([(0, 1, "a"), (1, 2, None)], [0.0, -1.0])


def test_arc_scores_are_features_under_a_weights_file():
    rule = "[S] ||| a ||| b"
    weighed = Grammar.from_string(rule, weights={"LatticeCost_0": -2, "asr": 10})
    plain, named = (
        parse_lattice("((('a',3,1),),)"),
        parse_lattice("((('a',{'asr':1,'x':2},1),('b',3,1)),)"),
    )
    assert weighed.arc_weights(plain).tolist() == [-6]
    assert weighed.arc_weights(named).tolist() == [10, -6]
    assert weighed.arc_weights(parse_lattice(format_lattice(named))).tolist() == [10, -6]
    assert weighed.arc_weights(named.select(torch.tensor([True, False]))).tolist() == [10]
    assert Grammar.from_string(rule).arc_weights(named).tolist() == [3, 3]
    forbidden = Lattice([(0, 1, "a")], [-math.inf])
    assert Grammar.from_string(rule, weights={}).arc_weights(forbidden).tolist() == [-math.inf]


@pytest.mark.parametrize("sentence", ["( a )", "((( a", "( ( ( ' a ' , b", "(('a'))", ""])
def test_brackets_in_a_sentence_are_words(sentence):
    assert not is_lattice(sentence)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("((('a',0,1),)", "lacks a closing"),
        ("((('a',0,1),),))", "stray"),
        ("((('a',0,1),),) more", "nothing around it"),
        ("((('a',0,2),),)", "ends at node 1"),
        ("((('a',0,0),),)", "positive integer"),
        ("((('a',x,1),),)", "not a number"),
        ("((('a',),),)", "not of the form"),
        pytest.param("(" * 100_000, "nests too deeply", id="deep"),
    ],
)
def test_a_faulty_lattice_is_refused(text, cause):
    with pytest.raises(FormatError, match=cause):
        parse_lattice(text)


def test_what_is_written_reads_back_whatever_the_words():
    draws = random.Random(0)
    for _ in range(200):
        starts = sorted(draws.choices(range(4), k=5))
        arcs = [
            (i, draws.randint(i + 1, 4), draws.choice([None, awkward.word(draws)])) for i in starts
        ]
        lattice = Lattice(arcs, [-math.inf, *(draws.gauss(0, 9) for _ in range(4))], final=5)
        text = format_lattice(lattice)
        assert is_lattice(text) and parse_lattice(text) == lattice
        assert not any(separator in text for separator in ("|||", "\t", "\n", "\r"))
