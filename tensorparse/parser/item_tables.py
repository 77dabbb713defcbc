"""Between the addresses of a dense chart and the items of a logic."""

from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float, Int64, Shaped
from torch import Tensor

from tensorparse.dense.rule_lists.cells import cell_spans
from tensorparse.dense.rule_lists.chart import ChartPart
from tensorparse.dense.rule_lists.host_lists import distinct_rows, upload
from tensorparse.parser.dense_problem import DenseProblem
from tensorparse.sparse.items import Items, Layout
from tensorparse.sparse.join import Register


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


def likely_constituents(
    problem: DenseProblem,
    part: ChartPart,
    counts: Float[Tensor, "batch addresses"],
    links: Int64[np.ndarray, " logic_labels"],
    least: float,
) -> tuple[Items, Float[Tensor, " items"]]:
    """The pools of constituents, with equal `links` and d-spans, whose counts sum to `least`.

    The first label of a pool stands for it.
    """
    logic, layout = problem.logic, problem.layout
    labels, cells = part.tables.labels, part.tables.cells
    spans = cell_spans(part.tables, logic.first_piece)
    found, totals = [], []
    for kind, constituents in enumerate(labels.kind_constituents.tolist()):
        origins = layout.label_origin[(labels.kind == kind) & layout.rules.constituent]
        pool, first = distinct_rows(links[origins])
        own = slice(*cells.kind_cells[kind : kind + 2])
        pooled = counts[:, cells.address[own.start] : cells.address[own.stop]]
        pooled = pooled.unflatten(1, (own.stop - own.start, int(labels.kind_slots[kind])))
        pooled = pooled[..., :constituents]
        arrays = [pool, part.inputs, spans[own], cells.level[own]]
        arrays.append(origins if len(first) == constituents else origins[first])
        pools, inputs, own_spans, sizes, names = upload(arrays, counts.device)
        if len(first) < constituents:
            pooled = pooled.new_zeros(*pooled.shape[:2], len(first)).index_add_(2, pools, pooled)
        row, cell, name = (pooled >= least).nonzero(as_tuple=True)
        columns = {"sentence": inputs[row], "spans": own_spans[cell], "size": sizes[cell]}
        found.append(logic.layout.items(label=names[name], **columns))
        totals.append(pooled[row, cell, name])
    return Items.cat(found), torch.cat(totals)
