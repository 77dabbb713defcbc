"""Best and random alignments of an ITG, by the general descent through the ITG's own chart."""

import functools
import math

import torch
from jaxtyping import Bool, Float, Int64
from torch import Tensor
from torch.nn.functional import pad

from tensorparse.dense import kernels
from tensorparse.dense.general.blocks import on_device
from tensorparse.dense.general.plan import ChartPlan, plan_of
from tensorparse.dense.general.top_down import LEFT, RULE
from tensorparse.dense.itg.balancing import AlignmentScores, LeafScores
from tensorparse.dense.itg.grammar import ANY, INVERTED, LEAF, STRAIGHT, leaf_grammar
from tensorparse.dense.itg.parts import by_length, pad_to
from tensorparse.dense.itg.sums import guarded
from tensorparse.dense.readout import Selection, descend_from, log_chart
from tensorparse.dense.request import Request
from tensorparse.tensors.precision import widest_float


def alignments_of(
    request: Request, selection: Selection
) -> tuple[Bool[Tensor, "B k"], Int64[Tensor, "B k N"], Int64[Tensor, "B k 2"]]:
    """Which were found, the target of each source word or -1, and the nodes of each orientation."""
    _, n, m = request.scores[0].shape
    if not n or not m:  # A word of padding on each side spares the chart a special case.
        sizes = [(max(n, 1), max(m, 1)), (max(n, 1),), (max(m, 1),), (), ()]
        request = request._replace(scores=tuple(map(pad_to, request.scores, sizes)))
    found, targets, nodes = by_length(functools.partial(_alignments, selection), request, fill=-1)
    return found, pad_to(targets, [selection.count, max(n, 1)], -1)[..., :n], nodes


def alignment_parts(
    found: Bool[Tensor, "B k"],
    targets: Int64[Tensor, "B k N"],
    nodes: Int64[Tensor, "B k 2"],
    request: Request,
) -> list[Int64[Tensor, "B k parts"]]:
    """For each score tensor, the flat positions that each alignment uses, among some -1s."""
    _, n, m = request.scores[0].shape
    sources, columns = (torch.arange(size, device=targets.device) for size in (n, m))
    linked = (targets[..., None] == columns).any(2)
    parts = [
        (sources * m + targets).where(targets >= 0, -1),
        sources.where((targets < 0) & (sources < request.lengths[:, None, :1]), -1),
        columns.where(~linked & (columns < request.lengths[:, None, 1:]), -1),
        *((sources < own[..., None]).long() - 1 for own in nodes.unbind(2)),
    ]
    return [own.where(found[..., None], -1) for own in parts]


def _alignments(selection: Selection, request: Request) -> list[Tensor]:
    (batch, n, m), device = request.scores[0].shape, request.lengths.device
    plan = plan_of(leaf_grammar(n, m))
    # Good derivations of balanced scores lie near 0, where float32 is finest.
    scores = AlignmentScores.of(request.scores, request.lengths, widest_float(device)).balanced()
    scores, leaves, excess, outside = guarded(scores, request.arithmetic.range)
    of_leaves = request._replace(scores=tuple(own.to(request.scores[0].dtype) for own in leaves))
    if not kernels.is_itg_fused(request):
        chart = _general_chart(plan, of_leaves, selection)
    elif selection.random:
        in_float64 = request._replace(scores=tuple(leaves))
        chart = _fused_log_chart(plan, of_leaves, in_float64, excess, outside)
    else:
        from tensorparse.dense.fused import itg

        chart = itg.best_chart(of_leaves, plan.cells[ANY])

    device_plan = on_device(plan, device)
    tops = (plan.first_item[ANY] + device_plan.wholes(ANY)[1:, 1:].flatten()).expand(batch, -1)
    sources = torch.arange(n, device=device) < request.lengths[:, :1]
    targets = torch.arange(m, device=device) < request.lengths[:, 1:]
    real = sources[:, :, None] & targets[:, None]
    tails = (leaves.tails + scores.root[:, None, None]).where(real, -math.inf)
    goals = torch.cat([chart.gather(1, tops) + tails.flatten(1), scores.empty()[:, None]], 1)
    tables = of_leaves._replace(scores=(of_leaves.scores[0], *of_leaves.scores[-1].unbind(1)))
    items = pad(tops, (0, 1), value=-1)  # The last goal is the alignment with no links.
    walks = descend_from(plan, tables, chart, items, goals.to(chart.dtype), selection)

    children = walks.inferences[..., LEFT]
    is_leaf = (children >= 0) & (children < plan.first_item[LEAF + 1])
    last_words = device_plan.ends(LEAF)[children.where(is_leaf, 0)] - 1
    links = children.new_full((batch, selection.count, n + 1), -1)
    links.scatter_(2, last_words[..., 0].where(is_leaf, n), last_words[..., 1].where(is_leaf, -1))
    rules = walks.inferences[..., RULE]
    nodes = [torch.zeros_like(walks.goals), torch.zeros_like(walks.goals)]
    for number, rule in enumerate(plan.rules):
        if rule.arrays in (STRAIGHT, INVERTED):
            nodes[rule.arrays == INVERTED] += (rules == number).sum(2)
    return [walks.losses < math.inf, links[..., :n], torch.stack(nodes, 2)]


def _general_chart(
    plan: ChartPlan, of_leaves: Request, selection: Selection
) -> Float[Tensor, "B items"]:
    links, source_runs, target_runs, _, orientations = LeafScores(*of_leaves.scores)
    by_ends = links[:, None, :, None, :] + source_runs[:, :, :, None, None]
    by_ends = by_ends + target_runs[:, None, None]
    by_boundaries = pad(by_ends, (1, 0, 0, 1, 1, 0, 0, 1))
    request = of_leaves._replace(scores=(by_boundaries, *orientations.unbind(1)))
    if selection.random:
        return log_chart(plan.grammar, request)
    return kernels.best_chart(plan.grammar, request)


def _fused_log_chart(
    plan: ChartPlan, of_leaves: Request, in_float64: Request, excess: Tensor, outside: Tensor
) -> Float[Tensor, "B items"]:
    """With one label, the general chart has a scale for each item, and so any range."""
    from tensorparse.dense.fused import itg

    bounds = of_leaves.arithmetic.range
    held = tuple(own.clamp(max=-bounds.log_floor) for own in of_leaves.scores)
    request = of_leaves._replace(scores=held, checked=True)
    sums = itg.linked_sums(request, excess, outside, plan.cells[ANY])
    assert sums.log_inside is not None
    if len(rows := (~(sums.error + 0 * sums.total <= bounds.tolerance)).nonzero()[:, 0]):
        hard = in_float64.rows(rows)
        sums.log_inside[rows] = _general_chart(plan, hard, Selection(1, random=True))
    return sums.log_inside
