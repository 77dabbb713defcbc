"""The backward passes of the `operators` that have one."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from tensorparse.dense.rule_lists.cells import ChartTables
from tensorparse.dense.rule_lists.fills import FillCall, RuleWeights, SeedWeights

# Autograd keeps several numbers for each product, so it gets this many at a time.
_PRODUCTS_FOR_AUTOGRAD = 2**23


def save_for_totals(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    weights, seeds, ctx.allowed, ctx.tables, ctx.semiring = inputs
    ctx.save_for_backward(weights, seeds)


def save_for_counts(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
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


def totals_backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
    def weighted_totals(fill: FillCall, rows: np.ndarray, seeds: Tensor) -> Tensor:
        return (fill.in_tensors().totals * gradient[rows]).sum()

    weights, seeds = ctx.saved_tensors
    if ctx.semiring == "log":
        _, *counts = torch.ops.tensorparse.rule_list_counts(weights, seeds, ctx.allowed, ctx.tables)
        gradients = _weighted_counts(ctx, gradient, *counts)
    else:
        gradients = _by_autograd(ctx, ctx.semiring, weighted_totals)
    return *gradients, None, [None] * len(ctx.tables), None


def counts_backward(
    ctx: Any, of_totals: Tensor | None, of_rules: Tensor | None, of_seeds: Tensor | None
) -> tuple[Any, ...]:
    def weighted_counts(fill: FillCall, rows: np.ndarray, seeds: Tensor) -> Tensor:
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
    ctx: Any, semiring: str, objective: Callable[[FillCall, np.ndarray, Tensor], Tensor]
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
        whole = FillCall(weights, seeds, ctx.allowed, ctx.tables, semiring)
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
