"""Which chart a parse runs on: the dense one if it can, and is likely to be faster."""

import math
from collections.abc import Sequence
from typing import Literal, cast, get_args

import numpy as np
import torch
from jaxtyping import Bool
from torch import Tensor

from tensorparse.deduction.constraints import AllowedSpans
from tensorparse.deduction.logics.base import Logic
from tensorparse.deduction.logics.logic_c import LogicC, LogicCT, LogicD1C
from tensorparse.deduction.pruning import SideCondition
from tensorparse.deduction.search import CKY, AStar, Search
from tensorparse.deduction.termination import Goal, Termination
from tensorparse.dense.rule_lists.cells import label_cells
from tensorparse.dense.rule_lists.chart import bytes_needed
from tensorparse.dense.rule_lists.fills import runs_fused
from tensorparse.dense.rule_lists.rules import NO_CHILD
from tensorparse.errors import ChartTooLarge, InputError
from tensorparse.parser.coarse_to_fine import obstacle_to_a_first_pass
from tensorparse.parser.dense_astar import DenseAStar, has_ceilings
from tensorparse.parser.dense_parses import DENSE_SEMIRINGS
from tensorparse.parser.dense_problem import DenseProblem
from tensorparse.semirings import Semiring
from tensorparse.tensors.memory import require_memory

ChartKind = Literal["dense", "sparse"]

_DENSE_LOGICS = (LogicCT, LogicC, LogicD1C)
# With fewer splits of spans in a batch, both charts take a few milliseconds, and the sparse one
# then holds the forest for any query.
_FEW_SPLITS = 5_000
# This many binary rules count as one more split of each span.
_RULES_PER_SPLIT = 50
# With fewer inferences in all, A* under a plain grammar does as well with the logic's estimate.
_FEW_INFERENCES = 100_000
# The cube of a larger core of unary cycles would outweigh the parse.
_LARGEST_CORE = 256

# Costs, in the time of one fused product. They were measured on a CPU, and need only be rough.
_SPARSE_LEVEL, _SPARSE_INFERENCE = 3e6, 200
_TENSOR_LEVEL, _TENSOR_PRODUCT = 1e6, 20
_FUSED_RULE_USE, _FUSED_SPLIT, _FUSED_CELL = 1.5, 20, 400
# An accelerator is taken to do the same tensor work so much faster, and a launch no faster.
_ACCELERATION = 30
# Rounds of the estimate of the sparse chart's inferences; each adds one to the height of a tree.
_ROUNDS = 16


def check_chart(chart: object) -> None:
    """Refuse anything but the name of a chart, or None."""
    if not (chart is None or (isinstance(chart, str) and chart in get_args(ChartKind))):
        raise InputError(f"chart must be 'dense', 'sparse' or None, not {chart!r}")


def dense_problem(
    chart: ChartKind | None,
    logic: Logic,
    semiring: Semiring,
    search: Search,
    termination: Termination,
    pruning: Sequence[SideCondition],
) -> DenseProblem | None:
    """The parse laid out for the dense chart, or None if it is to run on the sparse one."""
    if chart == "sparse":
        return None
    obstacle = _obstacle_in_parameters(search, termination, pruning) or _obstacle_in_logic(logic)
    logic = cast(LogicCT, logic)
    if not obstacle and pruning and logic.has_empty_strings:
        obstacle = "span masks under a grammar with empty right-hand sides"
    if obstacle and chart == "dense":
        raise InputError(f"the dense chart cannot run {obstacle}; the sparse chart can")
    if obstacle or not len(logic.inputs):
        return None
    if chart is None and (type(semiring) not in DENSE_SEMIRINGS or not _worth_planning(logic)):
        return None
    problem = DenseProblem(logic, _allowed_spans(logic, cast("list[AllowedSpans]", pruning)))
    return problem if chart == "dense" or (_fits(problem) and _is_faster(problem)) else None


def faster_search(
    logic: Logic,
    semiring: Semiring,
    search: Search,
    termination: Termination,
    pruning: Sequence[SideCondition],
) -> Search:
    """`DenseAStar` in place of a plain `AStar()`, where it finds the same and should pay.

    It is not taken under a limit, since the dense pass's memory and inferences would not count, nor
    under a beam, since what that keeps depends on the order of the search.
    """
    if search != AStar() or termination != Goal() or not semiring.best_suffices:
        return search
    tests_items = (type(condition).on_items is not SideCondition.on_items for condition in pruning)
    if any(tests_items):
        return search
    if type(logic) not in _DENSE_LOGICS or _has_span_limits(logic):
        return search
    logic = cast(LogicCT, logic)
    if obstacle_to_a_first_pass(logic) or not has_ceilings(logic) or not _worth_planning(logic):
        return search
    problem = DenseProblem(logic)
    if not logic.terms.lexical and expected_inferences(problem) < _FEW_INFERENCES:
        return search
    return DenseAStar() if _fits(problem) and _is_faster(problem) else search


def _has_span_limits(logic: Logic) -> bool:
    grammar = logic.inputs.grammar
    return grammar.max_span is not None or bool(grammar.glue.any())


