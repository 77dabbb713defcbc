"""A small forest that holds all the best derivations, found with the help of the dense chart.

The dense chart folds a child that covers no word into its rule, so it cannot break ties as the
sparse chart does. Where there are such children, it only tells the labels of the best derivations'
items, and which words they cover. The sparse chart parses with those alone, and picks one.
"""

import math
from collections.abc import Sequence
from functools import partial

import torch
from jaxtyping import Bool, Int64
from torch import Tensor

from tensorparse.deduction.algorithm import deduce
from tensorparse.deduction.logics.base import Logic
from tensorparse.deduction.pruning import Predicate, SideCondition
from tensorparse.dense.rule_lists.chart import FillValues
from tensorparse.parser.dense_problem import DenseProblem
from tensorparse.parser.item_tables import PlacedItems, placed_items
from tensorparse.sparse.chart import SparseChart
from tensorparse.sparse.forest import Forest
from tensorparse.sparse.items import Inferences, Keys
from tensorparse.sparse.key_filter import KeyFilter

# Far more than a tie, so that rounding loses no best derivation. Keeping others does no harm.
_TOLERANCE = 1e-9


@torch.no_grad()
def near_best_forest(
    problem: DenseProblem, values: FillValues, pruning: Sequence[SideCondition]
) -> Forest | None:
    """The forest under `values`, which are best scores. None if some input's is infinite."""
    logic, first_piece = problem.logic, problem.logic.first_piece
    read = partial(placed_items, first_piece=first_piece)
    totals, parts = problem.chart.near_best_items(values, _TOLERANCE, read)
    if bool((totals == math.inf).any()):
        return None
    near_best = PlacedItems.cat(parts)
    labels = near_best.labels(problem.chart.tables.labels, problem.layout.label_origin)
    wanted = KeyFilter((labels, *_coverage(near_best.inputs, near_best.spans, first_piece)))

    def keep(_: Logic, candidates: Inferences, chart: SparseChart) -> Bool[Tensor, " items"]:
        items = candidates.consequents
        keys = items.label, *_coverage(items.sentence, items.spans, first_piece)
        # The dense chart has no item that covers nothing, and none for most words.
        is_word = (items.label >= logic.written_labels) & (items.label < len(logic.rules.symbols))
        return wanted.may_hold(keys) | (items.size == 0) | is_word

    return deduce(logic, pruning=[*pruning, Predicate(keep)]).forest


def _coverage(
    sentences: Int64[Tensor, " items"],
    spans: Int64[Tensor, "items boundaries"],
    first_piece: Sequence[int],
) -> Keys:
    """Keys that are equal for items over the same words, however these are cut into pieces.

    A sum of f(end) - f(begin) does not change when an empty piece is dropped, or when two pieces
    that touch are joined. With the square for f, few other items share a key.
    """
    squares = spans * spans
    of_pieces = squares[:, 1::2] - squares[:, 0::2]
    pieces_by_place = of_pieces.tensor_split(list(first_piece[1:-1]), dim=1)
    return sentences, *(pieces.sum(1) for pieces in pieces_by_place)
