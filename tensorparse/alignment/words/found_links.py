"""The links of consecutive pairs, as flat tensors."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple, TypeVar

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorparse.formats.links import WordLink
from tensorparse.tensors.ragged import number_rows, sum_by

T = TypeVar("T")


class BatchLinks(NamedTuple):
    """What one batch gave, on the CPU."""

    places: Int[Tensor, "links 3"]
    """The line, the source position and the target position."""
    probabilities: Float[Tensor, " links"]
    lines: Int[Tensor, " segments"]
    log_ratios: Float[Tensor, " segments"]
    """The sum of the two directions' `WordChoices.log_ratio`."""


class FoundLinks(NamedTuple):
    """Each pair's links in order, end to end, and a score for each pair."""

    links: Int[Tensor, "links 2"]
    sizes: Int[Tensor, " pairs"]
    probabilities: Float[Tensor, " links"]
    scores: Float[Tensor, " pairs"]

    @classmethod
    def join(
        cls, batches: Sequence[BatchLinks], first_line: int, lengths: Int[Tensor, "pairs 2"]
    ) -> "FoundLinks":
        """From all batches of the pairs that start at `first_line` and have these `lengths`."""
        no_lines, no_values = lengths.new_zeros(0), lengths.new_zeros(0, dtype=torch.float32)
        nothing = BatchLinks(lengths.new_zeros(0, 3), no_values, no_lines, no_values)
        fields = zip(nothing, *batches, strict=True)
        whole = BatchLinks(*(torch.cat(parts) for parts in fields))
        lines, sources, targets = whole.places.unbind(1)
        _, order = number_rows(lines, sources, targets)
        sizes = torch.bincount(lines - first_line, minlength=len(lengths))
        log_ratios = sum_by(whole.lines - first_line, whole.log_ratios, len(lengths))
        scores = (log_ratios / lengths.sum(1)).masked_fill_(lengths.amin(1) == 0, -torch.inf)
        return cls(whole.places[order, 1:], sizes, whole.probabilities[order], scores)

    def flipped(self) -> "FoundLinks":
        """The same links with the target first, and sorted that way."""
        links = self.links.flip(1)
        _, order = number_rows(torch.repeat_interleave(self.sizes), *links.unbind(1))
        return self._replace(links=links[order], probabilities=self.probabilities[order])

    def lists(self) -> list[list[WordLink]]:
        """Each pair's links."""
        return self.by_pair(self._each_link())

    def with_probabilities(self) -> list[dict[WordLink, float]]:
        """Each pair's links, each with its probability."""
        entries = zip(self._each_link(), self.probabilities.tolist(), strict=True)
        return [dict(own) for own in self.by_pair(entries)]

    def by_pair(self, values: Iterator[T]) -> list[list[T]]:
        """A value for each link, in a list for each pair."""
        return [list(islice(values, size)) for size in self.sizes.tolist()]

    def _each_link(self) -> Iterator[WordLink]:
        sources, targets = self.links.unbind(1)
        return zip(sources.tolist(), targets.tolist(), strict=True)
