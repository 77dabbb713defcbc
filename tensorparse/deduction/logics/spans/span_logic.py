"""What the logics over d-spans share: the grammar in normal form, and the columns of an item."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any

import torch
from jaxtyping import Bool, Float, Float64, Int64
from torch import Tensor

from tensorparse.deduction.inputs import Inputs
from tensorparse.deduction.logics.base import Logic
from tensorparse.deduction.logics.spans.sentence_rules import SentenceRules, sentence_rules
from tensorparse.deduction.logics.spans.terms import Terms, marks
from tensorparse.errors import InputError
from tensorparse.grammar.bilexical import BilexicalGrammar
from tensorparse.grammar.grammar import Grammar
from tensorparse.grammar.index import RuleIndex
from tensorparse.grammar.normal_form import normal_form
from tensorparse.sparse.items import Inferences, Items, Keys, Layout, take
from tensorparse.structures.production import Label, Link
from tensorparse.tensors.ragged import where_true


class SpanLogic(Logic):
    """The items, terms and goals of Logic CT. A subclass adds the inference rules.

    An item has a `label` of the normal form, its `sentence`, its `size`, and in `spans` the begin
    and end of each of its pieces. The pieces of a place start at `first_piece[place]`, and those
    that an item lacks hold 0. Under a bilexical grammar it has `heads`, one for each place.
    """

    def __init__(self, grammar: Grammar | BilexicalGrammar, inputs: Inputs) -> None:
        super().__init__(grammar, inputs)
        lexical = grammar if isinstance(grammar, BilexicalGrammar) else None
        listed = inputs.grammar
        #: The grammar's productions, grouped by what they ask of the inputs.
        self.index = RuleIndex.of(
            listed.table, inputs.components, marks(listed.glue, lexical, inputs)
        )
        #: The label at the root of the grammar's derivations.
        self.start = Label(listed.start, tuple(int(name is not None) for name in listed.start))
        self._goal_symbols = [
            symbol
            for goal in inputs.goals
            for symbol in self._symbols(goal._link(listed.components))
        ]
        #: The input words that the grammar lacks. They get numbers too, since a rule may copy them.
        self.new_words, word_ids = self._number_words()
        words = self.index.symbol(inputs.place.new_tensor(word_ids), inputs.place)
        #: The productions that match the batch, in normal form.
        self.rules = normal_form(self.index, words, self._goal_symbols)
        #: The numbering of terms and axioms.
        self.terms = Terms(self.index, self.rules.bundles, inputs, lexical)

        #: The label of each arc's terminal item, and of the empty string in each place; or -1.
        self.arc_labels = self.rules.label_of(words)
        places = torch.arange(len(inputs.components), device=inputs.device)
        self.empty_labels = self.rules.label_of(
            places + self.index.symbol(self.index.empty_word, 0)
        )
        #: Whether any rule of this batch has an empty string.
        self.has_empty_strings = self.index.has_empty_strings and bool(
            (self.empty_labels >= 0).any()
        )
        #: Whether a goal may cover nothing in a lattice, and take a path that reads nothing there.
        self.has_bypasses = bool(inputs.with_empty_path) and self._goal_may_cover_nothing()
        #: Labels below this one are the grammar's own; terminals and intermediates follow.
        self.written_labels = int((self.rules.symbols < self.index.labels).sum())

        # The most pieces of any label in each place, and at least one.
        pieces = torch.nn.functional.pad(self.rules.fan_outs, (0, 0, 0, 1), value=1).amax(0)
        self.first_piece = list(accumulate(pieces.tolist(), initial=0))
        #: The size of each whole input.
        self.sizes = inputs.lengths.sum(1)
        #: The size of the largest input.
        self.longest = max(map(sum, inputs.listed_lengths), default=0)
        #: The most nodes in one component.
        self.nodes = 1 + max((n for lengths in inputs.listed_lengths for n in lengths), default=0)
        self.layout = Layout(**self._columns())
        # A subclass from outside the package is checked, as any user's logic is.
        self.layout.checked = not type(self).__module__.startswith("tensorparse.")
        #: For each side condition that has added a column to the items, what its values mean.
        self.annotations: dict[Hashable, Any] = {}
        self._label_masks: dict[Link | None, Tensor] = {}

    def _columns(self) -> dict[str, int | tuple[int, int]]:
        columns: dict[str, int | tuple[int, int]] = {
            "label": self.rules.labels,
            "spans": (self.nodes, 2 * self.first_piece[-1]),
        }
        if self.terms.lexical:
            columns["heads"] = self.terms.head_bound, len(self.inputs.components)
        if self.has_bypasses:
            columns["bypassed"] = 2
        # Until overlapping candidates are refused, a size may count each word twice.
        return columns | {"sentence": len(self.inputs), "size": 2 * self.longest + 2}

    def covers_input(self, items: Items) -> Bool[Tensor, " items"]:
        whole = items.size == self.sizes[items.sentence]
        return whole & (self.rules.fan_outs <= 1).all(1)[items.label]

    def has_label(self, items: Items, label: Link | None) -> Bool[Tensor, " items"]:
        if label not in self._label_masks:
            self._label_masks[label] = self._mask_of(self._symbols(label))
        return self._label_masks[label][items.label]

    def matches(self, items: Items, label: Link | None, anywhere: bool) -> Bool[Tensor, " items"]:
        matching = super().matches(items, label, anywhere)
        if anywhere:
            matching &= self.constituents(items) & ~self.has_empty_gap(items)
        return matching

    def constituents(self, items: Items) -> Bool[Tensor, " items"]:
        written = items.label < self.written_labels
        return written & (items.bypassed == 0) if self.has_bypasses else written

    def boundaries(
        self, items: Items, place: int
    ) -> tuple[Int64[Tensor, "items pieces"], Int64[Tensor, "items pieces"]]:
        """The begins and the ends of the items' pieces in one input component."""
        spans = items.spans[:, 2 * self.first_piece[place] : 2 * self.first_piece[place + 1]]
        return spans[:, 0::2], spans[:, 1::2]

    def intervals(
        self, items: Items, place: int
    ) -> tuple[
        Int64[Tensor, "items pieces"], Int64[Tensor, "items pieces"], Bool[Tensor, "items pieces"]
    ]:
        """The `boundaries` in one input component, and which of those pieces the items have."""
        begins, ends = self.boundaries(items, place)
        pieces = torch.arange(begins.shape[1], device=begins.device)
        return begins, ends, pieces < self.rules.fan_outs[items.label, place, None]

    def has_empty_gap(self, items: Items) -> Bool[Tensor, " items"]:
        """Which items have two pieces that touch. Only an empty string can come between."""
        touching = torch.zeros_like(items.size, dtype=torch.bool)
        for place in range(len(self.inputs.components)):
            begins, ends, present = self.intervals(items, place)
            touching |= ((begins[:, 1:] == ends[:, :-1]) & present[:, 1:]).any(1)
        return touching

    def cells(self, items: Items) -> tuple[Keys, Bool[Tensor, " items"]]:
        # Intermediate items lack their rule's weight, so they compete among themselves.
        constituents = self.constituents(items)
        competing = constituents | (items.label >= len(self.rules.symbols))
        return (*items.only("sentence", "spans"), constituents.long()), competing & (items.size > 0)

    def may_be_used(self, items: Items) -> Bool[Tensor, " items"] | None:
        # Working out each sentence's rules is put off for as long as every label is wanted anyway.
        if "sentence_rules" not in vars(self) and bool(self._is_wanted[items.label].all()):
            return None
        return self.sentence_rules.labels[items.sentence, items.label]

    def alternatives(
        self, terms: Int64[Tensor, " terms"]
    ) -> tuple[Int64[Tensor, " axioms"], Int64[Tensor, " axioms"]]:
        return self.terms.alternatives(terms)

    def log_weights(
        self,
        sentences: Int64[Tensor, " axioms"],
        axioms: Int64[Tensor, " axioms"],
        scores: Sequence[Tensor],
    ) -> Float[Tensor, " axioms"]:
        return self.terms.log_weights(sentences, axioms, scores)

    def unweighted(self, axioms: Int64[Tensor, " axioms"]) -> Bool[Tensor, " axioms"]:
        return self.terms.are_plain_words(axioms)

    def best_weights(self, inferences: Inferences) -> Float64[Tensor, " inferences"]:
        if self.terms.lexical:
            return super().best_weights(inferences)
        table, columns = self._best_of_terms, inferences.terms + 1
        if len(table) == 1:
            return table[0].index_select(0, columns)
        return table[inferences.consequents.sentence, columns]

    def shares_axioms(self, other: Logic) -> bool:
        if not isinstance(other, SpanLogic) or type(other) is not type(self):
            return False
        ours, theirs = self.inputs.grammar, other.inputs.grammar
        return (
            self.inputs.has_same_arcs(other.inputs)
            and set(self.inputs.goals) == set(other.inputs.goals)
            and (self.start, ours.max_span) == (other.start, theirs.max_span)
            and self.terms.variants == other.terms.variants
            and self.index.marks.equal(other.index.marks.to(self.inputs.device))
            and (ours.table is theirs.table or list(ours.table) == list(theirs.table))
        )

    def never_gains(self) -> bool:
        return bool((self._best_of_terms <= 0).all())

    def unknown_words(self, sentence: int) -> list[str]:
        """The words of one input that no production has in their component."""
        inputs, grammar = self.inputs, self.inputs.grammar
        arcs = where_true((inputs.sentence == sentence) & (self.arc_labels < 0))
        unknown = []
        for arc, place in zip(arcs.tolist(), inputs.place[arcs].tolist(), strict=True):
            component, word = inputs.components[place], inputs.words[arc]
            if grammar.known_word(component, word) not in grammar.vocabulary(component):
                unknown.append(word)
        return list(dict.fromkeys(unknown))

    @cached_property
    def is_goal_label(self) -> Bool[Tensor, " labels"]:
        """The labels that a goal item may have."""
        return self._mask_of(self._goal_symbols)

    @cached_property
    def sentence_rules(self) -> SentenceRules:
        """The labels and rules that each sentence can use."""
        empties = self.empty_labels[self.empty_labels >= 0]
        return sentence_rules(self.rules, self.inputs, self.arc_labels, empties, self._is_wanted)

    @cached_property
    def _is_wanted(self) -> Bool[Tensor, " labels"]:
        """The labels that are derived for their own sake: goals, and links that cover input."""
        wanted = self.rules.fan_outs.sum(1) > 0
        wanted[self.written_labels :] = False
        return wanted | self.is_goal_label

    @cached_property
    def _best_of_terms(self) -> Float64[Tensor, "sentences_or_1 1+arcs+bundles"]:
        """The most that each term weighs. Term t is in column t + 1, after `NO_TERM`."""
        ceilings = self.terms.ceilings
        arcs = self.inputs.arc_weights(self.inputs.scores).detach().double()
        no_term_and_arcs = torch.nn.functional.pad(arcs, (1, 0)).expand(len(ceilings), -1)
        return torch.cat([no_term_and_arcs, ceilings], 1)

    def _symbols(self, link: Link | None) -> list[int]:
        """The index's symbols for a link with any fan-out, or for the start."""
        known = self.index.label_ids
        if link is None:
            return [known[self.start]] if self.start in known else []
        if symbols := [symbol for label, symbol in known.items() if label.link == link]:
            return symbols
        raise InputError(f"the goal's label {link} is no link of the grammar")

    def _mask_of(self, symbols: list[int]) -> Bool[Tensor, " labels"]:
        """Which labels are among these symbols of the index."""
        # The last entry takes the symbols that no rule uses.
        mask = torch.zeros(self.rules.labels + 1, dtype=torch.bool, device=self.inputs.device)
        mask[self.rules.label_of(self.arc_labels.new_tensor(symbols))] = True
        return mask[:-1]

    def _goal_may_cover_nothing(self) -> bool:
        labels, components = self.inputs.grammar.table.labels, self.inputs.components
        inactive = (labels[s].link[d] is None for s in self._goal_symbols for d in components)
        return self.index.has_empty_strings or any(inactive)

    def _number_words(self) -> tuple[list[str], list[int]]:
        """The words that the table lacks, in order, and each arc's word among all of them."""
        inputs, known = self.inputs, self.index.word_ids
        words = [
            inputs.grammar.known_word(inputs.components[place], word)
            for place, word in zip(inputs.place.tolist(), inputs.words, strict=True)
        ]
        new_words = sorted({word for word in words if word not in known})
        new_ids = {word: n for n, word in enumerate(new_words, self.index.empty_word + 1)}
        return new_words, [known[word] if word in known else new_ids[word] for word in words]

    def _arc_items(self) -> tuple[Int64[Tensor, " used"], Items]:
        """The arcs whose word some rule uses, and their terminal items."""
        inputs, arcs = self.inputs, where_true(self.arc_labels >= 0)
        columns = inputs.sentence, inputs.place, inputs.start, inputs.end, inputs.number + 1
        return arcs, self._terminal_items(self.arc_labels[arcs], *take(columns, arcs))

    def _terminal_items(
        self,
        label: Int64[Tensor, " items"],
        sentence: Int64[Tensor, " items"],
        place: Int64[Tensor, " items"],
        begin: Int64[Tensor, " items"],
        end: Int64[Tensor, " items"],
        head: Int64[Tensor, " items"],
    ) -> Items:
        """Items of one piece each, in one place."""
        first_column = 2 * place.new_tensor(self.first_piece)[place, None]
        spans = place.new_zeros(len(place), 2 * self.first_piece[-1])
        spans.scatter_(1, first_column, begin[:, None]).scatter_(1, first_column + 1, end[:, None])
        columns = {"label": label, "sentence": sentence, "size": end - begin, "spans": spans}
        if self.terms.lexical:
            heads = place.new_zeros(len(place), len(self.inputs.components))
            columns["heads"] = heads.scatter_(1, place[:, None], head[:, None])
        return self.layout.items(**columns)
