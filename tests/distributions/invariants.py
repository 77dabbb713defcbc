"""What holds for every dense distribution. A structure's tests subclass `Invariants`."""

import copy
import math
import pickle

import pytest
import torch
from torch.testing import assert_close

from tensorparse.distributions.values import real_entries
from tensorparse.errors import InputError
from tensorparse.semirings import (
    Viterbi,
)
from tests.distributions.enumeration import (
    INF,
    AgainstEnumeration,
    PlainLog,
    forbid,
    grad,
    leaves,
    seeded,
)


class Invariants(AgainstEnumeration):
    #: The longest input that is compared with the general chart.
    larger_size = 9

    def test_first_and_second_derivatives(self):
        listed = self.case()

        def log_partition(*scores):
            return self.build(scores, listed.lengths).log_partition().clamp(min=-1e9)

        assert torch.autograd.gradcheck(log_partition, listed.scores, fast_mode=True)
        assert torch.autograd.gradgradcheck(log_partition, listed.scores, fast_mode=True)

    # Hard inputs.

    def with_nan_padding(self, scores, lengths):
        dist = self.build(scores, lengths)
        signature, given = dist._signature, zip(dist._signature.axes, dist._values, strict=True)
        return [
            own.where(real_entries(own.shape, axes, signature.words, signature.lengths), math.nan)
            for axes, own in given
            if isinstance(own, torch.Tensor)
        ]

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
        padded = self.with_nan_padding(scores, lengths)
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
