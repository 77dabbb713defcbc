import math
import random

import pytest
import torch

from tensorparse.errors import FormatError
from tensorparse.grammar.grammar import Grammar
from tensorparse.structures.production import Production, Terminal
from tests.formats import awkward

EXAMPLE = """
# Russian / English
%start S / S
V / V    -> MIT^1 / WASH^2
S / S    -> NP^1 V^2 / V^2 NP^1
MIT / _  -> "moy" / ∅
_ / WASH -> _ / "Wash"   [0.7]  # a "comment"
X / Y    -> A^1 "e" ; C^3 / D^1 A^4 D^1   [2.5e-3]
X / Y    -> / 'a'
"""


def test_the_coindexed_notation_gives_the_papers_precedence_arrays():
    grammar = Grammar.from_string(EXAMPLE)
    wrapped = [("A", "D"), Terminal(0, "e"), ("C", None), (None, "A")]
    assert list(grammar.table) == [
        Production(("V", "V"), [[[1]], [[2]]], [("MIT", None), (None, "WASH")]),
        Production(("S", "S"), [[[1, 2]], [[2, 1]]], [("NP", "NP"), ("V", "V")]),
        Production(("MIT", None), [[[1]], []], [Terminal(0, "moy")]),
        Production((None, "WASH"), [[], [[1]]], [Terminal(1, "Wash")]),
        Production(("X", "Y"), [[[1, 2], [3]], [[1, 4, 1]]], wrapped),
        Production(("X", "Y"), [[[]], [[1]]], [Terminal(1, "a")]),
    ]
    assert grammar.start == ("S", "S")
    assert grammar.log_weights.exp().tolist() == pytest.approx([1, 1, 1, 0.7, 2.5e-3, 1])


def test_one_component_needs_indexes_only_for_gaps():
    grammar = Grammar.from_string('S -> A^1 B A^1 B[0.5]\nA->"a";"b"\nA->"a";"b"')
    assert grammar.table[0] == Production(("S",), [[[1, 2, 1, 3]]], [("A",), ("B",), ("B",)])
    assert (len(grammar), grammar.start, grammar.log_weights[0]) == (3, ("S",), math.log(0.5))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('A / B "a" / "b"', "no ->"),
        ('A / B -> "a" -> "b"', "second ->"),
        ('A B -> "a" / "b"', "one nonterminal or _ for each component"),
        ('A -> "a"', "1 components, but earlier productions have 2"),
        ('A / B -> "a"', "2 components on the left, 1 on the right"),
        ('A / B -> "a" / _', "inactive on the right"),
        ('A / _ -> "a" / "b"', "inactive on one side"),
        ("_ / _ -> _ / _", "inactive in every component"),
        ("A / B -> C / D^1", "C needs an index"),
        ("A / B -> C^1 C^1 / D^1", "next to itself"),
        ('A / B -> C^1 "c" E^1 / D^1', "index 1 names both C and E"),
        ('A / B -> "a"^1 / D^1', "a word has no index"),
        ("A / B -> C^1/D^1", "free-standing /"),
        ('A / B -> "a / b', 'lacks its closing "'),
        ("A / B -> “a” / “b”", "plain quotes"),
        ('A / B -> "a" / "b" [-1]', "negative"),
        ('A / B -> "a" / "b" [nan]', "must be finite"),
        ('A / B -> "a" / "b" [1e999]', "must be finite"),
        ('A / B -> "a" / "b" [0,5]', "with a point"),
        ('A / B -> "a" [1] / "b"', "weight must stand once"),
        ('A / B -> "a" / "b" | "c"', "has no |"),
        ("%start T / T", "no production rewrites"),
        ("%start S", "1 components"),
        ("%begin S / S", "expected `%start"),
        ("# tensorparse grammar, format 2", "format 2"),
        pytest.param('A / B -> "b" / ' + '"a" ' * 1_001, "the limit is 1,000", id="long"),
    ],
)
def test_a_faulty_line_is_reported_with_file_line_and_cause(tmp_path, line, cause):
    (tmp_path / "g").write_text(f'S / S -> C^1 "c" C^1 / D^1\n\n{line}\n')
    with pytest.raises(FormatError) as caught:
        Grammar.load(tmp_path / "g")
    assert str(caught.value).startswith(f"{tmp_path / 'g'}, line 3: ")
    assert cause in caught.value.cause


@pytest.mark.parametrize("seed", range(12))
def test_what_is_saved_reads_back_whatever_the_names(tmp_path, seed):
    draws = random.Random(seed)
    shapes = [awkward.some_fan_outs(draws, seed % 3 + 1) for _ in range(25)]
    productions = [awkward.production(draws, awkward.link(draws, s), s) for s in shapes]
    grammar = Grammar.from_productions(productions, start=productions[-1].lhs)
    choices = [0.0, -math.inf, -5000.25, 800.0, -705.0, math.log(0.1), draws.gauss(0, 3)]
    grammar.log_weights.data = torch.tensor(draws.choices(choices, k=25), dtype=torch.float64)
    grammar.save(tmp_path / "g")
    again = Grammar.load(tmp_path / "g")
    assert (list(again.table), again.start) == (productions, grammar.start)
    torch.testing.assert_close(again.log_weights, grammar.log_weights, rtol=0, atol=1e-15)


def test_treebank_labels_stay_legible():
    labels = [(label,) for label in (",", "PRP$", "@VP<[VBD]", "nmod:poss", "S/NP", "''", "NP^S")]
    text = Grammar.from_productions([Production(("S",), [[range(1, 8)]], labels)]).to_string()
    assert text.endswith("""S -> , PRP$ @VP<[VBD] nmod:poss S/NP <"''"> <"NP^S">\n""")
