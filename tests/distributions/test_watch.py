import torch

from tests.distributions.watch import backward, watched


def test_faults_inside_a_backward_pass_are_seen():
    class Careless(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            return x.clone()

        @staticmethod
        def backward(ctx, gradient):
            torch.zeros(1), gradient.tolist(), gradient[gradient > 0], bool(gradient.sum())
            return gradient

    x = torch.ones(2, requires_grad=True)
    with watched() as log:
        backward(Careless.apply(x))
    assert log.on_default_device == ["zeros"]
    assert len(log.waits) == 3
