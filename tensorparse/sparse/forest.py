"""The packed forest: every derivation of the goals, as index tensors."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from jaxtyping import Bool, Int64
from torch import Tensor

from tensorparse.sparse.items import Items


class Cycles(NamedTuple):
    """The dependencies inside a stratum, whose nodes count from 0 here."""

    left: Int64[Tensor, " edges"]  # -1 where the tail is below the stratum
    right: Int64[Tensor, " edges"]
    block: Int64[Tensor, " nodes"]  # nodes of different blocks do not depend on each other
    place: Int64[Tensor, " nodes"]  # the node's position in its block
    blocks: int
    width: int  # of the largest block

    @property
    def inner(self) -> Bool[Tensor, " edges"]:
        """Which edges have a tail inside the stratum."""
        return (self.left >= 0) | (self.right >= 0)


class Stratum(NamedTuple):
    """Nodes that are evaluated together, and the edges into them."""

    nodes: slice
    edges: slice
    heads: Int64[Tensor, " edges"]  # counted from the stratum's first node
    # Each edge's left, right and term node, with the unit in place of one inside the stratum.
    tails: tuple[Int64[Tensor, " edges"], Int64[Tensor, " edges"], Int64[Tensor, " edges"]]
    cycles: Cycles | None

    @property
    def count(self) -> int:  # type: ignore[override]
        """How many nodes it has."""
        return self.nodes.stop - self.nodes.start


@dataclass(frozen=True, eq=False, repr=False)
class Forest:
    """A hypergraph that holds no weights, so any semiring and any weights can evaluate it.

    Its nodes are the unit, the terms, the `items`, and a root for each input, in that order.
    Edge e derives `heads[e]` from `left[e]`, `right[e]` and `terms[e]`, any of which may be the
    unit. Edges are sorted by head, and `offsets` tells where each node's begin. The first edges
    have no tails: each makes one of the `axioms` an alternative of a term. The edges into a root
    come from its goal items.
    """

    items: Items
    first_item: int
    sentences: Int64[Tensor, " nodes"]
    heads: Int64[Tensor, " edges"]
    left: Int64[Tensor, " edges"]
    right: Int64[Tensor, " edges"]
    terms: Int64[Tensor, " edges"]
    axioms: Int64[Tensor, " axioms"]
    offsets: Int64[Tensor, " nodes+1"]
    strata: list[Stratum]  # of the items and the roots
    logic_terms: Int64[Tensor, " terms"] | None = None  # the logic's number for each term node

    @property
    def nodes(self) -> int:
        """How many nodes there are."""
        return len(self.sentences)

    @property
    def item_nodes(self) -> slice:
        """The nodes of `items`."""
        return slice(self.first_item, self.first_item + len(self.items))

    @property
    def roots(self) -> slice:
        """The node of each input."""
        return slice(self.item_nodes.stop, self.nodes)

    @cached_property
    def axiom_sentences(self) -> Int64[Tensor, " axioms"]:
        """The input that each axiom belongs to."""
        return self.sentences[self.heads[: len(self.axioms)]]

    @cached_property
    def node_ranks(self) -> Int64[Tensor, " nodes"]:
        """An order of each input's nodes that does not depend on the batch, to break ties in."""
        ranks = torch.arange(self.nodes, device=self.heads.device)
        ranks[self.item_nodes] = self.first_item + self.items.ranks()
        return ranks

    @property
    def cyclic(self) -> bool:
        """Whether some item is derived from itself."""
        return any(stratum.cycles for stratum in self.strata)

    def __repr__(self) -> str:
        inferences = len(self.heads) - len(self.axioms)
        return f"<Forest of {len(self.items):,} items and {inferences:,} inferences>"
