"""What the walks of a descent stand for: the scores that they use, and their multitrees."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int64
from torch import Tensor

from tensorparse.dense.general.blocks import on_device
from tensorparse.dense.general.plan import ChartPlan
from tensorparse.dense.general.top_down import LEFT, PARENT, RIGHT, RULE
from tensorparse.structures.multitree import Multitree
from tensorparse.structures.precedence import normal_form
from tensorparse.structures.production import Terminal


class DenseWalks(NamedTuple):
    """k derivations for each input, under a grammar with one root."""

    found: Bool[Tensor, "B k"]
    roots: Int64[Tensor, "B k"]
    inferences: Int64[Tensor, "B k steps 4"]


def goals_of(
    plan: ChartPlan, chart: Float[Tensor, "B items"], scores: tuple[Tensor, ...], lengths: Tensor
) -> tuple[Int64[Tensor, "B labels"], Float[Tensor, "B labels"]]:
    """The items that cover each input, and their scores as its root."""
    (root,) = plan.grammar.roots
    labels = plan.kinds[root.kind].labels
    slots = on_device(plan, chart.device).whole(root.kind, lengths)
    firsts = plan.first_item[root.kind] + slots[:, None] * labels
    items = firsts + torch.arange(labels, device=chart.device)
    values = chart.gather(1, items)
    if root.table is not None:
        values = values + root.table.of(scores[root.table.argument])[:, 0]
    return items, values


def parts_of(
    plan: ChartPlan, walks: DenseWalks, arguments: int
) -> list[Int64[Tensor, "B k parts"]]:
    """For each score tensor, the flat positions that each derivation uses, among some -1s."""
    parts: list[list[Tensor]] = [[walks.inferences[..., :0, 0]] for _ in range(arguments)]
    for number, rule in enumerate(plan.grammar.rules):
        if rule.table is not None:
            fields = zip((rule.parent, *rule.children), (PARENT, LEFT, RIGHT), strict=False)
            labels_used = [_decode(plan, kind, walks.inferences[..., i])[1] for kind, i in fields]
            places = sum(x * step for x, step in zip(labels_used, rule.table.strides, strict=True))
            used = walks.inferences[..., RULE] == number
            parts[rule.table.argument].append(torch.where(used, places + rule.table.offset, -1))
    for root in plan.grammar.roots:
        if root.table is not None:
            parts[root.table.argument].append(_decode(plan, root.kind, walks.roots[..., None])[1])
    items = torch.cat([walks.roots[..., None], walks.inferences[..., LEFT:].flatten(2)], 2)
    for number, kind in enumerate(plan.kinds):
        if kind.scores is not None:
            used = (items >= plan.first_item[number]) & (items < plan.first_item[number + 1])
            slots, labels = _decode(plan, number, items)
            places = on_device(plan, items.device).places(number)[slots.where(used, 0)]
            places = places * kind.scored_labels + labels % kind.scored_labels
            parts[kind.scores].append(places.where(used, -1))
    return [torch.cat(own, 2).where(walks.found[..., None], -1) for own in parts]


def _decode(plan: ChartPlan, kind: int, items: Tensor) -> tuple[Tensor, Tensor]:
    """The slots and labels of items, if they are of this kind."""
    own, labels = items - plan.first_item[kind], plan.kinds[kind].labels
    return own // labels, own % labels


def multitrees(
    plan: ChartPlan, walks: DenseWalks, scores: Float[Tensor, "B k"]
) -> list[list[Multitree]]:
    """The trees of the derivations that were found, in their order."""
    inferences = walks.inferences.cpu().numpy()
    roots = walks.roots.cpu().numpy()
    builder = _TreeBuilder(plan, np.unique(np.append(inferences[..., LEFT:], roots)))
    trees = []
    for found, own_roots, own, totals in zip(
        walks.found.tolist(), roots.tolist(), inferences, scores.tolist(), strict=True
    ):
        rows = zip(found, own_roots, own, totals, strict=True)
        trees.append([builder.tree(*derivation) for real, *derivation in rows if real])
    return trees


class _TreeBuilder:
    """A hidden item gives its parent a finished tree, or else the arrays and children for one."""

    def __init__(self, plan: ChartPlan, items: np.ndarray) -> None:
        self.labels: dict[int, Any] = {}
        self.leaves: dict[int, Any] = {}
        for number, kind in enumerate(plan.grammar.kinds):
            first, stop = plan.first_item[number : number + 2]
            own = items[(items >= first + kind.labels) & (items < stop)]
            slots, labels = np.divmod(own - first, kind.labels)
            if not kind.hidden:
                links = [
                    tuple(name if active else None for active in kind.fan_outs)
                    for name in range(kind.first_label, kind.first_label + kind.labels)
                ]
                own_links = [links[label] for label in labels.tolist()]
                self.labels.update(zip(own.tolist(), own_links, strict=True))
            if number in plan.leaves:
                for item, scanned in zip(own.tolist(), _scanned(plan, number, slots), strict=True):
                    leaf = scanned if kind.hidden else Multitree(self.labels[item], *scanned)
                    self.leaves[item] = leaf
        self.rules = [normal_form(rule.arrays, (0, 1)) for rule in plan.grammar.rules]

    def tree(self, root: int, inferences: np.ndarray, score: float) -> Multitree:
        labels, leaves = self.labels, self.leaves
        built: list[Any] = []
        for rule, parent, left, right in inferences[inferences[:, RULE] >= 0][::-1].tolist():
            content: Any = leaves.get(left) or built.pop()
            if right >= 0:
                arrays, (swapped, _) = self.rules[rule]
                second = leaves.get(right) or built.pop()
                content = arrays, (second, content) if swapped else (content, second)
            built.append(Multitree(labels[parent], *content) if parent in labels else content)
        top = leaves.get(root) or built.pop()
        return Multitree(top.label, top.arrays, top.children, score)


def _scanned(plan: ChartPlan, kind: int, slots: np.ndarray) -> Iterator[tuple[Any, Any]]:
    """The arrays and the words of some cells of a leaf kind."""
    fan_outs = plan.kinds[kind].fan_outs
    active = [d for d, fan_out in enumerate(fan_outs) if fan_out]
    arrays = tuple(((active.index(d) + 1,),) if d in active else () for d in range(len(fan_outs)))
    boundaries = plan.cells[kind].boundaries(slots)
    for words in zip(*(boundaries[d][:, 0].tolist() for d in active), strict=True):
        yield arrays, tuple(map(Terminal, active, words))
