"""What the logics over d-spans share: the grammar in normal form, and the columns of an item."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate

import torch
from jaxtyping import Bool, Float64, Int64
from torch import Tensor

from tensorparse.deduction.inputs import Inputs
from tensorparse.deduction.logics.base import Logic
from tensorparse.deduction.logics.spans.terms import Terms, marks
from tensorparse.errors import InputError
from tensorparse.grammar.bilexical import BilexicalGrammar
from tensorparse.grammar.grammar import Grammar
from tensorparse.grammar.index import RuleIndex
from tensorparse.grammar.normal_form import normal_form
from tensorparse.sparse.items import Inferences, Items, Keys, Layout, take
from tensorparse.structures.production import Label, Link, Name
from tensorparse.tensors.ragged import where_true


class SpanLogic(Logic):
    """The items, terms and goals of Logic CT. A subclass adds the inference rules."""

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
        if not isinstance(other, SpanLogic) or type(other) is not type(self):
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
