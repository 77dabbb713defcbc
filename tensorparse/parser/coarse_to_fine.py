"""A pass on the dense chart, under a simpler form of the grammar, that prunes the sparse chart."""

import math
from dataclasses import dataclass
from functools import partial
from weakref import WeakSet

import numpy as np
import torch
from jaxtyping import Bool, Int64
from torch import Tensor

from tensorparse.deduction.logics.base import Logic
from tensorparse.deduction.logics.logic_a import LogicA
from tensorparse.deduction.logics.logic_c import LogicCT
from tensorparse.deduction.pruning import InferenceTest, SideCondition
from tensorparse.deduction.termination import Goal
from tensorparse.dense.rule_lists.cells import NO_GOAL
from tensorparse.dense.rule_lists.chart import FillValues, RuleListChart
from tensorparse.dense.rule_lists.gap_free import without_gaps
from tensorparse.dense.rule_lists.host_lists import upload
from tensorparse.dense.rule_lists.rules import RuleTables
from tensorparse.errors import InputError
from tensorparse.parser.dense_layout import NO_LABEL
from tensorparse.parser.dense_problem import DenseProblem
from tensorparse.parser.item_tables import ItemSet, PlacedItems, placed_items
from tensorparse.semirings import Log
from tensorparse.sparse.chart import SparseChart
from tensorparse.sparse.items import Inferences, Items
from tensorparse.tensors.arguments import real_number
from tensorparse.tensors.ragged import where_true


@dataclass(frozen=True)
class CoarseToFine(SideCondition):
    """Items whose posterior is at least `threshold` in a first pass on the dense chart.

    >>> import tensorparse as tp
    >>> grammar = tp.Grammar.from_string("S -> A [0.999] | B [0.001]\\nA -> 'a'\\nB -> 'a'")
    >>> tp.parse(grammar, ["a"], pruning=CoarseToFine(0.01)).count().tolist()
    [1.0]

    The first pass leaves out what would make it slow. Under a bilexical grammar it ignores the
    heads and the scorer. With one input component, it takes each piece of a constituent with gaps
    for a constituent of its own, and all of them must then be likely. So it takes cubic time.
    """

    threshold: float = 1e-4

    def __post_init__(self) -> None:
        if not 0 <= real_number("threshold", self.threshold) <= 1:
            raise InputError(f"threshold must be from 0 to 1, not {self.threshold!r}")

    def on_inferences(self, logic: Logic) -> InferenceTest | None:
        parser = coarse_logic(logic, "CoarseToFine")
        if self.threshold == 0 or not len(parser.inputs):
            return None
        return _LikelyItems(parser, self.threshold).test


class _LikelyItems:
    """The result of the first pass over one batch."""

    def __init__(self, logic: LogicCT, threshold: float) -> None:
        self.logic, problem = logic, DenseProblem(logic)
        scores = [score.detach() for score in logic.inputs.scores]
        chart, values = problem.chart, problem.values(Log(), scores).chart
        # The chart's label for each piece of the problem's labels. If gaps stay, a label is whole.
        labels = np.arange(len(problem.layout.label_origin))[None]
        first_piece = logic.first_piece
        if len(logic.inputs.components) == 1 and first_piece[-1] > 1:
            chart, values, labels = _in_pieces(problem, values, first_piece[-1])
            first_piece = [0, 1]

        read = partial(placed_items, first_piece=first_piece)
        totals, parts = chart.likely_items(values, threshold, read)
        self.likely, self.slots = ItemSet(parts, chart), slots_of_labels(problem, chart, labels)
        #: How many of an item's boundaries make a cell of the chart.
        self.boundaries = 2 * first_piece[-1]
        #: A sum that diverges gives no posteriors, so these inputs are not pruned.
        self.divergent = totals == math.inf

        # For a label that the chart has in one piece, the items that will pass are known now. The
        # logic is told of them, once for each sparse chart, and then looks for no others.
        in_one_piece = (self.slots[0] >= 0) & (self.slots[1:] < 0).all(0)
        self.known_labels = in_one_piece & ~self.divergent.any()
        self.known_items = _whole_items(problem, chart, labels, self.likely.items)
        self.told: WeakSet[SparseChart] = WeakSet()

    def test(self, candidates: Inferences, chart: SparseChart) -> Bool[Tensor, " inferences"]:
        """Which consequents are likely in all their pieces. A label without a slot always is."""
        if chart not in self.told:
            self.told.add(chart)
            self.logic.expect(self.known_items, self.known_labels, chart)
        items = candidates.consequents
        slots = self.slots[0][items.label]
        passed = self.likely.holds(items.sentence, items.spans[:, : self.boundaries], slots)
        passed |= slots < 0
        for piece in range(1, len(self.slots)):
            slots = self.slots[piece][items.label]
            rows = where_true(passed & (slots >= 0))
            spans = items.spans[rows, 2 * piece : 2 * piece + 2]
            passed[rows] = self.likely.holds(items.sentence[rows], spans, slots[rows])
        return passed | self.divergent[items.sentence]


