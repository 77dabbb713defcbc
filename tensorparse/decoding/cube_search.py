"""From the forest of Logic CT to the inferences that survive the language models."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Float64, Int64
from torch import Tensor

from tensorparse.decoding.beams import UNLIMITED
from tensorparse.decoding.cells import CellGraph
from tensorparse.decoding.cube import Cube
from tensorparse.decoding.distinct_outputs import DistinctOutputs
from tensorparse.decoding.ranked_rules import RankedRules
from tensorparse.decoding.survivors import Survivors
from tensorparse.decoding.weighted_models import WeightedModel
from tensorparse.deduction.inputs import Inputs
from tensorparse.deduction.logics.logic_c import LogicCT
from tensorparse.runtime.interruption import check_limits
from tensorparse.sparse.forest import Forest
from tensorparse.tensors.arguments import whole_number

DEFAULT_BEAM = 500
_MOST = 10**12
# A forest may be weighed anew, so the search keeps what has weight 0, and ranks it as this.
_LOWEST_LOG_WEIGHT = -1e4
# Where a production's matches must be pruned, a cell keeps this many for each place in its beam.
_MATCHES_PER_CANDIDATE = 10


class SearchResult(NamedTuple):
    """What a search kept, and the inputs in which it dropped anything."""

    cells: CellGraph
    rules: RankedRules
    survivors: Survivors
    #: What the search took the lattices' arcs among each edge's leaves to weigh, and each bypass.
    input_weights: Float64[Tensor, " edges"]
    arc_weights: Float64[Tensor, " arcs"]
    pruned: Bool[Tensor, " inputs"]


def checked_limit(name: str, limit: int | None) -> int | None:
    """A beam or a number of outputs, which may be None."""
    return None if limit is None else whole_number(name, limit, least=1, most=_MOST)


def cube_search(
    translator: LogicCT,
    forest: Forest,
    models: Sequence[WeightedModel],
    beam: int | None,
    keep: int | None,
) -> SearchResult:
    """With `keep`, what survives is the best derivation of each of that many distinct outputs."""
    inputs = translator.inputs
    lowest = _LOWEST_LOG_WEIGHT if keep is None else -math.inf
    most_matches = UNLIMITED if beam is None else _MATCHES_PER_CANDIDATE * beam
    cells = CellGraph.of(translator, forest, most_matches)
    check_limits()
    rules = RankedRules.of(translator, forest, cells, models, lowest)
    arc_weights = inputs.arc_weights(inputs.scores).double().clamp(min=lowest)
    input_weights = leaf_weights(inputs, cells.leaves, arc_weights)

    cube = Cube(cells, rules, models, input_weights, translator.sizes, beam, keep)
    cube.run()
    survivors = cube.survivors(leaf_weights(inputs, cells.goal_leaves[:, None], arc_weights))
    if keep == 1:
        survivors = survivors.with_best_endings(cells.sentences, len(inputs))
    elif keep is not None:
        outputs = [d for d in range(inputs.grammar.components) if d not in inputs.components]
        distinct = DistinctOutputs(survivors, rules, cells.sentences, len(inputs), outputs, keep)
        survivors = distinct.find()

    pruned = cells.pruned | (keep is not None)
    pruned[cells.sentences[cube.overflowed]] = True
    return SearchResult(cells, rules, survivors, input_weights, arc_weights, pruned)


def leaf_weights(
    inputs: Inputs, leaves: Int64[Tensor, "rows leaves"], arc_weights: Float[Tensor, " arcs"]
) -> Float[Tensor, " rows"]:
    """The log weight of the lattices' arcs among each row of leaves."""
    if not inputs.lattices:
        return arc_weights.new_zeros(len(leaves))
    no_arc_and_arcs = torch.nn.functional.pad(arc_weights, (1, 0))
    return no_arc_and_arcs[(-leaves).clamp(min=0)].sum(1)
