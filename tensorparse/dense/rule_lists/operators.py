"""The fills as PyTorch operators, each with a tensor implementation and a fused one for CPUs.

All take `(weights, seeds, allowed, tables)`: the values of the rules `[1 or B, rules]` and of the
seeds, a mask `[B, cells]` or None, and `ChartTables.flatten()`. No chart outlives its operator: a
backward pass fills it again, which costs less than keeping it would.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from tensorparse.dense.fused.choice import use_fused
from tensorparse.dense.registration import register
from tensorparse.dense.rule_lists.cells import ChartTables, PlacedInputs, chart_cost
from tensorparse.dense.rule_lists.rules import RuleTables
from tensorparse.dense.rule_lists.tensor_best import best_derivations
from tensorparse.dense.rule_lists.tensor_inside import TensorChart
from tensorparse.dense.rule_lists.tensor_outside import best_outside_scores, expected_counts
from tensorparse.semirings import Log, Real, Semiring, Viterbi
from tensorparse.tensors.precision import full_precision

if TYPE_CHECKING:
    from tensorparse.dense.rule_lists.fused_passes import FusedChart

SEMIRINGS: dict[str, Semiring] = {"log": Log(), "max": Viterbi(), "real": Real()}
# Under this many products and uses of rules, tensors finish before Numba has been imported.
_TINY = 500_000
# Autograd keeps several numbers for each product, so it gets this many at a time.
_DIFFERENTIATED = 2**23


class _Fill:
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

    def work(self) -> Float[np.ndarray, " batch"]:
        cost = chart_cost(RuleTables(*self.tables[:3]), self.tables.inputs.lengths)
        return cost.products + cost.rule_uses

    def select(self, chosen: np.ndarray) -> tuple["_Fill", Tensor]:
        """The call for some of the inputs, and the positions of their seeds."""
        tables, seeds = self.tables.select(chosen)
        rows, seeds = (index.to(self.seeds.device) for index in (torch.from_numpy(chosen), seeds))
        weights = self.weights if len(self.weights) == 1 else self.weights[rows]
        allowed = None if self.allowed is None else self.allowed[rows]
        return _Fill(weights, self.seeds[seeds], allowed, tables, self.semiring), seeds

    def in_tensors(self, keep_pairs: bool = False) -> TensorChart:
        semiring = SEMIRINGS[self.semiring]
        return TensorChart(
            self.tables, semiring, self.weights, self.seeds, self.allowed, keep_pairs
        )

    def fused(self) -> "FusedChart | None":
        work = self.work().sum()
        if not runs_fused(self.weights.device, work):
            return None
        from tensorparse.dense.rule_lists.fused_passes import FusedChart

        semiring = SEMIRINGS[self.semiring]
        return FusedChart(self.tables, semiring, self.weights, self.seeds, self.allowed, work)

    def unsure(self, totals: Float[Tensor, " batch"]) -> list[tuple[int, "_Fill", Tensor]]:
        """The inputs that the fused loops left to the tensors, each with its call and seeds."""
        numbers = totals.isnan().nonzero()[:, 0].tolist()
        return [(number, *self.select(np.array([number]))) for number in numbers]


def runs_fused(device: torch.device, work: float) -> bool:
    """Whether a fill of so many products and uses of rules takes the fused loops."""
    return use_fused(device, tiny=work <= _TINY)


def _totals(*arguments: Any) -> Tensor:
    fill = _Fill(*arguments)
    if (fused := fill.fused()) is None:
        return fill.in_tensors().totals
    totals = fused.totals().to(fill.weights.dtype)
    for number, alone, _ in fill.unsure(totals):
        totals[number] = alone.in_tensors().totals[0]
    return totals


def _counts(*arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    def in_tensors(fill: _Fill) -> tuple[Tensor, Tensor, Tensor]:
        chart = fill.in_tensors(keep_pairs=True)
        counts = expected_counts(chart)
        return chart.totals, counts.rules.contiguous(), counts.seeds

    fill = _Fill(*arguments, "log")  # type: ignore[call-arg]
    if (fused := fill.fused()) is None:
        return in_tensors(fill)
    totals, rules, seeds = (part.to(fill.weights.dtype) for part in fused.counts())
    for number, alone, own_seeds in fill.unsure(totals):
        row = slice(number, number + 1)
        totals[row], rules[row], seeds[own_seeds] = in_tensors(alone)
    return totals, rules, seeds


def _items(*arguments: Any) -> tuple[Tensor, Tensor]:
    def in_tensors(fill: _Fill) -> tuple[Tensor, Tensor]:
        chart = fill.in_tensors(keep_pairs=fill.semiring == "log")
        items = (
            best_outside_scores(chart) if fill.semiring == "max" else expected_counts(chart).items
        )
        return chart.totals, items.contiguous()

    fill = _Fill(*arguments[:-1])
    if (fused := fill.fused()) is None:
        return in_tensors(fill)
    totals, items = (part.to(fill.weights.dtype) for part in fused.items())
    for number, alone, _ in fill.unsure(totals):
        totals[number : number + 1], items[number : number + 1] = in_tensors(alone)
    return totals, items


def _likely(*arguments: Any) -> tuple[Tensor, Tensor]:
    def in_tensors(fill: _Fill) -> tuple[Tensor, Tensor]:
        chart = fill.in_tensors(keep_pairs=True)
        return chart.totals, (expected_counts(chart).items >= threshold).nonzero().T.contiguous()

    fill, threshold = _Fill(*arguments[:-1], "log"), arguments[-1]  # type: ignore[call-arg]
    if (fused := fill.fused()) is None:
        return in_tensors(fill)
    totals, items = fused.likely_items(threshold)
    totals, found = totals.to(fill.weights.dtype), [items]
    for number, alone, _ in fill.unsure(totals):
        totals[number : number + 1], own = in_tensors(alone)
        own[0] = number
        found.append(own)
    return totals, torch.cat(found, 1)


def _best(*arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    fill = _Fill(*arguments, "max")  # type: ignore[call-arg]
    fused = fill.fused()
    found = None if fused is None else fused.best_derivations()
    if found is None or bool(found.scores.isnan().any()):
        found = best_derivations(fill.in_tensors(), fill.weights)
    return found.scores.to(fill.weights.dtype), found.inferences, found.sizes


def _batch(tables: Sequence[Tensor]) -> int:
    return tables[-len(PlacedInputs._fields)].shape[0]


def _totals_shape(weights: Tensor, seeds: Tensor, allowed: Any, tables: Any, *_: Any) -> Tensor:
    return weights.new_empty(_batch(tables))


def _counts_shapes(weights: Tensor, seeds: Tensor, allowed: Any, tables: Any) -> tuple[Tensor, ...]:
    rules = weights.new_empty(_batch(tables), weights.shape[1])
    return weights.new_empty(_batch(tables)), rules, seeds.new_empty(seeds.shape)


def _items_shapes(
    weights: Tensor, seeds: Tensor, allowed: Any, tables: Any, semiring: str, addresses: int
) -> tuple[Tensor, ...]:
    return weights.new_empty(_batch(tables)), weights.new_empty(_batch(tables), addresses)


def _likely_shapes(
    weights: Tensor, seeds: Tensor, allowed: Any, tables: Any, threshold: float
) -> tuple[Tensor, ...]:
    items = weights.new_empty(2, torch.library.get_ctx().new_dynamic_size(), dtype=torch.int64)
    return weights.new_empty(_batch(tables)), items


def _best_shapes(weights: Tensor, seeds: Tensor, allowed: Any, tables: Any) -> tuple[Tensor, ...]:
    inferences = weights.new_empty(torch.library.get_ctx().new_dynamic_size(), dtype=torch.int64)
    return weights.new_empty(_batch(tables)), inferences, inferences.new_empty(_batch(tables))


def _save_arguments(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    weights, seeds, ctx.allowed, ctx.tables, *ctx.others = inputs
    ctx.save_for_backward(weights, seeds, *(output[1:] if isinstance(output, tuple) else ()))
    ctx.set_materialize_grads(not isinstance(output, tuple))


def _weighted_counts(
    ctx: Any, gradient: Float[Tensor, " batch"], rules: Tensor, seeds: Tensor
) -> tuple[Tensor, Tensor]:
    """The gradient of a log total is its expected counts."""
    owners = ctx.tables[PlacedInputs._fields.index("seed_input") - len(PlacedInputs._fields)]
    of_weights = (gradient[:, None] * rules).sum_to_size(ctx.saved_tensors[0].shape)
    return of_weights, gradient[owners.to(seeds.device)] * seeds


def _totals_backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
    (weights, seeds), (semiring,) = ctx.saved_tensors, ctx.others
    if semiring == "log":
        _, *counts = rule_list_counts(weights, seeds, ctx.allowed, ctx.tables)
        gradients = _weighted_counts(ctx, gradient, *counts)
    else:
        gradients = _by_autograd(
            ctx, semiring, lambda fill, rows, _: (fill.in_tensors().totals * gradient[rows]).sum()
        )
    return *gradients, None, [None] * len(ctx.tables), None


def _counts_backward(
    ctx: Any, of_totals: Tensor | None, of_rules: Tensor | None, of_seeds: Tensor | None
) -> tuple[Any, ...]:
    def weighted_counts(fill: _Fill, rows: np.ndarray, seeds: Tensor) -> Tensor:
        fill.weights = fill.weights.expand(len(rows), -1)
        totals = fill.in_tensors().totals
        total = totals.where(totals.isfinite(), 0).sum()
        counts = torch.autograd.grad(
            total, (fill.weights, fill.seeds), create_graph=True, materialize_grads=True
        )
        result = total.new_zeros(())
        if of_rules is not None:
            result = result + (counts[0] * of_rules[rows.tolist()]).sum()
        if of_seeds is not None:
            result = result + (counts[1] * of_seeds[seeds]).sum()
        return result

    weights, seeds, *counts = ctx.saved_tensors
    parts = [(torch.zeros_like(weights), torch.zeros_like(seeds))]
    if of_totals is not None:
        parts.append(_weighted_counts(ctx, of_totals, *counts))
    if of_rules is not None or of_seeds is not None:
        parts.append(_by_autograd(ctx, "log", weighted_counts))
    return *map(sum, zip(*parts, strict=True)), None, [None] * len(ctx.tables)


def _by_autograd(
    ctx: Any, semiring: str, objective: Callable[[_Fill, np.ndarray, Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """The gradient, for the weights and the seeds, of a sum over the inputs through tensor fills.

    `objective` gets the call for a few inputs, their numbers, and the positions of their seeds.
    """
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        weights, seeds = (
            given.view_as(given) if given.requires_grad else given.detach().requires_grad_()
            for given in ctx.saved_tensors[:2]
        )
        whole = _Fill(weights, seeds, ctx.allowed, ctx.tables, semiring)
        work = whole.work()
        size = max(int(_DIFFERENTIATED / max(work.max(), 1)), 1)
        of_weights, of_seeds = torch.zeros_like(weights), torch.zeros_like(seeds)
        for rows in np.split(np.arange(len(work)), range(size, len(work), size)):
            fill, own_seeds = whole.select(rows)
            if (total := objective(fill, rows, own_seeds)).requires_grad:
                found = torch.autograd.grad(
                    total, (weights, seeds), create_graph=again, materialize_grads=True
                )
                of_weights, of_seeds = of_weights + found[0], of_seeds + found[1]
    return of_weights, of_seeds


def _register(
    name: str,
    schema: str,
    implementation: Callable[..., Any],
    shapes: Callable[..., Any],
    backward: Callable[..., Any] | None = None,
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
        setup_context=_save_arguments if backward else None,
        batched=False,
    )
    return getattr(torch.ops.tensorparse, f"rule_list_{name}").default


#: The value of each input's goal.
rule_list_totals = _register(
    "totals", ", str semiring) -> Tensor", _totals, _totals_shape, _totals_backward
)
#: The log totals, and the expected counts of the rules `[B, rules]` and of the seeds.
rule_list_counts = _register(
    "counts", ") -> (Tensor, Tensor, Tensor)", _counts, _counts_shapes, _counts_backward
)
#: The totals, and `[B, addresses]`: expected counts under "log", best outside scores under "max".
rule_list_items = _register(
    "items", ", str semiring, int addresses) -> (Tensor, Tensor)", _items, _items_shapes
)
#: The log totals, and `[2, items]`: the input and the address of each item whose expected count
#: reaches a positive threshold.
rule_list_likely = _register(
    "likely", ", float threshold) -> (Tensor, Tensor)", _likely, _likely_shapes
)
#: The fields of `BestDerivations`.
rule_list_best = _register("best", ") -> (Tensor, Tensor, Tensor)", _best, _best_shapes)
