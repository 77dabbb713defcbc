"""The fills as PyTorch operators, each with a tensor implementation and a fused one for CPUs.

All take `(weights, seeds, allowed, tables)`: the values of the rules `[1 or B, rules]` and of the
seeds, a mask `[B, cells]` or None, and `ChartTables.flatten()`. No chart outlives its operator: a
backward pass fills it again, which costs less than keeping it would.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from tensorparse.dense.registration import register
from tensorparse.dense.rule_lists import derivatives, fills
from tensorparse.dense.rule_lists.cells import ChartTables
from tensorparse.tensors.precision import full_precision

# Empty results of the right shapes, for compilers.


def _batch(tables: fills.FlatTables) -> int:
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
    fills.fill_totals,
    _totals_shape,
    derivatives.totals_backward,
    derivatives.save_for_totals,
)
#: The log totals, and the expected counts of the rules `[B, rules]` and of the seeds.
rule_list_counts = _register(
    "counts",
    ") -> (Tensor, Tensor, Tensor)",
    fills.fill_counts,
    _counts_shapes,
    derivatives.counts_backward,
    derivatives.save_for_counts,
)
#: The totals, and `[B, addresses]`: expected counts under "log", best outside scores under "max".
rule_list_items = _register(
    "items", ", str semiring, int addresses) -> (Tensor, Tensor)", fills.fill_items, _items_shapes
)
#: The log totals, and `[2, items]`: the input and the address of each item whose expected count
#: reaches a positive threshold.
rule_list_likely = _register(
    "likely",
    ", float threshold) -> (Tensor, Tensor)",
    partial(fills.fill_listed_items, "log"),
    _listed_shapes,
)
#: The best scores, and `[2, items]`: the items of the derivations that fall short of the best
#: score by at most the tolerance times (1 + its size).
rule_list_near_best = _register(
    "near_best",
    ", float tolerance) -> (Tensor, Tensor)",
    partial(fills.fill_listed_items, "max"),
    _listed_shapes,
)
#: The fields of `BestDerivations`.
rule_list_best = _register("best", ") -> (Tensor, Tensor, Tensor)", fills.fill_best, _best_shapes)
