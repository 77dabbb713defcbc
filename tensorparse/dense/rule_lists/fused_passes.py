"""The fused implementation of each operator: threads take one input after another."""

import math
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float, Float64, Int64
from torch import Tensor

from tensorparse.dense.fused.compiler import (
    Pointer,
    claim,
    entry,
    flush_denormals,
    inner,
    restore_denormals,
)
from tensorparse.dense.fused.threads import TaskQueue, share, thread_count
from tensorparse.dense.rule_lists.cells import NO_GOAL, ChartTables
from tensorparse.dense.rule_lists.fused_best import walk_down
from tensorparse.dense.rule_lists.fused_inside import inside
from tensorparse.dense.rule_lists.fused_outside import outside
from tensorparse.dense.rule_lists.fused_steps import GUARD, zero
from tensorparse.dense.rule_lists.fused_tables import (
    BEST_LOGS,
    COUNTS,
    DERIVATIONS,
    FACTORS,
    ITEMS,
    LISTED_ITEMS,
    SUMMED_LOGS,
    TOTALS,
    LoopCells,
    LoopInputs,
    LoopResults,
    LoopRules,
    RulesByParent,
    Workspace,
    pointer,
)
from tensorparse.dense.rule_lists.host_lists import run_offsets
from tensorparse.dense.rule_lists.tensor_best import BestDerivations
from tensorparse.dense.rule_lists.unary import with_chains
from tensorparse.semirings import Log, Semiring, Viterbi

_TOLERANCE = GUARD.tolerance
# Fewer products and uses of rules take well under a second, so they need not be interrupted.
_BRIEF = 1e8
# With fewer, a second thread is not worth waking.
_ONE_THREAD = 1e6


@inner
def _fill_input(
    queue: TaskQueue,
    rules: LoopRules,
    parents: RulesByParent,
    cells: LoopCells,
    inputs: LoopInputs,
    work: Workspace,
    results: LoopResults,
    number: int,
) -> float:
    """Do the task for one input, and return its total; or NaN, if that may be inexact."""
    doubt = inside(queue, rules, cells, inputs, work, number)
    if math.isnan(doubt):
        return math.nan
    cell, total = inputs.goal_cell[number], zero(inputs.mode)
    if work.filled[cell]:
        total = work.values[cells.address[cell] + inputs.goal_slot[number]]
    if total == zero(inputs.mode):
        return -math.inf if results.in_logs else total
    # A derivation uses fewer finished cells than twice its words, which bounds the error.
    most_error = 0.0
    for d in range(cells.components):
        most_error += 2 * inputs.lengths[number * cells.components + d] * doubt
    if results.task == DERIVATIONS:
        walk_down(rules, parents, cells, inputs, work, results, number)
    elif results.task != TOTALS or most_error > _TOLERANCE:
        error = outside(queue, rules, parents, cells, inputs, work, results, number)
        if not error <= _TOLERANCE:
            return math.nan
    if inputs.mode != FACTORS:
        return total
    if results.in_logs:
        return math.log(total) + work.exponent[cell] * math.log(2)
    return math.ldexp(total, work.exponent[cell])


@entry
def _take_inputs(
    queue: TaskQueue,
    rules: LoopRules,
    parents: RulesByParent,
    cells: LoopCells,
    inputs: LoopInputs,
    as_logs: LoopInputs,
    work: Workspace,
    results: LoopResults,
) -> None:
    """Take inputs until there are none, or `results.listed` is half full.

    If a log total is inexact in factors, the input is filled again `as_logs`.
    """
    state: int = flush_denormals()
    while results.size[0] <= 2 * results.room:
        position: int = claim(queue)
        if position >= inputs.size:
            break
        number, size_before = inputs.order[position], results.size[0]
        total = _fill_input(queue, rules, parents, cells, inputs, work, results, number)
        if math.isnan(total) and results.in_logs:
            results.size[0] = size_before
            if results.task == COUNTS:
                for rule in range(number * parents.rules, (number + 1) * parents.rules):
                    results.rule_counts[rule] = 0.0
            total = _fill_input(queue, rules, parents, cells, as_logs, work, results, number)
        results.totals[number] = total
    restore_denormals(state)


