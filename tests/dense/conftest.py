import pytest

from tensorparse.dense.fused.choice import kernels


@pytest.fixture(params=["tensors", "fused"])
def each_implementation(request):
    with kernels(request.param):
        yield request.param
