"""The sums of a span CRF in tensors. Its labels are summed out first, so an item is one number.

    inside[i, j] = (Σ_label factor[i, j, label]) · Σ_k inside[i, k] · inside[k, j]

So small a chart is quickest as logarithms in float64, where no score is out of range. Each sum is a
choice among options, and the reverse pass hands a span's marginal down to them by their shares.

A table is `[start, width, B]`. The children of all spans of one width are two views of it.
"""

import math

import torch
from jaxtyping import Bool, Float, Float64, Int64
from torch import Tensor

from tensorparse.dense.duals import Dual, Factors, add_product, linear, multiply, value_of
from tensorparse.dense.request import Request, ScaledSums
from tensorparse.tensors.memory import require_memory

_COPIES_OF_SCORES = 4
_TABLES = 6
# Stands for the logarithm of zero, so that a choice among impossible options has shares too. Any
# score that a float64 can add to many others lies far above it.
_IMPOSSIBLE = -1e300


def span_sums(request: Request) -> ScaledSums:
    chart = _SpanChart(request)
    chart.inside()
    log_total = chart.of_whole_inputs(chart.logs)
    parsed = log_total > _IMPOSSIBLE / 2
    total: Factors = parsed.double()
    if chart.means is not None:
        total = Dual(total, chart.of_whole_inputs(chart.means).where(parsed, 0))
    # Logarithms this large are rounded by more than the guard allows.
    limit = request.arithmetic.range.exact_exponents
    too_large = (chart.logs.amax((0, 1)) > limit) | (parsed & (log_total < -limit))
    error = torch.zeros_like(log_total).masked_fill_(too_large, math.inf)
    counts = [chart.counts(parsed)] if request.wanted else []
    return ScaledSums(total, log_total / math.log(2), error, counts)


class _SpanChart:
    def __init__(self, request: Request) -> None:
        (scores,) = request.scores
        self.arithmetic, self.lengths = request.arithmetic, request.lengths
        self.batch = len(request.lengths)
        self.n = scores.shape[1] - 1
        self.labels = scores.shape[3]
        per_span = _COPIES_OF_SCORES * self.labels * scores.element_size() + 8 * _TABLES
        size = self.batch * (self.n + 1) ** 2 * per_span * (1 + self.arithmetic.dual)
        require_memory(size, scores.device, f"the chart for {self.n} words")

        starts, ends = torch.triu_indices(self.n + 1, self.n + 1, 1, device=scores.device)
        self.in_scores: Int64[Tensor, " spans"] = starts * (self.n + 1) + ends
        self.in_tables: Int64[Tensor, " spans"] = self.in_scores - starts
        padding: Bool[Tensor, "B spans 1"] = (ends > self.lengths)[..., None]
        direction = self._by_span(request.directions[0]) if request.directions else None
        own_scores = self._by_span(scores).where(~padding, -math.inf)
        self.factors, exponents = self.arithmetic.scaled(own_scores, direction, (2,))
        self.label_sums = self.factors.sum(2)

        sums = value_of(self.label_sums)
        log_sums = sums.double().log()
        logs = log_sums.add(exponents[..., 0].double(), alpha=math.log(2))
        #: The log of each span's inside value. At first it holds the sum over the labels alone.
        self.logs = self._table(logs.clamp_(min=_IMPOSSIBLE))
        sums.clamp_(min=0.25)  # Only a sum of zero is less, and any divisor will do for it.
        #: Likewise the mean direction under each span, less the entropy if that is tempered.
        self.means: Tensor | None = None
        if self.arithmetic.dual:
            means = self.label_sums.tangent.double() / sums
            if self.arithmetic.tempered:
                means -= log_sums.nan_to_num_(neginf=0.0)
            self.means = self._table(means)

    def inside(self) -> None:
        for width in range(2, self.n + 1):
            options = self._sum_of_children(self.logs, width)
            log_shares = options.log_softmax(1)
            self._cells(self.logs, width).add_(options.amax(1).sub_(log_shares.amax(1)))
            if self.means is not None:
                means = self._means_of_options(log_shares, width).mul_(log_shares.exp())
                self._cells(self.means, width).add_(means.sum(1))

    def of_whole_inputs(self, table: Float64[Tensor, "N N+1 B"]) -> Float64[Tensor, " B"]:
        """An empty input's first word has no item either."""
        return table[0].gather(0, self.lengths.T.clamp(min=1))[0]

    def counts(self, parsed: Bool[Tensor, " B"]) -> Factors:
        """The marginal of each label on each span, shaped like the scores."""
        marginals = self.arithmetic.constant(torch.zeros_like(self.logs))
        value_of(marginals)[0].scatter_(0, self.lengths.T, parsed[None].double())
        for width in range(self.n, 1, -1):
            shares = self._shares(width)
            parents = self._cells(marginals, width)[:, None]
            for children in self._children(marginals, width):
                add_product(children, parents, shares)

        marginals = marginals.flatten(0, 1).index_select(0, self.in_tables)
        marginals = marginals.t().to(self.arithmetic.dtype)
        of_labels = self.factors * multiply(marginals, self.label_sums.reciprocal())[..., None]
        of_labels = self.arithmetic.counted(of_labels, self.factors)
        counts = self.arithmetic.zeros(self.batch, (self.n + 1) ** 2, self.labels)
        counts.index_copy_(1, self.in_scores, of_labels)
        return counts.unflatten(1, (self.n + 1, self.n + 1))

    def _shares(self, width: int) -> Factors:
        """The probability `[spans, splits, B]` of each split, given its span."""
        options = self._sum_of_children(self.logs, width)
        if self.means is None:
            return options.softmax(1)
        log_shares = options.log_softmax(1)
        shares, means = log_shares.exp(), self._means_of_options(log_shares, width)
        means -= (shares * means).sum(1, keepdim=True)
        return Dual(shares, means.mul_(shares))

    def _means_of_options(self, log_shares: Tensor, width: int) -> Tensor:
        means = self._sum_of_children(self.means, width)
        if self.arithmetic.tempered:
            means += log_shares.clamp(min=-1000)  # The share of anything less is zero.
        return means

    def _sum_of_children(self, table: Factors, width: int) -> Float64[Tensor, "spans splits B"]:
        lefts, rights = self._children(table, width)
        return lefts + rights

    def _cells(self, table: Factors, width: int) -> Factors:
        return table[: self.n - width + 1, width]

    def _children(self, table: Factors, width: int) -> tuple[Factors, Factors]:
        """From one split to the next, the right child starts a row later and is a word less."""
        spans = self.n - width + 1
        row, column = (self.n + 1) * self.batch, self.batch
        shape, strides = (spans, width - 1, self.batch), (row, row - column, 1)
        rights = linear(Tensor.as_strided, table, shape, strides, row + (width - 1) * column)
        return table[:spans, 1:width], rights

    def _table(self, values: Float64[Tensor, "B spans"]) -> Float64[Tensor, "N N+1 B"]:
        table = values.new_zeros(self.n * (self.n + 1), self.batch)
        return table.index_copy_(0, self.in_tables, values.T).unflatten(0, (self.n, self.n + 1))

    def _by_span(self, scores: Float[Tensor, "#B N+1 N+1 L"]) -> Float[Tensor, "#B spans L"]:
        return scores.flatten(1, 2).index_select(1, self.in_scores)
