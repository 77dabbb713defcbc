"""The inside and outside passes of an ITG on real numbers, with a bound on their error.

Balanced weights need no scale per cell, but they can still fall out of the range of their type.
So every leaf, and the root as seen from every item, is lifted by a tiny floor, which also keeps
denormal numbers out of the products. All results are then upper bounds, and the floor's share in
them is at most the floor times the sum of all inside and outside values.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from tensorparse.dense.itg.factors import Factors, null_counts, null_runs
from tensorparse.dense.itg.ring import Ring

# What stands for a weight of 1 in a product, and the least weight.
_ONE_AND_FLOOR = {torch.float32: (2.0**112, 2.0**-114), torch.float64: (2.0**960, 2.0**-980)}


class Counts(NamedTuple):
    """Expected counts. `error` bounds what the floor adds to the probability of any event."""

    links: Float[Tensor, "B N M"]
    source_nulls: Float[Tensor, "B N"]
    target_nulls: Float[Tensor, "B M"]
    error: Float[Tensor, " B"]


class Chart:
    """The inside values of a batch of balanced factors. The other methods go on from there."""

    def __init__(self, factors: Factors, space: list[Tensor]) -> None:
        dtype = space[0].dtype
        self.factors, self.dtype, self.wide = factors, dtype, factors.links.dtype
        self.one, self.floor = _ONE_AND_FLOOR[dtype]
        self.n, self.m = n, m = factors.links.shape[1:]
        spans = factors.links.new_ones(m + 1, m + 1, dtype=dtype).triu(1)

        # A leaf is the nulls of its source words but the last, times its `leaf_ends`.
        source_runs = null_runs(factors.source_nulls)
        self.source_runs = self._floored(source_runs).to(dtype)
        links = (self._floored(pad(factors.links, (1, 0))) * self.one).to(dtype).transpose(0, 1)
        target_runs = self._floored(pad(null_runs(factors.target_nulls), (1, 0, 0, 1))).to(dtype)
        self.leaf_ends = links.contiguous()[:, :, None, :] * target_runs
        self.leaf_ends.clamp_(min=self.floor * self.one).mul_(spans)
        # What its own floor and those of its factors can add to a leaf.
        link, run = factors.links.amax((1, 2)).exp(), source_runs.amax((1, 2)).exp()
        self.leaf_error = (1 + link + run * (2 + link)) * self.floor

        self.orientations = factors.orientations.exp().to(dtype).T[:, :, None, None] * spans
        self.lift = spans * (self.floor * self.one)
        self.ring = Ring(len(factors.links), n, m, self.one, space)
        self._inside()
        # The log weights of the derivations by their last linked words, and of all of them.
        self.tails = factors.tails()
        tops = self.ring.any[0, :, :, 0, 1:].to(self.wide)
        self.roots = tops.log() + self.tails + factors.root[:, None, None]
        self.total = torch.logaddexp(self.roots.logsumexp((1, 2)), factors.empty())
        # From a product of an inside and an outside value to a probability.
        self.share = (factors.root - self.total).exp()

    def log_partition(self) -> Float[Tensor, " B"]:
        return self.total + self.factors.offset

    def prior_error(self) -> Float[Tensor, " B"]:
        """The floor's share of the total if no outside value is above 1, as after balancing."""
        return math.comb(self.n + 1, 2) * math.comb(self.m + 1, 2) * self.leaf_error * self.share

    def counts(self) -> Counts:
        """Run the outside pass."""
        self._outside()
        n, batch = self.n, len(self.total)
        # The outside cells of the spans that end at one word lie side by side, narrowest last.
        cells = self.ring.any_t.flatten(3).flatten(0, 1)
        leaf_ends = pad(self.leaf_ends.flatten(2), (0, 0, 0, 0, 1, 0)).flatten(0, 1)
        by_slot = self._by_slot(self.source_runs)
        ends_outside = torch.bmm((by_slot * self.one).view(-1, 1, n), cells)
        probes = torch.stack([leaf_ends, torch.ones_like(leaf_ends)], 1)
        runs_outside, sums = torch.bmm(probes, cells.mT).view(n + 1, batch, 2, n).unbind(2)

        share = self.share[:, None, None]
        leaves = ends_outside[batch:].view_as(self.leaf_ends).to(self.wide) / self.one
        leaves.mul_(self.leaf_ends).mul_(share / self.one)
        source_leaves = self._by_span(runs_outside).to(self.wide) / self.one * self.source_runs
        roots = (self.roots - self.total[:, None, None]).exp()
        empty = (self.factors.empty() - self.total).exp()[:, None]
        return Counts(
            leaves.sum(2)[:, :, 1:].transpose(0, 1),
            null_counts(source_leaves * share) + _before(roots.sum(2)) + empty,
            null_counts(leaves.sum(0)[:, :-1, 1:]) + _before(roots.sum(1)) + empty,
            sums.sum((0, 2), dtype=self.wide) * self.leaf_error * self.share,
        )

    def node_counts(self) -> Float[Tensor, "B 2"]:
        """The expected numbers of straight and of inverted nodes, after `counts`. Uses up the ring.

        Each node has one right child, which is not of the node's orientation. Seen from the ring,
        those are the items of that kind on the inside of a span, less those on its outside.
        """
        ring = self.ring
        products = ring.not_straight.mul_(ring.any_t), ring.not_inverted_t.mul_(ring.any)
        sums = torch.stack([product.flatten(3).sum(3) for product in products], 3).to(self.wide)
        signs = 2 * self._by_slot(torch.ones_like(self.source_runs)) - 1
        counts = (sums * signs[..., None]).sum((0, 2)) / self.one * self.share[:, None]
        # The difference leaves a residue, which a score such as -1e30 would blow up in an entropy.
        return counts.where(self.orientations[:, :, 0, 1].T > 0, 0)

    def _inside(self) -> None:
        straight, inverted = self.orientations
        for width in range(1, self.n + 1):
            runs = self.source_runs.diagonal(width - 1, 1, 2).T[:, :, None, None]
            leaves = torch.addcmul(self.lift, runs, self.leaf_ends[width - 1 :])
            self.ring.compose(width, 0, width, leaves.contiguous(), straight, inverted)

    def _outside(self) -> None:
        straight, inverted = self.orientations.mT.contiguous()
        lift = self.lift.T.contiguous().expand_as(self.leaf_ends)
        tails = (self.tails.exp() * self.one).to(self.dtype)
        for width in range(1, self.n + 1):
            start = self.n + 1 - width
            roots = lift[:width].clone(memory_format=torch.contiguous_format)
            roots[0, :, 1:, 0].add_(tails[:, start - 1])
            self.ring.compose(width, start, 0, roots, straight, inverted)

    def _by_slot(self, spans: Float[Tensor, "B first last"]) -> Float[Tensor, "N+1 B N"]:
        """Values of source spans, each where `ring.any` has its outside cell; 0 elsewhere."""
        ends = torch.arange(self.n + 1, device=spans.device)[:, None]
        firsts = ends + ends[:-1].T - self.n
        values = spans[:, firsts.clamp(min=0), (ends - 1).clamp(min=0)].where(firsts >= 0, 0)
        return values.transpose(0, 1).contiguous()

    def _by_span(self, slots: Float[Tensor, "N+1 B N"]) -> Float[Tensor, "B first last"]:
        """The reverse of `_by_slot`."""
        n = self.n
        words = torch.arange(n, device=slots.device)
        places = (n - 1 - words + words[:, None]).clamp(max=n - 1)
        return slots[words + 1, :, places].permute(2, 0, 1).triu()

    def _floored(self, log_weights: Tensor) -> Tensor:
        return log_weights.clamp(min=math.log(self.floor)).exp()


def _before(last_linked: Float[Tensor, "B N"]) -> Float[Tensor, "B N"]:
    """The probability that the last linked word comes before each word."""
    return pad(last_linked[:, :-1], (1, 0)).cumsum(1)
