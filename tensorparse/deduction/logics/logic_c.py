"""Logic CT, and its special cases C (no outputs) and D1C (one component).

    Scan                       Load                 Compose
    ⟨d, i, t⟩   X ⇒ t          X ⇒ t                [Y; τ]   [Z; σ]   X ⇒ ⋈[τ ≀ σ, π](Y Z)
    -----------------          -------              --------------------------------------
      [X; (i-1, i)]            [X; ()]                          [X; τ + σ]

An item has d-spans for the input components only. Its size is the number of words that they cover.

One more rule serves lattices with a whole path that reads nothing. By *Bypass*, an item with a
goal's label that covers nothing in those components, and everything in the others, takes such paths
and covers the input.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import torch
from jaxtyping import Bool, Float, Int64
from torch import Tensor

from tensorparse.deduction.inputs import Inputs
from tensorparse.deduction.logics.base import Estimate
from tensorparse.deduction.logics.spans.compose import Compose
from tensorparse.deduction.logics.spans.estimates import size_estimate
from tensorparse.deduction.logics.spans.multitrees import Constituent, MultitreeBuilder
from tensorparse.deduction.logics.spans.span_limits import SpanLimits
from tensorparse.deduction.logics.spans.span_logic import SpanLogic
from tensorparse.deduction.logics.spans.terms import SECOND_IS_HEAD, TWO_CHILDREN
from tensorparse.deduction.logics.spans.tree_patterns import TreePatterns
from tensorparse.deduction.logics.spans.wiring import EITHER, LEFT, RIGHT, RuleShape
from tensorparse.errors import InputError
from tensorparse.grammar.bilexical import BilexicalGrammar
from tensorparse.grammar.grammar import Grammar
from tensorparse.grammar.normal_form import NO_TERM, RuleColumns
from tensorparse.sparse.chart import SparseChart
from tensorparse.sparse.items import Inferences, Item, Items, take
from tensorparse.sparse.join import CHUNK
from tensorparse.sparse.matching import ABSENT, DerivationPatterns, EdgePattern
from tensorparse.structures.multitree import Multitree
from tensorparse.tensors.ragged import Groups, number_rows, ranges, ranges_in_chunks, sum_by

# How many levels of rules the guess at each label's abundance looks through.
_ABUNDANCE_ROUNDS = 8


class LogicCT(SpanLogic):
    """Translation: any components are inputs, and the grammar supplies the others."""

    def axioms(self, chart: SparseChart) -> Iterator[Inferences]:
        """The terminal items, with an empty one at every node if a rule needs it; then Load."""
        inputs = self.inputs
        arcs, terminals = self._arc_items()
        yield Inferences(terminals, terms=arcs)

        if self.has_empty_strings:
            # For each sentence and place: all its nodes, if some rule has an empty string there.
            counts = ((inputs.lengths + 1) * (self.empty_labels >= 0)).flatten()
            owners, nodes = ranges(torch.zeros_like(counts), counts)
            sentences, places = owners // len(inputs.components), owners % len(inputs.components)
            labels, no_heads = self.empty_labels[places], torch.zeros_like(nodes)
            yield Inferences(
                self._terminal_items(labels, sentences, places, nodes, nodes, no_heads)
            )

        loads = self.rules.nullary
        counts = inputs.lengths.new_full((len(inputs),), len(loads.term))
        for sentences, rules in ranges_in_chunks(torch.zeros_like(counts), counts, CHUNK):
            loaded = self.layout.items(sentence=sentences, label=loads.parent[rules])
            yield Inferences(loaded, terms=self.terms.of_rules(loads.term[rules]))

    def unary(self, new: Items, chart: SparseChart) -> Iterator[Inferences]:
        """Scan, and every other rule with one child."""
        if self.has_bypasses:
            new = new[new.bypassed == 0]
            yield self._bypass(new[self.is_goal_label[new.label]])
        for owners, rules in ranges_in_chunks(*self._unary_rules.extents(new.label), CHUNK):
            children = new[owners]
            relabeling, terms = take(self._unary_effects, rules)
            if self._unary_head_strides is not None:
                terms += (children.heads * self._unary_head_strides[rules]).sum(1)
            first_word, *other_words = children.keys
            parents = Items(self.layout, (first_word.add_(relabeling), *other_words))
            yield self._limits.on_unary(Inferences(parents, children.ids, terms=terms))

    def compose(self, new: Items, chart: SparseChart) -> Iterator[Inferences]:
        if self.has_bypasses:
            new = new[new.bypassed == 0]
        return map(self._limits.on_binary, self._compose(new, chart))

    def expect(self, possible: Items, listed: Bool[Tensor, " labels"], chart: SparseChart) -> None:
        """Learn that a side condition passes only these items of the `listed` labels.

        Their heads may be any. Compose then does not wait for others.
        """
        self._compose.expect(possible, listed, chart)

    def outside_estimate(self) -> Estimate:
        return self._size_estimate

    def describe(self, item: Item) -> Constituent | None:
        return self._builder.describe(item)

    def build(
        self, item: Item, axiom: int | None, left: tuple[Any, ...], right: tuple[Any, ...]
    ) -> tuple[Any, ...]:
        return self._builder.build(axiom, left + right)

    def add_tree(self, sentence: int, tree: Multitree, patterns: DerivationPatterns) -> int | None:
        top = self.tree_patterns.add(sentence, tree, patterns)
        if top is None or not (bypasses := self.tree_patterns.bypasses(sentence)):
            return top
        # The goal is the tree's own item, or that item after a bypass.
        bypassing = (EdgePattern(top, ABSENT, bypass) for bypass in bypasses)
        return patterns.add(sentence, [*patterns.edges_of(top), *bypassing])

    def axiom_names(self, axioms: Int64[Tensor, " axioms"]) -> Int64[Tensor, " axioms"]:
        """A production has one name, whatever its heads."""
        arcs = self.terms.arcs
        return torch.where(axioms < arcs, axioms, arcs + self.terms.source(axioms))

    @cached_property
    def tree_patterns(self) -> TreePatterns:
        """What reads given multitrees."""
        return TreePatterns(self, self._builder.table)

    # The rest is made on first use, since the dense chart needs none of it.

    @cached_property
    def _builder(self) -> MultitreeBuilder:
        return MultitreeBuilder(self)

    @cached_property
    def _size_estimate(self) -> Estimate:
        return size_estimate(self)

    @cached_property
    def _limits(self) -> SpanLimits:
        return SpanLimits(self)

    @cached_property
    def _unary_rules(self) -> Groups:
        """The unary rules by their child. The next two follow the order of its `members`."""
        return Groups.by(self.rules.unary.left, self.rules.labels)

    @cached_property
    def _unary_effects(self) -> tuple[Int64[Tensor, " rules"], Int64[Tensor, " rules"]]:
        """What each unary rule adds to a key, whose lowest bits are the label; and its term."""
        rules = RuleColumns(*take(self.rules.unary, self._unary_rules.members))
        return rules.parent - rules.left, self.terms.of_rules(rules.term)

    @cached_property
    def _unary_head_strides(self) -> Int64[Tensor, "rules places"] | None:
        """What the child's heads add to the term, if a bilexical rule's other child is output."""
        if not self.terms.lexical:
            return None
        bundles = self.rules.bundles[self.rules.unary.term[self._unary_rules.members]]
        owners, productions = self.index.productions.expand(bundles)
        is_scored = sum_by(owners, self.terms.is_scored[productions], len(bundles))
        if not bool(is_scored.any()):
            return None
        strides = self.terms.head_strides[: len(self.inputs.components)]
        return is_scored[:, None] * bundles.new_tensor(strides)

    @cached_property
    def _compose(self) -> Compose:
        rules, shapes = self.rules.binary, [RuleShape(arrays) for arrays in self.rules.shapes]
        if self.terms.lexical:  # rules of one shape must also agree on where their heads come from
            marks = self.index.mark[self.rules.bundles[rules.term]]
            marks.masked_fill_(rules.term == NO_TERM, NO_TERM)
            numbers, first = number_rows(rules.shape, marks)
            pairs = zip(rules.shape[first].tolist(), marks[first].tolist(), strict=True)
            shapes = [self._with_heads(shapes[shape], mark) for shape, mark in pairs]
            rules = rules._replace(shape=numbers)
        rules = rules._replace(term=self.terms.of_rules(rules.term))
        strides = self.terms.head_strides
        return Compose(rules, shapes, self.layout, self.first_piece, strides, self._abundance())

    def _with_heads(self, shape: RuleShape, mark: int) -> RuleShape:
        """A shape with the head-children that a mark gives. Intermediate steps have none."""
        places = range(len(self.inputs.components))
        if mark == NO_TERM or not mark & TWO_CHILDREN:  # one operand holds only empty strings
            return RuleShape(shape.arrays, (EITHER,) * len(places), has_term=mark != NO_TERM)
        heads = tuple(RIGHT if mark & (SECOND_IS_HEAD << place) else LEFT for place in places)
        return RuleShape(shape.arrays, heads)

    def _abundance(self) -> Float[Tensor, " labels"]:
        """A guess at each label's items per input word, as if all words were independent."""
        unary, binary, arcs = self.rules.unary, self.rules.binary, len(self.arc_labels)
        # The words that no rule uses have the label -1, and are left out.
        leaves = torch.bincount(self.arc_labels + 1, minlength=self.rules.labels + 1)[1:]
        leaves = (leaves / max(arcs, 1)).index_fill_(0, self.rules.nullary.parent, 1)
        leaves[self.empty_labels[self.empty_labels >= 0]] = 1
        spans_per_word = 1 + arcs / max(2 * len(self.inputs), 1)
        guess = leaves
        for _ in range(_ABUNDANCE_ROUNDS):
            pairs = guess.index_select(0, binary.left) * guess.index_select(0, binary.right)
            guess = leaves.index_add(0, unary.parent, guess.index_select(0, unary.left))
            guess.index_add_(0, binary.parent, pairs).clamp_(max=spans_per_word)
        return guess

    def _bypass(self, items: Items) -> Inferences:
        """The rule Bypass, for items that have a goal's label."""
        inputs = self.inputs
        owners, bypasses = Groups.by(inputs.bypass_sentence, len(inputs)).expand(items.sentence)
        items = items[owners]
        to_cover = inputs.lengths[items.sentence] * ~inputs.bypassed[bypasses]
        fits: Bool[Tensor, " items"] = (self.rules.fan_outs <= 1).all(1)[items.label]
        for place in range(len(inputs.components)):
            begins, ends = self.boundaries(items, place)
            fits &= (begins[:, 0] == 0) & (ends[:, 0] == to_cover[:, place])
        whole = items.replace(bypassed=1, size=self.sizes[items.sentence])
        return Inferences(whole, items.ids, terms=bypasses + len(inputs.words))[fits]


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
