"""Best, k-best, random and minimum-risk derivations: a fill, and then the descent through it."""

import functools
import math
from typing import NamedTuple

import torch
from jaxtyping import Float, Int64
from torch import Tensor

from tensorparse.dense import kernels
from tensorparse.dense.general.blocks import on_device
from tensorparse.dense.general.derivations import DenseWalks, goals_of
from tensorparse.dense.general.grammar import DenseGrammar, words_first
from tensorparse.dense.general.plan import ChartPlan, plan_of
from tensorparse.dense.general.semiring_chart import SemiringChart
from tensorparse.dense.general.top_down import Descent, Walks, best_of, draw
from tensorparse.dense.general.weights import by_item, log_weights
from tensorparse.dense.moments import moments_of
from tensorparse.dense.request import Request, in_parts
from tensorparse.semirings import Log
from tensorparse.tensors.precision import widest_float


class Selection(NamedTuple):
    """Which derivations are wanted: the `count` best, or that many random ones."""

    count: int  # type: ignore[assignment]
    random: bool = False
    generator: torch.Generator | None = None


def walks_of(grammar: DenseGrammar, request: Request, selection: Selection) -> DenseWalks:
    def work(own: Request) -> list[Tensor]:
        plan = plan_of(grammar)
        chart = log_chart(grammar, own) if selection.random else kernels.best_chart(grammar, own)
        items, scores = goals_of(plan, chart, own.scores, own.lengths)
        walks = descend_from(plan, own, chart, items, scores, selection)
        return [walks.losses < math.inf, items.gather(1, walks.goals), walks.inferences]

    return DenseWalks(*in_parts(work, request))


def least_risk_walks(grammar: DenseGrammar, request: Request) -> DenseWalks:
    """The allowed derivation whose visible items have the largest sum of marginals."""
    return DenseWalks(*in_parts(functools.partial(_least_risk, grammar), request))


def _least_risk(grammar: DenseGrammar, request: Request) -> list[Tensor]:
    # An item's marginal is the count of a score of its own, so each visible item is given one.
    plan, batch = plan_of(grammar), len(request.lengths)
    weights = log_weights(on_device(plan, request.lengths.device), request.scores, request.lengths)
    kinds = list(grammar.kinds)
    own_scores: list[Tensor] = []
    for number, kind in enumerate(grammar.kinds):
        if not kind.hidden:
            position = len(request.scores) + len(own_scores)
            kinds[number] = kind._replace(
                scores=position, labels_share_scores=False, scores_by_slot=True
            )
            scores = weights.get(("items", number), request.scores[0].new_zeros(()))
            own_scores.append(scores.expand(plan.slots[number], batch, kind.labels).transpose(0, 1))
    grammar = grammar._replace(kinds=tuple(kinds))
    wanted = tuple(range(len(request.scores), len(request.scores) + len(own_scores)))
    with_items = request._replace(scores=(*request.scores, *own_scores), wanted=wanted)
    marginals = moments_of(grammar, with_items).counts
    gains = [x.where(y > -math.inf, -math.inf) for x, y in zip(marginals, own_scores, strict=True)]
    allowed = request._replace(scores=(*map(support, request.scores), *gains))
    return list(walks_of(grammar, allowed, Selection(1)))


def support(scores: Tensor) -> Tensor:
    """0 for whatever is allowed."""
    return scores.masked_fill(scores > -math.inf, 0)


def log_chart(grammar: DenseGrammar, request: Request) -> Float[Tensor, "B items"]:
    """The log inside values, in the widest type."""
    wide = widest_float(request.lengths.device)

    def on_general_chart(own: Request) -> list[Tensor]:
        sums = kernels.scaled_sums(grammar, own, with_chart=True)
        assert sums.log_inside is not None
        return [~(sums.error <= own.arithmetic.range.tolerance), sums.log_inside.to(wide)]

    def in_log_space(own: Request) -> list[Tensor]:
        chart = SemiringChart(plan_of(words_first(grammar)), Log(), own.lengths, own.scores[0])
        values = chart.inside(log_weights(chart.device_plan, own.scores, own.lengths))
        inexact = torch.zeros_like(own.lengths[:, 0], dtype=torch.bool)
        return [inexact, by_item(values[: len(grammar.kinds)])]

    return kernels.exactly([on_general_chart, in_log_space], request)[1]


def descend_from(
    plan: ChartPlan,
    request: Request,
    chart: Float[Tensor, "B items"],
    items: Int64[Tensor, "B goals"],
    scores: Float[Tensor, "B goals"],
    selection: Selection,
) -> Walks:
    """Choose among the goals, and then walk down from them. The best come first."""
    batch, k, draws = len(chart), selection.count, None
    if selection.random:
        draws = _uniform((batch, k, plan.most_inferences + 1), chart, selection.generator)
        goals, draws = draw(scores, draws[..., 0]), draws[..., 1:]
        possible = scores.gather(1, goals) > -math.inf
        losses = draws.new_full((batch, k), math.inf).masked_fill_(possible, 0)
    else:
        best, goals = best_of(scores, k)
        losses = (best[:, :1] - best).nan_to_num_(math.inf, math.inf)
        missing = 0, k - best.shape[1]
        goals = torch.nn.functional.pad(goals, missing)
        losses = torch.nn.functional.pad(losses, missing, value=math.inf)
    roots = items.gather(1, goals)
    for kind in plan.leaves:
        is_leaf = (roots >= plan.first_item[kind]) & (roots < plan.first_item[kind + 1])
        roots.masked_fill_(is_leaf, -1)
    walks = kernels.descend(plan, request, Descent(chart, request.scores, roots, losses, draws))
    losses, order = walks.losses.sort(stable=True)
    rows = torch.arange(batch, device=chart.device)[:, None]
    return Walks(goals.gather(1, walks.goals)[rows, order], losses, walks.inferences[rows, order])


def _uniform(shape: tuple[int, ...], like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Random numbers for the device of `like`, from a generator on any device."""
    device = like.device if generator is None else generator.device
    dtype = like.dtype if widest_float(device) == torch.float64 else torch.float32
    return torch.rand(shape, generator=generator, dtype=dtype, device=device).to(like)
