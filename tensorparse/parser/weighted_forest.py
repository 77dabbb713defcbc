"""A forest under one set of weights, and the numbers that it gives."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from jaxtyping import Bool, Float, Shaped
from torch import Tensor

from tensorparse.deduction.logics.base import Logic
from tensorparse.semirings import Expectation, Semiring
from tensorparse.sparse.evaluation import edge_counts, evaluate
from tensorparse.sparse.forest import Forest
from tensorparse.sparse.items import Item
from tensorparse.sparse.proofs import best, follow
from tensorparse.tensors.ragged import sum_by, where_true


class WeightedForest:
    """`scores` are tensors like `Inputs.scores`, from which the logic weighs the axioms."""

    def __init__(self, logic: Logic, forest: Forest, scores: Sequence[Tensor]) -> None:
        self.logic, self.forest = logic, forest
        device = forest.heads.device
        self.scores = [s.to(device, torch.promote_types(s.dtype, torch.float32)) for s in scores]
        #: The log weight of each axiom, in at least float32.
        self.log_weights = logic.log_weights(forest.axiom_sentences, forest.axioms, self.scores)

    def values(self, semiring: Semiring) -> Shaped[Tensor, "nodes ..."]:
        """The value of every node."""
        unweighted = self.logic.unweighted(self.forest.axioms)

        def lift(log_weights: Tensor) -> Tensor:
            values = semiring.lift(log_weights)
            if unweighted is None:
                return values
            # These get the semiring's one. Lifting a log weight of 0 might count a feature.
            return values.index_put((unweighted,), semiring.one((), values))

        return self._evaluate(semiring, lift)

    def item_values(self, semiring: Semiring) -> list[dict[Any, Tensor]]:
        """For each input, the values of its items, under the logic's descriptions of them."""
        items = self.forest.items
        values = self.values(semiring)[self.forest.item_nodes]
        listed: list[dict[Any, Tensor]] = [{} for _ in range(len(self.logic.inputs))]
        for row, key in enumerate(torch.stack(items.keys, 1).tolist()):
            item = Item(items.layout, key)
            if (description := self.logic.describe(item)) is not None:
                listed[item.sentence][description] = values[row]
        return listed

    def item_counts(self) -> Float[Tensor, " items"]:
        """How often each item is expected in a derivation of its input."""
        forest = self.forest
        with torch.inference_mode(False), torch.no_grad():
            counts = edge_counts(forest, self.log_weights.double())
        return sum_by(forest.heads, counts, forest.nodes)[forest.item_nodes]

    def best_scores(self) -> Float[Tensor, " batch"]:
        """Each input's best score. Its gradient counts the axioms of the tree of `argmax`."""
        forest, log_weights = self.forest, self.log_weights
        scores, edges = best(forest, log_weights.detach())
        totals = scores[forest.roots].to(log_weights.dtype)
        if not log_weights.requires_grad:
            return totals
        parsed = where_true(totals.isfinite())
        sums = follow(forest, parsed + forest.roots.start, edges.__getitem__).scores(log_weights)
        return totals.index_add(0, parsed, sums - sums.detach())  # it adds 0, and the gradient

    def total_and_mean(
        self, features: Float[Tensor, " axioms"]
    ) -> tuple[Float[Tensor, " batch"], Float[Tensor, " batch"]]:
        """The log partition, and the expected sum of the features of a derivation's axioms."""
        semiring = Expectation()

        def lift(log_weights: Tensor) -> Tensor:
            return semiring.pair(log_weights, features.to(log_weights))

        total, mean = self._evaluate(semiring, lift)[self.forest.roots].unbind(1)
        return total, mean

    def entropy(self) -> Float[Tensor, " batch"]:
        """The entropy of each input's derivations."""
        total, mean_score = self.total_and_mean(self.log_weights)
        return torch.where(total > -math.inf, total - mean_score, 0)

    def cross_entropy(
        self, q: "WeightedForest", their_total: Float[Tensor, " batch"]
    ) -> Float[Tensor, " batch"]:
        """`q` weighs the same forest, and has the log partition `their_total`."""
        forbidden = q.log_weights == -math.inf
        total, mean_score = self.total_and_mean(q.log_weights.masked_fill(forbidden, 0))
        infinite = total == math.inf
        if bool(forbidden.any()):
            _, forbidden_uses = self.total_and_mean(forbidden.to(q.log_weights))
            infinite |= forbidden_uses > 0
        result = (their_total - mean_score).masked_fill(infinite, math.inf)
        return torch.where(total > -math.inf, result, 0)

    def differs_from(self, q: "WeightedForest") -> Bool[Tensor, " batch"]:
        """The inputs to which `q` gives other weights."""
        differ = self.log_weights != q.log_weights
        return sum_by(self.forest.axiom_sentences, differ, len(self.logic.inputs))

    def _evaluate(self, semiring: Semiring, lift: Callable[[Tensor], Tensor]) -> Tensor:
        """Going round a cycle magnifies rounding errors, so there the values are in float64."""
        forest, log_weights = self.forest, self.log_weights
        axioms = lift(log_weights)
        if not forest.cyclic or log_weights.dtype == torch.float64:
            return evaluate(forest, semiring, axioms)
        values = evaluate(forest, semiring, lift(log_weights.double()), log_weights.dtype)
        return values.to(axioms.dtype)
