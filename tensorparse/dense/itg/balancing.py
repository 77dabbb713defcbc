"""The scores of an ITG, moved about so that the weights of good derivations lie near 1."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float, Int64
from torch import Tensor
from torch.nn.functional import pad
from torch.special import entr

from tensorparse.tensors.running_sums import running_sums

_BALANCING_ROUNDS = 6
# Less would be added to the links only to be taken off at the root, and round their scores away.
_LEAST_PER_NODE = -50.0
# A little under what uniform scores lose, at any length. It bears on speed alone.
_LOSS_PER_NAT = 0.4


class LeafScores(NamedTuple):
    """What the chart's items are made of. A run is the nulls of a leaf's words before its last."""

    links: Float[Tensor, "B N M"]
    source_runs: Float[Tensor, "B first last"]
    target_runs: Float[Tensor, "B first last"]
    tails: Float[Tensor, "B N M"]
    """The nulls of all the words after each source word and each target word."""
    orientations: Float[Tensor, "B 2"]


class AlignmentScores(NamedTuple):
    """The scores of a batch. A padding word cannot link, and is unlinked at no cost."""

    links: Float[Tensor, "B N M"]
    source_nulls: Float[Tensor, "B N"]
    target_nulls: Float[Tensor, "B M"]
    orientations: Float[Tensor, "B 2"]
    """Straight and inverted."""
    root: Float[Tensor, " B"]
    """A score that is in every derivation that has a link."""
    offset: Float[Tensor, " B"]
    """A score that is in every derivation."""

    @staticmethod
    def of(
        scores: tuple[Tensor, ...], lengths: Int64[Tensor, "B 2"], dtype: torch.dtype
    ) -> "AlignmentScores":
        links, source_nulls, target_nulls, straight, inverted = (
            score.to(dtype).expand(len(lengths), *score.shape[1:]) for score in scores
        )
        sources = torch.arange(links.shape[1], device=links.device) < lengths[:, :1]
        targets = torch.arange(links.shape[2], device=links.device) < lengths[:, 1:]
        zero = links.new_zeros(len(links))
        return AlignmentScores(
            links.where(sources[:, :, None] & targets[:, None, :], -math.inf),
            source_nulls.where(sources, 0),
            target_nulls.where(targets, 0),
            torch.stack([straight, inverted], 1),
            zero,
            zero,
        )

    def balanced(self) -> "AlignmentScores":
        """The same derivation scores, from weights whose sums over any spans are at most 1.

        Each word is in a derivation exactly once, so a constant can move from its row or column,
        null included, to the offset. Sinkhorn's iteration leaves each row's weights summing to 1
        and no target null above 1; the weights of the good derivations are then not far below 1.
        """
        # k links have k - 1 nodes above them.
        per_node = _finite(self.orientations.amax(1)).clamp(min=_LEAST_PER_NODE)
        links = self.links + per_node[:, None, None]
        rows = _total(links, self.source_nulls, 2)
        columns = _total(links - rows[:, :, None], self.target_nulls, 1)
        links = links - columns[:, None, :]
        rows = _total(links, self.source_nulls, 2)
        links = links - rows[:, :, None]
        source_nulls = self.source_nulls - rows
        target_nulls = self.target_nulls - columns
        more_rows, more_columns = _later_rounds(links.exp(), source_nulls.exp(), target_nulls.exp())
        rows, columns = rows + more_rows, columns + more_columns
        return AlignmentScores(
            links - more_columns[:, None, :] - more_rows[:, :, None],
            source_nulls - more_rows,
            target_nulls - more_columns,
            self.orientations - per_node[:, None],
            self.root - per_node,
            self.offset + rows.sum(1) + columns.sum(1),
        )

    def likely_losses(self) -> Float[Tensor, "B N"]:
        """For balanced scores, a guess at what each source word takes off the log total.

        The more evenly the rows are spread, the less of their product is ITG alignments.
        """
        return _LOSS_PER_NAT * (entr(self.links.exp()).sum(2) + entr(self.source_nulls.exp()))

    def raised_by(self, amounts: Float[Tensor, "B N"]) -> "AlignmentScores":
        """The same derivation scores, with some of the offset moved to each source word."""
        return self._replace(
            links=self.links + amounts[:, :, None],
            source_nulls=self.source_nulls + amounts,
            offset=self.offset - amounts.sum(1),
        )

    def empty(self) -> Float[Tensor, " B"]:
        """The score of the alignment with no links, without the offset."""
        return self.source_nulls.sum(1) + self.target_nulls.sum(1)

    def leaves(self) -> LeafScores:
        tails = _after(self.source_nulls)[:, :, None] + _after(self.target_nulls)[:, None, :]
        runs = _null_runs(self.source_nulls), _null_runs(self.target_nulls)
        return LeafScores(self.links, *runs, tails, self.orientations)


def null_counts(
    runs: Float[Tensor, "B first last"], last_linked: Float[Tensor, "B N"]
) -> Float[Tensor, "B N"]:
    """How often each word is unlinked, from the counts of the runs and of the last linked word."""
    ending_later = running_sums(runs.flip(2)).flip(2)
    in_runs = pad(ending_later.triu(1).sum(1)[:, 1:], (0, 1))
    return in_runs + running_sums(pad(last_linked[:, :-1], (1, 0)))


def _null_runs(nulls: Float[Tensor, "B N"]) -> Float[Tensor, "B first last"]:
    """-inf where `first` is past `last`."""
    before = pad(nulls[:, :-1], (1, 0))
    runs = running_sums(before[:, None, :].expand(-1, nulls.shape[1], -1).triu(1))
    return runs + torch.full_like(runs[0], -math.inf).tril_(-1)


def _after(nulls: Tensor) -> Tensor:
    return running_sums(pad(nulls[:, 1:], (0, 1)).flip(1)).flip(1)


def _later_rounds(
    links: Float[Tensor, "B N M"], source_nulls: Tensor, target_nulls: Tensor
) -> tuple[Float[Tensor, "B N"], Float[Tensor, "B M"]]:
    """The logs of the rows' and columns' divisors.

    After one round each sum is 0 or not far from 1. So these rounds can multiply weights,
    which is far quicker than adding scores.
    """
    rows = torch.ones_like(source_nulls)
    for _ in range(_BALANCING_ROUNDS - 1):
        sums = torch.baddbmm(target_nulls[:, None], rows[:, None], links)[:, 0]
        columns = sums.reciprocal_().nan_to_num_(posinf=1.0)
        sums = torch.baddbmm(source_nulls[:, None], columns[:, None], links.mT)[:, 0]
        rows = sums.reciprocal_().nan_to_num_(posinf=1.0)
    return -rows.log(), -columns.log()


def _total(links: Tensor, nulls: Tensor, axis: int) -> Tensor:
    return _finite(torch.logaddexp(links.logsumexp(axis), nulls))


def _finite(scores: Tensor) -> Tensor:
    return scores.nan_to_num(neginf=0.0)
