"""The recurrence of `low_rank` in log space and plain autograd: for any scores, any derivative.

Its charts also give samples, which pick a rank at each node and never list the rules.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Float64, Int
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from tensorparse.dense.cky.layout import Layout
from tensorparse.dense.cky.trees import BinaryTrees, Choose, Indexes, grow
from tensorparse.dense.kernel import Scores
from tensorparse.tensors.memory import require_memory

# Factors are floored at exp(-350), so that a product of two is a normal float64. What that adds
# to a sum over this size is lost in rounding, and the second derivative of its log is finite.
_TRUSTED = math.exp(-290.0)
_TERMS_AT_ONCE = 2**20


def log_sum(values: Tensor, axis: int) -> Tensor:
    """`logsumexp`, with derivatives of zero rather than NaN where all is -inf."""
    factors, shift = _factors(values, axis)
    return _log(factors.sum(axis), shift.squeeze(axis))


def log_matmul(
    rows: Float64[Tensor, "#B M K"], columns: Float64[Tensor, "#B K P"]
) -> Float64[Tensor, "B M P"]:
    """A matrix product in log space: on BLAS if that is exact, and else term by term."""
    product = _Product(columns, exact=False)
    result = product(rows)
    return _Product(columns, exact=True)(rows) if product.doubtful.any() else result


def expanded_rules(heads: Tensor, lefts: Tensor, rights: Tensor) -> Float[Tensor, "#B NT S S"]:
    """The score of every rule."""
    grammars, (_, labels, rank) = max(map(len, (heads, lefts, rights))), heads.shape
    symbols = lefts.shape[1]
    records = torch.is_grad_enabled() and any(x.requires_grad for x in (heads, lefts, rights))
    count = grammars * labels * symbols
    size = count * (2 * symbols * heads.element_size() + records * 8 * 4 * (symbols + rank))
    require_memory(size, heads.device, f"listing the {count * symbols:,} rules of a low-rank PCFG")
    step = max(1, 4 * _TERMS_AT_ONCE // max(1, grammars * symbols * max(symbols, rank)))
    blocks = [
        log_matmul((some[:, :, None] + lefts[:, None].double()).flatten(1, 2), rights.double().mT)
        .unflatten(1, (-1, symbols))
        .to(heads.dtype)
        for some in heads.split(step, 1)
    ]
    return torch.cat(blocks, 1)


class LogCharts(NamedTuple):
    """For each width from 1 up, a `[B, spans, size]` tensor of log inside values."""

    labelled: list[Tensor]  # Over preterminals for single words.
    joined: list[Tensor]  # Of no use for single words.
    as_left: list[Tensor]
    as_right: list[Tensor]

    def goals(self, roots: Tensor, lengths: Int[Tensor, " B"]) -> Float64[Tensor, "B NT"]:
        """The value of each whole sentence under each root."""
        none = roots.new_full((len(lengths), roots.shape[1]), -math.inf, dtype=torch.float64)
        whole = torch.stack([none, none, *(cells[:, 0] for cells in self.labelled[1:])])
        return whole[lengths, torch.arange(len(lengths), device=lengths.device)] + roots


def log_charts(scores: Scores) -> LogCharts:
    """Fill the charts on BLAS, and again term by term if a sum came near the floor."""
    terms, heads = scores[:2]
    records = torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in scores)
    words, (_, labels, rank) = terms.shape[1], heads.shape
    per_word = words * (3 * rank + labels) * 4 + records * words**2 * rank * 2
    Layout(words, len(terms)).require(terms.new_empty(0, dtype=torch.float64), per_word)
    wide = tuple(None if score is None else score.double() for score in scores)
    charts, doubtful = _fill(wide, exact=False)
    return _fill(wide, exact=True)[0] if doubtful.any() else charts


def _fill(scores: Scores, exact: bool) -> tuple[LogCharts, Bool[Tensor, ""]]:
    terms, heads, lefts, rights, _, spans = scores
    words, labels = terms.shape[1], heads.shape[1]
    tables = lefts[:, labels:], rights[:, labels:], heads.mT, lefts[:, :labels], rights[:, :labels]
    products = [_Product(table, exact) for table in tables]
    word_to_left, word_to_right, to_labels, to_left, to_right = products
    as_left, as_right = [word_to_left(terms)], [word_to_right(terms)]
    labelled, joined = [terms], [as_left[0]]
    for width in range(2, words + 1):
        count = words - width + 1
        left = torch.stack([cells[:, :count] for cells in as_left])
        right = torch.stack([cells[:, -count:] for cells in reversed(as_right)])
        joined.append(log_sum(left + right, 0))
        cells = to_labels(joined[-1])
        if spans is not None:
            cells = cells + spans.view(*spans.shape[:3], -1).diagonal(width, 1, 2).mT
        labelled.append(cells)
        as_left.append(to_left(cells))
        as_right.append(to_right(cells))
    doubtful = torch.stack([product.doubtful for product in products]).any()
    return LogCharts(labelled, joined, as_left, as_right), doubtful


class RankSampler:
    """Draws trees from the root down: a rank, a split, and then each child's label."""

    def __init__(self, scores: Scores, lengths: Int[Tensor, " B"]) -> None:
        self.terms, self.heads, self.lefts, self.rights, roots, _ = scores
        charts = log_charts(scores)
        self.lengths, self.goals = lengths, charts.goals(roots, lengths)
        self.joined, self.as_left, self.as_right = (torch.cat(x, 1) for x in charts[1:])
        words, labels = self.terms.shape[1], self.heads.shape[1]
        no_phrases = self.goals.new_full((len(lengths), words, labels), -math.inf)
        self.phrases = torch.cat([no_phrases, *charts.labelled[1:]], 1)

    def draw(self, sentences: Indexes, choose: Choose) -> BinaryTrees:
        words, labels = self.terms.shape[1], self.heads.shape[1]
        splits, rows = torch.arange(words + 1, device=sentences.device), sentences[:, None]

        def place(start: Tensor, end: Tensor) -> Tensor:
            """Where a span is among those of all widths; anywhere if it is no span."""
            narrower = (end - start - 1).clamp_min(0)
            return (narrower * (2 * words + 1 - narrower) // 2 + start).clamp_max(
                self.joined.shape[1] - 1
            )

        def child(table: Tensor, rank: Indexes, start: Indexes, end: Indexes) -> Indexes:
            word = self.terms[sentences, start.clamp_max(words - 1)]
            word = word.where((end - start == 1)[:, None], -math.inf)
            inside = torch.cat([self.phrases[sentences, place(start, end)], word], 1)
            return choose(inside + table[sentences % len(table), :, rank])

        def expand(
            start: Indexes, end: Indexes, parent: Indexes
        ) -> tuple[Indexes, Indexes, Indexes]:
            heads = self.heads[sentences % len(self.heads), parent.clamp_max(labels - 1)]
            rank = choose(heads + self.joined[sentences, place(start, end)])
            first, last, own = start[:, None], end[:, None], rank[:, None]
            left = self.as_left[rows, place(first, splits), own]
            right = self.as_right[rows, place(splits, last), own]
            split = choose((left + right).where((first < splits) & (splits < last), -math.inf))
            return (
                split,
                child(self.lefts, rank, start, split),
                child(self.rights, rank, split, end),
            )

        return grow(
            words, sentences, self.lengths[sentences], choose(self.goals[sentences]), expand
        )


