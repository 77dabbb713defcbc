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
# So many splits are copied between two checks of the limits.
_SPLITS_PER_STEP = 2**20


class SeededInputs(NamedTuple):
    """Inputs as the chart sees them. The seeds are sorted by input, and cover one interval each."""

    lengths: Int64[np.ndarray, "batch components"]
    goals: Int64[np.ndarray, " batch"]  # the label that must cover the whole input
    seed_input: Int64[np.ndarray, " seeds"]
    seed_label: Int64[np.ndarray, " seeds"]
    seed_span: Int64[np.ndarray, "seeds 2"]

    @property
    def wide_seed_labels(self) -> Int64[np.ndarray, " wide"]:
        """The labels of the seeds that cover several positions, as an arc of a lattice may."""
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
        """The length of one input's chart."""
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
        """The inverse of `flatten`."""
        arrays = (tensor.numpy() for tensor in tensors)
        parts = cls.__annotations__.values()
        return cls(*(part(*islice(arrays, len(part._fields))) for part in parts))

    @staticmethod
    def input_table(tensors: Sequence[Tensor], name: str) -> Tensor:
        """One field of `inputs`, from the result of `flatten`. Its contents are not read."""
        fields = PlacedInputs._fields
        return tensors[len(tensors) - len(fields) + fields.index(name)]

    @property
    def rule_tables(self) -> RuleTables:
        """The tables that do not depend on the inputs."""
        return RuleTables(self.labels, self.binary, self.unary)

    @property
    def rules(self) -> int:
        """How many rules there are."""
        return self.rule_tables.rules

    def cost(self) -> "ChartCost":
        """The size of each input's chart, and the work of filling it."""
        return chart_cost(self.rule_tables, self.inputs.lengths)

    @property
    def longest_derivation(self) -> int:
        """The most inferences in a derivation that goes round no cycle."""
        chain = len(self.unary.stage_updates) + len(self.unary.core_chains)
        # Each of fewer than two cells a word has a chain of unary rules over one other inference.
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

    @property
    def operations(self) -> Float64[np.ndarray, " batch"]:
        """The products and the uses of rules together: the measure of a fill's work."""
        return self.products + self.rule_uses


InputTables = TypeVar("InputTables", SeededInputs, PlacedInputs)


def select_inputs(
    inputs: InputTables, chosen: Int64[np.ndarray, " chosen"]
) -> tuple[InputTables, Int64[np.ndarray, " seeds"]]:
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
    # A split is an increasing tuple of boundaries: one for each symbol of the precedence array and
    # one for each piece. A narrow child's end follows from its begin, which leaves one fewer free.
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
    labels = tables.labels
    kinds = [_cells_of_kind(sizes, fan_outs) for fan_outs in labels.kind_fan_outs.tolist()]
    kind_sizes = [len(own.rows) for own in kinds]
    kind_cells = np.cumsum([0, *kind_sizes])
    kind_strides = np.array([own.strides for own in kinds])
    kind = np.repeat(np.arange(len(kinds)), kind_sizes)
    splits = _group_splits(tables, sizes, kind_cells, kind_strides)
    return CellTables(
        sizes=np.array(sizes),
        kind_cells=kind_cells,
        kind_strides=kind_strides,
        kind=kind,
        rows=np.ascontiguousarray(np.concatenate([own.rows for own in kinds])),
        ends=np.concatenate([own.ends for own in kinds]),
        level=np.concatenate([own.level for own in kinds]),
        address=np.concatenate([[0], labels.kind_slots[kind].cumsum()]),
        **splits._asdict(),
    )


class _KindCells(NamedTuple):
    """The part of `CellTables` for one kind."""

    rows: Int64[np.ndarray, "cells components"]
    ends: Int64[np.ndarray, "cells components"]
    level: Int64[np.ndarray, " cells"]
    strides: list[int]


