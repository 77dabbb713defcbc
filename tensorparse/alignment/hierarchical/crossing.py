"""Pruning for the hierarchical aligner: few links may leave a constituent."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float, Int64
from torch import Tensor
from torch.nn.functional import pad

from tensorparse.alignment.hierarchical.source_forest import SourceForest
from tensorparse.formats.links import WordLink
from tensorparse.tensors.running_sums import running_sums


@dataclass(frozen=True)
class Crossings:
    """The expected number of links with just one end in a source node and some target intervals.

    With `mass` the links of the node, that is `mass + Σ (sums[end] - sums[begin])`: a target word
    adds its links to other source words, and takes away its links to the node's own.
    """

    sums: Float[Tensor, "nodes M+1"]
    room: Float[Tensor, " nodes"]
    """The most crossing links that are allowed, less `mass`."""

    @classmethod
    def at_most(
        cls, tolerance: float, forest: SourceForest, links: Float[Tensor, "B N M"]
    ) -> "Crossings":
        """At most `tolerance` links may leave each node."""
        nodes, words = forest.covers.nonzero(as_tuple=True)
        own = links.new_zeros(len(forest.covers), links.shape[2])
        own.index_add_(0, nodes, links[forest.sentences[nodes], words])
        sums = running_sums(links.sum(1)[forest.sentences] - 2 * own)
        return cls(pad(sums, (1, 0)), tolerance - own.sum(1))

    @classmethod
    def near_the_least(
        cls, tolerance: float, forest: SourceForest, links: Float[Tensor, "B N M"]
    ) -> "Crossings":
        """At most `tolerance` more than leave each node with its best interval."""
        sums = cls.at_most(tolerance, forest, links).sums
        return cls(sums, tolerance + _least_rise(sums))

    @property
    def may_be_inactive(self) -> Bool[Tensor, " nodes"]:
        """Whether a node may have no target words, so that all its links leave it."""
        return self.room >= 0

    def allow(
        self,
        nodes: Int64[Tensor, " items"],
        begins: Int64[Tensor, "items pieces"],
        ends: Int64[Tensor, "items pieces"],
    ) -> Bool[Tensor, " items"]:
        """Whether each node may have these target intervals."""
        rows = nodes[:, None] * self.sums.shape[1]
        added = self.sums.take(rows + ends) - self.sums.take(rows + begins)
        return added.sum(1) <= self.room.take(nodes)


def least_crossings(links: Float[Tensor, "B N M"]) -> Float[Tensor, "B N+1 N+1"]:
    """For each span of the source, the expected links that leave it with its best target interval.

    >>> swapped = torch.tensor([[[1.0, 0, 0], [0, 0, 1], [0, 1, 0]]])
    >>> least_crossings(swapped)[0, 0].tolist()
    [0.0, 0.0, 1.0, 0.0]
    """
    # At [b, i, j], the links between the first i source words and the first j target words.
    corners = pad(running_sums(running_sums(links).mT).mT, (1, 0, 1, 0))
    batch, boundaries, _ = corners.shape
    least = links.new_zeros(batch, boundaries, boundaries)
    for begin in range(boundaries):
        own = corners[:, begin:] - corners[:, begin, None]
        sums = corners[:, -1, None] - 2 * own
        least[:, begin, begin:] = own[:, :, -1] + _least_rise(sums)
    return least


def _least_rise(sums: Float[Tensor, "*rows M+1"]) -> Float[Tensor, " *rows"]:
    """The least `sums[end] - sums[begin]` over all intervals, the empty ones included."""
    return (sums - sums.cummax(-1).values).amin(-1)


def link_mask(
    links: Sequence[Sequence[WordLink]], shape: Sequence[int], device: torch.device
) -> Bool[Tensor, "B N M"]:
    """True at the links of each pair."""
    cells = [(b, i, j) for b, line in enumerate(links) for i, j in line]
    mask = torch.zeros(*shape, dtype=torch.bool, device=device)
    mask[torch.tensor(cells, dtype=torch.long, device=device).view(-1, 3).unbind(1)] = True
    return mask


def one_to_one(links: Bool[Tensor, "B N M"]) -> Bool[Tensor, "B N M"]:
    """The links whose words have no other."""
    return links & (links.sum(1, keepdim=True) == 1) & (links.sum(2, keepdim=True) == 1)
