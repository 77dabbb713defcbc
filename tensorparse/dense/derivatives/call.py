"""One call of the operator, and weighted sums of its counts in bounded memory."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int64
from torch import Tensor

from tensorparse.dense.moments import Moments

# A shared score's counts are kept for each input only up to this many numbers.
_MOST_SHARED_COUNTS = 2**26

#: Tensors like some of the scores, by the position of their score.
ByScore = dict[int, Tensor]
#: A weight for each input. A tensor with no axis stands for weights of 1, and None for 0.
InputWeights = Float[Tensor, "*B"] | None


class MomentsCall(NamedTuple):
    structure: str
    scores: Sequence[Tensor]
    lengths: Int64[Tensor, "B D"]
    directions: Mapping[int, Tensor]
    tempered: bool
    checked: bool
    record: Callable[["MomentsCall", list[int]], Moments]
    """Runs a call so that it can be differentiated. A derivative is itself made of calls."""

    def run(self, wanted: Sequence[int] = ()) -> Moments:
        """The moments, with the counts and covariances of the `wanted` scores."""
        kept = list(wanted)
        for i in range(len(self.scores)):
            if i not in kept and self._needs_gradient(i) and self._counts_fit([i]):
                kept.append(i)
        found = self.record(self, kept)
        return found._replace(
            counts=found.counts[: len(wanted)], covariances=found.covariances[: len(wanted)]
        )

    def summed(
        self, wanted: Sequence[int], for_counts: InputWeights, for_covariances: InputWeights
    ) -> tuple[Bool[Tensor, " B"], ByScore]:
        """Which inputs are inexact, and `weighted_sum` for each score that is wanted."""
        if not self._counts_fit(wanted):
            return self._summed_in_parts(wanted, for_counts, for_covariances)
        found, sums = self.run(wanted), {}
        for place, i in enumerate(wanted):
            covariances = found.covariances[place] if found.covariances else None
            sums[i] = weighted_sum(
                self.scores[i], found.counts[place], for_counts, covariances, for_covariances
            )
        return found.inexact, sums

    def _summed_in_parts(
        self, wanted: Sequence[int], for_counts: InputWeights, for_covariances: InputWeights
    ) -> tuple[Bool[Tensor, " B"], ByScore]:
        at_once = max(1, _MOST_SHARED_COUNTS // self._shared_numbers(wanted))
        flags = []
        pieces: dict[int, list[Tensor]] = {i: [] for i in wanted}
        for first in range(0, self.lengths.shape[0], at_once):
            rows = slice(first, first + at_once)
            weights = _weights_of(for_counts, rows), _weights_of(for_covariances, rows)
            inexact, sums = self._part(rows).summed(wanted, *weights)
            flags.append(inexact)
            for i in wanted:
                if is_shared(self.scores[i]) and pieces[i]:
                    pieces[i][0] = pieces[i][0] + sums[i]
                else:
                    pieces[i].append(sums[i])
        return torch.cat(flags), {i: torch.cat(pieces[i]) for i in wanted}

    def _part(self, rows: slice) -> "MomentsCall":
        def own(tensor: Tensor) -> Tensor:
            return tensor if is_shared(tensor) else tensor[rows]

        return self._replace(
            scores=[own(score) for score in self.scores],
            lengths=self.lengths[rows],
            directions={i: own(direction) for i, direction in self.directions.items()},
        )

    def _needs_gradient(self, i: int) -> bool:
        of_direction = i in self.directions and self.directions[i].requires_grad
        return torch.is_grad_enabled() and (self.scores[i].requires_grad or of_direction)

    def _counts_fit(self, wanted: Sequence[int]) -> bool:
        """Whether every input can have counts of its own for the shared scores among these."""
        batch = self.lengths.shape[0]
        return batch == 1 or batch * self._shared_numbers(wanted) <= _MOST_SHARED_COUNTS

    def _shared_numbers(self, wanted: Sequence[int]) -> int:
        return sum([self.scores[i].numel() for i in wanted if is_shared(self.scores[i])])


def is_shared(score: Tensor) -> bool:
    return score.shape[0] == 1


def weighted_sum(
    like: Float[Tensor, "#B ..."],
    counts: Float[Tensor, "B ..."],
    for_counts: InputWeights,
    covariances: Float[Tensor, "B ..."] | None,
    for_covariances: InputWeights,
) -> Float[Tensor, "#B ..."]:
    """Counts and covariances under their weights, summed over the inputs that share `like`."""
    terms = []
    if for_counts is not None:
        terms.append(_weighted(counts, for_counts))
    if covariances is not None and for_covariances is not None:
        terms.append(_weighted(covariances, for_covariances))
    if not terms:
        return torch.zeros_like(like)
    total = terms[0] if len(terms) == 1 else terms[0] + terms[1]
    return total.sum(0, keepdim=True) if is_shared(like) else total


def _weighted(values: Tensor, weights: Tensor) -> Tensor:
    if weights.dim() == 0:
        return values
    return values * weights.view(-1, *[1] * (values.dim() - 1))


def _weights_of(weights: InputWeights, rows: slice) -> InputWeights:
    return weights if weights is None or weights.dim() == 0 else weights[rows]
