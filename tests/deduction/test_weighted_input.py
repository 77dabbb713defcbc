"""Lattices, against the sum over their paths."""

import itertools
import random

import pytest
import torch

import tensorparse as tp

ITG = """
X / X -> X^1 X^2 / X^1 X^2 [0.4]
X / X -> X^1 X^2 / X^2 X^1 [0.2]
X / X -> "a" / "a" [0.7]
X / X -> "b" / "a" "b" [0.3]
X / X -> "b" / "b" [0.6]
"""


def random_lattice(seed, words=("a", "b", None)):
    rng = random.Random(seed)
    ends = [(i, i + 1) for i in range(3)] + [
        rng.choice([(0, 1), (0, 2), (1, 3), (2, 3)]) for _ in "abcd"
    ]
    weights = torch.tensor([rng.uniform(-2, 1) for _ in ends], dtype=torch.float64)
    return tp.Lattice([(*end, rng.choice(words)) for end in ends], weights.requires_grad_())


def paths(lattice, node=0):
    if node == lattice.final:
        yield [], lattice.log_weights.new_zeros(())
    for (start, end, word), weight in zip(lattice.arcs, lattice.log_weights, strict=True):
        if start == node:
            yield from (([word] * bool(word) + rest, weight + w) for rest, w in paths(lattice, end))


@pytest.mark.parametrize("seed", range(6))
def test_a_lattice_is_the_sum_over_its_paths(seed):
    grammar, source, target = (
        tp.Grammar.from_string(ITG),
        random_lattice(seed),
        random_lattice(-seed - 1),
    )
    pairs = list(itertools.product(paths(source), paths(target)))
    plain = tp.parse(grammar, [(s, t) for (s, _), (t, _) in pairs])
    weights = torch.stack([u + v for (_, u), (_, v) in pairs])
    expected = (plain.log_partition() + weights).logsumexp(0)
    parses = tp.parse(grammar, [(source, target)])
    torch.testing.assert_close(parses.log_partition()[0], expected)
    torch.testing.assert_close(parses.max()[0], (plain.max() + weights).max())
    assert parses.count() == plain.count().sum() > 0
    scores = grammar.log_weights, source.log_weights, target.log_weights
    torch.testing.assert_close(parses.marginals(), torch.autograd.grad(expected, scores))
    best = tp.Parser(grammar, semiring=tp.semirings.Viterbi(), search=tp.search.AStar())
    torch.testing.assert_close(best([(source, target)]).value(), parses.max())
    distinct = list(set(parses.topk(100_000)[0]))
    assert sum(parses.log_prob([t]).exp().item() for t in distinct[:200]) <= 1 + 1e-9
    if len(distinct) <= 200:
        assert sum(parses.log_prob([t]).exp().item() for t in distinct) == pytest.approx(1)


def test_a_confusion_network_passes_gradients_to_its_tensor():
    logits = torch.zeros(2, 2, requires_grad=True)
    network = tp.Lattice.confusion_network([["a", "b"], ["b", "c"]], logits)
    grammar = tp.Grammar.from_string("S -> 'a' 'b' [3] | 'b' 'b' [1] | 'c' 'c'")
    tp.parse(grammar, [network]).log_partition().backward()
    torch.testing.assert_close(logits.grad, torch.tensor([[0.75, 0.25], [1, 0]]))


def test_reverse_terminal_values_prune_a_lattice():
    grammar = tp.Grammar.from_string('S / S -> "a" "b" / "x" [0.9]\nS / S -> "b" "b" / "y" [0.1]')
    network = tp.Lattice.confusion_network([["a", "b"], ["b", "c"]])
    parses = tp.Parser(grammar, logic=tp.logics.LogicCR)([(network, None)])
    words = [[arc.word for arc in parses.pruned_lattices(width)[0].arcs] for width in (0, 3)]
    assert words == [["a", "b"], ["a", "b", "b"]]


def test_max_span_counts_a_lattices_shortest_path():
    grammar = tp.Grammar.from_string("[X] ||| a a a ||| b ||| 1", glue=True, max_span=2)
    chain = [(i, i + 1, "a") for i in range(3)]
    inputs = [(tp.Lattice(arcs), None) for arcs in (chain, [*chain, (0, 2, "z")])]
    assert tp.parse(grammar, inputs).count().tolist() == [0, 1]
