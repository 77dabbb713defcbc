"""Scores that lie far apart: what is flagged, what goes to float64, and a device without it."""

import warnings

import pytest
import torch
from torch.testing import assert_close

import tensorparse as tp
from tensorparse.dense import kernels
from tests.devices.simulated.memory import memory
from tests.devices.structures import STRUCTURES, answers, assert_same_answers, gradients
from tests.devices.watching import costs_of


@pytest.mark.parametrize("recording", [True, False])
@pytest.mark.parametrize(
    ("name", "scale"), [("PCFG", 25), ("LowRankPCFG", 30), ("ITG", 200), ("DenseGMTG", 40)]
)
def test_every_wrong_result_is_flagged(name, scale, recording):
    structure = STRUCTURES[name]
    scores = structure.scores(4, batch=16, scale=scale)
    exact = structure([score.detach().double() for score in scores])
    wrong_in_all = 0
    for query in "log_partition", "entropy", "max":
        with torch.set_grad_enabled(recording):
            distribution = structure(scores, checked=False)
            found = getattr(distribution, query)()
            wrong = ~found.double().isclose(getattr(exact, query)(), rtol=1e-5, atol=2e-3)
            assert distribution.inexact.shape == (16,)
            assert not (wrong & ~distribution.inexact).any()
        wrong_in_all += int(wrong.sum())
    assert wrong_in_all


def pcfg_scores(scale, device):
    generator = torch.Generator().manual_seed(0)
    shapes = (4, 10, 20), (4, 10, 30, 30), (4, 10)
    drawn = [scale * torch.randn(shape, generator=generator) for shape in shapes]
    return [own.to(device).requires_grad_() for own in drawn]


def test_a_deviation_of_ten_stays_in_float32(device):
    scores = pcfg_scores(10, device)
    costs = costs_of(lambda: gradients(tp.PCFG(*scores).log_partition(), scores), device)
    assert costs.float64_launches == 0
    assert not tp.PCFG(*scores, checked=False).inexact.any()


def test_only_the_inexact_inputs_go_to_float64_with_one_warning(device, monkeypatch):
    monkeypatch.setattr(kernels, "_has_warned", False)
    scores = [score.detach() for score in pcfg_scores(1, device)]
    for score in scores:
        score[2] *= 40
    with warnings.catch_warnings(record=True, action="always") as caught:
        parses = tp.PCFG(*scores)
        found = parses.log_partition()
        parses.entropy()
    assert [warning.category for warning in caught] == [tp.TensorParseWarning]
    assert parses.inexact.device == device
    assert parses.inexact.tolist() == [False, False, True, False]
    assert_close(found, tp.PCFG(*(score.double() for score in scores)).log_partition().float())


@pytest.fixture
def narrow_device(simulated, monkeypatch):
    monkeypatch.setattr(memory, "has_float64", False)
    return simulated


def test_the_distributions_need_no_float64(structure, narrow_device):
    def distribution(device, scale):
        return structure(structure.scores(2, device, scale=scale), structure.lengths(2, device))

    found = distribution(narrow_device, 1)
    assert_same_answers(answers(found), answers(distribution("cpu", 1)))
    hard, wanted = distribution(narrow_device, 300), distribution("cpu", 300)
    assert_close(hard.log_partition().cpu(), wanted.log_partition())
    assert hard.sample(1, torch.Generator().manual_seed(0))[0] == wanted.argmax()[:1]


def test_the_rest_refuses_a_device_without_float64(narrow_device, tmp_path):
    text = 'S / S -> "a" / "b"'
    pairs = [("a", "b")]

    def grammar():
        return tp.Grammar.from_string(text).float().to(narrow_device)

    likelihood = tp.Likelihood(grammar())
    # Scoring with no model needs only an `ITG`.
    texts = ["a b"], ["b a"]
    assert tp.score(*texts, device=narrow_device).corpus == pytest.approx(tp.score(*texts).corpus)
    for refused in (
        lambda: tp.parse(grammar(), pairs),
        lambda: tp.estimate(grammar(), pairs),
        lambda: likelihood(pairs),
        lambda: tp.Decoder(grammar()),
        lambda: tp.Aligner.train(pairs, device=narrow_device),
        lambda: tp.Translator.train(pairs, device=narrow_device),
        lambda: tp.LanguageModel.train(["a"], device=narrow_device),
        lambda: tp.ParaphraseGrammar.train(pairs, device=narrow_device),
        lambda: tp.Grammar.from_string(text).to(narrow_device),
    ):
        with pytest.raises(tp.InputError, match="needs float64, which the device .* lacks"):
            refused()
