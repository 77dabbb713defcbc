"""These tests run on CUDA where there is one, and else on the simulated device.

That device changes its whole process, so among other tests they are left to
`test_in_own_process.py`. TENSORPARSE_TEST_DEVICE=simulated chooses it even beside a GPU.
"""

import contextlib
import os
from pathlib import Path

import pytest
import torch

from tensorparse.dense import kernels
from tests.devices.simulated import backend
from tests.devices.simulated.memory import NAME
from tests.devices.structures import STRUCTURES

FOLDER = Path(__file__).parent
# Deterministic products on CUDA need this before the first of them.
os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")


def _are_alone(config) -> bool:
    start = config.invocation_params.dir
    paths = [(start / argument.partition("::")[0]).resolve() for argument in config.args]
    return all(path.is_relative_to(FOLDER.resolve()) for path in paths)


def pytest_ignore_collect(collection_path, config):
    starts_the_others = collection_path.name == "test_in_own_process.py"
    return True if starts_the_others == _are_alone(config) else None


@pytest.fixture(scope="session")
def device():
    default = "cuda" if torch.cuda.is_available() else NAME
    name = os.environ.get("TENSORPARSE_TEST_DEVICE", default)
    return backend.install() if name == NAME else torch.empty(0, device=name).device


@pytest.fixture(scope="session")
def simulated(device):
    """For tests that take away memory or float64, as only the simulated device can."""
    if device.type != NAME:
        pytest.skip("it needs the simulated device")
    return device


@pytest.fixture(autouse=True)
def _surroundings(request, monkeypatch):
    if request.path.name != "test_in_own_process.py":
        request.getfixturevalue("device")  # It must be there before the first backward pass.
        monkeypatch.setenv("TENSORPARSE_KERNELS", "tensors")  # No reference waits for Numba.
        monkeypatch.setattr(kernels, "_has_warned", True)


@pytest.fixture(params=STRUCTURES)
def structure(request):
    return STRUCTURES[request.param]


@pytest.fixture
def default_precision():
    yield
    torch.set_float32_matmul_precision("highest")
    for owner in torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul:
        owner.fp32_precision = "none"


@pytest.fixture
def training_script(default_precision):
    """A context with TF32 and deterministic algorithms."""

    @contextlib.contextmanager
    def context():
        torch.backends.cuda.matmul.allow_tf32 = True
        torch.use_deterministic_algorithms(True)
        try:
            yield
        finally:
            torch.use_deterministic_algorithms(False)
        assert torch.backends.cuda.matmul.allow_tf32

    return context
