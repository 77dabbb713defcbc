import math

import pytest
import torch

import tensorparse as tp
from tensorparse.errors import InputError
from tensorparse.estimation.gradient import maximize
from tensorparse.estimation.likelihood import Likelihood, LogLinear
from tensorparse.formats.features import Features
from tests.estimation.cases import BITEXT, PAIRS, derivations, matching, strings

HIERO = """
[S] ||| a ||| x ||| Short=1 Other=0.5
[S] ||| a ||| y y ||| Long=1
[S] ||| b ||| z ||| Short=1 Other=0.5
[S] ||| b ||| z z ||| Long=1
"""


def lbfgs(likelihood):
    return torch.optim.LBFGS(likelihood.parameters(), line_search_fn="strong_wolfe")


@pytest.mark.parametrize("name", ["iterations", "batch_size"])
def test_a_count_that_is_no_whole_number_is_named(name):
    likelihood = Likelihood(tp.Grammar.from_string(BITEXT))
    with pytest.raises(InputError, match=f"{name} must be a whole number, not 2.5"):
        maximize(likelihood, PAIRS, lbfgs(likelihood), **{name: 2.5})


@pytest.mark.parametrize("given", [(), (0,), (1,)])
def test_a_step_follows_the_enumerated_likelihood(given):
    grammar = tp.Grammar.from_string(BITEXT)
    grammar.log_weights.data += torch.linspace(-1, 2, len(grammar))
    listed, pairs = derivations(grammar, 8), [pair for pair in PAIRS if None not in pair]
    start = grammar.log_weights.detach().clone().requires_grad_()
    weights, lhs = start.exp(), grammar.table.lhs
    if not given:
        weights = weights / ((lhs[:, None] == lhs).double() @ weights)

    def log_total(text):
        return sum(weights[list(used)].prod() for used in matching(listed, text)).log()

    expected = sum(
        log_total(pair)
        - (log_total([side if d in given else None for d, side in enumerate(pair)]) if given else 0)
        for pair in pairs
        if matching(listed, pair)
    )
    (gradient,) = torch.autograd.grad(expected, start)
    optimizer = torch.optim.SGD(grammar.parameters(), lr=1)
    (step,) = maximize(Likelihood(grammar, given=given), pairs, optimizer, iterations=1)
    assert step == (1, pytest.approx(expected.item()), len(pairs) - 1, 1)
    torch.testing.assert_close(grammar.log_weights, start + gradient / len(pairs))


def test_a_known_distribution_is_recovered_from_its_samples():
    rules = "S -> A A [{}] | 'b' [{}]\nA -> 'a' [{}] | 'a' 'a' [{}] | 'b' [{}]"
    truth = tp.Grammar.from_string(rules.format(0.8, 0.2, 0.6, 0.3, 0.1))
    samples = [tree.text() for tree in truth.sample(1000, torch.Generator().manual_seed(0))]
    likelihood = Likelihood(tp.Grammar.from_string(rules.format(0.3, 0.7, 0.1, 0.2, 0.7)))
    optimizer = torch.optim.SGD(likelihood.parameters(), lr=1)
    maximize(likelihood, sorted(samples), optimizer, iterations=2, batch_size=64)
    found, wanted = (
        tp.parse(grammar, strings("ab", 4)).log_partition().exp()
        for grammar in (likelihood.to_grammar(), truth)
    )
    assert (found - wanted).abs().sum() / 2 < 0.06


def test_log_linear_weights_reach_their_closed_form_and_are_shared_by_productions():
    grammar = tp.Grammar.from_string(HIERO, weights={"Long": 0.5, "LanguageModel": 2})
    before = grammar.log_weights.detach().clone()
    likelihood = Likelihood(grammar, given=[0], weights=LogLinear(grammar))
    torch.testing.assert_close(likelihood.log_weights(), before)
    maximize(likelihood, [("a", "x")] * 3 + [("a", "y y")], lbfgs(likelihood), iterations=1)
    assert likelihood([("b", "z")]).exp().item() == pytest.approx(0.75, abs=1e-4)
    learned = tp.Grammar.from_string(likelihood.to_grammar().to_string())
    torch.testing.assert_close(learned.features.dot(learned.feature_weights), learned.log_weights)
    assert learned.feature_weights["LanguageModel"] == 2 and grammar.log_weights.equal(before)


