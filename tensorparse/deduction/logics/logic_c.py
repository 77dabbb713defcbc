"""Logic CT, and its special cases C (no outputs) and D1C (one component).

    Scan                       Load                 Compose
    ⟨d, i, t⟩   X ⇒ t          X ⇒ t                [Y; τ]   [Z; σ]   X ⇒ ⋈[τ ≀ σ, π](Y Z)
    -----------------          -------              --------------------------------------
      [X; (i-1, i)]            [X; ()]                          [X; τ + σ]

An item has d-spans for the input components only. Its size is the number of words that they cover.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tensorparse.deduction.inputs import Inputs
from tensorparse.deduction.logics.base import Estimate
from tensorparse.deduction.logics.spans.compose import Compose, Shape
from tensorparse.deduction.logics.spans.estimates import size_estimate
from tensorparse.deduction.logics.spans.multitrees import Multitrees
from tensorparse.deduction.logics.spans.span_limits import SpanLimits
from tensorparse.deduction.logics.spans.span_logic import SpanLogic
from tensorparse.errors import InputError
from tensorparse.grammar.bilexical import BilexicalGrammar
from tensorparse.grammar.grammar import Grammar
from tensorparse.grammar.normal_form import Rules
from tensorparse.sparse.chart import Chart
from tensorparse.sparse.items import Inferences, Item, Items, take
from tensorparse.sparse.join import CHUNK
from tensorparse.structures.dspan import DSpan
from tensorparse.structures.multitree import Multitree
from tensorparse.structures.production import Link, Terminal
from tensorparse.tensors.ragged import Groups, number_rows, ranges, ranges_in_chunks


class Constituent(NamedTuple):
    """An item as users see it. It has a d-span and perhaps a head for each input component."""

    label: Link | Terminal
    spans: tuple[DSpan, ...]
    heads: tuple[int | None, ...] = ()
    reverse: bool = False


class LogicCT(SpanLogic):
    """Translation: any components are inputs, and the grammar supplies the others."""

    def __init__(self, grammar: Grammar | BilexicalGrammar, inputs: Inputs) -> None:
        super().__init__(grammar, inputs)
        self._unary = Groups.by(self.rules.unary.left, self.rules.labels)
        self._compose = self._binary_rules()
        self._limits = SpanLimits(self)

    def axioms(self, chart: Chart) -> Iterator[Inferences]:
        """The terminal items, with an empty one at every node if a rule needs it; then Load."""
        inputs = self.inputs
        arcs, terminals = self._arc_items()
        yield Inferences(terminals, terms=arcs)

        if self.has_empty_strings:
            nodes = ((inputs.lengths + 1) * (self.empty_labels >= 0)).flatten()
            owners, nodes = ranges(torch.zeros_like(nodes), nodes)
            sentences, places = owners // len(self.empty_labels), owners % len(self.empty_labels)
            labels = self.empty_labels[places]
            yield Inferences(self._terminal_items(labels, sentences, places, nodes, nodes, nodes))

        loads = self.rules.nullary
        each = inputs.lengths.new_full((len(inputs),), len(loads.term))
        for sentences, rules in ranges_in_chunks(torch.zeros_like(each), each, CHUNK):
            loaded = self.layout.items(sentence=sentences, label=loads.parent[rules])
            yield Inferences(loaded, terms=self.terms.of_rules(loads.term[rules]))

    def unary(self, new: Items, chart: Chart) -> Iterator[Inferences]:
        """Scan, and every other rule with one child."""
        for owners, entries in ranges_in_chunks(*self._unary.extents(new.label), CHUNK):
            children = new[owners]
            relabel, terms = take(self._unary_effects, entries)
            first, *others = children.keys
            parents = Items(self.layout, (first.add_(relabel), *others))
            yield self._limits.on_unary(Inferences(parents, children.ids, terms=terms))

    def compose(self, new: Items, chart: Chart) -> Iterator[Inferences]:
        return map(self._limits.on_binary, self._compose(new, chart))

    def outside_estimate(self) -> Estimate:
        return size_estimate(self)

    def describe(self, item: Item) -> Constituent | None:
        return Constituent(*parts) if (parts := self._multitrees.describe(item)) else None

    def build(
        self, item: Item, axiom: int | None, left: tuple[Any, ...], right: tuple[Any, ...]
    ) -> tuple[Any, ...]:
        return self._multitrees.build(axiom, left + right)

    def tree_score(
        self, sentence: int, tree: Multitree, items: Items, scores: Sequence[Tensor]
    ) -> Tensor:
        if tree.label != self.start.link:
            return scores[0].new_tensor(-math.inf)
        return self._multitrees.score(sentence, tree, [tree], items, scores)

    @cached_property
    def _multitrees(self) -> Multitrees:
        return Multitrees(self)

    @cached_property
    def _unary_effects(self) -> tuple[Tensor, Tensor]:
        """What each unary rule adds to a key, whose lowest bits are the label; and its term."""
        rules = Rules(*take(self.rules.unary, self._unary.members))
        return rules.parent - rules.left, self.terms.of_rules(rules.term)

    def _binary_rules(self) -> Compose:
        rules, shapes = self.rules.binary, [Shape(arrays) for arrays in self.rules.shapes]
        if self.terms.lexical:
            mark = self.index.mark[self.rules.bundles[rules.term]]
            numbers, first = number_rows(rules.shape, mark)
            places = range(1, len(self.inputs.components) + 1)
            shapes = [
                Shape(self.rules.shapes[shape], tuple(bits >> place & 1 for place in places))
                for shape, bits in zip(
                    rules.shape[first].tolist(), mark[first].tolist(), strict=True
                )
            ]
            rules = rules._replace(shape=numbers)
        rules = rules._replace(term=self.terms.of_rules(rules.term))
        strides = self.terms.head_strides
        return Compose(rules, shapes, self.layout, self.first_piece, strides, self._abundance())

    def _abundance(self) -> Tensor:
        """A guess at each label's items per input word, as if all words were independent."""
        unary, binary = self.rules.unary, self.rules.binary
        words = torch.bincount(self.arc_labels + 1, minlength=self.rules.labels + 1)[1:]
        words = (words / max(len(self.arc_labels), 1)).index_fill_(0, self.rules.nullary.parent, 1)
        words[self.empty_labels[self.empty_labels >= 0]] = 1
        guess, most = words, 1 + len(self.arc_labels) / max(2 * len(self.inputs), 1)
        for _ in range(8):
            grown = words.index_add(0, unary.parent, guess.index_select(0, unary.left))
            pairs = guess.index_select(0, binary.left) * guess.index_select(0, binary.right)
            guess = grown.index_add_(0, binary.parent, pairs).clamp_(max=most)
        return guess


class LogicC(LogicCT):
    """Multiparsing: every component is an input."""

    def __init__(self, grammar: Grammar | BilexicalGrammar, inputs: Inputs) -> None:
        if len(inputs.components) != inputs.grammar.components:
            raise InputError(
                f"{type(self).__name__} scans every component, so none may be None; "
                "LogicCT translates"
            )
        super().__init__(grammar, inputs)


class LogicD1C(LogicC):
    """Ordinary parsing: a grammar of one component."""

    def __init__(self, grammar: Grammar | BilexicalGrammar, inputs: Inputs) -> None:
        if inputs.grammar.components != 1:
            raise InputError("LogicD1C needs a grammar of one component; LogicC takes any")
        super().__init__(grammar, inputs)
