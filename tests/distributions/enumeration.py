"""Every method of `Derivations` against a plain list of the derivations."""

import functools
import math
from collections import Counter

import pytest
import torch
from torch.testing import assert_close

from tensorparse.semirings import (
    Boolean,
    Expectation,
    KBest,
    Log,
    Real,
    Semiring,
    Viterbi,
)
from tensorparse.structures.multitree import Multitree

INF = math.inf


class PlainLog(Semiring):
    """A user's semiring: the three operations and nothing else, so no fast path applies."""

    def lift(self, log_weights):
        return log_weights

    def plus(self, a, b):
        return Log().plus(a, b)

    def times(self, a, b):
        return a + b


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def leaves(scores, dtype=torch.float64):
    return tuple(score.detach().to(dtype).clone().requires_grad_() for score in scores)


def grad(values, scores, **options):
    total = values.where(values.isfinite(), 0).sum() + 0 * scores[0].flatten()[:0].sum()
    return torch.autograd.grad(total, scores, retain_graph=True, materialize_grads=True, **options)


def forbid(scores, share, seed):
    generator = seeded(seed)
    return tuple(
        s.masked_fill(torch.rand(s.shape, generator=generator) < share, -INF) for s in scores
    )


class Enumerated:
    """The derivations of a batch, listed one by one, and what follows from the list."""

    def __init__(self, structure, scores, lengths):
        self.scores, self.lengths = leaves(scores), lengths
        self.trees = [
            {
                tree: score
                for tree, score in structure.derivations(self.scores, lengths, b)
                if score > -INF
            }
            for b in range(len(scores[0]))
        ]
        none = torch.full((1,), -INF, dtype=torch.float64)
        self.weights = [torch.stack(list(own.values())) if own else none for own in self.trees]
        self.log_partition = torch.stack([own.logsumexp(0) for own in self.weights])
        self.max = torch.stack([own.max() for own in self.weights])
        self.count = torch.tensor([len(own) for own in self.trees], dtype=torch.float64)

    def probabilities(self, b):
        return dict(zip(self.trees[b], self.weights[b].softmax(0).tolist(), strict=False))

    @functools.cached_property
    def max_marginals(self):
        """A derivation uses the parts by which its score has a gradient."""
        best = [torch.full_like(own, -INF) for own in self.scores]
        for score in (score for own in self.trees for score in own.values()):
            for found, counts in zip(best, grad(score, self.scores), strict=True):
                found[(counts > 0) & (found < score)] = score.item()
        return tuple(best)

    def cross_entropy(self, q):
        absent = torch.tensor(-INF, dtype=torch.float64)
        values = []
        for b, own in enumerate(self.trees):
            theirs = torch.stack([q.trees[b].get(tree, absent) for tree in own] or [absent])
            if not own or theirs.isinf().any():
                values.append(absent.new_tensor(INF if own else 0))
            else:
                values.append(q.log_partition[b] - self.weights[b].softmax(0) @ theirs)
        return torch.stack(values)


