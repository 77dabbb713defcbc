"""The result of a parse: which run's forest answers each query, and under which weights."""

import copy
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple, cast

import torch
from jaxtyping import Bool, Float, Int64, Shaped
from torch import Tensor

from tensorparse.deduction.inputs import Inputs
from tensorparse.deduction.logics.base import Logic
from tensorparse.deduction.logics.logic_c import LogicCT
from tensorparse.deduction.outcome import Outcome
from tensorparse.distributions.derivations import Derivations, gradients
from tensorparse.errors import InputError
from tensorparse.parser.forest_trees import (
    RankedTrees,
    TreeSignature,
    best_trees,
    least_risky_trees,
    output_signature,
    sampled_trees,
)
from tensorparse.parser.lattice_pruning import lattices_within
from tensorparse.parser.outcomes import Outcomes, same_scores
from tensorparse.parser.tree_scores import scores_in_forest, unrestricted_scores
from tensorparse.parser.weighted_forest import WeightedForest
from tensorparse.parser.why_not import why_no_tree
from tensorparse.semirings import Log, Semiring, ViterbiDerivation
from tensorparse.sparse.forest import Forest
from tensorparse.sparse.items import Items
from tensorparse.structures.lattice import Lattice
from tensorparse.structures.multitree import Multitree
from tensorparse.tensors.arguments import real_number, whole_number
from tensorparse.tensors.memory import require_memory
from tensorparse.tensors.ragged import where_true
from tensorparse.tensors.uncompiled import eager

# The least that a multitree takes.
_BYTES_PER_TREE = 400


class _KnownBest(NamedTuple):
    """What `why_not` keeps, since it is asked about one input after another."""

    best_scores: list[float]
    weights: list[Tensor]  # the `scores` that they were found under


