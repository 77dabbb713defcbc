"""The best alignments of an ITG: a chart under max and plus, and the way down through it.

All bracketings of an alignment score the same, so this chart needs no normal form and has one kind
of item. There is no matrix product to call here. Instead the spans and the batch lie innermost,
and each pivot adds only the block of its cells that is above the diagonal.
"""

import math

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from tensorparse.dense.itg.batches import parts
from tensorparse.dense.itg.factors import Factors, null_runs
from tensorparse.tensors.memory import require_memory

# The target word of each source word, or -1.
Alignments = Int[Tensor, "B N"]


def best_alignments(
    factors: Factors, lengths: Int[Tensor, "B 2"], dtype: torch.dtype
) -> Alignments:
    """One best alignment of each pair; any alignment where there is none."""
    found = lengths.new_full(factors.source_nulls.shape, -1, dtype=torch.long)
    # Good derivations of balanced factors score near 0, where float32 is finest.
    factors = factors.balanced()
    for part in parts(lengths):
        own = Factors(*(factor.to(dtype) for factor in part.factors(factors)))
        size = 3 * part.entries * dtype.itemsize
        require_memory(size, lengths.device, f"the ITG chart for {part.n} by {part.m} words")
        pairs, sources, targets = _BestChart(own).links()
        if part.swapped:
            sources, targets = targets, sources
        found[part.rows[pairs], sources] = targets
    return found


class _BestChart:
    def __init__(self, factors: Factors) -> None:
        self.factors = factors
        batch, self.n, self.m = factors.links.shape
        self.source_runs = null_runs(factors.source_nulls)
        target_runs = pad(null_runs(factors.target_nulls), (1, 0, 0, 1))
        spans = target_runs.new_ones(self.m + 1, self.m + 1, dtype=torch.bool).triu(1)
        leaf_ends = pad(factors.links, (1, 0))[:, :, None] + target_runs[:, None]
        self.leaf_ends = leaf_ends.where(spans, -math.inf).permute(2, 3, 1, 0).contiguous()
        # [width, target start, target end, source boundary, B]: by start with widths rising, and
        # by end with widths falling.
        self.by_start, self.by_end = (
            leaf_ends.new_empty(self.n, self.m + 1, self.m + 1, self.n, batch) for _ in range(2)
        )
        for width in range(1, self.n + 1):
            self._fill(width)

    def _fill(self, width: int) -> None:
        n, spans = self.n, self.n - width + 1
        cells = self.leaf_ends[:, :, width - 1 :] + self.source_runs.diagonal(width - 1, 1, 2).T
        if width > 1:
            lefts = self.by_start[: width - 1, :, :, :spans].flatten(3).movedim(0, 2)
            rights = self.by_end[n - width + 1 :, :, :, width - 1 :].flatten(3).movedim(0, 2)
            nodes = _max_products(lefts, rights).view(2, *cells.shape)
            nodes += self.factors.orientations.T[:, None, None, None]
            cells = cells.maximum(nodes.amax(0))
        self.by_start[width - 1, :, :, :spans] = cells
        self.by_end[n - width, :, :, width - 1 :] = cells

    def links(self) -> tuple[Tensor, Tensor, Tensor]:
        """The pair, the source word and the target word of each link of the best derivations."""
        n, m, factors = self.n, self.m, self.factors
        tops = self.by_start[:, 0, 1:, 0].permute(2, 0, 1) + factors.tails()
        best, last = tops.flatten(1).max(1)
        pairs = (best + factors.root > factors.empty()).nonzero()[:, 0]
        last = last[pairs]
        items = torch.stack([pairs, 0 * last, last // m + 1, 0 * last, last % m + 1])
        widths = torch.arange(1, max(n, 2), device=last.device)[:, None].clamp(max=n - 1)
        pivots = torch.arange(m + 1, device=last.device)
        leaves = [items[:, :0]]
        while items.shape[1]:
            b, i, j, k, l = items[:, :, None, None]  # noqa: E741
            # A split past the end reads a real cell, and is then ruled out.
            inner = widths.minimum(j - i - 1).clamp(min=1)
            left, right = inner - 1, n - (j - i - inner).clamp(min=1)
            straight = (
                self.by_start[left, k, pivots, i, b] + self.by_end[right, pivots, l, j - 1, b]
            )
            inverted = (
                self.by_start[left, pivots, l, i, b] + self.by_end[right, k, pivots, j - 1, b]
            )
            nodes = torch.stack([straight, inverted], 1)
            nodes += factors.orientations[items[0], :, None, None]
            best, choice = nodes.masked_fill_((j - i == 1)[:, None], -math.inf).flatten(1).max(1)
            split = inner[:, :, 0].gather(1, (choice // (m + 1) % len(widths))[:, None])[:, 0]

            b, i, j, k, l = items  # noqa: E741
            is_leaf = self.leaf_ends[k, l, j - 1, b] + self.source_runs[b, i, j - 1] >= best
            leaves.append(items[:, is_leaf])
            swap, pivot = choice >= len(widths) * (m + 1), choice % (m + 1)
            children = [
                torch.stack([b, i, i + split, pivot.where(swap, k), l.where(swap, pivot)]),
                torch.stack([b, i + split, j, k.where(swap, pivot), pivot.where(swap, l)]),
            ]
            items = torch.stack(children, 2)[:, ~is_leaf].flatten(1)
        pairs, _, source_ends, _, target_ends = torch.cat(leaves, 1)
        return pairs, source_ends - 1, target_ends - 1


def _max_products(
    lefts: Float[Tensor, "M+1 M+1 splits cells"], rights: Float[Tensor, "M+1 M+1 splits cells"]
) -> Float[Tensor, "2 M+1 M+1 cells"]:
    """The maxima over splits and p of left[k, p] + right[p, l] and of right[k, p] + left[p, l]."""
    size, _, splits, cells = lefts.shape
    run = splits * cells
    operands = torch.stack([lefts, rights, lefts])
    products = lefts.new_full((2, size, size, cells), -math.inf)
    table, diagonal = size * size * run, (size + 1) * run
    for width in range(2, size):
        shape = 2, width - 1, size - width, run
        firsts = operands.as_strided(shape, (table, run, diagonal, 1), run)
        seconds = operands.as_strided(
            shape, (table, size * run, diagonal, 1), table + (size + width) * run
        )
        sums = torch.add(firsts, seconds, out=lefts.new_empty(shape))
        best = sums.amax(1).view(2, -1, splits, cells).amax(2)
        products.diagonal(width, 1, 2).copy_(best.mT)
    return products
