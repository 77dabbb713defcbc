"""Every entry point besides the dense distributions gives on the device what it does on a CPU."""

import itertools

import pytest
import torch
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

import tensorparse as tp
from tests.devices.entry_points import ENTRY_POINTS, grammar_on
from tests.devices.watching import costs_of, counted


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_results_and_costs(name, device, training_script, tmp_path_factory):
    entry_point = ENTRY_POINTS[name]
    with training_script():
        wanted = entry_point.use(torch.device("cpu"), tmp_path_factory.mktemp("cpu"))
        with counted(device) as costs:
            found = entry_point.use(device, tmp_path_factory.mktemp("device"))
    for ours, theirs in zip(tree_leaves(found), tree_leaves(wanted), strict=True):
        if isinstance(theirs, torch.Tensor | float):
            assert_close(ours, theirs, rtol=1e-5, atol=1e-5, check_device=False)
        else:
            assert ours == theirs
    assert 0 < costs.launches <= entry_point.launches, (costs.launches, costs.waits.total())
    assert costs.waits.total() <= entry_point.waits, costs.waits


def test_a_batch_of_sentences_takes_few_launches_and_waits(device):
    rules = [f"{a} -> {b} {c} [0.1]" for a, b, c in itertools.product("SA", repeat=3)]
    grammar = grammar_on(device, "\n".join([*rules, "S -> 'a'", "A -> 'a'"]))
    costs = costs_of(lambda: tp.parse(grammar, ["a " * 20] * 16).log_partition(), device)
    assert costs.launches <= 2000 and costs.waits.total() <= 50


def test_the_callers_tensors_on_another_device_are_named(device):
    grammar = grammar_on(device)
    with pytest.raises(tp.InputError, match=f"log_weights.*cpu.*{device}"):
        tp.parse(grammar, [("a", "x")], log_weights=torch.zeros(len(grammar)))
    heads = torch.zeros(len(grammar), dtype=torch.long)
    table = torch.zeros(3)
    bilexical = tp.BilexicalGrammar(grammar, heads, lambda _: lambda own: table[own.heads[:, 0]])
    with pytest.raises(tp.InputError, match=f"scorer.*{device}"):
        tp.parse(bilexical, [("a b", "x y")]).log_partition()
    divergence = tp.parse(grammar, [("a", "x")]).kl(tp.parse(grammar_on("cpu"), [("a", "x")]))
    assert divergence.item() == pytest.approx(0)
    with pytest.raises(tp.InputError, match=f"cpu.*{device}"):
        tp.Likelihood(grammar, weights=grammar_on("cpu"))([("a", "x")])
