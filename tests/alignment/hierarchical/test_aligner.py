import itertools
import math

import pytest
import torch

from tensorparse.alignment.hierarchical.aligner import AlignmentBeam, HierarchicalAligner
from tensorparse.alignment.hierarchical.arrays import binary_arrays
from tensorparse.alignment.hierarchical.crossing import least_crossings
from tensorparse.alignment.words.aligner import Aligner
from tensorparse.alignment.words.directional import NULL_RATE
from tensorparse.alignment.words.pivot import PivotAligner
from tensorparse.errors import InputError, TensorParseWarning
from tensorparse.formats.multitrees import parse_multitree
from tensorparse.structures.multitree import Multitree
from tensorparse.treebanks.lexicalized import LexicalizedPCFG

EXHAUSTIVE = [AlignmentBeam(math.inf, 0, 0, 0, math.inf)]
TREEBANK = [
    "(S (NP (NN pat)) (VP (VB saw) (NP (NN kim))))",
    "(S (NP (NN kim)) (VP (VP (VB left)) (RB early)))",
    "(S (NP (NN pat)) (VP (VB went) (NP (NN home)) (RB early)))",
    "(S (NP (NN kim) (NN pat)) (VP (VB saw)))",
    "(S [1,2,1] (VP [1;2] (VB saw) (RB early)) (NP (NN kim)))",
]
WORDS = ["pat", "kim", "saw", "left", "went", "home", "early"]
GERMAN = dict(zip(WORDS, ["uwe", "eva", "sah", "floh", "ging", "zurück", "früh"], strict=True))
FRENCH = dict(zip(WORDS, ["luc", "zoé", "vit", "fuit", "alla", "logis", "tôt"], strict=True))
PAT_WENT = parse_multitree("(S (A (N pat) (V went)) (B (N home) (R early)))")


@pytest.fixture(scope="module")
def grammar():
    return LexicalizedPCFG.from_trees(map(parse_multitree, TREEBANK))


@pytest.fixture(scope="module")
def words():
    sentences = [s for size in (1, 3) for s in itertools.permutations(WORDS, size)]
    tuples = [(s, [GERMAN[w] for w in s], [FRENCH[w] for w in s]) for s in sentences]
    return PivotAligner.train(tuples, passes=(3, 0, 0))


def source_sets(tree):
    nodes = [spans[0] for node, spans in tree.spans() if isinstance(node, Multitree)]
    return [{i for a, b in span.intervals for i in range(a, b)} for span in nodes]


def best_projection(nodes, pair, model, fan_out):
    """The paper's weight for the best links that give no node too many pieces, by trying all."""
    n, m = map(len, pair)
    evidence = model.link_evidence([pair])
    translations = evidence.log_translations[0].tolist()
    frequencies = evidence.log_frequencies[0].tolist()
    best = -math.inf
    for k in range(1, min(n, m) + 1):
        for sources in itertools.combinations(range(n), k):
            for targets in itertools.permutations(range(m), k):
                links = dict(zip(sources, targets, strict=True))
                ranks = [{sorted(targets).index(links[i]) for i in s if i in links} for s in nodes]
                if all(sum(r - 1 not in held for r in held) <= fan_out for held in ranks):
                    score = sum(translations[i][j] for i, j in links.items())
                    score += sum(frequencies[j] for j in range(m) if j not in targets)
                    score += k * math.log(1 - NULL_RATE) + (n + m - 2 * k) * math.log(NULL_RATE)
                    best = max(best, score - (k - 1) * math.log({1: 2, 2: 24}[fan_out]))
    return best


@pytest.mark.parametrize("fan_out", [1, 2])
@pytest.mark.parametrize(
    "sentences",
    [
        ("pat saw kim", "eva uwe sah"),
        ("saw kim early", "früh ja sah eva"),
        ("kim left", "nun floh eva ja", "fuit"),
        ("pat went home", "zurück uwe", "alla luc logis"),
    ],
)
def test_the_best_multitree_equals_enumeration(grammar, words, sentences, fan_out):
    row = [sentence.split() for sentence in sentences]
    aligners = list(words.aligners.values())[: len(row) - 1]
    hierarchical = HierarchicalAligner(
        PivotAligner(aligners), grammar, fan_out=fan_out, beams=EXHAUSTIVE
    )
    (tree,) = hierarchical.multitrees([row])

    best_of_shape = {}
    for parse in grammar.parse([(row[0],)], threshold=0).topk(40)[0]:
        best_of_shape.setdefault(frozenset(map(frozenset, source_sets(parse))), parse.score)
    expected = max(
        score
        + sum(
            best_projection(nodes, (row[0], other), aligner.model, fan_out)
            for other, aligner in zip(row[1:], aligners, strict=True)
        )
        for nodes, score in best_of_shape.items()
    )
    assert len(best_of_shape) > 1 or len(row[0]) == 2
    assert tree.score == pytest.approx(expected, abs=1e-4)
    assert [tree.words(d) for d in range(len(row))] == row
    assert parse_multitree(str(tree)) == tree


