"""The cells of a chart for inputs up to some lengths, and what such a chart costs.

A chart is one vector. It holds the cells kind by kind, and each cell's slots side by side; an
*address* is a position in it. Within a kind, a cell's number has a digit for each component: the
*row* of its d-span there. A cell's *level* is the number of words that it covers.
"""

import math
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from jaxtyping import Bool, Float64, Int64
from torch import Tensor

from tensorparse.dense.general.splits import Extent, dspan_rows, split_table
from tensorparse.dense.rule_lists.host_lists import distinct_rows
from tensorparse.dense.rule_lists.rules import BinaryTables, LabelTables, RuleTables
from tensorparse.dense.rule_lists.unary import UnaryTables
from tensorparse.runtime.interruption import check_limits

#: The goal of an input that can have no derivation.
NO_GOAL = -1


class SeededInputs(NamedTuple):
    """Inputs as the chart sees them. The seeds are sorted by input, and cover one interval each."""

    lengths: Int64[np.ndarray, "batch components"]
    goals: Int64[np.ndarray, " batch"]  # the label that must cover the whole input
    seed_input: Int64[np.ndarray, " seeds"]
    seed_label: Int64[np.ndarray, " seeds"]
    seed_span: Int64[np.ndarray, "seeds 2"]

    @property
    def wide_seed_labels(self) -> Int64[np.ndarray, " wide"]:
        return self.seed_label[self.seed_span[:, 1] - self.seed_span[:, 0] > 1]


class CellTables(NamedTuple):
    """Where the cells lie, and how each group of rules splits them.

    In component d, group g splits row r in `split_count[k]` ways, which start at `split_first[k]`
    in `split_children`, where k is `group_rows[g, d] + r`. A split of a cell is one of those in
    each component, and its children's cells are the sums of their entries.
    """

    sizes: Int64[np.ndarray, " components"]
    kind_cells: Int64[np.ndarray, " kinds+1"]
    kind_strides: Int64[np.ndarray, "kinds components"]
    kind: Int64[np.ndarray, " cells"]
    rows: Int64[np.ndarray, "cells components"]
    ends: Int64[np.ndarray, "cells components"]  # the last boundary
    level: Int64[np.ndarray, " cells"]
    address: Int64[np.ndarray, " cells+1"]
    group_rows: Int64[np.ndarray, "groups components"]
    split_first: Int64[np.ndarray, " rows"]
    split_count: Int64[np.ndarray, " rows"]
    split_children: Int64[np.ndarray, "2 splits"]

    @property
    def addresses(self) -> int:
        return int(self.address[-1])


class PlacedInputs(NamedTuple):
    """`SeededInputs` in one chart. An input with `NO_GOAL` has that for its goal's cell."""

    lengths: Int64[np.ndarray, "batch components"]
    goal_cell: Int64[np.ndarray, " batch"]
    goal_slot: Int64[np.ndarray, " batch"]
    seed_input: Int64[np.ndarray, " seeds"]
    seed_cell: Int64[np.ndarray, " seeds"]
    seed_slot: Int64[np.ndarray, " seeds"]


class ChartTables(NamedTuple):
    """All that a fill reads but the weights, the seeds' values and the mask. It is on the host."""

    labels: LabelTables
    binary: BinaryTables
    unary: UnaryTables
    cells: CellTables
    inputs: PlacedInputs

    def flatten(self) -> list[Tensor]:
        """The tables as an operator takes them. Nothing is copied that is contiguous."""
        return [torch.from_numpy(np.ascontiguousarray(array)) for part in self for array in part]

    @classmethod
    def unflatten(cls, tensors: Sequence[Tensor]) -> "ChartTables":
        arrays = (tensor.numpy() for tensor in tensors)
        parts = cls.__annotations__.values()
        return cls(*(part(*islice(arrays, len(part._fields))) for part in parts))

    @property
    def rules(self) -> int:
        return len(self.binary.rule_number) + len(self.unary.rule_number)

    @property
    def longest_derivation(self) -> int:
        """The most inferences in a derivation that goes round no cycle."""
        chain = len(self.unary.stage_updates) + len(self.unary.core_chains)
        return 2 * int(self.cells.sizes.sum()) * (chain + 1)

    def select(self, chosen: Int64[np.ndarray, " chosen"]) -> tuple["ChartTables", Tensor]:
        """The tables for some of the inputs, in rising order, and the positions of their seeds."""
        inputs, seeds = select_inputs(self.inputs, chosen)
        return self._replace(inputs=inputs), torch.from_numpy(seeds)


