"""Scan and Compose under any semiring, by broadcasting over splits and labels.

    parent[a] = scores[a] ⊗ ⊕_rules ⊕_bc table[a, b, c] ⊗ ⊕_splits left[b] ⊗ right[c]

An item is read only by items that cover it, so nothing past an input's length reaches its goal.
"""

import functools
import math
from typing import Any

import torch
from jaxtyping import Int64, Shaped
from torch import Tensor

from tensorparse.dense.general.blocks import ParentBlock, on_device
from tensorparse.dense.general.child_slots import ChildSlots
from tensorparse.dense.general.grammar import Labelling
from tensorparse.dense.general.plan import ChartPlan, describe_chart
from tensorparse.dense.general.weights import ChartWeights, is_empty
from tensorparse.dense.general.working_memory import LIVE_RESULTS, step_bytes
from tensorparse.semirings import Semiring
from tensorparse.tensors.autograd import partial_gradients, under_transform
from tensorparse.tensors.memory import require_memory

#: For each kind, `[slots, B, labels, ...]`. The last axes are the semiring's own.
ChartValues = list[Tensor]


class SemiringChart:
    """Fills the chart of one batch. Its methods take weights that the semiring has lifted."""

    def __init__(
        self, plan: ChartPlan, semiring: Semiring, lengths: Int64[Tensor, "B D"], like: Tensor
    ) -> None:
        self.plan, self.semiring, self.lengths = plan, semiring, lengths
        self.device_plan = on_device(plan, lengths.device)
        self.zero = semiring.zero((), like)
        self.one = semiring.one((), like)
        self._bytes = max(len(lengths), 1) * self.zero.numel() * self.zero.element_size()
        numbers = step_bytes(lengths.device) / self._bytes
        self.blocks = self.device_plan.blocks(numbers, broadcasts=True)
        self._require(3 * plan.first_item[-1] + LIVE_RESULTS * max(b.numbers for b in self.blocks))

    def value(self, weights: ChartWeights) -> Shaped[Tensor, "B ..."]:
        """The value of each input's goal, recorded for autograd if anything needs its gradient."""
        zero = self.zero.detach()
        # Only autograd can find the parameters that a semiring has of its own.
        probes = (
            self.semiring.plus(zero, zero),
            self.semiring.times(zero, zero),
            self.zero,
            self.one,
        )
        if under_transform() or any(probe.requires_grad for probe in probes):
            goals = self.recorded_inside(weights)[-1]
        elif any(own.requires_grad for own in weights.values()):
            goals = _Replayed.apply(self, tuple(weights), *weights.values())
        else:
            goals = self.inside(weights)[-1]
        if not self.plan.grammar.derives_empty:
            return goals[1, :, 0]
        empty = is_empty(self.lengths).view(-1, *[1] * self.zero.dim())
        return torch.where(empty, self.one, goals[1, :, 0])

    def inside(self, weights: ChartWeights) -> ChartValues:
        values = self.empty_chart()
        for block in self.blocks:
            children = self.children(block, values)
            values[block.kind][block.rows] = self.infer(block, children, self.used(block, weights))
        return values

    def recorded_inside(self, weights: ChartWeights) -> ChartValues:
        """`inside` for plain autograd, which keeps every block's intermediate results."""
        self._require(LIVE_RESULTS * sum(block.numbers for block in self.blocks))
        values = self.empty_chart()
        for block in self.blocks:
            new = self.infer(block, self.children(block, values), self.used(block, weights))
            old = values[block.kind]
            values[block.kind] = torch.cat([old[: block.slots.start], new, old[block.slots.stop :]])
        return values

    def empty_chart(self) -> ChartValues:
        sizes = zip(self.plan.slots, self.plan.kinds, strict=True)
        shapes = ((slots, len(self.lengths), kind.size, *self.zero.shape) for slots, kind in sizes)
        return [self.zero.expand(shape).clone() for shape in shapes]

    def antecedents(self, block: ParentBlock) -> list[tuple[int, ChildSlots]]:
        """The kind and the slots of each child of each rule."""
        return [
            child
            for rule, slots in self.device_plan.children(block, self.lengths)
            for child in zip(self.plan.rules[rule].children, slots, strict=True)
        ]

    def children(self, block: ParentBlock, values: ChartValues) -> list[Tensor]:
        return [slots.read(values[kind]) for kind, slots in self.antecedents(block)]

    def used(self, block: ParentBlock, weights: ChartWeights) -> ChartWeights:
        """Views of the parts of `weights` that a block reads."""
        tables = (("table", rule) for rule, _ in block.splits)
        used = {key: weights[key] for key in tables if key in weights}
        if ("items", block.kind) in weights:
            used["items", block.kind] = weights["items", block.kind][block.rows]
        return used

    def infer(self, block: ParentBlock, children: list[Tensor], used: ChartWeights) -> Tensor:
        remaining, terms = iter(children), []
        for rule, _ in block.splits:
            pairs = self.pairs(rule, [next(remaining) for _ in self.plan.rules[rule].children])
            if ("table", rule) in used:
                by_parent = self.semiring.times(pairs[:, :, None], used["table", rule][None])
                pairs = self._sum(by_parent, 3)
            terms.append(pairs)
        scores = used.get(("items", block.kind))
        if block.kind in self.plan.leaves:
            values = self.one if scores is None else scores
        else:
            values = functools.reduce(self.semiring.plus, terms) if terms else self.zero
            values = values if scores is None or not terms else self.semiring.times(values, scores)
        size = self.plan.kinds[block.kind].size
        return values.expand(len(block.slots), len(self.lengths), size, *self.zero.shape)

    def pairs(self, rule: int, children: list[Tensor]) -> Shaped[Tensor, "parents B labels ..."]:
        """The children's labels, combined as the rule's labelling says and summed over splits."""
        labelling, times = self.plan.rules[rule].labelling, self.semiring.times
        first, second = children[0], children[-1]
        if len(children) == 1:
            by_split = first
        elif labelling is Labelling.SAME:
            by_split = times(first, second)
        elif labelling is Labelling.MATRIX:
            matrices = first.unflatten(3, (-1, second.shape[3]))
            by_split = self._sum(times(matrices, second.unsqueeze(3)), 4)
        else:
            by_split = times(first.unsqueeze(4), second.unsqueeze(3)).flatten(3, 4)
        return self._sum(by_split, 0)

    def _sum(self, values: Tensor, axis: int) -> Tensor:
        return values.squeeze(axis) if values.shape[axis] == 1 else self.semiring.sum(values, axis)

    def _require(self, numbers: float) -> None:
        tables = sum(math.prod(rule.table.sizes) for rule in self.plan.rules if rule.table)
        size = self._bytes * (numbers + tables)
        require_memory(size, self.lengths.device, describe_chart(self.plan.grammar))


