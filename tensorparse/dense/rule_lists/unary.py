"""Unary chains and cycles, as a few stages of updates to a cell.

A stage is a list of updates `value[parent] ⊕= weight ⊗ value[child]`, all of which read the values
from before the stage. Rules are peeled off in layers: from below, those whose child is no parent,
and from above, those whose parent is no child. Each layer is a stage.

What is left is the *core*, which holds every cycle. It is one stage, with an update for each two
labels that a chain joins, whose weight is the sum over those chains. A treebank grammar has a
thousand unary rules in chains of a dozen, and yet three stages.
"""

from typing import NamedTuple

import numpy as np
import torch
from einops import rearrange
from jaxtyping import Bool, Float, Float64, Int64
from torch import Tensor

from tensorparse.dense.rule_lists.host_lists import run_offsets
from tensorparse.runtime.interruption import check_limits
from tensorparse.semirings import Semiring

# Closing the core takes time in the cube of its labels, so layers are peeled down to this many.
_SMALL_CORE = 64


class UnaryTables(NamedTuple):
    """The unary rules and their stages, each sorted by kind. Parents and children are slots.

    An update's weight is an index into the rules' weights, followed by those from `close_core`.
    """

    kind_rules: Int64[np.ndarray, " kinds+1"]
    rule_number: Int64[np.ndarray, " unary"]
    rule_parent: Int64[np.ndarray, " unary"]
    rule_child: Int64[np.ndarray, " unary"]
    kind_stages: Int64[np.ndarray, " kinds+1"]
    stage_updates: Int64[np.ndarray, " stages+1"]
    update_parent: Int64[np.ndarray, " updates"]
    update_child: Int64[np.ndarray, " updates"]
    update_weight: Int64[np.ndarray, " updates"]
    core_rules: Int64[np.ndarray, " core_rules"]
    core_ends: Int64[np.ndarray, "2 core_rules"]  # parent and child, among the core's labels
    core_chains: Bool[np.ndarray, "core core"]  # whether a chain leads from the row to the column

    @property
    def cyclic(self) -> bool:
        """Whether some chain leads from a label back to itself."""
        return bool(self.core_chains.diagonal().any())


class ClosedCore(NamedTuple):
    """The sums over the core's chains, and over the cycles that were met on the way."""

    chains: Float64[Tensor, "rows chains"]  # a row for each input, or one for all
    cycles: Float64[Tensor, "rows pivots"]


def unary_tables(
    numbers: Int64[np.ndarray, " unary"],
    parents: Int64[np.ndarray, " unary"],
    children: Int64[np.ndarray, " unary"],
    kind: Int64[np.ndarray, " labels"],
    slot: Int64[np.ndarray, " labels"],
    kinds: int,
    rules: int,
) -> UnaryTables:
    """Arrange the unary rules, which have these `numbers` in a list of so many `rules`."""
    below, core, above = _peel(parents, children)
    core_labels, ends = np.unique([parents[core], children[core]], return_inverse=True)
    ends = ends.reshape(2, len(core))
    chains = np.zeros((len(core_labels), len(core_labels)), dtype=bool)
    chains[ends[0], ends[1]] = True
    for pivot in _pivots(chains):  # Warshall's transitive closure
        chains[chains[:, pivot]] |= chains[pivot]

    def updates_of(layer: np.ndarray) -> Int64[np.ndarray, "3 updates"]:
        return np.stack([parents[layer], children[layer], numbers[layer]])

    # The layers in the order in which they apply. A stage is one layer's updates for one kind.
    tops, bottoms = core_labels[np.stack(chains.nonzero())]
    of_core = np.stack([tops, bottoms, rules + np.arange(len(tops))])
    layers = [*map(updates_of, below), of_core, *map(updates_of, reversed(above))]
    parent, child, weight = np.concatenate(layers, 1)
    depth = np.repeat(np.arange(len(layers)), [layer.shape[1] for layer in layers])
    stages, stage = np.unique(kind[parent] * len(layers) + depth, return_inverse=True)
    by_stage = np.lexsort((child, stage))
    by_kind = np.argsort(kind[parents], kind="stable")
    return UnaryTables(
        kind_rules=run_offsets(kind[parents], kinds),
        rule_number=numbers[by_kind],
        rule_parent=slot[parents[by_kind]],
        rule_child=slot[children[by_kind]],
        kind_stages=run_offsets(stages // len(layers), kinds),
        stage_updates=run_offsets(stage, len(stages)),
        update_parent=slot[parent[by_stage]],
        update_child=slot[child[by_stage]],
        update_weight=weight[by_stage],
        core_rules=numbers[core],
        core_ends=ends,
        core_chains=chains,
    )


def close_core(
    unary: UnaryTables, semiring: Semiring, weights: Float[Tensor, "rows rules"]
) -> ClosedCore:
    """Kleene's algorithm, on the host. It runs in float64, since a cycle magnifies rounding."""
    size = len(unary.core_chains)
    own = weights.cpu()[:, torch.from_numpy(unary.core_rules)].double()
    entries = torch.from_numpy(unary.core_ends[0] * size + unary.core_ends[1])
    matrix = semiring.segment_sum(own.T, entries, size * size)
    matrix = rearrange(matrix, "(parent child) row -> parent child row", parent=size)
    cycles = [own.T[:0]]
    for pivot in _pivots(unary.core_chains):
        check_limits()
        from_pivot = matrix[None, pivot]
        if unary.core_chains[pivot, pivot]:
            cycles.append(matrix[None, pivot, pivot])
            from_pivot = semiring.times(semiring.star(cycles[-1]), from_pivot)
        matrix = semiring.plus(matrix, semiring.times(matrix[:, pivot, None], from_pivot))
    return ClosedCore(matrix[torch.from_numpy(unary.core_chains)].T, torch.cat(cycles).T)


def with_chains(
    unary: UnaryTables, semiring: Semiring, weights: Float[Tensor, "rows rules"]
) -> Float[Tensor, "rows rules+chains"]:
    """The weights that the updates index."""
    if not len(unary.core_rules):
        return weights
    return torch.cat([weights, close_core(unary, semiring, weights).chains.to(weights)], 1)


def _pivots(chains: Bool[np.ndarray, "core core"]) -> list[int]:
    """The labels that a chain may pass through."""
    return np.flatnonzero(chains.any(0) & chains.any(1)).tolist()


def _peel(
    parents: Int64[np.ndarray, " unary"], children: Int64[np.ndarray, " unary"]
) -> tuple[list[np.ndarray], np.ndarray, list[np.ndarray]]:
    """The rules of the lower layers, of the core and of the upper layers; outermost first."""
    below, above, core = [], [], np.arange(len(parents))
    while True:
        lowest = ~np.isin(children[core], parents[core])
        below.append(core[lowest])
        core = core[~lowest]
        highest = ~np.isin(parents[core], children[core])
        above.append(core[highest])
        core = core[~highest]
        small = len(np.union1d(parents[core], children[core])) <= _SMALL_CORE
        if small or not (lowest.any() or highest.any()):
            return below, core, above
