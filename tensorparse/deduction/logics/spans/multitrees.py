"""From the items and inferences of Logic CT to multitrees of the productions as written."""

from functools import cached_property
from typing import Any, NamedTuple

from tensorparse.deduction.logics.spans.span_logic import SpanLogic
from tensorparse.grammar.binarization import gathered_children
from tensorparse.sparse.items import Item
from tensorparse.structures.dspan import DSpan
from tensorparse.structures.multitree import Multitree
from tensorparse.structures.production import COPY, Link, Production, Terminal


class Constituent(NamedTuple):
    """An item as users see it. It has a d-span and perhaps a head for each input component."""

    label: Link | Terminal
    spans: tuple[DSpan, ...]
    heads: tuple[int | None, ...] = ()
    reverse: bool = False


class MultitreeBuilder:
    """Builds trees and describes items on the host, one inference at a time."""

    def __init__(self, logic: SpanLogic) -> None:
        self.logic, self.inputs = logic, logic.inputs
        self.table = logic.inputs.grammar.table.to("cpu")
        self.arc_components = [self.inputs.components[k] for k in self.inputs.place.tolist()]
        self._productions: dict[int, tuple[Production, tuple[int, ...]]] = {}

    def build(self, axiom: int | None, parts: tuple[Any, ...]) -> tuple[Any, ...]:
        """What an inference makes of `parts`, the words and subtrees that its antecedents made.

        An intermediate item only gathers them. A production's last step puts them in the order of
        its children, under a new node.
        """
        if axiom is None:
            return parts
        if axiom < len(self.arc_components):  # an arc
            return (Terminal(self.arc_components[axiom], self.inputs.words[axiom]),)
        if axiom < self.logic.terms.arcs:  # a bypass
            return parts
        number = self.logic.terms.production(axiom)
        production, order = self._production(number)
        children: list[Any] = list(production.children)
        copied = None
        for child, part in zip(order, parts, strict=True):
            if isinstance(part, Terminal) and children[child].word == COPY:
                copied = part.word
            children[child] = part
        if copied is not None:  # the outputs copy the word that was read
            for position, word in enumerate(children):
                if isinstance(word, Terminal) and word.word == COPY:
                    children[position] = Terminal(word.component, copied)
        return (Multitree(production.lhs, production.arrays, tuple(children), rule=number),)

    def describe(self, item: Item) -> Constituent | None:
        """None for an intermediate item, an empty string or an item that has taken a bypass."""
        name = self._names[item.label] if item.label < len(self._names) else None
        if name is None or (self.logic.has_bypasses and item.bypassed):
            return None
        label, fan_outs = name
        intervals = list(zip(item.spans[::2], item.spans[1::2], strict=True))
        spans = tuple(
            DSpan(*intervals[first : first + count])
            for first, count in zip(self.logic.first_piece, fan_outs, strict=False)
        )
        heads = item.heads if self.logic.terms.lexical else ()
        return Constituent(label, spans, tuple(head - 1 if head else None for head in heads))

    def _production(self, number: int) -> tuple[Production, tuple[int, ...]]:
        """A production, and which of its children the chart gathers, in their order there."""
        if number not in self._productions:
            pattern = self.table.patterns[int(self.table.pattern[number])]
            order = gathered_children(pattern, self.inputs.components)
            self._productions[number] = self.table[number], order
        return self._productions[number]

    @cached_property
    def _names(self) -> list[tuple[Link | Terminal, list[int]] | None]:
        """The link or word of each label that is not intermediate, with its fan-outs."""
        logic, components = self.logic, self.inputs.components
        spellings = [*self.table.words, None, *logic.new_words]  # None is the empty string
        symbols, all_fan_outs = logic.rules.symbols.tolist(), logic.rules.fan_outs.tolist()
        names: list[tuple[Link | Terminal, list[int]] | None] = []
        for symbol, fan_outs in zip(symbols, all_fan_outs, strict=False):
            if symbol < logic.index.labels:
                names.append((self.table.labels[symbol].link, fan_outs))
                continue
            word, place = divmod(symbol - logic.index.labels, len(components))
            spelling = spellings[word]
            names.append(
                None if spelling is None else (Terminal(components[place], spelling), fan_outs)
            )
        return names
