"""Work is cut to fit the memory that is free, and takes no more than it has asked for."""

import pytest
import torch
from torch.testing import assert_close

import tensorparse as tp
from tensorparse.tensors import memory
from tests.devices.entry_points import grammar_on
from tests.devices.structures import STRUCTURES, gradients
from tests.devices.watching import free_memory, peak_bytes


@pytest.mark.parametrize("checked", [True, False])
def test_a_batch_of_alignments_is_split_to_fit(simulated, checked):
    structure = STRUCTURES["ITG"]
    scores = structure.scores(6, simulated, batch=8)

    def step():
        return gradients(structure(scores, checked=checked).log_partition(), scores)

    wanted, needed = step(), peak_bytes(step, simulated)
    with free_memory(needed / 2):
        assert_close(step(), wanted)
    with free_memory(needed / 20), pytest.raises(tp.ChartTooLarge):
        step()


@pytest.mark.parametrize("query", ["max", "max_marginals"])
@pytest.mark.parametrize("name", ["PCFG", "LowRankPCFG"])
def test_best_scores_fit_in_the_memory_that_they_ask_for(simulated, name, query, monkeypatch):
    shapes = {
        "PCFG": [(4, 6, 30), (20, 50, 50), (20,)],
        "LowRankPCFG": [(4, 6, 30), (20, 16), (50, 16), (50, 16), (20,)],
    }
    parses = STRUCTURES[name]([torch.zeros(shape, device=simulated) for shape in shapes[name]])
    asked = []

    class Watching(float):
        """`require_memory` compares each size with this before all else."""

        def __ge__(self, size):
            asked.append(size)
            return True

    monkeypatch.setattr(memory, "_ALWAYS_FITS", Watching())
    peak = peak_bytes(getattr(parses, query), simulated)
    assert max(asked) / 8 < peak <= max(asked)


def test_estimation_goes_on_when_memory_runs_out(simulated):
    pairs = [("a b a", "x y x")] * 16

    def estimated():
        grammar = grammar_on(simulated)
        tp.estimate(grammar, pairs, iterations=1, chart="sparse")
        return grammar.log_weights

    wanted, needed = estimated(), peak_bytes(estimated, simulated)
    with free_memory(0.9 * needed):
        assert_close(estimated(), wanted)
