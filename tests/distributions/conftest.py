import pytest

from tensorparse.dense.fused.choice import kernels


@pytest.fixture(autouse=True, params=["tensors", "fused"])
def each_implementation(request):
    with kernels(request.param):
        yield request.param
