"""Unary cycles, empty strings and output-only children, against closed forms."""

import itertools
import math
import random

import numpy as np
import pytest
from pytest import approx

import tensorparse as tp
from tensorparse.semirings import KBest, Real
from tests.semirings.test_laws import Plain


def parse(text, *inputs):
    return tp.parse(tp.Grammar.from_string(text), list(inputs))


def test_a_geometric_series():
    parses = parse("S -> A [0.5] | 'a' [0.25]\nA -> S [0.5]", "a")
    assert parses.value(Real()).item() == approx(1 / 3)
    assert parses.value(Plain()).item() == approx(math.log(1 / 3))
    assert parses.count().item() == math.inf
    assert parses.marginals()[0].tolist() == approx([1 / 3, 1, 1 / 3])
    assert parses.entropy().item() == approx(-math.log(0.75) - math.log(0.25) / 3)
    expected = [math.log(0.25**k) for k in range(1, 5)]
    assert parses.value(KBest(4))[0].tolist() == approx(expected)
    assert [tree.score for tree in itertools.islice(parses.enumerate(), 4)] == approx(expected)


@pytest.mark.parametrize("weight", [1, 2])
def test_a_divergent_cycle_is_infinite_and_leaves_the_batch_alone(weight):
    parses = parse(f"S -> A | 'b' [0.5]\nA -> B | 'a'\nB -> A [{weight}]", "a", "b")
    assert parses.log_partition().tolist() == approx([math.inf, math.log(0.5)])
    assert parses.max()[0] == (0 if weight == 1 else math.inf)
    assert parses.marginals()[0].tolist() == approx([0, 1, 0, 0, 0])
    assert [len(trees) for trees in parses.sample(2)] == [0, 2]
    assert [len(trees) for trees in parses.topk(3)] == [3 * (weight == 1), 1]
    assert str(parses.argmax()[0]) == ("(S (A a))" if weight == 1 else "None")


def test_a_cycle_of_weight_zero_is_no_cycle():
    assert parse("S -> S [0] | 'a'", "a").count().item() == 1


@pytest.mark.parametrize(("branch", "stop"), [(0.25, 0.75), (0.6, 0.4), (0.5, 0.5), (0.6, 0.6)])
def test_the_weight_of_the_empty_string_solves_a_quadratic(branch, stop):
    room = 1 - 4 * branch * stop
    expected = (1 - math.sqrt(room)) / (2 * branch) if room >= 0 else math.inf
    assert parse(f"S -> S S [{branch}] | [{stop}]", "").value(Real()).item() == approx(expected)


def test_output_only_children():
    text = 'X / X -> X^1 / X^1 D^2 [0.5]\nX / X -> "a" / "b"\n_ / D -> _ / "d" [0.5]'
    parses = parse(text + "\nX / X -> Y^1 / Y^1 [0.25]\nY / Y -> X^1 / X^1", ("a", None))
    assert parses.value(Real()).item() == approx(2)
    assert [t.text(1) for t in parses.topk_distinct(3)[0]] == ["b", "b d", "b d d"]
    assert len(parse("S -> A | 'a'\nA -> S", "a").topk_distinct(3)[0]) == 1


@pytest.mark.parametrize("labels", [6, 90])
def test_random_unary_graphs_equal_a_linear_solve(labels):
    rng = random.Random(labels)
    matrix, lines = np.zeros((labels, labels)), []
    for parent in range(labels):
        for child in {(parent + 1) % labels, rng.randrange(labels)}:
            matrix[parent, child] = rng.uniform(0.1, 0.5)
            lines.append(f"A{parent} -> A{child} [{float(matrix[parent, child])!r}]")
    parses = parse("\n".join([*lines, "A3 -> 'a'"]), "a")
    assert parses.value(Real()).item() == approx(np.linalg.inv(np.eye(labels) - matrix)[0, 3])
    assert parses.count().item() == math.inf
    scores = [tree.score for tree in parses.topk(8)[0]]
    assert scores == approx(parses.value(KBest(8))[0].tolist())
    assert scores[0] == approx(parses.max().item())
