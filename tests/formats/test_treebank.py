import gzip
import random
import unicodedata

import nltk
import pytest

from tensorparse.errors import FormatError, TensorParseError, TensorParseWarning
from tensorparse.formats.conllu import parse_conllu
from tensorparse.formats.penn import parse_penn
from tensorparse.formats.text import read_lines
from tensorparse.formats.treebank import read_treebank
from tensorparse.structures.multitree import Multitree

PENN = """\
*x* A banner (with brackets) *x*
( (S (NP-SBJ-1 (NNP Zoë))
     (VP (VBD tried)
         (S (NP-SBJ (-NONE- *-1)) (VP=2 (TO to) (VP (VB eat)
            (PRN (-LRB- -LRB-) (CD 1\\/2) (-RRB- -RRB-))))))))

(ROOT (NP (# #) (SYM 2=2) (NN-TL km))) (X hello)
"""
CONLLU = """\
# text = A hearing's scheduled on it today
1	A	a	DET	DT	_	2	det	_	_
2-3	hearing's	_	_	_	_	_	_	_	_
2	hearing	hearing	NOUN	NN	_	4	nsubj:pass	_	_
3	's	be	AUX	VBZ	_	4	aux	_	_
4	scheduled	schedule	VERB	VBN	_	0	root	_	_
4.1	held	hold	VERB	VBN	_	_	_	4:conj	_
5	on	on	ADP	IN	_	6	case	_	_
6	café	café	_	NN	_	2	nmod	_	_

# a comment that belongs to no sentence

1	#	_	SYM	_	_	0	root	_	_
2	10 000	_	NUM	_	_	0	_	_	_
3	_	_	_	_	_	2	punct	_	_
"""


def heads_of(tree):
    """The dependency heads that a tree encodes, counted from 1."""
    position = {id(node): spans[0].intervals[0][1] for node, spans in tree.spans()}

    def word(node):
        tags = [c for c in node.children if not isinstance(c.children[0], Multitree)]
        return position[id(tags[0])] if tags else 0

    phrases = [node for node in tree.nodes() if isinstance(node.children[0], Multitree)]
    arcs = {word(c): word(node) for node in phrases for c in node.children if c in phrases}
    return [arcs[number] for number in sorted(arcs)]


def test_penn_brackets_lose_function_tags_traces_and_escapes():
    assert list(map(str, parse_penn(PENN.splitlines()))) == [
        "(ROOT (S (NP (NNP Zoë)) (VP (VBD tried) (S (VP (TO to) (VP (VB eat) "
        '(PRN (-LRB- "(") (CD 1/2) (-RRB- ")"))))))))',
        "(ROOT (NP (# #) (SYM 2=2) (NN-TL km)))",
        "(X hello)",
    ]


@pytest.mark.parametrize(
    "text",
    [
        "(S (VP (V 0=is) (A 2=rich)) (N 1=a=b) (P 3=?))\ta comment (even this)",
        "(S (P 4=?) (N 2=a=b) (VP (A 3=rich) (V 1=is)))",
        "(S (VP (V 0=is) (-NONE- 1=*) (A 3=rich)) (N 2=a=b) (P 4=?))",
    ],
)
def test_discontinuous_leaves_give_gaps(text):
    (tree,) = parse_penn([text])
    assert str(tree) == "(S [1,2,1,3] (VP [1;2] (V is) (A rich)) (N a=b) (P ?))"
    assert tree.text() == "is a=b rich ?"


def test_a_tree_of_no_words_is_left_out_with_a_warning():
    with pytest.warns(TensorParseWarning, match="line 2"):
        assert len(list(parse_penn(["(A a)", "(())", "(B b)"]))) == 2


def test_conllu_gives_phrases_with_gaps():
    first, second = parse_conllu(CONLLU.splitlines())
    assert str(first) == (
        "(ROOT (root [1,2,3,1] (nsubj:pass [1,2;3] (det (DET A)) (NOUN hearing) "
        "(nmod (case (ADP on)) (NN café))) (aux (AUX 's)) (VERB scheduled)))"
    )
    assert heads_of(first) == [2, 4, 4, 0, 6, 2]
    assert str(second) == '(ROOT (root (SYM #)) (dep (NUM "10 000") (punct (X _))))'


def row(number, head):
    return f"{number}\tw{number}\t_\tT\t_\t_\t{head}\tdep\t_\t_"


