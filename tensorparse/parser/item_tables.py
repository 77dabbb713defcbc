"""Between the addresses of a dense chart and the items of a logic."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int64, Shaped
from torch import Tensor

from tensorparse.dense.rule_lists.cells import cell_spans
from tensorparse.dense.rule_lists.chart import ChartPart, RuleListChart
from tensorparse.dense.rule_lists.host_lists import distinct_rows, upload
from tensorparse.dense.rule_lists.rules import LabelTables
from tensorparse.parser.dense_layout import NO_LABEL
from tensorparse.parser.dense_problem import DenseProblem
from tensorparse.sparse.items import Items, Keys, Layout, take
from tensorparse.sparse.join import Register
from tensorparse.sparse.key_filter import KeyFilter
from tensorparse.tensors.ragged import where_true


class ItemTable:
    """An entry for each item of a batch's charts, found by its input, d-spans and slot.

    `first_piece` says where each component's intervals start among the boundaries, as in a logic.
    """

    def __init__(
        self,
        parts: Sequence[tuple[ChartPart, Shaped[Tensor, "batch addresses"]]],
        first_piece: Sequence[int],
    ) -> None:
        self.entries = torch.cat([entries.flatten() for _, entries in parts])
        columns, offset = [], 0
        for part, entries in parts:
            cells = part.tables.cells
            # Each input of the part, with each cell that lies within its words.
            rows, own = np.nonzero((cells.ends <= part.tables.inputs.lengths[:, None]).all(2))
            starts = offset + rows * cells.addresses + cells.address[own]
            columns.append((part.inputs[rows], cell_spans(part.tables, first_piece)[own], starts))
            offset += entries.numel()
        arrays = [np.concatenate(column) for column in zip(*columns, strict=True)]
        inputs, spans, starts = upload(arrays, self.entries.device)
        nodes = max(int(part.tables.cells.sizes.max()) for part, _ in parts) + 1
        batch = sum(len(part.inputs) for part, _ in parts)
        self._layout = Layout(spans=(nodes, spans.shape[1]), sentence=batch)
        self._cells = Register()
        numbers, _ = self._cells.add(self._layout.items(spans=spans, sentence=inputs).keys)
        # The last start is for a cell that the chart lacks.
        self._starts = starts.new_zeros(len(starts) + 1).index_copy_(0, numbers, starts)

    def find(
        self,
        inputs: Int64[Tensor, " items"],
        spans: Int64[Tensor, "items boundaries"],
        slots: Int64[Tensor, " items"],
        absent: float | bool,
    ) -> Shaped[Tensor, " items"]:
        """The entries of items; `absent` for one with a negative slot, or with no cell."""
        cells = self._cells.find(self._layout.items(spans=spans, sentence=inputs).keys)
        missing = (cells < 0) | (slots < 0)
        positions = (self._starts[cells] + slots).masked_fill_(missing, 0)
        return self.entries.index_select(0, positions).masked_fill_(missing, absent)


class PlacedItems(NamedTuple):
    """Items of a dense chart. Their spans are as for `ItemTable`."""

    inputs: Int64[Tensor, " items"]
    spans: Int64[Tensor, "items boundaries"]
    kinds: Int64[Tensor, " items"]
    slots: Int64[Tensor, " items"]

    @classmethod
    def cat(cls, parts: Sequence["PlacedItems"]) -> "PlacedItems":
        """Several batches as one."""
        return cls(*map(torch.cat, zip(*parts, strict=True)))

    def labels(
        self, tables: LabelTables, origins: Int64[np.ndarray, " chart_labels"]
    ) -> Int64[Tensor, " items"]:
        """Each item's label in the logic, given the logic's label for each of the chart's."""
        of_slots = np.full((len(tables.kind_slots), tables.kind_slots.max()), NO_LABEL)
        of_slots[tables.kind, tables.slot] = origins
        (uploaded,) = upload([of_slots], self.slots.device)
        return uploaded[self.kinds, self.slots]


