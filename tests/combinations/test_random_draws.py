"""Random combinations of all that a parse depends on, and random sequences of queries.

Each is compared with a plain parser, with its inputs parsed alone, and with its queries in another
order. For a longer run, set TENSORPARSE_DRAWS to a range of seeds, such as 1000:4000. That
also draws the dense chart's fused loops, which take long to compile.
"""

import math
import os
import random
from collections import defaultdict
from contextlib import suppress
from itertools import islice

import pytest
import torch

import tensorparse as tp
from tensorparse.semirings import Expectation, KBest, Real, Viterbi
from tests.combinations.draws import HARMLESS, draw
from tests.combinations.expected import Expected, features, other_weights
from tests.combinations.plain_parser import Undecided

SEEDS = range(*map(int, os.environ.get("TENSORPARSE_DRAWS", "0:80").split(":")))
KERNELS = ["tensors", "fused"] if "TENSORPARSE_DRAWS" in os.environ else ["tensors"]


class OwnReal(tp.Semiring):
    """Only the three operations, so that sums and cycles take the general methods."""

    def lift(self, log_weights):
        return log_weights.double().exp()

    def plus(self, a, b):
        return a + b

    def times(self, a, b):
        return torch.where((a == 0) | (b == 0), 0, a * b)


def gradient_along_features(parses, found, values):
    """For each input, the derivative of its value by the productions' weights, times features."""
    direction = found.tensor(features(found))
    return [
        (torch.autograd.grad(value, parses.scores[0], retain_graph=True)[0] * direction)
        .sum()
        .item()
        if math.isfinite(value.item())
        else 0.0
        for value in values
    ]


def mean_arc_weights(parses, found):
    """For each input, its lattices' log weights times their marginals."""
    pairs = zip(parses.scores[1:], parses.marginals()[1:], strict=True)
    means = (float(weights.double() @ marginals.detach().double()) for weights, marginals in pairs)
    return [
        sum((next(means) for side in text if isinstance(side, tp.Lattice)), 0.0)
        for text in found.texts
    ]


def gradient_of_max_counts_argmax(parses, found):
    of_rules, trees = features(found), parses.argmax()
    rules = [[node.rule for node in tree.nodes()] if tree else [] for tree in trees]
    sums = [sum(of_rules[rule] for rule in own if rule is not None) for own in rules]
    assert same(gradient_along_features(parses, found, parses.max()), sums, 1e-4)
    return rules


def item_values(parses):
    return [sorted(value.item() for value in own.values()) for own in parses.items(Viterbi())]


def listed(trees):
    return [tree and (tree, tree.score) for tree in trees]


#: Each gives a list with an entry for each input.
QUERIES = {
    "exists": lambda p, d: p.exists().tolist(),
    "count": lambda p, d: p.count().tolist(),
    "log_partition": lambda p, d: p.log_partition().tolist(),
    "real": lambda p, d: p.value(Real()).log().tolist(),
    "own_semiring": lambda p, d: p.value(OwnReal()).log().tolist(),
    "max": lambda p, d: p.max().tolist(),
    "viterbi": lambda p, d: p.value(Viterbi()).tolist(),
    "kbest": lambda p, d: p.value(KBest(3)).tolist(),
    "entropy": lambda p, d: p.entropy().tolist(),
    "expectation": lambda p, d: p.expectation(d.tensor(features(d))).tolist(),
    "mean_score": lambda p, d: p.value(Expectation())[:, 1].tolist(),
    "gradient": lambda p, d: gradient_along_features(p, d, p.log_partition()),
    "variance": lambda p, d: gradient_along_features(p, d, p.expectation(d.tensor(features(d)))),
    "arc_marginals": mean_arc_weights,
    "gradient_of_max": gradient_of_max_counts_argmax,
    "items": lambda p, d: item_values(p),
    "kl": lambda p, d: p.kl(p).tolist(),
    "cross_entropy": lambda p, d: p.cross_entropy(p.reweight(d.tensor(other_weights(d)))).tolist(),
    "why_not": lambda p, d: [p.why_not(b) == "" for b in range(len(p))],
    "reweighted": lambda p, d: p.reweight(d.tensor(other_weights(d))).log_partition().tolist(),
    "argmax": lambda p, d: listed(p.argmax()),
    "topk1": lambda p, d: list(map(listed, p.topk(1))),
    "topk": lambda p, d: list(map(listed, p.topk(3))),
    "distinct": lambda p, d: [[tree.score for tree in own] for own in p.topk_distinct(2)],
    "log_prob": lambda p, d: p.log_prob(p.argmax()).tolist(),
    "mbr": lambda p, d: [tree is not None for tree in p.mbr()],
    "pruned": lambda p, d: p.pruned.tolist(),
}

REWEIGHING = {"reweighted", "cross_entropy"}