class _Product:
    """Multiplies rows of log values by one matrix. On BLAS it notes whether to be `doubtful`."""

    def __init__(self, matrix: Float64[Tensor, "#B K P"], exact: bool) -> None:
        self.matrix, self.exact = matrix, exact
        self.doubtful = matrix.new_zeros((), dtype=torch.bool)
        if not exact:
            self.factors, self.shifts = _factors(matrix, 1)

    def __call__(self, rows: Float64[Tensor, "#B M K"]) -> Float64[Tensor, "B M P"]:
        if self.exact:
            step = max(
                1, _TERMS_AT_ONCE // (max(len(rows), len(self.matrix)) * self.matrix[0].numel())
            )
            # Only the operands are kept for the gradient, since the terms are many times more.
            blocks = [
                checkpoint(_term_by_term, some, self.matrix, use_reentrant=False)
                if torch.is_grad_enabled()
                else _term_by_term(some, self.matrix)
                for some in rows.split(step, 1)
            ]
            return torch.cat(blocks, 1)
        factors, shifts = _factors(rows, 2)
        sums = factors @ (self.factors[0] if len(self.factors) == 1 else self.factors)
        self.doubtful = self.doubtful | ((sums > 0) & (sums < _TRUSTED)).any()
        return _log(sums, shifts + self.shifts)


def _term_by_term(rows: Tensor, matrix: Tensor) -> Tensor:
    return log_sum(rows[..., None] + matrix[:, None], 2)


def _factors(values: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    shift = values.detach().amax(axis, keepdim=True).nan_to_num(neginf=0)
    floor = math.log(torch.finfo(values.dtype).tiny) / 2 + 4
    return (values - shift).clamp_min(floor).exp() * (values > -math.inf), shift


def _log(sums: Tensor, shift: Tensor) -> Tensor:
    empty = sums == 0
    return ((sums + empty).log() + shift).masked_fill(empty, -math.inf)
