"""The layout of a grammar's chart, and the order in which it is filled. No scores are involved.

The goal is planned as one more kind, with one label and one cell, and each root as a unary rule
that builds it. An *item* is a label in a slot, and items are numbered through all the kinds.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Int

from tensorparse.dense.general.cells import CellSlots
from tensorparse.dense.general.grammar import DenseGrammar, DenseRule, ItemKind, Labelling
from tensorparse.dense.general.splits import Extent, SplitTable, dspan_rows, split_table
from tensorparse.errors import ChartTooLarge
from tensorparse.tensors.memory import require_memory

_BYTES_PER_PLANNED_CELL = 48
# Plans are kept for their next use, the latest first, up to this many cells in all. A plan counts
# for some cells more than it has, and the few that one query needs are kept at any size.
_CELLS_KEPT, _CELLS_PER_PLAN, _ALWAYS_KEPT = 2**23, 2**14, 3
_kept: dict[DenseGrammar, "ChartPlan"] = {}

#: Which vectors of widths, one for each component, something can have.
WidthVectors = Bool[np.ndarray, "*widths"]


class LevelStep(NamedTuple):
    """The slots of one kind at one level, and the rules that can build them."""

    kind: int
    slots: range
    rules: tuple[int, ...]


def extents_of(grammar: DenseGrammar, kind: ItemKind) -> tuple[Extent, ...]:
    sizes = zip(grammar.sizes, kind.fan_outs, strict=True)
    return tuple(Extent(size, fan_out, kind.one_word) for size, fan_out in sizes)


def count_cells(grammar: DenseGrammar) -> list[int]:
    """The most cells that each kind can have, without planning anything."""
    return [math.prod(e.rows for e in extents_of(grammar, kind)) for kind in grammar.kinds]


def describe_chart(grammar: DenseGrammar) -> str:
    return f"the chart for {' × '.join(map(str, grammar.sizes))} words"


def plan_of(grammar: DenseGrammar) -> "ChartPlan":
    # Each step on the dict is atomic, so two threads at worst make one plan twice.
    if plan := _kept.pop(grammar, None):
        _kept[grammar] = plan
        return plan
    cells = count_cells(grammar)
    values = sum(4 * count * kind.size for count, kind in zip(cells, grammar.kinds, strict=True))
    size = _BYTES_PER_PLANNED_CELL * sum(cells) + values
    require_memory(size, torch.device("cpu"), describe_chart(grammar))
    if sum(cells) >= 2**31:
        raise ChartTooLarge(f"{describe_chart(grammar)} has {sum(cells):,} cells, over 2^31")
    _kept[grammar] = plan = ChartPlan(grammar)
    _forget_old_plans()
    return plan


def _forget_old_plans() -> None:
    cells = 0
    for age, plan in enumerate(reversed(_kept.copy().values())):
        cells += plan.cell_count + _CELLS_PER_PLAN
        if cells > _CELLS_KEPT and age >= _ALWAYS_KEPT:
            _kept.pop(plan.grammar, None)


class ChartPlan:
    def __init__(self, grammar: DenseGrammar) -> None:
        self.grammar = grammar
        self.cell_count = sum(count_cells(grammar))
        self.goal = len(grammar.kinds)
        self.kinds = (*grammar.kinds, ItemKind((), 1, hidden=True))
        roots = [DenseRule(self.goal, (), (root.kind,), root.table) for root in grammar.roots]
        self.rules = (*grammar.rules, *roots)
        self.root_rules = tuple(range(len(grammar.rules), len(self.rules)))
        self.leaves = set(range(self.goal)) - {rule.parent for rule in grammar.rules}

        extents = [extents_of(grammar, kind) for kind in grammar.kinds]
        #: For each rule, a table for each component.
        self.splits: list[list[SplitTable]] = [
            [
                split_table(
                    array, extents[rule.parent][d], tuple(extents[c][d] for c in rule.children)
                )
                for d, array in enumerate(rule.arrays)
            ]
            for rule in self.rules
        ]
        of_kinds, of_rules = self._possible_widths(extents)
        alike: dict[tuple[Any, bytes], CellSlots] = {}
        self.cells = []
        for own, widths in zip(extents, of_kinds, strict=True):
            key = own, widths.tobytes()
            self.cells.append(alike.get(key) or alike.setdefault(key, CellSlots(own, widths)))
        self.slots = [cells.count for cells in self.cells] + [2]
        items = (slots * kind.size for slots, kind in zip(self.slots, self.kinds, strict=True))
        self.first_item = [0, *itertools.accumulate(items)]
        #: The kinds whose cells are not matrices come first, and are the only ones that trees use.
        self.vector_kinds = sum(kind.rows == 1 for kind in grammar.kinds)
        self._levels = [set(np.argwhere(widths).sum(1).tolist()) for widths in of_rules]
        self.steps = self._steps()
        #: What the two implementations derive from this plan, by their own keys.
        self.derived: dict[Any, Any] = {}

    def split_counts(self, rule: int, slots: range) -> Int[np.ndarray, " slots"]:
        """The number of ways in which a rule splits each of these slots."""
        counts = np.ones(len(slots), np.int64)
        for d, table in enumerate(self.splits[rule]):
            rows = self.cells[self.rules[rule].parent].rows[slots.start : slots.stop, d]
            counts *= table.first[rows + 1] - table.first[rows]
        return counts

    @functools.cached_property
    def most_splits(self) -> list[int]:
        """For each rule, the most ways in which it splits one cell; at least 1."""
        return [
            math.prod(int(np.diff(table.first).max(initial=1)) for table in tables)
            for tables in self.splits
        ]

    def label_choices(self, rule: int) -> int:
        """How many choices of the children's labels a rule has for one label of the parent."""
        own = self.rules[rule]
        labels = [self.kinds[child].labels for child in own.children]
        if own.labelling is Labelling.TABLE:
            return math.prod(labels)
        return labels[0] if own.labelling is Labelling.MATRIX else 1

    @functools.cached_property
    def excess(self) -> list[float]:
        """For each kind, how many floors the range guard can add to one item.

        A term of a sum has up to three factors that may be raised, and then the sum may be raised
        in four more places.
        """
        excess = [4.0] * len(self.kinds)
        for number, rule in enumerate(self.rules):
            excess[rule.parent] += 3.0 * self.most_splits[number] * self.label_choices(number)
        return excess

    @functools.cached_property
    def most_inferences(self) -> int:
        """The most rules that one derivation applies, its root apart."""
        most = np.full((self.goal, sum(self.grammar.sizes) + 1), -np.inf)
        for step in self.steps[:-1]:
            level = self.cells[step.kind].first.index(step.slots.stop) - 1
            most[step.kind, level] = 0
            for rule in step.rules:
                first, *second = (most[c, : level + 1] for c in self.rules[rule].children)
                below = (first + second[0][::-1]).max() if second else first[level]
                most[step.kind, level] = max(most[step.kind, level], 1 + below)
        return int(most.max(initial=0))

    @property
    def most_nodes(self) -> int:
        """The most items in one derivation."""
        return 2 * self.most_inferences + 2

    @functools.cached_property
    def multiplications(self) -> int:
        """The multiply-adds of one inside pass over an input of full length."""
        total = 0
        for step in self.steps:
            parent = self.kinds[step.kind].size
            for rule in step.rules:
                counts = self.split_counts(rule, step.slots)
                if self.rules[rule].labelling is Labelling.TABLE:
                    uses = counts.sum() + parent * np.count_nonzero(counts)
                else:
                    uses = counts.sum() * parent
                total += int(uses) * self.label_choices(rule)
        return total

    def _steps(self) -> list[LevelStep]:
        """CKY order: by level, and then in the order of the kinds."""
        steps = []
        for level in range(1, sum(self.grammar.sizes) + 1):
            for kind, cells in enumerate(self.cells):
                if slots := range(cells.first[level], cells.first[level + 1]):
                    building = zip(self.grammar.rules, self._levels, strict=True)
                    rules = [
                        number
                        for number, (rule, levels) in enumerate(building)
                        if rule.parent == kind and level in levels
                    ]
                    steps.append(LevelStep(kind, slots, tuple(rules)))
        return [*steps, LevelStep(self.goal, range(1, 2), self.root_rules)]

    def _possible_widths(
        self, extents: list[tuple[Extent, ...]]
    ) -> tuple[list[WidthVectors], list[WidthVectors]]:
        """The widths of each kind's items, and of what each rule builds, whatever the scores.

        Under rules that link words one to one, for example, all components are equally wide.
        """
        sizes = self.grammar.sizes

        def product(widths: list[np.ndarray]) -> WidthVectors:
            vectors = np.zeros([size + 1 for size in sizes], bool)
            vectors[np.ix_(*map(np.unique, widths))] = True
            return vectors

        of_kinds = [product([dspan_rows(extent).widths for extent in own]) for own in extents]
        of_kinds = [widths & (kind in self.leaves) for kind, widths in enumerate(of_kinds)]
        splittable = []
        for rule, tables in zip(self.grammar.rules, self.splits, strict=False):
            rows = zip(extents[rule.parent], tables, strict=True)
            widths_by_component = [dspan_rows(e).widths[np.diff(t.first)[:-1] > 0] for e, t in rows]
            splittable.append(product(widths_by_component))
        of_rules = [np.zeros_like(widths) for widths in splittable]
        growing = True
        while growing:
            growing = False
            for number, rule in enumerate(self.grammar.rules):
                built = functools.reduce(_sums, (of_kinds[child] for child in rule.children))
                of_rules[number] = built & splittable[number]
                growing |= bool((of_rules[number] & ~of_kinds[rule.parent]).any())
                of_kinds[rule.parent] = of_kinds[rule.parent] | of_rules[number]
        return of_kinds, of_rules


def _sums(first: WidthVectors, second: WidthVectors) -> WidthVectors:
    """The sums of a vector from each set, which is a convolution."""
    padded = [2 * size for size in first.shape]
    axes = range(first.ndim)
    spectrum = np.fft.rfftn(first, padded, axes) * np.fft.rfftn(second, padded, axes)
    return np.fft.irfftn(spectrum, padded, axes)[tuple(map(slice, first.shape))] > 0.5
