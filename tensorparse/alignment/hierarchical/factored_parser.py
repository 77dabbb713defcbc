"""Logic C under a `FactoredGrammar`: its inputs, its side conditions, and the real multitrees."""

from functools import partial
from typing import Any

import torch
from jaxtyping import Bool
from torch import Tensor

from tensorparse.alignment.hierarchical.factored_grammar import DUMMY, FactoredGrammar
from tensorparse.deduction.constraints import AllowedLinks
from tensorparse.deduction.inputs import Inputs
from tensorparse.deduction.logics.logic_c import LogicC
from tensorparse.deduction.pruning import Predicate
from tensorparse.grammar.bilexical import BilexicalGrammar
from tensorparse.parser.parser import Parser
from tensorparse.parser.parses import Parses
from tensorparse.semirings import Viterbi
from tensorparse.sparse.items import Inferences, Item
from tensorparse.structures.multitree import Multitree
from tensorparse.structures.production import Terminal


def parse_factored(factored: FactoredGrammar) -> Parses:
    """A parse for the best multitrees, which have the treebank's labels and the real words."""
    inputs = []
    for first, (source, *others) in zip(factored.first_words, factored.rows, strict=False):
        numbers = [str(first + position) for position in range(len(source))]
        inputs.append([numbers, *([DUMMY] * len(other) for other in others)])
    pruning = [
        Predicate(partial(_few_links_cross, factored)),
        *(AllowedLinks(own.candidates, (0, d)) for d, own in enumerate(factored.evidence, 1)),
    ]
    logic = partial(_FactoredLogic, factored=factored)
    return Parser(factored.grammar, logic=logic, semiring=Viterbi(), pruning=pruning)(inputs)


class _FactoredLogic(LogicC):
    """Logic C, whose multitrees have the real labels and words for the grammar's numbers."""

    def __init__(
        self, grammar: BilexicalGrammar, inputs: Inputs, factored: FactoredGrammar
    ) -> None:
        super().__init__(grammar, inputs)
        self._factored, self._table = factored, grammar.grammar.table
        self._lhs, self._pattern = self._table.lhs.cpu().numpy(), self._table.pattern.cpu().numpy()
        self._real_words = [
            Terminal(d, word)
            for row in factored.rows
            for d, words in enumerate(row)
            for word in words
        ]

    def build(
        self, item: Item, axiom: int | None, left: tuple[Any, ...], right: tuple[Any, ...]
    ) -> tuple[Any, ...]:
        assert axiom is not None  # no production has more than two children
        if axiom < len(self._real_words):
            return (self._real_words[axiom],)
        production = self.terms.production(axiom)
        node, *others = self._table.labels[self._lhs[production]].link
        if node == self._factored.start_node:
            return left
        name = None if node is None else self._factored.forest.names[int(node)]
        arrays = self._table.patterns[self._pattern[production]].arrays
        return (Multitree((name, *others), arrays, left + right),)


def _few_links_cross(
    factored: FactoredGrammar, logic: Any, candidates: Inferences, _: object
) -> Bool[Tensor, " inferences"]:
    items = candidates.consequents
    symbols = logic.rules.symbols.take(items.label).clamp_(max=len(factored.label_nodes) - 1)
    nodes = factored.label_nodes.take(symbols)
    # Words, the start and unlinked target words are no nodes of the source forest.
    exempt = (nodes >= factored.start_node) | ~logic.constituents(items)
    nodes.clamp_(max=factored.start_node - 1)
    allowed = torch.ones_like(exempt)
    for d, evidence in enumerate(factored.evidence, 1):
        begins, ends, real = logic.intervals(items, d)
        allowed &= evidence.crossings.allow(nodes, begins, ends) | ~real[:, 0]
    return allowed | exempt
