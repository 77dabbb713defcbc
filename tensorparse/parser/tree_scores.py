"""The log weights of given multitrees, one for each input."""

import math
from collections.abc import Callable, Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from tensorparse.deduction.logics.logic_c import LogicCT
from tensorparse.parser.weighted_forest import WeightedForest
from tensorparse.sparse.matching import DerivationPatterns, matching_weights
from tensorparse.structures.multitree import Multitree


def scores_in_forest(
    weighted: WeightedForest, trees: Sequence[Multitree | None]
) -> Float[Tensor, " batch"]:
    """The total weight of the forest's derivations that build each tree."""
    logic, forest, patterns = weighted.logic, weighted.forest, DerivationPatterns()
    if own_score := getattr(logic, "tree_score", None):
        return _scored_by_logic(own_score, weighted, trees)
    goals = [
        None if tree is None else logic.add_tree(b, tree, patterns) for b, tree in enumerate(trees)
    ]
    names = logic.axiom_names(forest.axioms)
    return matching_weights(forest, patterns, goals, names, weighted.log_weights)


def _scored_by_logic(
    tree_score: Callable[..., Tensor], weighted: WeightedForest, trees: Sequence[Multitree | None]
) -> Float[Tensor, " batch"]:
    """In place of `add_tree`, a logic may have `tree_score(sentence, tree, items, scores)`."""
    given, items = weighted.scores, weighted.forest.items
    totals = [
        given[0].new_tensor(-math.inf) if tree is None else tree_score(b, tree, items, given)
        for b, tree in enumerate(trees)
    ]
    return torch.stack(totals) if totals else given[0].new_zeros(0)


def unrestricted_scores(
    logic: LogicCT, log_weights: Float[Tensor, "*batch P"], trees: Sequence[Multitree | None]
) -> Float[Tensor, " batch"]:
    """Where every derivation of the grammar counts, a tree's score needs no forest."""
    log_weights = log_weights.to(torch.promote_types(log_weights.dtype, torch.float32))
    scores = []
    for b, (tree, own) in enumerate(zip(trees, log_weights.expand(len(trees), -1), strict=True)):
        if tree is None:
            scores.append(own[:0].sum() - math.inf)  # the empty sum keeps it in the autograd graph
        else:
            scores.append(logic.tree_patterns.unrestricted_score(b, tree, own))
    return torch.stack(scores)
