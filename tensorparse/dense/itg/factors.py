"""The scores of an ITG as the factors of its derivations, and their balancing."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad
from torch.special import entr

from tensorparse.dense.kernel import Scores

_BALANCING_ROUNDS = 6
# Less would be added to the links only to be taken off at the root, and round their scores away.
_LEAST_PER_NODE = -50.0
# A little under what uniform scores lose, at any length. It bears on speed alone.
_LOSS_PER_NAT = 0.4


class Factors(NamedTuple):
    """Log weights of a batch. A padding word cannot link, and is unlinked at no cost."""

    links: Float[Tensor, "B N M"]
    source_nulls: Float[Tensor, "B N"]
    target_nulls: Float[Tensor, "B M"]
    orientations: Float[Tensor, "B 2"]  # straight, inverted
    root: Float[Tensor, " B"]  # is in every derivation that has a link
    offset: Float[Tensor, " B"]  # is in every derivation

    @staticmethod
    def of(scores: Scores, lengths: Int[Tensor, "B 2"]) -> "Factors":
        """In float64, so that balancing large scores rounds nothing that matters."""
        wide = torch.float32 if lengths.device.type == "mps" else torch.float64
        links, source_nulls, target_nulls, straight, inverted = (
            score.to(wide).expand(len(lengths), *score.shape[1:]) for score in scores
        )
        sources = torch.arange(links.shape[1], device=links.device) < lengths[:, :1]
        targets = torch.arange(links.shape[2], device=links.device) < lengths[:, 1:]
        zero = links.new_zeros(len(links))
        return Factors(
            links.where(sources[:, :, None] & targets[:, None, :], -math.inf),
            source_nulls.where(sources, 0),
            target_nulls.where(targets, 0),
            torch.stack([straight, inverted], 1),
            zero,
            zero,
        )

    def crop(self, rows: Int[Tensor, " rows"], n: int, m: int) -> "Factors":
        """Some pairs of the batch, of at most n and m words."""
        parts = self.links[:, :n, :m], self.source_nulls[:, :n], self.target_nulls[:, :m], *self[3:]
        return Factors(*(part.index_select(0, rows) for part in parts))

    def transposed(self) -> "Factors":
        """With the components swapped. Each alignment keeps its nodes' orientations."""
        return Factors(self.links.mT, self.target_nulls, self.source_nulls, *self[3:])

    def balanced(self) -> "Factors":
        """The same derivation scores, from factors whose sums over any spans are at most 1.

        Each word is in a derivation exactly once, so a constant can move from its row or column,
        null included, to the offset. Sinkhorn's iteration leaves each row's weights summing to 1
        and no target null above 1; the weights of the good derivations are then not far below 1.
        """
        # k links have k - 1 nodes above them.
        per_node = _finite(self.orientations.detach().amax(1)).clamp(min=_LEAST_PER_NODE)
        links = self.links + per_node[:, None, None]
        with torch.no_grad():
            rows = _finite(_total(links, self.source_nulls, 2))
            for _ in range(_BALANCING_ROUNDS):
                columns = _finite(_total(links - rows[:, :, None], self.target_nulls, 1))
                rows = _finite(_total(links - columns[:, None, :], self.source_nulls, 2))
        return Factors(
            links - rows[:, :, None] - columns[:, None, :],
            self.source_nulls - rows,
            self.target_nulls - columns,
            self.orientations - per_node[:, None],
            self.root - per_node,
            self.offset + rows.sum(1) + columns.sum(1),
        )

    def likely_losses(self) -> Float[Tensor, "B N"]:
        """For balanced factors, a guess at what each source word takes off the log total.

        The more evenly the rows are spread, the less of their product is ITG alignments.
        """
        return _LOSS_PER_NAT * (entr(self.links.exp()).sum(2) + entr(self.source_nulls.exp()))

    def centred(self) -> "Factors":
        """Balanced factors, raised so that their total comes nearer to 1, and may pass it."""
        amounts = self.likely_losses()
        return self._replace(
            links=self.links + amounts[:, :, None],
            source_nulls=self.source_nulls + amounts,
            offset=self.offset - amounts.sum(1),
        )

    def empty(self) -> Float[Tensor, " B"]:
        """The score of the alignment with no links, without the offset."""
        return self.source_nulls.sum(1) + self.target_nulls.sum(1)

    def tails(self) -> Float[Tensor, "B N M"]:
        """The nulls of all the words after each source word and each target word."""
        return _after(self.source_nulls)[:, :, None] + _after(self.target_nulls)[:, None, :]

    def worst(self) -> Float[Tensor, " B"]:
        """A score that no derivation is below, without the offset; inf if a word has no choice."""
        choices = torch.cat([self.links, self.source_nulls[:, :, None]], 2)
        rows = _finite(choices).amin(2).clamp(max=0).sum(1)
        columns = _finite(self.target_nulls).clamp(max=0).sum(1)
        nodes = _finite(self.orientations).amin(1).clamp(max=0) * self.links.shape[1]
        stuck = choices.isinf().all(2).any(1)
        stuck |= (self.links.isinf().all(1) & self.target_nulls.isinf()).any(1)
        return (rows + columns + nodes + self.root.clamp(max=0)).masked_fill(stuck, math.inf)


def null_runs(nulls: Float[Tensor, "B N"]) -> Float[Tensor, "B first last"]:
    """The nulls of a leaf's words before its last one; 0 where first >= last."""
    before = pad(nulls[:, :-1], (1, 0))
    return before[:, None, :].expand(-1, nulls.shape[1], -1).triu(1).cumsum(2)


def null_counts(leaves: Float[Tensor, "B first last"]) -> Float[Tensor, "B N"]:
    """The reverse of `null_runs`: from the counts of leaves to the counts of nulls."""
    return pad(leaves.flip(2).cumsum(2).flip(2).triu(1).sum(1)[:, 1:], (0, 1))


def _after(nulls: Tensor) -> Tensor:
    return pad(nulls[:, 1:], (0, 1)).flip(1).cumsum(1).flip(1)


def _total(links: Tensor, nulls: Tensor, dim: int) -> Tensor:
    return torch.logaddexp(links.logsumexp(dim), nulls)


def _finite(scores: Tensor) -> Tensor:
    return scores.nan_to_num(neginf=0.0)
