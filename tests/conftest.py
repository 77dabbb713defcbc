import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of public corpora, which is no part of the repository."""
    beside = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("TENSORPARSE_DATA", beside))
    if not folder.is_dir():
        pytest.skip("the public data is absent; set TENSORPARSE_DATA to its folder")
    return folder


@pytest.fixture
def no_compiler(monkeypatch):
    """Fail the test if this process asks for Numba. Another process says that it cannot have it."""
    monkeypatch.delenv("TENSORPARSE_KERNELS", raising=False)
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    monkeypatch.setattr(
        "tensorparse.dense.fused.choice._numba_works", lambda: pytest.fail("it waits for Numba")
    )


@pytest.fixture
def threads():
    """Sets PyTorch's number of threads until the test ends."""
    import torch

    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
