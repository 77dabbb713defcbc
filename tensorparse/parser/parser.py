"""The abstract parser, with its five parameters spelled out, and its short form."""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from tensorparse.deduction.algorithm import deduce, prepare_logic
from tensorparse.deduction.inputs import Inputs, Multitext
from tensorparse.deduction.logics.base import Logic
from tensorparse.deduction.logics.logic_c import LogicCT
from tensorparse.deduction.pruning import SideCondition
from tensorparse.deduction.search import CKY, Search
from tensorparse.deduction.termination import Goal, Termination
from tensorparse.errors import InputError
from tensorparse.grammar.bilexical import BilexicalGrammar
from tensorparse.grammar.grammar import Grammar
from tensorparse.parser.chart_choice import ChartKind, check_chart, dense_problem, faster_search
from tensorparse.parser.dense_parses import DenseParses
from tensorparse.parser.parses import Parses
from tensorparse.semirings import Log, Semiring
from tensorparse.tensors.uncompiled import eager


@dataclass(frozen=True)
class Parser:
    """A grammar, a logic, a semiring, a search strategy and a termination condition.

    >>> import tensorparse as tp
    >>> grammar = tp.Grammar.from_string("S -> S S [0.4] | 'a' [0.6]")
    >>> parser = tp.Parser(
    ...     grammar,
    ...     logic=tp.logics.LogicD1C,
    ...     semiring=tp.semirings.Viterbi(),
    ...     search=tp.search.AStar(),
    ...     termination=tp.termination.Goal() | tp.termination.TimeLimit(60),
    ... )
    >>> parser(["a a"]).value().exp().round(decimals=3).tolist()
    [0.144]

    The result answers under any other semiring too. If the parser's own needs only the best
    derivations, it keeps no others and best-first search stops at them; the result then parses
    again if it is asked for more. `pruning` adds side conditions to the logic.

    `chart` is "dense" or "sparse". By default the parser takes the one that it expects to be
    faster for each batch. The answers are the same, and the result's `chart` says which it was.
    """

    grammar: Grammar | BilexicalGrammar
    _: KW_ONLY
    logic: Callable[[Any, Inputs], Logic] = LogicCT
    semiring: Semiring = field(default_factory=Log)
    search: Search = field(default_factory=CKY)
    termination: Termination = field(default_factory=Goal)
    pruning: SideCondition | Sequence[SideCondition] = ()
    chart: ChartKind | None = None

    def __post_init__(self) -> None:
        expected: dict[str, type] = {
            "semiring": Semiring,
            "search": Search,
            "termination": Termination,
        }
        given = [(name, getattr(self, name), kind) for name, kind in expected.items()]
        given += [("pruning", condition, SideCondition) for condition in self._side_conditions]
        for name, value, kind in given:
            if not isinstance(value, kind):
                raise InputError(f"{name} must be an instance of {kind.__name__}, not {value!r}")
        if not isinstance(self.grammar, Grammar | BilexicalGrammar):
            raise InputError(f"grammar must be a Grammar, not a {type(self.grammar).__name__}")
        if not callable(self.logic):
            raise InputError(f"logic must be a subclass of Logic, not {self.logic!r}")
        check_chart(self.chart)

    @eager
    def __call__(
        self, inputs: Iterable[Multitext], log_weights: Float[Tensor, "*batch P"] | None = None
    ) -> Parses:
        """Parse a batch. `log_weights`, [P] or [B, P], stand in for the grammar's own."""
        started = time.monotonic()
        listed = (
            self.grammar.grammar if isinstance(self.grammar, BilexicalGrammar) else self.grammar
        )
        # What a logic prepares may be saved for a backward pass, which inference mode would forbid.
        recording = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(recording):
            given = Inputs(listed, inputs, log_weights, self.termination.goals())
            logic = prepare_logic(self.logic, self.grammar, given, self.termination, started)
        pruning = self._side_conditions
        run = partial(deduce, logic, termination=self.termination, pruning=pruning)
        problem = dense_problem(
            self.chart, logic, self.semiring, self.search, self.termination, pruning
        )
        if problem is not None:
            return DenseParses(problem, self.semiring, pruning, finish=run)
        search = self.search
        if self.chart is None:
            search = faster_search(logic, self.semiring, search, self.termination, pruning)
        outcome = run(self.semiring, search, started=started)
        return Parses(logic, logic.inputs, outcome, self.semiring, finish=run)

    @property
    def _side_conditions(self) -> Sequence[Any]:
        return self.pruning if isinstance(self.pruning, list | tuple) else [self.pruning]


# The compiler cannot trace the constructor that `dataclass` writes.
Parser.__init__ = eager(Parser.__init__)  # type: ignore[method-assign]


@eager
def parse(
    grammar: Grammar | BilexicalGrammar,
    inputs: Iterable[Multitext],
    *,
    log_weights: Float[Tensor, "*batch P"] | None = None,
    pruning: SideCondition | Sequence[SideCondition] = (),
    chart: ChartKind | None = None,
) -> Parses:
    """All the derivations of each input, in CKY order. A component that is None is an output.

    >>> import tensorparse as tp
    >>> grammar = tp.Grammar.from_string('''
    ...     S / S -> N^1 "moy" / "wash" N^1
    ...     N / N -> "pasudu" / "the" "dishes"
    ... ''')
    >>> tp.parse(grammar, [("pasudu moy", None)]).argmax()[0].text(1)
    'wash the dishes'
    """
    return Parser(grammar, pruning=pruning, chart=chart)(inputs, log_weights)
