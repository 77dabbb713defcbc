"""How to take one right-hand side apart into binary steps of low fan-out.

Only the input components matter: a translator keeps no output spans, so any bracketing will do
for the outputs. The work here is done once for each pattern, not for each production.
"""

from functools import cache, lru_cache
from itertools import combinations, pairwise
from typing import NamedTuple

from tensorparse.structures.precedence import PrecedenceArrayVector
from tensorparse.structures.table import Pattern

#: The source of a slot that stands for an empty piece rather than for a child.
EMPTY = -1
# Up to this many groups that cannot merge for free, every bracketing is tried.
_EXHAUSTIVE = 8


class InputSide(NamedTuple):
    """A pattern as the input sees it. Its slots are what the chart must supply.

    They are the links, the input words, and an empty string for each empty piece. Links that are
    active only in the outputs come last, and stand in no array.
    """

    arrays: PrecedenceArrayVector
    terminals: tuple[bool, ...]  # for each slot, whether it is a word or an empty string
    empty_slots: tuple[int, ...] = ()  # counted from 0

    @property
    def children(self) -> int:
        """How many slots hold a child of the production."""
        return len(self.terminals) - len(self.empty_slots)


class BinaryStep(NamedTuple):
    """Two operands composed. Operands count the slots first and then the results of steps."""

    left: int
    right: int
    shape: PrecedenceArrayVector  # over the indexes 1 and 2
    height: int  # in the binary tree, where a slot has 0


class BinarizationPlan(NamedTuple):
    """A binary tree over the slots of a side."""

    steps: tuple[BinaryStep, ...]  # the last one gives the parent
    leaves: tuple[int, ...]  # the slots from left to right in the binary tree


@lru_cache(maxsize=2**16)
def input_side(pattern: Pattern, inputs: tuple[int, ...]) -> tuple[InputSide, tuple[int, ...]]:
    """The side of `pattern` in the components `inputs`, and the child (from 0) in each slot."""
    # From a child's index to its slot. Both count from 1, and slots go in order of appearance.
    slots: dict[int, int] = {}

    def slot(index: int) -> int:
        return slots.setdefault(index, len(slots) + 1)

    def renumber(piece: tuple[int, ...]) -> tuple[int, ...]:
        if not piece:  # an empty string gets a new index, of 0 or less so that it is no child's
            return (slot(-len(slots)),)
        return tuple(map(slot, piece))

    arrays = tuple(tuple(map(renumber, pattern.arrays[component])) for component in inputs)
    for index, terminal in enumerate(pattern.terminals, 1):
        if not terminal:  # a link that is active only in the outputs has no slot yet
            slot(index)
    sources = tuple(max(index - 1, EMPTY) for index in slots)
    terminals = tuple(source == EMPTY or pattern.terminals[source] for source in sources)
    empty_slots = tuple(number for number, source in enumerate(sources) if source == EMPTY)
    return InputSide(arrays, terminals, empty_slots), sources


@lru_cache(maxsize=2**16)
def gathered_children(pattern: Pattern, inputs: tuple[int, ...]) -> tuple[int, ...]:
    """The children of a pattern (from 0) that the chart gathers, in its order."""
    side, sources = input_side(pattern, inputs)
    return tuple(sources[slot] for slot in binarize(side).leaves if sources[slot] != EMPTY)


@lru_cache(maxsize=2**16)
def binarize(side: InputSide) -> BinarizationPlan:
    """A bracketing of the slots.

    >>> crossed = InputSide((((1, 2, 3, 4),), ((3, 1, 4, 2),)), (False,) * 4)
    >>> max(sum(map(len, step.shape)) for step in binarize(crossed).steps)
    3

    A merge whose fan-out is no more than that of its wider operand never harms the rest, so those
    come first: words with words, then words with links, then from the left, which lets
    productions share their prefixes. Two children meet in the last step, where a bilexical
    grammar needs the heads of both.
    """
    bracketing = _SlotMerger(side)
    if side.empty_slots and side.children == 2:
        # The first child takes all the empty strings, so that the second comes in the last step.
        operand = min(set(bracketing.groups) - set(side.empty_slots))
        for empty in side.empty_slots:
            operand = bracketing.merge(operand, empty)
    while len(bracketing.groups) > 1:
        if pair := bracketing.free_pair():
            bracketing.merge(*pair)
        elif len(bracketing.groups) <= _EXHAUSTIVE:
            bracketing.merge_optimally()
        else:
            bracketing.merge(*min(bracketing.neighbours(), key=bracketing.merged_fan_out))
    leaves: tuple[int, ...] = ()
    if bracketing.groups:  # a side may have no slot at all
        (root,) = bracketing.groups.values()
        leaves = root.leaves
    return BinarizationPlan(tuple(bracketing.steps), leaves)


class _SlotGroup(NamedTuple):
    """An operand: one slot, or several that have been merged."""

    # A bit for each position in the arrays. An unused bit lies between two pieces, so that each
    # run of set bits is one piece of the operand.
    positions: int
    leaves: tuple[int, ...]
    links: int  # how many of the leaves are links
    height: int


