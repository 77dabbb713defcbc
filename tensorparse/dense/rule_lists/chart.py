"""`RuleListChart`: the fills for a batch, which it runs in parts of like length."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from jaxtyping import Bool, Float, Int64
from torch import Tensor

from tensorparse.dense.rule_lists import fills, operators
from tensorparse.dense.rule_lists.cells import (
    ChartCost,
    ChartTables,
    SeededInputs,
    allowed_cells,
    cell_tables,
    chart_cost,
    place_inputs,
    select_inputs,
)
from tensorparse.dense.rule_lists.host_lists import upload
from tensorparse.dense.rule_lists.rules import RuleTables
from tensorparse.dense.rule_lists.tensor_counting import InferenceCounts, count_inferences
from tensorparse.dense.rule_lists.tensor_inside import TensorChart
from tensorparse.dense.rule_lists.unary import close_core
from tensorparse.runtime.batching import batches_by_length, in_halves
from tensorparse.runtime.interruption import check_limits
from tensorparse.semirings import Viterbi
from tensorparse.tensors.memory import require_memory

R = TypeVar("R")

# A part's charts have about this many addresses in all, unless it is one input.
_PART_ON_CPU, _PART = 2**23, 2**25
# The fused loops hold just one chart for each thread, so their parts can be so many times larger.
_FUSED_PARTS = 64
# What an address, a cell and a split may take at the peak.
_ADDRESS_BYTES, _CELL_BYTES, _SPLIT_BYTES = 32, 100, 64


class FillValues(NamedTuple):
    """The values of the rules, for all inputs or for each, and those of the seeds."""

    rules: Float[Tensor, "#batch rules"]
    seeds: Float[Tensor, " seeds"]

    def detach(self) -> "FillValues":
        """The same values, out of autograd's sight."""
        return FillValues(self.rules.detach(), self.seeds.detach())


class ChartPart(NamedTuple):
    """Some inputs of a batch in a chart of their own, and an operator's arguments for them."""

    inputs: Int64[np.ndarray, " batch"]  # their positions in the whole batch
    seeds: Int64[np.ndarray, " seeds"]  # and those of their seeds
    tables: ChartTables
    values: FillValues
    allowed: Bool[Tensor, "batch cells"] | None

    @property
    def arguments(self) -> tuple[Tensor, Tensor, Tensor | None, list[Tensor]]:
        """The first four arguments of every operator."""
        return self.values.rules, self.values.seeds, self.allowed, self.tables.flatten()


