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
from typing import Any
from weakref import WeakKeyDictionary

import torch
from einops import rearrange
from jaxtyping import Bool, Float, Int64
from torch import Tensor

from tensorparse.deduction.logics.spans.wiring import (
    ID_BITS,
    LEFT,
    RIGHT,
    RuleShape,
    item_fields,
    row_strides,
    wire,
)
from tensorparse.grammar.normal_form import RuleColumns
from tensorparse.sparse.chart import SparseChart
from tensorparse.sparse.items import Inferences, Items, Keys, Layout, cat, take
from tensorparse.sparse.join import CHUNK, Join, JoinColumns
from tensorparse.sparse.key_filter import KeyFilter
from tensorparse.tensors.ragged import Groups, number_rows, ranges_in_chunks, where_true


class Compose:
    """The binary rules of one batch. `wiring` has the rows of the join, with an example.

    A *role* is one child's side of a shape, and a *use* is a label in a role. `abundance` guesses
    how many items each label will have: the scarcer child requests.
    """

    def __init__(
        self,
        rules: RuleColumns,
        shapes: list[RuleShape],
        layout: Layout,
        first_piece: list[int],
        head_strides: list[int],
        abundance: Float[Tensor, " labels"],
    ) -> None:
        self.layout = layout
        # Each rule's left child, and then each rule's right one.
        labels = torch.cat([rules.left, rules.right])
        roles = torch.cat([2 * rules.shape + LEFT, 2 * rules.shape + RIGHT])
        uses, first = number_rows(labels, roles)
        use_count = len(first)
        self.uses_of_label = Groups.by(labels[first], len(abundance))
        self.role_of_use = roles[first]

        wirings = [wire(shape, first_piece) for shape in shapes]
        most_shared = max((len(wiring.shared) for wiring in wirings), default=0)
        join_layout = Layout(
            shared=(layout.bounds["spans"], most_shared),
            sentence=layout.bounds["sentence"],
            use=use_count,
        )
        join_layout.checked = False
        self.join_words = join_layout.words
        strides = [
            row_strides(shape, wiring, child, join_layout, layout, head_strides)
            for shape, wiring in zip(shapes, wirings, strict=True)
            for child in (LEFT, RIGHT)
        ]
        row_length = join_layout.words + layout.words + 2  # and the term, and the pair of ids
        #: [roles, integers of a row, fields of an item]
        self.strides = roles.new_tensor(strides).view(-1, row_length, len(item_fields(layout)))

        left_uses, right_uses = rearrange(uses, "(child rule) -> child rule", child=2)
        right_requests = abundance[rules.right] < abundance[rules.left]
        requesting = torch.where(right_requests, right_uses, left_uses)
        requested = torch.where(right_requests, left_uses, right_uses)
        self.is_offered = torch.zeros_like(first, dtype=torch.bool).index_fill_(0, requested, True)
        self.requests_of_use = Groups.by(requesting, use_count)
        # What a row adds to the item's own part. An offer adds its use to the join key. A request
        # adds the use that it asks for, and the rule's parent and term.
        self.offer_constants = join_layout.items(
            use=torch.arange(use_count, device=uses.device)
        ).keys
        parents = layout.items(label=rules.parent).keys
        constants = *take(self.offer_constants, requested), *parents, rules.term
        self.request_constants = take(constants, self.requests_of_use.members)
        self.requested_labels = labels[first][requested][self.requests_of_use.members]
        # For the joins that `expect` was called for: the keys that may be offered, and which
        # requests are for a label that it did not list.
        self._answerable: WeakKeyDictionary[Join, tuple[KeyFilter, Tensor]] = WeakKeyDictionary()

    def __getstate__(self) -> dict[str, Any]:
        """A copy leaves the filters behind. They only save work, and cannot be pickled."""
        return {**self.__dict__, "_answerable": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _answerable=WeakKeyDictionary())

    def __call__(self, new: Items, chart: SparseChart) -> Iterator[Inferences]:
        """The inferences from a new item and any item that has been given here."""
        held: list[JoinColumns] = []
        for requests, offers in self._matches(new, chart.join(self)):
            # The sum of two matching rows is the inference.
            held.append(tuple([a.add_(b) for a, b in zip(requests, offers, strict=True)]))
            if sum(columns[0].shape[0] for columns in held) >= CHUNK // 4:
                yield self._inferences(held)
                held = []
        if held:
            yield self._inferences(held)

    def expect(self, possible: Items, listed: Bool[Tensor, " labels"], chart: SparseChart) -> None:
        """Learn that every item of a `listed` label will be one of these, whatever its heads.

        Requests that no item could answer then stay out of the join.
        """
        possible = Items(self.layout, possible.keys, torch.zeros_like(possible.size))
        offers = (self._offers(uses, parts) for uses, parts in self._uses(possible))
        if keys := [key for key, _ in offers]:
            unlisted = ~listed[self.requested_labels]
            self._answerable[chart.join(self)] = KeyFilter(cat(keys)), unlisted

    def _matches(self, new: Items, join: Join) -> Iterator[tuple[JoinColumns, JoinColumns]]:
        """Add the new items' rows to the join, and give the pairs of rows that this makes."""
        answerable, words = self._answerable.get(join), self.join_words
        for uses, own_parts in self._uses(new):
            key, rest = self._offers(uses, own_parts)
            yield from join.right(key, *rest)
            for rows, rules in ranges_in_chunks(*self.requests_of_use.extents(uses), CHUNK):
                if answerable is not None:
                    constants = take(self.request_constants[:words], rules)
                    key, _ = self._rows(take(own_parts[:words], rows), constants)
                    offered, unlisted = answerable
                    kept = offered.may_hold(key) | unlisted.index_select(0, rules)
                    rows, rules = take((rows, rules), where_true(kept))
                key, rest = self._rows(take(own_parts, rows), take(self.request_constants, rules))
                yield from join.left(key, *rest)

    def _uses(self, items: Items) -> Iterator[tuple[Int64[Tensor, " uses"], JoinColumns]]:
        """The uses of the items, and what each item gives a row: a vector for each integer."""
        columns = [items.ids[:, None], items.size[:, None], items.sentence[:, None], items.spans]
        if "heads" in self.layout.columns:
            columns.append(items.heads)
        fields = torch.cat(columns, 1)
        _, row_length, field_count = self.strides.shape
        per_chunk = max(8 * CHUNK // (row_length * field_count), 1)
        for owners, uses in ranges_in_chunks(*self.uses_of_label.extents(items.label), per_chunk):
            strides = self.strides.index_select(0, self.role_of_use.index_select(0, uses))
            products = strides.mul_(fields.index_select(0, owners)[:, None])
            rows = rearrange(products.sum(2), "use integer -> integer use")
            yield uses, rows.contiguous().unbind()

    def _offers(
        self, uses: Int64[Tensor, " uses"], own_parts: JoinColumns
    ) -> tuple[Keys, JoinColumns]:
        """The rows of the uses that some rule asks for."""
        offers = where_true(self.is_offered.index_select(0, uses))
        constants = take(self.offer_constants, uses.index_select(0, offers))
        return self._rows(take(own_parts, offers), constants)

    def _rows(self, own_parts: JoinColumns, constants: JoinColumns) -> tuple[Keys, JoinColumns]:
        """Add the constants to the first columns, and return the join key and the rest."""
        for column, constant in zip(own_parts, constants, strict=False):
            column.add_(constant)
        return own_parts[: self.join_words], own_parts[self.join_words :]

    def _inferences(self, sums_of_rows: list[JoinColumns]) -> Inferences:
        *parent_keys, terms, pairs_of_ids = cat(sums_of_rows)
        left = pairs_of_ids & (2**ID_BITS - 1)
        right = pairs_of_ids.bitwise_right_shift_(ID_BITS)
        return Inferences(Items(self.layout, tuple(parent_keys)), left, right, terms)
