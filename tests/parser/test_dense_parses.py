"""Every query on the dense chart, by each of its kernels, against the sparse chart."""

import math
from itertools import islice

import pytest
import torch
from pytest import approx
from torch.testing import assert_close

import tensorparse as tp
from tensorparse.formats.plf import parse_lattice
from tensorparse.semirings import KBest, Real, Viterbi
from tests.parser.recursive_grammars import recursive_case

CASES = [
    *[(seed, 1, None, empty) for seed in range(3) for empty in (False, True)],
    *[(seed, 2, inputs, False) for seed in range(2) for inputs in (None, (0,))],
    (0, 2, None, True),
    (1, 2, (1,), True),
    (0, 3, None, False),
    (1, 3, (0, 2), False),
]
AMBIGUOUS = "S -> S S [0.3] | A [0.2] | 'a' [0.4]\nA -> S [0.5] | A 'b' [0.1] | 'b' [0.3]"

OUTPUT_ONLY = """
    S / S -> A^1 / A^1 O^2
    S / S -> B^1 / O^2 B^1
    A / A -> "a" / "x"
    B / B -> "a" / "y"
    _ / O -> _ / "o"
"""


@pytest.fixture(params=["tensors", "fused"])
def kernels(request):
    with tp.kernels(request.param):
        yield


def on_both_charts(grammar, texts, **options):
    dense, sparse = (tp.parse(grammar, texts, chart=c, **options) for c in ("dense", "sparse"))
    assert (dense.chart, sparse.chart) == ("dense", "sparse")
    return dense, sparse


def gradients(values, parses):
    weights = torch.arange(1, len(values) + 1)
    total = (values.where(values.isfinite(), 0) * weights).sum() + parses.scores[0][:0].sum()
    wanted = [score for score in parses.scores if score.requires_grad]
    return torch.autograd.grad(total, wanted, materialize_grads=True)


def assert_same_answers(dense, sparse, **tolerance):
    for query in "exists", "count", "marginals":
        assert_close(getattr(dense, query)(), getattr(sparse, query)(), **tolerance)
    for query in "log_partition", "entropy":
        ours, theirs = getattr(dense, query)(), getattr(sparse, query)()
        assert_close(ours, theirs, **tolerance)
        assert_close(gradients(ours, dense), gradients(theirs, sparse), **tolerance)
    for semiring in Viterbi(), Real():
        assert_close(dense.value(semiring), sparse.value(semiring), **tolerance)
    best = dense.max()
    assert_close(best, sparse.max(), **tolerance)

    trees = dense.argmax()
    scores = [-math.inf if tree is None else tree.score for tree in trees]
    assert scores == approx(best.where(best < math.inf, -math.inf).tolist())
    assert_close(dense.log_prob(trees), sparse.log_prob(trees), **tolerance)
    uses = torch.zeros(len(trees), dense.scores[0].shape[-1], dtype=best.dtype)
    for number, tree in enumerate(trees):
        for node in tree.nodes() if tree else ():
            uses[number, node.rule] += number + 1
    assert_close(gradients(best, dense)[0], uses.sum_to_size(dense.scores[0].shape))
    assert dense.pruned.equal(sparse.pruned) and dense.cut_short.equal(sparse.cut_short)
    assert dense.inferences == sparse.inferences
    assert list(map(dense.why_not, range(len(dense)))) == list(
        map(sparse.why_not, range(len(dense)))
    )


@pytest.mark.parametrize("case", CASES, ids=str)
def test_random_grammars(kernels, case):
    dense, sparse = on_both_charts(*recursive_case(*case))
    assert sparse.exists().sum() >= 4
    assert_same_answers(dense, sparse)


@pytest.mark.parametrize("components", [1, 2])
def test_weights_for_each_input_and_span_masks(kernels, components):
    grammar, texts = recursive_case(3, components)
    generator = torch.Generator().manual_seed(0)
    noise = torch.rand(len(texts), len(grammar), generator=generator, dtype=torch.float64)
    weights = (grammar.log_weights.detach() - noise).masked_fill(noise > 0.93, -math.inf)
    pruning = [
        tp.pruning.AllowedSpans(torch.rand(len(texts), 9, 9, generator=generator) < 0.9, d)
        for d in range(components)
    ]
    options = {"log_weights": weights.requires_grad_(), "pruning": pruning}
    dense, sparse = on_both_charts(grammar, texts, **options)
    assert sparse.pruned.any() and sparse.exists().any()
    assert_same_answers(dense, sparse)


def test_lattices(kernels):
    lattice = parse_lattice(
        "((('a',-1,1),('b',-2,2),('a',-3,1),),(('*EPS*',-1,1),('a',0,1),),(('b',-1,1),),)"
    )
    lattice.log_weights.requires_grad_()
    dense, sparse = on_both_charts(tp.Grammar.from_string(AMBIGUOUS), [lattice, "a b a"])
    assert_same_answers(dense, sparse)
    features = torch.arange(6.0), torch.arange(6.0)
    assert_close(dense.expectation(*features), sparse.expectation(*features))


