"""Best and random trees when each labelled span has a score of its own."""

from collections.abc import Callable

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorparse.dense.cky.layout import Layout
from tensorparse.dense.cky.trees import BinaryTrees, Choose, Indexes, best, grow

Reduce = Callable[[Tensor, int], Tensor]


def best_span_trees(spans: Float[Tensor, "B N+1 N+1 L"], lengths: Int[Tensor, " B"]) -> BinaryTrees:
    sentences = torch.arange(len(lengths), device=lengths.device)
    return draw_span_trees(spans, span_chart(spans, torch.amax), lengths, sentences, best)


def span_chart(spans: Float[Tensor, "B N+1 N+1 L"], reduce: Reduce) -> Float[Tensor, "N+1 N+1 B"]:
    """CKY in log space, where `reduce` is the sum over labels and over splits."""
    batch, size = spans.shape[:2]
    layout = Layout(size - 1, batch)
    layout.require(spans, size * (spans.shape[3] + 8))
    starts, ends = layout.boundaries(range(1, size), spans.device)
    chart = spans.new_full((size, size, batch), -torch.inf, dtype=torch.float64)
    chart[starts, ends] = reduce(spans[:, starts, ends], 2).T.double()
    down, right = size * batch, batch
    for width in layout.widths:
        shape = width - 1, size - width, batch
        lefts = chart.as_strided(shape, (right, down + right, 1), right)
        rights = chart.as_strided(shape, (down, down + right, 1), down + width * right)
        cells = chart.as_strided(shape[1:], (down + right, 1), width * right)
        cells += reduce(lefts + rights, 0)
    return chart


def draw_span_trees(
    spans: Float[Tensor, "B N+1 N+1 L"],
    chart: Float[Tensor, "N+1 N+1 B"],
    lengths: Int[Tensor, " B"],
    sentences: Indexes,
    choose: Choose,
) -> BinaryTrees:
    """A tree for each of `sentences`. Given their spans, the labels are chosen all at once."""
    by_start, by_end = chart.permute(2, 0, 1).contiguous(), chart.permute(2, 1, 0).contiguous()

    def expand(start: Indexes, end: Indexes, label: Indexes) -> tuple[Indexes, Indexes, Indexes]:
        return choose(by_start[sentences, start] + by_end[sentences, end]), label, label

    trees = grow(len(chart) - 1, sentences, lengths[sentences], torch.zeros_like(sentences), expand)
    labels = choose(trees.pick(spans, trees.starts, trees.ends).flatten(0, 1))
    return trees._replace(labels=labels.view_as(trees.starts))
