"""Checks of a user's own logic, for the faults that would give wrong answers in silence."""

from typing import Any

import torch

from tensorparse.deduction.logics.base import Logic
from tensorparse.deduction.termination import Goal
from tensorparse.errors import InputError
from tensorparse.sparse.chart import SparseChart
from tensorparse.sparse.forest import Forest
from tensorparse.sparse.items import UNIT, Inferences


def check_inferences(logic: Logic, batch: Any, chart: SparseChart) -> None:
    """Refuse inferences that the chart would get wrong in silence."""
    name = type(logic).__name__
    if not isinstance(batch, Inferences):
        raise InputError(f"the rules of {name} must yield Inferences, not {batch!r:.60}")
    consequents = batch.consequents
    for column in batch.left, batch.right, batch.terms:
        if column.dtype != torch.int64 or column.shape != (len(consequents),):
            raise InputError(
                f"{name} gave {len(consequents)} consequents with antecedents or terms of "
                f"{column.dtype} {list(column.shape)}; they must be int64, one for each"
            )
    if bool((consequents.sentence >= len(logic.inputs)).any()):
        raise InputError(f"{name} gave an item whose sentence is none of the batch's")
    for ids in batch.left, batch.right:
        if bool(((ids < 0) | (ids >= len(chart))).any()):
            raise InputError(f"{name} gave an antecedent that is no id of an item in the chart")
        present = ids != UNIT
        antecedents, inferred = chart[ids[present]], consequents[present]
        shrinking = inferred.size < antecedents.size
        if bool(shrinking.any()):
            raise InputError(
                f"{name} inferred an item of size {int(inferred.size[shrinking][0])} from one of "
                f"size {int(antecedents.size[shrinking][0])}; no consequent may be smaller than "
                "its antecedents"
            )
        if not inferred.sentence.equal(antecedents.sentence):
            raise InputError(f"{name} inferred an item from one of another sentence")


def check_arc_weights(logic: Logic, forest: Forest) -> None:
    """Refuse a forest whose derivations read the weighted arcs of a lattice and weigh none."""
    inputs = logic.inputs
    weighs_its_own_terms = type(logic).log_weights is not Logic.log_weights
    if weighs_its_own_terms or not inputs.lattices or inputs.goals != (Goal(),):
        return
    if bool((forest.axioms >= len(inputs.grammar)).any()):  # the arcs' terms follow the productions
        return
    weighted = inputs.arc_weights(inputs.scores)[: len(inputs.words)] != 0
    if bool(torch.isin(inputs.sentence[weighted], forest.items.sentence).any()):
        raise InputError(
            f"{type(logic).__name__} would ignore the weights of a lattice: the inference that "
            "reads arc a must have the term inputs.arc_terms[a]"
        )
