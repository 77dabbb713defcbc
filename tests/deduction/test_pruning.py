"""Side conditions, against filtering the list of all derivations."""

import math

import pytest
import torch
from pytest import approx

import tensorparse as tp
from tensorparse import pruning
from tests.deduction.generation import log_sum

CFG = tp.Grammar.from_string("""
    S -> A A [0.5] | B A [0.3] | A B A [0.2]
    A -> A A [0.2] | B A [0.1] | 'a' [0.7]
    B -> A B [0.3] | 'a' [0.1]
""")
ITG = tp.Grammar.from_string("""
    X / X -> X^1 X^2 / X^1 X^2 [0.4]
    X / X -> X^1 X^2 / X^2 X^1 [0.2]
    X / X -> "a" / "b"
""")
TEXT = ["a a a a a"]


def constituents(tree):
    return [(node, spans) for node, spans in tree.spans() if isinstance(node, tp.Multitree)]


def assert_keeps(grammar, texts, condition, keeps):
    trees = tp.parse(grammar, texts).topk(100_000)[0]
    kept = [tree for tree in trees if keeps(tree)]
    parses = tp.parse(grammar, texts, pruning=condition)
    assert 0 < len(kept) < len(trees) and parses.pruned.all()
    assert set(parses.topk(100_000)[0]) == set(kept)
    assert parses.log_partition().item() == approx(log_sum(tree.score for tree in kept))
    return parses, [tree for tree in trees if not keeps(tree)]


def test_allowed_spans():
    mask = torch.ones(1, 6, 6, dtype=torch.bool)
    mask[0, 1, 3] = mask[0, 0, 4] = False
    parses, lost = assert_keeps(
        CFG,
        TEXT,
        pruning.AllowedSpans(mask),
        lambda tree: all(mask[0, *spans[0].boundaries] for _, spans in constituents(tree)),
    )
    assert parses.log_prob(lost[:1]).item() == -math.inf
    assert not tp.parse(CFG, TEXT, pruning=pruning.AllowedSpans(mask | True)).pruned.any()


def test_allowed_and_required_links():
    mask, texts = torch.ones(1, 4, 4, dtype=torch.bool), [("a a a a", "b b b b")]
    mask[0, 0, 1] = mask[0, 2, 2] = False
    assert_keeps(
        ITG, texts, pruning.AllowedLinks(mask), lambda t: all(mask[0, i, j] for i, j in t.links())
    )
    assert_keeps(ITG, texts, pruning.RequiredLinks([[(1, 3)]]), lambda t: (1, 3) in t.links())


def test_a_users_predicate():
    def left_child_is_a_word(logic, candidates, chart):
        return (chart[candidates.left].size <= 2) | (candidates.right == 0)

    assert_keeps(
        ITG,
        [("a a a", "b b b")],
        pruning.Predicate(left_child_is_a_word),
        lambda tree: all(
            len(node.children[0].words()) == 1 for node in tree.nodes() if node.rule < 2
        ),
    )


@pytest.mark.parametrize(("project", "least"), [(None, 0.3), (lambda link: link, 0.2)])
def test_posterior_pruning(project, least):
    coarse = tp.parse(CFG, TEXT)
    total, posteriors = coarse.log_partition().item(), {}
    for tree in coarse.topk(100_000)[0]:
        for node, spans in constituents(tree):
            key = project and node.label, spans
            posteriors[key] = posteriors.get(key, 0) + math.exp(tree.score - total)
    assert_keeps(
        CFG,
        TEXT,
        pruning.Posterior(coarse, least, project),
        lambda t: all(posteriors[project and n.label, s] >= least for n, s in constituents(t)),
    )


@pytest.mark.parametrize("search", [tp.search.CKY(), tp.search.UniformCost()], ids=repr)
def test_a_beam_keeps_each_cells_best(search):
    grammar = tp.Grammar.from_string(
        "S -> A A [0.1] | B B [9] | C C\nA -> 'a' [.5]\nB -> 'a' [.4]\nC -> 'a' [.1]"
    )

    def labels(condition):
        parses = tp.Parser(grammar, search=search, pruning=condition)(["a a"])
        return {tree.children[0].label[0] for tree in parses.topk(9)[0]}, parses.pruned.item()

    assert labels(pruning.Beam(1)) == ({"A"}, True)
    assert labels(pruning.Beam(3)) == ({"A", "B", "C"}, False)
    assert labels(pruning.Threshold(1.0)) == ({"A", "B"}, True)
    assert labels(pruning.Beam(1, outside=True)) == ({"B"}, True)


@pytest.mark.parametrize(
    ("condition", "cause"),
    [
        (pruning.AllowedSpans(torch.ones(1, 3, 3, dtype=torch.bool)), r"shape \[1, 6, 6\]"),
        (pruning.AllowedLinks(torch.ones(1, 5, 5, dtype=torch.bool)), "the inputs are"),
        (pruning.Predicate(lambda *_: torch.ones(1)), "one bool for each candidate"),
        (5, "pruning must be an instance of SideCondition"),
    ],
)
def test_a_faulty_side_condition_is_named(condition, cause):
    with pytest.raises(tp.TensorParseError, match=cause):
        tp.parse(CFG, TEXT, pruning=condition)
