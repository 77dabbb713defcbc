"""Pruning input lattices by the reverse values of their arcs."""

import math

import torch

from tensorparse.deduction.inputs import Inputs
from tensorparse.deduction.logics.logic_cr import LogicCR
from tensorparse.deduction.logics.unprepared import UnpreparedLogic
from tensorparse.errors import InputError
from tensorparse.parser.weighted_forest import WeightedForest
from tensorparse.semirings.inside import segment_max
from tensorparse.sparse.proofs import best, edge_scores
from tensorparse.structures.lattice import Lattice
from tensorparse.tensors.ragged import where_true


def lattices_within(width: float, inputs: Inputs, weighted: WeightedForest) -> list[Lattice]:
    """Each input lattice, less the arcs on no derivation within `width` nats of the best."""
    logic, forest, log_weights = weighted.logic, weighted.forest, weighted.log_weights
    if isinstance(logic, UnpreparedLogic):
        no_arcs = (torch.zeros(len(lattice.arcs), dtype=torch.bool) for lattice in inputs.lattices)
        return list(map(Lattice.select, inputs.lattices, no_arcs))
    if not isinstance(logic, LogicCR):
        raise InputError("pruning a lattice takes reverse values: parse with logic=LogicCR")
    scores, _ = best(forest, log_weights)
    arc_weights = inputs.arc_weights(inputs.scores).double()
    # The best derivation through an arc is its weight times its reverse terminal value.
    arcs, rows = logic.reverse_terminals(forest.items)
    through = torch.full_like(arc_weights, -math.inf)
    through[arcs] = arc_weights[arcs] + scores[forest.item_nodes][rows]
    if logic.has_bypasses:  # a bypass is the last inference of its derivation
        items = forest.items
        nodes = forest.first_item + where_true((items.bypassed == 1) & ~logic.reverse(items))
        edges = where_true(torch.isin(forest.heads, nodes))
        bypasses = forest.axioms[forest.offsets[forest.terms[edges]]]
        through.scatter_reduce_(
            0, bypasses, edge_scores(forest, scores, log_weights)[edges], "amax"
        )

    totals = scores[forest.roots][torch.cat([inputs.sentence, inputs.bypass_sentence])]
    rounding = 64 * torch.finfo(log_weights.dtype).eps * (1 + through.abs())
    # How far each arc's best derivation lies below its input's; and then each lattice arc's.
    margins = (through - totals + rounding).nan_to_num(nan=-math.inf, neginf=-math.inf)
    sizes = [len(lattice.arcs) for lattice in inputs.lattices]
    margins = segment_max(margins[inputs.path_owner], inputs.path_arc, sum(sizes))
    kept = ((margins >= -width) & (margins > -math.inf)).split(sizes)
    return [lattice.select(keep) for lattice, keep in zip(inputs.lattices, kept, strict=True)]
