import math

import nltk
import pytest

from tensorparse.errors import FormatError, TensorParseWarning
from tensorparse.grammar.grammar import Grammar
from tensorparse.structures.production import Terminal

CFG = r"""
# A comment with ||| and / and ;
VP/NP -> v|v NP^<S>|
%start S
S -> NP^1 VP/NP | S
NP^1 -> "it's" '"' '#' "|||" \
      | '\' | 'a''b' ';' '/' '->'
"""
PCFG = "S -> A 'c' [0.25] | \"d\" [.75]\nA -> S[0.5] | [0.5]"


def assert_same(grammar, peer):
    assert grammar.start == (peer.start().symbol(),)
    assert [(p.lhs, p.children) for p in grammar.table] == [
        (
            (p.lhs().symbol(),),
            tuple(Terminal(0, s) if isinstance(s, str) else (s.symbol(),) for s in p.rhs()),
        )
        for p in peer.productions()
    ]


def test_a_cfg_is_read_as_nltk_reads_it():
    grammar = Grammar.from_string(CFG)
    assert_same(grammar, nltk.CFG.fromstring(CFG))
    assert not grammar.log_weights.any()


def test_a_pcfg_is_read_as_nltk_reads_it():
    grammar, peer = Grammar.from_string(PCFG), nltk.PCFG.fromstring(PCFG)
    assert_same(grammar, peer)
    assert grammar.log_weights.tolist() == [math.log(p.prob()) for p in peer.productions()]


def test_atis_is_read_as_nltk_reads_it(data):
    with pytest.warns(TensorParseWarning, match="Windows-1252"):
        grammar = Grammar.load(data / "atis" / "atis.cfg")
    assert_same(grammar, nltk.CFG.fromstring((data / "atis" / "atis.cfg").read_text("cp1252")))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("A 'a'", "no ->"),
        ("A B -> 'a'", "one nonterminal"),
        ("A -> 'a", "never closed"),
        ("A -> 'a' [0.5", "never closed"),
        ("A -> 'a' [0.5] 'b'", "must come last"),
        ("A -> 'a' [-0.5]", "negative"),
        ("A -> NP[NUM=sg]", "not a number"),
        ("A -> B -> C", "second ->"),
        ("A -> “a”", "plain quotes"),
        ("%start T", "no production rewrites"),
        ("%begin S", "the only directive"),
    ],
)
def test_a_faulty_line_is_reported_with_its_line_and_cause(line, cause):
    with pytest.raises(FormatError, match=f"line 3: .*{cause}"):
        Grammar.from_string(f"S -> A \\\n | 'b'\n{line}")
