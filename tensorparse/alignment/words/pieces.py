"""Pruning for the ITG: long pairs are cut into pieces where few links would cross the cut.

The ITG's work grows as n³m³, so two halves cost a thirtieth of the whole. A cut is straight or
inverted, so what is left is the ITG's own chart under a few given brackets.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from einops import rearrange
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from tensorparse.alignment.words.bitext import cell_mask, length_buckets
from tensorparse.alignment.words.fusing import is_fused
from tensorparse.tensors.ragged import where_true

#: By default, a piece of more cells than this is cut whatever that loses.
LARGE = 28 * 28
#: The cells in one batch of pieces, padding included.
_CELLS_AT_ONCE = 2**17
#: A piece shares batches with those whose longer side lies between the same two of these.
_SIZE_CLASSES = 4, 6, 9, 14, 28
#: So few pieces make one class, since a call of the ITG then costs more than their padding.
_FEW_PIECES = 128
#: Posteriors are summed as whole multiples of one over this.
_UNITS_PER_LINK = 2**14


@dataclass(frozen=True)
class Pieces:
    """What is left of a batch after the cuts."""

    boxes: Int[Tensor, "pieces 5"]
    """The pair, then the top, left, bottom and right: where the two sides start and end."""
    cuts: Int[Tensor, "2"]
    """How many cuts were straight, and how many inverted."""

    def batches(
        self, rows: int, columns: int
    ) -> Iterator[tuple[Int[Tensor, "P 2"], Int[Tensor, "P n m"], Bool[Tensor, "P n m"]]]:
        """Pieces of like size: their lengths, their cells, and which of those are not padding.

        A cell is an index into a flattened `[B, rows, columns]` tensor.
        """
        pair, top, left, _, _ = self.boxes.unbind(1)
        corners = (pair * rows + top) * columns + left
        # The ITG treats its two sides alike, so each piece is turned to have its longer side last.
        sizes, sides = _sizes(self.boxes).sort(dim=1, stable=True)
        strides = sizes.new_tensor([columns, 1])[sides]
        classes = (sizes[:, 1:] > sizes.new_tensor(_SIZE_CLASSES)).sum(1)
        if len(sizes) <= _FEW_PIECES:
            classes.zero_()
        for number in classes.unique().tolist():
            alike = where_true(classes == number)
            for bucket in length_buckets(sizes[alike], _CELLS_AT_ONCE):
                own = alike[bucket]
                lengths = sizes[own]
                n, m = lengths.amax(0).tolist()
                # Padding repeats the last word.
                steps = torch.arange(m, device=sizes.device).minimum(lengths[:, :, None] - 1)
                down, across = (steps * strides[own, :, None]).unbind(1)
                cells = corners[own, None, None] + down[:, :n, None] + across[:, None, :]
                yield lengths, cells, cell_mask(lengths, n, m)


def cut_into_pieces(
    links: Float[Tensor, "B N M"],
    lengths: Int[Tensor, "B 2"],
    small: int = 144,
    tolerance: float = 0.1,
    large: int = LARGE,
) -> Pieces:
    """Cut pairs again and again, going by the link posteriors of a cheaper model.

    A piece of at most `small` cells is never cut. A cut may lose `tolerance` expected links, or
    any number in a piece of more than `large` cells.
    """
    # Running sums of integers are the same on every device and in every run; those of floats not.
    units = (links.detach() * _UNITS_PER_LINK).round_().int()
    sums = pad(units.cumsum_(1).cumsum_(2), (1, 0, 1, 0)).float().div_(_UNITS_PER_LINK)
    pairs = torch.arange(len(links), device=links.device)
    boxes = torch.cat([pairs[:, None], torch.zeros_like(lengths), lengths], dim=1)
    fused = is_fused(links.device, links.numel())
    pieces, orientations = [], lengths.new_zeros(2)
    while True:
        sizes = _sizes(boxes)
        divisible = (sizes.prod(1) > small) & (sizes.amin(1) > 1)
        pieces.append(boxes[~divisible])
        boxes = boxes[divisible]
        if not len(boxes):
            return Pieces(torch.cat(pieces), orientations)
        if fused:
            from tensorparse.alignment.words.fused_loops import best_cuts, run

            cuts = boxes.new_zeros(len(boxes), 4)
            run(best_cuts, len(boxes), sums, boxes, float(tolerance), large, cuts)
        else:
            cuts = _best_cuts(sums, boxes, tolerance, large)
        i, j = cuts[:, :2].unbind(1)
        inverted, worthwhile = cuts[:, 2:].bool().unbind(1)
        pieces.append(boxes[~worthwhile])
        orientations += torch.bincount(inverted[worthwhile].long(), minlength=2)
        pair, top, left, bottom, right = boxes.unbind(1)
        upper = [pair, top, j.where(inverted, left), i, right.where(inverted, j)]
        lower = [pair, i, left.where(inverted, j), bottom, j.where(inverted, right)]
        halves = torch.stack(upper + lower, dim=1)[worthwhile]
        boxes = rearrange(halves, "box (half field) -> (box half) field", half=2)


def _best_cuts(
    sums: Float[Tensor, "B N+1 M+1"], boxes: Int[Tensor, "boxes 5"], tolerance: float, large: int
) -> Int[Tensor, "boxes 4"]:
    """Each box's cut that loses the fewest links for the work that it saves.

    A row holds its two positions, whether it is inverted, and whether it is worthwhile.
    """
    sizes = _sizes(boxes)
    rows, columns = (sizes.amax(0) + 1).tolist()
    # The links of each box that lie above and to the left of each point.
    before = sums[_grid(boxes, rows, columns)]
    before = before - before[:, :1] - before[:, :, :1] + before[:, :1, :1]
    # The grid stops at each box's end, so its last row and column hold the box's own margins.
    crossing = before[:, :, -1:] + before[:, -1:] - 2 * before
    lost = torch.stack([crossing, before[:, -1:, -1:] - crossing], dim=1).clamp(min=0)

    # The shares of the source and of the target that go to the upper part, as
    # [boxes, orientation, rows, columns].
    n, m = rearrange(sizes, "box side -> side box 1 1 1")
    source_share = torch.arange(rows, device=sums.device).to(sums)[:, None] / n
    if_straight = torch.arange(columns, device=sums.device).to(sums) / m
    target_share = torch.cat([if_straight, 1 - if_straight], dim=1)
    upper_cells = source_share * target_share
    lower_cells = (1 - source_share) * (1 - target_share)
    saved = 1 - upper_cells**3 - lower_cells**3
    inside = (source_share > 0) & (source_share < 1) & (target_share > 0) & (target_share < 1)
    # Each part gets a tenth of the words at least, so there are few rounds.
    allowed = inside & ((source_share + target_share - 1).abs() <= 0.8)
    affordable = (lost <= tolerance) | (n * m > large)
    costs = ((lost + tolerance) / saved).where(allowed & affordable, torch.inf)
    cost, best = costs.flatten(1).min(1)
    inverted, i, j = best // (rows * columns), best // columns % rows, best % columns
    _, top, left, _, _ = boxes.unbind(1)
    return torch.stack([top + i, left + j, inverted, cost.isfinite()], dim=1)


def _sizes(boxes: Int[Tensor, "boxes 5"]) -> Int[Tensor, "boxes 2"]:
    return boxes[:, 3:] - boxes[:, 1:3]


def _grid(
    boxes: Int[Tensor, "boxes 5"], rows: int, columns: int
) -> tuple[Int[Tensor, "boxes 1 1"], Int[Tensor, "boxes rows 1"], Int[Tensor, "boxes 1 columns"]]:
    """Indexes of a grid at each box's corner, which go no further than the box's end."""
    pair, top, left, bottom, right = rearrange(boxes, "box field -> field box 1 1")
    i = (top + torch.arange(rows, device=boxes.device)[:, None]).minimum(bottom)
    j = (left + torch.arange(columns, device=boxes.device)).minimum(right)
    return pair, i, j
