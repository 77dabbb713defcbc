"""Rules in which every piece of every label covers a word, from rules in which some need not.

The chart's d-spans have no empty interval and no empty gap. So a label is split into *variants*,
which say which of its pieces are empty and which of the others touch. Pieces that touch count as
one. A variant with no words at all is *null*: an empty string, or a link that is active only in
the outputs. Its value does not depend on the input, so a rule with one null child becomes a unary
rule that also carries that value. Each derivation stays one derivation.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import groupby, product
from typing import NamedTuple

import numpy as np
from jaxtyping import Int64

from tensorparse.dense.rule_lists.host_lists import distinct_rows, list_members, run_offsets
from tensorparse.dense.rule_lists.rules import NO_CHILD, RuleList
from tensorparse.structures.precedence import PrecedenceArray, PrecedenceArrayVector

_EMPTY = -1
#: For each piece of a label in one component, the variant's piece that holds it, or `_EMPTY`.
#: Of three pieces, (0, -1, 0) leaves the second empty and has the other two touch.
PieceMap = tuple[int, ...]
#: A `PieceMap` for each component. A variant is a label and a form.
VariantForm = tuple[PieceMap, ...]


class NonEmptyRules(NamedTuple):
    """Rules over variants, and what each rule and each variant was made from."""

    rules: RuleList
    source: Int64[np.ndarray, " rules"]
    null_child: Int64[np.ndarray, " rules"]  # the label that was dropped, or `NO_CHILD`
    origin: Int64[np.ndarray, " variants"]  # the label


def without_empty_pieces(
    rules: RuleList, words: Int64[np.ndarray, " words"], nulls: Int64[np.ndarray, " nulls"]
) -> NonEmptyRules:
    """The variants that can be derived from the labels `words` and the null labels `nulls`."""
    if not len(nulls):
        numbers, labels = np.arange(len(rules.parent)), np.arange(len(rules.fan_outs))
        return NonEmptyRules(rules, numbers, np.full_like(numbers, NO_CHILD), labels)
    variant_rules = _VariantRules(rules, may_touch=bool(rules.fan_outs[nulls].any()))
    labels, forms, uses = variant_rules.derive(words, nulls)
    # The variants are distinct and sorted, so numbering them with the parents finds each parent.
    numbers, _ = distinct_rows(
        np.concatenate([labels, rules.parent[uses.source]]),
        np.concatenate([forms, uses.parent_form]),
    )
    parent = numbers[len(labels) :]

    fan_outs = [[max(own, default=_EMPTY) + 1 for own in form] for form in variant_rules.forms]
    of_variants = np.array(fan_outs, np.int64).reshape(len(fan_outs), -1)[forms]
    null = ~of_variants.any(1)
    kept = ~null[parent]
    source, left, right, shape, _ = (column[kept] for column in uses)
    null_is_left, null_is_right = null[left], null[right] & (right != NO_CHILD)
    dropped = np.select([null_is_left, null_is_right], [labels[left], labels[right]], NO_CHILD)
    nonempty = RuleList(
        parent=parent[kept],
        left=np.where(null_is_left, right, left),
        right=np.where(dropped == NO_CHILD, right, NO_CHILD),
        shape=shape,
        shapes=list(variant_rules.shapes),
        fan_outs=of_variants,
        constituent=rules.constituent[labels],
    )
    return NonEmptyRules(nonempty, source, dropped, labels)


class _RuleUses(NamedTuple):
    """Rules applied to variants of their children."""

    source: Int64[np.ndarray, " uses"]
    left: Int64[np.ndarray, " uses"]
    right: Int64[np.ndarray, " uses"]
    shape: Int64[np.ndarray, " uses"]
    parent_form: Int64[np.ndarray, " uses"]


class _VariantRules:
    """Applies rules to variants, and numbers the forms and the shapes that this gives.

    Two pieces `may_touch` only if there is an empty string to fill the gap between them.
    """

    def __init__(self, rules: RuleList, may_touch: bool) -> None:
        self.rules, self.may_touch = rules, may_touch
        self.forms: dict[VariantForm, int] = {}
        self.shapes: dict[PrecedenceArrayVector, int] = {}

    def number(self, form: VariantForm) -> int:
        return self.forms.setdefault(form, len(self.forms))

    def derive(
        self, words: Int64[np.ndarray, " words"], nulls: Int64[np.ndarray, " nulls"]
    ) -> tuple[Int64[np.ndarray, " variants"], Int64[np.ndarray, " variants"], _RuleUses]:
        """The label and the form of each derivable variant, sorted, and the rules' uses."""
        labels = np.concatenate([words, nulls])
        pieces = [0] * len(words) + [_EMPTY] * len(nulls)
        first_forms = [
            self.number(tuple((piece,) * count for count in fan_outs))
            for piece, fan_outs in zip(pieces, self.rules.fan_outs[labels].tolist(), strict=True)
        ]
        labels, forms = _distinct_variants(labels, np.array(first_forms))
        while True:
            uses = self.apply(labels, forms)
            more_labels, more_forms = _distinct_variants(
                np.concatenate([labels, self.rules.parent[uses.source]]),
                np.concatenate([forms, uses.parent_form]),
            )
            if len(more_labels) == len(labels):
                return labels, forms, uses
            labels, forms = more_labels, more_forms

    def apply(
        self, labels: Int64[np.ndarray, " variants"], forms: Int64[np.ndarray, " variants"]
    ) -> _RuleUses:
        """Every rule on every choice of these variants, which are sorted by label."""
        rules, of_label = self.rules, run_offsets(labels, len(self.rules.fan_outs))
        source, left = list_members(of_label, rules.left)
        binary = rules.right[source] != NO_CHILD
        only_child = left[~binary]
        no_child, no_shape = np.full_like(only_child, NO_CHILD), np.zeros_like(only_child)
        unary = _RuleUses(source[~binary], only_child, no_child, no_shape, forms[only_child])

        owners, right = list_members(of_label, rules.right[source[binary]])
        source, left = source[binary][owners], left[binary][owners]
        # What a use gives depends only on the rule's shape and the children's forms.
        cases = np.stack([rules.shape[source], forms[left], forms[right]])
        case, first = distinct_rows(*cases)
        outcomes = [list(self._outcomes(*row)) for row in cases[:, first].T.tolist()]
        owners, chosen = list_members(np.cumsum([0, *map(len, outcomes)]), case)
        listed = np.array([pair for own in outcomes for pair in own], np.int64).reshape(-1, 2)
        shape, parent_form = listed[chosen].T
        composed = _RuleUses(source[owners], left[owners], right[owners], shape, parent_form)
        return _RuleUses(*map(np.concatenate, zip(composed, unary, strict=True)))

    def _outcomes(self, shape: int, left: int, right: int) -> Iterator[tuple[int, int]]:
        """Each new shape for children of two forms, with the parent's form."""
        forms = list(self.forms)
        sides = zip(self.rules.shapes[shape], forms[left], forms[right], strict=True)
        for choice in product(*(_compose(*side, self.may_touch) for side in sides)):
            arrays = tuple(array for array, _ in choice)
            form = tuple(piece_map for _, piece_map in choice)
            yield self.shapes.setdefault(arrays, len(self.shapes)), self.number(form)


