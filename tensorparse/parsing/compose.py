"""Compose, for rules of any shape at once.

    [Y; τ]    [Z; σ]    X ⇒ ⋈[τ ≀ σ](Y Z)
    -------------------------------------
                 [X; τ + σ]

A shape says which boundaries the two children share, and where the parent's come from. So both
the key of the join and the key of the parent are sums of one part from each child, and an inference
costs a few gathers and additions whatever its fan-out.

One child of each rule *requests* the other, under the other's label and the shared boundaries.
The other child *offers* itself under the same key, once for all the rules that ask for it.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import torch
from jaxtyping import Int64
from torch import Tensor

from tensorparse.grammar.normal_form import Rules
from tensorparse.sparse.chart import Chart
from tensorparse.sparse.items import Inferences, Items, Keys, Layout, take
from tensorparse.sparse.join import CHUNK, Join
from tensorparse.structures.precedence import PrecedenceArrayVector
from tensorparse.structures.ragged import Groups, number_rows, ranges_in_chunks, where_true

LEFT, RIGHT = 0, 1


class Shape(NamedTuple):
    """A precedence array vector, and in a bilexical rule the head-child in each component."""

    arrays: PrecedenceArrayVector
    heads: tuple[int, ...] = ()


class Compose:
    """The binary rules of one batch.

    `first_piece[place]` is where a component's intervals start among an item's `spans`.
    `head_strides` says what a bilexical term adds for each head, and then for each dependent.
    `abundance` guesses how many items each label will have: the scarcer child requests.
    """

    def __init__(
        self,
        rules: Rules,
        shapes: list[Shape],
        layout: Layout,
        first_piece: list[int],
        head_strides: list[int],
        abundance: Tensor,
    ) -> None:
        self.layout = layout
        wirings = [_wire(shape, first_piece) for shape in shapes]
        shared = max((len(wiring.shared) for wiring in wirings), default=0)
        nodes, _ = layout.columns["spans"]  # type: ignore[misc]
        keys = Layout(
            shared=(nodes, shared), sentence=layout.columns["sentence"], slot=len(rules.parent)
        )
        self.key_words = keys.words
        parts = [
            _strides(wiring, shape, side, keys, layout, head_strides)
            for wiring, shape in zip(wirings, shapes, strict=True)
            for side in (LEFT, RIGHT)
        ]
        outputs = keys.words + layout.words + 1
        strides = rules.parent.new_tensor(parts).view(-1, outputs, len(_fields(layout)))

        self.directions = []
        requester = (abundance[rules.right] < abundance[rules.left]).long()
        for side in (LEFT, RIGHT):
            own = Rules(*take(rules, where_true(requester == side)))
            if len(own.parent) == 0:
                continue
            asking, asked = (own.left, own.right) if side == LEFT else (own.right, own.left)
            slots, first = number_rows(own.shape, asked)
            slot_keys = keys.items(slot=slots).keys
            parents = layout.items(label=own.parent).keys
            requests = _Rows(
                asking, 2 * own.shape + side, (*slot_keys, *parents, own.term), strides, abundance
            )
            none = (torch.zeros_like(first),) * (layout.words + 1)
            roles = 2 * own.shape[first] + 1 - side
            offers = _Rows(
                asked[first], roles, (*take(slot_keys, first), *none), strides, abundance
            )
            self.directions.append((requests, offers) if side == LEFT else (offers, requests))

    def __call__(self, new: Items, chart: Chart) -> Iterator[Inferences]:
        columns = [new.size[:, None], new.sentence[:, None], new.spans]
        fields = torch.cat(columns + ([new.heads] if "heads" in self.layout.columns else []), 1)
        for direction, sides in enumerate(self.directions):
            join = chart.join((self, direction))
            for rows, add in zip(sides, (Join.left, Join.right), strict=True):
                for ids, *parts in rows(new, fields):
                    keys, partial = tuple(parts[: self.key_words]), parts[self.key_words :]
                    for (left, *ours), (right, *theirs) in add(join, keys, ids, *partial):
                        *parents, terms = (a.add_(b) for a, b in zip(ours, theirs, strict=True))
                        yield Inferences(Items(self.layout, tuple(parents)), left, right, terms)


class _Rows:
    """What an item adds to one side of a join: a row for each entry of its label.

    A row is the item's id, then its part of the join key, of the parent's key and of the term.
    Each is the entry's constant plus a linear function of the item, which depends on the entry's
    role alone, and so is computed once for each role.
    """

    def __init__(
        self, labels: Tensor, roles: Tensor, constants: Keys, strides: Tensor, all_labels: Tensor
    ) -> None:
        uses, first = number_rows(labels, roles)
        self.uses = Groups.by(labels[first], len(all_labels))
        self.roles, self.strides = roles[first], strides
        self.entries = Groups.by(uses, len(first))
        self.constants = take(constants, self.entries.members)

    def __call__(self, items: Items, fields: Int64[Tensor, "items fields"]) -> Iterator[Keys]:
        per_chunk = max(CHUNK // self.strides[0].numel(), 1) * 8
        for owners, uses in ranges_in_chunks(*self.uses.extents(items.label), per_chunk):
            strides = self.strides.index_select(0, self.roles.index_select(0, uses))
            linear = strides.mul_(fields.index_select(0, owners)[:, None]).sum(2).T.contiguous()
            own = items.ids.index_select(0, owners), *linear
            for rows, entries in ranges_in_chunks(*self.entries.extents(uses), CHUNK):
                ids, *parts = take(own, rows)
                constants = take(self.constants, entries)
                yield ids, *(part.add_(c) for part, c in zip(parts, constants, strict=True))


class _Wiring(NamedTuple):
    shared: list[tuple[int, int]]  # columns of the left and the right child's spans that are equal
    inherited: list[tuple[int, int, int]]  # the parent's column, the child, and its column


def _wire(shape: Shape, first_piece: list[int]) -> _Wiring:
    wiring = _Wiring([], [])
    for array, first in zip(shape.arrays, first_piece, strict=False):
        unused = [2 * first, 2 * first]  # each child's next column
        for number, piece in enumerate(array, first):
            begins = []
            for index in piece:
                begins.append((index - 1, unused[index - 1]))
                unused[index - 1] += 2
            for (side, before), (_, after) in pairwise(begins):
                wiring.shared.append((before + 1, after) if side == LEFT else (after, before + 1))
            wiring.inherited.append((2 * number, *begins[0]))
            wiring.inherited.append((2 * number + 1, begins[-1][0], begins[-1][1] + 1))
    return wiring


def _fields(layout: Layout) -> list[tuple[str, int]]:
    """The columns of an item that the parent's key and the join key depend on."""
    names = "size", "sentence", "spans", "heads"
    return [(name, k) for name in names for k in range(len(layout.fields.get(name, ())))]


def _strides(
    wiring: _Wiring, shape: Shape, side: int, keys: Layout, layout: Layout, head_strides: list[int]
) -> list[list[int]]:
    """For one role, the factor on each field of an item in each word of its row."""
    fields = {field: position for position, field in enumerate(_fields(layout))}
    strides = [[0] * len(fields) for _ in range(keys.words + layout.words + 1)]

    def copy(source: tuple[str, int], into: Layout, name: str, k: int = 0) -> None:
        word, shift, _ = into.fields[name][k]
        strides[word + (keys.words if into is layout else 0)][fields[source]] += 1 << shift

    copy(("sentence", 0), keys, "sentence")
    for k, columns in enumerate(wiring.shared):
        copy(("spans", columns[side]), keys, "shared", k)
    copy(("size", 0), layout, "size")
    if side == LEFT:
        copy(("sentence", 0), layout, "sentence")
    for column, child, source in wiring.inherited:
        if child == side:
            copy(("spans", source), layout, "spans", column)
    for place, head in enumerate(shape.heads):
        if head == side:
            copy(("heads", place), layout, "heads", place)
        dependent = (head != side) * len(shape.heads)
        strides[-1][fields["heads", place]] += head_strides[dependent + place]
    return strides
