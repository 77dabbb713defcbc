"""What a logic must say."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NoReturn

import torch
from jaxtyping import Bool, Float, Float64, Int64
from torch import Tensor

from tensorparse.deduction.inputs import Inputs
from tensorparse.errors import InputError
from tensorparse.grammar.normal_form import NO_TERM
from tensorparse.semirings.inside import segment_max
from tensorparse.sparse.chart import Chart
from tensorparse.sparse.items import Inferences, Item, Items, Keys, Layout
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

    By default a term is the index of a production. The remaining methods serve particular
    queries, and a logic that lacks one refuses just those.
    """

    layout: Layout
    #: Why the items must be taken in CKY order, if they must.
    needs_cky_order: str | None = None
    #: For a logic that prunes on its own account, the inputs that lost something.
    pruned: Tensor | None = None
    #: Whether `reverse` marks some items, whose values need every inference and not just the best.
    has_reverse_items = False

    def __init__(self, grammar: Any, inputs: Inputs) -> None:
        self.grammar, self.inputs = grammar, inputs

    @abstractmethod
    def axioms(self, chart: Chart) -> Iterable[Inferences]:
        """The inferences that have no item among their antecedents."""

    def unary(self, new: Items, chart: Chart) -> Iterable[Inferences]:
        """The inferences from one new item. A size is closed under these before it is pruned."""
        return ()

    def compose(self, new: Items, chart: Chart) -> Iterable[Inferences]:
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

    def alternatives(self, terms: Int64[Tensor, " terms"]) -> tuple[Tensor, Tensor]:
        """The axioms whose values each term sums, after the position of that term."""
        return torch.arange(len(terms), device=terms.device), terms

    def log_weights(
        self, sentences: Tensor, axioms: Tensor, scores: Sequence[Tensor]
    ) -> Float[Tensor, " axioms"]:
        """The log weights of axioms, as a differentiable function of `inputs.scores`."""
        return scores[0][axioms] if scores[0].dim() == 1 else scores[0][sentences, axioms]

    def best_weights(self, inferences: Inferences) -> Float64[Tensor, " inferences"]:
        """The log weight of the best axiom of each inference's term."""
        weighed = where_true(inferences.terms != NO_TERM)
        sentences, terms = inferences.consequents.sentence[weighed], inferences.terms[weighed]
        numbers, first = number_rows(sentences, terms)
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
        """Keys that are equal for items that compete under a beam, and which items compete."""
        return items.only("sentence", "size"), torch.ones_like(items.size, dtype=torch.bool)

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

    def build(
        self, item: Item, axiom: int | None, left: tuple[Any, ...], right: tuple[Any, ...]
    ) -> tuple[Any, ...]:
        """The subtrees that an inference makes, given its antecedents'. A goal's is `(tree,)`."""
        self._lacks("build", "it gives no multitrees")

    def tree_score(
        self, sentence: int, tree: Multitree, items: Items, scores: Sequence[Tensor]
    ) -> Float[Tensor, ""]:
        """The log weight of `tree`; -inf unless it derives the input from `items`."""
        self._lacks("tree_score", "it cannot score a given multitree")

    def unknown_words(self, sentence: int) -> list[str]:
        """The words of one input that the grammar lacks."""
        return []

    def _lacks(self, method: str, consequence: str) -> NoReturn:
        raise InputError(f"{type(self).__name__} does not define {method}(), so {consequence}")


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