def _distinct_variants(
    labels: Int64[np.ndarray, " rows"], forms: Int64[np.ndarray, " rows"]
) -> tuple[Int64[np.ndarray, " variants"], Int64[np.ndarray, " variants"]]:
    _, first = distinct_rows(labels, forms)
    return labels[first], forms[first]


@lru_cache(maxsize=2**14)
def _compose(
    array: PrecedenceArray, left: PieceMap, right: PieceMap, may_touch: bool
) -> list[tuple[PrecedenceArray, PieceMap]]:
    """In one component, each way that the parent's pieces can lie: the new array, and its map.

    >>> _compose(((1, 2, 1),), (0, 0), (-1,), True)  # the gap of the left child holds nothing
    [(((1,),), (0,))]
    >>> _compose(((1,), (2,)), (0,), (0,), True)
    [(((1,), (2,)), (0, 1)), (((1, 2),), (0, 0))]
    """
    piece_maps = {1: iter(left), 2: iter(right)}
    # What each of the parent's pieces holds, as pairs of a child and a piece of its variant.
    contents = [[(child, next(piece_maps[child])) for child in piece] for piece in array]
    contents = [[part for part in content if part[1] != _EMPTY] for content in contents]
    filled = [number for number, content in enumerate(contents) if content]
    ways = []
    # Each filled piece but the first either touches the one before it, or does not.
    choices = (False, True) if may_touch else (False,)
    for touches in product(choices, repeat=max(len(filled) - 1, 0)):
        merged: list[list[tuple[int, int]]] = []
        piece_map = [_EMPTY] * len(array)
        for number, touching in zip(filled, (False, *touches), strict=False):
            if not touching:
                merged.append([])
            merged[-1] += contents[number]
            piece_map[number] = len(merged) - 1
        # Neighbours that lie in the same piece of a child's variant are one part.
        pieces = [[part for part, _ in groupby(piece)] for piece in merged]
        parts = [part for piece in pieces for part in piece]
        runs = sum(len(list(groupby(child for child, _ in piece))) for piece in pieces)
        # A child's piece must be unbroken, and two of its pieces must not meet.
        if len(set(parts)) == len(parts) == runs:
            new_array = tuple(tuple(child for child, _ in piece) for piece in pieces)
            ways.append((new_array, tuple(piece_map)))
    return ways