def _fan_out(positions: int) -> int:
    """The number of runs of set bits."""
    return (positions & ~(positions << 1)).bit_count()


class _SlotMerger:
    """The operands that are not merged yet, and the steps so far."""

    def __init__(self, side: InputSide) -> None:
        self.side = side
        self.steps: list[BinaryStep] = []
        # For each piece, its component and the operand at each of its positions.
        self.pieces = [
            (component, [index - 1 for index in piece])
            for component, array in enumerate(side.arrays)
            for piece in array
        ]
        positions = [0] * len(side.terminals)
        bit = 0
        for _, piece in self.pieces:
            for slot in piece:
                positions[slot] |= 1 << bit
                bit += 1
            bit += 1
        self.groups = {
            slot: _SlotGroup(positions[slot], (slot,), int(not terminal), 0)
            for slot, terminal in enumerate(side.terminals)
        }

    def neighbours(self) -> list[tuple[int, int]]:
        """The pairs of operands that touch, or else any that follow each other."""
        touching = [pair for _, piece in self.pieces for pair in pairwise(piece)]
        return touching or list(pairwise(self.groups))

    def merged_fan_out(self, pair: tuple[int, int]) -> int:
        """The pieces that two operands would have as one, over all input components."""
        return _fan_out(self.groups[pair[0]].positions | self.groups[pair[1]].positions)

    def free_pair(self) -> tuple[int, int] | None:
        """The pair to merge next, if some merge does not raise the fan-out."""
        output_only = [operand for operand, group in self.groups.items() if not group.positions]
        if len(output_only) > 1:
            return output_only[0], output_only[1]
        if len(self.groups) == 2:
            first, second = self.groups
            return first, second
        free = [
            pair
            for pair in self.neighbours()
            if self.merged_fan_out(pair) <= max(_fan_out(self.groups[k].positions) for k in pair)
        ]
        return min(free, key=self._order_of_merging, default=None)

    def _order_of_merging(self, pair: tuple[int, int]) -> tuple[bool, bool]:
        """A sort key: words with words, then words with links, and then links with links."""
        groups = [self.groups[operand] for operand in pair]
        has_a_link = any(group.links for group in groups)
        has_only_links = all(group.links == len(group.leaves) for group in groups)
        return has_a_link, has_only_links

    def merge(self, left: int, right: int) -> int:
        """Add the step that composes two operands, and return the operand that it makes."""
        if min(self.groups[right].leaves) < min(self.groups[left].leaves):
            left, right = right, left
        merged = len(self.side.terminals) + len(self.steps)
        # In each piece, every run of the two operands becomes one piece of the merged operand. The
        # runs make the step's shape.
        shape: list[list[list[int]]] = [[] for _ in self.side.arrays]
        for component, piece in self.pieces:
            rest: list[int] = []
            for operand in piece:
                if operand not in (left, right):
                    rest.append(operand)
                    continue
                if not rest or rest[-1] != merged:  # a new run
                    rest.append(merged)
                    shape[component].append([])
                shape[component][-1].append(1 if operand == left else 2)
            piece[:] = rest
        a, b = self.groups.pop(left), self.groups.pop(right)
        height = max(a.height, b.height) + 1
        self.groups[merged] = _SlotGroup(
            a.positions | b.positions, a.leaves + b.leaves, a.links + b.links, height
        )
        arrays = tuple(tuple(map(tuple, array)) for array in shape)
        self.steps.append(BinaryStep(left, right, arrays, height))
        return merged

    def merge_optimally(self) -> None:
        """Finish with the least fan-out, and among those the fewest free boundaries in a step."""
        Operands = tuple[int, ...]
        positions = {operand: group.positions for operand, group in self.groups.items()}

        @cache
        def fan_out(operands: Operands) -> int:
            return _fan_out(sum(positions[operand] for operand in operands))

        @cache
        def best(operands: Operands) -> tuple[int, int, Operands, Operands]:
            """The widest fan-out and the most boundaries in any step, and the two halves."""
            if len(operands) == 1:
                return 0, 0, operands, operands
            options = []
            for size in range(1, len(operands)):
                for right in combinations(operands[1:], size):
                    left = tuple(operand for operand in operands if operand not in right)
                    left_widest, left_hardest, _, _ = best(left)
                    right_widest, right_hardest, _, _ = best(right)
                    widest = max(fan_out(left), fan_out(right), left_widest, right_widest)
                    boundaries = fan_out(left) + fan_out(right) + fan_out(operands)
                    hardest = max(boundaries, left_hardest, right_hardest)
                    options.append((widest, hardest, left, right))
            return min(options)

        def build(operands: Operands) -> int:
            if len(operands) == 1:
                return operands[0]
            _, _, left, right = best(operands)
            return self.merge(build(left), build(right))

        build(tuple(self.groups))