def test_mu_counts_the_ways_that_two_sets_of_positions_interleave():
    def pieces(text, of):
        return sum(key for key, _ in itertools.groupby(text, lambda mark: mark in of))

    for fan_out in (1, 2, 3):
        outlines = {
            "".join(mark for mark, _ in itertools.groupby(text)).strip(";")
            for text in itertools.product("12;", repeat=3 * fan_out - 1)
            if all(1 <= pieces(text, of) <= fan_out for of in ("1", "2", "12"))
        }
        arrays = [";".join("".join(map(str, p)) for p in a) for a in binary_arrays(fan_out)]
        assert sorted(arrays) == sorted(outlines)


def test_default_beams_align_a_batch_in_three_components(grammar, words):
    rows = [
        ("pat went home early", "uwe früh zurück ging", "luc alla logis tôt"),
        ("", "", ""),
        ("kim saw pat", "eva ja uwe sah", "zoé vit"),
    ]
    first, empty, last = HierarchicalAligner(words, grammar, fan_out=2).multitrees(rows)
    assert first.links(0, 1) == [(0, 0), (1, 3), (2, 2), (3, 1)]
    assert first.links(0, 2) == [(0, 0), (1, 1), (2, 2), (3, 3)]
    assert empty is None
    assert (last.links(0, 1), last.links(0, 2)) == ([(0, 0), (1, 3), (2, 2)], [(0, 0), (1, 1)])


def test_given_links_and_a_given_tree_that_need_a_gap(words):
    pair, links = ("pat went home early", "a b c d e"), [(0, 1), (1, 4), (2, 0), (3, 3)]
    no_gap, one_gap = (
        HierarchicalAligner(words.aligners[1], fan_out=fan_out).multitrees(
            [pair], trees=[PAT_WENT], links=[[links]]
        )[0]
        for fan_out in (1, 2)
    )
    assert no_gap is None
    assert one_gap.links() == links
    assert [node.label for node in one_gap.children] == [("A", "λ"), ("B", "λ")]
    assert one_gap.children[0].linearize(1) == [["b"], ["e"]]


def test_a_given_tree_with_a_gap_is_kept(words):
    tree = parse_multitree(TREEBANK[-1])
    aligner = HierarchicalAligner(words.aligners[1])
    (found,) = aligner.multitrees([("saw kim early", "eva früh sah")], trees=[tree])
    assert found.links() == [(0, 2), (1, 0), (2, 1)]
    assert found.children[0].linearize(0) == [["saw"], ["early"]]


def test_one_of_several_given_links_is_chosen(grammar, words):
    aligner = HierarchicalAligner(words.aligners[1], grammar)
    links = [[[(0, 0), (1, 1), (1, 2)]]]
    assert aligner.multitrees([("kim left", "uwe ja floh")], links=links)[0].links() == [
        (0, 0),
        (1, 2),
    ]


def test_a_long_input_keeps_its_place(grammar, words):
    aligner = HierarchicalAligner(Aligner(words.aligners[1].model, max_length=2), grammar)
    with pytest.warns(TensorParseWarning, match="more than 2 words"):
        long, short = aligner.multitrees([("pat saw kim", "uwe sah eva"), ("kim", "eva")])
    assert (long, short.links()) == (None, [(0, 0)])


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ({}, "needs a grammar"),
        ({"trees": []}, "0 trees were given for 1"),
        ({"trees": [parse_multitree("(N pat)")]}, "one component of 4 words"),
        ({"trees": [PAT_WENT], "links": [[[(0, 1)]]]}, "0-1 lies outside input 1"),
        ({"trees": [PAT_WENT], "links": [[]]}, "links must hold 1 lists"),
    ],
)
def test_faulty_constraints_are_named(words, constraints, message):
    with pytest.raises(InputError, match=message):
        HierarchicalAligner(words.aligners[1]).multitrees([("a b c d", "e")], **constraints)


def test_without_a_grammar_an_input_with_no_tree_gets_no_multitree(words):
    pairs = [("kim", "eva"), ("pat went home early", "uwe ging zurück früh")]
    skipped, found = HierarchicalAligner(words.aligners[1]).multitrees(
        pairs, trees=[None, PAT_WENT]
    )
    assert skipped is None and found.links() == [(0, 0), (1, 1), (2, 2), (3, 3)]


def test_least_crossings_equal_those_of_the_best_of_all_intervals():
    links = torch.rand(2, 4, 5, generator=torch.Generator().manual_seed(0)) ** 4
    found = least_crossings(links)
    for pair, (i, j) in itertools.product(range(2), itertools.combinations(range(5), 2)):
        own = links[pair]
        leaving = [
            own[i:j].sum() + own[:, k:m].sum() - 2 * own[i:j, k:m].sum()
            for k, m in itertools.combinations_with_replacement(range(6), 2)
        ]
        assert float(found[pair, i, j]) == pytest.approx(float(min(leaving)), abs=1e-5)
