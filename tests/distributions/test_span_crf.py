import torch

from tensorparse.distributions.span_crf import SpanCRF
from tests.distributions.binary_trees import all_trees, normal
from tests.distributions.invariants import Invariants


class TestSpanCRF(Invariants):
    size = 3

    def scores(self, size, generator):
        labels = 2 if size == self.size else 12
        return normal(generator, (4, size + 1, size + 1, labels)), torch.tensor([size, 2, 1, 0])

    def build(self, scores, lengths):
        return SpanCRF(*scores, lengths)

    def derivations(self, scores, lengths, b):
        labels = range(scores[0].shape[3])
        for tree, nodes in all_trees(int(lengths[b]), labels, labels):
            yield tree, torch.stack([scores[0][b, *node[:3]] for node in nodes]).sum()
