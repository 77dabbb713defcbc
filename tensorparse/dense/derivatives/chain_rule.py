"""The operator's derivatives in reverse mode and in forward mode.

The gradient of the log partition is the counts. That of the mean is the covariances for the scores,
and the counts for the directions. The derivative of the counts along a vector is their covariances
with that vector as the direction.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tensorparse.dense.derivatives.call import ByScore, InputWeights, MomentsCall, weighted_sum
from tensorparse.dense.derivatives.third_order import curvature_of_mean, inner_product


class SavedCall(NamedTuple):
    call: MomentsCall
    counts: ByScore
    covariances: ByScore


class ByResult(NamedTuple):
    """A gradient or a tangent for each of the operator's results. What is left out is 0."""

    log_partition: Tensor | None
    mean: Tensor | None
    counts: ByScore
    covariances: ByScore


def pull_back(
    saved: SavedCall, seeds: ByResult, scores: list[int], directions: list[int]
) -> tuple[ByScore, ByScore]:
    """The gradients of the `scores` and the `directions` at these positions."""
    call = saved.call
    like_scores = dict(enumerate(call.scores))
    to_scores = [_first_order(saved, scores, like_scores, seeds.log_partition, seeds.mean)]
    to_directions = [_first_order(saved, directions, call.directions, seeds.mean, None)]
    if seeds.counts and scores:
        along_seeds = call._replace(directions=seeds.counts, tempered=False)
        _, covariances = along_seeds.summed(scores, None, call.lengths.new_ones(()))
        to_scores.append(covariances)
    if seeds.covariances:
        by_scores, by_directions = curvature_of_mean(call, seeds.covariances, {})
        to_scores.append(by_scores)
        to_directions.append(by_directions)
    return (
        _added(to_scores, scores, like_scores),
        _added(to_directions, directions, call.directions),
    )


def push_forward(saved: SavedCall, along_scores: ByScore, along_directions: ByScore) -> ByResult:
    """The tangents of all results."""
    call, wanted = saved.call, list(saved.counts)
    log_partition = mean = call.scores[0].new_zeros(call.lengths.shape[0])
    counts = [torch.zeros_like(own) for own in saved.counts.values()]
    if along_scores:
        moved = call._replace(directions=along_scores, tempered=False).run(wanted)
        log_partition, counts = moved.mean, moved.covariances
    if call.tempered or call.directions:
        moving = list(along_scores | along_directions)
        found = call.run(moving)
        for i, own_counts, covariances in zip(moving, found.counts, found.covariances, strict=True):
            if i in along_scores:
                mean = mean + inner_product(covariances, along_scores[i])
            if i in along_directions:
                mean = mean + inner_product(own_counts, along_directions[i])
    of_covariances = {}
    if saved.covariances:
        by_scores, _ = curvature_of_mean(call, along_scores, along_directions)
        of_covariances = {i: by_scores[i] for i in wanted}
    return ByResult(log_partition, mean, dict(zip(wanted, counts, strict=True)), of_covariances)


def _first_order(
    saved: SavedCall,
    positions: list[int],
    like: Mapping[int, Tensor],
    for_counts: InputWeights,
    for_covariances: InputWeights,
) -> ByScore:
    """Weighted sums from the counts that were saved, and from another call for the rest."""
    if for_counts is None and for_covariances is None:
        return {}
    sums, missing, scores = {}, [], list(saved.call.scores)
    for i in positions:
        if i in saved.counts:
            covariances = saved.covariances.get(i)
            sums[i] = weighted_sum(
                like[i], saved.counts[i], for_counts, covariances, for_covariances
            )
            continue
        missing.append(i)
        if like[i].shape[0] > 1:  # Each input may have its own direction for a shared score.
            scores[i] = scores[i].expand_as(like[i])
    if missing:
        _, others = saved.call._replace(scores=scores).summed(missing, for_counts, for_covariances)
        sums |= others
    return sums


def _added(terms: Sequence[ByScore], positions: list[int], like: Mapping[int, Tensor]) -> ByScore:
    totals: ByScore = {}
    for term in terms:
        for i in positions:
            if i in term:
                own = term[i].sum_to_size(like[i].shape)
                totals[i] = totals[i] + own if i in totals else own
    return totals
