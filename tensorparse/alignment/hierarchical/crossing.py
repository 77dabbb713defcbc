"""Pruning for the hierarchical aligner: few links may leave a constituent."""

from dataclasses import dataclass

from jaxtyping import Bool, Float, Int64
from torch import Tensor
from torch.nn.functional import pad

from tensorparse.alignment.hierarchical.source_forest import SourceForest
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
        return cls(sums, tolerance + (sums - sums.cummax(1).values).amin(1))

    @property
    def may_be_inactive(self) -> Bool[Tensor, " nodes"]:
        return self.room >= 0

    def allow(
        self,
        nodes: Int64[Tensor, " items"],
        begins: Int64[Tensor, "items pieces"],
        ends: Int64[Tensor, "items pieces"],
    ) -> Bool[Tensor, " items"]:
        rows = nodes[:, None] * self.sums.shape[1]
        added = self.sums.take(rows + ends) - self.sums.take(rows + begins)
        return added.sum(1) <= self.room.take(nodes)
