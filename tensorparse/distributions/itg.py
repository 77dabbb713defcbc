"""One-to-one word alignments under a bracketing inversion transduction grammar."""

import math
from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from tensorparse.dense.itg.trees import alignment_tree, bracket
from tensorparse.dense.itg_readout import alignment_parts, alignments_of
from tensorparse.dense.moments import moments
from tensorparse.dense.readout import Selection
from tensorparse.dense.request import Request
from tensorparse.distributions.arguments import Argument, Lengths
from tensorparse.distributions.dense import DenseDerivations, sum_parts
from tensorparse.structures.multitree import Multitree


class ITG(DenseDerivations):
    """The alignments that straight and inverted bracketings allow, each with one derivation.

    >>> links = torch.tensor([[[-9.0, 0.0, -9.0], [0.0, -9.0, -9.0]]])
    >>> alignments = ITG(links, torch.full((1, 2), -2.0), torch.full((1, 3), -2.0))
    >>> alignments.argmax()[0].links(), alignments.count().item()
    ([(0, 1), (1, 0)], 13.0)

    An alignment scores its `links`, the `source_nulls` and `target_nulls` of its unlinked words,
    and `straight` or `inverted` for each of the k - 1 nodes that join its k links. Those two are
    numbers, or tensors of shape [] or [B].

    In a multitree every label is 0 and a word is its position. `log_prob` takes any multitree over
    the pair's words for the alignment that its `links()` give. `mbr` gives the alignment with the
    most words rightly linked or rightly left unlinked, in expectation.
    """

    _structure = "itg"

    def __init__(
        self,
        links: Float[Tensor, "B N M"],
        source_nulls: Float[Tensor, "B N"],
        target_nulls: Float[Tensor, "B M"],
        lengths: Lengths | None = None,
        *,
        straight: float | Float[Tensor, "*B"] = 0.0,
        inverted: float | Float[Tensor, "*B"] = 0.0,
        checked: bool = True,
    ) -> None:
        arguments = [
            Argument("links", links, "B N M"),
            Argument("source_nulls", source_nulls, "B N"),
            Argument("target_nulls", target_nulls, "B M"),
            Argument("straight", straight, "(B)"),
            Argument("inverted", inverted, "(B)"),
        ]
        super().__init__(arguments, lengths, ("N", "M"), checked)

    def _select(self, request: Request, selection: Selection) -> list[list[Multitree]]:
        return _alignment_trees(request, *alignments_of(request, selection))

    def _least_risk(self, request: Request) -> list[list[Multitree]]:
        links, *nulls = moments("itg", request._replace(wanted=(0, 1, 2))).counts
        gains = 2 * links, *nulls, *map(torch.zeros_like, request.scores[3:])
        allowed = tuple(
            x.where(own > -math.inf, -math.inf)
            for x, own in zip(gains, request.scores, strict=True)
        )
        safest = alignments_of(request._replace(scores=allowed), Selection(1))
        return _alignment_trees(request, *safest)

    def _score_trees(
        self, scores: list[Tensor], trees: Sequence[Multitree | None]
    ) -> Float[Tensor, " B"]:
        rows = []
        for tree, lengths in zip(trees, self.lengths.tolist(), strict=True):
            found = None
            if tree is not None and _lengths_of(tree) == lengths:
                found = bracket(tree.links())
            targets = dict(found.links if found else ())
            nodes = found.orientations() if found else (0, 0)
            linked = [targets.get(i, -1) for i in range(scores[0].shape[1])]
            rows.append([bool(found), *nodes, *linked])
        table = self.lengths.new_tensor(rows).view(len(rows), 1, 3 + scores[0].shape[1])
        found_trees = table[..., 0] > 0
        parts = alignment_parts(found_trees, table[..., 3:], table[..., 1:3], self._request(scores))
        totals = sum_parts(scores, parts)
        return totals.where(found_trees & (totals > -math.inf), -math.inf)[:, 0]


def _alignment_trees(
    request: Request, found: Tensor, targets: Tensor, nodes: Tensor
) -> list[list[Multitree]]:
    parts = alignment_parts(found, targets, nodes, request)
    totals = sum_parts(request.scores, parts).where(found, -math.inf)
    trees: list[list[Multitree]] = []
    for (n, m), rows, own_totals in zip(
        request.lengths.tolist(), targets.tolist(), totals.tolist(), strict=True
    ):
        trees.append([])
        for row, total in zip(rows, own_totals, strict=True):
            if total > -math.inf and (
                nested := bracket((i, j) for i, j in enumerate(row) if j >= 0)
            ):
                trees[-1].append(alignment_tree(nested, range(n), range(m), total))
    return trees


def _lengths_of(tree: Multitree) -> list[int]:
    return [len(tree.words(component)) for component in range(len(tree.arrays))]
