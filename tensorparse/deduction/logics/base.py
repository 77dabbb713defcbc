"""What a logic must say."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import reduce
from typing import Any, NoReturn

import torch
from jaxtyping import Bool, Float, Float64, Int64
from torch import Tensor

from tensorparse.deduction.inputs import Inputs
from tensorparse.errors import InputError
from tensorparse.grammar.bilexical import BilexicalGrammar
from tensorparse.grammar.normal_form import NO_TERM
from tensorparse.runtime.interruption import check_limits
from tensorparse.semirings import Viterbi
from tensorparse.semirings.inside import segment_max
from tensorparse.sparse.chart import SparseChart
from tensorparse.sparse.forest import Forest
from tensorparse.sparse.items import Inferences, Item, Items, Keys, Layout
from tensorparse.sparse.matching import DerivationPatterns
from tensorparse.structures.multitree import Multitree
from tensorparse.structures.production import Link
from tensorparse.tensors.ragged import number_rows, where_true

#: A bound on the log weight that each item can still gain on its way to the goal.
Estimate = Callable[[Items], Float[Tensor, " items"]]


class Logic(ABC):
    """A logic at work on one grammar and one batch of inputs.

    A subclass sets `layout`, which has at least the columns `size` and `sentence`, and writes
    `axioms`, its inference rules and `covers_input`. No consequent may be smaller than one of its
    antecedents. The rules see each item once, in batches of one size, and must yield each
    inference once. What they need to remember goes into `chart.join(...)`.

    By default a term is the index of a production, or one of `inputs.arc_terms`. The remaining
    methods serve particular queries, and a logic that lacks one refuses just those.
    """

    #: The columns of an item.
    layout: Layout
    #: Why the items must be taken in CKY order, if they must.
    needs_cky_order: str | None = None
    #: For a logic that does pruning of its own, the inputs that lost something.
    pruned: Bool[Tensor, " sentences"] | None = None
    #: For a logic whose items refine another's, that logic. It runs first, under the same limits
    #: and tests of inferences, and `continue_from` gets its forest.
    first_pass: "Logic | None" = None
    #: Whether items score otherwise here than in the first pass, so that beams apply here.
    rescores = False
    #: A long computation, in `__init__` too, calls this now and then so that a limit can end it.
    checkpoint: Callable[[], None] = staticmethod(check_limits)

    def __init__(self, grammar: Any, inputs: Inputs) -> None:
        #: The grammar that the parser was given.
        self.grammar = grammar
        #: The batch: its arcs, lengths, log weights and goals.
        self.inputs = inputs

    def continue_from(self, forest: Forest) -> None:
        """Take the result of `first_pass`, before `axioms` is called."""
        self._lacks("continue_from", "it can have no first pass")

    @abstractmethod
    def axioms(self, chart: SparseChart) -> Iterable[Inferences]:
        """The inferences that have no item among their antecedents."""

    def unary(self, new: Items, chart: SparseChart) -> Iterable[Inferences]:
        """The inferences from one new item. A size is closed under these before it is pruned."""
        return ()

    def compose(self, new: Items, chart: SparseChart) -> Iterable[Inferences]:
        """The inferences from a new item and any item that these rules have seen."""
        return ()

    @abstractmethod
    def covers_input(self, items: Items) -> Bool[Tensor, " items"]:
        """Which items span their whole input."""

    def has_label(self, items: Items, label: Link | None) -> Bool[Tensor, " items"]:
        """Which items have this label; None means the grammar's start."""
        if label is not None:
            self._lacks("has_label", "a goal cannot name a label")
        return torch.ones_like(items.size, dtype=torch.bool)

    def matches(self, items: Items, label: Link | None, anywhere: bool) -> Bool[Tensor, " items"]:
        """Which items have this label, and span their whole input unless they may lie anywhere."""
        labelled = self.has_label(items, label)
        return labelled if anywhere else labelled & self.covers_input(items)

    def are_goals(self, items: Items) -> Bool[Tensor, " items"]:
        """Which items match any goal of the parse."""
        return reduce(torch.logical_or, (goal.matches(self, items) for goal in self.inputs.goals))

    def alternatives(
        self, terms: Int64[Tensor, " terms"]
    ) -> tuple[Int64[Tensor, " axioms"], Int64[Tensor, " axioms"]]:
        """The axioms that the terms sum: the position of each one's term, and the axiom."""
        return torch.arange(len(terms), device=terms.device), terms

    def log_weights(
        self,
        sentences: Int64[Tensor, " axioms"],
        axioms: Int64[Tensor, " axioms"],
        scores: Sequence[Tensor],
    ) -> Float[Tensor, " axioms"]:
        """The log weights of axioms, as a differentiable function of `inputs.scores`."""
        given, count = scores[0], scores[0].shape[-1]
        arcs = self.inputs.arc_weights(scores) if self.inputs.lattices else given.new_zeros(0)
        if bool(((axioms < 0) | (axioms >= count + len(arcs))).any()):
            self._lacks("log_weights", "every term must be a production or one of inputs.arc_terms")
        if isinstance(self.grammar, BilexicalGrammar):
            self._lacks("log_weights", "it would ignore the scorer of a bilexical grammar")
        productions, of_arcs = axioms.clamp(max=count - 1), where_true(axioms >= count)
        weights = given[productions] if given.dim() == 1 else given[sentences, productions]
        return weights.index_put((of_arcs,), arcs[axioms[of_arcs] - count])

    def unweighted(self, axioms: Int64[Tensor, " axioms"]) -> Bool[Tensor, " axioms"] | None:
        """Which axioms have no weight of their own, such as the words of a string, if any do."""
        return None

    def best_weights(self, inferences: Inferences) -> Float64[Tensor, " inferences"]:
        """The log weight of the best axiom of each inference's term."""
        weighed = where_true(inferences.terms != NO_TERM)
        sentences, terms = inferences.consequents.sentence[weighed], inferences.terms[weighed]
        numbers, first = number_rows(sentences, terms)  # each distinct pair is weighed once
        owners, axioms = self.alternatives(terms[first])
        weights = self.log_weights(sentences[first][owners], axioms, self.inputs.scores).double()
        best = segment_max(weights, owners, len(first))
        return best.new_zeros(len(inferences)).index_copy_(0, weighed, best[numbers])

    def shares_axioms(self, other: "Logic") -> bool:
        """Whether both have the same derivations, and give each axiom the same number."""
        return other is self

    def never_gains(self) -> bool:
        """Whether no axiom weighs more than 1, so that uniform-cost search may stop early."""
        return False

    def outside_estimate(self) -> Estimate:
        """An estimate for A* that never falls short, and never rises along an inference."""
        self._lacks("outside_estimate", "A* needs to be given an estimate")

    def cells(self, items: Items) -> tuple[Keys, Bool[Tensor, " items"]]:
        """Keys that are equal for the items of one cell of a beam, and which items may be pruned.

        By default, all the items of one size in one sentence share a cell.
        """
        return items.only("sentence", "size"), torch.ones_like(items.size, dtype=torch.bool)

    def may_be_used(self, items: Items) -> Bool[Tensor, " items"] | None:
        """False for items that only the rest of the batch gave rise to, if there can be such.

        They lead to no goal. They must not take the place of others in a beam either.
        """
        return None

    @property
    def has_reverse_items(self) -> bool:
        """Whether `reverse` marks items, whose values need all inferences and not only the best."""
        return type(self).reverse is not Logic.reverse

    def reverse(self, items: Items) -> Bool[Tensor, " items"] | None:
        """Which items are reverse items, in a logic that has them. All of them are goals too."""
        return None

    def describe(self, item: Item) -> Hashable | None:
        """An item as users see it, or None if it is internal."""
        columns = (getattr(item, name) for name in self.layout.columns)
        return tuple(tuple(column) if isinstance(column, list) else column for column in columns)

    def constituents(self, items: Items) -> Bool[Tensor, " items"]:
        """Which items become nodes of multitrees."""
        return torch.ones_like(items.size, dtype=torch.bool)

    def constituent_keys(self, items: Items) -> Keys | None:
        """Keys that are equal for items that become the same node, if there can be several."""
        return None

    def build(
        self, item: Item, axiom: int | None, left: tuple[Any, ...], right: tuple[Any, ...]
    ) -> tuple[Any, ...]:
        """What an inference makes of `item`: any tuple, and `(tree,)` for a goal.

        `axiom` is its term, or None. `left` and `right` are what its antecedents made, or `()`.
        """
        self._lacks("build", "it gives no multitrees")

    def add_tree(self, sentence: int, tree: Multitree, patterns: DerivationPatterns) -> int | None:
        """For `log_prob`: the pattern of the derivations that build `tree`; None if none can.

        `patterns.inference(sentence, left, right, terms)` gives the pattern of one inference, from
        those of its antecedents and the terms that it may have.
        """
        self._lacks("add_tree", "it cannot score a given multitree")

    def axiom_names(self, axioms: Int64[Tensor, " axioms"]) -> Int64[Tensor, " axioms"]:
        """What the patterns of `add_tree` call each axiom."""
        return axioms

    def unknown_words(self, sentence: int) -> list[str]:
        """The words of one input that the grammar lacks."""
        return []

    def _lacks(self, method: str, consequence: str) -> NoReturn:
        raise InputError(f"{type(self).__name__} does not define {method}(), so {consequence}")


