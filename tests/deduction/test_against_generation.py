"""Logics C and CT against the derivations that a grammar generates."""

import itertools
import math
from collections import Counter

import pytest
import torch
from pytest import approx

import tensorparse as tp
from tests.deduction.generation import by_input, log_sum, random_grammar

CASES = [
    (seed, components, inputs, empty)
    for components, choices in [
        (1, [(0,)]),
        (2, [(0, 1), (0,), (1,), ()]),
        (3, [(0, 1, 2), (0, 2), (1,)]),
    ]
    for inputs in choices
    for empty in (False, True)
    for seed in range(3)
]


def case(seed, components, inputs, empty):
    grammar, trees = random_grammar(seed, components, empty)
    groups = by_input(trees, inputs)
    texts = list(groups)[:8]
    # Reversed strings mostly have no derivation.
    texts += [tuple(side and side[::-1] for side in text) for text in texts[:3]]
    return grammar, texts, [groups.get(text, []) for text in texts]


@pytest.mark.parametrize("chart", ["dense", "sparse"])
@pytest.mark.parametrize(("seed", "components", "inputs", "empty"), CASES)
def test_values_marginals_and_trees(seed, components, inputs, empty, chart):
    grammar, texts, expected = case(seed, components, inputs, empty)
    parses = tp.parse(grammar, texts, chart=chart)
    totals = [log_sum(tree.score for tree in trees) for trees in expected]
    best = [max((tree.score for tree in trees), default=-math.inf) for trees in expected]
    assert parses.count().tolist() == [len(trees) for trees in expected]
    assert parses.exists().tolist() == [bool(trees) for trees in expected]
    assert parses.log_partition().tolist() == approx(totals)
    assert parses.max().tolist() == approx(best)

    counts, entropies = [0.0] * len(grammar), []
    for trees, total in zip(expected, totals, strict=True):
        entropies.append(sum(math.exp(t.score - total) * (total - t.score) for t in trees))
        for tree in trees:
            for node in tree.nodes():
                counts[node.rule] += math.exp(tree.score - total)
    assert parses.marginals()[0].tolist() == approx(counts)
    assert parses.entropy().tolist() == approx(entropies)

    for found, trees in zip(parses.topk(1000), expected, strict=True):
        assert Counter(found) == Counter(trees)
        assert [t.score for t in found] == approx(sorted((t.score for t in trees), reverse=True))
    argmax = parses.argmax()
    assert [-math.inf if tree is None else tree.score for tree in argmax] == approx(best)
    assert all(tree in (trees or [None]) for tree, trees in zip(argmax, expected, strict=True))
    gaps = [b - total if b > -math.inf else b for b, total in zip(best, totals, strict=True)]
    assert parses.log_prob(argmax).tolist() == approx(gaps)


@pytest.mark.parametrize("seed", range(6))
def test_distinct_outputs_are_the_best_tree_of_each_string(seed):
    grammar, texts, expected = case(seed, 2 + seed % 2, (0,), empty=seed > 3)
    for found, trees in zip(tp.parse(grammar, texts).topk_distinct(5), expected, strict=True):
        outputs = by_input(trees, (1, 2)).values()
        best = sorted((max(t.score for t in group) for group in outputs), reverse=True)
        assert [tree.score for tree in found] == approx(best[:5])
        assert len(by_input(found, (1, 2))) == len(found)


def test_samples_follow_the_distribution():
    grammar, texts, expected = case(1, 2, (), empty=False)
    drawn = tp.parse(grammar, texts[:1]).sample(1000, torch.Generator().manual_seed(0))
    total, exact = log_sum(tree.score for tree in expected[0]), Counter()
    for tree in expected[0]:
        exact[tree] += math.exp(tree.score - total)
    seen = Counter(drawn[0])
    assert len(exact) > 2 and set(seen) <= set(exact)
    for tree, p in exact.items():
        assert abs(seen[tree] / 1000 - p) < 4 * math.sqrt(p * (1 - p) / 1000) + 1e-3
    cfg = tp.Grammar.from_string("S -> 'a'")
    assert [len(trees) for trees in tp.parse(cfg, ["b", "a"]).sample(3)] == [0, 3]


