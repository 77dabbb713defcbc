"""Running the general chart's loops on a batch."""

import numpy as np
import torch
from torch import Tensor

from tensorparse.dense.buffers import NUMPY_TYPES, allocate
from tensorparse.dense.fused.arena import Arena, NumberFormat, lane_choices
from tensorparse.dense.fused.chart import fill_charts
from tensorparse.dense.fused.compiler import Pointer
from tensorparse.dense.fused.layout import arena_layout
from tensorparse.dense.fused.records import BLOCK, BlockLists, ExponentLists
from tensorparse.dense.fused.tensors import BRIEF_WORK, LoopArguments, sum_product
from tensorparse.dense.fused.threads import TaskQueue, share, thread_count
from tensorparse.dense.general.plan import ChartPlan, describe_chart
from tensorparse.dense.request import Request, ScaledSums
from tensorparse.tensors.memory import require_memory

# What a split and a cell cost besides their arithmetic, in multiply-adds.
_WORK_PER_SLOT = 1000


def scaled_sums(plan: ChartPlan, request: Request, *, with_chart: bool) -> ScaledSums:
    return _fill(plan, request, sum_product(request), with_chart)


def best_chart(plan: ChartPlan, request: Request) -> Tensor | None:
    return _fill(plan, request._replace(checked=False), "MaxPlus", with_chart=True).log_inside


def max_marginals(plan: ChartPlan, request: Request) -> list[Tensor]:
    return _fill(plan, request._replace(checked=False), "MaxPlus", with_chart=False).counts


def _fill(plan: ChartPlan, request: Request, arithmetic: str, with_chart: bool) -> ScaledSums:
    dtype, batch = request.scores[0].dtype, len(request.lengths)
    numbers = NumberFormat(arithmetic, dtype, _lanes(plan, dtype))
    layout = arena_layout(plan, numbers)
    threads = thread_count(batch)
    items = plan.first_item[plan.vector_kinds] * with_chart
    counts = sum(request.scores[i][0].numel() for i in request.wanted)
    exponents = 3 * threads * sum(plan.slots)
    values = numbers.parts * (threads * layout.size + batch * counts) + exponents
    size = values * dtype.itemsize + 8 * batch * items + threads * layout.remembered_bytes
    require_memory(size, request.lengths.device, describe_chart(plan.grammar))

    zeros = request.scores[0].new_zeros(1, max(kind.labels for kind in plan.kinds))
    given = LoopArguments(request, numbers, zeros)
    exported = allocate((batch, items), torch.float64)
    root_slots = np.zeros((batch, len(plan.rules)), np.int32)
    for rule in plan.root_rules:
        root_slots[:, rule] = plan.cells[plan.rules[rule].children[0]].whole[tuple(given.lengths.T)]

    def work(queue: TaskQueue) -> None:
        slots = sum(plan.slots)
        splits = max(plan.most_splits) + numbers.lanes
        sizes = ExponentLists(slots, slots, slots, len(plan.rules), splits, BLOCK)
        fill_charts(
            queue,
            Arena(numbers, layout.size, tempered=request.tempered),
            layout.room,
            layout.split_lists(remembering=True),
            ExponentLists(*(Pointer(np.zeros(size, NUMPY_TYPES[dtype])) for size in sizes)),
            BlockLists(*map(Pointer, np.empty((2, BLOCK), np.int32))),
            layout.kinds,
            layout.rules,
            layout.steps,
            given.records,
            given.lengths,
            root_slots,
            given.results,
            exported.numpy(),
            given.counting,
            request.checked,
        )

    one_input = plan.multiplications + _WORK_PER_SLOT * sum(plan.slots)
    share(work, threads, brief=batch * one_input < BRIEF_WORK)
    return given.sums()._replace(log_inside=exported if with_chart else None)


def _lanes(plan: ChartPlan, dtype: torch.dtype) -> int:
    """The shortest vector that holds a cell of any kind that rules build, or else the longest."""
    built = [kind.labels for number, kind in enumerate(plan.kinds) if number not in plan.leaves]
    choices = lane_choices(dtype)
    return next((lanes for lanes in choices if lanes >= max(built)), choices[-1])
