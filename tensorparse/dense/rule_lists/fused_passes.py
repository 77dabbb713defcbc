"""The fused implementation of each operator: inputs are dealt to threads, and sums checked."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from jaxtyping import Bool, Float, Float64
from torch import Tensor

from tensorparse.dense.fused.threads import TaskQueue, share, thread_count
from tensorparse.dense.rule_lists.cells import NO_GOAL, ChartTables
from tensorparse.dense.rule_lists.fused_inside import FILLED, VOID, inside
from tensorparse.dense.rule_lists.fused_outside import outside, walk_down
from tensorparse.dense.rule_lists.fused_tables import (
    LoopInput,
    LoopTables,
    Workspace,
)
from tensorparse.dense.rule_lists.host_lists import run_offsets
from tensorparse.dense.rule_lists.tensor_best import BestDerivations, WalkTables
from tensorparse.dense.rule_lists.unary import with_chains
from tensorparse.semirings import Log, Real, Semiring, Viterbi

R = TypeVar("R")

# A sum is trusted if its error bound is at most this share of it, which is under its rounding.
_NEGLIGIBLE = 2.0**-60
# So many products and uses of rules take well under a second; and too little to wake a thread for.
_BRIEF, _ONE_THREAD = 1e8, 1e6


class FusedSums(NamedTuple):
    """A total of NaN marks an input that the loops cannot sum exactly. Unwanted parts are empty."""

    totals: Float64[Tensor, " batch"]
    rule_counts: Float64[Tensor, "batch rules"]
    seed_counts: Float64[Tensor, " seeds"]
    items: Float64[Tensor, "batch addresses"]


class _Thread(NamedTuple):
    queue: TaskQueue
    work: Workspace


class FusedChart:
    """The passes over a batch under `Log`, `Viterbi` or `Real`, one input at a time."""

    def __init__(
        self,
        tables: ChartTables,
        semiring: Semiring,
        weights: Float[Tensor, "#batch rules"],
        seeds: Float[Tensor, " seeds"],
        allowed: Bool[Tensor, "batch cells"] | None,
        work: float,
    ) -> None:
        self.tables, self.loops, self.work = tables, LoopTables.of(tables), work
        self.best, self.in_logs = isinstance(semiring, Viterbi), isinstance(semiring, Log)
        self.zero = 0.0 if isinstance(semiring, Real) else -math.inf
        self.batch = len(tables.inputs.lengths)
        self.input_seeds = run_offsets(tables.inputs.seed_input, self.batch)
        if allowed is None:
            self.allowed = np.ones((1, len(tables.cells.kind)), dtype=bool)
        else:
            self.allowed = allowed.contiguous().numpy()
        weights = with_chains(tables.unary, semiring, weights.detach().double()).contiguous()
        seeds = seeds.detach().double().contiguous()
        self.possible = (weights != self.zero).numpy(), (seeds != self.zero).numpy()
        if self.in_logs:
            weights, seeds = weights.exp(), seeds.exp()
        self.weights, self.seeds = weights.numpy(), seeds.numpy()

    def sums(self, *, counts: bool = False, items: bool = False) -> FusedSums:
        tables, binary, unary = self.tables, self.tables.binary, self.tables.unary
        rule_counts = np.zeros((self.batch, tables.rules if counts else 0))
        seed_counts = np.zeros(len(self.seeds) * counts)
        addresses = tables.cells.addresses if items else 0
        rows = np.empty((self.batch, addresses))

        def one_input(number: int, thread: _Thread) -> float:
            given = self._input(number, self.weights, self.seeds)
            total = self._total(number, given, thread)
            rows[number] = -math.inf if self.best else 0
            if (counts or items) and math.isfinite(total):
                of_binary = np.zeros(len(binary.rule_number) * counts)
                of_unary = np.zeros(len(unary.rule_number) * counts)
                of_seeds = seed_counts[self.input_seeds[number] : self.input_seeds[number + 1]]
                found = of_binary, of_unary, of_seeds, rows[number]
                outside(thread.queue, self.best, tables, self.loops, given, thread.work, *found)
                if counts:
                    rule_counts[number, binary.rule_number] = of_binary
                    rule_counts[number, unary.rule_number] = of_unary
            return total

        totals = np.array(self._each_input(one_input, outside=counts or items))
        tensor = torch.from_numpy
        return FusedSums(tensor(totals), tensor(rule_counts), tensor(seed_counts), tensor(rows))

    def best_derivations(self) -> BestDerivations:
        tables, rules = self.tables, WalkTables.of(self.tables)
        room = tables.longest_derivation + 2

        def one_input(number: int, thread: _Thread) -> tuple[float, np.ndarray]:
            given = self._input(number, self.weights, self.seeds)
            score, length = self._total(number, given, thread), 0
            items, inferences = np.empty((room, 2), np.int64), np.empty(room, np.int64)
            if math.isfinite(score):
                length = walk_down(tables, rules, given, thread.work, items, inferences)
            found = inferences[:length]
            return score, np.where(found < tables.rules, found, found + self.input_seeds[number])

        scores, derivations = zip(*self._each_input(one_input, outside=False), strict=True)
        sizes = np.array([len(derivation) for derivation in derivations])
        parts = np.array(scores), np.concatenate(derivations), sizes
        return BestDerivations(*map(torch.from_numpy, parts))

    def _each_input(self, run: Callable[[int, _Thread], R], outside: bool) -> list[R]:
        """The longest inputs go first, so that the threads finish together."""
        waiting = iter(np.argsort(-self.tables.inputs.lengths.sum(1)).tolist())
        results: dict[int, R] = {}

        def take_inputs(queue: TaskQueue) -> None:
            thread = _Thread(queue, Workspace.of(self.tables, self.loops, outside))
            for number in waiting:
                if queue[1]:
                    return
                results[number] = run(number, thread)

        threads = 1 if self.work < _ONE_THREAD else thread_count(self.batch)
        share(take_inputs, threads, brief=bool(self.work < _BRIEF))
        return [results[number] for number in range(self.batch)]

    def _input(
        self, number: int, weights: Float64[np.ndarray, "#batch rules+chains"], seeds: np.ndarray
    ) -> LoopInput:
        _, binary, unary, _, inputs = self.tables
        own = slice(*self.input_seeds[number : number + 2])
        weights = weights[number % len(weights)]
        return LoopInput(
            lengths=inputs.lengths[number],
            goal_cell=int(inputs.goal_cell[number]),
            goal_slot=int(inputs.goal_slot[number]),
            allowed=self.allowed[number % len(self.allowed)],
            seed_cell=inputs.seed_cell[own],
            seed_slot=inputs.seed_slot[own],
            seed_values=seeds[own],
            weights=weights,
            binary_weights=weights[binary.rule_number],
            unary_weights=weights[unary.rule_number],
            update_weights=weights[unary.update_weight],
        )

    def _total(self, number: int, given: LoopInput, thread: _Thread) -> float:
        """Fill the chart, and return the goal's value in the semiring; NaN if it may be wrong."""
        if given.goal_cell == NO_GOAL:
            return self.zero
        if math.inf in given.weights or math.inf in given.seed_values:
            return math.nan
        value, work = self._goal_value(self.best, given, thread), thread.work
        if self.best or work.state[given.goal_cell] == VOID:
            return self.zero if value is None else value
        if not value:
            return math.nan if self._has_derivation(number, thread) else self.zero
        if not work.error[given.goal_cell] <= _NEGLIGIBLE * value:
            return math.nan
        exponent = int(work.exponent[given.goal_cell])
        if self.in_logs:
            return math.log(value) + exponent * math.log(2)
        with np.errstate(over="ignore"):
            return float(np.ldexp(value, exponent))

    def _has_derivation(self, number: int, thread: _Thread) -> bool:
        """This tells a sum of nothing from one that underflowed."""
        weights, seeds = self.possible
        row = weights[number % len(weights), None]
        given = self._input(number, np.where(row, 0, -math.inf), np.where(seeds, 0, -math.inf))
        return self._goal_value(True, given, thread) == 0

    def _goal_value(self, best: bool, given: LoopInput, thread: _Thread) -> float | None:
        """Fill the chart. The value is in its cell's scale, and None if the cell holds nothing."""
        inside(thread.queue, best, self.tables, self.loops, given, thread.work)
        if thread.work.state[given.goal_cell] != FILLED:
            return None
        address = self.tables.cells.address[given.goal_cell] + given.goal_slot
        return float(thread.work.values[address])
