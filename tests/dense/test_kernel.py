import math

import torch
from torch.testing import assert_close

from tensorparse.dense.kernel import Inside, exact_log_partition


class SumOfProducts:
    """log Σ exp(a + b) in real numbers, which underflows when the two disagree enough."""

    def __init__(self):
        self.calls = []

    def inside(self, scores, lengths, needed):
        self.calls.append((scores[0].dtype, len(lengths), needed))
        terms = scores[0].exp() * scores[1].exp()
        totals = terms.sum(1)
        possible = (scores[0] + scores[1] > -math.inf).any(1)
        inexact = possible & (totals < torch.finfo(totals.dtype).tiny * 1e10)
        return Inside(totals.log(), inexact, (terms / totals[:, None].clamp(min=1e-300),))

    def outside(self, scores, lengths, saved, weights, needed):
        gradient = saved[0].nan_to_num() * weights[:, None]
        return gradient, gradient

    def reference(self, scores, lengths):
        self.calls.append(("reference", len(lengths)))
        return (scores[0] + scores[1]).logsumexp(1)


def test_inexact_sentences_are_redone_in_float64_and_then_in_log_space():
    own = torch.tensor([[0.0, -1], [-200, -201], [-2000, -2001], [-math.inf] * 2]).requires_grad_()
    shared = torch.zeros(1, 2, requires_grad=True)
    kernel = SumOfProducts()
    found = exact_log_partition(kernel, kernel.reference, (own, shared), torch.ones(4))
    both = True, True
    assert kernel.calls == [(torch.float32, 4, both), (torch.float64, 2, both), ("reference", 1)]
    assert_close(found, own.logsumexp(1))
    found.sum().backward()
    assert_close(own.grad, own.softmax(1).nan_to_num())
    assert_close(shared.grad, own.grad.sum(0, keepdim=True))


def test_the_reference_runs_only_when_a_gradient_is_differentiated():
    scores = torch.tensor([[0.0, -1.0]], requires_grad=True)
    kernel = SumOfProducts()
    found = exact_log_partition(kernel, kernel.reference, (scores, scores), torch.ones(1))
    (first,) = torch.autograd.grad(found, scores, create_graph=True)
    assert len(kernel.calls) == 1
    (second,) = torch.autograd.grad(first[0, 0], scores)
    assert kernel.calls[1:] == [("reference", 1)]
    share = torch.tensor(2.0).sigmoid()
    assert_close(second, 4 * share * (1 - share) * torch.tensor([[1, -1]]))