def test_a_joint_log_linear_model_over_features_of_ones_own():
    grammar = tp.Grammar.from_string("S -> 'a' | 'e' | 'k' | 'z' [0]")
    features = Features.from_rows([{"vowel": 1}, {"vowel": 1}, {}, {"vowel": 1}])
    likelihood = Likelihood(grammar, weights=LogLinear(grammar, features))
    maximize(likelihood, list("aaaak"), lbfgs(likelihood), iterations=1, batch_size=None)
    found = likelihood.to_grammar().log_weights.exp().tolist()
    assert found == pytest.approx([0.4, 0.4, 0.2, 0], abs=1e-4)


@pytest.mark.parametrize(
    ("kind", "settings"),
    [("Adam", {"weight_decay": 0.01}), ("Adafactor", {}), ("ASGD", {}), ("Rprop", {})],
)
def test_a_forbidden_production_stays_so_under_any_optimizer(kind, settings):
    grammar = tp.Grammar.from_string("S -> 'a' [0.1] | 'b' [0.9] | 'c' [0]\nU -> 'u' [0]")
    optimizer = getattr(torch.optim, kind)(grammar.parameters(), lr=0.1, **settings)
    first, second = maximize(Likelihood(grammar), ["a", "c"], optimizer, iterations=2)
    assert second.log_likelihood > first.log_likelihood and second.unparsed == 1
    assert grammar.log_weights[2:].tolist() == [-math.inf] * 2


def test_one_seed_gives_one_result():
    def run(seed):
        grammar = tp.Grammar.from_string("S -> 'a' | 'b' | 'c'")
        optimizer = torch.optim.Adam(grammar.parameters(), lr=0.1)
        maximize(
            Likelihood(grammar), list("aabc"), optimizer, iterations=1, batch_size=1, seed=seed
        )
        return grammar.log_weights.tolist()

    assert run(0) == run(0) != run(1)


def test_outputs_that_go_round_a_cycle_need_normalizing():
    grammar = tp.Grammar.from_string('S / S -> S^1 / S^1 "x"\nS / S -> "a" / "x"')
    optimizer = torch.optim.SGD(grammar.parameters(), lr=0.1)
    with pytest.raises(InputError, match="no finite sum"):
        maximize(Likelihood(grammar, given=[0]), [("a", "x x")], optimizer)
    likelihood = Likelihood(grammar, given=[0], normalize=True)
    assert likelihood([("a", "x x")]).exp().item() == pytest.approx(0.25)


def test_bad_arguments_are_named():
    grammar = tp.Grammar.from_string(BITEXT)
    optimizer = torch.optim.SGD([torch.zeros(1, requires_grad=True)], lr=1)
    for message, call in {
        "given must": lambda: Likelihood(grammar, given=[0, 1]),
        "must be normalized": lambda: Likelihood(grammar, normalize=False),
        "no features": lambda: LogLinear(grammar),
        "lacks a component": lambda: Likelihood(grammar, given=[1])([("a", None)]),
        "no trainable parameter": lambda: maximize(Likelihood(grammar), PAIRS, optimizer),
    }.items():
        with pytest.raises(InputError, match=message):
            call()


def test_a_feature_of_weight_minus_infinity_stays_forbidden():
    rules = "[S] ||| a ||| x ||| Good=1\n[S] ||| a ||| y ||| Bad=1\n[S] ||| a ||| z ||| Other=1"
    grammar = tp.Grammar.from_string(rules, weights={"Bad": -math.inf})
    likelihood = tp.Likelihood(grammar, given=[0], weights=tp.LogLinear(grammar))
    tp.maximize(likelihood, [("a", "x")], torch.optim.SGD(likelihood.parameters(), 1), iterations=2)
    trained = likelihood.to_grammar()
    assert trained.feature_weights["Bad"] == trained.log_weights[1] == -math.inf
    assert trained.feature_weights["Good"] > 0.5
