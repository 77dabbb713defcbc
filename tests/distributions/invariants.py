"""What holds for every dense distribution. A structure's tests subclass `Invariants`."""

import copy
import functools
import math
import pickle
from collections import Counter

import pytest
import torch
from torch.testing import assert_close

from tensorparse.errors import InputError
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
from tests.distributions.watch import backward, watched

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


class Invariants:
    #: The longest input that is enumerated: aim at a few hundred derivations in the batch.
    size = 4
    #: The longest input that is compared with the general chart.
    larger_size = 9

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

    # Against enumeration.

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

    def test_first_and_second_derivatives(self):
        listed = self.case()

        def log_partition(*scores):
            return self.build(scores, listed.lengths).log_partition().clamp(min=-1e9)

        assert torch.autograd.gradcheck(log_partition, listed.scores, fast_mode=True)
        assert torch.autograd.gradgradcheck(log_partition, listed.scores, fast_mode=True)

    # Hard inputs.

    @pytest.mark.parametrize("forbidden", [0.0, 0.8])
    @pytest.mark.parametrize("scale", [1, 40, 3000])
    def test_extreme_scores_and_nan_padding(self, scale, forbidden):
        scores, lengths = self.scores(self.larger_size, seeded(2))
        scores = [(score * scale).float() for score in scores]
        # Thin out the rules, if there are any. With 80% of the words' scores gone, nothing parses.
        thinned = max(range(len(scores)), key=lambda i: (scores[i].dim(), i))
        scores[thinned] = forbid(scores, forbidden, 2)[thinned]
        exact = leaves(scores)
        wanted = self.build(exact, lengths).value(PlainLog())
        counts = grad(wanted, exact)
        masks = [real for real in self.build(exact, lengths)._signature._real]
        given = [isinstance(value, torch.Tensor) for value in self.build(exact, lengths)._values]
        masks = [real for real, is_given in zip(masks, given, strict=True) if is_given]
        padded = [
            s if m is None else s.where(m, math.nan) for s, m in zip(scores, masks, strict=True)
        ]
        assert padded[0].isnan().any()
        for dtype, rounding in (torch.float32, 1e-5), (torch.float64, 1e-11):
            inputs = leaves(padded, dtype)
            dist = self.build(inputs, lengths)
            found = dist.log_partition()
            assert found.dtype == dtype
            assert_close(found.double(), wanted, rtol=rounding, atol=rounding * scale)
            for ours, theirs in zip(grad(found, inputs), counts, strict=True):
                assert_close(ours.double(), theirs, rtol=20 * rounding, atol=10 * rounding * scale)
            assert_close(dist.exists(), wanted > -INF)
        best = self.build(exact, lengths).value(Viterbi())
        assert_close(dist.max(), best)
        assert_close(dist.log_prob(dist.argmax()), (best - wanted).where(best > -INF, -INF))
        draws = [own[0] if own else None for own in dist.sample(1, seeded())]
        assert_close(dist.log_prob(draws).isfinite(), wanted > -INF)

    def test_an_input_without_a_parse_leaves_the_others_alone(self):
        listed = self.case()
        scores = leaves(listed.scores)
        dist = self.build(self.without_a_parse(scores), listed.lengths)
        for query in dist.log_partition, dist.max:
            values = query()
            assert values[0] == -INF
            own = torch.autograd.grad(values[0], scores, retain_graph=True, materialize_grads=True)
            assert all((gradient == 0).all() for gradient in own)
        assert_close(dist.log_partition()[1:], listed.log_partition[1:])
        assert_close(
            torch.autograd.grad(dist.log_partition().sum(), scores, retain_graph=True),
            grad(listed.log_partition[1:], listed.scores),
        )
        assert not dist.exists()[0] and dist.count()[0] == 0 and dist.entropy()[0] == 0
        assert dist.argmax()[0] is None and dist.mbr()[0] is None
        assert dist.topk(2)[0] == [] and dist.sample(2)[0] == []
        assert all(gradient.isfinite().all() for gradient in grad(dist.entropy(), scores))

    def without_a_parse(self, scores):
        """The scores with no derivation left for the first input."""
        return [scores[0].index_fill(0, torch.tensor(0), -INF), *scores[1:]]

    def test_ties_give_one_valid_tree(self):
        listed = self.case()
        scores = leaves(map(torch.zeros_like, listed.scores))
        dist = self.build(scores, listed.lengths)
        for own, best, top, safest in zip(
            listed.trees, dist.argmax(), dist.topk(4), dist.mbr(), strict=True
        ):
            assert len(set(top)) == min(4, len(own))
            assert {best, safest, *top} <= (set(own) or {None})
        counts = grad(dist.max(), scores)[0]
        assert_close(counts, counts.round())

    def test_an_empty_batch(self):
        listed = self.case()
        batched = [
            axes[:1] == ["B"]
            for axes in self.build(listed.scores, listed.lengths)._signature.axes
            if axes
        ]
        scores = [s[:0] if own else s for s, own in zip(listed.scores, batched, strict=True)]
        dist = self.build(scores, listed.lengths[:0])
        for query in dist.log_partition, dist.max, dist.count, dist.exists, dist.entropy:
            assert query().shape == (0,)
        assert dist.argmax() == dist.topk(2) == dist.sample(2) == dist.mbr() == []
        assert dist.log_prob([]).shape == (0,)
        assert [m.shape for m in dist.marginals()] == [s.shape for s in scores]

    def test_faults_name_the_argument(self):
        listed = self.case()
        signature = self.build(listed.scores, listed.lengths)._signature
        names = [name for name, axes in zip(signature.names, signature.axes, strict=True) if axes]
        for i, name in enumerate(names):
            score = listed.scores[i].detach()
            for wrong in score * math.nan, score + INF, score[None, None], score.long(), "x":
                with pytest.raises(InputError) as error:
                    self.build([*listed.scores[:i], wrong, *listed.scores[i + 1 :]], listed.lengths)
                assert str(error.value).startswith(name)
        for wrong in listed.lengths + 1, -listed.lengths, listed.lengths[1:], listed.lengths / 2:
            with pytest.raises(InputError, match="^lengths"):
                self.build(listed.scores, wrong)

    # Inside a model.

    def everything(self, dist):
        numbers = dist.log_partition(), dist.max(), dist.count(), dist.exists(), dist.entropy()
        numbers += dist.kl(dist), dist.expectation(*dist.scores), *dist.marginals()
        trees = dist.argmax(), dist.topk(2), dist.sample(2, seeded()), dist.mbr()
        return (*numbers, dist.log_prob(trees[0])), trees

    @pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
    def test_without_gradients_and_without_touching_the_inputs(self, mode):
        listed = self.case()
        wanted, trees = self.everything(self.build(listed.scores, listed.lengths))
        with mode():
            scores, lengths = [s.detach().clone() for s in listed.scores], listed.lengths.clone()
            found, found_trees = self.everything(self.build(scores, lengths))
        assert_close(found, wanted)
        assert found_trees == trees
        assert not any(x.requires_grad for x in (*found, *scores))
        assert_close([*scores, lengths], [*listed.scores, listed.lengths], rtol=0, atol=0)

    def test_half_precision_and_autocast_are_computed_in_float32(self):
        listed = self.case()
        half = leaves(listed.scores, torch.bfloat16)
        single = leaves(half, torch.float32)
        wanted, trees = self.everything(self.build(single, listed.lengths))
        with torch.autocast("cpu", torch.bfloat16):
            found, found_trees = self.everything(self.build(half, listed.lengths))
            counts = grad(found[0], half)
        assert_close(found, wanted)
        assert found_trees == trees
        assert_close(counts, [own.bfloat16() for own in grad(wanted[0], single)])

    def test_host_synchronisations_do_not_grow_with_length(self):
        waits = []
        for size in self.size, self.larger_size:
            scores, lengths = self.scores(size, seeded())
            scores = leaves(scores, torch.float32)
            with watched() as log:
                backward(self.build(scores, lengths).log_partition())
            assert not log.on_default_device
            waits.append(log.waits)
        assert waits[0] == waits[1], waits
        assert 1 <= len(waits[0]) <= 4, waits

    def test_no_tensor_is_made_on_the_default_device(self):
        listed = self.case()
        scores = leaves([3000 * score for score in listed.scores], torch.float32)
        with watched() as log:
            numbers, _ = self.everything(self.build(scores, listed.lengths))
            backward(numbers[0] + numbers[1] + numbers[4])
        assert not log.on_default_device

    def test_copies_and_pickles_with_the_model_that_holds_it(self):
        listed = self.case()
        model = torch.nn.Module()
        model.weights = torch.nn.ParameterList(leaves(listed.scores))
        model.dist = self.build(
            [model.weights[0], *(1 * w for w in model.weights[1:])], listed.lengths
        )
        model.dist.log_partition().clamp(min=-1e9).sum().backward()
        for twin in copy.deepcopy(model), pickle.loads(pickle.dumps(model)):
            assert_close(twin.dist.log_partition(), listed.log_partition)
            assert twin.dist.scores[0] is twin.weights[0]

    def test_torch_compile(self):
        listed = self.case()

        def loss(*scores):
            dist = self.build([score * 1 for score in scores], listed.lengths)
            return torch.add(dist.log_partition(), dist.max())

        graphs = []
        torch.compiler.reset()
        found = torch.compile(loss, backend=lambda g, _: graphs.append(g) or g)(*listed.scores)
        assert len(graphs) == 2  # the products before the chart, and the sum after it
        wanted = listed.log_partition + listed.max
        assert_close(found, wanted)
        assert_close(grad(found, listed.scores), grad(wanted, listed.scores))