def placed_items(
    part: ChartPart, items: Int64[Tensor, "2 items"], first_piece: Sequence[int]
) -> PlacedItems:
    """The items that are given by their input's row in a part, and their address."""
    tables = part.tables
    arrays = [part.inputs, cell_spans(tables, first_piece), tables.cells.kind, tables.cells.address]
    inputs, spans, kinds, starts = upload(arrays, items.device)
    rows, addresses = items
    cells = torch.searchsorted(starts, addresses, right=True) - 1
    return PlacedItems(inputs[rows], spans[cells], kinds[cells], addresses - starts[cells])


class ItemSet:
    """Some of the items of a batch's charts."""

    def __init__(self, parts: Sequence[PlacedItems], chart: RuleListChart) -> None:
        self.items = items = PlacedItems.cat(parts)
        self._layout = Layout(
            slot=int(chart.tables.labels.kind_slots.max()),
            spans=(int(chart.inputs.lengths.max()) + 1, items.spans.shape[1]),
            sentence=len(chart.inputs.lengths),
        )
        self._layout.checked = False
        keys = self._keys(items.inputs, items.spans, items.slots)
        self._filter, self._members = KeyFilter(keys), Register()
        self._members.add(keys)

    def holds(
        self,
        inputs: Int64[Tensor, " items"],
        spans: Int64[Tensor, "items boundaries"],
        slots: Int64[Tensor, " items"],
    ) -> Bool[Tensor, " items"]:
        """Which items are in the set. The answer for a negative slot means nothing."""
        keys = self._keys(inputs, spans, slots.clamp(min=0))
        # Most are not, and the filter spares them the search.
        held = self._filter.may_hold(keys)
        rows = where_true(held)
        return held.index_copy_(0, rows, self._members.find(take(keys, rows)) >= 0)

    def _keys(self, inputs: Tensor, spans: Tensor, slots: Tensor) -> Keys:
        return self._layout.items(slot=slots, spans=spans, sentence=inputs).keys


def likely_constituents(
    problem: DenseProblem,
    part: ChartPart,
    counts: Float[Tensor, "batch addresses"],
    links: Int64[np.ndarray, " logic_labels"],
    least: float,
) -> tuple[Items, Float[Tensor, " items"]]:
    """The constituents whose expected counts are at least `least`, and those counts.

    Constituents with equal d-spans whose labels have equal `links` form one *pool*, and their
    counts are added. The first label of a pool stands for it.
    """
    logic, layout = problem.logic, problem.layout
    labels, cells = part.tables.labels, part.tables.cells
    spans = cell_spans(part.tables, logic.first_piece)
    found, totals = [], []
    for kind, constituents in enumerate(labels.kind_constituents.tolist()):
        own_labels = np.flatnonzero((labels.kind == kind) & layout.rules.constituent)
        # The logic's label for each slot that holds a constituent.
        origins = layout.label_origin[own_labels[labels.slot[own_labels].argsort()]]
        pool, first = distinct_rows(links[origins])
        # Where no two labels share a pool, the slots stay in their own order.
        pool_labels = origins if len(first) == constituents else origins[first]
        own = slice(*cells.kind_cells[kind : kind + 2])
        pooled = counts[:, cells.address[own.start] : cells.address[own.stop]]
        pooled = pooled.unflatten(1, (own.stop - own.start, int(labels.kind_slots[kind])))
        pooled = pooled[..., :constituents]
        arrays = [pool, part.inputs, spans[own], cells.level[own], pool_labels]
        pools, inputs, own_spans, sizes, names = upload(arrays, counts.device)
        if len(first) < constituents:
            pooled = pooled.new_zeros(*pooled.shape[:2], len(first)).index_add_(2, pools, pooled)
        row, cell, name = (pooled >= least).nonzero(as_tuple=True)
        columns = {"sentence": inputs[row], "spans": own_spans[cell], "size": sizes[cell]}
        found.append(logic.layout.items(label=names[name], **columns))
        totals.append(pooled[row, cell, name])
    return Items.cat(found), torch.cat(totals)
