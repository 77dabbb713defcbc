import random

import nltk
import pytest

import tensorparse as tp
from tensorparse.formats.constituents import leaf, phrase
from tensorparse.formats.multitrees import parse_multitree
from tensorparse.formats.penn import format_penn, parse_penn, write_penn
from tensorparse.formats.sentences import tokens_of
from tensorparse.formats.treebank import read_trees_of
from tests.formats import awkward
from tests.formats.test_treebank import row

TEA = tp.Grammar.from_string("NP -> N '(' J R\nN -> 'tea'\nJ -> 'hot'\nR -> ')'")


def read(text):
    (tree,) = parse_penn(text.split("\n"))
    return tree


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (r"(S (P \() (NN fun) (P \)))", "( fun )"),
        ("(S\n  (P \\))\n  (NN f\\(x\\)))", ") f(x)"),
        (r"(S (SYM \) (NN fun) (SYM \))", "\\ fun \\"),
        ("(S (P 0=#LRB#) (NN 1=fun#RRB#))", "( fun)"),
        ('(S (P "(") (NN ":)") (Q "\\"") (P ")"))', '( :) " )'),
        ('(S (" ")(NN fun)(" ")(" "))', '" fun " "'),
    ],
)
def test_each_spelling_of_a_bracket(text, words):
    tree = read(text)
    assert tree.words() == words.split() and len(tree.children) == len(words.split())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("( (S (NP-SBJ Kim) (VP left (NP *T*-1))) )", "(ROOT (S (NP Kim) (VP left)))"),
        ("(S (NP-SBJ-1 Kim) (VP (NP *-1)) (ADVP-TMP=2 now))", "(S (NP Kim) (ADVP now))"),
        ("(VP said (SBAR 0 (S (NP-SBJ *) (VP go *U*))))", "(VP said (SBAR (S (VP go))))"),
        ("(S (Subj-X Kim) left)", "(S (Subj Kim) left)"),
        ("(NP (NP-TL Kim) (SYM *) (CD 0) (NFP *T*))", "(NP (NP-TL Kim) (SYM *) (CD 0) (NFP *T*))"),
        ("(E (E 0) * (E 5))", "(E (E 0) * (E 5))"),
    ],
)
def test_traces_and_function_tags_go_also_where_there_are_no_tags(text, expected):
    assert str(read(text)) == expected


def test_a_parse_with_brackets_reads_back_however_it_was_printed():
    (tree,) = tp.parse(TEA, ["tea ( hot )"]).argmax()
    assert format_penn(tree) == "(NP (N tea) -LRB- (J hot) (R -RRB-))"
    converted = tp.views.to_nltk(tree)
    assert converted.leaves() == ["tea", "(", "hot", ")"]
    for text in format_penn(tree), str(converted), converted.pformat(margin=5):
        assert nltk.Tree.fromstring(text).leaves() == ["tea", "-LRB-", "hot", "-RRB-"]
        assert read(text) == tree
    assert read(str(tree)) == tree == tp.views.from_nltk(converted)


def test_any_words_and_gaps_read_back(tmp_path):
    draws, trees = random.Random(0), []
    hard = ["*", "0", "*T*-1", "0=a", "1=b", "#LRB#", "\\/", "\\*", "<U+0041>", "-LRB", "RRB-", '"']
    for _ in range(1000):
        words = [
            "".join(draws.choice([awkward.word(draws), *hard[n::3]]) for n in range(size))
            for size in draws.choices([1, 1, 2, 3], k=draws.randint(1, 4))
        ]
        parts = [leaf(tokens_of([word])[0], position) for position, word in enumerate(words)]
        while len(parts) > 1 or not isinstance(parts[0].tree, tp.Multitree):
            draws.shuffle(parts)
            size = draws.randint(1, 2)
            parts[:size] = [phrase(draws.choice(["NP", "SBAR", "A"]), parts[:size])]
        trees.append(parts[0].tree)
    write_penn([*trees, None], tmp_path / "bank")
    assert tp.read_treebank(tmp_path / "bank") == trees
    for tree in trees:
        assert len(nltk.Tree.fromstring(format_penn(tree)).leaves()) == len(tree.words())


