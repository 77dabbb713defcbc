"""The ITG's inside and outside passes in tensors: two matrix products for each source width.

The source split joins the inner dimension of the products. For that, left children lie by their
start with widths rising, and right children by their end with widths falling, so that the children
of all spans of one width are a plain block of each table.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from einops import rearrange
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from tensorparse.dense.duals import Dual, Factors, linear, value_of
from tensorparse.dense.factors import raise_to
from tensorparse.dense.itg.balancing import LeafScores
from tensorparse.dense.request import Request, ScaledSums
from tensorparse.tensors.memory import require_memory

#: From a request whose scores are `LeafScores`, the sums over the alignments that have a link. It
#: is also given, for each pair, the most that the range guard can add to an item, and a bound on
#: the sum of all items' outside values.
LinkedKernel = Callable[[Request, Float[Tensor, " B"], Float[Tensor, " B"]], ScaledSums]


def linked_sums(request: Request, excess: Tensor, outside: Tensor) -> ScaledSums:
    chart = _MatrixChart(request)
    total = chart.inside()
    parsed = value_of(total) > 0
    error = (excess * outside / value_of(total)).where(parsed, 0)
    counts: list[Factors] = []
    tolerance = request.arithmetic.range.tolerance
    if request.wanted or (request.checked and not bool((error <= tolerance).all())):
        divisor = total + request.arithmetic.constant((~parsed).to(value_of(total)))
        adjoints, counts = chart.outside(divisor.reciprocal() * parsed)
        error = excess * value_of(adjoints)
        if isinstance(adjoints, Dual):
            error += 0 * adjoints.tangent  # NaN after an overflow
    return ScaledSums(total, torch.zeros_like(error), error, counts)


class _Tables(NamedTuple):
    """Each is `[source boundary, B, width, M+1, M+1]`. Those named `_t` hold transposed cells."""

    any_t: Factors
    not_straight: Factors
    not_inverted_t: Factors
    any: Factors


class _MatrixChart:
    def __init__(self, request: Request) -> None:
        self.request, self.arithmetic = request, request.arithmetic
        self.range = self.arithmetic.range
        self.batch, self.n, self.m = request.scores[0].shape
        numbers = self.batch * self.n * (8 * self.n + 24) * (self.m + 1) ** 2
        size = numbers * request.scores[0].element_size() * (1 + self.arithmetic.dual)
        what = f"the ITG chart for {self.n} by {self.m} words"
        require_memory(size, request.lengths.device, what)

        scores = enumerate(request.scores)
        factors = [self.arithmetic.exp(own, request.directions.get(i)) for i, own in scores]
        self.factors = LeafScores(*factors)
        # A leaf is its source run times its `leaf_ends[last source word, B, target start, end]`.
        runs = linear(pad, self.factors.target_runs, (1, 0, 0, 1)) * self.range.large
        links = linear(pad, self.factors.links, (1, 0)).transpose(0, 1)
        self.leaf_ends = raise_to(links[:, :, None] * runs, self.range.large_floor)
        self.straight, self.inverted = (self.factors.orientations[:, i, None, None] for i in (0, 1))
        self.tables = self._new_tables(self.arithmetic.empty)

    def inside(self) -> Factors:
        """Right children and products are `large` until the end, and `any` is not."""
        tables, floor = self.tables, self.range.large_floor
        for width in range(1, self.n + 1):
            leaves = self._source_runs(width) * self.leaf_ends[width - 1 :]
            not_straight = not_inverted = any_ = leaves
            if width > 1:
                any_t, rights, rights_t, lefts = self._children(tables, width)
                in_order = raise_to((any_t.transpose(1, 2) @ rights).view(leaves.shape), floor)
                swapped = raise_to((rights_t.transpose(1, 2) @ lefts).view(leaves.shape), floor)
                in_order = in_order * self.straight
                swapped = swapped * self.inverted
                not_straight, not_inverted = leaves + swapped, leaves + in_order
                any_ = not_straight + in_order
            starts, ends = self._cells(width)
            any_ = self._small(any_)
            tables.any[starts], tables.any_t[starts] = any_, any_.transpose(2, 3)
            tables.not_straight[ends] = raise_to(not_straight, floor)
            tables.not_inverted_t[ends] = raise_to(not_inverted, floor).transpose(2, 3)
        return self._small((self._tops(tables) * self.range.large * self.factors.tails).sum((1, 2)))

    def outside(self, seed: Factors) -> tuple[Factors, list[Factors]]:
        """Reverse Compose. Returns the sum of all adjoints, and the counts of `LeafScores`."""
        tables = self.tables
        adjoints = self._new_tables(self.arithmetic.zeros)
        small = 1 / self.range.large
        self._tops(adjoints).copy_(self.factors.tails * seed[:, None, None])
        tails = self._tops(tables) * seed[:, None, None]
        spans = torch.ones_like(value_of(self.leaf_ends)[0, 0]).triu_(1)
        leaf_ends = self.leaf_ends * small
        of_leaf_ends = self.arithmetic.zeros(*self.leaf_ends.shape)
        source_runs = self.arithmetic.zeros(self.batch, self.n, self.n)
        nodes = self.arithmetic.zeros(self.batch, 2)
        total = tails.sum((1, 2)) + seed
        for table in tables.not_straight, tables.not_inverted_t:
            table.mul_(small)
        for width in range(self.n, 0, -1):
            starts, ends = self._cells(width)
            any_ = (adjoints.any[starts] + adjoints.any_t[starts].transpose(2, 3)) * spans
            not_straight = adjoints.not_straight[ends] * spans
            not_inverted = adjoints.not_inverted_t[ends].transpose(2, 3) * spans
            in_order, swapped = any_ + not_inverted, any_ + not_straight
            leaves = in_order + not_straight
            total = total + leaves.sum((0, 2, 3))
            of_leaf_ends[width - 1 :].add_(leaves * self._source_runs(width))
            runs = (leaves * leaf_ends[width - 1 :]).sum((2, 3))
            source_runs.diagonal(width - 1, 1, 2).copy_(runs.transpose(0, 1))
            if len(self.request.wanted) == len(LeafScores._fields):
                # Each node has one right child, which is not of the node's orientation.
                nodes[:, 0].add_((not_straight * tables.not_straight[ends]).sum((0, 2, 3)))
                values = tables.not_inverted_t[ends].transpose(2, 3)
                nodes[:, 1].add_((not_inverted * values).sum((0, 2, 3)))
            if width > 1:
                in_order = (in_order * self.straight).flatten(0, 1)
                swapped = (swapped * self.inverted).flatten(0, 1)
                values = self._children(tables, width)
                sums = self._children(adjoints, width)
                sums.any_t.add_(values.not_straight @ in_order.transpose(1, 2))
                sums.not_straight.add_(values.any_t @ in_order)
                sums.not_inverted_t.add_(values.any @ swapped.transpose(1, 2))
                sums.any.add_(values.not_inverted_t @ swapped)

        of_leaves = (of_leaf_ends * leaf_ends)[:, :, :-1, 1:]
        links = of_leaves.sum(2).transpose(0, 1)
        target_runs = of_leaves.sum(0)
        source_runs = source_runs * self.factors.source_runs
        tails = tails * self.factors.tails
        return total, [links, source_runs, target_runs, tails, nodes][: len(self.request.wanted)]

    def _new_tables(self, make: Callable[..., Factors]) -> _Tables:
        shape = self.n, self.batch, self.n, self.m + 1, self.m + 1
        return _Tables(*(make(*shape) for _ in _Tables._fields))

    def _cells(self, width: int) -> tuple[tuple, tuple]:
        """Where the spans of one width lie in the tables by start, and in those by end."""
        starts = slice(self.n - width + 1), slice(None), width - 1
        return starts, (slice(width - 1, None), slice(None), self.n - width)

    def _children(self, tables: _Tables, width: int) -> _Tables:
        """For each span of one width and each pair, its children's cells one above another."""
        lefts = slice(self.n - width + 1), slice(None), slice(width - 1)
        rights = slice(width - 1, None), slice(None), slice(1 - width, None)
        blocks = zip(tables, (lefts, rights, rights, lefts), strict=True)
        shape = -1, (width - 1) * (self.m + 1), self.m + 1
        return _Tables(*(table[block].view(shape) for table, block in blocks))

    def _tops(self, tables: _Tables) -> Factors:
        """The items that start at the first word of both sides, by their last words."""
        return tables.any[0, :, :, 0, 1:]

    def _source_runs(self, width: int) -> Factors:
        runs = self.factors.source_runs.diagonal(width - 1, 1, 2)
        return linear(rearrange, runs, "b start -> start b 1 1")

    def _small(self, large: Factors) -> Factors:
        small = large * (1 / self.range.large)
        value_of(small).add_(value_of(large).sign(), alpha=self.range.floor)
        return small
