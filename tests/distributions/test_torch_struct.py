"""PCFG and SpanCRF agree with torch-struct."""

import pytest
import torch
from torch.testing import assert_close

from tensorparse.distributions.pcfg import PCFG
from tensorparse.distributions.span_crf import SpanCRF
from tensorparse.structures.multitree import Multitree
from tests.distributions.binary_trees import normal
from tests.distributions.enumeration import leaves, seeded

torch_struct = pytest.importorskip("torch_struct")
pytestmark = pytest.mark.filterwarnings("ignore:.*arg_constraints")
LENGTHS = torch.tensor([9, 6, 2])


def nodes(trees):
    return {
        (b, *span.boundaries, *node.label)
        for b, tree in enumerate(trees)
        for node, (span,) in tree.spans()
        if isinstance(node, Multitree)
    }


def test_pcfg():
    scores = leaves(normal(seeded(), (3, 9, 5), (3, 4, 9, 9), (3, 4)), torch.float32)
    ours = PCFG(*scores, LENGTHS, spans=torch.zeros(3, 10, 10, 4))
    theirs = torch_struct.SentCFG(scores, LENGTHS)
    assert_close(ours.log_partition(), theirs.partition)
    assert_close(ours.max(), theirs.max)
    assert_close(ours.marginals()[:3], theirs.marginals[:3])
    # Their spans are indexed by width - 2 and start.
    for width in range(2, 10):
        spans = ours.marginals()[3].diagonal(width, 1, 2).mT
        assert_close(spans, theirs.marginals[3][:, width - 2, : 10 - width])
    words, _, _, phrases = (part.nonzero().tolist() for part in theirs.argmax)
    wanted = {(b, i, i + 1, 4 + tag) for b, i, tag in words}
    wanted |= {(b, i, i + extra + 2, label) for b, extra, i, label in phrases}
    assert nodes(ours.argmax()) == wanted


def test_span_crf():
    (scores,) = leaves(normal(seeded(), (3, 10, 10, 5)), torch.float32)
    ours, theirs = SpanCRF(scores, LENGTHS), torch_struct.TreeCRF(scores[:, :-1, 1:], LENGTHS)
    assert_close(ours.log_partition(), theirs.partition)
    assert_close(ours.max(), theirs.max)
    assert_close(ours.entropy(), theirs.entropy)
    assert_close(ours.marginals()[0][:, :-1, 1:], theirs.marginals)
    wanted = {(b, i, j + 1, label) for b, i, j, label in theirs.argmax.nonzero().tolist()}
    assert nodes(ours.argmax()) == wanted
