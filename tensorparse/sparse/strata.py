"""An order of evaluation for the items of one size, among which there may be cycles."""

import torch
from jaxtyping import Int64
from torch import Tensor

from tensorparse.tensors.ragged import where_true

#: The block of a node that lies on no cycle.
ACYCLIC = -1


def rank_nodes(
    heads: Int64[Tensor, " pairs"], tails: Int64[Tensor, " pairs"], count: int
) -> tuple[Int64[Tensor, " count"], Int64[Tensor, " count"]]:
    """A rank and a block for each node, given which nodes depend on which.

    >>> rank_nodes(torch.tensor([1, 1, 2, 3]), torch.tensor([0, 2, 1, 2]), 4)
    (tensor([0, 2, 2, 3]), tensor([-1,  1,  1, -1]))

    `heads[k]` depends on `tails[k]`. In the result, a node depends only on lower ranks and on its
    own block. Nodes that depend on no others are taken away in rounds, and then those on which no
    others depend. What is left lies on or between cycles, and its connected parts are the blocks.
    """
    ranks, blocks = heads.new_zeros(count), heads.new_full((count,), ACYCLIC)
    # From below: a node's rank rises for as long as the rank of one of its tails does.
    rounds = 0
    while len(heads):
        rounds += 1
        ranks.index_fill_(0, heads, rounds)
        blocked = where_true(ranks.index_select(0, tails) == rounds)
        if len(blocked) == len(heads):
            break
        heads, tails = heads[blocked], tails[blocked]
    # From above: set aside the nodes that no remaining node depends on.
    above = []
    while len(heads):
        needed = torch.zeros_like(ranks, dtype=torch.bool).index_fill_(0, tails, True)[heads]
        if bool(needed.all()):
            break
        above.append(heads[~needed])
        heads, tails = heads[needed], tails[needed]
    for rank, nodes in enumerate(reversed(above), rounds + 1):
        ranks.index_fill_(0, nodes, rank)
    if len(heads):
        blocks[heads] = _connected_parts(heads, tails)
    return ranks, blocks


def _connected_parts(
    heads: Int64[Tensor, " pairs"], tails: Int64[Tensor, " pairs"]
) -> Int64[Tensor, " pairs"]:
    """For each pair, the lowest node that it is connected to."""
    nodes, (heads, tails) = torch.stack([heads, tails]).unique(return_inverse=True)
    lowest = torch.arange(len(nodes), device=nodes.device)
    while True:
        of_heads, of_tails = lowest[heads], lowest[tails]
        if torch.equal(of_heads, of_tails):
            return nodes[of_heads]
        # Union-find: hook the higher root of each pair under the lower, then shorten the paths.
        higher, lower = torch.maximum(of_heads, of_tails), torch.minimum(of_heads, of_tails)
        lowest.scatter_reduce_(0, higher, lower, "amin")
        while not torch.equal(further := lowest[lowest], lowest):
            lowest = further