def test_one_component_of_a_multitree():
    tree = parse_multitree("(S/T [1,2,1/2,1] (V/W [1;2/3] wake up buditj) (N/M [1/2] me menya))")
    assert format_penn(tree) == "(S (V 0=wake 2=up) (N 1=me))"
    assert format_penn(tree, 1) == "(T (M menya) (W buditj))"


@pytest.mark.parametrize(
    ("entries", "lines"),
    [
        (["(S (A a))", "(S (B b)", "(S (C c))", "(S 0=d 0=e)", "(S (F f))"], "2, 4"),
        (["(S (A a))", "(S (B b)))", "(S (C c))", "(S (D d) ((e)))", "(S (F f))"], "2, 4"),
        (["(S (A a))", "(S (B b)", "(S (C c))", "(S (D d)))", "(S (F f))"], "2, 4"),
        (["(S\n(A a))", "(S\n(B b)\n(B b)", "(S\n(C c))", "(S 0=d 0=e)", "(S f)"], "3, 8"),
        (["(TOP a)", "(TOP\n (B b)", "(TOP\n c)", "(TOP d))", "(TOP f)"], "2, 6"),
        (["( (A a))", "( (B\n  b)", "( (C c))", "( (D d)", "( (F f))"], "2, 5"),
        (
            [f"{row(1, head)}\n".replace("w1", w) for w, head in ("a0", "b9", "c0", "d_", "f0")],
            "3, 7",
        ),
    ],
)
def test_faulty_trees_are_skipped_on_request(tmp_path, entries, lines):
    (bank := tmp_path / "bank").write_text("\n".join(entries))
    with pytest.warns(tp.TensorParseWarning, match=f"2 faulty trees of 5, at lines {lines};"):
        assert [tree.text() for tree in tp.read_treebank(bank, skip_faulty=True)] == list("acf")
        placed = read_trees_of(["a", "b", "", "c", "d", "f"], bank, skip_faulty=True)
    assert [tree and tree.text() for tree in placed] == ["a", None, None, "c", None, "f"]


def test_a_form_with_a_space_stands_for_its_tokens(tmp_path):
    rows = [row(1, 3).replace("w1", "10 000"), row(2, 0), row(3, 2).replace("w3", "2 500")]
    (bank := tmp_path / "bank").write_text("\n".join(rows))
    for sentence, words in [
        ("10 000 w2 2 500", ["10", "000", "w2", "2", "500"]),
        ("10\u00a0000 w2 2 500", ["10 000", "w2", "2", "500"]),
        ("10000 w2 2500", ["10 000", "w2", "2 500"]),
    ]:
        assert read_trees_of([sentence], bank)[0].words() == words
    with pytest.raises(tp.InputError, match="has 3 words, and the sentence 2"):
        read_trees_of(["10 000"], bank)


def test_without_skipping_a_fault_is_an_error_and_two_that_cancel_get_a_warning(tmp_path):
    (bank := tmp_path / "bank").write_text("(S a)\n(S (B b)\n(S c)")
    with pytest.raises(tp.FormatError, match="line 2: .*never closed.*--skip-faulty-trees"):
        tp.read_treebank(bank)
    bank.write_text("(S a)\n(S (B b)\n(S c))")
    with pytest.warns(tp.TensorParseWarning, match="line 3: this looks like a new tree"):
        assert len(tp.read_treebank(bank)) == 2


def test_many_unclosed_trees_are_each_skipped():
    faults = []
    lines = [f"(L{number} (A a){')' * (number % 2)}" for number in range(6000)]
    assert len(list(parse_penn(lines, on_fault=faults.append))) == 3000
    assert [fault.line for fault in faults] == list(range(1, 6000, 2))