class Parses(Derivations):
    """What `parse` and `Parser` return.

    Its `scores` are the productions' log weights and then the arc weights of each lattice. They
    are read at every query, so an exhaustive parse stays valid while an optimizer changes them.

    Where a cycle makes a sum infinite there are no marginals or samples, and where it makes the
    best score infinite there are no best trees.
    """

    #: The kind of chart that was filled, "sparse" or "dense".
    chart = "sparse"

    def __init__(
        self,
        logic: Logic,
        inputs: Inputs,
        outcome: Outcome | None,
        semiring: Semiring,
        finish: Callable[[], Outcome],
    ) -> None:
        """Made by `Parser`. If there is no `outcome` yet, `finish` runs the sparse chart."""
        #: The logic that ran, which can tell about the items of `forest`.
        self.logic = logic
        self._inputs, self._semiring = inputs, semiring
        self._outcomes = Outcomes(outcome, finish, inputs.scores)
        self._known_best: _KnownBest | None = None

    @property
    def scores(self) -> tuple[Tensor, ...]:
        return self._inputs.scores

    def __len__(self) -> int:
        return len(self._inputs)

    def __repr__(self) -> str:
        notes = {"pruned": self._outcomes.latest.pruned, "cut short": self.cut_short}
        counts = "".join(
            f", {int(mask.sum())} {note}" for note, mask in notes.items() if mask.any()
        )
        return f"<Parses of {len(self)} inputs, {self.inferences:,} inferences{counts}>"

    @property
    def forest(self) -> Forest:
        """The derivation-forest semiring's value. A parse for the best alone is made again."""
        return self._outcomes.complete.forest

    @property
    def _forest_of_the_best(self) -> Forest:
        """A forest that holds the best derivations under the present weights, if no others."""
        return self._outcomes.of_the_best(self.scores).forest

    @property
    def pruned(self) -> Bool[Tensor, " batch"]:
        """Where a side condition removed something, so that the values are lower bounds."""
        return self._outcomes.pruned

    @property
    def cut_short(self) -> Bool[Tensor, " batch"]:
        """Where a limit has ended a parse, so that some values are lower bounds.

        A query that parses again may reach a limit too, so read this after the queries.
        """
        return self._outcomes.cut_short

    @property
    def inferences(self) -> int:
        """How many inferences the parser fired, the last time that it parsed."""
        return self._outcomes.latest.inferences

    def reweight(self, log_weights: Float[Tensor, "*batch P"]) -> "Parses":
        """The same forest under other log weights, [P] or [B, P], without parsing again."""
        other = copy.copy(self)
        other._inputs, other._known_best = self._inputs.reweighted(log_weights), None
        return other

    @eager
    def value(self, semiring: Semiring | None = None) -> Shaped[Tensor, "batch ..."]:
        """The value of each input's goal under `semiring`, or else under the parser's."""
        semiring = self._checked_semiring(semiring)
        forest = self._forest_of_the_best if semiring.best_suffices else self.forest
        if type(semiring) is ViterbiDerivation:  # so that it breaks ties as `argmax` does
            return self._weighted(forest).best_scores()
        return self._values(forest, semiring, self.scores)[forest.roots]

    @eager
    def marginals(self) -> tuple[Tensor, ...]:
        forest = self.forest
        return gradients(lambda *s: self._values(forest, Log(), s)[forest.roots], self.scores)

    @eager
    def expectation(self, *features: Tensor | None) -> Float[Tensor, " batch"]:
        given = self._checked_features(features)
        # A logic may add weights of its own to the scores; those are no part of the features.
        zeros = [torch.zeros_like(feature) for feature in given]
        offset = WeightedForest(self.logic, self.forest, zeros).log_weights
        of_axioms = WeightedForest(self.logic, self.forest, given).log_weights - offset
        _, mean = self._weighted(self.forest).total_and_mean(of_axioms)
        return mean

    @eager
    def entropy(self) -> Float[Tensor, " batch"]:
        return self._weighted(self.forest).entropy()

    @eager
    def cross_entropy(self, q: Derivations) -> Float[Tensor, " batch"]:
        """`q` is a parse of the same inputs by the same productions, such as from `reweight`."""
        self._check_comparable(q)
        assert isinstance(q, Parses)
        if not self.logic.shares_axioms(q.logic):
            raise InputError("q must weigh the same derivations, as the result of reweight does")
        their_total = q.log_partition().to(self._inputs.device)
        if q._outcomes is not self._outcomes and bool((q.pruned | q.cut_short).any()):
            raise InputError(
                "q was pruned or cut short, so it must share this forest: use reweight"
            )
        return self._weighted(self.forest).cross_entropy(q._weighted(self.forest), their_total)

    @eager
    def kl(self, q: Derivations) -> Float[Tensor, " batch"]:
        """KL(self ‖ q). Where this sum diverges it is inf, or 0 if `q` has the same weights."""
        cross_entropy, entropy = self.cross_entropy(q), self.entropy()
        diverges = entropy == math.inf
        if not bool(diverges.any()):
            return cross_entropy - entropy
        assert isinstance(q, Parses)
        unequal = self._weighted(self.forest).differs_from(q._weighted(self.forest))
        finite = (cross_entropy - entropy).masked_fill(diverges, 0)
        return finite.masked_fill(diverges & unequal, math.inf)

    @eager
    def argmax(self) -> list[Multitree | None]:
        with torch.no_grad():
            return best_trees(self._weighted(self._forest_of_the_best))

    @eager
    def mbr(self) -> list[Multitree | None]:
        """The multitree with the fewest constituents that are expected to be wrong."""
        return least_risky_trees(self._weighted(self.forest))

    @eager
    def topk(self, k: int) -> list[list[Multitree]]:
        return self._top(k)

    @eager
    def topk_distinct(self, k: int) -> list[list[Multitree]]:
        """The best multitree of each of the k best outputs; of input paths, with no outputs."""
        return self._top(k, output_signature(self._inputs))

    def enumerate(self, index: int = 0) -> Iterator[Multitree]:
        """The multitrees of one input, best first, each found when it is asked for."""
        if not 0 <= whole_number("index", index, least=-sys.maxsize) < len(self):
            raise InputError(f"index {index} is not one of the {len(self)} inputs")
        return RankedTrees(self._weighted(self.forest)).of(index)

    @eager
    @torch.no_grad()
    def sample(self, n: int = 1, generator: torch.Generator | None = None) -> list[list[Multitree]]:
        n = whole_number("n", n)
        if not isinstance(generator, torch.Generator | None):
            raise InputError(f"generator must be a torch.Generator, not {generator!r:.60}")
        require_memory(_BYTES_PER_TREE * n * len(self), self._inputs.device, f"drawing {n:,} trees")
        return sampled_trees(self._weighted(self.forest), n, generator)

    def items(self, semiring: Semiring | None = None) -> list[dict[Any, Tensor]]:
        """For each input, the items from which a goal is derived, with their values.

        A parse that was cut short lists all that it inferred. Under Logic CR, the value of an item
        times that of its reverse is the value of the derivations through it.
        """
        semiring = self._checked_semiring(semiring)
        # A search that a limit ended is not run again for values that it already has.
        if semiring.best_suffices and self._outcomes.first.was_cut:
            outcome = self._outcomes.of_the_best(self.scores)
        else:
            outcome = self._outcomes.complete
        return self._weighted(outcome.forest_of_all_items()).item_values(semiring)

    @torch.no_grad()
    def item_counts(self) -> Float[Tensor, " items"]:
        """How often each of `forest.items` is expected in a derivation of its input."""
        return self._weighted(self.forest).item_counts()

    @torch.no_grad()
    def pruned_lattices(self, width: float) -> list[Lattice]:
        """Each input lattice, less the arcs on no derivation within `width` nats of the best.

        An arc's best derivation is its weight times its reverse terminal value, so this needs
        Logic CR.
        """
        width = real_number("width", width)
        return lattices_within(width, self._inputs, self._weighted(self.forest))

    def why_not(self, index: int) -> str:
        """Why an input has no best multitree, in words; empty if it has one."""
        index = whole_number("index", index, -len(self), len(self) - 1) % len(self)
        if self._known_best is None or not same_scores(self._known_best.weights, self.scores):
            with torch.no_grad():
                weights = [score.clone() for score in self.scores]
                self._known_best = _KnownBest(self.max().tolist(), weights)
        score = self._known_best.best_scores[index]
        if math.isfinite(score):
            return ""
        # What counts is the run that gave the score, and not one that a later query has made.
        cut_short = bool(self.cut_short[index])
        cut_short = cut_short and bool(self._outcomes.of_the_best(self.scores).cut_short[index])
        return why_no_tree(self.logic, index, score, cut_short, lambda: self.pruned)

    def _check_comparable(self, q: Derivations) -> None:
        if not isinstance(q, Parses) or len(q) != len(self) or len(q.scores) != len(self.scores):
            raise InputError(f"q must be a parse of the same {len(self)} inputs")

    def _checked_semiring(self, semiring: Semiring | None) -> Semiring:
        if not isinstance(semiring, Semiring | None):
            raise InputError(f"semiring must be an instance of Semiring, not {semiring!r:.60}")
        return self._semiring if semiring is None else semiring

    def _checked_features(self, features: Sequence[Tensor | None]) -> list[Tensor]:
        return self._inputs.like_scores(features)

    @eager
    def _tree_scores(self, trees: Sequence[Multitree | None]) -> Float[Tensor, " batch"]:
        components = self._inputs.grammar.components
        given = [tree if tree and len(tree.label) == components else None for tree in trees]
        if self.chart == "dense" and not self._inputs.lattices and not bool(self.pruned.any()):
            return unrestricted_scores(cast(LogicCT, self.logic), self.scores[0], given)
        return scores_in_forest(self._weighted(self.forest), given)

    def _constituent_counts(
        self, links: Int64[Tensor, " labels"], least: float
    ) -> tuple[Items, Float[Tensor, " items"]]:
        """Constituents with their expected counts.

        A chart may pool those with equal `links` and d-spans, and leave out a pool under `least`.
        """
        rows = where_true(self.logic.constituents(self.forest.items))
        return self.forest.items[rows], self.item_counts()[rows]

    def _weighted(self, forest: Forest) -> WeightedForest:
        return WeightedForest(self.logic, forest, self.scores)

    def _values(
        self, forest: Forest, semiring: Semiring, scores: Sequence[Tensor]
    ) -> Shaped[Tensor, "nodes ..."]:
        return WeightedForest(self.logic, forest, scores).values(semiring)

    def _top(self, k: int, signature: TreeSignature | None = None) -> list[list[Multitree]]:
        k = min(whole_number("k", k), sys.maxsize)
        if k <= 1:
            return [[tree] if tree and k else [] for tree in self.argmax()]
        ranked = RankedTrees(self._weighted(self.forest), signature, k)
        return [list(islice(ranked.of(b), k)) for b in range(len(self))]