class _Replayed(torch.autograd.Function):
    """The goals, with a gradient in the memory of a few charts.

    Only the chart is kept. The backward pass computes one block again, differentiates it, and hands
    its reverse values on to its children: this is reverse Compose.
    """

    @staticmethod
    def forward(ctx: Any, chart: SemiringChart, keys: tuple[Any, ...], *weights: Tensor) -> Tensor:
        ctx.chart, ctx.keys = chart, keys
        ctx.values = chart.inside(dict(zip(keys, weights, strict=True)))
        ctx.save_for_backward(*weights)
        return ctx.values[-1].clone()

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        chart = ctx.chart
        weights = dict(zip(ctx.keys, ctx.saved_tensors, strict=True))
        with torch.autocast(seed.device.type, enabled=False):
            if torch.is_grad_enabled():  # The gradient is to be differentiated in its turn.
                aliases = {key: own.view_as(own) for key, own in weights.items()}
                goals = chart.recorded_inside(aliases)[-1]
                return None, None, *partial_gradients(goals, list(aliases.values()), seed, True)
            totals = _reverse_compose(chart, weights, ctx.values, seed)
        return None, None, *map(totals.get, weights)


def _reverse_compose(
    chart: SemiringChart, weights: ChartWeights, values: ChartValues, seed: Tensor
) -> ChartWeights:
    reverse = [*map(torch.zeros_like, values[:-1]), seed]
    totals = {key: torch.zeros_like(own) for key, own in weights.items() if own.requires_grad}
    for block in reversed(chart.blocks):
        antecedents = chart.antecedents(block)
        sums = chart.used(block, totals)
        children = [own.detach().requires_grad_() for own in chart.children(block, values)]
        used = chart.used(block, weights)
        used = {key: own.detach().requires_grad_(key in totals) for key, own in used.items()}
        with torch.enable_grad():
            parents = chart.infer(block, children, used)
        # A copy, since autograd may hand it straight back as a child's gradient.
        own_seed = reverse[block.kind][block.rows].clone()
        found = partial_gradients(parents, [*children, *used.values()], own_seed, False)
        for (kind, slots), amounts in zip(antecedents, found, strict=False):
            if amounts is not None:
                slots.add(reverse[kind], amounts)
        for key, amounts in zip(used, found[len(children) :], strict=True):
            if amounts is not None:
                sums[key] += amounts
    return totals
