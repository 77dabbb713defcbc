"""Compose and reverse Compose of an ITG, as the same two matrix products.

The cell of a source span is a matrix over the two boundaries of the target span. Straight Compose
is `left @ right`, inverted is `right @ left`, and the source split joins the inner dimension.

Close the source into a ring, with the root as one more word. What lies outside the span i..j is
then the span from j round to i, and its outside values follow the recurrence of inside values, with
the root for a leaf. So the outside pass is the inside pass carried on round the ring. Inside cells
are upper triangular, and outside cells, which run from a target end to a start, lower triangular.
"""

import math

import torch
from jaxtyping import Float
from torch import Tensor

Cells = Float[Tensor, "spans B M+1 M+1"]


class Ring:
    """The cells of all spans of the ring, laid out so that a width is one product of two views.

    Left children lie by their start, widths rising, and right children by their end, widths
    falling. So `any[j, b, slot]` and `not_straight[j, b, slot]` are the two sides of one span: the
    first is the inside cell where j + slot < N, and the outside cell elsewhere.

    Right children and all products count in units of 1 / `one`, which doubles the range that a
    product can use. A table whose name ends in `_t` holds transposed cells.
    """

    def __init__(self, batch: int, n: int, m: int, one: float, space: list[Tensor]) -> None:
        self.n, self.one = n, one
        shape = n + 1, batch, n, m + 1, m + 1
        tables = [table[: math.prod(shape)].view(shape) for table in space]
        self.any_t, self.not_straight, self.not_inverted_t, self.any = tables
        self._stacks = [table.flatten(2, 3).flatten(0, 1) for table in tables]

    def compose(
        self, width: int, start: int, end: int, leaves: Cells, straight: Tensor, inverted: Tensor
    ) -> None:
        """Fill a row of spans of one width, the first from `start` to `end`. Uses up `leaves`."""
        spans, batch, size, _ = leaves.shape
        starts = slice(start, start + spans), slice(None), width - 1
        ends = slice(end, end + spans), slice(None), self.n - width
        if width == 1:
            self.not_straight[ends] = leaves
            self.not_inverted_t[ends] = leaves.mT
        else:
            any_t, not_straight, not_inverted_t, any_ = self._stacks
            lefts = slice(start * batch, (start + spans) * batch), slice((width - 1) * size)
            rights = slice(end * batch, (end + spans) * batch), slice((1 - width) * size, None)
            in_order = torch.bmm(any_t[lefts].mT, not_straight[rights]).view_as(leaves)
            swapped = torch.bmm(not_inverted_t[rights].mT, any_[lefts]).view_as(leaves)
            torch.addcmul(leaves, swapped, inverted, out=self.not_straight[ends])
            self.not_inverted_t[ends] = leaves.addcmul_(in_order, straight).mT
            leaves.addcmul_(swapped, inverted)
        self.any[starts] = leaves.mul_(1 / self.one)
        self.any_t[starts] = leaves.mT
