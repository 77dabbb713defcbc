"""Productions indexed by their input side, so that a batch costs what its matching rules cost."""

import copy
from collections.abc import Generator, Iterator
from typing import NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import torch
from jaxtyping import Bool, Int64, Shaped
from torch import Tensor

from tensorparse.errors import InputError
from tensorparse.grammar.binarization import EMPTY, InputSide, input_side
from tensorparse.runtime.interruption import Interruption, check_limits
from tensorparse.structures.production import COPY, Name
from tensorparse.structures.table import ProductionTable
from tensorparse.tensors.ragged import (
    Groups,
    number_rows,
    prefix_sums,
    ranges,
    starts_of,
    where_true,
)

#: Binarizing is quadratic in a production's slots, and an item has two columns for each piece.
MOST_SLOTS, MOST_PIECES = 1_000, 64

# What a bundle may still lack, from the least serious to the most.
_NOTHING, _A_LABEL, _A_WORD = range(3)
# The place of a slot that holds a label, and so no word of any input component.
_NO_PLACE = -1
# One step of indexing reads this many patterns.
_PATTERNS_PER_STEP = 2**10

IntOrTensor = TypeVar("IntOrTensor", int, Tensor)

# By table and input components: the finished indexes, and those that a limit interrupted.
_INDEXES: WeakKeyDictionary[ProductionTable, dict[tuple[int, ...], "RuleIndex"]]
_INDEXES = WeakKeyDictionary()
_UNFINISHED: WeakKeyDictionary[ProductionTable, dict[tuple[int, ...], "_IndexInProgress"]]
_UNFINISHED = WeakKeyDictionary()


class _IndexInProgress(NamedTuple):
    index_so_far: "RuleIndex"
    remaining_steps: Iterator[None]


class _SideLayouts(NamedTuple):
    """The input side of each pattern. The last two lists run over the slots of all patterns."""

    sides: list[InputSide]  # the distinct ones
    side_numbers: list[int]
    sizes: list[int]
    children: list[int]  # the child that fills the slot, or `EMPTY`
    places: list[int]  # which input the slot's word is in, or `_NO_PLACE`


class RuleIndex:
    """The *bundles* of a grammar: its productions grouped by left-hand side and input side.

    The chart treats a bundle as one grammar term, whose value is the sum of its productions'.

    A *slot* is a position on the input side that the chart must fill, as `InputSide` describes.
    A *symbol* is what fills one. The labels of the table come first. After them, each word has
    one symbol in each input component; the empty string counts as the word after the table's last.

    Bundle b has the left-hand side `lhs[b]` and the side `sides[side[b]]`. `slots` groups its
    symbols, and `productions` its productions. Each production has a *mark*, a number that the
    caller gives to keep productions apart, and those of bundle b all have `mark[b]`.

    An *anchor* is a bundle's rarest symbol: the bundle is looked at once that one is available.
    """

    def __init__(self, inputs: tuple[int, ...], marks: Shaped[Tensor, " P"]) -> None:
        """An index is empty until `_build` has run, so use `of`."""
        self.inputs, self.marks = inputs, marks.clone()

    @classmethod
    def of(
        cls, table: ProductionTable, inputs: tuple[int, ...], marks: Shaped[Tensor, " P"]
    ) -> "RuleIndex":
        """The index of `table`, built once.

        If a limit interrupts this, the next call goes on from there. So a limit that is shorter
        than the indexing does not end every parse.
        """
        finished, unfinished = _INDEXES.setdefault(table, {}), _UNFINISHED.setdefault(table, {})
        if (known := finished.get(inputs)) is not None and known._has_marks(marks):
            return known
        work = unfinished.pop(inputs, None)
        if work is None or not work.index_so_far._has_marks(marks):
            index = cls(inputs, marks)
            # The steps get a shallow copy: holding the table itself would keep it alive forever.
            work = _IndexInProgress(index, index._build(copy.copy(table)))
        try:
            for _ in work.remaining_steps:
                check_limits()
        except Interruption:
            unfinished[inputs] = work
            raise
        finished[inputs] = work.index_so_far
        return work.index_so_far

    def _has_marks(self, marks: Shaped[Tensor, " P"]) -> bool:
        return self.marks.dtype == marks.dtype and self.marks.equal(marks)

    def _build(self, table: ProductionTable) -> Iterator[None]:
        """Fill the index in. It can be interrupted at each `yield`."""
        inputs, marks = self.inputs, self.marks.long()
        self.labels, self.empty_word = len(table.labels), len(table.words)
        self.word_ids: dict[Name, int] = {word: index for index, word in enumerate(table.words)}
        self.label_ids = {label: index for index, label in enumerate(table.labels)}
        fan_outs = [[label.fan_outs[d] for d in inputs] for label in table.labels]
        self.fan_outs = table.lhs.new_tensor(fan_outs).view(self.labels, len(inputs))
        layouts = yield from _side_layouts(table, inputs)
        self.sides = layouts.sides
        self.has_empty_strings = any(side.empty_slots for side in self.sides)
        sides = table.lhs.new_tensor(layouts.side_numbers)[table.pattern]
        offsets, slots = yield from self._slot_symbols(table, layouts)

        self.bundle_of, first = yield from _number_lists(offsets, slots, table.lhs, sides, marks)
        yield
        self.productions = Groups.by(self.bundle_of, len(first))
        self.lhs, self.side, self.mark = table.lhs[first], sides[first], marks[first]
        yield
        sizes = offsets.diff()[first]
        owners, entries = ranges(offsets[first], sizes)
        self.slots = Groups(prefix_sums(sizes), slots[entries])
        yield

        # A label that covers no input is loaded on demand, so it never holds a bundle back.
        symbols = self.symbol(self.empty_word + 1, 0)
        self._is_output_only = torch.zeros(symbols, dtype=torch.bool, device=slots.device)
        self._is_output_only[: self.labels] = self.fan_outs.sum(1) == 0
        self._has_output_only = any(not any(row) for row in fan_outs)
        self._by_lhs = Groups.by(self.lhs, self.labels)
        anchors = self._anchors(owners)
        yield
        self._by_anchor = Groups.by(anchors, symbols + 1)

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
        if self._has_output_only:
            unloaded = self._is_output_only.clone()
            _, slots = self.slots.expand(torch.cat(chosen))
            wanted = torch.cat([slots, words.new_tensor(goals)])
            while True:
                wanted = wanted[unloaded[wanted]].unique()
                if not len(wanted):
                    break
                unloaded[wanted] = False
                _, loaded = self._by_lhs.expand(wanted)
                chosen.append(loaded)
                _, wanted = self.slots.expand(loaded)
        return torch.cat(chosen).sort().values

    def _derivable(self, words: Int64[Tensor, " words"]) -> list[Tensor]:
        """The bundles that cover some input, in rounds: each needs labels from the one before."""
        # The empty string, and the word that copies any other, are there in every input.
        always = [self.empty_word]
        if COPY in self.word_ids:
            always.append(self.word_ids[COPY])
        extra = [self.symbol(word, place) for word in always for place in range(len(self.inputs))]
        known_words = words[words < len(self._is_output_only)]
        # The symbols that have just become available, and the bundles that still lack a label.
        frontier = torch.cat([known_words, words.new_tensor(extra)]).unique()
        waiting = frontier[:0]
        available = self._is_output_only.clone()
        chosen = [waiting]
        while len(frontier):
            check_limits()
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

    def _slot_symbols(
        self, table: ProductionTable, layouts: _SideLayouts
    ) -> Generator[None, None, tuple[Int64[Tensor, " P+1"], Int64[Tensor, " slots"]]]:
        """The symbols in each production's slots, as a ragged list: offsets, and then symbols."""
        tensor = table.lhs.new_tensor
        pattern_sizes = tensor(layouts.sizes)
        sizes = pattern_sizes[table.pattern]
        owners, entries = ranges(starts_of(pattern_sizes)[table.pattern], sizes)
        yield
        children, places = tensor(layouts.children)[entries], tensor(layouts.places)[entries]
        yield
        # Position -1 of this vector holds the empty string.
        labels_and_words = torch.cat([table.symbols, tensor([self.empty_word])])
        positions = torch.where(children == EMPTY, -1, table.offsets[owners] + children)
        fillers = labels_and_words[positions]
        yield
        symbols = torch.where(places == _NO_PLACE, fillers, self.symbol(fillers, places))
        return prefix_sums(sizes), symbols

    def _anchors(self, owners: Int64[Tensor, " slots"]) -> Int64[Tensor, " bundles"]:
        """Each bundle's rarest word, or else its rarest label; one past the symbols for neither."""
        slots, count = self.slots.members, len(self._is_output_only)
        uses = torch.bincount(slots, minlength=count)
        uses[: self.labels] += len(slots)  # so that any word counts as rarer than any label
        order = uses.argsort(stable=True)
        ranks = order.argsort().masked_fill_(self._is_output_only, count)
        rarest = torch.full_like(self.lhs, count).scatter_reduce_(0, owners, ranks[slots], "amin")
        return torch.cat([order, order.new_tensor([count])])[rarest]


