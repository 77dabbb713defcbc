"""The fills as PyTorch operators, each with a tensor implementation and a fused one for CPUs.

All take `(weights, seeds, allowed, tables)`: the values of the rules `[1 or B, rules]` and of the
seeds, a mask `[B, cells]` or None, and `ChartTables.flatten()`. No chart outlives its operator: a
backward pass fills it again, which costs less than keeping it would.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from jaxtyping import Bool, Float, Int64
from torch import Tensor

from tensorparse.dense.fused.choice import use_fused
from tensorparse.dense.registration import register
from tensorparse.dense.rule_lists.cells import ChartTables
from tensorparse.dense.rule_lists.tensor_best import best_derivations
from tensorparse.dense.rule_lists.tensor_inside import TensorChart
from tensorparse.dense.rule_lists.tensor_outside import (
    best_outside_scores,
    expected_counts,
    near_best_items,
)
from tensorparse.semirings import Log, Real, Semiring, Viterbi
from tensorparse.tensors.precision import full_precision

if TYPE_CHECKING:
    from tensorparse.dense.rule_lists.fused_passes import FusedChart

SEMIRINGS: dict[str, Semiring] = {"log": Log(), "max": Viterbi(), "real": Real()}
# Under this many products and uses of rules, tensors finish before Numba has been imported.
_TINY = 500_000
# Autograd keeps several numbers for each product, so it gets this many at a time.
_PRODUCTS_FOR_AUTOGRAD = 2**23

RuleWeights = Float[Tensor, "#batch rules"]
SeedWeights = Float[Tensor, " seeds"]
AllowedCells = Bool[Tensor, "batch cells"] | None
FlatTables = Sequence[Tensor]


class _FillCall:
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

    def select(self, chosen: np.ndarray) -> tuple["_FillCall", Tensor]:
        """The call for some of the inputs, and the positions of their seeds."""
        tables, seeds = self.tables.select(chosen)
        rows, seeds = torch.from_numpy(chosen).to(self.seeds.device), seeds.to(self.seeds.device)
        weights = self.weights if len(self.weights) == 1 else self.weights[rows]
        allowed = None if self.allowed is None else self.allowed[rows]
        return _FillCall(weights, self.seeds[seeds], allowed, tables, self.semiring), seeds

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

    def left_over(self, totals: Float[Tensor, " batch"]) -> list[tuple[int, "_FillCall", Tensor]]:
        """The inputs that the fused loops left to the tensors, each with its call and seeds."""
        numbers = totals.isnan().nonzero()[:, 0].tolist()
        return [(number, *self.select(np.array([number]))) for number in numbers]


def runs_fused(device: torch.device, operations: float) -> bool:
    """Whether a fill of so many products and uses of rules takes the fused loops."""
    return use_fused(device, tiny=operations <= _TINY)


def _totals(
    weights: RuleWeights,
    seeds: SeedWeights,
    allowed: AllowedCells,
    tables: FlatTables,
    semiring: str,
) -> Float[Tensor, " batch"]:
    fill = _FillCall(weights, seeds, allowed, tables, semiring)
    if (fused := fill.fused()) is None:
        return fill.in_tensors().totals
    totals = fused.totals().to(weights.dtype)
    for number, alone, _ in fill.left_over(totals):
        totals[number] = alone.in_tensors().totals[0]
    return totals


def _counts(
    weights: RuleWeights, seeds: SeedWeights, allowed: AllowedCells, tables: FlatTables
) -> tuple[Float[Tensor, " batch"], Float[Tensor, "batch rules"], Float[Tensor, " seeds"]]:
    def in_tensors(fill: _FillCall) -> tuple[Tensor, Tensor, Tensor]:
        chart = fill.in_tensors(keep_pairs=True)
        counts = expected_counts(chart)
        return chart.totals, counts.rules.contiguous(), counts.seeds

    fill = _FillCall(weights, seeds, allowed, tables, "log")
    if (fused := fill.fused()) is None:
        return in_tensors(fill)
    totals, of_rules, of_seeds = (part.to(weights.dtype) for part in fused.counts())
    for number, alone, own_seeds in fill.left_over(totals):
        row = slice(number, number + 1)
        totals[row], of_rules[row], of_seeds[own_seeds] = in_tensors(alone)
    return totals, of_rules, of_seeds


def _items(
    weights: RuleWeights,
    seeds: SeedWeights,
    allowed: AllowedCells,
    tables: FlatTables,
    semiring: str,
    addresses: int,  # for `_items_shapes`, which cannot read the tables
) -> tuple[Float[Tensor, " batch"], Float[Tensor, "batch addresses"]]:
    def in_tensors(fill: _FillCall) -> tuple[Tensor, Tensor]:
        chart = fill.in_tensors(keep_pairs=semiring == "log")
        items = best_outside_scores(chart) if semiring == "max" else expected_counts(chart).items
        return chart.totals, items.contiguous()

    fill = _FillCall(weights, seeds, allowed, tables, semiring)
    if (fused := fill.fused()) is None:
        return in_tensors(fill)
    totals, items = (part.to(weights.dtype) for part in fused.items())
    for number, alone, _ in fill.left_over(totals):
        row = slice(number, number + 1)
        totals[row], items[row] = in_tensors(alone)
    return totals, items


def _listed_items(
    semiring: str,
    weights: RuleWeights,
    seeds: SeedWeights,
    allowed: AllowedCells,
    tables: FlatTables,
    threshold: float,
) -> tuple[Float[Tensor, " batch"], Int64[Tensor, "2 items"]]:
    """`rule_list_likely` under "log", and `rule_list_near_best` under "max"."""

    def in_tensors(fill: _FillCall) -> tuple[Tensor, Tensor]:
        chart = fill.in_tensors(keep_pairs=semiring == "log")
        if semiring == "log":
            is_listed = expected_counts(chart).items >= threshold
        else:
            is_listed = near_best_items(chart, threshold)
        return chart.totals, is_listed.nonzero().T.contiguous()

    fill = _FillCall(weights, seeds, allowed, tables, semiring)
    if (fused := fill.fused()) is None:
        return in_tensors(fill)
    totals, items = fused.listed_items(threshold)
    totals, found = totals.to(weights.dtype), [items]
    for number, alone, _ in fill.left_over(totals):
        totals[number : number + 1], own = in_tensors(alone)
        own[0] = number
        found.append(own)
    return totals, torch.cat(found, 1)


def _best(
    weights: RuleWeights, seeds: SeedWeights, allowed: AllowedCells, tables: FlatTables
) -> tuple[Float[Tensor, " batch"], Int64[Tensor, " inferences"], Int64[Tensor, " batch"]]:
    fill = _FillCall(weights, seeds, allowed, tables, "max")
    fused = fill.fused()
    found = None if fused is None else fused.best_derivations()
    if found is None or bool(found.scores.isnan().any()):
        found = best_derivations(fill.in_tensors(), weights)
    return found.scores.to(weights.dtype), found.inferences, found.sizes


# Empty results of the right shapes, for compilers.


def _batch(tables: FlatTables) -> int:
    return ChartTables.input_table(tables, "lengths").shape[0]


def _totals_shape(weights: Tensor, seeds: Tensor, allowed: Any, tables: Any, *_: Any) -> Tensor:
    return weights.new_empty(_batch(tables))


def _counts_shapes(weights: Tensor, seeds: Tensor, allowed: Any, tables: Any) -> tuple[Tensor, ...]:
    rules = weights.new_empty(_batch(tables), weights.shape[1])
    return weights.new_empty(_batch(tables)), rules, seeds.new_empty(seeds.shape)


def _items_shapes(
    weights: Tensor, seeds: Tensor, allowed: Any, tables: Any, semiring: str, addresses: int
) -> tuple[Tensor, ...]:
    return weights.new_empty(_batch(tables)), weights.new_empty(_batch(tables), addresses)


def _listed_shapes(
    weights: Tensor, seeds: Tensor, allowed: Any, tables: Any, threshold: float
) -> tuple[Tensor, ...]:
    items = weights.new_empty(2, torch.library.get_ctx().new_dynamic_size(), dtype=torch.int64)
    return weights.new_empty(_batch(tables)), items


def _best_shapes(weights: Tensor, seeds: Tensor, allowed: Any, tables: Any) -> tuple[Tensor, ...]:
    inferences = weights.new_empty(torch.library.get_ctx().new_dynamic_size(), dtype=torch.int64)
    return weights.new_empty(_batch(tables)), inferences, inferences.new_empty(_batch(tables))


# The backward passes.


def _save_for_totals(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    weights, seeds, ctx.allowed, ctx.tables, ctx.semiring = inputs
    ctx.save_for_backward(weights, seeds)


def _save_for_counts(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    weights, seeds, ctx.allowed, ctx.tables = inputs
    _, rule_counts, seed_counts = output
    ctx.save_for_backward(weights, seeds, rule_counts, seed_counts)
    ctx.set_materialize_grads(False)


def _weighted_counts(
    ctx: Any,
    gradient: Float[Tensor, " batch"],
    rule_counts: Float[Tensor, "batch rules"],
    seed_counts: Float[Tensor, " seeds"],
) -> tuple[RuleWeights, SeedWeights]:
    """The gradient of a log total is its expected counts."""
    weights, *_ = ctx.saved_tensors
    owners = ChartTables.input_table(ctx.tables, "seed_input").to(seed_counts.device)
    of_weights = (gradient[:, None] * rule_counts).sum_to_size(weights.shape)
    return of_weights, gradient[owners] * seed_counts


def _totals_backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
    def weighted_totals(fill: _FillCall, rows: np.ndarray, seeds: Tensor) -> Tensor:
        return (fill.in_tensors().totals * gradient[rows]).sum()

    weights, seeds = ctx.saved_tensors
    if ctx.semiring == "log":
        _, *counts = rule_list_counts(weights, seeds, ctx.allowed, ctx.tables)
        gradients = _weighted_counts(ctx, gradient, *counts)
    else:
        gradients = _by_autograd(ctx, ctx.semiring, weighted_totals)
    return *gradients, None, [None] * len(ctx.tables), None


def _counts_backward(
    ctx: Any, of_totals: Tensor | None, of_rules: Tensor | None, of_seeds: Tensor | None
) -> tuple[Any, ...]:
    def weighted_counts(fill: _FillCall, rows: np.ndarray, seeds: Tensor) -> Tensor:
        fill.weights = fill.weights.expand(len(rows), -1)
        totals = fill.in_tensors().totals
        total = totals.where(totals.isfinite(), 0).sum()
        rule_counts, seed_counts = torch.autograd.grad(
            total, (fill.weights, fill.seeds), create_graph=True, materialize_grads=True
        )
        result = total.new_zeros(())
        if of_rules is not None:
            result = result + (rule_counts * of_rules[rows.tolist()]).sum()
        if of_seeds is not None:
            result = result + (seed_counts * of_seeds[seeds]).sum()
        return result

    weights, seeds, *counts = ctx.saved_tensors
    parts = [(torch.zeros_like(weights), torch.zeros_like(seeds))]
    if of_totals is not None:
        parts.append(_weighted_counts(ctx, of_totals, *counts))
    if of_rules is not None or of_seeds is not None:
        parts.append(_by_autograd(ctx, "log", weighted_counts))
    for_weights, for_seeds = zip(*parts, strict=True)
    return sum(for_weights), sum(for_seeds), None, [None] * len(ctx.tables)


def _by_autograd(
    ctx: Any, semiring: str, objective: Callable[[_FillCall, np.ndarray, Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """The gradient, for the weights and the seeds, of a sum over the inputs through tensor fills.

    `objective` gets the call for a few inputs, their numbers, and the positions of their seeds.
    """
    higher_order = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views keep the two apart if one was computed from the other.
        weights, seeds = (
            given.view_as(given) if given.requires_grad else given.detach().requires_grad_()
            for given in ctx.saved_tensors[:2]
        )
        whole = _FillCall(weights, seeds, ctx.allowed, ctx.tables, semiring)
        operations = whole.operations()
        size = max(int(_PRODUCTS_FOR_AUTOGRAD / max(operations.max(), 1)), 1)
        of_weights, of_seeds = torch.zeros_like(weights), torch.zeros_like(seeds)
        batch = len(operations)
        for rows in np.split(np.arange(batch), range(size, batch, size)):
            fill, own_seeds = whole.select(rows)
            if (total := objective(fill, rows, own_seeds)).requires_grad:
                found = torch.autograd.grad(
                    total, (weights, seeds), create_graph=higher_order, materialize_grads=True
                )
                of_weights, of_seeds = of_weights + found[0], of_seeds + found[1]
    return of_weights, of_seeds


def _register(
    name: str,
    schema: str,
    implementation: Callable[..., Any],
    shapes: Callable[..., Any],
    backward: Callable[..., Any] | None = None,
    save: Callable[..., Any] | None = None,
) -> Any:
    """`schema` goes on from the arguments that all the operators share."""

    def in_full_precision(weights: Tensor, *others: Any) -> Any:
        with full_precision(weights.device):
            return implementation(weights, *others)

    register(
        f"rule_list_{name}(Tensor weights, Tensor seeds, Tensor? allowed, Tensor[] tables{schema}",
        in_full_precision,
        shapes,
        backward=backward,
        setup_context=save,
        batched=False,
    )
    return getattr(torch.ops.tensorparse, f"rule_list_{name}").default


#: The value of each input's goal.
rule_list_totals = _register(
    "totals",
    ", str semiring) -> Tensor",
    _totals,
    _totals_shape,
    _totals_backward,
    _save_for_totals,
)
#: The log totals, and the expected counts of the rules `[B, rules]` and of the seeds.
rule_list_counts = _register(
    "counts",
    ") -> (Tensor, Tensor, Tensor)",
    _counts,
    _counts_shapes,
    _counts_backward,
    _save_for_counts,
)
#: The totals, and `[B, addresses]`: expected counts under "log", best outside scores under "max".
rule_list_items = _register(
    "items", ", str semiring, int addresses) -> (Tensor, Tensor)", _items, _items_shapes
)
#: The log totals, and `[2, items]`: the input and the address of each item whose expected count
#: reaches a positive threshold.
rule_list_likely = _register(
    "likely",
    ", float threshold) -> (Tensor, Tensor)",
    partial(_listed_items, "log"),
    _listed_shapes,
)
#: The best scores, and `[2, items]`: the items of the derivations that fall short of the best
#: score by at most the tolerance times (1 + its size).
rule_list_near_best = _register(
    "near_best",
    ", float tolerance) -> (Tensor, Tensor)",
    partial(_listed_items, "max"),
    _listed_shapes,
)
#: The fields of `BestDerivations`.
rule_list_best = _register("best", ") -> (Tensor, Tensor, Tensor)", _best, _best_shapes)
