"""The best derivation of one input, by a fused walk down the chart of `fused_inside.inside`."""

import math

from tensorparse.dense.fused.compiler import inner
from tensorparse.dense.rule_lists.fused_steps import append, list_splits
from tensorparse.dense.rule_lists.fused_tables import (
    LoopCells,
    LoopInputs,
    LoopResults,
    LoopRules,
    RulesByParent,
    Workspace,
)
from tensorparse.dense.rule_lists.tensor_best import NONE
from tensorparse.semirings.ties import TIE_TOLERANCE


@inner
def walk_down(
    rules: LoopRules,
    parents: RulesByParent,
    cells: LoopCells,
    inputs: LoopInputs,
    work: Workspace,
    results: LoopResults,
    number: int,
) -> None:
    """List the goal's best derivation as `BestDerivations` has it.

    No back-pointers are kept: each item of the derivation tries its rules again, and queues the
    children of the best in `walk_cells` and `walk_slots`.
    """
    values, weights = work.values, number * inputs.weight_step
    size_before = results.size[0]
    work.walk_cells[0], work.walk_slots[0] = inputs.goal_cell[number], inputs.goal_slot[number]
    # The queue's first `done` items have their inference, and it ends at `waiting`.
    done, waiting = 0, 1
    while done < waiting <= results.room:
        cell, slot = work.walk_cells[done], work.walk_slots[done]
        list_splits(rules, cells, work, cell)
        # The winner so far: its score, its left cell's rank, its number and how many children.
        top, top_rank, winner, children = -math.inf, 0, 0, 0
        margin = TIE_TOLERANCE * (1 + abs(values[cells.address[cell] + slot]))
        parent = parents.kind_slots[cells.kind[cell]] + slot
        for rule in range(parents.slot_rules[parent], parents.slot_rules[parent + 1]):
            group, weight = parents.group[rule], inputs.weights[weights + parents.number[rule]]
            start, stop = 0, 1  # A unary rule has one way to apply.
            if group != NONE:
                start, stop = work.group_splits[group], work.group_splits[group + 1]
            for split in range(start, stop):
                left, right, score = cell, NONE, 0.0
                if group != NONE:
                    left, right = work.first[split], work.second[split]
                    if parents.swapped[rule]:
                        left, right = right, left
                    score = values[cells.address[right] + parents.right[rule]]
                score = values[cells.address[left] + parents.left[rule]] + score + weight
                comes_first = parents.cell_rank[left] < top_rank
                if score > top + margin or (score >= top - margin and comes_first):
                    top, top_rank = score, parents.cell_rank[left]
                    winner, children = parents.number[rule], 1 + (group != NONE)
                    work.walk_cells[waiting], work.walk_cells[waiting + 1] = left, right
                    work.walk_slots[waiting] = parents.left[rule]
                    work.walk_slots[waiting + 1] = parents.right[rule]
        seed = work.cell_seed[cell]
        while seed != NONE:
            if inputs.seed_slot[seed] == slot and inputs.seed_values[seed] > top + margin:
                top, winner, children = inputs.seed_values[seed], parents.rules + seed, 0
            seed = work.next_seed[seed]
        append(results, number, winner)
        done, waiting = done + 1, waiting + children
    if done < waiting:  # the walk is going round a cycle, so what it listed is taken back
        results.size[0] = size_before
