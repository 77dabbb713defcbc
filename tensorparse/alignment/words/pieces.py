"""Pruning for the ITG: long pairs are cut into pieces where few links would cross the cut.

The ITG's work grows as n³m³, so two halves cost a thirtieth of the whole. A cut is straight or
inverted, so what is left is the ITG's own chart under a few given brackets.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from tensorparse.alignment.words.bitext import BATCH_CELLS, cell_mask, length_buckets

#: A piece of more cells than this is cut whatever that loses.
LARGE = 28 * 28


@dataclass(frozen=True)
class Pieces:
    """What is left of a batch after the cuts."""

    boxes: Int[Tensor, "pieces 5"]
    """The pair, two starts and two ends."""
    cuts: Int[Tensor, "2"]
    """How many cuts were straight, and how many inverted."""

    def batches(self, rows: int, columns: int) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Pieces of like size: their lengths, their cells, and which of those are not padding.

        A cell is an index into a flattened `[B, rows, columns]` tensor.
        """
        sizes = self.boxes[:, 3:] - self.boxes[:, 1:3]
        for bucket in length_buckets(sizes, BATCH_CELLS):
            boxes, lengths = self.boxes[bucket], sizes[bucket]
            n, m = lengths.amax(0).tolist()
            pair, i, j = _grid(boxes, n, m, boxes[:, 3:] - 1)
            yield lengths, (pair * rows + i) * columns + j, cell_mask(lengths, n, m)


def cut_into_pieces(
    links: Float[Tensor, "B N M"],
    lengths: Int[Tensor, "B 2"],
    small: int = 144,
    tolerance: float = 0.1,
) -> Pieces:
    """Cut pairs again and again, going by the link posteriors of a cheaper model.

    A piece of at most `small` cells is never cut, and a cut may lose `tolerance` expected links.
    """
    sums = pad(links.cumsum(1).cumsum(2), (1, 0, 1, 0))
    pairs = torch.arange(len(links), device=links.device)
    boxes = torch.cat([pairs[:, None], torch.zeros_like(lengths), lengths], dim=1)
    pieces, cuts = [], lengths.new_zeros(2)
    while True:
        sizes = boxes[:, 3:] - boxes[:, 1:3]
        large = (sizes.prod(1) > small) & (sizes.amin(1) > 1)
        pieces.append(boxes[~large])
        if not len(boxes := boxes[large]):
            return Pieces(torch.cat(pieces), cuts)
        i, j, inverted, worthwhile = _best_cuts(sums, boxes, tolerance)
        pieces.append(boxes[~worthwhile])
        cuts += torch.bincount(inverted[worthwhile].long(), minlength=2)
        pair, top, left, bottom, right = boxes.unbind(1)
        first = [pair, top, j.where(inverted, left), i, right.where(inverted, j)]
        second = [pair, i, left.where(inverted, j), bottom, j.where(inverted, right)]
        boxes = torch.stack(first + second, dim=1)[worthwhile].view(-1, 5)


def _best_cuts(
    sums: Float[Tensor, "B N+1 M+1"], boxes: Int[Tensor, "boxes 5"], tolerance: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each box's cut that loses the fewest links for the work it saves, and if it is worthwhile."""
    sizes = boxes[:, 3:] - boxes[:, 1:3]
    rows, columns = (sizes.amax(0) + 1).tolist()
    before = sums[_grid(boxes, rows, columns, boxes[:, 3:])]
    before = before - before[:, :1] - before[:, :, :1] + before[:, :1, :1]
    # The grid stops at each box's end, so its last row and column hold the box's own margins.
    crossing = before[:, :, -1:] + before[:, -1:] - 2 * before
    lost = torch.stack([crossing, before[:, -1:, -1:] - crossing], dim=1).clamp(min=0)

    x = torch.arange(rows, device=sums.device)[:, None] / sizes[:, 0, None, None]
    y = torch.arange(columns, device=sums.device) / sizes[:, 1, None, None]
    y = torch.stack([y, 1 - y], dim=1)
    x = x[:, None]
    saved = 1 - (x * y) ** 3 - ((1 - x) * (1 - y)) ** 3
    # Each part gets a tenth of the words at least, so there are few rounds.
    allowed = (x > 0) & (x < 1) & (y > 0) & (y < 1) & ((x + y - 1).abs() <= 0.8)
    affordable = (lost <= tolerance) | (sizes.prod(1) > LARGE)[:, None, None, None]
    costs = ((lost + tolerance) / saved).where(allowed & affordable, torch.inf)
    cost, best = costs.flatten(1).min(1)
    i, j = best // columns % rows, best % columns
    return boxes[:, 1] + i, boxes[:, 2] + j, best >= rows * columns, cost.isfinite()


def _grid(boxes: Tensor, rows: int, columns: int, last: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Indexes of a grid at each box's corner, which go no further than `last`."""
    i = (boxes[:, 1:2] + torch.arange(rows, device=boxes.device)).minimum(last[:, :1])
    j = (boxes[:, 2:3] + torch.arange(columns, device=boxes.device)).minimum(last[:, 1:])
    return boxes[:, 0, None, None], i[:, :, None], j[:, None, :]
