"""Inside and outside in tensors, on scaled real numbers: a gather and a product for each level.

    parent[a] = scores[a] · Σ_rules Σ_bc table[a, b, c] · Σ_splits left[b] · right[c]

A cell is its factors times 2 to its exponent. A split's *weight* is the scale of its children and
its table, as a share of the largest among the parent's splits. `dense.guard` explains the floors.
"""

import math
from typing import NamedTuple

import torch
from einops import rearrange
from jaxtyping import Float
from torch import Tensor

from tensorparse.dense.duals import Factors, concatenate, linear, multiply, value_of
from tensorparse.dense.factors import raise_to
from tensorparse.dense.general.blocks import ParentBlock, on_device
from tensorparse.dense.general.child_slots import ChildSlots
from tensorparse.dense.general.grammar import Labelling
from tensorparse.dense.general.plan import ChartPlan, describe_chart
from tensorparse.dense.general.weights import (
    WeightKey,
    argument_of,
    by_item,
    gather_weights,
    log_weights,
    spread_weights,
)
from tensorparse.dense.general.working_memory import LIVE_RESULTS, may_keep, step_bytes
from tensorparse.dense.request import Request, ScaledSums
from tensorparse.tensors.memory import require_memory
from tensorparse.tensors.precision import widest_float

# Under any exponent but an empty cell's, which is -inf.
_LEAST_EXPONENT = -1e38


class _Operands(NamedTuple):
    """One rule's part in a block. The reverse pass needs all of it again."""

    rule: int
    slots: list[ChildSlots]
    weights: Factors | None  # [splits, parents, B, 1]; None for a parent's only split
    pairs: Factors  # [parents, B, labels]: summed over the splits, and times `large`


def scaled_sums(plan: ChartPlan, request: Request, *, with_chart: bool) -> ScaledSums:
    chart = _ScaledChart(plan, request)
    chart.inside()
    if request.wanted:
        error = chart.outside()
    else:
        error = chart.largest_doubt() * plan.most_nodes
        if request.checked and not bool((error <= request.arithmetic.range.tolerance).all()):
            error = chart.outside()
    counts = [chart.counts_of(argument) for argument in request.wanted]
    total = chart.values[plan.goal][1, :, 0]
    exponent = chart.exponents[plan.goal][1, :, 0]
    error = error.masked_fill(chart.exponents_rounded(), math.inf)
    return ScaledSums(total, exponent, error, counts, chart.logs() if with_chart else None)


