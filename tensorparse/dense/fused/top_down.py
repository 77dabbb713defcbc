"""Running the descent's loops on a batch."""

import numpy as np
import torch
from torch import Tensor

from tensorparse.dense.fused.arena import Arena, NumberFormat, lane_choices
from tensorparse.dense.fused.compiler import Pointer
from tensorparse.dense.fused.layout import arena_layout
from tensorparse.dense.fused.tensors import BRIEF_WORK
from tensorparse.dense.fused.threads import TaskQueue, share, thread_count
from tensorparse.dense.fused.top_down_loops import (
    COLUMN,
    EXPANSION,
    HYPOTHESIS,
    LINK,
    descend_charts,
)
from tensorparse.dense.general.grammar import Labelling
from tensorparse.dense.general.plan import ChartPlan, describe_chart
from tensorparse.dense.general.top_down import Descent, Walks
from tensorparse.tensors.memory import require_memory

# What scoring one option costs, in multiply-adds.
_WORK_PER_OPTION = 10


def descend(plan: ChartPlan, descent: Descent) -> Walks:
    (batch, k), steps = descent.roots.shape, plan.most_inferences
    numbers = NumberFormat("SumProduct", torch.float64, lane_choices(torch.float64)[-1])
    layout = arena_layout(plan, numbers)
    threads = thread_count(batch)
    rules = range(len(plan.grammar.rules))
    options = sum(plan.most_splits[rule] * plan.label_choices(rule) for rule in rules)
    per_step = 32 * batch + threads * (HYPOTHESIS.itemsize + 2 * LINK.itemsize)
    what = f"the descent through {describe_chart(plan.grammar)}"
    require_memory(k * (steps + 1) * per_step + 8 * threads * options, descent.chart.device, what)

    # The last scores are the zero that stands in for a table that a rule lacks.
    scores = [own.contiguous() for own in (*descent.scores, descent.scores[0].new_zeros(1, 1))]
    expansions = _expansions(plan, scores)
    charts = descent.chart.double().contiguous().numpy()
    roots = descent.roots.contiguous().numpy()
    draws = np.empty((0, 0, 0))
    if descent.draws is not None:
        draws = descent.draws.double().contiguous().numpy()
    goals = np.zeros((batch, k), np.int64)
    losses = descent.losses.double().numpy().copy()
    inferences = np.full((batch, k, steps, 4), -1)

    def work(queue: TaskQueue) -> None:
        descend_charts(
            queue,
            Arena(numbers, 0),
            layout.split_lists(remembering=False),
            layout.rules,
            expansions,
            Pointer(scores[-1].numpy()),
            charts,
            roots,
            draws,
            Pointer(np.empty(options)),
            np.empty(sum(plan.most_splits) + 1, COLUMN),
            np.empty((steps + 1, k), HYPOTHESIS),
            np.empty(k, np.int64),
            np.empty(k * (2 * steps + 1), LINK),
            goals,
            losses,
            inferences,
        )

    share(work, threads, brief=batch * k * steps * options * _WORK_PER_OPTION < BRIEF_WORK)
    return Walks(*map(torch.from_numpy, (goals, losses, inferences)))


def _expansions(plan: ChartPlan, scores: list[Tensor]) -> np.ndarray:
    expansions = np.zeros(len(plan.grammar.rules), EXPANSION)
    for record, rule in zip(expansions, plan.grammar.rules, strict=True):
        first, stop = plan.first_item[rule.parent : rule.parent + 2]
        record["first_item"], record["items"] = first, stop - first
        record["labels"] = plan.kinds[rule.parent].labels
        record["two_children"] = len(rule.children) == 2
        record["same_labels"] = same = rule.labelling is Labelling.SAME
        choices = [1, *(1 if same else plan.kinds[child].labels for child in rule.children)]
        record["left_choices"], record["right_choices"] = choices[-2:]
        expands = [child not in plan.leaves for child in rule.children]
        record["expands_left"], record["expands_right"] = [*expands, False][:2]
        record["scores"] = scores[-1].data_ptr()
        if rule.table is not None:
            table = rule.table.of(scores[rule.table.argument])
            record["scores"] = table.data_ptr()
            record["input_step"] = table.stride(0) * (len(table) > 1)
            record["parent_step"] = table.stride(1)
            record["left_step"] = table.stride(2)
            record["right_step"] = table.stride(-1)
    return expansions
