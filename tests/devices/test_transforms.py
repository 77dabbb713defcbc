"""The dense distributions under `torch.compile` and `torch.func`, and their operators."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import tensorparse as tp
from tensorparse.dense.derivatives import call
from tensorparse.semirings import Log
from tests.devices.structures import STRUCTURES, gradients, loss_of


class PlainLog(Log):
    """A subclass takes autograd through the chart in log space, and not the operators."""


def compiled(function, backend="eager", **options):
    """The compiled function, and the list of its graphs."""
    graphs = []

    def note(graph, inputs):
        graphs.append(graph)
        return torch._dynamo.lookup_backend(backend)(graph, inputs)

    torch.compiler.reset()
    return torch.compile(function, backend=note, **options), graphs


def test_one_graph_serves_every_length(structure, device):
    def loss(scores, lengths):
        checked = structure(scores, lengths).log_partition()
        return checked + loss_of(structure(scores, lengths, checked=False))

    function, graphs = compiled(loss, fullgraph=True)
    for words in 3, 2:
        scores, lengths = structure.scores(words, device), structure.lengths(words, device)
        for score, other in zip(scores, structure.shapes(3, words + 1), strict=True):
            for axis, size in enumerate(other):
                if size != score.shape[axis]:
                    torch._dynamo.mark_dynamic(score, axis)
        found = function(scores, lengths)
    assert len(graphs) == 1
    wanted = loss(scores, lengths)
    assert_close(found, wanted)
    assert_close(gradients(found, scores), gradients(wanted, scores))


def test_a_compiled_function_checks_its_arguments(device):
    function, _ = compiled(lambda own: tp.SpanCRF(own).log_partition(), "aot_eager", fullgraph=True)
    scores = torch.zeros(1, 3, 3, 2, device=device)
    function(scores)
    with pytest.raises(tp.InputError, match=r"scores\[0, 0, 1, 0\] is NaN"):
        function(scores * torch.nan)


def test_trees_are_read_outside_the_graph(device):
    structure = STRUCTURES["PCFG"]

    def loss(scores):
        parses = structure([2 * score for score in scores])
        return parses.log_prob(parses.argmax()) * 2

    scores = structure.scores(4, device)
    function, graphs = compiled(loss)
    assert_close(function(scores), loss(scores))
    assert sum(len(graph.graph.nodes) for graph in graphs) < 50


@pytest.mark.parametrize(
    ("name", "checked"), [*((name, True) for name in STRUCTURES), ("LowRankPCFG", False)]
)
def test_grad_jvp_and_vmap(name, checked):
    structure = STRUCTURES[name]
    lengths = structure.lengths(3)
    scores, tangents = (structure.scores(3, seed=seed, dtype=torch.float64) for seed in (0, 1))

    def loss(scores):
        return loss_of(structure(scores, lengths, checked=checked)).sum()

    def moved(step):
        return [own + step * tangent for own, tangent in zip(scores, tangents, strict=True)]

    with torch.no_grad():
        slope = (loss(moved(1e-6)) - loss(moved(-1e-6))) / 2e-6
        both = [torch.stack(pair) for pair in zip(scores, tangents, strict=True)]
        mapped_gradients, values = torch.vmap(torch.func.grad_and_value(loss))(both)
        assert_close(values, torch.stack([loss(scores), loss(tangents)]))
        assert_close(torch.func.jvp(loss, (scores,), (tangents,))[1], slope, rtol=1e-6, atol=1e-6)
    found = [own[0] for own in mapped_gradients]
    assert_close(found, gradients(loss(scores), scores))
    along = sum((own * tangent).sum() for own, tangent in zip(found, tangents, strict=True))
    assert_close(along, slope, rtol=1e-6, atol=1e-6)


def test_the_third_order_in_every_mode():
    structure = STRUCTURES["PCFG"]
    terms, rules, roots = (own.detach() for own in structure.scores(3, dtype=torch.float64))
    features = torch.arange(terms.numel()).view_as(terms).sin().double()

    def mean(roots):
        return tp.PCFG(terms, rules, roots).expectation(features, None, None).sum()

    def plain_mean(roots):
        own = terms.clone().requires_grad_()
        total = tp.PCFG(own, rules, roots).value(PlainLog()).sum()
        return (torch.autograd.grad(total, own, create_graph=True)[0] * features).sum()

    wanted = torch.autograd.functional.hessian(plain_mean, roots)
    assert_close(torch.func.hessian(mean)(roots), wanted)
    assert_close(torch.func.jacrev(torch.func.grad(mean))(roots), wanted)
    function, _ = compiled(mean, fullgraph=True)
    assert_close(torch.autograd.functional.hessian(function, roots), wanted)


def test_the_counts_of_a_large_shared_score_are_summed_in_parts(monkeypatch):
    structure = STRUCTURES["PCFG"]
    scores = structure.scores(4)

    def results():
        values = loss_of(structure(scores, structure.lengths(4))) * torch.tensor([1.0, 2, 3])
        return values, gradients(values, scores)

    wanted = results()
    monkeypatch.setattr(call, "_MOST_SHARED_COUNTS", 2 * scores[1].numel())
    assert_close(results(), wanted, rtol=1e-4, atol=1e-4)


class FirstCalls(TorchDispatchMode):
    """Notes the arguments of the first call of each of our operators."""

    def __init__(self):
        super().__init__()
        self.arguments = {}

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation.namespace == "tensorparse":
            self.arguments.setdefault(operation, args)
        return operation(*args, **(kwargs or {}))


def test_every_operator_passes_opcheck():
    low_rank, itg = STRUCTURES["LowRankPCFG"], STRUCTURES["ITG"]
    with FirstCalls() as calls:
        alignments = itg(itg.scores(2, batch=2))
        alignments.entropy(), alignments.kl(alignments), alignments.max()
        parses = low_rank(low_rank.scores(3, batch=2))
        parses.log_partition(), parses.max_marginals()
    assert len(calls.arguments) == 6
    for operation, arguments in calls.arguments.items():
        differentiable = operation.__name__.startswith(("moments", "matrix_product"))

        def leaf(tensor, differentiable=differentiable):
            return tensor.detach().requires_grad_(differentiable and tensor.is_floating_point())

        arguments = torch.utils._pytree.tree_map_only(torch.Tensor, leaf, arguments)
        assert set(torch.library.opcheck(operation, arguments).values()) == {"SUCCESS"}