def _obstacle_in_logic(logic: Logic) -> str | None:
    """What keeps a logic's rules and inputs from the dense chart, if anything."""
    if type(logic) not in _DENSE_LOGICS:
        return f"the logic {type(logic).__name__}"
    logic = cast(LogicCT, logic)
    if logic.terms.lexical:
        return "a bilexical grammar"
    if _has_span_limits(logic):
        return "a grammar with glue rules or a max_span"
    if logic.has_bypasses:
        return "a lattice with a path that reads no word"
    return None


def _fits(problem: DenseProblem) -> bool:
    """Whether the largest input's chart fits in memory, with as much again to spare."""
    chart = problem.chart
    largest = chart.inputs.lengths[chart.cost.addresses.argmax()]
    try:
        require_memory(2 * bytes_needed(chart.tables, largest, 1), problem.logic.inputs.device, "")
    except ChartTooLarge:
        return False
    return len(chart.tables.unary.core_chains) <= _LARGEST_CORE


def _obstacle_in_parameters(
    search: Search, termination: Termination, pruning: Sequence[SideCondition]
) -> str | None:
    """What keeps these parameters from the dense chart, if anything."""
    if type(search) is not CKY:
        return f"the search strategy {type(search).__name__}"
    if termination != Goal():
        return "a limit, or another goal than the start over the whole input"
    for condition in pruning:
        if type(condition) is not AllowedSpans:
            return f"the side condition {type(condition).__name__}"
    return None


def _allowed_spans(
    logic: LogicCT, conditions: Sequence[AllowedSpans]
) -> Bool[Tensor, "batch components N+1 N+1"] | None:
    """The spans that all the conditions allow, in each input component."""
    if not conditions:
        return None
    lengths = logic.inputs.lengths
    masks = [condition._place_and_mask(logic) for condition in conditions]
    nodes = max(logic.nodes, 2)
    allowed = lengths.new_ones(*lengths.shape, nodes, nodes, dtype=torch.bool)
    for place, mask in masks:
        own = mask[:, :nodes, :nodes]
        allowed[:, place, : own.shape[1], : own.shape[2]] &= own
    return allowed


def _worth_planning(logic: LogicCT) -> bool:
    """Whether to lay the dense chart out at all: not for a small parse, nor for a huge layout."""
    lengths = logic.inputs.listed_lengths
    splits = sum(math.prod((length + 1) ** 3 / 6 for length in row) for row in lengths)
    if splits * (1 + len(logic.rules.binary.parent) / _RULES_PER_SPLIT) < _FEW_SPLITS:
        return False
    # With empty strings, a label has a variant for each set of its pieces.
    return not (logic.has_empty_strings and logic.first_piece[-1] > 2)


def _is_faster(problem: DenseProblem) -> bool:
    """Whether the dense chart should beat the sparse one, in tensors or in fused loops."""
    cost, device = problem.chart.cost, problem.logic.inputs.device
    levels, speed = problem.logic.longest, 1 if device.type == "cpu" else _ACCELERATION
    work = cost.operations.sum()
    in_tensors = _TENSOR_LEVEL * levels + _TENSOR_PRODUCT * (work + cost.addresses.sum()) / speed
    sparse = _SPARSE_LEVEL * levels
    if in_tensors < sparse:  # even before the sparse chart's inferences are counted
        return True
    sparse += _SPARSE_INFERENCE * expected_inferences(problem) / speed
    fused = cost.products.sum() + _FUSED_RULE_USE * (cost.rule_uses.sum() + cost.addresses.sum())
    fused += _FUSED_SPLIT * cost.group_splits.sum() + _FUSED_CELL * cost.cells.sum()
    # Asking whether the loops will run imports Numba, so that comes last.
    return bool(in_tensors < sparse or (fused < sparse and runs_fused(device, work)))


def expected_inferences(problem: DenseProblem) -> float:
    """About how many inferences the sparse chart would make, as if items fell at random.

    A label's *density* is the share that it fills of the cells that it could. A rule then fires in
    its number of splits times its children's densities, and so gives its parent a density.
    """
    rules, cost = problem.layout.rules, problem.chart.cost
    labels, binary = problem.chart.tables.labels, problem.chart.tables.binary
    room = np.maximum(label_cells(problem.chart.tables, problem.chart.inputs.lengths), 1)
    splits = np.zeros(len(rules.parent))
    group_rules = np.diff(binary.pair_rules[binary.group_pairs])
    splits[binary.rule_number] = cost.group_splits.sum(0).repeat(group_rules)
    unary = rules.right == NO_CHILD
    splits[unary] = room[rules.left[unary]]
    seeds = np.bincount(problem.chart.inputs.seed_label, minlength=len(labels.kind))
    # The last density is that of a unary rule's missing child.
    density, made = np.ones(len(seeds) + 1), seeds
    for _ in range(_ROUNDS):
        # Throwing m things at random into r cells fills the share 1 - exp(-m / r) of them.
        density[:-1] = -np.expm1(-made / room)
        fired = splits * density[rules.left] * density[rules.right]
        made = seeds + np.bincount(rules.parent, fired, len(seeds))
    return float(made.sum())
