"""One-to-one word alignments under a bracketing inversion transduction grammar."""

import math
from collections.abc import Sequence

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorparse.dense.grammar import DenseGrammar
from tensorparse.dense.itg.best import best_alignments
from tensorparse.dense.itg.factors import Factors
from tensorparse.dense.itg.grammar import itg_grammar
from tensorparse.dense.itg.kernel import ITGKernel
from tensorparse.dense.itg.reference import log_partition
from tensorparse.dense.itg.trees import Bracketing, alignment_tree, bracket
from tensorparse.dense.kernel import Kernel, Scores, exact_log_partition
from tensorparse.dense.trees import Constituent
from tensorparse.distributions.arguments import Argument, Lengths
from tensorparse.distributions.dense import DenseDerivations
from tensorparse.distributions.derivations import gradients
from tensorparse.structures.multitree import Multitree
from tensorparse.tensors.uncompiled import eager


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

    @eager
    def __init__(
        self,
        links: Float[Tensor, "B N M"],
        source_nulls: Float[Tensor, "B N"],
        target_nulls: Float[Tensor, "B M"],
        lengths: Lengths | None = None,
        *,
        straight: float | Float[Tensor, "*B"] = 0.0,
        inverted: float | Float[Tensor, "*B"] = 0.0,
    ) -> None:
        arguments = [
            Argument("links", links, "B N M"),
            Argument("source_nulls", source_nulls, "B N"),
            Argument("target_nulls", target_nulls, "B M"),
            Argument("straight", straight, "(B)"),
            Argument("inverted", inverted, "(B)"),
        ]
        super().__init__(arguments, lengths, words=("N", "M"))

    @property
    def _kernel(self) -> Kernel:
        return ITGKernel()

    def _grammar(self, scores: Scores) -> DenseGrammar:
        return itg_grammar(scores)

    def _reference(self, scores: Scores, lengths: Int[Tensor, "B 2"]) -> Float[Tensor, " B"]:
        return log_partition(scores, lengths)

    def _tree(self, constituents: list[Constituent], score: float) -> Multitree:
        spans = [item.spans for item in constituents]
        found = bracket((source[0], target[0]) for source, target in spans if source and target)
        assert found is not None
        n, m = (sum(1 for own in spans if own[component]) for component in (0, 1))
        return alignment_tree(found, range(n), range(m), score)

    def _score_trees(
        self, scores: Scores, trees: Sequence[Multitree | None]
    ) -> Float[Tensor, " B"]:
        found = [
            bracket(tree.links()) if tree is not None and _lengths_of(tree) == lengths else None
            for tree, lengths in zip(trees, self.lengths.tolist(), strict=True)
        ]
        return _score(scores, self.lengths, found)

    def _max(self, scores: Scores, lengths: Int[Tensor, "B 2"]) -> Float[Tensor, " B"]:
        return _score(scores, lengths, _best(scores, lengths))

    def _best(self, scores: Scores, lengths: Int[Tensor, "B 2"]) -> list[Multitree | None]:
        return _trees(scores, lengths, _best(scores, lengths))

    def _mbr(self, scores: Scores, lengths: Int[Tensor, "B 2"]) -> list[Multitree | None]:
        links, source_nulls, target_nulls, *_ = gradients(
            lambda *own: exact_log_partition(self._kernel, self._reference, own, lengths), scores
        )
        gains = 2 * links, source_nulls, target_nulls, *map(torch.zeros_like, scores[3:])
        allowed = [g.where(s > -math.inf, -math.inf) for g, s in zip(gains, scores, strict=True)]
        return _trees(scores, lengths, _best(tuple(allowed), lengths))


def _best(scores: Scores, lengths: Int[Tensor, "B 2"]) -> list[Bracketing | None]:
    with torch.no_grad():
        found = best_alignments(Factors.of(scores, lengths), lengths, scores[0].dtype)
    return [bracket((i, j) for i, j in enumerate(row) if j >= 0) for row in found.tolist()]


def _trees(
    scores: Scores, lengths: Int[Tensor, "B 2"], alignments: list[Bracketing | None]
) -> list[Multitree | None]:
    totals = _score(scores, lengths, alignments).tolist()
    return [
        alignment_tree(found, range(n), range(m), total) if found and total > -math.inf else None
        for found, (n, m), total in zip(alignments, lengths.tolist(), totals, strict=True)
    ]


def _score(
    scores: Scores, lengths: Int[Tensor, "B 2"], alignments: list[Bracketing | None]
) -> Float[Tensor, " B"]:
    """The score of one alignment for each pair; -inf, with no gradient, for None."""
    factors, device = Factors.of(scores, lengths), lengths.device
    places = [(b, *link) for b, own in enumerate(alignments) if own for link in own.links]
    linked = torch.zeros_like(factors.links, dtype=torch.bool)
    linked[torch.tensor(places, dtype=torch.long, device=device).view(-1, 3).unbind(1)] = True
    counts = [own.orientations() if own else (0, 0) for own in alignments]
    nodes = torch.tensor(counts, dtype=torch.long, device=device).view(-1, 2)
    total = (
        factors.links.where(linked, 0).sum((1, 2))
        + factors.source_nulls.masked_fill(linked.any(2), 0).sum(1)
        + factors.target_nulls.masked_fill(linked.any(1), 0).sum(1)
        + (factors.orientations.where(nodes > 0, 0) * nodes).sum(1)
    )
    given = torch.tensor([own is not None for own in alignments], dtype=torch.bool, device=device)
    return total.where(given & (total > -math.inf), -math.inf).to(scores[0].dtype)


def _lengths_of(tree: Multitree) -> list[int]:
    return [len(tree.words(component)) for component in range(len(tree.arrays))]
