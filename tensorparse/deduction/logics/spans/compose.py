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
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tensorparse.grammar.normal_form import Rules
from tensorparse.sparse.chart import Chart
from tensorparse.sparse.items import Inferences, Items, Layout, cat, take
from tensorparse.sparse.join import CHUNK, Columns, Join
from tensorparse.structures.precedence import PrecedenceArrayVector
from tensorparse.tensors.ragged import Groups, number_rows, ranges_in_chunks, where_true

LEFT, RIGHT = 0, 1
_ID_BITS = 31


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
        # A *use* is a label in a role, and a role is one side of a shape.
        labels = torch.cat([rules.left, rules.right])
        roles = torch.cat([2 * rules.shape + LEFT, 2 * rules.shape + RIGHT])
        uses, first = number_rows(labels, roles)
        self.uses, self.roles = Groups.by(labels[first], len(abundance)), roles[first]

        nodes, _ = layout.columns["spans"]  # type: ignore[misc]
        shared = max((len(wiring.shared) for wiring in wirings), default=0)
        keys = Layout(shared=(nodes, shared), sentence=layout.columns["sentence"], use=len(first))
        self.key_words = keys.words
        strides = [
            _strides(wiring, shape, side, keys, layout, head_strides)
            for wiring, shape in zip(wirings, shapes, strict=True)
            for side in (LEFT, RIGHT)
        ]
        words = keys.words + layout.words + 2
        self.strides = roles.new_tensor(strides).view(-1, words, len(_fields(layout)))

        left, right = uses.view(2, -1)
        turned = abundance[rules.right] < abundance[rules.left]
        asking, asked = torch.where(turned, right, left), torch.where(turned, left, right)
        self.offered = torch.zeros_like(first, dtype=torch.bool).index_fill_(0, asked, True)
        self.offer_keys = keys.items(use=torch.arange(len(first), device=first.device)).keys
        self.requests = Groups.by(asking, len(first))
        parents = layout.items(label=rules.parent).keys
        constants = *take(self.offer_keys, asked), *parents, rules.term
        self.request_constants = take(constants, self.requests.members)

    def __call__(self, new: Items, chart: Chart) -> Iterator[Inferences]:
        held: list[Columns] = []
        for ours, theirs in self._matches(new, chart.join(self)):
            held.append(tuple([a.add_(b) for a, b in zip(ours, theirs, strict=True)]))
            if sum(columns[0].shape[0] for columns in held) >= CHUNK // 4:
                yield self._inferences(held)
                held = []
        if held:
            yield self._inferences(held)

    def _matches(self, new: Items, join: Join) -> Iterator[tuple[Columns, Columns]]:
        """Add the new items' rows to the join.

        A row holds the item's part of the join key, of the parent's key, of the term and of the
        pair of ids. Each is a linear function of the item, which depends only on its role, plus a
        constant from the rule.
        """
        columns = [new.ids[:, None], new.size[:, None], new.sentence[:, None], new.spans]
        fields = torch.cat(columns + ([new.heads] if "heads" in self.layout.columns else []), 1)
        per_chunk = max(8 * CHUNK // (self.strides.shape[1] * self.strides.shape[2]), 1)
        for owners, uses in ranges_in_chunks(*self.uses.extents(new.label), per_chunk):
            strides = self.strides.index_select(0, self.roles.index_select(0, uses))
            strides.mul_(fields.index_select(0, owners)[:, None])
            linear = strides.sum(2).T.contiguous().unbind()

            offers = where_true(self.offered.index_select(0, uses))
            constants = take(self.offer_keys, uses.index_select(0, offers))
            yield from join.right(*self._rows(take(linear, offers), constants))
            for rows, rules in ranges_in_chunks(*self.requests.extents(uses), CHUNK):
                constants = take(self.request_constants, rules)
                yield from join.left(*self._rows(take(linear, rows), constants))

    def _rows(self, linear: Columns, constants: Columns) -> tuple[Any, ...]:
        for column, constant in zip(linear, constants, strict=False):
            column.add_(constant)
        return linear[: self.key_words], *linear[self.key_words :]

    def _inferences(self, batches: list[Columns]) -> Inferences:
        *parents, terms, ids = cat(batches)
        left, right = ids & (2**_ID_BITS - 1), ids.bitwise_right_shift_(_ID_BITS)
        return Inferences(Items(self.layout, tuple(parents)), left, right, terms)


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
    return [("id", 0)] + [
        (name, k) for name in names for k in range(len(layout.fields.get(name, ())))
    ]


def _strides(
    wiring: _Wiring, shape: Shape, side: int, keys: Layout, layout: Layout, head_strides: list[int]
) -> list[list[int]]:
    """For one role, the factor on each field of an item in each word of its row."""
    fields = {field: position for position, field in enumerate(_fields(layout))}
    strides = [[0] * len(fields) for _ in range(keys.words + layout.words + 2)]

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
        strides[-2][fields["heads", place]] += head_strides[dependent + place]
    strides[-1][fields["id", 0]] = 1 << (_ID_BITS * side)
    return strides
