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
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float64, Int64
from torch import Tensor

from tensorparse.errors import InputError
from tensorparse.grammar.bilexical import BilexicalGrammar
from tensorparse.grammar.grammar import Grammar
from tensorparse.grammar.index import RuleIndex
from tensorparse.grammar.normal_form import Rules, normal_form
from tensorparse.parsing.compose import Compose, Shape
from tensorparse.parsing.estimates import size_estimate
from tensorparse.parsing.inputs import Inputs
from tensorparse.parsing.logics.base import Estimate, Logic
from tensorparse.parsing.multitrees import Multitrees
from tensorparse.parsing.span_limits import SpanLimits
from tensorparse.parsing.terms import Terms, marks
from tensorparse.sparse.chart import Chart
from tensorparse.sparse.items import Inferences, Item, Items, Keys, Layout, take
from tensorparse.sparse.join import CHUNK
from tensorparse.structures.dspan import DSpan
from tensorparse.structures.multitree import Multitree
from tensorparse.structures.production import Label, Link, Name, Terminal
from tensorparse.structures.ragged import Groups, number_rows, ranges, ranges_in_chunks, where_true


class Constituent(NamedTuple):
    """An item as users see it. It has a d-span and perhaps a head for each input component."""

    label: Link | Terminal
    spans: tuple[DSpan, ...]
    heads: tuple[int | None, ...] = ()
    reverse: bool = False


