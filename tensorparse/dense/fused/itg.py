"""Running the ITG's loops on a batch."""

import math

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from tensorparse.dense.buffers import allocate
from tensorparse.dense.fused.arena import Arena, NumberFormat, lane_choices
from tensorparse.dense.fused.itg_chart import fill_pairs
from tensorparse.dense.fused.itg_pair import BOX, GUARD, PAIR, TERM, ExportedChart, describe_pair
from tensorparse.dense.fused.tensors import BRIEF_WORK, LoopArguments, sum_product
from tensorparse.dense.fused.threads import TaskQueue, share, thread_count
from tensorparse.dense.general.cells import CellSlots
from tensorparse.dense.request import Request, ScaledSums
from tensorparse.tensors.memory import require_memory

_NO_CHART = ExportedChart(np.empty((0, 0)), np.empty((0, 0, 0, 0), np.int32), 0)


def linked_sums(
    request: Request, excess: Tensor, outside: Tensor, cells: CellSlots | None = None
) -> ScaledSums:
    """A `LinkedKernel`. Given the `cells` of `leaf_grammar`, it returns the chart as well."""
    guards = np.zeros(len(excess), GUARD)
    guards["excess"] = excess.numpy()
    guards["outside"] = outside.numpy()
    sums = _fill(request, sum_product(request), guards, cells)
    return sums if sums.log_inside is None else sums._replace(log_inside=sums.log_inside.log_())


def best_chart(request: Request, cells: CellSlots) -> Float[Tensor, "B items"]:
    """The Viterbi chart of `LeafScores`, in the layout of `leaf_grammar`."""
    guards = np.zeros(len(request.lengths), GUARD)
    chart = _fill(request._replace(checked=False), "MaxPlus", guards, cells).log_inside
    assert chart is not None
    return chart


def _fill(
    request: Request, arithmetic: str, guards: np.ndarray, cells: CellSlots | None
) -> ScaledSums:
    (batch, n, m), dtype = request.scores[0].shape, request.scores[0].dtype
    numbers = NumberFormat(arithmetic, dtype, lane_choices(dtype)[-1])
    threads = thread_count(batch)
    pair = np.zeros(1, PAIR)
    reverses = bool(request.wanted) or request.checked
    size = describe_pair(pair[0], n, m, numbers.lanes, reverses=reverses)
    for name in "floor", "large", "large_floor", "tolerance":
        pair[name] = getattr(numbers.range, name)
    size_in_bytes = threads * size * numbers.parts * dtype.itemsize
    if cells is not None:
        size_in_bytes += 32 * batch * cells.count
    require_memory(size_in_bytes, request.lengths.device, f"the ITG chart for {n} by {m} words")

    given = LoopArguments(request, numbers, zeroed=True)
    exported = _NO_CHART
    chart = None
    if cells is not None:
        chart = allocate((batch, 4 * cells.count), torch.float64)
        chart.fill_(-math.inf if arithmetic == "MaxPlus" else 0)
        exported = ExportedChart(chart.numpy(), cells.by_boundaries, cells.count)

    def work(queue: TaskQueue) -> None:
        fill_pairs(
            queue,
            Arena(numbers, size, tempered=request.tempered),
            pair.copy(),
            np.empty(n * (n + 1), BOX),
            np.empty((4, n + 2), TERM),
            given.records,
            given.lengths,
            guards,
            given.results,
            exported,
            given.counting,
            request.checked,
        )

    share(work, threads, brief=batch * ((n + 2) * (m + numbers.lanes)) ** 3 / 18 < BRIEF_WORK)
    return given.sums()._replace(log_inside=chart)
