"""The dense chart of a logic: the values of its rules and seeds, and trees from its derivations."""

import copy
from collections import deque
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float, Int64, Shaped
from torch import Tensor

from tensorparse.deduction.algorithm import deduce
from tensorparse.deduction.logics.base import Logic
from tensorparse.deduction.logics.logic_c import LogicCT
from tensorparse.deduction.pruning import Predicate
from tensorparse.dense.rule_lists.chart import FillValues, RuleListChart
from tensorparse.dense.rule_lists.host_lists import upload
from tensorparse.grammar.normal_form import NO_TERM
from tensorparse.parser.dense_layout import NO_LABEL, DenseLayout
from tensorparse.semirings import Expectation, Semiring
from tensorparse.semirings.best import segment_argmax
from tensorparse.sparse.evaluation import evaluate
from tensorparse.sparse.forest import Forest
from tensorparse.sparse.items import Inferences
from tensorparse.structures.multitree import Multitree

#: The semiring values of axioms, given the input that each is used in and its number.
AxiomValues = Callable[
    [Int64[Tensor, " axioms"], Int64[Tensor, " axioms"]], Shaped[Tensor, "axioms ..."]
]


class ProblemValues(NamedTuple):
    """What a fill starts from, and the values of the inputs that have no words, if any can."""

    chart: FillValues
    wordless: Float[Tensor, " batch"] | None


class _DeviceIndexes(NamedTuple):
    """`InferenceOrigins` on the device. Terms and labels count from 1, and 0 stands for none."""

    term: Int64[Tensor, " inferences"]
    null_child: Int64[Tensor, " inferences"]
    seed_arc: Int64[Tensor, " seeds"]
    seed_input: Int64[Tensor, " seeds"]


