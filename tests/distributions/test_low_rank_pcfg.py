import torch

from tensorparse.distributions.low_rank_pcfg import LowRankPCFG
from tests.distributions.binary_trees import expand, normal, own, parses
from tests.distributions.invariants import Invariants


class TestLowRankPCFG(Invariants):
    """Factors that are partly shared, and a sentence too short to parse."""

    size, larger_size = 3, 7

    def scores(self, size, generator):
        shapes = (3, size, 2), (2, 3), (3, 4, 3), (4, 3), (3, 2)
        return normal(generator, *shapes), torch.tensor([size, size - 1, 1])

    def build(self, scores, lengths):
        return LowRankPCFG(*scores, lengths)

    def derivations(self, scores, lengths, b):
        terms, *factors, roots = scores
        rules = expand(*(own(factor, 2, b) for factor in factors))
        return parses(terms[b], rules, own(roots, 1, b), None, int(lengths[b]))
