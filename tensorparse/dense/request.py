"""What a kernel is asked, and what it answers."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Float, Int64
from torch import Tensor

from tensorparse.dense.duals import Factors
from tensorparse.dense.factors import FactorArithmetic
from tensorparse.runtime.batching import chunks, in_halves


class Request(NamedTuple):
    """A batch to be parsed.

    Each tensor of `scores` has a leading axis of B, or of 1 if the batch shares it. Their padding
    may hold anything. `directions` has tensors like them, by the position of their score.
    """

    scores: tuple[Tensor, ...]
    lengths: Int64[Tensor, "B D"]
    wanted: tuple[int, ...] = ()
    """The positions of the scores whose parts are to be counted."""
    directions: dict[int, Tensor] = {}
    tempered: bool = False
    """Whether the scores themselves are added to the directions."""
    checked: bool = True
    """Whether the host may wait for the device, and redo what is inexact."""

    @property
    def arithmetic(self) -> FactorArithmetic:
        dual = self.tempered or bool(self.directions)
        return FactorArithmetic(self.scores[0].dtype, self.lengths.device, dual, self.tempered)

    def rows(self, rows: slice | Int64[Tensor, " rows"]) -> "Request":
        """Some of the inputs. Shared scores stay shared."""

        def own(tensor: Tensor) -> Tensor:
            return tensor if len(tensor) == 1 else tensor[rows]

        return self._replace(
            scores=tuple(map(own, self.scores)),
            lengths=self.lengths[rows],
            directions={i: own(direction) for i, direction in self.directions.items()},
        )

    def to(self, device: torch.device, dtype: torch.dtype) -> "Request":
        return self._replace(
            scores=tuple(score.to(device).to(dtype) for score in self.scores),
            lengths=self.lengths.to(device),
            directions={i: x.to(device).to(dtype) for i, x in self.directions.items()},
        )


class ScaledSums(NamedTuple):
    """The total weight of each input's derivations, as `total` times 2 to the `exponent`."""

    total: Factors
    exponent: Float[Tensor, " B"]
    error: Float[Tensor, " B"]
    """The range guard's bound. It is NaN or infinite after an overflow."""
    counts: list[Factors]
    """For each score that was wanted, each input's expected counts."""
    log_inside: Float[Tensor, "B items"] | None = None
    """The chart, if it was asked for, as the descent reads it."""


def in_parts(
    work: Callable[[Request], list[Tensor]], request: Request, most: int | None = None
) -> list[Tensor]:
    """The results of `work`, a row for each input, from parts that fit in memory."""

    def rows(own: list[int]) -> list[list[Tensor]]:
        return [work(request if len(own) == batch else request.rows(slice(own[0], own[-1] + 1)))]

    batch = len(request.lengths)
    results = [x for own in chunks(range(batch), most or batch) for x in in_halves(rows, own)]
    return results[0] if len(results) == 1 else [torch.cat(x) for x in zip(*results, strict=True)]
