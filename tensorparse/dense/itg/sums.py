"""The sums of an ITG: balance its scores, fill the chart, and add the alignment with no links."""

import dataclasses
import math

import torch
from jaxtyping import Float
from torch import Tensor

from tensorparse.dense.duals import Factors, linear, value_of
from tensorparse.dense.guard import Range
from tensorparse.dense.itg.balancing import AlignmentScores, LeafScores, null_counts
from tensorparse.dense.itg.chart import LinkedKernel
from tensorparse.dense.request import Request, ScaledSums
from tensorparse.tensors.precision import widest_float

# In how many places an item can be raised to the floor.
_FLOORS_PER_ITEM = 10
_ORIENTATIONS = LeafScores._fields.index("orientations")
# An alignment whose weight is raised to the floor leaves its nulls less than this.
_LEAST_COUNT = 1e-30


def alignment_sums(kernel: LinkedKernel, request: Request) -> ScaledSums:
    """The request's scores are links, source nulls, target nulls, straight and inverted."""
    links = request.scores[0]
    if links.shape[1] > links.shape[2]:  # The steps go along the source, and vectors the target.
        sums = alignment_sums(kernel, _transposed(request))
        swapped = zip(request.wanted, sums.counts, strict=True)
        return sums._replace(counts=[x.transpose(1, 2) if i == 0 else x for i, x in swapped])

    # In the widest type, balancing large scores rounds nothing that matters.
    wide = dataclasses.replace(request.arithmetic, dtype=widest_float(links.device))
    bounds = request.arithmetic.range
    scores = AlignmentScores.of(request.scores, request.lengths, wide.dtype).balanced()
    scores, leaves, excess, outside = guarded(scores, bounds)
    directions = _directions(request, scores)
    nodes = bool({3, 4} & set(request.wanted))
    leaf_directions = directions.leaves() if directions else ()
    of_leaves = request._replace(
        scores=tuple(own.clamp(max=-bounds.log_floor).to(links.dtype) for own in leaves),
        directions={i: own.to(links.dtype) for i, own in enumerate(leaf_directions)},
        wanted=tuple(range(_ORIENTATIONS + nodes)) if request.wanted else (),
    )
    linked = kernel(of_leaves, excess, outside)

    total = linked.total.to(wide.dtype)
    shift = torch.maximum(value_of(total).log() + scores.root, scores.empty())
    shift = shift.nan_to_num(neginf=0.0)
    with_links = total * wide.exp((scores.root - shift).clamp(max=-bounds.log_floor), None)
    without = wide.exp(scores.empty() - shift, directions.empty() if directions else None)
    total = with_links + without
    inverse = (total + wide.constant((value_of(total) == 0).to(wide.dtype))).reciprocal()
    shares = with_links * inverse, without * inverse
    error = linked.error.nan_to_num(nan=1.0).clamp(max=1) * value_of(shares[0])
    if wide.dual:
        error += 0 * total.tangent  # NaN after an overflow

    counts = []
    if request.wanted:
        sound = linked.error < 1
        of_parts = [
            own.where((logs > bounds.log_floor) & _by_pair(sound, logs), 0)
            for own, logs in zip(linked.counts, leaves, strict=False)
        ]
        shares = tuple(x.where(error < math.inf, 0).to(links.dtype) for x in shares)
        counts = _counts(request, of_parts, *shares)
    return ScaledSums(total, (scores.offset + shift) / math.log(2), error, counts)


def guarded(
    balanced: AlignmentScores, bounds: Range
) -> tuple[AlignmentScores, LeafScores, Float[Tensor, " B"], Float[Tensor, " B"]]:
    """Scores whose total is near 1, their leaves, and what a `LinkedKernel` is told about them."""
    # A raised orientation adds to a node as much as its children weigh, so those stay under 1.
    raised = (balanced.orientations < bounds.log_floor) & (balanced.orientations > -math.inf)
    amounts = balanced.likely_losses().masked_fill_(raised.any(1, keepdim=True), 0)
    scores = balanced.raised_by(amounts)
    leaves = scores.leaves()
    largest = leaves.links.amax((1, 2)).clamp(min=0) + leaves.source_runs.amax((1, 2))
    excess = _FLOORS_PER_ITEM * (largest + bounds.log_floor).exp()
    _, n, m = leaves.links.shape
    # Before they were raised by `amounts`, no item and no outside value was above 1.
    return scores, leaves, excess, ((n + 1) * (m + 1)) ** 2 * amounts.sum(1).exp()


def _transposed(request: Request) -> Request:
    """With the components swapped. Each alignment keeps its nodes' orientations."""
    swapped = {1: 2, 2: 1}
    links, sources, targets, *orientations = request.scores
    directions = request.directions.items()
    return request._replace(
        scores=(links.mT, targets, sources, *orientations),
        lengths=request.lengths.flip(1),
        directions={swapped.get(i, i): x.mT if i == 0 else x for i, x in directions},
        wanted=tuple(swapped.get(i, i) for i in request.wanted),
    )


def _directions(request: Request, scores: AlignmentScores) -> AlignmentScores | None:
    """The directions in the form of the scores. A leaf sums them, so none may be left undefined."""
    if not request.directions:
        return None
    given = [
        request.directions[i].where(own > -math.inf, 0)
        if i in request.directions
        else torch.zeros_like(own)
        for i, own in enumerate(request.scores)
    ]
    return AlignmentScores.of(tuple(given), request.lengths, scores.links.dtype)


def _counts(
    request: Request, of_leaves: list[Factors], with_links: Factors, without: Factors
) -> list[Factors]:
    """From the counts of `LeafScores` among the alignments that have links, those of the scores."""
    links, source_runs, target_runs, tails, *nodes = of_leaves
    counts = []
    for argument in request.wanted:
        if argument == 0:
            own = links * with_links[:, None, None]
        elif argument in (1, 2):
            runs = source_runs if argument == 1 else target_runs
            own = linear(null_counts, runs, tails.sum(3 - argument)) * with_links[:, None]
            own = own + without[:, None]
            words = torch.arange(own.shape[1], device=request.lengths.device)
            real = words < request.lengths[:, argument - 1, None]
            own = own.where(real & (value_of(own) > _LEAST_COUNT), 0)
        else:
            own = nodes[0][:, argument - 3] * with_links
        counts.append(own)
    return counts


def _by_pair(values: Float[Tensor, " B"], like: Tensor) -> Tensor:
    return values.view(-1, *[1] * (like.dim() - 1))
