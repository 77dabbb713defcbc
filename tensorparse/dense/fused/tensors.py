"""Handing a request's tensors to a loop, and taking its results back."""

import math

import numpy as np
import torch
from torch import Tensor

from tensorparse.dense.buffers import allocate
from tensorparse.dense.duals import Dual, Factors
from tensorparse.dense.fused import records
from tensorparse.dense.fused.arena import NumberFormat
from tensorparse.dense.request import Request, ScaledSums

# On any CPU, this many multiply-adds take less than about half a second.
BRIEF_WORK = 3e8


def sum_product(request: Request) -> str:
    """The name of the arithmetic that a request for sums needs."""
    return "Tangents" if request.arithmetic.dual else "SumProduct"


class LoopArguments:
    """The records of a request's tensors, which this keeps alive, and room for the results.

    `extra` tensors are shared by the batch, and get the last records. The counts are `zeroed` for
    a loop that does not write them all.
    """

    def __init__(
        self, request: Request, numbers: NumberFormat, *extra: Tensor, zeroed: bool = False
    ) -> None:
        batch = len(request.lengths)
        self._numbers = numbers
        # Sums may need an outside pass for their guard. Best scores need one only for counts.
        is_best = numbers.arithmetic == "MaxPlus"
        self.counting = None if is_best and not request.wanted else bool(request.wanted)
        self._scores = [score.contiguous() for score in (*request.scores, *extra)]
        self._directions = {i: own.contiguous() for i, own in request.directions.items()}
        shapes = [(batch, *request.scores[i].shape[1:]) for i in request.wanted]
        each_part = range(numbers.parts)
        self._counts = [[allocate(shape, numbers.dtype) for _ in each_part] for shape in shapes]
        for parts in self._counts if zeroed else ():
            for part in parts:
                part.zero_()
        self.lengths = np.ascontiguousarray(request.lengths.numpy())
        self.results = np.zeros(batch, records.RESULT)
        self.records = np.zeros(len(self._scores), records.ARGUMENT)
        for record, score in zip(self.records, self._scores, strict=True):
            record["scores"] = score.data_ptr()
            record["size"] = math.prod(score.shape[1:])
            record["score_step"] = record["size"] * (len(score) > 1)
        for i, direction in self._directions.items():
            record = self.records[i]
            record["directions"] = direction.data_ptr()
            record["direction_step"] = record["size"] * (len(direction) > 1)
        for i, parts in zip(request.wanted, self._counts, strict=True):
            self.records[i]["counts"] = parts[0].data_ptr()
            self.records[i]["tangents"] = parts[-1].data_ptr()

    def sums(self) -> ScaledSums:
        """The results, once the loop has run. What is not a count is in float64."""
        total, tangent, exponent, error = (
            torch.from_numpy(self.results[name].copy())
            for name in ("total", "tangent", "exponent", "error")
        )
        counts = [self._factors(parts) for parts in self._counts]
        return ScaledSums(self._factors([total, tangent]), exponent, error, counts)

    def _factors(self, parts: list[Tensor]) -> Factors:
        return Dual(*parts) if self._numbers.parts == 2 else parts[0]
