"""From a given multitree to the pattern of its derivations in Logic CT."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import torch
from jaxtyping import Float
from torch import Tensor

from tensorparse.deduction.logics.spans.span_logic import SpanLogic
from tensorparse.grammar.binarization import EMPTY, binarize, input_side
from tensorparse.semirings import Log
from tensorparse.sparse.matching import ABSENT, DerivationPatterns
from tensorparse.structures.multitree import Multitree
from tensorparse.structures.precedence import child_fan_outs, fan_outs, normal_form
from tensorparse.structures.production import COPY, Label, Production, Terminal
from tensorparse.structures.table import Pattern, ProductionTable

Folded = TypeVar("Folded")


class TreePatterns:
    """Describes the derivations of given multitrees, for `sparse.matching` to weigh.

    An arc is named by its number, and production p by `terms.arcs + p`, whatever its heads.

    A node stands for the production that it names as its `rule`, or else for all that fit it. A
    word stands for every arc that reads it, so a tree's weight is summed over a lattice's paths.
    """

    def __init__(self, logic: SpanLogic, table: ProductionTable) -> None:
        """`table` is the grammar's, on the host."""
        self.logic, self.inputs, self.table = logic, logic.inputs, table
        self._productions: dict[int, Production] = {}
        #: By sentence and word, the first node and the number of each arc that reads it.
        self.arcs: dict[tuple[int, Terminal], list[tuple[int, int]]] = defaultdict(list)
        columns = self.inputs.sentence, self.inputs.place, self.inputs.start
        rows = zip(self.inputs.words, *(column.tolist() for column in columns), strict=True)
        for arc, (word, sentence, place, start) in enumerate(rows):
            self.arcs[sentence, Terminal(self.inputs.components[place], word)].append((start, arc))

    def add(
        self,
        sentence: int,
        tree: Multitree,
        patterns: DerivationPatterns,
        positions: Iterable[int] | None = None,
    ) -> int | None:
        """The pattern of `tree`. `positions` fixes where its words stand, in preorder."""
        remaining = None if positions is None else list(positions)

        def of_word(word: Terminal) -> int:
            arcs = self.arcs.get((sentence, word), [])
            if remaining is not None:
                position = remaining.pop()
                arcs = [(start, arc) for start, arc in arcs if start == position]
            return patterns.inference(sentence, terms=(arc for _, arc in arcs))

        def of_node(pattern: Pattern, productions: list[int], children: Sequence[int]) -> int:
            side, sources = input_side(pattern, self.inputs.components)
            operands = [
                patterns.inference(sentence) if child == EMPTY else children[child]
                for child in sources
            ]
            # Follow the binarization. `tails` are the antecedents of the latest step.
            tails = operands[:1]
            for step in binarize(side).steps:
                if len(tails) == 2:  # the step before this one made an intermediate item
                    operands.append(patterns.inference(sentence, tails[0], tails[1]))
                tails = [operands[step.left], operands[step.right]]
            left, right, *_ = *tails, ABSENT, ABSENT  # a short production lacks one or both
            names = (self.logic.terms.arcs + production for production in productions)
            return patterns.inference(sentence, left, right, names)

        return self.fold(tree, of_word, of_node)

    def fold(
        self,
        tree: Multitree,
        of_word: Callable[[Terminal], Folded],
        of_node: Callable[[Pattern, list[int], Sequence[Folded]], Folded],
    ) -> Folded | None:
        """Work up a tree from its last word; None if no production fits some node.

        `of_node` gets the productions that fit, their pattern, and the results for its children.
        """
        stack: list[Folded] = []
        for node in reversed(list(tree._preorder())):
            if isinstance(node, Terminal):
                stack.append(of_word(node))
                continue
            productions = self._fitting(node) if _has_fitting_children(node) else []
            if not productions:
                return None
            _, children = normal_form(node.arrays, [stack.pop() for _ in node.children])
            pattern = self.table.patterns[int(self.table.pattern[productions[0]])]
            stack.append(of_node(pattern, productions, children))
        return stack.pop()

    def unrestricted_score(
        self, sentence: int, tree: Multitree, log_weights: Float[Tensor, " productions"]
    ) -> Float[Tensor, ""]:
        """The log weight of a tree of the start over strings, if nothing limits the derivations."""
        choices: list[list[int]] = []

        def note_productions(pattern: Pattern, productions: list[int], children: Any) -> bool:
            choices.append(productions)
            return True

        fits = self.fold(tree, lambda word: True, note_productions)
        text = self.inputs.texts[sentence]
        if not (
            fits
            and Label(tree.label, fan_outs(tree.arrays)) == self.logic.start
            and all(tree.words(d) == text[d] for d in self.inputs.components)
        ):
            return log_weights[:0].sum() - math.inf  # the empty sum keeps it in the autograd graph
        rows = [(node, production) for node, own in enumerate(choices) for production in own]
        nodes, productions = torch.tensor(rows, device=log_weights.device).unbind(1)
        return Log().segment_sum(log_weights[productions], nodes, len(choices)).sum()

    def bypasses(self, sentence: int) -> list[int]:
        """The names of one input's bypasses."""
        owners = self.inputs.bypass_sentence.tolist() if self.logic.has_bypasses else []
        return [k for k, owner in enumerate(owners, len(self.inputs.words)) if owner == sentence]

    def _fitting(self, node: Multitree) -> list[int]:
        """The productions that a node stands for."""
        used, rule = node.production, node.rule
        if rule is not None and 0 <= rule < len(self.table):
            if rule not in self._productions:
                self._productions[rule] = self.table[rule]
            if self._fits(self._productions[rule], used):
                return [rule]
        alike = self._by_outline.get(_outline(used), [])
        return [number for number, listed in alike if self._fits(listed, used)]

    def _fits(self, listed: Production, used: Production) -> bool:
        """Whether they are equal, but for words that the grammar copies or knows by their class."""
        if _outline(listed) != _outline(used):
            return False
        known_word, copied = self.inputs.grammar.known_word, set()
        for ours, theirs in zip(listed.children, used.children, strict=True):
            if isinstance(ours, Terminal) and isinstance(theirs, Terminal):
                if ours.word == COPY:
                    copied.add(theirs.word)
                elif ours.word not in (theirs.word, known_word(theirs.component, str(theirs.word))):
                    return False
        return len(copied) < 2  # a production copies just one word

    @cached_property
    def _by_outline(self) -> dict[Any, list[tuple[int, Production]]]:
        """The batch's productions with their numbers, by their `_outline`."""
        _, numbers = self.logic.index.productions.expand(self.logic.rules.bundles)
        productions = self.table.productions(numbers.cpu())
        found = defaultdict(list)
        for number, production in zip(numbers.tolist(), productions, strict=True):
            found[_outline(production)].append((number, production))
        return found


def _has_fitting_children(node: Multitree) -> bool:
    """Whether each subtree has as many pieces as the node's arrays take from it."""
    return all(
        isinstance(child, Terminal) or fan_outs(child.arrays) == child_fan_outs(node.arrays, index)
        for index, child in enumerate(node.children, 1)
    )


def _outline(production: Production) -> tuple[Any, ...]:
    """A production without its words."""
    links = tuple(None if isinstance(child, Terminal) else child for child in production.children)
    return production.lhs, production.arrays, links
