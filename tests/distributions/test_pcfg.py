import pytest
import torch

from tensorparse.distributions.low_rank_pcfg import LowRankPCFG
from tensorparse.distributions.pcfg import PCFG
from tensorparse.structures.multitree import Multitree
from tensorparse.structures.production import Terminal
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


def test_log_prob_is_minus_infinity_for_what_is_no_parse():
    def node(label, *children):
        return Multitree((label,), ((tuple(range(1, len(children) + 1)),),), children)

    a, b, c = (node(1, Terminal(0, position)) for position in range(3))
    others = [
        node(0, a, b, c),
        node(0, a, b),
        node(0, node(0, node(0, a, b), c)),
        node(0, node(0, a, b), Terminal(0, 2)),
        node(0, node(1, a, b), c),
        node(0, node(0, a, b), node(0, Terminal(0, 2))),
        node(0, node(0, a, b), node(2, Terminal(0, 2))),
        node("S", node(0, a, b), c),
        node(-1, node(0, a, b), c),
    ]
    dist = PCFG(torch.zeros(1 + len(others), 3, 1), torch.zeros(1, 2, 2), torch.zeros(1))
    found = dist.log_prob([node(0, node(0, a, b), c), *others]).exp()
    assert found.tolist() == pytest.approx([0.5] + [0] * len(others))


def test_log_prob_reads_the_order_of_children_from_the_arrays():
    scores = normal(torch.Generator().manual_seed(0), (1, 4, 3), (2, 5, 5), (2,))
    dist = PCFG(*scores)

    def listed_backwards(tree):
        if len(tree.children) == 1:
            return tree
        return Multitree(
            tree.label, (((2, 1),),), tuple(map(listed_backwards, tree.children))[::-1]
        )

    for tree in dist.topk(20)[0]:
        wanted = tree.score - dist.log_partition().item()
        assert dist.log_prob([listed_backwards(tree)]).item() == pytest.approx(wanted)


def test_mbr_keeps_to_the_grammar():
    # The likeliest preterminals are the first on both words, and no rule has that pair.
    rules = torch.full((1, 4, 4), -torch.inf)
    rules[0, 1, 2], rules[0, 2, 1], rules[0, 1, 3], rules[0, 3, 1] = 0.2, 0.1, 0.0, 0.0
    (tree,) = PCFG(torch.zeros(1, 2, 3), rules, torch.zeros(1)).mbr()
    assert str(tree) == "(#0 (#1 #0) (#2 #1))"


@pytest.mark.parametrize("words", [0, 1])
def test_a_batch_too_short_for_any_parse(words):
    terms = torch.zeros(2, words, 1, requires_grad=True)
    factors = torch.zeros(1, 3), torch.zeros(2, 3), torch.zeros(2, 3)
    full = PCFG(terms, torch.zeros(1, 2, 2), torch.zeros(1))
    for dist in full, LowRankPCFG(terms, *factors, torch.zeros(1)):
        assert dist.log_partition().tolist() == dist.max().tolist() == [-torch.inf] * 2
        assert not any(counts.any() for counts in (*dist.marginals(), dist.entropy(), dist.count()))
        assert dist.argmax() == dist.mbr() == [None, None]
        assert dist.sample(2) == dist.topk(2) == [[], []]
