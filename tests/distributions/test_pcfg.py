import torch

from tensorparse.distributions.pcfg import PCFG
from tests.distributions.binary_trees import normal, own, parses
from tests.distributions.invariants import Invariants


class TestPCFG(Invariants):
    """Rules for each sentence, shared roots, and labelled spans."""

    def scores(self, size, generator):
        preterminals = 1 if size == self.size else 4
        symbols = 2 + preterminals
        shapes = (3, size, preterminals), (3, 2, symbols, symbols), (2,), (3, size + 1, size + 1, 2)
        return normal(generator, *shapes), torch.tensor([size, size - 1, 2])

    def build(self, scores, lengths):
        return PCFG(*scores[:3], lengths, spans=scores[3])

    def derivations(self, scores, lengths, b):
        terms, rules, roots, spans = scores
        return parses(terms[b], own(rules, 3, b), own(roots, 1, b), spans[b], int(lengths[b]))
