"""Logic A: flat word alignment under a translation lexicon.

Every production is an entry of the lexicon, and Scan and Compose find where each one matches. The
goal is a *set* of such items that covers the input once. Sets are built by one more rule:

    Cover
    {C}   [X; σ]      σ holds the first word outside C, and no word of C
    ------------
       {C + σ}

Taking the first uncovered word each time gives each set one derivation. There are exponentially
many covers, as there must be for an exact sum, so long inputs need A* or a beam.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from jaxtyping import Bool
from torch import Tensor

from tensorparse.deduction.inputs import Inputs
from tensorparse.deduction.logics.base import Estimate
from tensorparse.deduction.logics.logic_c import Constituent, LogicC
from tensorparse.deduction.logics.spans.estimates import word_bounds
from tensorparse.errors import InputError
from tensorparse.grammar.grammar import Grammar
from tensorparse.sparse.chart import Chart
from tensorparse.sparse.items import Inferences, Item, Items, Keys
from tensorparse.structures.multitree import Multitree
from tensorparse.structures.precedence import normal_form
from tensorparse.structures.production import Link

_BITS = 31  # words in one column of a cover


class LogicA(LogicC):
    """Word alignment. An entry that is empty or inactive in a component leaves words unlinked."""

    def __init__(self, grammar: Grammar, inputs: Inputs) -> None:
        if not isinstance(grammar, Grammar) or not all(
            all(p.terminals) for p in grammar.table.patterns
        ):
            raise InputError("LogicA needs a lexicon: no production may have a nonterminal child")
        if inputs.lattices:
            raise InputError("LogicA covers every word once, which has no meaning for a lattice")
        #: The words of all components in one row, each component padded to the longest input's.
        self.widths = [max(lengths, default=0) for lengths in inputs.lengths.T.tolist()]
        self.columns = sum(self.widths) // _BITS + 1
        super().__init__(grammar, inputs)

    def _columns(self) -> dict[str, int | tuple[int, int]]:
        return super()._columns() | {"cover": 2, "words": (2**_BITS, self.columns)}

    def axioms(self, chart: Chart) -> Iterator[Inferences]:
        yield from super().axioms(chart)
        sentences = torch.arange(len(self.inputs), device=self.inputs.device)
        padding = [
            torch.arange(width, device=sentences.device) >= length[:, None]
            for width, length in zip(self.widths, self.inputs.lengths.T, strict=True)
        ]
        yield Inferences(self.layout.items(sentence=sentences, cover=1, words=self._pack(padding)))

    def unary(self, new: Items, chart: Chart) -> Iterator[Inferences]:
        return super().unary(new[new.cover == 0], chart)

    def compose(self, new: Items, chart: Chart) -> Iterator[Inferences]:
        yield from super().compose(new[new.cover == 0], chart)
        covers, links = new[new.cover == 1], new[self._are_links(new)]
        words, positions = self._pack(self._covered(links)), sum(self.widths) + 1
        next_word = self._unpack(covers.words).int().argmin(1)
        first_word = self._unpack(words).int().argmax(1)
        join = chart.join("cover")
        for pairs in (
            join.left(covers.sentence * positions + next_word, covers.ids),
            join.right(links.sentence * positions + first_word, links.ids, links.size, words),
        ):
            for (cover,), (link, size, added) in pairs:
                before = chart[cover]
                after = before.replace(size=before.size + size, words=before.words | added)
                yield Inferences(after, cover, link)[((before.words & added) == 0).all(1)]

    def covers_input(self, items: Items) -> Bool[Tensor, " items"]:
        return (items.cover == 1) & (items.size == self.inputs.lengths.sum(1)[items.sentence])

    def has_label(self, items: Items, label: Link | None) -> Bool[Tensor, " items"]:
        if label is None:
            return items.cover == 1
        return super().has_label(items, label) & self._are_links(items)

    def constituents(self, items: Items) -> Bool[Tensor, " items"]:
        return super().constituents(items) & (items.cover == 0)

    def cells(self, items: Items) -> tuple[Keys, Bool[Tensor, " items"]]:
        return items.only("sentence", "size"), items.cover == 1

    def outside_estimate(self) -> Estimate:
        """Each word that no link covers yet gets the best share of any entry that holds it."""
        inputs = self.inputs
        bounds = inputs.start.new_zeros(len(inputs), sum(self.widths), dtype=torch.float64)
        first = inputs.start.new_tensor([0, *self.widths]).cumsum(0)
        bounds[inputs.sentence, first[inputs.place] + inputs.start] = word_bounds(self)

        def estimate(items: Items) -> Tensor:
            linked = torch.cat(self._covered(items), 1) & self.constituents(items)[:, None]
            covered = linked | self._unpack(items.words)[:, : bounds.shape[1]]
            return bounds[items.sentence].masked_fill_(covered, 0).sum(1)

        return estimate

    def describe(self, item: Item) -> Constituent | None:
        return None if item.cover else super().describe(item)

    def build(
        self, item: Item, axiom: int | None, left: tuple[Any, ...], right: tuple[Any, ...]
    ) -> tuple[Any, ...]:
        """A link makes its tree and its d-spans. The last cover puts all links under one root."""
        parts = super().build(item, axiom, left, right)
        if not item.cover:
            link = self.describe(item) if item.label < self.written_labels else None
            return (*parts, link.spans) if link else parts
        if item.size < sum(map(len, self.inputs.texts[item.sentence])):
            return parts
        arrays = []
        for place in range(len(self.widths)):
            pieces = [
                (i, k) for k, spans in enumerate(parts[1::2], 1) for i in spans[place].intervals
            ]
            arrays.append((tuple(k for _, k in sorted(pieces)),))
        name = next(name for name in self.start.link if name is not None)
        label = tuple(name if own is None else own for own in self.start.link)
        return (Multitree(label, *normal_form(tuple(arrays), parts[::2])),)

    def tree_score(
        self, sentence: int, tree: Multitree, items: Items, scores: Sequence[Tensor]
    ) -> Tensor:
        links = [child for child in tree.children if isinstance(child, Multitree)]
        if len(links) != len(tree.children):
            return scores[0].new_tensor(-math.inf)
        return self._multitrees.score(sentence, tree, links, items, scores)

    def _are_links(self, items: Items) -> Bool[Tensor, " items"]:
        """An empty side matches at every node; only its match at the first one counts."""
        links = self.constituents(items) & (items.size > 0)
        for place in range(len(self.widths)):
            begins, ends, _ = self.intervals(items, place)
            links &= ((begins < ends) | (begins == 0)).all(1)
        return links

    def _covered(self, items: Items) -> list[Tensor]:
        """For each component, which words lie in the items' d-spans."""
        covered = []
        for place, width in enumerate(self.widths):
            begins, ends = (
                items.spans[:, 2 * self.first_piece[place] : 2 * self.first_piece[place + 1]]
                .unflatten(1, (-1, 2))
                .unbind(2)
            )
            words = torch.arange(width, device=begins.device)
            covered.append(((begins[..., None] <= words) & (words < ends[..., None])).any(1))
        return covered

    def _pack(self, components: list[Tensor]) -> Tensor:
        words = torch.cat(components, 1).long()
        words = torch.nn.functional.pad(words, (0, self.columns * _BITS - words.shape[1]))
        bits = torch.arange(_BITS, device=words.device)
        return (words.unflatten(1, (self.columns, _BITS)) << bits).sum(2)

    def _unpack(self, columns: Tensor) -> Bool[Tensor, "items words"]:
        bits = torch.arange(_BITS, device=columns.device)
        return (columns[..., None] >> bits & 1).flatten(1) == 1
