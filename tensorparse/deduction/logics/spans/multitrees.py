"""Between the derivations of Logic CT and multitrees of the productions as written."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from tensorparse.deduction.logics.spans.span_logic import SpanLogic
from tensorparse.grammar.binarization import EMPTY, binarize, input_side
from tensorparse.semirings import Log
from tensorparse.sparse.items import Item, Items
from tensorparse.sparse.join import Register
from tensorparse.structures.dspan import DSpan
from tensorparse.structures.lattice import Lattice
from tensorparse.structures.multitree import Multitree
from tensorparse.structures.precedence import fan_outs
from tensorparse.structures.production import COPY, Label, Name, Production, Terminal
from tensorparse.tensors.ragged import where_true


class Multitrees:
    def __init__(self, logic: SpanLogic) -> None:
        self.logic, self.inputs = logic, logic.inputs
        self.table = logic.inputs.grammar.table.to("cpu")
        self.arc_components = [self.inputs.components[k] for k in self.inputs.place.tolist()]
        self._recipes: dict[int, tuple[Production, list[int]]] = {}

    def build(self, axiom: int | None, parts: tuple[Any, ...]) -> tuple[Any, ...]:
        """An intermediate item gathers the children that a production's last step puts in order."""
        if axiom is None:
            return parts
        if axiom < len(self.arc_components):
            return (Terminal(self.arc_components[axiom], self.inputs.words[axiom]),)
        number = self.logic.terms.production(axiom)
        production, order = self._recipe(number)
        children: list[Any] = list(production.children)
        copied = None
        for child, part in zip(order, parts, strict=True):
            if isinstance(part, Terminal) and children[child].word == COPY:
                copied = part.word
            children[child] = part
        if copied is not None:
            children = [
                Terminal(c.component, copied) if isinstance(c, Terminal) and c.word == COPY else c
                for c in children
            ]
        return (Multitree(production.lhs, production.arrays, tuple(children), rule=number),)

    def _recipe(self, number: int) -> tuple[Production, list[int]]:
        """A production, and which of its children the chart gathers, in their order there."""
        if number not in self._recipes:
            pattern = self.table.patterns[int(self.table.pattern[number])]
            side, sources = input_side(pattern, self.inputs.components)
            order = [sources[slot] for slot in binarize(side).leaves if sources[slot] != EMPTY]
            self._recipes[number] = self.table[number], order
        return self._recipes[number]

    def describe(self, item: Item) -> tuple[Any, ...] | None:
        """An item's label, d-spans and heads; None for an intermediate item or an empty string."""
        if item.label >= len(self._names) or (name := self._names[item.label]) is None:
            return None
        label, pieces = name
        intervals = list(zip(item.spans[::2], item.spans[1::2], strict=True))
        spans = tuple(
            DSpan(*intervals[first : first + count])
            for first, count in zip(self.logic.first_piece, pieces, strict=False)
        )
        heads = item.heads if self.logic.terms.lexical else ()
        return label, spans, tuple(head - 1 if head else None for head in heads)

    @cached_property
    def _names(self) -> list[tuple[Any, list[int]] | None]:
        logic, places = self.logic, len(self.inputs.components)
        new_words = list(logic.new_words)
        names: list[tuple[Any, list[int]] | None] = []
        for symbol, pieces in zip(
            logic.rules.symbols.tolist(), logic.rules.fan_outs.tolist(), strict=False
        ):
            if symbol < logic.index.labels:
                names.append((self.table.labels[symbol].link, pieces))
                continue
            word, place = divmod(symbol - logic.index.labels, places)
            beyond = word - logic.index.empty_word
            spelling = self.table.words[word] if beyond < 0 else beyond and new_words[beyond - 1]
            names.append(
                (Terminal(self.inputs.components[place], spelling), pieces) if beyond else None
            )
        return names

    def score(
        self,
        sentence: int,
        tree: Multitree,
        derived: Sequence[Multitree],
        items: Items,
        scores: Sequence[Tensor],
    ) -> Float[Tensor, ""]:
        """The weight of the subtrees `derived` of `tree`, and of the input paths that it spells.

        A node stands for the production that it names as its `rule`, or else for all that fit it.
        """
        impossible = scores[0].new_tensor(-math.inf)
        if fan_outs(tree.arrays) != tuple(int(name is not None) for name in tree.label):
            return impossible
        paths = [
            self._paths(sentence, place, tree, scores)
            for place in range(len(self.inputs.components))
        ]
        if any(path is None for path in paths):
            return impossible
        spans = tree.spans()
        wanted = {id(node) for subtree in derived for node in subtree.nodes()}
        heads: list[list[int]] = []  # of the subtrees that have no parent yet
        choices, owners = [], []
        nodes: list[tuple[Multitree, tuple[DSpan, ...]]] = []
        for node, dspans in reversed(spans):
            if isinstance(node, Terminal):
                heads.append(
                    [
                        dspans[d].boundaries[1] if d == node.component else 0
                        for d in self.inputs.components
                    ]
                )
            elif id(node) in wanted:
                productions = self._productions(node)
                if not productions:
                    return impossible
                positions = self._inherit([heads.pop() for _ in node.children], productions[0])
                heads.append(positions[: len(self.inputs.components)])
                binary = len(node.children) == 2
                choices += [
                    self.logic.terms.axiom(p, positions if binary else ()) for p in productions
                ]
                owners += [len(nodes)] * len(productions)
                nodes.append((node, dspans))
        if not (self.inputs.lattices or self._all_among(nodes, items[items.sentence == sentence])):
            return impossible
        axioms = self.inputs.place.new_tensor(choices)
        weights = self.logic.log_weights(torch.full_like(axioms, sentence), axioms, scores)
        total = Log().segment_sum(weights, axioms.new_tensor(owners), len(nodes)).sum()
        return sum((path for path in paths if path is not None), total)

    def _inherit(self, children: list[list[int]], production: int) -> list[int]:
        """The heads of a node and then its dependents, given the heads of its children."""
        lexical = self.logic.terms.lexical
        if lexical is None or len(children) < 2:
            return children[0] if children else [0] * len(self.inputs.components)
        chosen = lexical.heads[production, self.inputs.components].tolist()
        return [
            children[abs(other - child)][k] for other in (0, 1) for k, child in enumerate(chosen)
        ]

    def _productions(self, node: Multitree) -> list[int]:
        production = node.production
        rule = node.rule if node.rule is not None and node.rule < len(self.table) else None
        if rule is not None and self._fits(self._recipe(rule)[0], production):
            return [rule]
        alike = self._by_outline.get(_outline(production), [])
        return [number for number, listed in alike if self._fits(listed, production)]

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
        return len(copied) < 2

    @cached_property
    def _by_outline(self) -> dict[Any, list[tuple[int, Production]]]:
        numbers = self.logic.index.productions.expand(self.logic.rules.bundles)[1].cpu()
        found = defaultdict(list)
        for number, production in zip(
            numbers.tolist(), self.table.productions(numbers), strict=True
        ):
            found[_outline(production)].append((number, production))
        return found

    def _paths(
        self, sentence: int, place: int, tree: Multitree, scores: Sequence[Tensor]
    ) -> Tensor | None:
        """The total weight of one input's paths that spell the tree's words; None if none does."""
        inputs, component = self.inputs, self.inputs.components[place]
        text, words = inputs.texts[sentence][component], tree.words(component)
        if not isinstance(text, Lattice):
            return scores[0].new_zeros(()) if words == text else None
        arcs = where_true((inputs.sentence == sentence) & (inputs.place == place))
        spelled: list[Name] = [inputs.words[arc] for arc in arcs.tolist()]
        weights, start, end = inputs.arc_weights(scores)[arcs], inputs.start[arcs], inputs.end[arcs]
        reached = weights.new_full((text.final + 1,), -math.inf).index_fill(0, arcs.new_zeros(1), 0)
        for word in words:
            fits = arcs.new_tensor([k for k, other in enumerate(spelled) if other == word])
            reached = Log().segment_sum(
                reached[start[fits]] + weights[fits], end[fits], len(reached)
            )
        return reached[-1]

    def _all_among(
        self, nodes: Sequence[tuple[Multitree, tuple[DSpan, ...]]], items: Items
    ) -> bool:
        """Whether pruning and the limits on spans left an item for each of these nodes."""
        logic, symbols, rows = self.logic, [], []
        for node, dspans in nodes:
            symbols.append(logic.index.label_ids[Label(node.label, fan_outs(node.arrays))])
            rows.append([0] * 2 * logic.first_piece[-1])
            for first, component in zip(logic.first_piece, self.inputs.components, strict=False):
                boundaries = dspans[component].boundaries
                rows[-1][2 * first : 2 * first + len(boundaries)] = boundaries
        tensor = self.inputs.place.new_tensor
        labels = logic.rules.label_of(tensor(symbols))
        if not nodes or bool((labels < 0).any()):
            return not nodes
        present = Register()
        present.add(items.only("label", "spans"))
        asked = logic.layout.items(label=labels, spans=tensor(rows))
        return bool((present.find(asked.keys) >= 0).all())


def _outline(production: Production) -> tuple[Any, ...]:
    links = tuple(None if isinstance(child, Terminal) else child for child in production.children)
    return production.lhs, production.arrays, links
