"""The shape of the general chart and the order in which it is filled. No scores are involved.

The items of a kind lie in a tensor `[rows_1, ..., rows_D, B, labels]`, with a row for each d-span
of each component. Rows are ordered by width, so the items of one vector of widths are a box.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from tensorparse.dense.grammar import DenseGrammar
from tensorparse.dense.splits import Splits, dspans, splits


class Step(NamedTuple):
    """A box of items that can be filled at once.

    For each rule that builds them, `blocks` has the children's rows in each component.
    """

    kind: str
    box: tuple[slice, ...]
    blocks: dict[int, list[Int[Tensor, "child parents splits"]]]
    scans: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(rows.stop - rows.start for rows in self.box)

    def splits(self, rule: int) -> int:
        return math.prod(block.shape[2] for block in self.blocks[rule])

    def parts(self, most: int) -> Iterator["Step"]:
        """The same work in steps of at most `most` parents, or of one."""
        axis = max(range(len(self.box)), key=self.shape.__getitem__)
        parents, size, first = math.prod(self.shape), self.shape[axis], self.box[axis].start
        if parents <= max(most, 1):
            yield self
            return
        stride = max(most * size // parents, 1)
        for start in range(0, size, stride):
            stop = min(start + stride, size)
            box = (*self.box[:axis], slice(first + start, first + stop), *self.box[axis + 1 :])
            blocks = {
                rule: [*own[:axis], own[axis][:, start:stop], *own[axis + 1 :]]
                for rule, own in self.blocks.items()
            }
            yield from self._replace(box=box, blocks=blocks).parts(most)


class Layout:
    """Where a grammar's items lie, and which of them make up which."""

    def __init__(self, grammar: DenseGrammar, device: torch.device) -> None:
        self.grammar, self.device = grammar, device
        self.extents = {name: grammar.extents(name) for name in grammar.kinds}
        self.shapes = {name: tuple(e.rows for e in own) for name, own in self.extents.items()}
        self.rules_of = {
            name: [number for number, rule in enumerate(grammar.rules) if rule.parent == name]
            for name in grammar.kinds
        }

    @functools.cached_property
    def _splits(self) -> list[list[Splits]]:
        """For each rule and component. Built late, so that a chart is refused before they are."""
        return [
            [
                splits(array, parent, tuple(children), self.device)
                for array, parent, *children in zip(
                    rule.arrays,
                    *map(self.extents.__getitem__, (rule.parent, *rule.children)),
                    strict=True,
                )
            ]
            for rule in self.grammar.rules
        ]

    def steps(self) -> Iterator[Step]:
        """CKY order: by the number of words covered, and then in the order of the kinds."""
        vectors = itertools.product(*(range(size + 1) for size in self.grammar.sizes))
        for widths in sorted(vectors, key=sum):
            for name, kind in self.grammar.kinds.items():
                blocks = {}
                for rule in self.rules_of[name]:
                    own = list(zip(self._splits[rule], widths, strict=True))
                    if all(width in table.of_width for table, width in own):
                        blocks[rule] = [table.of_width[width] for table, width in own]
                scans = kind.words is not None and widths == kind.fan_outs and self._fits(name)
                if blocks or scans:
                    yield Step(name, self._box(name, widths), blocks, scans)

    def children(self, rule: int, blocks: Sequence[Tensor]) -> Int[Tensor, "child parents splits"]:
        """The flat rows of a step's children: each component's splits with all of the others'."""
        rows = blocks[0]
        for block, sizes in zip(blocks[1:], self._child_sizes[rule][1:], strict=True):
            rows = torch.addcmul(block[:, None, :, None], rows[:, :, None, :, None], sizes)
            rows = rows.flatten(3).flatten(1, 2)
        return rows

    def children_of(
        self, rule: int, parents: Int[Tensor, " parents"]
    ) -> Int[Tensor, "child parents splits"]:
        """The same for any parents, given by their flat rows."""
        by_component = self._unravel(self.grammar.rules[rule].parent, parents)
        rows = parents.new_zeros(1, len(parents), 1)
        for table, own, sizes in zip(
            self._splits[rule], by_component, self._child_sizes[rule], strict=True
        ):
            block = table.of_rows(own)
            rows = (block[:, :, None] + rows[..., None] * sizes[..., 0]).flatten(2)
        return rows

    def most_splits(self, rule: int) -> int:
        """The largest number of ways in which a rule builds one item."""
        return math.prod(table.most for table in self._splits[rule])

    def goals(self, name: str, lengths: Int[Tensor, "B D"]) -> tuple[Tensor, Tensor]:
        """The flat row of the item that covers each input, and whether this kind has one."""
        rows = torch.zeros_like(lengths[:, 0])
        found = torch.ones_like(rows, dtype=torch.bool)
        for extent, length in zip(self.extents[name], lengths.unbind(1), strict=True):
            # Within a width, the first d-span of one interval starts at the first word.
            whole = [dspans(extent).of_width(width) for width in range(extent.size + 1)]
            table = [own.start if own and extent.fan_out <= 1 else -1 for own in whole]
            row = lengths.new_tensor(table)[length]
            rows, found = rows * extent.rows + row.clamp(min=0), found & (row >= 0)
        return rows, found

    def by_row(self, name: str, scores: Tensor) -> Tensor:
        """`[B, *boundaries, labels]` as `[*rows, B, labels]`."""
        index = []
        for component, extent in enumerate(self.extents[name]):
            shape = [1] * len(self.extents[name])
            shape[component] = -1
            padded = np.pad(dspans(extent).boundaries, ((0, 1), (0, 0)))[: extent.rows]
            index += [torch.from_numpy(ends).to(self.device).view(shape) for ends in padded.T]
        return scores.movedim(0, -2)[tuple(index)]

    def boundaries(
        self, name: str, rows: Int[np.ndarray, " items"]
    ) -> list[tuple[tuple[int, ...], ...]]:
        """The d-spans of items, given by their flat rows."""
        by_component = [
            map(tuple, dspans(extent).boundaries[own].tolist())
            for extent, own in zip(
                self.extents[name], np.unravel_index(rows, self.shapes[name]), strict=True
            )
        ]
        return list(zip(*by_component, strict=True))

    def words(self, name: str, rows: Int[Tensor, " items"]) -> tuple[list[Tensor], Tensor]:
        """The position of each item's word in each active component, and whether it has one."""
        positions, single = [], torch.ones_like(rows, dtype=torch.bool)
        for extent, own in zip(self.extents[name], self._unravel(name, rows), strict=True):
            if extent.fan_out:
                positions.append(own.clamp(max=extent.size - 1))
                single = single & (own < extent.size)
        return positions, single

    @functools.cached_property
    def _child_sizes(self) -> list[tuple[Tensor, ...]]:
        """For each rule and component, the number of rows that each child has there."""
        shapes = ([self.shapes[child] for child in rule.children] for rule in self.grammar.rules)
        return [
            torch.tensor(own, device=self.device).T[:, :, None, None, None, None].unbind()
            for own in shapes
        ]

    def _fits(self, name: str) -> bool:
        return all(extent.fan_out <= extent.size for extent in self.extents[name])

    def _box(self, name: str, widths: tuple[int, ...]) -> tuple[slice, ...]:
        rows = (dspans(e).of_width(w) for e, w in zip(self.extents[name], widths, strict=True))
        return tuple(slice(own.start, own.stop) for own in rows)

    def _unravel(self, name: str, rows: Tensor) -> list[Tensor]:
        shape = self.shapes[name]
        return [rows // math.prod(shape[i + 1 :]) % size for i, size in enumerate(shape)]
