"""The dense distributions under the settings of a training script."""

import contextlib

import pytest
import torch
from torch.testing import assert_close

import tensorparse as tp
from tests.devices.structures import STRUCTURES, answers, assert_same_answers

MATMUL = torch.backends.cuda.matmul
WAYS_TO_ALLOW_TF32 = {
    "overall": lambda: torch.set_float32_matmul_precision("high"),
    "bfloat16 too": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(MATMUL, "allow_tf32", True),
    "one backend": lambda: setattr(MATMUL, "fp32_precision", "tf32"),
    "all backends": lambda: setattr(torch.backends, "fp32_precision", "tf32"),
}


def precision_settings():
    settings = [MATMUL.fp32_precision, torch.backends.mkldnn.matmul.fp32_precision]
    with contextlib.suppress(RuntimeError):
        settings.append(torch.get_float32_matmul_precision())
    return settings


def test_every_query_is_exact_in_a_training_script(structure, device, training_script):
    lengths = structure.lengths(3)
    wanted = answers(structure(structure.scores(3), lengths))
    scores = structure.scores(3, device)
    with training_script(), torch.autocast(device.type, torch.float16):
        distribution = structure(scores, lengths)
        found = answers(distribution)
        draws = distribution.sample(2)
    assert all(result.device == device for result in found[0])
    assert_same_answers(found, wanted, tolerance=2e-5)
    assert distribution.log_prob([own[0] for own in draws]).isfinite().all()


def test_the_simulated_device_has_tf32_and_refuses_what_varies(simulated, training_script):
    third = torch.full((2, 2), 1 / 3, device=simulated)
    with training_script():
        assert 1e-5 < abs((third @ third)[0, 0].item() - 2 / 9) < 1e-3
        with pytest.raises(RuntimeError, match="deterministic"):
            third.cumsum(0)
    with pytest.raises(RuntimeError, match="same device"):
        third + torch.ones(2)


@pytest.mark.parametrize("way", WAYS_TO_ALLOW_TF32)
def test_the_precision_of_products_is_left_as_it_was(way, default_precision):
    class Watching(tp.semirings.Log):
        def times(self, a, b):
            assert not MATMUL.allow_tf32  # It raises if the settings are at odds.
            return super().times(a, b)

    WAYS_TO_ALLOW_TF32[way]()
    before = precision_settings()
    tp.SpanCRF(torch.zeros(1, 3, 3, 1)).value(Watching())
    assert precision_settings() == before
    if way == "all backends":
        torch.backends.fp32_precision = "ieee"
        assert MATMUL.fp32_precision == "ieee"


def test_no_tensor_is_made_on_the_default_device(structure):
    scores = structure.scores(2, scale=3000)  # so as to reach float64 and log space
    wanted = answers(structure(scores))
    with torch.device("meta"):
        distribution = structure(scores)
        found = answers(distribution)
        assert len(distribution.sample(2)[0]) == 2
    assert_same_answers(found, wanted)


def test_a_generator_may_be_on_either_device(structure, device):
    def draws(scores_on, generator_on):
        generator = torch.Generator(generator_on).manual_seed(0)
        return structure(structure.scores(2, scores_on)).sample(4, generator)

    assert draws(device, "cpu") == draws("cpu", "cpu")
    assert draws("cpu", device) == draws(device, device)


def test_scores_on_two_devices_are_named(device):
    terms, rules, roots = STRUCTURES["PCFG"].scores(3, device)
    with pytest.raises(tp.InputError, match=f"rules is on cpu, but terms on {device}"):
        tp.PCFG(terms, rules.cpu(), roots)
    parses, on_cpu = tp.PCFG(terms, rules, roots), tp.PCFG(terms.cpu(), rules.cpu(), roots.cpu())
    with pytest.raises(tp.InputError, match=f"q is on cpu, but this is on {device}"):
        parses.kl(on_cpu)
    nodes = parses.expectation(None, torch.ones(rules.shape), None)
    assert_close(nodes.cpu(), torch.full((3,), 2.0))