def test_float32_weights_give_float32_answers(kernels):
    grammar = tp.Grammar.from_string(AMBIGUOUS).float()
    assert_same_answers(*on_both_charts(grammar, ["a b a a b", "b"]), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("cycle", [1.0, 2.0])
def test_a_cycle_of_weight_one_or_more_spoils_only_the_inputs_that_use_it(kernels, cycle):
    grammar = tp.Grammar.from_string(
        f"S -> S S | A | 'b'\nA -> B [0.2] | 'a'\nB -> A [{5 * cycle}]"
    )
    dense, sparse = on_both_charts(grammar, ["a b", "b b b"])
    assert dense.log_partition().tolist() == approx([math.inf, math.log(2)])
    assert_close(dense.max(), sparse.max())
    assert_close(dense.marginals(), sparse.marginals())
    assert dense.argmax() == sparse.argmax()


def test_a_cycle_whose_loss_is_lost_in_rounding(kernels):
    grammar = tp.Grammar.from_string("S -> S [0.5] | 'a'")
    weights = torch.tensor([math.log(0.5), -1e30], dtype=torch.float64)
    (tree,) = tp.parse(grammar, ["a"], log_weights=weights, chart="dense").argmax()
    assert (str(tree), tree.score) == ("(S a)", -1e30)


def best_rules(parses):
    """The best trees, with the productions that tell equal ones apart."""
    return [tree and (tree, [node.rule for node in tree.nodes()]) for tree in parses.argmax()]


@pytest.mark.parametrize(
    "case",
    [(0, 1), (1, 1), (0, 2), (2, 2), (39, 1, None, True), (1, 2, None, True), (3, 2, (0,), True)],
    ids=str,
)
def test_ties_fall_as_on_the_sparse_chart(kernels, case):
    grammar, texts = recursive_case(*case, tied=True)
    # Sums of these round differently in different orders.
    weights = torch.full_like(grammar.log_weights, math.log(0.3))
    dense, sparse = on_both_charts(grammar, texts, log_weights=weights)
    assert best_rules(dense) == best_rules(sparse)


@pytest.mark.parametrize(
    ("rules", "text"),
    [
        ("S -> S S [0.4] | 'a' [0.6]", "a " * 9),
        ("S -> A B | E C\nC -> A B\nA -> 'a'\nB -> 'b'\nE ->", "a b"),
        ("S -> A A\nA -> 'a' |", "a"),
        (OUTPUT_ONLY, ("a", None)),
        ("S -> A | B\nA -> C | S [0.5]\nC -> 'a' | S [0.5]\nB -> 'a' | S [0.5]", "a"),
        ("S -> 'a' | 'b'", tp.Lattice([(0, 1, "b"), (0, 1, "a")])),
    ],
    ids=["splits", "empty child", "empty side", "output only", "cycle", "lattice"],
)
def test_a_tie_falls_alike_on_either_chart_and_under_any_search(kernels, rules, text):
    grammar = tp.Grammar.from_string(rules)
    dense, sparse = on_both_charts(grammar, [text])
    first, second = sparse.value(KBest(2))[0].tolist()
    assert first == approx(second)
    best_first = tp.Parser(grammar, semiring=Viterbi(), search=tp.search.AStar())([text])
    assert best_rules(dense) == best_rules(sparse) == best_rules(best_first)
    assert dense.topk(2)[0][:1] == dense.argmax()


def test_a_batch_mate_that_changes_the_chart_does_not_change_a_tie():
    grammar = tp.Grammar.from_string("S -> S S [0.3] | A A [0.3]\nA -> 'a' | [0.5]")
    alone, with_a_mate = tp.parse(grammar, ["a"]), tp.parse(grammar, ["a", "a " * 32])
    assert (alone.chart, with_a_mate.chart) == ("sparse", "dense")
    assert alone.argmax() == with_a_mate.argmax()[:1]


def test_divergences_between_parses_on_either_chart():
    grammar, texts = recursive_case(0, 1)
    dense, sparse = on_both_charts(grammar, texts)
    other = grammar.log_weights.detach().flip(0)
    used = dense.marginals()[0].argmax()
    for weights in other, other.index_fill(0, used, -math.inf):
        expected = sparse.kl(sparse.reweight(weights))
        assert expected.max() > 0
        for p, q in (dense, dense), (dense, sparse), (sparse, dense):
            assert_close(p.kl(q.reweight(weights)), expected)


def test_what_needs_a_forest_builds_it():
    grammar = tp.Grammar.from_string(AMBIGUOUS)
    dense, sparse = on_both_charts(grammar, ["a b b", "c"])
    for query in dense.log_partition, dense.marginals, dense.entropy, dense.argmax, dense.count:
        query()
    assert dense._outcomes._first is None
    assert dense.topk(7) == sparse.topk(7) and dense.topk_distinct(2) == sparse.topk_distinct(2)
    assert list(islice(dense.enumerate(), 7)) == sparse.topk(7)[0]
    assert dense.mbr() == sparse.mbr() and dense.items() == sparse.items()
    assert_close(dense.value(KBest(3)), sparse.value(KBest(3)))
    draws = [parses.sample(3, torch.Generator().manual_seed(0)) for parses in (dense, sparse)]
    assert draws[0] == draws[1]


def test_queries_read_the_weights_as_they_are_now():
    grammar = tp.Grammar.from_string("S -> A [0.6] | B [0.4]\nA -> 'a'\nB -> 'a'")
    parses = tp.parse(grammar, ["a"], chart="dense")
    assert str(parses.argmax()[0]) == "(S (A a))"
    grammar.log_weights.detach()[0] = -math.inf
    assert (str(parses.argmax()[0]), parses.count().item()) == ("(S (B a))", 1)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_parse_made_in_any_mode_can_be_differentiated_later(kernels, mode):
    grammar, texts = recursive_case(0, 1, None, True)
    with mode():
        parses = tp.parse(grammar, texts, chart="dense")
        (counts,), _, _ = parses.marginals(), parses.entropy(), parses.argmax()
    totals = parses.log_partition()
    assert_close(
        torch.autograd.grad(totals[totals.isfinite()].sum(), grammar.log_weights)[0], counts
    )
