"""A forest's values under a logic's weights, in the precision that each needs."""

import math
from collections.abc import Callable, Sequence

import torch
from jaxtyping import Float, Shaped
from torch import Tensor

from tensorparse.deduction.inputs import Inputs
from tensorparse.deduction.logics.base import Logic
from tensorparse.deduction.logics.logic_cr import LogicCR
from tensorparse.semirings import Expectation, Semiring
from tensorparse.semirings.inside import segment_max
from tensorparse.sparse.evaluation import evaluate
from tensorparse.sparse.forest import Forest
from tensorparse.sparse.proofs import best, edge_scores, follow
from tensorparse.structures.lattice import Lattice
from tensorparse.tensors.ragged import where_true


def axiom_weights(
    logic: Logic, forest: Forest, scores: Sequence[Tensor]
) -> Float[Tensor, " axioms"]:
    """The log weights of a forest's axioms, in at least float32."""
    device = forest.heads.device
    scores = [s.to(device, torch.promote_types(s.dtype, torch.float32)) for s in scores]
    return logic.log_weights(forest.axiom_sentences, forest.axioms, scores)


def node_values(
    logic: Logic, forest: Forest, semiring: Semiring, log_weights: Float[Tensor, " axioms"]
) -> Shaped[Tensor, "nodes ..."]:
    """The value of every node."""
    unweighted = logic.unweighted(forest.axioms)

    def lift(log_weights: Tensor) -> Tensor:
        values = semiring.lift(log_weights)
        if unweighted is None:
            return values
        return values.index_put((unweighted,), semiring.one((), values))

    return _evaluate(forest, semiring, lift, log_weights)


def total_and_mean(
    forest: Forest, log_weights: Float[Tensor, " axioms"], features: Float[Tensor, " axioms"]
) -> tuple[Float[Tensor, " batch"], Float[Tensor, " batch"]]:
    """The log partition, and the expected sum of the features of a derivation's axioms."""
    semiring = Expectation()

    def lift(log_weights: Tensor) -> Tensor:
        return semiring.pair(log_weights, features.to(log_weights))

    total, mean = _evaluate(forest, semiring, lift, log_weights)[forest.roots].unbind(1)
    return total, mean


def best_scores(forest: Forest, log_weights: Float[Tensor, " axioms"]) -> Float[Tensor, " batch"]:
    """Each input's best score. Its gradient counts the axioms of the tree that `argmax` gives."""
    scores, edges = best(forest, log_weights.detach())
    totals = scores[forest.roots].to(log_weights.dtype)
    if not log_weights.requires_grad:
        return totals
    parsed = where_true(totals.isfinite())
    sums = follow(forest, parsed + forest.roots.start, edges.__getitem__).scores(log_weights)
    return totals.index_add(0, parsed, sums - sums.detach())


def lattices_within(
    width: float,
    logic: LogicCR,
    inputs: Inputs,
    forest: Forest,
    log_weights: Float[Tensor, " axioms"],
) -> list[Lattice]:
    """Each input lattice, less the arcs on no derivation within `width` nats of the best."""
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
    margins = (through - totals + rounding).nan_to_num(nan=-math.inf, neginf=-math.inf)
    sizes = [len(lattice.arcs) for lattice in inputs.lattices]
    margins = segment_max(margins[inputs.path_owner], inputs.path_arc, sum(sizes))
    kept = ((margins >= -width) & (margins > -math.inf)).split(sizes)
    return [lattice.select(keep) for lattice, keep in zip(inputs.lattices, kept, strict=True)]


def _evaluate(
    forest: Forest, semiring: Semiring, lift: Callable[[Tensor], Tensor], log_weights: Tensor
) -> Tensor:
    """Going round a cycle magnifies rounding errors, so there the values are in float64."""
    axioms = lift(log_weights)
    if not forest.cyclic or log_weights.dtype == torch.float64:
        return evaluate(forest, semiring, axioms)
    return evaluate(forest, semiring, lift(log_weights.double()), log_weights.dtype).to(
        axioms.dtype
    )