def test_random_dependency_trees_keep_their_heads_and_their_order():
    draw = random.Random(0)
    for size in range(1, 30):
        order = draw.sample(range(1, size + 1), size)
        head = {word: draw.choice(order[:rank] or [0]) for rank, word in enumerate(order)}
        (tree,) = parse_conllu(row(word, head[word]) for word in sorted(head))
        assert heads_of(tree) == [head[word] for word in sorted(head)]
        assert tree.words() == [f"w{word}" for word in sorted(head)]


def test_depth_has_no_limit():
    (nested,) = parse_penn(["(A " * 3000 + "a" + ")" * 3000])
    (chain,) = parse_conllu(row(word, word - 1) for word in range(1, 3001))
    assert nested.words() == ["a"] and len(chain.words()) == 3000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("(A a)\n(S (A a)\n(B b)", "line 2: .* never closed"),
        ("( (S (A a))\n( (S (B b)))", "line 2: a bracket with no label .* line 1"),
        ("(A a))", "line 1: a \\) that closes nothing"),
        ("(A a)\nstray", "line 2: 'stray' is in no bracket"),
        ("(S (A 0=a) (B 0=b))", "line 1: .* but have 0 0"),
        ("(S (A 0=a) (B 1=b) (C c))", "'c' has no position"),
        (f"{row(1, 0)}\n{row(2, 3)}", "line 2: the head of 'w2' is 3"),
        (f"{row(1, 0)}\n{row(2, 3)}\n{row(3, 2)}", "line 2: .* cycle"),
        (f"{row(1, 0)}\n{row(1, 0)}", "line 2: .* blank line"),
        (row(1, "_"), "line 1: .* no head"),
        (row(1, "x"), "line 1: .* HEAD must hold word numbers, but hold '1' and 'x'"),
        ("1\tword\tword", "line 1: expected 10 columns"),
        ("Just text.\n", "no trees"),
    ],
)
def test_a_fault_names_its_line_and_cause(tmp_path, text, message):
    (tmp_path / "bank").write_text(text)
    with pytest.raises(FormatError, match=f"bank.*{message}"):
        read_treebank(tmp_path / "bank")


@pytest.mark.parametrize(("text", "parse"), [(PENN, parse_penn), (CONLLU, parse_conllu)])
def test_files_as_people_save_them(tmp_path, text, parse):
    for content in [
        text.encode("utf-8-sig"),
        gzip.compress(text.replace("\n", "\r\n").encode("utf-16")),
        unicodedata.normalize("NFD", text).encode(),
        ("\n\n" + text.replace("\n", " \n").rstrip()).encode(),
    ]:
        (tmp_path / "bank").write_bytes(content)
        assert read_treebank(tmp_path / "bank") == list(parse(text.splitlines()))


@pytest.mark.filterwarnings("ignore::tensorparse.errors.TensorParseWarning")
@pytest.mark.parametrize("text", [PENN, CONLLU, "(S (VP (V 0=is) (A 2=rich)) (N 1=he))"])
def test_damaged_files_give_sound_trees_or_an_error(tmp_path, text):
    draw, outcomes = random.Random(0), set()
    for _ in range(300):
        damaged = list(text)
        for _ in range(draw.randint(1, 3)):
            damaged[draw.randrange(len(text))] = draw.choice(["", *"()\t\n _-=.#012x\x85"])
        (tmp_path / "bank").write_text("".join(damaged), "utf-8")
        try:
            trees = read_treebank(tmp_path / "bank")
        except TensorParseError:
            outcomes.add("refused")
        else:
            assert all(node.production for tree in trees for node in tree.nodes())
            outcomes.add("read")
    assert outcomes == {"read", "refused"}


def test_gum_agrees_with_nltk(data):
    path = data / "treebanks" / "gum.ptb.gz"
    trees, blocks = read_treebank(path), "\n".join(read_lines(path)).strip().split("\n\n")
    assert len(trees) == len(blocks) == 1592
    for ours, block in zip(trees[::20], blocks[::20], strict=True):
        theirs = nltk.Tree.fromstring(block)
        words = [w.replace("-LRB-", "(").replace("-RRB-", ")") for w in theirs.leaves()]
        assert ours.words() == words
        assert [len(n.children) for n in ours.nodes()] == list(map(len, theirs.subtrees()))