class RuleListChart:
    """A rule list and a batch of inputs. It holds no values, so each query takes its own.

    A semiring is named "log", "max" or "real". Where `spans` is given, a constituent may cover
    words i to j-1 of component d only if `spans[input, d, i, j]`.
    """

    def __init__(
        self,
        tables: RuleTables,
        inputs: SeededInputs,
        spans: Bool[Tensor, "batch components N+1 N+1"] | None = None,
    ) -> None:
        self.tables, self.inputs, self.spans = tables, inputs, spans

    @cached_property
    def cost(self) -> ChartCost:
        """The size of each input's chart, and the work of filling it."""
        return chart_cost(self.tables, self.inputs.lengths)

    def totals(self, semiring: str, values: FillValues) -> Float[Tensor, " batch"]:
        """The value of each input's goal. Differentiable at any order."""
        recording = torch.is_grad_enabled() and any(part.requires_grad for part in values)
        if recording and semiring == "log" and values.rules.device.type != "cpu":
            # Launches are what an accelerator waits for, so it does not fill the chart twice.
            log_totals, _ = self.counts(values)
            return log_totals
        parts, totals = self._map(
            values, lambda part: operators.rule_list_totals(*part.arguments, semiring)
        )
        return _in_order(totals, [part.inputs for part in parts])

    def counts(self, values: FillValues) -> tuple[Float[Tensor, " batch"], FillValues]:
        """The log totals, and each input's expected counts. Differentiable at any order."""
        parts, found = self._map(values, lambda part: operators.rule_list_counts(*part.arguments))
        totals, rules, seeds = map(list, zip(*found, strict=True))
        inputs = [part.inputs for part in parts]
        of_seeds = _in_order(seeds, [part.seeds for part in parts])
        return _in_order(totals, inputs), FillValues(_in_order(rules, inputs), of_seeds)

    def best(self, values: FillValues) -> tuple[Float[Tensor, " batch"], list[list[int]]]:
        """The best scores, and each input's inferences as `BestDerivations` describes them."""
        parts, found = self._map(
            values.detach(), lambda part: operators.rule_list_best(*part.arguments)
        )
        derivations: list[list[int]] = [[] for _ in self.inputs.lengths]
        rules = values.rules.shape[1]
        for part, (_, inferences, sizes) in zip(parts, found, strict=True):
            # A part numbers its seeds from 0.
            renumbered = np.concatenate([np.arange(rules), rules + part.seeds])
            own = np.split(renumbered[inferences.cpu().numpy()], sizes.cpu().numpy().cumsum())
            for number, derivation in zip(part.inputs.tolist(), own, strict=False):
                derivations[number] = derivation.tolist()
        scores = [scores for scores, _, _ in found]
        return _in_order(scores, [part.inputs for part in parts]), derivations

    def items(
        self,
        semiring: str,
        values: FillValues,
        read: Callable[[ChartPart, Float[Tensor, "batch addresses"]], R],
    ) -> tuple[Float[Tensor, " batch"], list[R]]:
        """The totals, and what `read` makes of each part's items while they are in memory.

        Those are expected counts under "log", and best outside scores under "max".
        """

        def work(part: ChartPart) -> tuple[Tensor, R]:
            addresses = part.tables.cells.addresses
            totals, items = operators.rule_list_items(*part.arguments, semiring, addresses)
            return totals, read(part, items)

        parts, found = self._map(values.detach(), work, whole_charts=True)
        totals = _in_order([totals for totals, _ in found], [part.inputs for part in parts])
        return totals, [result for _, result in found]

    def likely_items(
        self,
        values: FillValues,
        threshold: float,
        read: Callable[[ChartPart, Int64[Tensor, "2 items"]], R],
    ) -> tuple[Float[Tensor, " batch"], list[R]]:
        """The log totals, and what `read` makes of each part's likely items.

        Those have an expected count of at least `threshold`, and are an input and an address each.
        """
        return self._listed_items(operators.rule_list_likely, values, threshold, read)

    def near_best_items(
        self,
        values: FillValues,
        tolerance: float,
        read: Callable[[ChartPart, Int64[Tensor, "2 items"]], R],
    ) -> tuple[Float[Tensor, " batch"], list[R]]:
        """As `likely_items`, for the best scores and the items of the derivations near them.

        Such a derivation falls short of the best score by at most `tolerance` · (1 + its size).
        """
        return self._listed_items(operators.rule_list_near_best, values, tolerance, read)

    def _listed_items(
        self,
        operator: Callable[..., tuple[Tensor, Tensor]],
        values: FillValues,
        threshold: float,
        read: Callable[[ChartPart, Int64[Tensor, "2 items"]], R],
    ) -> tuple[Float[Tensor, " batch"], list[R]]:
        def work(part: ChartPart) -> tuple[Tensor, R]:
            totals, items = operator(*part.arguments, threshold)
            return totals, read(part, items)

        parts, found = self._map(values.detach(), work)
        totals = _in_order([totals for totals, _ in found], [part.inputs for part in parts])
        return totals, [result for _, result in found]

    def count_inferences(self, counted: Bool[Tensor, " seeds"]) -> InferenceCounts:
        """The inferences under any weights. The seeds that are not `counted` repeat others."""

        def work(part: ChartPart) -> InferenceCounts:
            return count_inferences(TensorChart(part.tables, Viterbi(), *part.values, part.allowed))

        seeds = torch.where(counted, 0.0, -math.inf)
        values = FillValues(seeds.new_zeros(1, self.tables.rules), seeds)
        parts, found = self._map(values, work, whole_charts=True)
        inputs = [part.inputs for part in parts]
        return InferenceCounts(
            fired=_in_order([own.fired for own in found], inputs),
            masked=_in_order([own.masked for own in found], inputs),
        )

    def cycle_weights(self, semiring: str, values: FillValues) -> Float[Tensor, "rows cycles"]:
        """The weights of the unary cycles, on the host: those whose `star` a fill takes."""
        if not self.tables.unary.cyclic:
            return torch.zeros(1, 0, device="cpu")
        rules = values.rules.detach()
        return close_core(self.tables.unary, fills.SEMIRINGS[semiring], rules).cycles

    def _map(
        self, values: FillValues, work: Callable[[ChartPart], R], whole_charts: bool = False
    ) -> tuple[list[ChartPart], list[R]]:
        """Cut the batch into parts, and do the work for each: the parts, and their results.

        `whole_charts` says that the work holds every input's chart, whichever kernels run.
        """
        lengths, device = self.inputs.lengths, values.rules.device
        # The fused loops fill one input after another, in one chart for each thread.
        one_by_one = not whole_charts and fills.runs_fused(device, self.cost.operations.sum())

        def one_part(chosen: list[int]) -> Iterator[tuple[ChartPart, R]]:
            check_limits()
            held = min(len(chosen), torch.get_num_threads()) if one_by_one else len(chosen)
            part = self._part(np.sort(chosen), values, held)
            check_limits()
            yield part, work(part)

        # A part is padded in each component, so an input counts as if all were like its longest.
        longest = np.broadcast_to(lengths.max(1, keepdims=True), lengths.shape)
        padded = chart_cost(self.tables, np.minimum(longest, lengths.max(0))).addresses
        if one_by_one:
            padded /= _FUSED_PARTS
        budget = _PART_ON_CPU if device.type == "cpu" else _PART
        batches = batches_by_length(padded + values.rules.shape[1], budget)
        found = [pair for batch in batches for pair in in_halves(one_part, batch)]
        return [part for part, _ in found], [result for _, result in found]

    def _part(
        self, chosen: Int64[np.ndarray, " batch"], values: FillValues, held: int
    ) -> ChartPart:
        """The part for some inputs, if there is memory for `held` charts."""
        inputs, seeds = select_inputs(self.inputs, chosen)
        device, sizes = values.rules.device, inputs.lengths.max(0).clip(min=1)
        what = f"the dense chart for {' and '.join(map(str, sizes))} words"
        require_memory(bytes_needed(self.tables, sizes, held), device, what)
        cells = cell_tables(self.tables, sizes.tolist())
        tables = ChartTables(*self.tables, cells, place_inputs(self.tables, cells, inputs))
        spans = self.spans
        if len(chosen) < len(self.inputs.lengths):
            rows, own_seeds = upload([chosen, seeds], device)
            rules = values.rules if len(values.rules) == 1 else values.rules[rows]
            values = FillValues(rules, values.seeds[own_seeds])
            spans = None if spans is None else spans[rows]
        allowed = None if spans is None else allowed_cells(tables, spans)
        return ChartPart(chosen, seeds, tables, values, allowed)


def bytes_needed(tables: RuleTables, sizes: Int64[np.ndarray, " components"], batch: int) -> float:
    """About the most memory that one part takes."""
    cost = chart_cost(tables, sizes[None])
    # Each component has a table of splits of its own, and their product is never listed.
    splits = (cost.group_splits ** (1 / len(sizes))).sum() * len(sizes)
    size = batch * _ADDRESS_BYTES * cost.addresses[0] + _CELL_BYTES * cost.cells[0]
    return float(size + _SPLIT_BYTES * splits)


def _in_order(parts: list[Tensor], positions: list[np.ndarray]) -> Tensor:
    """Join the parts, whose rows belong at `positions`."""
    if len(parts) == 1:
        return parts[0]
    (order,) = upload([np.concatenate(positions).argsort()], parts[0].device)
    return torch.cat(parts).index_select(0, order)