class _ScaledChart:
    def __init__(self, plan: ChartPlan, request: Request) -> None:
        self.plan, self.request, self.arithmetic = plan, request, request.arithmetic
        self.range, self.batch = self.arithmetic.range, len(request.lengths)
        self.device_plan = on_device(plan, request.lengths.device)
        self._plan_memory()
        self._lift()
        sizes = list(zip(plan.slots, plan.kinds, strict=True))
        self.values = [self.arithmetic.zeros(n, self.batch, kind.size) for n, kind in sizes]
        like = request.scores[0]
        self.exponents = [like.new_full((n, self.batch, 1), -math.inf) for n in plan.slots]
        #: The exponent of the power of 2 by which each cell's sums were divided.
        self.shifts = [like.new_zeros(n, self.batch, 1) for n in plan.slots]
        self.kept: dict[ParentBlock, list[_Operands]] = {}
        self.counts: dict[WeightKey, Factors] = {}
        self._uncounted: dict[int, list[tuple[Factors, Factors]]] = {}

    def _plan_memory(self) -> None:
        plan, device = self.plan, self.request.lengths.device
        number = self.request.scores[0].element_size() * (1 + self.arithmetic.dual) * self.batch
        tables = sum(math.prod(rule.table.sizes) for rule in plan.rules if rule.table)
        # Reading a table is worth it only for as much work as the table is large.
        self.step_numbers = max(step_bytes(device) // number, tables)
        self.blocks = self.device_plan.blocks(self.step_numbers, broadcasts=False)
        working = LIVE_RESULTS * max(block.numbers for block in self.blocks)
        charts = 5 * plan.first_item[-1] + 2 * sum(plan.slots)
        results = sum(self.request.scores[i][0].numel() for i in self.request.wanted)
        size = number * (charts + 5 * tables + results + working)
        require_memory(size, device, describe_chart(plan.grammar))
        operands = number * sum(block.kept_numbers for block in self.blocks)
        self.keeps = bool(self.request.wanted) and may_keep(operands, size, device)

    def _lift(self) -> None:
        request = self.request
        directions = gather_weights(self.device_plan, request.directions)
        self.factors: dict[WeightKey, Factors] = {}
        self.factor_exponents: dict[WeightKey, Tensor] = {}
        for key, scores in log_weights(self.device_plan, request.scores, request.lengths).items():
            axes = (1, 2) if key[0] == "table" else (2,)
            self.factors[key], exponents = self.arithmetic.scaled(scores, directions.get(key), axes)
            self.factor_exponents[key] = exponents[:, 0] if key[0] == "table" else exponents

    # Scan and Compose.

    def inside(self) -> None:
        for block in self.blocks:
            if block.kind in self.plan.leaves:
                shape = len(block.slots), self.batch, self.plan.kinds[block.kind].size
                like = self.request.scores[0]
                sums = self.arithmetic.constant(like.new_full(shape, self.range.large))
                self._store(block, sums, like.new_zeros(()))
            elif block.splits:
                operands, exponents = self._gather(block)
                parts = [self._apply_table(own) for own in operands]
                self._store(block, sum(parts[1:], parts[0]), exponents)
                if self.keeps:
                    self.kept[block] = operands
        for shifts in self.shifts:  # A cell that lay deeper is all doubt, with this shift too.
            shifts.clamp_(min=-self.range.depth)

    def _gather(self, block: ParentBlock) -> tuple[list[_Operands], Float[Tensor, "parents B 1"]]:
        """The operands of each rule, and the exponent that their weights are relative to."""
        rules = dict(self.device_plan.children(block, self.request.lengths))
        exponents = []
        for rule, slots in rules.items():
            children = zip(self.plan.rules[rule].children, slots, strict=True)
            terms = [where.read(self.exponents[kind]) for kind, where in children]
            if ("table", rule) in self.factors:
                terms.append(self.factor_exponents["table", rule])
            exponents.append(sum(terms[1:], terms[0]))
        of_splits = concatenate(exponents)
        if len(of_splits) == 1:
            ((rule, slots),) = rules.items()
            return [_Operands(rule, slots, None, self._pairs(rule, slots, None))], of_splits[0]
        largest = of_splits.amax(0).clamp_(min=_LEAST_EXPONENT)
        weights = self.arithmetic.power(of_splits.sub_(largest).clamp_(min=-self.range.depth))

        operands, first = [], 0
        for rule, slots in rules.items():
            splits = slice(first, first + slots[0].splits)
            first = splits.stop
            pairs = self._pairs(rule, slots, weights[splits])
            operands.append(_Operands(rule, slots, weights[splits], pairs))
        return operands, largest

    def _children(self, rule: int, slots: list[ChildSlots]) -> list[Factors]:
        """The values `[splits, parents, B, labels]` of each child. They may be views."""
        kinds = zip(self.plan.rules[rule].children, slots, strict=True)
        return [linear(where.read, self.values[kind]) for kind, where in kinds]

    def _pairs(self, rule: int, slots: list[ChildSlots], weights: Factors | None) -> Factors:
        """The sums over the splits."""
        *others, last = self._children(rule, slots)
        if weights is None:
            weighted = last * self.range.large
        else:
            weighted = self.arithmetic.weighted(last, weights)
        labelling = self.plan.rules[rule].labelling
        if not others:
            return weighted[0]
        if labelling is Labelling.SAME:
            return _sum_first(others[0] * weighted)
        if labelling is Labelling.MATRIX:
            matrices = others[0].unflatten(3, (-1, weighted.shape[3]))
            return _sum_first((weighted[..., None, :] @ matrices.transpose(3, 4))[..., 0, :])
        pairs = _by_parent(others[0]).transpose(2, 3) @ _by_parent(weighted)
        return raise_to(pairs.flatten(2), self.range.large_floor)

    def _apply_table(self, operands: _Operands) -> Factors:
        if ("table", operands.rule) not in self.factors:
            return operands.pairs
        return _times_table(operands.pairs, self.factors["table", operands.rule].transpose(1, 2))

    def _store(self, block: ParentBlock, sums: Factors, exponents: Tensor) -> None:
        """Multiply the sums by the items' own scores, and bring each cell's largest near 1."""
        rows, key = block.rows, ("items", block.kind)
        if key in self.factors:
            sums = raise_to(sums, self.range.large_floor) * self.factors[key][rows]
            exponents = exponents + self.factor_exponents[key][rows]
        shifts = self.shifts[block.kind][rows]
        self.arithmetic.normalize(sums, self.values[block.kind][rows], shifts)
        torch.add(exponents, shifts, out=self.exponents[block.kind][rows])

    # The range guard.

    def largest_doubt(self) -> Float[Tensor, " B"]:
        doubts = []
        for excess, factors, shifts in zip(self.plan.excess, self.values, self.shifts, strict=True):
            values = value_of(factors)
            least = values.masked_fill(values == 0, math.inf).amin(2, keepdim=True)
            doubts.append((excess * self.range.floor) * ((-shifts).exp2_() / least).amax((0, 2)))
        return torch.stack(doubts).amax(0)

    def exponents_rounded(self) -> Tensor:
        """Whether some exponent that matters was too large to be added exactly."""
        largest = torch.cat(self.exponents).amax((0, 2))
        goal = self.exponents[self.plan.goal][1, :, 0]
        limit = self.range.exact_exponents
        return (largest > limit) | ((goal < -limit) & (goal > -math.inf))

    # Reverse Compose.

    def outside(self) -> Float[Tensor, " B"]:
        """Count the parts, and return the guard's error.

        An *adjoint* is the derivative of the log total by a factor. Once a cell has all of its
        adjoint, that is turned into the adjoint of its sums, as they were before the shift.
        """
        plan, goal = self.plan, self.values[self.plan.goal][1]
        self.adjoints = [self.arithmetic.zeros(*values.shape) for values in self.values]
        no_parse = self.arithmetic.constant((value_of(goal) == 0).to(self.arithmetic.dtype))
        self.adjoints[plan.goal][1] = (goal + no_parse).reciprocal()
        gains = [
            self.arithmetic.power(-shifts) * value_of(values).sign()
            for values, shifts in zip(self.values, self.shifts, strict=True)
        ]
        for block in reversed(self.blocks):
            adjoints = self.adjoints[block.kind][block.rows]
            multiply(adjoints, gains[block.kind][block.rows])
            value_of(adjoints).clamp_(max=self.range.largest_adjoint)
            if block.splits and ("items", block.kind) in self.factors:
                adjoints = adjoints * self.factors["items", block.kind][block.rows]
            if block.splits:
                for operands in self.kept.pop(block, None) or self._gather(block)[0]:
                    self._reverse(operands, adjoints)
        for rule in list(self._uncounted):
            self._count_rule(rule)

        error = self.request.scores[0].new_zeros(self.batch)
        for excess, adjoints in zip(plan.excess, self.adjoints, strict=True):
            # Slot 0 has gathered the adjoints of the padding.
            sums = adjoints[1:].sum((0, 2))
            error += excess * self.range.floor * value_of(sums)
            if self.arithmetic.dual:
                error += 0 * sums.tangent  # NaN after an overflow
        return error

    def _reverse(self, operands: _Operands, adjoints: Factors) -> None:
        key = "table", operands.rule
        if key in self.factors:
            if argument_of(self.device_plan, key) in self.request.wanted:
                self._note_uses(operands, adjoints)
            adjoints = _times_table(adjoints, self.factors[key])
        self._to_children(operands, adjoints)

    def _to_children(self, operands: _Operands, adjoints: Factors) -> None:
        """Add what each child gains in each split, given the adjoints of the pairs."""
        rule, weights = self.plan.rules[operands.rule], operands.weights

        def add(child: int, amounts: Factors, times: Factors | None = None) -> None:
            operands.slots[child].add(self.adjoints[rule.children[child]], amounts, times)

        if len(rule.children) == 1:
            add(0, adjoints[None], weights)
            return
        first, second = self._children(operands.rule, operands.slots)
        if rule.labelling is Labelling.TABLE:
            pairs = adjoints.contiguous().unflatten(2, (-1, second.shape[3]))
            add(0, _by_split(_by_parent(second) @ pairs.transpose(2, 3)), weights)
            add(1, _by_split(_by_parent(first) @ pairs), weights)
            return
        shares = adjoints[None] if weights is None else weights * adjoints[None]
        if rule.labelling is Labelling.SAME:
            add(0, shares, second)
            add(1, shares, first)
            return
        shape = -1, second.shape[3]
        to_matrices = self.adjoints[rule.children[0]].unflatten(2, shape)
        operands.slots[0].add(to_matrices, shares[..., None], second[..., None, :])
        add(1, (shares[..., None, :] @ first.unflatten(3, shape))[..., 0, :])

    def _note_uses(self, operands: _Operands, adjoints: Factors) -> None:
        """Put off a table's count until there are enough parents for one large product."""
        uses = self._uncounted.setdefault(operands.rule, [])
        uses.append((adjoints, operands.pairs))
        if sum(pairs.shape[0] * pairs.shape[2] for _, pairs in uses) > self.step_numbers / 2:
            self._count_rule(operands.rule)

    def _count_rule(self, rule: int) -> None:
        uses = self._uncounted.pop(rule)
        adjoints = concatenate([own for own, _ in uses])
        pairs = concatenate([own for _, own in uses])
        counts = adjoints.permute(1, 2, 0) @ pairs.mul_(1 / self.range.large).transpose(0, 1)
        key = "table", rule
        self.counts[key] = self.counts[key].add_(counts) if key in self.counts else counts

    # What the chart tells.

    def counts_of(self, argument: int) -> Factors:
        keys = [key for key in self.factors if argument_of(self.device_plan, key) == argument]
        parts = []
        for key in keys:
            what, number = key
            factors = self.factors[key]
            if what == "items":
                unshifted = self.values[number] * self.arithmetic.power(self.shifts[number])
                counts = self.adjoints[number] * unshifted
                counts = counts.sum(2, True) if factors.shape[2] == 1 else counts
            elif key in self.counts:
                counts = multiply(self.counts[key], factors)
            else:
                counts = self.arithmetic.zeros(self.batch, *factors.shape[1:])
            parts.append(self.arithmetic.counted(counts, factors))
        like = self.request.scores[argument][0]
        return linear(spread_weights, self.device_plan, like, 0.0, keys, *parts)

    def logs(self) -> Float[Tensor, "B items"]:
        cells = zip(self.values[: self.plan.vector_kinds], self.exponents, strict=False)
        wide = widest_float(self.arithmetic.device)
        return by_item([x.to(wide).log().add_(scale, alpha=math.log(2)) for x, scale in cells])


def _sum_first(factors: Factors) -> Factors:
    return factors[0] if factors.shape[0] == 1 else factors.sum(0)


def _by_parent(factors: Factors) -> Factors:
    return linear(rearrange, factors, "split parent b label -> parent b split label")


def _by_split(factors: Factors) -> Factors:
    return linear(rearrange, factors, "parent b split label -> split parent b label")


def _times_table(vectors: Factors, tables: Factors) -> Factors:
    """`[parents, B, m]` times `[#B, m, n]`."""
    if tables.shape[0] == 1:
        return vectors @ tables[0]
    return (vectors.transpose(0, 1) @ tables).transpose(0, 1)
