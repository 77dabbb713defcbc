"""The sums of a span CRF in tensors. Its labels are summed out first, so an item is one number.

    inside[i, j] = (Σ_label factor[i, j, label]) · Σ_k inside[i, k] · inside[k, j]

Each item has a scale of its own, so the floors of `dense.guard` never matter. The reverse pass
hands each span's marginal down to its children, in proportion to the terms of its sum.

A table *by start* is `[B, width - 1, start]`, and one *by end* is `[B, N - width, end - 1]`. The
children of all spans of one width are then a plain block of each.
"""

import itertools
import math

import torch
from jaxtyping import Bool, Float, Int64
from torch import Tensor

from tensorparse.dense.duals import EMPTY_EXPONENT, Factors, concatenate, linear, value_of
from tensorparse.dense.request import Request, ScaledSums
from tensorparse.tensors.memory import require_memory

_COPIES_OF_SCORES = 4
# No sum lies more powers of 2 than this under 1, unless it is zero.
_MOST_GAIN = 8


def span_sums(request: Request) -> ScaledSums:
    chart = _SpanChart(request)
    chart.inside()
    total = chart.goals(chart.by_start)
    exponent = chart.goals(chart.exponents_by_start)
    limit = request.arithmetic.range.exact_exponents
    too_high = chart.exponents_by_start.amax((1, 2)) > limit
    too_low = (exponent < -limit) & (value_of(total) > 0)
    error = torch.zeros_like(exponent).masked_fill_(too_high | too_low, math.inf)
    return ScaledSums(total, exponent, error, [chart.counts()] if request.wanted else [])


class _SpanChart:
    def __init__(self, request: Request) -> None:
        (scores,) = request.scores
        self.arithmetic, self.lengths = request.arithmetic, request.lengths
        self.batch = len(request.lengths)
        self.n = scores.shape[1] - 1
        self.labels = scores.shape[3]
        size = self.batch * scores[0].numel() * scores.element_size() * (1 + self.arithmetic.dual)
        require_memory(_COPIES_OF_SCORES * size, scores.device, f"the chart for {self.n} words")

        starts, ends = _spans_by_width(self.n, scores.device)
        self.places = starts * (self.n + 1) + ends
        #: The first span of each width, and last the number of spans.
        self.first = [0, *itertools.accumulate(range(self.n, 0, -1))]
        real: Bool[Tensor, "B spans 1"] = (ends <= self.lengths)[..., None]
        direction = self._by_span(request.directions[0]) if request.directions else None
        own_scores = self._by_span(scores).where(real, -math.inf)
        self.factors, exponents = self.arithmetic.scaled(own_scores, direction, (2,))
        self.label_sums = self.factors.sum(2)
        self.label_exponents = exponents[..., 0].clamp_(min=EMPTY_EXPONENT)

        self.by_start = self._new_table()
        self.by_end = self._new_table()
        self.exponents_by_start = scores.new_full((self.batch, self.n, self.n), EMPTY_EXPONENT)
        self.exponents_by_end = self.exponents_by_start.clone()

    def inside(self) -> None:
        for width in range(1, self.n + 1):
            spans = slice(self.first[width - 1], self.first[width])
            sums, exponents = self.label_sums[:, spans], self.label_exponents[:, spans]
            if width > 1:
                terms, largest = self._terms(width)
                sums, exponents = sums * terms.sum(1), exponents + largest
            shifts = value_of(sums).log2().ceil_()  # -inf in an empty cell
            exponents = (exponents + shifts).clamp_(min=EMPTY_EXPONENT)
            values = sums * self.arithmetic.power(shifts.neg_().clamp_(max=_MOST_GAIN))
            starts, ends = self._cells(width)
            self.by_start[starts], self.by_end[ends] = values, values
            self.exponents_by_start[starts], self.exponents_by_end[ends] = exponents, exponents

    def goals(self, by_start: Factors) -> Factors:
        """The entries for the whole inputs. An empty input's first word has no item either."""
        return by_start[:, :, 0].gather(1, (self.lengths - 1).clamp(min=0))[:, 0]

    def counts(self) -> Factors:
        """The marginal of each label on each span, shaped like the scores."""
        by_start, by_end = self._new_table(), self._new_table()
        widths = torch.arange(1, self.n + 1, device=self.lengths.device)
        value_of(by_start)[:, :, 0] = (widths == self.lengths) & (self._tops() > 0)
        by_width = []
        for width in range(self.n, 0, -1):
            starts, ends = self._cells(width)
            marginals = by_start[starts] + by_end[ends]
            by_width.append(marginals)
            if width > 1:
                terms, _ = self._terms(width)
                amounts = terms * self._divided(marginals, terms.sum(1))[:, None]
                lefts, rights = self._children(width)
                by_start[lefts].add_(amounts)
                by_end[rights].add_(amounts)

        marginals = concatenate([own.transpose(0, 1) for own in reversed(by_width)]).transpose(0, 1)
        of_labels = self.factors * self._divided(marginals, self.label_sums)[..., None]
        of_labels = self.arithmetic.counted(of_labels, self.factors)
        counts = self.arithmetic.zeros(self.batch, (self.n + 1) ** 2, self.labels)
        linear(Tensor.index_copy_, counts, 1, self.places, of_labels)
        return counts.unflatten(1, (self.n + 1, self.n + 1))

    def _terms(self, width: int) -> tuple[Factors, Float[Tensor, "B spans"]]:
        """The products `[B, splits, spans]` of the children, and the exponent of their scale."""
        lefts, rights = self._children(width)
        exponents = self.exponents_by_start[lefts] + self.exponents_by_end[rights]
        largest = exponents.amax(1)
        exponents.sub_(largest[:, None]).clamp_(min=-self.arithmetic.range.depth)
        weights = self.arithmetic.power(exponents)
        return weights * self.by_start[lefts] * self.by_end[rights], largest

    def _divided(self, marginals: Factors, sums: Factors) -> Factors:
        """A sum of zero has a marginal of zero, and so any divisor will do."""
        value_of(sums).clamp_(min=1 / 2**_MOST_GAIN)
        return marginals * sums.reciprocal()

    def _tops(self) -> Float[Tensor, "B N"]:
        return value_of(self.by_start)[:, :, 0]

    def _cells(self, width: int) -> tuple[tuple, tuple]:
        """Where the spans of one width lie in the tables by start, and in those by end."""
        starts = slice(None), width - 1, slice(self.n - width + 1)
        return starts, (slice(None), self.n - width, slice(width - 1, None))

    def _children(self, width: int) -> tuple[tuple, tuple]:
        """Where their left children lie in the first, and their right children in the second."""
        lefts = slice(None), slice(width - 1), slice(self.n - width + 1)
        return lefts, (slice(None), slice(self.n - width + 1, None), slice(width - 1, None))

    def _new_table(self) -> Factors:
        return self.arithmetic.zeros(self.batch, self.n, self.n)

    def _by_span(self, scores: Float[Tensor, "#B N+1 N+1 L"]) -> Float[Tensor, "#B spans L"]:
        return scores.flatten(1, 2).index_select(1, self.places)


def _spans_by_width(
    n: int, device: torch.device
) -> tuple[Int64[Tensor, " spans"], Int64[Tensor, " spans"]]:
    """The starts and the ends of all spans, the narrowest first."""
    widths, ends = torch.triu_indices(n, n, device=device) + 1
    return ends - widths, ends
