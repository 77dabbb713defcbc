"""The order of work in tensors: one step for the cells of each level and kind, in every input.

The addresses that a step gathers are worked out on the host. They go to the device a million at a
time, so that a fill of ordinary size takes one upload and never waits for the device.
"""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import torch
from jaxtyping import Int64
from torch import Tensor

from tensorparse.dense.rule_lists.cells import CellTables, ChartTables
from tensorparse.dense.rule_lists.host_lists import upload
from tensorparse.runtime.interruption import check_limits

Indexes = TypeVar("Indexes", np.ndarray, Tensor)

# A step's largest temporary has about this many entries, so that on a CPU it stays in the cache.
_STEP_ENTRIES_ON_CPU, _STEP_ENTRIES = 2**20, 2**25
_UPLOAD_ENTRIES = 2**20


class CellStep(NamedTuple, Generic[Indexes]):
    """Cells that are filled together, and the groups of rules that can split them."""

    number: int  # that of its first cell
    kind: int
    seeded: bool  # whether some cell has a seed
    groups: list[int]
    cells: Indexes  # [cells]
    addresses: Indexes  # [cells], of their first slots
    parents: Indexes  # [rules], the parent's slot for each rule of the groups in turn
    children: list[Indexes]  # for each group [2, cells, splits], the children's first addresses


def level_steps(
    tables: ChartTables, device: torch.device, downward: bool = False
) -> Iterator[CellStep[Tensor]]:
    """The steps from the words up, or from the goals down.

    Cells have unequal numbers of splits. The padding points past the chart's last cell, where a
    tensor chart keeps a cell of zeros.
    """
    held: list[CellStep[np.ndarray]] = []
    entries = 0
    for step in _host_steps(tables, device, downward):
        held.append(step)
        entries += len(step.parents) + sum(block.size for block in step.children)
        if entries >= _UPLOAD_ENTRIES:
            yield from _uploaded(held, device)
            held, entries = [], 0
    if held:
        yield from _uploaded(held, device)


def _uploaded(
    steps: list[CellStep[np.ndarray]], device: torch.device
) -> Iterable[CellStep[Tensor]]:
    arrays = [a for s in steps for a in (s.cells, s.addresses, s.parents, *s.children)]
    tensors = iter(upload(arrays, device))
    for step in steps:
        check_limits()
        cells, addresses, parents = next(tensors), next(tensors), next(tensors)
        children = [next(tensors) for _ in step.groups]
        yield CellStep(
            step.number, step.kind, step.seeded, step.groups, cells, addresses, parents, children
        )


def _host_steps(
    tables: ChartTables, device: torch.device, downward: bool
) -> Iterator[CellStep[np.ndarray]]:
    """Each run of cells of one level and kind, cut into steps that keep to the budget."""
    labels, binary, _, cells, inputs = tables
    step_entries = _STEP_ENTRIES_ON_CPU if device.type == "cpu" else _STEP_ENTRIES
    budget = step_entries // len(inputs.lengths)
    seeded = np.zeros(len(cells.kind), dtype=bool)
    seeded[inputs.seed_cell] = True
    group_rules = binary.pair_rules[binary.group_pairs]
    order = np.argsort(cells.level, kind="stable")
    keys = (cells.level * len(labels.kind_slots) + cells.kind)[order]
    runs = list(pairwise([*np.flatnonzero(np.diff(keys, prepend=-1)), len(keys)]))
    for first, last in reversed(runs) if downward else runs:
        level = order[first:last]
        kind = int(cells.kind[level[0]])
        # The groups that can split these cells, and the entries that one cell then takes.
        groups, entries = [], int(labels.kind_slots[kind])
        for group in range(*binary.kind_groups[kind : kind + 2]):
            splits = cells.split_count[cells.group_rows[group] + cells.rows[level]].prod(1)
            if most_splits := splits.max():
                groups.append(group)
                entries += most_splits * (binary.group_pairs[group + 1] - binary.group_pairs[group])
                entries += group_rules[group + 1] - group_rules[group]
        parents = [binary.rule_parent[group_rules[g] : group_rules[g + 1]] for g in groups]
        size = max(budget // entries, 1)
        for start in range(0, len(level), size):
            own = level[start : start + size]
            if (has_seeds := bool(seeded[own].any())) or groups:
                children = [_children(tables, group, own) for group in groups]
                joined = np.concatenate([own[:0], *parents])
                addresses = cells.address[own]
                yield CellStep(
                    int(own[0]), kind, has_seeds, groups, own, addresses, joined, children
                )


def _children(
    tables: ChartTables, group: int, parents: Int64[np.ndarray, " cells"]
) -> Int64[np.ndarray, "2 cells splits"]:
    """The first addresses of the children, padded to the most splits that any parent has."""
    cells = tables.cells
    rows = (cells.group_rows[group] + cells.rows[parents])[:, None]
    counts = cells.split_count[rows].prod(2)
    numbers = np.arange(max(counts.max(), 1))
    children = split_children(cells, rows, numbers)
    return cells.address[np.where(numbers < counts, children, len(cells.kind))]


def split_children(
    cells: CellTables,
    rows: Int64[np.ndarray, "*splits components"],
    numbers: Int64[np.ndarray, " *splits"],
) -> Int64[np.ndarray, " 2 *splits"]:
    """The cells of the first and the second child, for splits of the rows of `split_count`.

    A split's number has a digit for each component, and the last one's changes fastest.
    """
    parts = []
    for d in reversed(range(len(cells.sizes))):
        numbers, digit = np.divmod(numbers, cells.split_count[rows[..., d]].clip(min=1))
        parts.append(
            cells.split_children.take(cells.split_first[rows[..., d]] + digit, 1, mode="clip")
        )
    return np.sum(parts, 0)
