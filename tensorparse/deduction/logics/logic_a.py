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

from collections.abc import Iterator
from itertools import accumulate
from typing import Any

import torch
from einops import rearrange
from jaxtyping import Bool, Float64, Int64
from torch import Tensor

from tensorparse.deduction.inputs import Inputs
from tensorparse.deduction.logics.base import Estimate
from tensorparse.deduction.logics.logic_c import LogicC
from tensorparse.deduction.logics.spans.estimates import GRID, word_bounds
from tensorparse.deduction.logics.spans.multitrees import Constituent
from tensorparse.deduction.termination import Goal
from tensorparse.errors import InputError
from tensorparse.grammar.grammar import Grammar
from tensorparse.sparse.chart import SparseChart
from tensorparse.sparse.items import Inferences, Item, Items, Keys, take
from tensorparse.sparse.matching import DerivationPatterns
from tensorparse.structures.multitree import Multitree
from tensorparse.structures.precedence import normal_form
from tensorparse.structures.production import Link, Terminal
from tensorparse.tensors.ragged import where_true

# A cover's set of words is a row of bits, cut into columns of this many.
_BITS = 31


class LogicA(LogicC):
    """Word alignment. An entry that is empty or inactive in a component leaves words unlinked.

    A multitree has the entries side by side under one root. One that is inactive in a component
    stands under a node of its own that is empty there, so that `links()` joins no two entries.
    """

    def __init__(self, grammar: Grammar, inputs: Inputs) -> None:
        if not isinstance(grammar, Grammar) or not all(
            all(pattern.terminals) for pattern in grammar.table.patterns
        ):
            raise InputError("LogicA needs a lexicon: no production may have a nonterminal child")
        if inputs.lattices:
            raise InputError("LogicA covers every word once, which has no meaning for a lattice")
        #: A cover has the words of all components in one row. Each component takes the width of
        #: its longest input, and the positions past a shorter one count as covered.
        self.widths = [max(lengths, default=0) for lengths in inputs.lengths.T.tolist()]
        self.columns = sum(self.widths) // _BITS + 1
        super().__init__(grammar, inputs)
        name = next(name for name in grammar.start if name is not None)
        self._root_label = tuple(name if own is None else own for own in grammar.start)

    def _columns(self) -> dict[str, int | tuple[int, int]]:
        """An item whose `cover` is 1 is a set of entries, with a bit in `words` for each word."""
        return super()._columns() | {"cover": 2, "words": (2**_BITS, self.columns)}

    def axioms(self, chart: SparseChart) -> Iterator[Inferences]:
        """Those of Logic C, and for each input a cover that holds no entry yet."""
        yield from super().axioms(chart)
        sentences = torch.arange(len(self.inputs), device=self.inputs.device)
        padding = [
            torch.arange(width, device=sentences.device) >= length[:, None]
            for width, length in zip(self.widths, self.inputs.lengths.T, strict=True)
        ]
        words = self._pack(torch.cat(padding, 1))
        yield Inferences(self.layout.items(sentence=sentences, cover=1, words=words))

    def unary(self, new: Items, chart: SparseChart) -> Iterator[Inferences]:
        return super().unary(new[new.cover == 0], chart)

    def compose(self, new: Items, chart: SparseChart) -> Iterator[Inferences]:
        yield from super().compose(new[new.cover == 0], chart)
        covers, entries = new[new.cover == 1], new[self._are_entries(new)]
        words, positions = self._pack(self._covered(entries)), sum(self.widths) + 1
        # A cover meets the entries that begin at the first word which it lacks.
        next_word = self._unpack(covers.words).int().argmin(1)
        first_word = self._unpack(words).int().argmax(1)
        join = chart.join("cover")
        for pairs in (
            join.left(covers.sentence * positions + next_word, covers.ids),
            join.right(entries.sentence * positions + first_word, entries.ids, entries.size, words),
        ):
            for (cover,), (entry, size, added) in pairs:
                disjoint = where_true(((chart[cover].words & added) == 0).all(1))
                cover, entry, size, added = take((cover, entry, size, added), disjoint)
                before = chart[cover]
                after = before.replace(size=before.size + size, words=before.words | added)
                yield Inferences(after, cover, entry)

    def covers_input(self, items: Items) -> Bool[Tensor, " items"]:
        return (items.cover == 1) & (items.size == self.sizes[items.sentence])

    def has_label(self, items: Items, label: Link | None) -> Bool[Tensor, " items"]:
        return items.cover == 1 if label is None else self._entries_labelled(items, label)

    def matches(self, items: Items, label: Link | None, anywhere: bool) -> Bool[Tensor, " items"]:
        """The start over the whole input is a cover. Any other goal is a single entry."""
        if not anywhere and label in (None, self.start.link):
            return self.covers_input(items)
        entries = self._entries_labelled(items, label)
        return entries if anywhere else entries & super().covers_input(items)

    def constituents(self, items: Items) -> Bool[Tensor, " items"]:
        return super().constituents(items) & (items.cover == 0)

    def cells(self, items: Items) -> tuple[Keys, Bool[Tensor, " items"]]:
        return items.only("sentence", "size"), items.cover == 1

    def may_be_used(self, items: Items) -> Bool[Tensor, " items"] | None:
        rows = where_true(items.cover == 0)
        usable = super().may_be_used(items[rows])
        return None if usable is None else (items.cover == 1).index_put_((rows,), usable)

    def outside_estimate(self) -> Estimate:
        """Each word that no entry covers yet gets the best share of any entry that holds it."""
        inputs = self.inputs
        bounds = inputs.start.new_zeros(len(inputs), sum(self.widths), dtype=torch.float64)
        first_of_place = inputs.start.new_tensor([0, *accumulate(self.widths)])
        positions = first_of_place[inputs.place] + inputs.start
        bounds[inputs.sentence, positions] = (word_bounds(self) / GRID).ceil() * GRID
        if inputs.goals != (Goal(),):  # such a goal may leave a word out
            bounds.clamp_(min=0)

        def estimate(items: Items) -> Float64[Tensor, " items"]:
            in_entry = self._covered(items) & self.constituents(items)[:, None]
            covered = in_entry | self._unpack(items.words)[:, : bounds.shape[1]]
            return bounds[items.sentence].masked_fill_(covered, 0).sum(1)

        return estimate

    def describe(self, item: Item) -> Constituent | None:
        return None if item.cover else super().describe(item)

    def build(
        self, item: Item, axiom: int | None, left: tuple[Any, ...], right: tuple[Any, ...]
    ) -> tuple[Any, ...]:
        """An entry makes its tree and its d-spans. The last cover puts them all under one root."""
        parts = super().build(item, axiom, left, right)
        if not item.cover:
            entry = self.describe(item) if item.label < self.written_labels else None
            return (*parts, entry.spans) if entry else parts
        if item.size < sum(self.inputs.listed_lengths[item.sentence]):
            return parts
        trees, spans = parts[::2], parts[1::2]  # the entries' pairs have been laid end to end
        arrays = []
        for place in range(len(self.widths)):
            pieces = [
                (interval, index)
                for index, dspans in enumerate(spans, 1)
                for interval in dspans[place].intervals or [(0, 0)]
            ]
            arrays.append((tuple(index for _, index in sorted(pieces)),))
        children = [self._active_everywhere(tree) for tree in trees]
        return (Multitree(self._root_label, *normal_form(tuple(arrays), children)),)

    def add_tree(self, sentence: int, tree: Multitree, patterns: DerivationPatterns) -> int | None:
        if tree.children and all(isinstance(child, Terminal) for child in tree.children):
            return super().add_tree(sentence, tree, patterns)  # a single entry
        if tree.label not in (self._root_label, self.start.link) or any(
            len(array) != 1 for array in tree.arrays
        ):
            return None
        entries = _entries_with_positions(tree)
        if entries is None:
            return None
        cover = patterns.inference(sentence)
        # Cover takes the entries in the order of their first words.
        for entry, words in sorted(entries, key=lambda pair: min(pair[1])):
            positions = [position for _, position in words]
            added = self.tree_patterns.add(sentence, entry, patterns, positions)
            if added is None:
                return None
            cover = patterns.inference(sentence, cover, added)
        return cover

    def _active_everywhere(self, entry: Multitree) -> Multitree:
        """The entry; or if it is inactive in a component, a node above it that is empty there."""
        if None not in entry.label:
            return entry
        arrays = tuple(((1,),) * len(array) if array else ((),) for array in entry.arrays)
        return Multitree(self._root_label, arrays, (entry,))

    def _entries_labelled(self, items: Items, label: Link | None) -> Bool[Tensor, " items"]:
        rows = where_true(self._are_entries(items))
        labelled = super().has_label(items[rows], label)
        return torch.zeros_like(items.size, dtype=torch.bool).index_put_((rows,), labelled)

    def _are_entries(self, items: Items) -> Bool[Tensor, " items"]:
        """The matches of the lexicon's entries that a cover may take.

        An empty piece matches at every node; it counts only where the piece before it ends, or at
        the first node. Words in different pieces must have a gap between them.
        """
        entries = self.constituents(items) & (items.size > 0)
        for place in range(len(self.widths)):
            begins, ends = self.boundaries(items, place)
            previous_ends = torch.nn.functional.pad(ends, (1, 0))[:, :-1]
            after_a_gap = (begins > previous_ends) | (previous_ends == 0)
            in_its_place = (begins == previous_ends) | (ends == 0)
            entries &= torch.where(begins < ends, after_a_gap, in_its_place).all(1)
        return entries

    def _covered(self, items: Items) -> Bool[Tensor, "items words"]:
        """Which words lie in the items' d-spans."""
        covered = []
        for place, width in enumerate(self.widths):
            begins, ends = self.boundaries(items, place)
            words = torch.arange(width, device=begins.device)
            covered.append(((begins[..., None] <= words) & (words < ends[..., None])).any(1))
        return torch.cat(covered, 1)

    def _pack(self, words: Bool[Tensor, "items words"]) -> Int64[Tensor, "items columns"]:
        padded = torch.nn.functional.pad(words.long(), (0, self.columns * _BITS - words.shape[1]))
        bits = rearrange(padded, "item (column bit) -> item column bit", bit=_BITS)
        return (bits << torch.arange(_BITS, device=words.device)).sum(2)

    def _unpack(self, columns: Int64[Tensor, "items columns"]) -> Bool[Tensor, "items words"]:
        bits = (columns[..., None] >> torch.arange(_BITS, device=columns.device)) & 1
        return rearrange(bits, "item column bit -> item (column bit)") == 1


def _entries_with_positions(
    root: Multitree,
) -> list[tuple[Multitree, list[tuple[int, int]]]] | None:
    """The entries of a flat multitree, each with the component and position of its words."""
    entries = []
    for child in root.children:
        if isinstance(child, Multitree) and len(child.children) == 1:  # see `_active_everywhere`
            (only,) = child.children
            child = only if isinstance(only, Multitree) else child
        if isinstance(child, Terminal) or not child.children:
            return None
        if not all(isinstance(word, Terminal) for word in child.children):
            return None
        entries.append(child)
    words = (
        (node.component, dspans[node.component].boundaries[0])
        for node, dspans in root.spans()
        if isinstance(node, Terminal)
    )
    return [(entry, [next(words) for _ in entry.children]) for entry in entries]