def _cells_of_kind(sizes: Sequence[int], fan_outs: Sequence[int]) -> _KindCells:
    """Every choice of one d-span in each component. The last component's changes fastest."""
    check_limits()
    dspans = [dspan_rows(Extent(*extent)) for extent in zip(sizes, fan_outs, strict=True)]
    counts = [len(own.boundaries) for own in dspans]
    rows = np.indices(counts).reshape(len(sizes), -1)
    ends, widths = [], []
    for own, own_rows in zip(dspans, rows, strict=True):
        ends.append(own.boundaries.max(1, initial=0)[own_rows])
        widths.append(own.widths[own_rows])
    strides = [math.prod(counts[d + 1 :]) for d in range(len(sizes))]
    return _KindCells(rows.T, np.stack(ends, 1), np.sum(widths, 0), strides)


class _GroupSplits(NamedTuple):
    """The last four fields of `CellTables`."""

    group_rows: Int64[np.ndarray, "groups components"]
    split_first: Int64[np.ndarray, " rows"]
    split_count: Int64[np.ndarray, " rows"]
    split_children: Int64[np.ndarray, "2 splits"]


def _group_splits(
    tables: RuleTables,
    sizes: Sequence[int],
    kind_cells: Int64[np.ndarray, " kinds+1"],
    kind_strides: Int64[np.ndarray, "kinds components"],
) -> _GroupSplits:
    """The table of splits of each group in each component, laid end to end."""
    binary, fan_outs = tables.binary, tables.labels.kind_fan_outs.tolist()
    parent_kinds = np.repeat(np.arange(len(fan_outs)), np.diff(binary.kind_groups)).tolist()
    listed = []
    for group, kinds in enumerate(binary.group_kinds):
        for d, array in enumerate(binary.arrays(group)):
            check_limits()
            narrow = binary.group_narrow[group, :, d].tolist()
            children = tuple(Extent(sizes[d], fan_outs[kinds[c]][d], narrow[c]) for c in (0, 1))
            parent = Extent(sizes[d], fan_outs[parent_kinds[group]][d])
            listed.append((kinds, d, split_table(array, parent, children)))

    split_children = np.empty((2, sum(table.children.shape[1] for *_, table in listed)), np.int64)
    nothing = np.zeros(0, dtype=np.int64)
    firsts, counts, start = [nothing], [nothing], 0
    for kinds, d, table in listed:
        # A narrow child's rows need no translation: one-word spans come first among all spans.
        # The first component's entries also say where the child's kind starts.
        strides, offsets = kind_strides[kinds, d, None], kind_cells[kinds, None] * (d == 0)
        own = split_children[:, start : start + table.children.shape[1]]
        for first in range(0, own.shape[1], _SPLITS_PER_STEP):
            check_limits()
            step = slice(first, first + _SPLITS_PER_STEP)
            own[:, step] = table.children[:, step] * strides + offsets
        firsts.append(table.first[:-1].astype(np.int64) + start)
        counts.append(np.diff(table.first))
        start += own.shape[1]
    group_rows = np.cumsum([len(own) for own in firsts])[:-1].reshape(-1, len(sizes))
    return _GroupSplits(group_rows, np.concatenate(firsts), np.concatenate(counts), split_children)


def place_inputs(tables: RuleTables, cells: CellTables, inputs: SeededInputs) -> PlacedInputs:
    """Find the cell and the slot of each goal and each seed."""
    labels = tables.labels

    def cells_of(
        label: Int64[np.ndarray, " items"],
        begins: Int64[np.ndarray, " items #components"],
        ends: Int64[np.ndarray, " items #components"],
    ) -> Int64[np.ndarray, " items"]:
        """The cells of labels without gaps. Rows are in order of width, and then of begin."""
        kind, narrower_widths = labels.kind[label], ends - begins - 1
        # Of n words, there are n spans of width 1, n - 1 of width 2, and so on.
        narrower_spans = (
            narrower_widths * cells.sizes - narrower_widths * (narrower_widths - 1) // 2
        )
        rows = (narrower_spans + begins) * labels.kind_fan_outs[kind]  # 0 where it is inactive
        return cells.kind_cells[kind] + (rows * cells.kind_strides[kind]).sum(1)

    goal_cells = cells_of(inputs.goals, np.zeros_like(inputs.lengths), inputs.lengths)
    begins, ends = inputs.seed_span[:, :1], inputs.seed_span[:, 1:]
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
