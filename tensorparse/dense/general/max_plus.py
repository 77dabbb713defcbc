"""Viterbi inside and outside scores in tensors."""

import math

from jaxtyping import Float
from torch import Tensor

from tensorparse.dense.general.grammar import Labelling
from tensorparse.dense.general.plan import ChartPlan
from tensorparse.dense.general.semiring_chart import ChartValues, SemiringChart
from tensorparse.dense.general.weights import (
    ChartWeights,
    argument_of,
    by_item,
    log_weights,
    spread_weights,
)
from tensorparse.dense.request import Request
from tensorparse.semirings import Viterbi


class _MaxPlusPass(Viterbi):
    """No dense score is +inf, so a sum needs no care for zero times infinity."""

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        return a + b


def best_chart(plan: ChartPlan, request: Request) -> Float[Tensor, "B items"]:
    chart = SemiringChart(plan, _MaxPlusPass(), request.lengths, request.scores[0])
    inside = chart.inside(log_weights(chart.device_plan, request.scores, request.lengths))
    return by_item(inside[: plan.vector_kinds])


def max_marginals(plan: ChartPlan, request: Request) -> list[Tensor]:
    chart = SemiringChart(plan, _MaxPlusPass(), request.lengths, request.scores[0])
    weights = log_weights(chart.device_plan, request.scores, request.lengths)
    best = _best_through_parts(chart, weights, chart.inside(weights))
    results = []
    for argument in request.wanted:
        keys = [key for key in best if argument_of(chart.device_plan, key) == argument]
        like, parts = request.scores[argument][0], [best[key] for key in keys]
        results.append(spread_weights(chart.device_plan, like, -math.inf, keys, *parts))
    return results


def _best_through_parts(
    chart: SemiringChart, weights: ChartWeights, inside: ChartValues
) -> ChartWeights:
    """Reverse Compose, and then the best of outside plus inside for every weight."""
    outside = chart.empty_chart()
    outside[-1][1].zero_()
    best = {
        key: table.new_full((len(chart.lengths), *table.shape[1:]), -math.inf)
        for key, table in weights.items()
        if key[0] == "table"
    }
    for block in reversed(chart.blocks):
        parents = outside[block.kind][block.rows]
        if ("items", block.kind) in weights:
            parents = parents + weights["items", block.kind][block.rows]
        for number, slots in chart.device_plan.children(block, chart.lengths):
            rule, key = chart.plan.rules[number], ("table", number)
            places = list(zip(rule.children, slots, strict=True))
            children = [own.read(inside[kind]) for kind, own in places]
            pairs = parents
            if key in weights:
                with_table = parents[..., None] + weights[key]
                uses = with_table + chart.pairs(number, children)[:, :, None]
                best[key] = best[key].maximum(uses.amax(0))
                pairs = with_table.amax(2)
            offers = _to_children(rule.labelling, pairs, children)
            for (kind, own), scores in zip(places, offers, strict=True):
                own.offer(outside[kind], scores)
    for (what, kind), scores in weights.items():
        if what == "items":
            through = outside[kind] + inside[kind]
            best[what, kind] = through.amax(2, keepdim=True) if scores.shape[2] == 1 else through
    return best


def _to_children(labelling: Labelling, pairs: Tensor, children: list[Tensor]) -> list[Tensor]:
    """The outside scores that each split offers to each child."""
    first, second = children[0], children[-1]
    if len(children) == 1:
        return [pairs[None]]
    if labelling is Labelling.SAME:
        return [pairs + second, pairs + first]
    if labelling is Labelling.MATRIX:
        matrices = first.unflatten(3, (-1, second.shape[3]))
        to_matrices = (pairs[..., None] + second[..., None, :]).flatten(3)
        return [to_matrices, (pairs[..., None] + matrices).amax(3)]
    pairs = pairs.unflatten(2, (-1, second.shape[3]))
    return [(pairs + second[..., None, :]).amax(4), (pairs + first[..., None]).amax(3)]