class ChartCost(NamedTuple):
    """What the chart of each input holds, and the work of filling it."""

    cells: Float64[np.ndarray, " batch"]
    addresses: Float64[np.ndarray, " batch"]
    group_splits: Float64[np.ndarray, "batch groups"]
    products: Float64[np.ndarray, " batch"]  # of two children's values, over all splits
    rule_uses: Float64[np.ndarray, " batch"]  # at most


Batch = TypeVar("Batch", SeededInputs, PlacedInputs)


def select_inputs(
    inputs: Batch, chosen: Int64[np.ndarray, " chosen"]
) -> tuple[Batch, Int64[np.ndarray, " seeds"]]:
    """Some of the inputs, in rising order, and the positions of their seeds."""
    seeds = np.flatnonzero(np.isin(inputs.seed_input, chosen))
    columns = {
        name: column[seeds if name.startswith("seed_") else chosen]
        for name, column in inputs._asdict().items()
    }
    columns["seed_input"] = np.searchsorted(chosen, columns["seed_input"])
    return type(inputs)(**columns), seeds


def chart_cost(tables: RuleTables, lengths: Int64[np.ndarray, "batch components"]) -> ChartCost:
    """The cost in closed form, so that it is known before anything is built."""
    labels, binary, unary = tables
    cells = _increasing_tuples(lengths[:, None] + 1, 2 * labels.kind_fan_outs)
    # A split has a boundary for each symbol and each piece. A narrow child ties two together.
    parent_kinds = np.repeat(np.arange(len(labels.kind_slots)), np.diff(binary.kind_groups))
    boundaries = (binary.group_arrays > 0).sum(2) + labels.kind_fan_outs[parent_kinds]
    tied = binary.group_narrow.sum(1)
    group_splits = _increasing_tuples(lengths[:, None] + 1 - tied, boundaries - tied)
    group_rules = np.diff(binary.pair_rules[binary.group_pairs])
    rule_uses = np.minimum(group_splits, cells[:, parent_kinds]) @ group_rules
    rule_uses += cells @ np.diff(unary.stage_updates[unary.kind_stages])
    products = group_splits @ np.diff(binary.group_pairs)
    return ChartCost(cells.sum(1), cells @ labels.kind_slots, group_splits, products, rule_uses)


def label_cells(
    tables: RuleTables, lengths: Int64[np.ndarray, "batch components"]
) -> Float64[np.ndarray, " labels"]:
    """How many cells each label could fill, in all the inputs together."""
    labels = tables.labels
    numbers, first = distinct_rows(labels.kind, *labels.narrow.T)
    tied, fan_outs = labels.narrow[first], labels.kind_fan_outs[labels.kind[first]]
    return _increasing_tuples(lengths[:, None] + 1 - tied, 2 * fan_outs - tied).sum(0)[numbers]


def _increasing_tuples(
    positions: Int64[np.ndarray, " batch #tables components"],
    boundaries: Int64[np.ndarray, "tables components"],
) -> Float64[np.ndarray, "batch tables"]:
    """The product over the components of (positions choose boundaries), held below overflow."""
    ways = np.ones(np.broadcast_shapes(positions.shape, boundaries.shape))
    for k in range(boundaries.max(initial=0)):
        ways *= np.where(k < boundaries, (positions - k).clip(min=0) / (k + 1), 1)
        ways = ways.clip(max=1e100)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.nan_to_num(ways.round().prod(2)).clip(max=1e100)


