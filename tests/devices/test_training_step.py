"""Launches, waits and captured graphs, for the dense distributions."""

import functools

import pytest
import torch
from torch.testing import assert_close

import tensorparse as tp
from tensorparse.dense.general import columns, top_down
from tests.devices.structures import STRUCTURES, gradients, loss_of
from tests.devices.watching import DispatchedCosts, captured, costs_of, counted

#: The most launches in a training step and in the gradient of `max`, for 8 words or 8 by 8.
CEILINGS = {
    "PCFG": (1100, 800),
    "LowRankPCFG": (1600, 1000),
    "SpanCRF": (500, 900),
    "ITG": (1000, 1600),
    "DenseGMTG": (2300, 1900),
}


def test_an_unchecked_step_can_be_captured_and_replayed(structure, device):
    """A capture fails at any wait or upload, and a replay shows what the host has baked in."""
    scores = structure.scores(3, device)
    lengths = structure.lengths(3, device)

    def step():
        values = loss_of(structure(scores, lengths, checked=False))
        return values.detach(), gradients(values, scores)

    found, replay = captured(step, device)
    others = structure.scores(3, seed=1)
    for score, other in zip(scores, others, strict=True):
        score.detach().copy_(other.detach())
    lengths.copy_(lengths.flip(0))
    replay()
    wanted = loss_of(structure(others, lengths.cpu()))
    wanted = wanted, gradients(wanted, others)
    assert_close(found, wanted, rtol=1e-4, atol=1e-4, check_device=False)


def test_a_checked_step_cannot_be_captured(simulated):
    scores = torch.zeros(1, 3, 3, 1, device=simulated)
    with pytest.raises(RuntimeError, match="not permitted in a capture.*values.py"):
        captured(lambda: tp.SpanCRF(scores).log_partition(), simulated)


@pytest.mark.parametrize("name", STRUCTURES)
def test_launches_stay_under_their_ceilings(name, device):
    structure = STRUCTURES[name]
    scores = structure.scores(8, device, batch=4)

    def launches(query):
        def step():
            return gradients(getattr(structure(scores, checked=False), query)(), scores)

        costs = costs_of(step, device)
        assert not costs.waits and not costs.uploads
        return costs.launches

    training = launches("log_partition")
    assert 0 < training <= CEILINGS[name][0]
    assert launches("max") <= CEILINGS[name][1]
    assert launches("entropy") <= 3 * training


def test_waits_do_not_grow_with_length(structure, device):
    def waits(words):
        scores, lengths = structure.scores(words, device), structure.lengths(words, device)
        make = functools.partial(structure, scores, lengths)
        queries = [
            lambda: gradients(make().log_partition(), scores),
            lambda: make().topk(3),
            lambda: make().sample(3),
        ]
        counts = []
        for query in queries:
            with counted(device) as costs:
                query()
            counts.append(costs.waits.total())
        return counts

    short = waits(2)
    assert min(short) > 0 and max(short) <= 10
    assert waits(3) == short


def test_steps_of_the_descent_find_what_expanding_all_items_does(structure, device, monkeypatch):
    distribution = structure(structure.scores(3, device), structure.lengths(3, device))
    wanted = distribution.topk(3)
    for module in top_down, columns:
        monkeypatch.setattr(module, "step_bytes", lambda device: 3000)
    assert distribution.topk(3) == wanted


def test_the_counter_for_a_gpu_agrees_with_the_simulated_device(simulated):
    structure = STRUCTURES["ITG"]
    scores = structure.scores(3, simulated)

    def step():
        return gradients(structure(scores, [[3, 2]] * 3).log_partition(), scores)

    wanted = costs_of(step, simulated)
    with DispatchedCosts() as found:
        step()
    assert (found.waits, found.uploads) == (wanted.waits, wanted.uploads)
    assert wanted.waits and wanted.uploads
    assert wanted.launches / 2 < found.launches <= wanted.launches


def test_unchecked_values_are_not_validated(structure, device):
    scores = [score.detach() for score in structure.scores(3, device)]
    lengths = structure.lengths(3, device)
    wanted = structure(scores, lengths).log_partition()
    scores[0][1], lengths[2] = torch.nan, 99
    distribution = structure(scores, lengths, checked=False)
    assert_close(distribution.log_partition()[0], wanted[0])
    assert distribution.max().shape == (3,)