class DenseProblem:
    """One batch under Logic CT, laid out for the dense chart. It holds no weights."""

    def __init__(
        self, logic: LogicCT, spans: Bool[Tensor, "batch components N+1 N+1"] | None = None
    ) -> None:
        self.logic, self.layout = logic, DenseLayout.of(logic)
        self.chart = RuleListChart(self.layout.tables, self.layout.inputs, spans)
        self.batch, self.rules = len(logic.inputs), len(self.layout.rules.parent)

    def values(
        self,
        semiring: Semiring,
        scores: Sequence[Tensor],
        of_terms: Float[Tensor, "#batch terms"] | None = None,
    ) -> ProblemValues:
        """Under weights like `Parses.scores`. `of_terms` stands in for the productions' values.

        The chart's rules know no heads, so a bilexical scorer has no say in their values.
        """
        plain_terms = copy.copy(self.logic.terms)  # they weigh a production without the scorer
        plain_terms.lexical = None

        def lift(inputs: Tensor, axioms: Tensor) -> Tensor:
            return semiring.lift(self._log_weights(inputs, axioms, scores))

        def lift_plain(inputs: Tensor, axioms: Tensor) -> Tensor:
            return semiring.lift(plain_terms.log_weights(inputs, axioms, _promoted(scores, axioms)))

        if of_terms is None:
            of_terms = self._term_values(semiring, lift_plain, shared=scores[0].dim() == 1)
        return self._values(semiring, lift, of_terms)

    def _term_values(
        self, semiring: Semiring, lift: AxiomValues, shared: bool
    ) -> Float[Tensor, "#batch terms ..."]:
        """If the values are `shared`, those of the first input's productions serve all inputs."""
        rows = 1 if shared else self.batch
        users, axioms, terms = self._term_axioms(rows)
        sums = semiring.segment_sum(lift(users, axioms), terms, rows * self._terms)
        return sums.unflatten(0, (rows, self._terms))

    def _values(
        self, semiring: Semiring, lift: AxiomValues, of_terms: Float[Tensor, "#batch terms ..."]
    ) -> ProblemValues:
        """A rule is its term times its null child. A seed is that times its arc."""
        index, inputs = self._indexes, self.logic.inputs
        # Each factor is a table of values, and the column that each inference takes from it.
        factors = [(of_terms, index.term)]
        wordless = None
        if self.layout.has_nulls:
            of_nulls = self._null_values(semiring, lift)
            factors.append((of_nulls, index.null_child))
            wordless = of_nulls[:, self.layout.start] if self.layout.start != NO_LABEL else None

        of_rules, of_seeds = [], []
        for table, columns in factors:
            table = torch.cat([semiring.one((len(table), 1), table), table], 1)  # for none
            of_rules.append(table.index_select(1, columns[: self.rules]))
            rows = index.seed_input % len(table)  # a table of one row serves all inputs
            of_seeds.append(table[rows, columns[self.rules :]])
        if inputs.lattices:
            of_seeds.append(lift(index.seed_input, index.seed_arc))
        values = FillValues(reduce(semiring.times, of_rules), reduce(semiring.times, of_seeds))
        return ProblemValues(values, wordless)

    def with_wordless(
        self, totals: Float[Tensor, " batch"], wordless: Float[Tensor, " batch"] | None
    ) -> Float[Tensor, " batch"]:
        """The chart's totals, completed by those of the inputs without words."""
        if wordless is None:
            return totals
        return torch.where(self.logic.inputs.lengths.sum(1) == 0, wordless, totals)

    def expectation(
        self, scores: Sequence[Tensor], features: Sequence[Tensor]
    ) -> tuple[Float[Tensor, " batch"], Float[Tensor, " batch"]]:
        """The log totals, and the expected sums of the features of a derivation's axioms."""
        semiring = Expectation()

        def lift(inputs: Tensor, axioms: Tensor) -> Tensor:
            weights = self._log_weights(inputs, axioms, scores)
            return semiring.pair(weights, self._log_weights(inputs, axioms, features).to(weights))

        of_terms = self._term_values(semiring, lift, scores[0].dim() == features[0].dim() == 1)
        values, wordless = self._values(semiring, lift, of_terms)
        rule_weights, rule_features = values.rules.unbind(-1)
        seed_weights, seed_features = values.seeds.unbind(-1)
        totals, counts = self.chart.counts(FillValues(rule_weights, seed_weights))
        means = (counts.rules * rule_features).sum(1)
        means = means.index_add(0, self._indexes.seed_input, counts.seeds * seed_features)
        if wordless is None:
            return totals, means
        their_totals, their_means = wordless.unbind(-1)
        return self.with_wordless(totals, their_totals), self.with_wordless(means, their_means)

    def derivation_scores(
        self, values: FillValues, derivations: list[list[int]]
    ) -> Float[Tensor, " batch"]:
        """The differentiable sum of each derivation's log weights."""
        owners = [number for number, derivation in enumerate(derivations) for _ in derivation]
        steps = [inference for derivation in derivations for inference in derivation]
        owner, step = torch.tensor([owners, steps], dtype=torch.int64, device=values.seeds.device)
        # Positions in one vector of all the rules' rows and then the seeds. A seed's step already
        # counts one row of rules.
        rows = len(values.rules)
        of_rules = (owner % rows) * self.rules + step
        of_seeds = (rows - 1) * self.rules + step
        entries = torch.where(step < self.rules, of_rules, of_seeds)
        weights = torch.cat([values.rules.flatten(), values.seeds]).index_select(0, entries)
        return weights.new_zeros(self.batch).index_add(0, owner, weights)

    @torch.no_grad()
    def trees(
        self, derivations: list[list[int]], scores: Sequence[Tensor]
    ) -> list[Multitree | None]:
        """The multitrees of the chart's best derivations, where no child can be null."""
        rows = 1 if scores[0].dim() == 1 else self.batch
        users, axioms, terms = self._term_axioms(rows)
        weights = self._log_weights(users, axioms, scores)
        _, winners = segment_argmax(weights, terms, rows * self._terms)
        best_axioms = axioms[winners].view(rows, self._terms).cpu().numpy()
        origins, seed_arcs = self.layout.origins, self.layout.seed_arc.tolist()
        term_of, children_of = origins.term.tolist(), origins.children.tolist()
        build: Callable[..., tuple[Any, ...]] = self.logic.build

        def tree(number: int, derivation: list[int]) -> Multitree:
            # Read backwards, a breadth-first list has a node's children first in the queue.
            made: deque[tuple[Any, ...]] = deque()
            for inference in reversed(derivation):
                term, children = term_of[inference], children_of[inference]
                right = made.popleft() if children == 2 else ()
                if children:
                    left = made.popleft()
                else:
                    left = build(None, seed_arcs[inference - self.rules], (), ())
                axiom = None if term == NO_TERM else int(best_axioms[number % rows, term])
                made.append(build(None, axiom, left, right))
            (root,) = made.pop()
            return root

        return [tree(b, own) if own else None for b, own in enumerate(derivations)]

    def _log_weights(self, inputs: Tensor, axioms: Tensor, scores: Sequence[Tensor]) -> Tensor:
        return self.logic.log_weights(inputs, axioms, _promoted(scores, axioms))

    @property
    def _terms(self) -> int:
        return len(self.logic.rules.bundles)

    def _term_axioms(
        self, rows: int
    ) -> tuple[Int64[Tensor, " entries"], Int64[Tensor, " entries"], Int64[Tensor, " entries"]]:
        """Every axiom of every term in each of the first `rows` inputs: input, axiom and term.

        The terms are counted on from one input to the next.
        """
        owners, axioms = self._alternatives
        inputs = torch.arange(rows, device=axioms.device)[:, None]
        terms = (inputs * self._terms + owners).flatten()
        return inputs.expand(rows, len(axioms)).flatten(), axioms.repeat(rows), terms

    @cached_property
    def _alternatives(self) -> tuple[Tensor, Tensor]:
        with torch.inference_mode(False):
            terms = torch.arange(self._terms, device=self.logic.inputs.device)
            return self.logic.alternatives(self.logic.terms.of_rules(terms))

    @cached_property
    def _indexes(self) -> _DeviceIndexes:
        layout = self.layout
        arrays = [layout.origins.term + 1, layout.origins.null_child + 1, layout.seed_arc]
        with torch.inference_mode(False):
            uploaded = upload([*arrays, layout.inputs.seed_input], self.logic.inputs.device)
        return _DeviceIndexes(*uploaded)

    @cached_property
    def _null_forest(self) -> Forest:
        """The derivations of no words, which are alike everywhere and so are made at node 0.

        They need the sparse chart, since a cycle such as E → E E is not linear.
        """

        def at_the_start(logic: Logic, candidates: Inferences, chart: object) -> Tensor:
            return (candidates.consequents.spans == 0).all(1)

        logic = copy.copy(self.logic)
        logic.are_goals = lambda items: items.size == 0  # type: ignore[method-assign]
        return deduce(logic, pruning=[Predicate(at_the_start)]).forest

    def _null_values(self, semiring: Semiring, lift: AxiomValues) -> Float[Tensor, "batch labels"]:
        """The value of each label where it covers no word."""
        forest = self._null_forest
        axioms = lift(forest.axiom_sentences, forest.axioms)
        precision = torch.promote_types(self.logic.inputs.scores[0].dtype, torch.float32)
        # Going round a cycle magnifies rounding errors.
        values = evaluate(forest, semiring, axioms.double(), precision).to(axioms.dtype)
        table = semiring.zero((self.batch, self.logic.rules.labels), values)
        items = forest.items
        return table.index_put((items.sentence, items.label), values[forest.item_nodes])


def _promoted(scores: Sequence[Tensor], like: Tensor) -> list[Tensor]:
    """In at least float32, on the device of `like`."""
    return [s.to(like.device, torch.promote_types(s.dtype, torch.float32)) for s in scores]