def test_mbr_has_the_fewest_constituents_expected_to_be_wrong():
    grammar = tp.Grammar.from_string("S -> S S [.5] | S S S [.2] | A S [.9] | 'a'\nA -> 'a' | S S")
    parses = tp.parse(grammar, ["a a a a"])
    trees, total = parses.topk(10_000)[0], parses.log_partition().item()

    def constituents(tree):
        return {(n.label, s) for n, s in tree.spans() if isinstance(n, tp.Multitree)}

    posteriors = Counter()
    for tree in trees:
        for constituent in constituents(tree):
            posteriors[constituent] += math.exp(tree.score - total)

    def risk(tree):
        return sum(1 - posteriors[constituent] for constituent in constituents(tree))

    (found,) = parses.mbr()
    assert risk(found) == approx(min(map(risk, trees))) and len(set(map(risk, trees))) > 5
    assert found.score == approx(trees[trees.index(found)].score)


def test_divergences_and_expectations_under_other_weights():
    grammar, texts, expected = case(0, 2, (0,), empty=False)
    other = torch.randn(
        len(texts), len(grammar), generator=torch.Generator().manual_seed(0)
    ).double()
    p = tp.parse(grammar, texts)
    divergences, means = [], []
    for trees, weights in zip(expected, other.tolist(), strict=True):
        theirs = [sum(weights[node.rule] for node in tree.nodes()) for tree in trees]
        ours = [tree.score - log_sum(t.score for t in trees) for tree in trees]
        pairs = list(zip(ours, theirs, strict=True))
        divergences.append(sum(math.exp(a) * (a - b + log_sum(theirs)) for a, b in pairs))
        means.append(sum(math.exp(a) * b for a, b in pairs))
    for q in p.reweight(other), tp.parse(grammar, texts, log_weights=other):
        assert p.kl(q).tolist() == approx(divergences)
    with pytest.raises(tp.TensorParseError, match="the same derivations"):
        p.kl(tp.parse(grammar, texts[::-1]))
    assert p.expectation(other).tolist() == approx(means)
    assert p.kl(p.reweight(other * 0 - math.inf))[0] == math.inf


def test_first_and_second_derivatives():
    grammar = tp.Grammar.from_string("S -> S S [.2] | A [.3] | 'a' | [.1]\nA -> S [.4] | 'a' 'a'")
    parses = tp.parse(grammar, ["a a", "b", ""])
    weights = grammar.log_weights.detach().clone().requires_grad_()

    def total(weights):
        return parses.reweight(weights).log_partition()[::2]

    assert torch.autograd.gradcheck(total, weights, fast_mode=True)
    assert torch.autograd.gradgradcheck(total, weights, fast_mode=True)
    for query in (lambda p: p.marginals()[0]), tp.Derivations.max, type(parses).entropy:
        assert torch.autograd.gradcheck(
            lambda w, query=query: query(parses.reweight(w)).nan_to_num(neginf=0),
            weights,
            fast_mode=True,
        )


def linked_words(gaps):
    """Four links, and every binary production of at most `gaps` gaps in the second component."""
    productions = [Production(["X", "X"], [word], [word]) for word in "abcd"]
    shapes = [[1, 2], [2, 1]] + [[1, 2, 1], [2, 1, 2], [1, 2, 1, 2], [2, 1, 2, 1]] * gaps
    shapes += [[1, None, 2], [2, None, 1], [1, 2, None, 1], [1, None, 2, 1]] * gaps
    for shape in shapes:
        target = [index and ("X", index) for index in shape]
        productions.append(Production(["X", "X"], [("X", 1), ("X", 2)], target))
    return tp.Grammar.from_productions(productions)


Production = tp.Production.coindexed


@pytest.mark.parametrize(("gaps", "parsed"), [(0, 22), (1, 24)])
def test_orderings_of_four_linked_words(gaps, parsed):
    texts = [("a b c d", list(order)) for order in itertools.permutations("abcd")]
    assert tp.parse(linked_words(gaps), texts).exists().sum() == parsed