def coarse_logic(logic: Logic, user: str) -> LogicCT:
    """The logic, if each of its items has one slot in a dense chart. Errors name the `user`."""
    if not isinstance(logic, LogicCT):
        raise InputError(f"{user} reads d-spans, which the items of {type(logic).__name__} lack")
    if obstacle := obstacle_to_a_first_pass(logic):
        raise InputError(f"{user} takes a pass on the dense chart, which cannot serve {obstacle}")
    return logic


def obstacle_to_a_first_pass(logic: LogicCT) -> str | None:
    """What keeps the dense chart's outside values from being those of the logic's items."""
    if logic.has_empty_strings or logic.has_bypasses:
        return "empty right-hand sides, or lattice paths that read no word"
    if not logic.inputs.components:
        return "a parse in which no component is an input"
    if logic.inputs.goals != (Goal(),):
        return "another goal than the start over the whole input"
    if logic.first_pass is not None or isinstance(logic, LogicA):
        return type(logic).__name__
    return None


def slots_of_labels(
    problem: DenseProblem, chart: RuleListChart, labels: Int64[np.ndarray, "pieces labels"]
) -> Int64[Tensor, "pieces logic_labels"]:
    """For each piece of each of the logic's labels, its slot in `chart`.

    `labels` has the chart's label for each piece of the problem's labels. A piece without a slot
    gets -1. So do the words, since their values in the chart leave out the rules that make seeds.
    """
    slots = np.full((len(labels), problem.logic.rules.labels + 1), -1)  # the last takes NO_LABEL
    slots[:, problem.layout.label_origin] = np.where(
        labels < 0, -1, chart.tables.labels.slot[labels]
    )
    slots[:, problem.logic.written_labels : len(problem.logic.rules.symbols)] = -1
    (uploaded,) = upload([slots[:, :-1].copy()], problem.logic.inputs.device)
    return uploaded


def _whole_items(
    problem: DenseProblem,
    chart: RuleListChart,
    labels: Int64[np.ndarray, "pieces labels"],
    items: PlacedItems,
) -> Items:
    """The logic's items, without sizes and heads, for the chart's items that are whole ones."""
    whole = (labels[1:] < 0).all(0)
    origins = np.full_like(chart.tables.labels.kind, NO_LABEL)
    origins[labels[0, whole]] = problem.layout.label_origin[whole]
    label = items.labels(chart.tables.labels, origins)
    rows = where_true(label != NO_LABEL)
    missing = 2 * problem.logic.first_piece[-1] - items.spans.shape[1]
    spans = torch.nn.functional.pad(items.spans[rows], (0, missing))
    return problem.logic.layout.items(label=label[rows], sentence=items.inputs[rows], spans=spans)


def _in_pieces(
    problem: DenseProblem, values: FillValues, pieces: int
) -> tuple[RuleListChart, FillValues, Int64[np.ndarray, "pieces labels"]]:
    """The chart without gaps, its values, and its label for each piece of a label, or -1."""
    rules, source, first_piece = without_gaps(problem.layout.rules)
    inputs = problem.layout.inputs
    goals = np.where(inputs.goals == NO_GOAL, NO_GOAL, first_piece[inputs.goals])
    inputs = inputs._replace(goals=goals, seed_label=first_piece[inputs.seed_label])
    chart = RuleListChart(RuleTables.of(rules, inputs.wide_seed_labels), inputs)
    # Index -1, for a rule without a source, is the column of zeros.
    weights = torch.nn.functional.pad(values.rules, (0, 1))
    (columns,) = upload([source], weights.device)
    weights = weights[:, columns]
    labels = first_piece[:-1] + np.arange(pieces)[:, None]
    return chart, FillValues(weights, values.seeds), np.where(labels < first_piece[1:], labels, -1)
