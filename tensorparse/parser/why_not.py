"""Why an input has no best multitree, in words."""

import math
from collections.abc import Callable

from jaxtyping import Bool
from torch import Tensor

from tensorparse.deduction.logics.base import Logic
from tensorparse.grammar.failure_hints import failure_hint
from tensorparse.tensors.ragged import where_true


def why_no_tree(
    logic: Logic,
    index: int,
    best_score: float,
    cut_short: bool,
    pruned: Callable[[], Bool[Tensor, " batch"]],
) -> str:
    """`best_score` is inf or -inf. `pruned` is called last, since it may have to parse again."""
    inputs = logic.inputs
    if best_score == math.inf:
        return "a cycle of weight above 1 leaves no best derivation"
    if unknown := logic.unknown_words(index):
        noun = "word" if len(unknown) == 1 else "words"
        return f"unknown {noun}: {' '.join(unknown)}{failure_hint(inputs.grammar, unknown)}"
    if cut_short:
        return "a limit ended the search"
    if pruned()[index]:
        return "no derivation survived the pruning"
    cause = "the grammar knows every word, but has no derivation for them in this order"
    arcs = where_true(inputs.sentence == index).tolist()
    return cause + failure_hint(inputs.grammar, [], [inputs.words[arc] for arc in arcs])
