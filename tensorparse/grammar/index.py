"""Productions indexed by their input side, so that a batch costs what its matching rules cost."""

from itertools import accumulate
from typing import TypeVar
from weakref import WeakKeyDictionary

import torch
from jaxtyping import Bool, Int64, Shaped
from torch import Tensor

from tensorparse.errors import InputError
from tensorparse.grammar.binarization import EMPTY, InputSide, input_side
from tensorparse.structures.production import COPY, Name
from tensorparse.structures.table import ProductionTable
from tensorparse.tensors.ragged import Groups, number_rows, prefix_sums, ranges, where_true

#: Binarizing is quadratic in a production's slots, and an item has two columns for each piece.
MOST_SLOTS, MOST_PIECES = 1_000, 64

# The worst that a bundle still lacks.
_NOTHING, _A_LABEL, _A_WORD = range(3)

IntOrTensor = TypeVar("IntOrTensor", int, Tensor)

_INDEXES: WeakKeyDictionary[ProductionTable, dict[tuple[int, ...], "RuleIndex"]]
_INDEXES = WeakKeyDictionary()


class RuleIndex:
    """The *bundles* of a grammar: its productions grouped by left-hand side and input side.

    The chart treats a bundle as one grammar term, whose value is the sum of its productions'.

    A *symbol* is what fills a slot. The labels of the table come first. After them, each word has
    one symbol in each input component; the empty string counts as the word after the table's last.

    Bundle b has the left-hand side `lhs[b]`, the side `sides[side[b]]` and the mark `mark[b]`.
    `slots` groups its symbols, and `productions` its productions. An *anchor* is a bundle's rarest
    symbol: the bundle is looked at only once that one is available.
    """

    def __init__(
        self, table: ProductionTable, inputs: tuple[int, ...], marks: Shaped[Tensor, " P"]
    ) -> None:
        self.inputs, self.marks = inputs, marks.clone()
        self.labels, self.empty_word = len(table.labels), len(table.words)
        self.word_ids: dict[Name, int] = {word: index for index, word in enumerate(table.words)}
        self.label_ids = {label: index for index, label in enumerate(table.labels)}
        fan_outs = [[label.fan_outs[d] for d in inputs] for label in table.labels]
        self.fan_outs = table.lhs.new_tensor(fan_outs).view(self.labels, len(inputs))
        self.sides, sides, offsets, slots = self._input_sides(table)
        self.has_empty_strings = any(side.empty_slots for side in self.sides)

        bundles, first = _number_lists(offsets, slots, table.lhs, sides, marks.long())
        self.productions = Groups.by(bundles, len(first))
        self.bundle_of = bundles
        self.lhs, self.side, self.mark = table.lhs[first], sides[first], marks[first].long()
        sizes = offsets.diff()[first]
        owners, entries = ranges(offsets[first], sizes)
        self.slots = Groups(prefix_sums(sizes), slots[entries])

        # What covers no input is loaded on demand, so it never holds a bundle back.
        symbols = self.symbol(self.empty_word + 1, 0)
        self._unplaced = torch.zeros(symbols, dtype=torch.bool, device=slots.device)
        self._unplaced[: self.labels] = self.fan_outs.sum(1) == 0
        self._has_unplaced = any(not any(row) for row in fan_outs)
        self._by_lhs = Groups.by(self.lhs, self.labels)
        self._by_anchor = Groups.by(self._anchors(owners), symbols + 1)

    @classmethod
    def of(
        cls, table: ProductionTable, inputs: tuple[int, ...], marks: Shaped[Tensor, " P"]
    ) -> "RuleIndex":
        """The index of `table`, built once. Productions with different marks are never bundled."""
        indexes = _INDEXES.setdefault(table, {})
        known = indexes.get(inputs)
        if known is None or known.marks.dtype != marks.dtype or not known.marks.equal(marks):
            indexes[inputs] = cls(table, inputs, marks)
        return indexes[inputs]

    def symbol(self, word: IntOrTensor, place: IntOrTensor | int) -> IntOrTensor:
        """The symbol of a word in the input component `inputs[place]`."""
        return word * len(self.inputs) + place + self.labels

    def matching(
        self, words: Int64[Tensor, " words"], goals: list[int]
    ) -> Int64[Tensor, " chosen"]:
        """The bundles that can be derived bottom-up from the symbols `words`, in order.

        Output-only bundles are loaded only where such a bundle or one of the labels `goals` asks
        for them, which is the paper's Load-Compose macro.
        """
        chosen = self._derivable(words)
        if self._has_unplaced:
            unloaded = self._unplaced.clone()
            _, slots = self.slots.expand(torch.cat(chosen))
            wanted = torch.cat([slots, words.new_tensor(goals)])
            while len(wanted := wanted[unloaded[wanted]].unique()):
                unloaded[wanted] = False
                _, loaded = self._by_lhs.expand(wanted)
                chosen.append(loaded)
                _, wanted = self.slots.expand(loaded)
        return torch.cat(chosen).sort().values

    def _derivable(self, words: Int64[Tensor, " words"]) -> list[Tensor]:
        """The bundles that cover some input, in rounds: each needs labels from the one before."""
        always = [self.empty_word]
        if COPY in self.word_ids:
            always.append(self.word_ids[COPY])
        extra = [self.symbol(word, place) for word in always for place in range(len(self.inputs))]
        frontier = torch.cat([words[words < len(self._unplaced)], words.new_tensor(extra)]).unique()
        available = self._unplaced.clone()
        waiting = frontier[:0]
        chosen = [waiting]
        while len(frontier):
            available.index_fill_(0, frontier, True)
            _, anchored = self._by_anchor.expand(frontier)
            waiting = torch.cat([waiting, anchored])
            owners, slots = self.slots.expand(waiting)
            # A bundle that lacks a label may get it later; one that lacks a word never will.
            lacks = torch.where(slots < self.labels, _A_LABEL, _A_WORD).mul_(~available[slots])
            lacks = torch.zeros_like(waiting).scatter_reduce_(0, owners, lacks, "amax")
            chosen.append(waiting[lacks == _NOTHING])
            waiting = waiting[lacks == _A_LABEL]
            derived = torch.zeros_like(available).index_fill_(0, self.lhs[chosen[-1]], True)
            frontier = where_true(derived & ~available)
        return chosen

    def copies(self, symbols: Int64[Tensor, " symbols"]) -> Bool[Tensor, " symbols"]:
        """Which symbols are the reserved word that matches any input word."""
        if COPY not in self.word_ids:
            return torch.zeros_like(symbols, dtype=torch.bool)
        first = self.symbol(self.word_ids[COPY], 0)
        return (symbols >= first) & (symbols < first + len(self.inputs))

    def _input_sides(
        self, table: ProductionTable
    ) -> tuple[
        list[InputSide], Int64[Tensor, " P"], Int64[Tensor, " P+1"], Int64[Tensor, " slots"]
    ]:
        """The distinct sides, each production's side, and its slots' symbols as a ragged list."""
        numbers: dict[InputSide, int] = {}
        side_numbers, sizes, places = [], [], []
        sources: list[int] = []
        for number, pattern in enumerate(table.patterns):
            side, children = input_side(pattern, self.inputs)
            if len(children) > MOST_SLOTS or sum(map(len, side.arrays)) > MOST_PIECES:
                for production in table.productions(where_true(table.pattern == number)[:1]):
                    raise InputError(
                        f"the parser takes a production of at most {MOST_SLOTS:,} symbols and a "
                        f"fan-out of {MOST_PIECES} in its inputs: {str(production):.100}"
                    )
            side_numbers.append(numbers.setdefault(side, len(numbers)))
            sizes.append(len(children))
            sources += children
            place = {i: k for k, array in enumerate(side.arrays) for piece in array for i in piece}
            places += [place[i] if word else -1 for i, word in enumerate(side.terminals, 1)]
        tensor = table.lhs.new_tensor
        counts = tensor(sizes)[table.pattern]
        owners, entries = ranges(tensor(list(accumulate(sizes, initial=0)))[table.pattern], counts)
        source, place_of_word = tensor(sources)[entries], tensor(places)[entries]
        children_or_empty = torch.cat([table.symbols, tensor([self.empty_word])])
        names = children_or_empty[torch.where(source == EMPTY, -1, table.offsets[owners] + source)]
        slots = torch.where(place_of_word < 0, names, self.symbol(names, place_of_word))
        return list(numbers), tensor(side_numbers)[table.pattern], prefix_sums(counts), slots

    def _anchors(self, owners: Int64[Tensor, " slots"]) -> Int64[Tensor, " bundles"]:
        """Each bundle's rarest word, or else its rarest label; one past the symbols for neither."""
        slots, count = self.slots.members, len(self._unplaced)
        uses = torch.bincount(slots, minlength=count)
        uses[: self.labels] += len(slots)
        order = uses.argsort(stable=True)
        ranks = order.argsort().masked_fill_(self._unplaced, count)
        rarest = torch.full_like(self.lhs, count).scatter_reduce_(0, owners, ranks[slots], "amin")
        return torch.cat([order, order.new_tensor([count])])[rarest]


def _number_lists(
    offsets: Int64[Tensor, " rows+1"],
    entries: Int64[Tensor, " entries"],
    *columns: Shaped[Tensor, " rows"],
) -> tuple[Int64[Tensor, " rows"], Int64[Tensor, " distinct"]]:
    """`number_rows` for rows that end in a list, whose length follows from the columns."""
    numbers, first = number_rows(*columns)
    count, sizes = len(first), offsets.diff()
    longer, position = where_true(sizes > 0), 0
    while len(longer):
        finer, first = number_rows(numbers[longer], entries[offsets[longer] + position])
        numbers[longer] = finer + count
        count, position = count + len(first), position + 1
        longer = longer[sizes[longer] > position]
    return number_rows(numbers)
