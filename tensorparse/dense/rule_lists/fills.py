"""What each of the `operators` computes: in fused loops where it can, and else in tensors."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from jaxtyping import Bool, Float, Int64
from torch import Tensor

from tensorparse.dense.fused.choice import use_fused
from tensorparse.dense.rule_lists.cells import ChartTables
from tensorparse.dense.rule_lists.tensor_best import best_derivations
from tensorparse.dense.rule_lists.tensor_inside import TensorChart
from tensorparse.dense.rule_lists.tensor_outside import (
    best_outside_scores,
    expected_counts,
    near_best_items,
)
from tensorparse.semirings import Log, Real, Semiring, Viterbi

if TYPE_CHECKING:
    from tensorparse.dense.rule_lists.fused_passes import FusedChart

SEMIRINGS: dict[str, Semiring] = {"log": Log(), "max": Viterbi(), "real": Real()}
# Under this many products and uses of rules, tensors finish before Numba has been imported.
_TINY = 500_000

RuleWeights = Float[Tensor, "#batch rules"]
SeedWeights = Float[Tensor, " seeds"]
AllowedCells = Bool[Tensor, "batch cells"] | None
FlatTables = Sequence[Tensor]


class FillCall:
    """The arguments of one operator call."""

    def __init__(
        self,
        weights: Float[Tensor, "#batch rules"],
        seeds: Float[Tensor, " seeds"],
        allowed: Bool[Tensor, "batch cells"] | None,
        tables: Sequence[Tensor] | ChartTables,
        semiring: str,
    ) -> None:
        self.weights, self.seeds, self.allowed, self.semiring = weights, seeds, allowed, semiring
        self.tables = tables if isinstance(tables, ChartTables) else ChartTables.unflatten(tables)

    def operations(self) -> Float[np.ndarray, " batch"]:
        return self.tables.cost().operations

    def select(self, chosen: np.ndarray) -> tuple["FillCall", Tensor]:
        """The call for some of the inputs, and the positions of their seeds."""
        tables, seeds = self.tables.select(chosen)
        rows, seeds = torch.from_numpy(chosen).to(self.seeds.device), seeds.to(self.seeds.device)
        weights = self.weights if len(self.weights) == 1 else self.weights[rows]
        allowed = None if self.allowed is None else self.allowed[rows]
        return FillCall(weights, self.seeds[seeds], allowed, tables, self.semiring), seeds

    def in_tensors(self, keep_pairs: bool = False) -> TensorChart:
        semiring = SEMIRINGS[self.semiring]
        return TensorChart(
            self.tables, semiring, self.weights, self.seeds, self.allowed, keep_pairs
        )

    def fused(self) -> "FusedChart | None":
        """None if this call is to run in tensors."""
        if not runs_fused(self.weights.device, self.operations().sum()):
            return None
        from tensorparse.dense.rule_lists.fused_passes import FusedChart

        semiring = SEMIRINGS[self.semiring]
        return FusedChart(self.tables, semiring, self.weights, self.seeds, self.allowed)

    def left_over(self, totals: Float[Tensor, " batch"]) -> list[tuple[int, "FillCall", Tensor]]:
        """The inputs that the fused loops left to the tensors, each with its call and seeds."""
        numbers = totals.isnan().nonzero()[:, 0].tolist()
        return [(number, *self.select(np.array([number]))) for number in numbers]


def runs_fused(device: torch.device, operations: float) -> bool:
    """Whether a fill of so many products and uses of rules takes the fused loops."""
    return use_fused(device, tiny=operations <= _TINY)


def fill_totals(
    weights: RuleWeights,
    seeds: SeedWeights,
    allowed: AllowedCells,
    tables: FlatTables,
    semiring: str,
) -> Float[Tensor, " batch"]:
    fill = FillCall(weights, seeds, allowed, tables, semiring)
    if (fused := fill.fused()) is None:
        return fill.in_tensors().totals
    totals = fused.totals().to(weights.dtype)
    for number, alone, _ in fill.left_over(totals):
        totals[number] = alone.in_tensors().totals[0]
    return totals


def fill_counts(
    weights: RuleWeights, seeds: SeedWeights, allowed: AllowedCells, tables: FlatTables
) -> tuple[Float[Tensor, " batch"], Float[Tensor, "batch rules"], Float[Tensor, " seeds"]]:
    def in_tensors(fill: FillCall) -> tuple[Tensor, Tensor, Tensor]:
        chart = fill.in_tensors(keep_pairs=True)
        counts = expected_counts(chart)
        return chart.totals, counts.rules.contiguous(), counts.seeds

    fill = FillCall(weights, seeds, allowed, tables, "log")
    if (fused := fill.fused()) is None:
        return in_tensors(fill)
    totals, of_rules, of_seeds = (part.to(weights.dtype) for part in fused.counts())
    for number, alone, own_seeds in fill.left_over(totals):
        row = slice(number, number + 1)
        totals[row], of_rules[row], of_seeds[own_seeds] = in_tensors(alone)
    return totals, of_rules, of_seeds


def fill_items(
    weights: RuleWeights,
    seeds: SeedWeights,
    allowed: AllowedCells,
    tables: FlatTables,
    semiring: str,
    addresses: int,  # for `_items_shapes`, which cannot read the tables
) -> tuple[Float[Tensor, " batch"], Float[Tensor, "batch addresses"]]:
    def in_tensors(fill: FillCall) -> tuple[Tensor, Tensor]:
        chart = fill.in_tensors(keep_pairs=semiring == "log")
        items = best_outside_scores(chart) if semiring == "max" else expected_counts(chart).items
        return chart.totals, items.contiguous()

    fill = FillCall(weights, seeds, allowed, tables, semiring)
    if (fused := fill.fused()) is None:
        return in_tensors(fill)
    totals, items = (part.to(weights.dtype) for part in fused.items())
    for number, alone, _ in fill.left_over(totals):
        row = slice(number, number + 1)
        totals[row], items[row] = in_tensors(alone)
    return totals, items


def fill_listed_items(
    semiring: str,
    weights: RuleWeights,
    seeds: SeedWeights,
    allowed: AllowedCells,
    tables: FlatTables,
    threshold: float,
) -> tuple[Float[Tensor, " batch"], Int64[Tensor, "2 items"]]:
    """`rule_list_likely` under "log", and `rule_list_near_best` under "max"."""

    def in_tensors(fill: FillCall) -> tuple[Tensor, Tensor]:
        chart = fill.in_tensors(keep_pairs=semiring == "log")
        if semiring == "log":
            is_listed = expected_counts(chart).items >= threshold
        else:
            is_listed = near_best_items(chart, threshold)
        return chart.totals, is_listed.nonzero().T.contiguous()

    fill = FillCall(weights, seeds, allowed, tables, semiring)
    if (fused := fill.fused()) is None:
        return in_tensors(fill)
    totals, items = fused.listed_items(threshold)
    totals, found = totals.to(weights.dtype), [items]
    for number, alone, _ in fill.left_over(totals):
        totals[number : number + 1], own = in_tensors(alone)
        own[0] = number
        found.append(own)
    return totals, torch.cat(found, 1)


def fill_best(
    weights: RuleWeights, seeds: SeedWeights, allowed: AllowedCells, tables: FlatTables
) -> tuple[Float[Tensor, " batch"], Int64[Tensor, " inferences"], Int64[Tensor, " batch"]]:
    fill = FillCall(weights, seeds, allowed, tables, "max")
    fused = fill.fused()
    found = None if fused is None else fused.best_derivations()
    if found is None or bool(found.scores.isnan().any()):
        found = best_derivations(fill.in_tensors(), weights)
    return found.scores.to(weights.dtype), found.inferences, found.sizes