class AgainstEnumeration:
    #: The longest input that is enumerated: aim at a few hundred derivations in the batch.
    size = 4

    def scores(self, size, generator):
        """Standard normal float64 scores, in argument order, and ragged lengths up to `size`.

        There are at least two inputs, the first has a parse, and the first score is batched and
        is used by every derivation.
        """
        raise NotImplementedError

    def build(self, scores, lengths):
        raise NotImplementedError

    def derivations(self, scores, lengths, b):
        """Every multitree of input `b`, once, with its score as a differentiable tensor."""
        raise NotImplementedError

    def parts(self, tree):
        """What `mbr` wants the most of, in expectation."""
        return [(node.label, spans) for node, spans in tree.spans() if isinstance(node, Multitree)]

    @classmethod
    @functools.cache
    def case(cls, seed=0, forbidden=0.0):
        scores, lengths = cls().scores(cls.size, seeded(seed))
        return Enumerated(cls(), forbid(scores, forbidden, seed), lengths)

    @pytest.fixture(params=[0.0, 0.15], ids=["full", "sparse"])
    def both(self, request):
        listed = self.case(0, request.param)
        return self.build(listed.scores, listed.lengths), listed

    def test_sums_and_maxima(self, both):
        dist, listed = both
        assert_close(dist.log_partition(), listed.log_partition)
        assert_close(dist.max(), listed.max)
        assert_close(dist.count(), listed.count, rtol=0, atol=0)
        assert_close(dist.exists(), listed.count > 0)
        assert_close(grad(dist.max(), listed.scores), grad(listed.max, listed.scores))

    def test_marginals(self, both):
        dist, listed = both
        weights = torch.arange(len(dist)) - 0.5
        assert_close(dist.marginals(), grad(listed.log_partition, listed.scores))
        assert_close(
            grad(weights * dist.log_partition(), listed.scores),
            grad(weights * listed.log_partition, listed.scores),
        )

    def test_max_marginals(self, both):
        dist, listed = both
        assert_close(dist.max_marginals(), listed.max_marginals)

    def test_semirings(self, both):
        dist, listed = both
        for semiring in Log(), PlainLog():
            assert_close(dist.value(semiring), listed.log_partition)
        assert_close(dist.value(Real()), listed.log_partition.exp())
        assert_close(dist.value(Viterbi()), listed.max)
        assert_close(dist.value(Boolean()), listed.count > 0)
        padded = [torch.cat([own, own.new_full((3,), -INF)]) for own in listed.weights]
        assert_close(dist.value(KBest(3)), torch.stack([own.topk(3).values for own in padded]))
        means = (listed.log_partition - listed.cross_entropy(listed)).where(listed.count > 0, 0)
        assert_close(dist.value(Expectation())[:, 1], means)

    def test_best_trees(self, both):
        dist, listed = both
        batches = zip(listed.trees, dist.argmax(), dist.topk(5), dist.topk(10**6), strict=True)
        for scores, best, five, every in batches:
            ranked = sorted((score.item() for score in scores.values()), reverse=True)
            assert len(every) == len(scores) and set(every) == set(scores)
            assert len(set(five)) == len(five)
            for trees, k in ([best] if best else [], 1), (five, 5), (every, None):
                assert [tree.score for tree in trees] == pytest.approx(ranked[:k])
                assert [scores[tree].item() for tree in trees] == pytest.approx(ranked[:k])

    def test_samples(self, both):
        dist, listed = both
        draws = 600
        for b, trees in enumerate(dist.sample(draws, seeded())):
            assert len(trees) == (draws if listed.trees[b] else 0)
            if not trees:
                continue
            shares = listed.probabilities(b)
            for tree in trees[:10]:
                assert tree.score == pytest.approx(listed.trees[b][tree].item())
            # Each half alone, so that the order of the draws is tested too. By the inequality of
            # Dvoretzky, Kiefer and Wolfowitz, a gap this wide has a chance of 1 in 10,000.
            for half in trees[: draws // 2], trees[draws // 2 :]:
                counts = Counter(half)
                assert set(counts) <= set(shares)
                for order in list(shares), sorted(shares, key=shares.get):
                    gaps = torch.tensor([counts[t] / len(half) - shares[t] for t in order])
                    assert gaps.cumsum(0).abs().max() < math.sqrt(math.log(2e4) / 2 / len(half))
        assert dist.sample(3, seeded(1)) == dist.sample(3, seeded(1))

    def test_mbr(self, both):
        dist, listed = both
        for b, found in enumerate(dist.mbr()):
            assert (found is None) == (not listed.trees[b])
            parts, marginals = {tree: self.parts(tree) for tree in listed.trees[b]}, Counter()
            for tree, share in listed.probabilities(b).items():
                marginals.update(dict.fromkeys(parts[tree], share))
            gains = {tree: sum(marginals[part] for part in own) for tree, own in parts.items()}
            if found is not None:
                assert gains[found] == pytest.approx(max(gains.values()))
                assert found.score == pytest.approx(listed.trees[b][found].item())

    def test_log_prob(self, both):
        dist, listed = both
        for pick in 0, 7, -1:
            trees = [list(own)[pick % len(own)] for own in self.case().trees if own]
            trees = [trees.pop(0) if own else None for own in self.case().trees]
            wanted = torch.stack(
                [
                    own[tree] - total if tree in own else total.new_tensor(-INF)
                    for own, tree, total in zip(
                        listed.trees, trees, listed.log_partition, strict=True
                    )
                ]
            )
            assert_close(dist.log_prob(trees), wanted)
            assert_close(grad(dist.log_prob(trees), listed.scores), grad(wanted, listed.scores))
        others = [*trees[1:], trees[0]]
        foreign = [tree not in own for tree, own in zip(others, listed.trees, strict=True)]
        assert dist.log_prob(others).isinf().tolist() == foreign and any(foreign)

    def test_entropies(self, both):
        dist, listed = both
        entropy = listed.cross_entropy(listed)
        assert_close(dist.entropy(), entropy)
        assert_close(grad(dist.entropy(), listed.scores), grad(entropy, listed.scores))
        for other in self.case(1), self.case(0, 0.15):
            q, wanted = self.build(other.scores, listed.lengths), listed.cross_entropy(other)
            assert_close(dist.cross_entropy(q), wanted)
            assert_close(kl := dist.kl(q), wanted - entropy)
            scores = listed.scores + other.scores
            assert_close(grad(kl, scores), grad(wanted - entropy, scores))

    def test_expectation(self, both):
        dist, listed = both
        features = self.case(1).scores
        for used in range(len(features)), [0], [len(features) - 1]:
            wanted = [
                sum((grad(total, listed.scores)[i] * features[i]).sum() for i in used)
                for total in listed.log_partition
            ]
            found = dist.expectation(*(f if i in used else None for i, f in enumerate(features)))
            assert_close(found, torch.stack(wanted))