def _side_layouts(
    table: ProductionTable, inputs: tuple[int, ...]
) -> Generator[None, None, _SideLayouts]:
    numbers: dict[InputSide, int] = {}
    layouts = _SideLayouts([], [], [], [], [])
    for number, pattern in enumerate(table.patterns):
        if number % _PATTERNS_PER_STEP == 0:
            yield
        side, children = input_side(pattern, inputs)
        if len(children) > MOST_SLOTS or sum(map(len, side.arrays)) > MOST_PIECES:
            # A table may list a pattern that no production has.
            for production in table.productions(where_true(table.pattern == number)[:1]):
                raise InputError(
                    f"the parser takes a production of at most {MOST_SLOTS:,} symbols and a "
                    f"fan-out of {MOST_PIECES} in its inputs: {str(production):.100}"
                )
        layouts.side_numbers.append(numbers.setdefault(side, len(numbers)))
        layouts.sizes.append(len(children))
        layouts.children.extend(children)
        place_of_slot = {
            slot: place
            for place, array in enumerate(side.arrays)
            for piece in array
            for slot in piece
        }
        for slot, is_word in enumerate(side.terminals, 1):
            layouts.places.append(place_of_slot[slot] if is_word else _NO_PLACE)
    return layouts._replace(sides=list(numbers))


def _number_lists(
    offsets: Int64[Tensor, " rows+1"],
    entries: Int64[Tensor, " entries"],
    *columns: Shaped[Tensor, " rows"],
) -> Generator[None, None, tuple[Int64[Tensor, " rows"], Int64[Tensor, " distinct"]]]:
    """`number_rows` for rows that end in a list, whose length follows from the columns.

    Each step tells the rows apart by one more position of their lists, and gives those that reach
    so far numbers that have not been used before.
    """
    yield
    numbers, first = number_rows(*columns)
    used_numbers, sizes = len(first), offsets.diff()
    position = 0
    longer = where_true(sizes > position)
    while len(longer):
        yield
        finer, first = number_rows(numbers[longer], entries[offsets[longer] + position])
        numbers[longer] = finer + used_numbers
        used_numbers += len(first)
        position += 1
        longer = longer[sizes[longer] > position]
    yield
    return number_rows(numbers)
