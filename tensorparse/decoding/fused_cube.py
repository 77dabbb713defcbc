"""Running the loop of `cube_loops` on the cells of a stage. Importing this module imports Numba."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Bool, Float64, Int64
from torch import Tensor

from tensorparse.decoding.beams import STEEPNESS, Beams
from tensorparse.decoding.candidates import CubeCandidates, Recombined, ScoredOutput
from tensorparse.decoding.cells import CellGraph, CellStage
from tensorparse.decoding.cube_loops import (
    CellTasks,
    CubeScratch,
    EdgeTables,
    ItemTables,
    KeptRows,
    fill_cells,
)
from tensorparse.decoding.output_sides import OutputSteps
from tensorparse.decoding.ranked_rules import RankedRules
from tensorparse.dense.fused.threads import TaskQueue, share, thread_count
from tensorparse.formats.arpa import BEGIN
from tensorparse.ngrams.fused_loops import own_memo
from tensorparse.sparse.items import take
from tensorparse.tensors.ragged import offsets_of, ranges, starts_of, where_true

#: A thread is worth waking for about this many candidates.
_ROWS_PER_THREAD = 2**11


class FusedCube:
    """`Cube._open` for a search with one language model."""

    def __init__(
        self,
        cells: CellGraph,
        rules: RankedRules,
        weights: Float64[Tensor, " edges"],
        output: ScoredOutput,
        best_only: bool,
    ) -> None:
        self.algebra, self.best_only = output.model.model.boundary_words, best_only
        self.edge_offsets = offsets_of(cells.heads, len(cells))
        steps = OutputSteps(*output.side.steps.unbind(2))
        self.edges = EdgeTables(
            weights=_array(weights),
            children=_array(cells.children),
            begins=_array(output.begins),
            lists=_array(rules.lists),
            offsets=_array(rules.offsets),
            rule_scores=_array(rules.scores),
            openings=_array(output.side.openings),
            places=_array(steps.place.int()),
            sources=_array(steps.source.int()),
            targets=_array(steps.target.int().cummax(0).values),
            phrases=_array(steps.phrase),
            model_weight=float(output.model.weight),
            begin_state=int(self.algebra.word_states[BEGIN]),
            begin_score=float(self.algebra.word_scores[BEGIN]),
        )

    def open(
        self,
        stage: CellStage,
        beams: Beams,
        only: Bool[Tensor, " stage_cells"] | None,
        items: Sequence[Tensor],
    ) -> Recombined:
        """`items` are the fields of `ItemTables`."""
        offsets = self.edge_offsets[stage.cells.start : stage.cells.stop + 1]
        last_edges = offsets[1:] if only is None else offsets[1:].where(only, offsets[:-1])
        first_rows, rows = starts_of(beams.quotas), int(beams.quotas.sum())
        sizes, overflowed = torch.empty_like(first_rows), torch.empty_like(beams.overflowed)
        columns = offsets[:-1], last_edges, beams.quotas, first_rows, sizes, overflowed
        cells, item_tables = CellTasks(*map(_array, columns)), ItemTables(*map(_array, items))
        places, pieces = self.edges.children.shape[1] + 1, self.edges.openings.shape[1]
        results = _kept_rows(rows, places, pieces)

        quota = int(beams.quotas.max())
        # The tries lie under a hyperbola, and each is rounded up.
        most_tries = quota + math.ceil(quota * (1 + math.log(quota + 1)) / STEEPNESS)
        room = max(most_tries, int(offsets.diff().max())) + 1
        tables, token = self.algebra.join_tables(), self.algebra.token

        def work(queue: TaskQueue) -> None:
            own = _scratch(len(self.edges.places) + 2, room)
            given = self.edges, item_tables, tables, own_memo(token), cells
            fill_cells(queue, *given, own, self.best_only, results)

        share(work, thread_count(min(len(sizes), rows // _ROWS_PER_THREAD)), brief=True)
        beams.overflowed |= overflowed
        owners, written = ranges(first_rows, sizes)
        edge, rule, score, children, states, distances = take(
            [torch.from_numpy(column) for column in results], written
        )
        candidates = CubeCandidates(edge, rule, score, children, states)
        return Recombined(owners, candidates, *_classes(distances))


def _kept_rows(rows: int, places: int, pieces: int) -> KeptRows:
    return KeptRows(
        edge=np.empty(rows, np.int64),
        rule=np.empty(rows, np.int64),
        score=np.empty(rows, np.float64),
        children=np.empty((rows, places), np.int64),
        states=np.empty((rows, pieces), np.int64),
        distances=np.empty(rows, np.int64),
    )


def _scratch(axes: int, room: int) -> CubeScratch:
    return CubeScratch(
        edge=np.empty((axes, room), np.int64),
        rule=np.empty((axes, room), np.int64),
        score=np.empty((axes, room), np.float64),
        state=np.empty((axes, room), np.int64),
        item=np.empty((axes, room), np.int64),
        parent=np.empty((axes, room), np.int32),
        pieces=np.empty((2, room), np.int64),
        gains=np.empty(room, np.float64),
        keys=np.empty(room, np.int64),
        buckets=np.empty(room, np.int32),
        slots=np.empty(4 * room, np.int32),
    )


def _classes(
    distances: Int64[Tensor, " rows"],
) -> tuple[Int64[Tensor, " classes"], Int64[Tensor, " rows"]]:
    """What `recombine` returns, from how many rows before each one its class starts."""
    is_first = distances == 0
    firsts = torch.arange(len(distances), device=distances.device).sub_(distances)
    return where_true(is_first), is_first.cumsum(0).sub_(1).index_select(0, firsts)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()