class LogicCT(Logic):
    """Translation: any components are inputs, and the grammar supplies the others."""

    def __init__(self, grammar: Grammar | BilexicalGrammar, inputs: Inputs) -> None:
        super().__init__(grammar, inputs)
        lexical = grammar if isinstance(grammar, BilexicalGrammar) else None
        listed = inputs.grammar
        self.index = RuleIndex.of(
            listed.table, inputs.components, marks(listed.glue, lexical, inputs)
        )
        self.start = Label(listed.start, tuple(int(name is not None) for name in listed.start))
        self.new_words: dict[Name, int] = {}
        words = self.index.symbol(self._word_ids(), inputs.place)
        start = [self.index.label_ids[self.start]] if self.start in self.index.label_ids else []
        self.rules = normal_form(self.index, words, start)
        self.terms = Terms(self.index, self.rules.bundles, inputs, lexical)
        #: The label of each arc's terminal item, and of the empty string in each place; or -1.
        self.arc_labels = self.rules.label_of(words)
        places = torch.arange(len(inputs.components), device=inputs.device)
        self.empty_labels = self.rules.label_of(
            self.index.symbol(places * 0 + self.index.empty_word, places)
        )
        self.has_empty_strings = bool((self.empty_labels >= 0).any())
        if self.has_empty_strings and inputs.with_empty_path:
            raise InputError(
                f"inputs[{inputs.with_empty_path[0]}] has a lattice path that reads no word, "
                "which cannot be parsed under a grammar with empty right-hand sides"
            )
        #: Labels below this one are the grammar's own; terminals and intermediates follow.
        self.written_labels = int((self.rules.symbols < self.index.labels).sum())

        pieces = torch.nn.functional.pad(self.rules.fan_outs, (0, 0, 0, 1), value=1).amax(0)
        self.first_piece = list(accumulate(pieces.tolist(), initial=0))
        self.longest = max(inputs.lengths.sum(1).tolist(), default=0)
        self.layout = Layout(**self._columns())
        self._unary = Groups.by(self.rules.unary.left, self.rules.labels)
        self._compose = self._binary_rules()
        self._limits = SpanLimits(self)

    def _columns(self) -> dict[str, int | tuple[int, int]]:
        nodes = max(self.inputs.lengths.flatten().tolist(), default=0) + 1
        columns: dict[str, int | tuple[int, int]] = {
            "label": self.rules.labels,
            "spans": (nodes, 2 * self.first_piece[-1]),
        }
        if self.terms.lexical:
            columns["heads"] = self.terms.head_bound, len(self.inputs.components)
        # Until overlapping candidates are refused, a size may count each word twice.
        return columns | {"sentence": len(self.inputs), "size": 2 * self.longest + 2}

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

    def covers_input(self, items: Items) -> Bool[Tensor, " items"]:
        whole = items.size == self.inputs.lengths.sum(1)[items.sentence]
        return whole & (self.rules.fan_outs <= 1).all(1)[items.label]

    def has_label(self, items: Items, label: Link | None) -> Bool[Tensor, " items"]:
        table = self.inputs.grammar.table
        if label is None:
            wanted = (
                [self.index.label_ids[self.start]] if self.start in self.index.label_ids else []
            )
        else:
            wanted = [number for number, known in enumerate(table.labels) if known.link == label]
            if not wanted:
                raise InputError(f"the goal's label {label} is no link of the grammar")
        return torch.isin(items.label, self.rules.label_of(table.lhs.new_tensor(wanted)))

    def constituents(self, items: Items) -> Bool[Tensor, " items"]:
        return items.label < self.written_labels

    def intervals(self, items: Items, place: int) -> tuple[Tensor, Tensor, Tensor]:
        """The begins and ends [items, pieces] in one input component, and which pieces are real."""
        first, last = self.first_piece[place : place + 2]
        real = torch.arange(last - first, device=self.inputs.device)
        real = real < self.rules.fan_outs[items.label, place, None]
        spans = items.spans[:, 2 * first : 2 * last]
        return spans[:, 0::2], spans[:, 1::2], real

    def cells(self, items: Items) -> tuple[Keys, Bool[Tensor, " items"]]:
        # Intermediate items lack their rule's weight, so they compete among themselves.
        constituents = self.constituents(items)
        competing = constituents | (items.label >= len(self.rules.symbols))
        return (*items.only("sentence", "spans"), constituents.long()), competing & (items.size > 0)

    def alternatives(self, terms: Tensor) -> tuple[Tensor, Tensor]:
        return self.terms.alternatives(terms)

    def log_weights(self, sentences: Tensor, axioms: Tensor, scores: Sequence[Tensor]) -> Tensor:
        return self.terms.log_weights(sentences, axioms, scores)

    def best_weights(self, inferences: Inferences) -> Float64[Tensor, " inferences"]:
        if self.terms.lexical:
            return super().best_weights(inferences)
        table, columns = self._best_of_terms, inferences.terms + 1
        if len(table) == 1:
            return table[0].index_select(0, columns)
        return table[inferences.consequents.sentence, columns]

    def shares_axioms(self, other: Logic) -> bool:
        if not isinstance(other, LogicCT) or type(other) is not type(self):
            return False
        ours, theirs = self.inputs.grammar, other.inputs.grammar
        return (
            self.inputs.has_same_arcs(other.inputs)
            and (self.start, ours.max_span) == (other.start, theirs.max_span)
            and self.terms.variants == other.terms.variants
            and self.index.marks.equal(other.index.marks)
            and (ours.table is theirs.table or list(ours.table) == list(theirs.table))
        )

    def never_gains(self) -> bool:
        return bool((self._best_of_terms <= 0).all())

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

    def unknown_words(self, sentence: int) -> list[str]:
        """The words of one input that no production has in their component."""
        inputs, grammar = self.inputs, self.inputs.grammar
        arcs = where_true((inputs.sentence == sentence) & (self.arc_labels < 0))
        components = [inputs.components[place] for place in inputs.place[arcs].tolist()]
        unknown = (
            inputs.words[arc]
            for arc, d in zip(arcs.tolist(), components, strict=True)
            if grammar.known_word(d, inputs.words[arc]) not in grammar.vocabulary(d)
        )
        return list(dict.fromkeys(unknown))

    @cached_property
    def _multitrees(self) -> Multitrees:
        return Multitrees(self)

    @cached_property
    def _unary_effects(self) -> tuple[Tensor, Tensor]:
        """What each unary rule adds to a key, whose lowest bits are the label; and its term."""
        rules = Rules(*take(self.rules.unary, self._unary.members))
        return rules.parent - rules.left, self.terms.of_rules(rules.term)

    @cached_property
    def _best_of_terms(self) -> Float64[Tensor, "sentences_or_1 1+arcs+bundles"]:
        ceilings = self.terms.ceilings()
        arcs = self.inputs.arc_weights(self.inputs.scores).detach().double()
        return torch.cat(
            [torch.nn.functional.pad(arcs, (1, 0)).expand(len(ceilings), -1), ceilings], 1
        )

    def _word_ids(self) -> Int64[Tensor, " arcs"]:
        """Each arc's word in the table. Others get numbers too, since a rule may copy them."""
        inputs, known = self.inputs, self.index.word_ids
        numbers = []
        for place, word in zip(inputs.place.tolist(), inputs.words, strict=True):
            word = inputs.grammar.known_word(inputs.components[place], word)
            following = self.index.empty_word + 1 + len(self.new_words)
            numbers.append(
                known[word] if word in known else self.new_words.setdefault(word, following)
            )
        return inputs.place.new_tensor(numbers)

    def _arc_items(self) -> tuple[Tensor, Items]:
        """The arcs whose word some rule uses, and their terminal items."""
        inputs, arcs = self.inputs, where_true(self.arc_labels >= 0)
        columns = inputs.sentence, inputs.place, inputs.start, inputs.end, inputs.number + 1
        return arcs, self._terminal_items(self.arc_labels[arcs], *take(columns, arcs))

    def _terminal_items(
        self,
        label: Tensor,
        sentence: Tensor,
        place: Tensor,
        begin: Tensor,
        end: Tensor,
        head: Tensor,
    ) -> Items:
        columns = 2 * place.new_tensor(self.first_piece)[place, None] + place.new_tensor([0, 1])
        spans = place.new_zeros(len(place), 2 * self.first_piece[-1])
        extra = {"spans": spans.scatter_(1, columns, torch.stack([begin, end], 1))}
        if self.terms.lexical:
            heads = place.new_zeros(len(place), len(self.inputs.components))
            extra["heads"] = heads.scatter_(1, place[:, None], head[:, None])
        return self.layout.items(label=label, sentence=sentence, size=end - begin, **extra)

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