def same(ours, theirs, tolerance):
    if isinstance(ours, list | tuple) and isinstance(theirs, list | tuple):
        pairs = zip(ours, theirs, strict=False)
        return len(ours) == len(theirs) and all(same(*pair, tolerance) for pair in pairs)
    if isinstance(ours, float) and isinstance(theirs, float | int):
        return math.isclose(ours, theirs, rel_tol=tolerance, abs_tol=tolerance)
    return ours == theirs


def scores_only(answer):
    if isinstance(answer, list):
        return list(map(scores_only, answer))
    return answer[1] if isinstance(answer, tuple) else answer


def check_trees(parses, found, b, expected, tolerance):
    """The trees are the plain parser's, or some of them, and their probabilities sum to 1."""
    count = parses.count()[b].item()
    if not 0 < count <= 12:
        return
    trees = list(islice(parses.enumerate(b), 13))
    assert len(trees) == count
    weights = defaultdict(float)
    for tree in trees:
        weights[tree, tuple(node.rule for node in tree.nodes())] += math.exp(tree.score)
    total = parses.log_partition()[b].exp().item()
    assert same(sum(weights.values()), total, tolerance)
    for tree, rules in islice(weights, 3):
        log_prob = parses.log_prob([tree if k == b else None for k in range(len(parses))])[b]
        assert same(log_prob.exp().item(), weights[tree, rules] / total, tolerance)
    assert all(tree in trees for tree in parses.sample(2)[b])
    if expected is None or found.logic == "A":
        return
    with suppress(Undecided):
        theirs = defaultdict(float)
        for tree, score in expected.derivations(expected.weights):
            theirs[tree, tuple(node.rule for node in tree.nodes())] += math.exp(score)
        assert all(
            weight <= theirs.get(key, 0) * (1 + tolerance) for key, weight in weights.items()
        )
        for tree, rules in islice(theirs.keys() - weights.keys(), 2):
            assert parses.pruned[b] or parses.cut_short[b], (tree, rules)
            lost = parses.log_prob([tree if k == b else None for k in range(len(parses))])
            assert lost[b] == -math.inf


def check_reverse_values(parses, tolerance):
    """Each item's value times its reverse's, over the total, is its expected count."""
    totals, counts = parses.value(Real()).tolist(), parses.item_counts().tolist()
    forest, logic = parses.forest, parses.logic
    rows = zip(
        forest.items.sentence.tolist(), logic.constituents(forest.items).tolist(), strict=True
    )
    expected = [0.0] * len(parses)
    for (b, is_constituent), count in zip(rows, counts, strict=True):
        expected[b] += count * is_constituent
    for items, total, count in zip(parses.items(Real()), totals, expected, strict=True):
        links = [i for i in items if i.reverse and not isinstance(i.label, tp.Terminal)]
        if 0 < total < math.inf and len(
            {label.link for label in parses.logic.index.label_ids}
        ) == len(parses.logic.index.label_ids):
            products = [(items[i] * items[i._replace(reverse=False)]).nan_to_num(0) for i in links]
            assert same(
                float(sum(product.item() for product in products)) / total, count, tolerance
            )


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_combination(seed):
    rng = random.Random(seed)
    with tp.kernels(rng.choice(KERNELS)):
        check(draw(seed), rng)


def check(found, rng):
    tolerance = 1e-7 if found.grammar.log_weights.dtype == torch.float64 else 2e-3
    names = rng.sample(sorted(QUERIES), 6)
    parses = found.parse()
    assert found.chart in (None, parses.chart)
    answers = {name: QUERIES[name](parses, found) for name in names}

    again = found.parse()
    for name in reversed(names):
        assert same(QUERIES[name](again, found), answers[name], 0), f"{name} in another order"
    assert again.cut_short.equal(parses.cut_short)

    chosen = rng.randrange(len(found.texts))
    if not found.limit:  # a limit is for the whole batch
        one = found.alone(chosen)
        if parses.chart == "dense" and rng.random() < 0.5:  # the batch may decide which one runs
            one.chart = "sparse"
        alone = one.parse()
        for name in names:
            (answer,) = QUERIES[name](alone, one)
            assert same(answer, answers[name][chosen], tolerance), f"{name} alone"

    for b in range(len(found.texts)):
        expected = None
        with suppress(Undecided):
            expected = Expected(found.alone(b))
        # The plain parser has no beams, and these depend on the weights that they ran under.
        has_beam = bool(found.beams or found.cube_beam or found.keep)
        has_beam |= found.coarse_to_fine not in (None, HARMLESS)
        if expected and not (has_beam and parses.pruned[b]) and not parses.cut_short[b]:
            for name in set(names) - (REWEIGHING if found.coarse_to_fine else set()):
                with suppress(Undecided):
                    answer = scores_only(answers[name][b])
                    assert same(answer, expected.answer(name), tolerance), f"{name} of input {b}"
        if b == chosen:
            check_trees(parses, found, b, expected, tolerance)
    if found.logic == "CR" and not found.limit:
        check_reverse_values(parses, tolerance)
