import math

import nltk
import pytest

from tensorparse.errors import FormatError, InputError, TensorParseWarning
from tensorparse.grammar.grammar import Grammar
from tensorparse.parser.parser import parse
from tensorparse.structures.production import Terminal
from tensorparse.views import to_nltk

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
        ("A -> 'a' [0.5] 'b' [0.5]", "second weight"),
        ("A -> 'a' [-0.5]", "negative"),
        ("A -> NP[NUM=sg]", "feature grammar"),
        ("A -> B -> C", "second ->"),
        ("A -> “a”", "plain quotes"),
        ("%start T", "no production rewrites"),
        ("%begin S", "the only directive"),
    ],
)
def test_a_faulty_line_is_reported_with_its_line_and_cause(line, cause):
    with pytest.raises(FormatError, match=f"line 3: .*{cause}"):
        Grammar.from_string(f"S -> A \\\n | 'b'\n{line}")


def test_a_weight_may_stand_anywhere_in_its_alternative():
    text = "S -> [0.5] 'a' | 'b' [0.25] S | [0.25]"
    grammar, peer = Grammar.from_string(text), nltk.PCFG.fromstring(text)
    assert_same(grammar, peer)
    assert grammar.log_weights.exp().tolist() == pytest.approx([0.5, 0.25, 0.25])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (r"S -> 'baker\'s'", {"baker's"}),
        (r"S -> 'baker\'s' | 'cook\'s' | '\''", {"baker's", "cook's", "'"}),
        (r"S -> 'baker\'s' 'shop' # it's", {"baker's", "shop"}),
        (r"""S -> "\"" | "a\\" | 'dogs\''""", {'"', "a\\", "dogs'"}),
        (r'S -> "a\"b" "\u00e9"', {'a"b', "é"}),
        (r"S -> '\' 'a' | '\'", {"\\", "a"}),
    ],
)
def test_escaped_quotes_need_no_format(text, words):
    assert Grammar.from_string(text).vocabulary() == words


def test_a_grammar_in_memory_may_have_any_labels():
    tree = nltk.Tree.fromstring("(S (NP (D the) (J old) (N man)) ('' '') (PRP$ his) (. .))")
    tree.chomsky_normal_form()
    start, *labels = map(nltk.Nonterminal, ["S", ("a", 1), "", 3])
    odd = [nltk.Production(start, labels), *map(nltk.Production, labels, [["x"], ["y"], ["z"]])]
    peer = nltk.induce_pcfg(start, 3 * tree.productions() + odd)
    grammar = Grammar.from_nltk(peer)
    assert {("NP|<J-N>",), ("''",), ("",), (3,)} < {p.lhs for p in grammar.table}
    assert list(Grammar.from_string(grammar.to_string()).table) == list(grammar.table)
    parses = parse(grammar, [tree.leaves(), "x y z"])
    assert parses.max().exp().tolist() == pytest.approx([0.75, 0.25])
    assert to_nltk(parses.argmax()[0]) == tree
    assert Grammar.from_nltk(peer, start="NP").start == ("NP",)
    assert_same(Grammar.from_nltk(nltk.CFG.fromstring(CFG)), nltk.CFG.fromstring(CFG))


def test_what_from_nltk_refuses():
    with pytest.raises(InputError, match="feature grammar"):
        Grammar.from_nltk(nltk.grammar.FeatureGrammar.fromstring("S -> N[NUM=sg]\nN -> 'a'"))
    with pytest.raises(InputError, match="expected an nltk.CFG"):
        Grammar.from_nltk("S -> 'a'")