def with_estimate(
    estimate: Estimate, items: Items, scores: Float64[Tensor, " items"]
) -> Float64[Tensor, " items"]:
    """Inside scores plus their outside estimates."""
    outside = estimate(items) if callable(estimate) else None
    if not isinstance(outside, Tensor) or outside.shape not in (scores.shape, ()):
        raise InputError("an estimate must be a function that gives one log weight for each item")
    return Viterbi().times(scores, outside.to(scores))


def make_logic(logic: Callable[[Any, Inputs], Logic], grammar: Any, inputs: Inputs) -> Logic:
    """Call what was given as `Parser(logic=...)`, and check that it gives a usable logic."""
    name = getattr(logic, "__name__", None) or repr(logic)
    if inspect.isabstract(logic):
        missing = ", ".join(sorted(vars(logic)["__abstractmethods__"]))
        raise InputError(f"the logic {name} must define {missing}")
    try:
        inspect.signature(logic).bind(grammar, inputs)
    except TypeError as error:
        raise InputError(
            f"the logic {name} cannot be made from a grammar and inputs alone ({error}); "
            "give its other arguments with functools.partial"
        ) from None
    made = logic(grammar, inputs)
    if not isinstance(made, Logic):
        raise InputError(f"logic must give a Logic, not a {type(made).__name__}")
    columns = made.layout.columns if hasattr(made, "layout") else {}
    if "size" not in columns or "sentence" not in columns:
        raise InputError(f"the logic {name} must set a layout with the columns size and sentence")
    return made