def cell_tables(tables: RuleTables, sizes: Sequence[int]) -> CellTables:
    """The cells for inputs of at most `sizes[d]` words in each component d."""
    labels, binary, _ = tables
    fan_outs = labels.kind_fan_outs.tolist()
    rows, ends, levels, strides = [], [], [], []
    for own in fan_outs:
        check_limits()
        spans = [dspan_rows(Extent(*pair)).boundaries for pair in zip(sizes, own, strict=True)]
        counts = [len(boundaries) for boundaries in spans]
        digits = np.indices(counts).reshape(len(sizes), -1)
        chosen = [boundaries[digit] for boundaries, digit in zip(spans, digits, strict=True)]
        rows.append(digits.T)
        ends.append(np.stack([boundaries.max(1, initial=0) for boundaries in chosen], 1))
        levels.append(sum(b[:, 1::2].sum(1) - b[:, ::2].sum(1) for b in chosen))
        strides.append([math.prod(counts[d + 1 :]) for d in range(len(sizes))])
    kind_cells = np.cumsum([0, *map(len, rows)])
    kind = np.repeat(np.arange(len(rows)), np.diff(kind_cells))
    level, kind_strides = np.concatenate(levels), np.array(strides)

    nothing = np.zeros(0, dtype=np.int64)
    firsts, counts_of_rows, children = [nothing], [nothing], [nothing.reshape(2, 0)]
    parent_kinds = np.repeat(np.arange(len(rows)), np.diff(binary.kind_groups)).tolist()
    listed = 0
    for group, kinds in enumerate(binary.group_kinds):
        for d, array in enumerate(binary.arrays(group)):
            check_limits()
            narrow = binary.group_narrow[group, :, d].tolist()
            extents = [Extent(sizes[d], fan_outs[kinds[c]][d], narrow[c]) for c in (0, 1)]
            parent = Extent(sizes[d], fan_outs[parent_kinds[group]][d])
            # A narrow child's rows need no translation: one-word spans come first among all spans.
            table = split_table(array, parent, tuple(extents))
            entries = table.children * kind_strides[kinds, d, None]
            children.append(entries + kind_cells[kinds, None] if d == 0 else entries)
            firsts.append(table.first[:-1] + listed)
            counts_of_rows.append(np.diff(table.first))
            listed += entries.shape[1]
    return CellTables(
        sizes=np.array(sizes),
        kind_cells=kind_cells,
        kind_strides=kind_strides,
        kind=kind,
        rows=np.ascontiguousarray(np.concatenate(rows)),
        ends=np.concatenate(ends),
        level=level,
        address=np.concatenate([[0], labels.kind_slots[kind].cumsum()]),
        group_rows=np.cumsum([len(first) for first in firsts])[:-1].reshape(-1, len(sizes)),
        split_first=np.concatenate(firsts),
        split_count=np.concatenate(counts_of_rows),
        split_children=np.concatenate(children, 1),
    )


def place_inputs(tables: RuleTables, cells: CellTables, inputs: SeededInputs) -> PlacedInputs:
    labels = tables.labels

    def cells_of(label: np.ndarray, begins: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The cells of labels without gaps. Rows are in order of width, and then of start."""
        kind, shorter = labels.kind[label], ends - begins - 1
        rows = shorter * cells.sizes - shorter * (shorter - 1) // 2 + begins
        digits = rows * labels.kind_fan_outs[kind] * cells.kind_strides[kind]
        return cells.kind_cells[kind] + digits.sum(1)

    goal_cells = cells_of(inputs.goals, np.zeros_like(inputs.lengths), inputs.lengths)
    begins, ends = inputs.seed_span.T[:, :, None]
    return PlacedInputs(
        lengths=inputs.lengths,
        goal_cell=np.where(inputs.goals == NO_GOAL, NO_GOAL, goal_cells),
        goal_slot=labels.slot[inputs.goals],
        seed_input=inputs.seed_input,
        seed_cell=cells_of(inputs.seed_label, begins, ends),
        seed_slot=labels.slot[inputs.seed_label],
    )


def kind_boundaries(tables: ChartTables, kind: int) -> list[Int64[np.ndarray, "cells boundaries"]]:
    """For each component, the d-spans of the cells of one kind."""
    cells = tables.cells
    rows = cells.rows[cells.kind_cells[kind] : cells.kind_cells[kind + 1]]
    extents = zip(cells.sizes.tolist(), tables.labels.kind_fan_outs[kind].tolist(), strict=True)
    return [dspan_rows(Extent(*extent)).boundaries[rows[:, d]] for d, extent in enumerate(extents)]


def cell_spans(
    tables: ChartTables, first_piece: Sequence[int]
) -> Int64[np.ndarray, "cells boundaries"]:
    """Each cell's boundaries, with zeros for the pieces that it lacks.

    The pieces of component d start at `first_piece[d]`.
    """
    cells = tables.cells
    spans = np.zeros((len(cells.kind), 2 * first_piece[-1]), dtype=np.int64)
    for kind in range(len(cells.kind_strides)):
        own = spans[cells.kind_cells[kind] : cells.kind_cells[kind + 1]]
        for first, boundaries in zip(first_piece[:-1], kind_boundaries(tables, kind), strict=False):
            own[:, 2 * first : 2 * first + boundaries.shape[1]] = boundaries
    return spans


def allowed_cells(
    tables: ChartTables, spans: Bool[Tensor, "batch components N+1 N+1"]
) -> Bool[Tensor, "batch cells"]:
    """The cells all of whose intervals are among the allowed `spans`."""
    of_kinds = []
    for kind in range(len(tables.labels.kind_slots)):
        passed = []
        for d, boundaries in enumerate(kind_boundaries(tables, kind)):
            uploaded = torch.from_numpy(boundaries).to(spans.device)
            passed.append(spans[:, d, uploaded[:, ::2], uploaded[:, 1::2]])
        of_kinds.append(torch.cat(passed, 2).all(2))
    return torch.cat(of_kinds, 1)
