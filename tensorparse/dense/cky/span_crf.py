"""Inside and outside for a span CRF.

    inside[i,j] = (Σ_l scores[i,j,l]) · Σ_k inside[i,k] · inside[k,j]

Once the labels are summed a cell is one number, so there is no matrix product to gain. The chart
is in float64 log space, which is exact for any scores.
"""

import math

import torch
from jaxtyping import Bool, Float, Float64, Int
from torch import Tensor

from tensorparse.dense.cky.layout import Layout, allocate
from tensorparse.dense.kernel import Inside, Scores

# Stands for log 0, so that a softmax over impossible splits is not NaN.
_EMPTY = -1e300


class SpanKernel:
    """The one score is `scores`, whose padding may hold anything."""

    def inside(
        self, scores: Scores, lengths: Int[Tensor, " B"], needed: tuple[bool, ...]
    ) -> Inside:
        (spans,) = scores
        layout = Layout(spans.shape[1] - 1, len(spans))
        layout.require(spans, layout.words * (2 * spans.shape[3] + layout.words / 3 + 16))
        places, real = _places(layout, lengths)
        labels = allocate(spans, len(places), spans.shape[3])
        torch.index_select(spans.flatten(0, 2), 0, places, out=labels)
        best = labels.amax(1, keepdim=True)
        # A label this far under the best is lost in rounding, and exp is slow further down.
        deepest = math.log(torch.finfo(spans.dtype).tiny) / 2
        labels.sub_(best).clamp_min_(deepest - 1).exp_().nan_to_num_(0)
        totals = torch.threshold_(labels, math.exp(deepest), 0).sum(1).clamp_min_(1)
        chart, splits = _upward(layout, (totals.log().double() + best[:, 0]).where(real, _EMPTY))
        sentences = torch.arange(layout.batch, device=spans.device)
        log_partition = chart[lengths, sentences]
        log_partition.masked_fill_(log_partition <= _EMPTY / 2, -math.inf)
        return Inside(log_partition.to(spans.dtype), None, (places, labels, totals, *splits))

    def outside(
        self,
        scores: Scores,
        lengths: Int[Tensor, " B"],
        saved: tuple[Tensor, ...],
        weights: Float[Tensor, " B"],
        needed: tuple[bool, ...],
    ) -> tuple[Tensor | None, ...]:
        (spans,), (places, labels, totals, *splits) = scores, saved
        layout = Layout(spans.shape[1] - 1, len(spans))
        marginals = _downward(layout, splits, lengths, weights.double())
        shares = marginals.hardshrink(torch.finfo(spans.dtype).tiny ** 0.45).to(spans.dtype)
        # Every row of the result is some row of `labels` times a share, which is 0 for no span.
        rows = math.prod(spans.shape[:3])
        sources = places.new_zeros(rows).scatter_(
            0, places, torch.arange(len(places), device=places.device)
        )
        counts = torch.index_select(labels, 0, sources, out=allocate(spans, rows, spans.shape[3]))
        counts *= shares.new_zeros(rows).scatter_(0, places, shares / totals)[:, None]
        return (counts.view(spans.shape),)


def _places(
    layout: Layout, lengths: Int[Tensor, " B"]
) -> tuple[Int[Tensor, " spans*B"], Bool[Tensor, " spans*B"]]:
    """Where each packed span is among the rows of the scores, and whether it is in its sentence."""
    starts, ends = layout.boundaries(range(1, layout.words + 1), lengths.device)
    size = layout.words + 1
    sentences = torch.arange(0, layout.batch * size**2, size**2, device=lengths.device)
    places = (starts * size + ends)[:, None] + sentences
    return places.flatten(), (ends[:, None] <= lengths).flatten()


def _views(layout: Layout, charts: Tensor, width: int) -> tuple[Tensor, Tensor, Tensor]:
    """The cells of one width in both charts, and the left and right child of each split.

    `charts[0]` is indexed by (width, start, sentence), and `charts[1]` by (N - width, end - 1,
    sentence). So the children of all spans of one width are a plain block in each.
    """
    words, batch = layout.words, layout.batch
    row, spans = words * batch, (words - width + 1) * batch
    by_end = charts.stride(0) + (words - width) * row + (width - 1) * batch
    return (
        charts.as_strided((2, spans), (by_end - width * row, 1), width * row),
        charts.as_strided((width - 1, spans), (row, 1), row),
        charts.as_strided((width - 1, spans), (row, 1), by_end + row),
    )


def _upward(
    layout: Layout, spans: Float64[Tensor, " spans*B"]
) -> tuple[Float64[Tensor, "N+1 N*B"], list[Float64[Tensor, "splits n*B"]]]:
    """The chart by width and start, and the probability of each split given its span."""
    words, batch = layout.words, layout.batch
    charts = spans.new_full((2, words + 1, words * batch), _EMPTY)
    single, *wider = spans.clamp_min_(_EMPTY).split([n * batch for n in range(words, 0, -1)])
    _views(layout, charts, 1)[0].copy_(single)
    splits = []
    for width, own in zip(layout.widths, wider, strict=True):
        cells, lefts, rights = _views(layout, charts, width)
        totals = lefts + rights
        splits.append(totals.softmax(0))
        # The best split's probability is its weight over the sum, so it gives that sum away.
        own.sub_(splits[-1].amax(0).log_())
        torch.add(own.expand(2, -1), totals.amax(0), out=cells)
    return charts[0], splits


def _downward(
    layout: Layout, splits: list[Tensor], lengths: Tensor, weights: Float64[Tensor, " B"]
) -> Float64[Tensor, " spans*B"]:
    """The marginal of each packed span, times its sentence's weight."""
    charts = weights.new_zeros(2, layout.words + 1, layout.words * layout.batch)
    charts[0, lengths, torch.arange(layout.batch, device=lengths.device)] = weights
    marginals = []
    for width in range(layout.words, 0, -1):
        cells, lefts, rights = _views(layout, charts, width)
        marginals.append(torch.add(*cells))
        if width > 1:
            lefts.addcmul_(splits[width - 2], marginals[-1])
            rights.addcmul_(splits[width - 2], marginals[-1])
    return torch.cat(marginals[::-1])