class FusedChart:
    """The passes over a batch under `Log`, `Viterbi` or `Real`.

    A total of NaN marks an input that the loops leave to the tensors: one with an infinite weight,
    or a plain sum that is out of range.
    """

    def __init__(
        self,
        tables: ChartTables,
        semiring: Semiring,
        weights: Float[Tensor, "#batch rules"],
        seeds: Float[Tensor, " seeds"],
        allowed: Bool[Tensor, "batch cells"] | None,
    ) -> None:
        self.tables, self.cost, self.batch = tables, tables.cost(), len(tables.inputs.lengths)
        self.best, self.in_logs = isinstance(semiring, Viterbi), isinstance(semiring, Log)
        of_rules = with_chains(tables.unary, semiring, weights.detach().double()).numpy()
        of_seeds = seeds.detach().double().numpy()
        inputs, cells = tables.inputs, len(tables.cells.kind)
        self.infinite = np.zeros(self.batch, dtype=bool) | np.isposinf(of_rules).any(1)
        self.infinite[inputs.seed_input[np.isposinf(of_seeds)]] = True
        self.infinite &= inputs.goal_cell != NO_GOAL
        order = np.flatnonzero((inputs.goal_cell != NO_GOAL) & ~self.infinite)
        # The longest inputs go first, so that the threads finish together.
        order = order[np.argsort(-inputs.lengths[order].sum(1))]
        self.inputs = self.as_logs = LoopInputs(
            mode=BEST_LOGS if self.best else SUMMED_LOGS,
            size=len(order),
            order=pointer(order),
            lengths=pointer(inputs.lengths),
            goal_cell=pointer(inputs.goal_cell),
            goal_slot=pointer(inputs.goal_slot),
            seeds=pointer(run_offsets(inputs.seed_input, self.batch)),
            seed_cell=pointer(inputs.seed_cell),
            seed_slot=pointer(inputs.seed_slot),
            seed_values=pointer(of_seeds, np.float64),
            weights=pointer(of_rules, np.float64),
            weight_step=of_rules.shape[1] if len(of_rules) > 1 else 0,
            allowed=pointer(np.ones(cells) if allowed is None else allowed.numpy(), np.uint8),
            allowed_step=0 if allowed is None else cells,
        )
        if not self.best:
            self.inputs = self.as_logs._replace(
                mode=FACTORS,
                weights=_factors(of_rules, self.in_logs),
                seed_values=_factors(of_seeds, self.in_logs),
            )

    def totals(self) -> Float64[Tensor, " batch"]:
        """The value of each input's goal."""
        totals, _ = self._run(TOTALS)
        return totals

    def counts(
        self,
    ) -> tuple[
        Float64[Tensor, " batch"], Float64[Tensor, "batch rules"], Float64[Tensor, " seeds"]
    ]:
        """The totals, and the expected counts of the rules and of the seeds."""
        of_rules = np.zeros((self.batch, self.tables.rules))
        of_seeds = np.zeros(len(self.tables.inputs.seed_input))
        totals, _ = self._run(COUNTS, rule_counts=Pointer(of_rules), seed_counts=Pointer(of_seeds))
        return totals, torch.from_numpy(of_rules), torch.from_numpy(of_seeds)

    def items(self) -> tuple[Float64[Tensor, " batch"], Float64[Tensor, "batch addresses"]]:
        """The totals, and each item's expected count; under `Viterbi`, its best outside score."""
        items = np.full((self.batch, self.tables.cells.addresses), -math.inf if self.best else 0.0)
        totals, _ = self._run(ITEMS, items=Pointer(items))
        return totals, torch.from_numpy(items)

    def listed_items(
        self, threshold: float
    ) -> tuple[Float64[Tensor, " batch"], Int64[Tensor, "2 items"]]:
        """The totals, and the input and the address of each likely item, or near-best one."""
        room = int(self.cost.addresses.max())
        totals, items = self._run(LISTED_ITEMS, room, threshold=float(threshold))
        inputs, addresses = items
        return totals, torch.from_numpy(items.take(np.lexsort((addresses, inputs)), 1))

    def best_derivations(self) -> BestDerivations:
        """Under `Viterbi`, each input's best derivation."""
        scores, (owners, inferences) = self._run(DERIVATIONS, self.tables.longest_derivation)
        sizes = np.bincount(owners, minlength=self.batch)
        return BestDerivations(scores, torch.from_numpy(inferences), torch.from_numpy(sizes))

    def _run(
        self, task: int, room: int = 0, **wanted: Any
    ) -> tuple[Float64[Tensor, " batch"], Int64[np.ndarray, "2 listed"]]:
        """The totals, and what the task listed, after its input. Each input has `room` to list in.

        `wanted` are the fields of `LoopResults` that the task needs.
        """
        no_derivation = -math.inf if self.best or self.in_logs else 0.0
        totals = np.where(self.infinite, math.nan, no_derivation)
        rules, parents = LoopRules.of(self.tables), RulesByParent.of(self.tables)
        cells, nothing = LoopCells.of(self.tables, rules), Pointer(np.empty(0))
        outputs: dict[str, Any] = {
            "threshold": 0.0,
            "rule_counts": nothing,
            "seed_counts": nothing,
            "items": nothing,
        }
        found = []

        def take_inputs(queue: TaskQueue) -> None:
            work = Workspace.of(self.tables, cells)
            # An entry takes two integers. With at most half in use, any input's entries fit.
            listed, size = np.empty(4 * room, dtype=np.int64), np.zeros(1, dtype=np.int64)
            results = LoopResults(
                task=task,
                in_logs=self.in_logs,
                totals=Pointer(totals),
                listed=Pointer(listed),
                size=Pointer(size),
                room=room,
                **outputs | wanted,
            )
            while True:
                _take_inputs(queue, rules, parents, cells, self.inputs, self.as_logs, work, results)
                found.append(listed[: size[0]].copy())
                if size[0] <= 2 * room:
                    return
                size[0] = 0

        operations = float(self.cost.operations.sum())
        threads = 1 if operations < _ONE_THREAD else thread_count(self.inputs.size)
        share(take_inputs, threads, brief=operations < _BRIEF)
        pairs = np.concatenate(found).reshape(-1, 2).T
        return torch.from_numpy(totals), pairs.take(np.argsort(pairs[0], kind="stable"), 1)


def _factors(values: Float64[np.ndarray, " *shape"], in_logs: bool) -> Pointer:
    """Weights or seeds as plain numbers, raised to the floor unless they are zero."""
    plain, possible = values, values > 0
    if in_logs:
        with np.errstate(over="ignore"):
            plain, possible = np.exp(values), values > -math.inf
    return pointer(np.where(possible, plain.clip(min=GUARD.floor), 0), np.float64)
