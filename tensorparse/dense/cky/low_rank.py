"""Inside and outside for a PCFG whose rules are a sum of R outer products.

    joined[i,j,r] = Σ_k as_left[i,k,r] · as_right[k,j,r]
    inside[i,j,A] = spans[i,j,A] · Σ_r heads[A,r] · joined[i,j,r]
    as_left[i,j,r] = Σ_B lefts[B,r] · inside[i,j,B], and likewise as_right

With many nonterminals it is cheaper to fold `heads` into `lefts` and `rights` once, and never to
leave rank space. That takes O(n³R + n²R²).
"""

import math
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorparse.dense.cky.layout import Layout, allocate, outer_sum, transform
from tensorparse.dense.cky.scaled import Range, weigh
from tensorparse.dense.cky.steps import (
    Goal,
    SpanScores,
    Sums,
    certified_inside,
    unpack_span_counts,
    zero_counts,
)
from tensorparse.dense.kernel import Inside, Scores


class LowRankKernel:
    """The scores are `terms, heads, lefts, rights, roots, spans`."""

    def inside(
        self, scores: Scores, lengths: Int[Tensor, " B"], needed: tuple[bool, ...]
    ) -> Inside:
        return certified_inside(_Chart, scores, lengths, any(needed))

    def outside(
        self,
        scores: Scores,
        lengths: Int[Tensor, " B"],
        saved: tuple[Tensor, ...],
        weights: Float[Tensor, " B"],
        needed: tuple[bool, ...],
    ) -> tuple[Tensor | None, ...]:
        return _counts(scores, weights, needed, *saved) if saved else zero_counts(scores)


def _plan(scores: Scores) -> tuple[Layout, Range, bool]:
    """The layout, the range, and whether to fold."""
    terms, heads, lefts, rights, _, spans = scores
    batch, words, preterminals = terms.shape
    _, labels, rank = heads.shape
    phrases, grammars = batch * words * (words - 1) / 2, max(map(len, (heads, lefts, rights)))
    cheaper = 2 * rank * (grammars * labels + phrases) < 3 * labels * phrases
    folds = cheaper and (spans is None or spans.dim() == 3)
    count = max(words, preterminals, labels * rank)
    return Layout(words, batch), Range.of(terms.dtype, count, batch), folds


class _Chart:
    """A phrase is held as a vector over ranks if the grammar is folded, and else over labels."""

    def __init__(self, scores: Scores) -> None:
        terms, heads, lefts, rights, roots, spans = scores
        self.layout, self.bounds, self.folds = layout, bounds, _ = _plan(scores)
        words, (_, labels, rank) = layout.words, heads.shape
        per_word = words * (8 * rank + (0 if self.folds else 3 * labels)) + 4 * terms.shape[2]
        grammars = max(map(len, (heads, lefts, rights)))
        grammar = 3 * (heads[0].numel() + 2 * lefts[0].numel()) + 4 * rank**2 * self.folds
        layout.require(terms, per_word, grammars * grammar)

        self.terms, term_scales = bounds.factors(terms.transpose(0, 1).contiguous())
        self.roots, self.root_scale = bounds.factors(roots)
        factors, self.rule_scale = bounds.tables(*((x, [x]) for x in (heads, lefts, rights)))
        self.heads, self.lefts, self.rights = factors
        self.scales = layout.chart(term_scales, 1).zero_()
        self.scales[:, :, 1] = term_scales
        self.weights: dict[int, Tensor] = {}

        self.tables = [self.lefts[:, :labels], self.rights[:, :labels]]
        if self.folds:
            self.tables = [self.heads.mT @ table for table in self.tables]
        # The sums for a phrase as a child, and at the goal, are alike.
        self.shape = (
            {"terms": labels * rank, "degree": 3} if self.folds else {"terms": labels, "degree": 2}
        )

        def step(widths: range, size: int, **shape: int) -> Sums:
            return Sums(bounds, layout, widths, terms, size, **shape)

        self.words = step(range(1, 2), 2 * rank, terms=terms.shape[2], degree=2)
        self.joined = step(layout.widths, rank, terms=words, degree=3)
        self.labelled = None if self.folds else step(layout.widths, labels, terms=rank, degree=2)
        self.unscored = self.labelled or self.joined
        size = self.unscored.factors.shape[-1]
        self.spans = None if spans is None else SpanScores(bounds, layout, spans, size)
        self.phrases = self.unscored if self.spans is None else self.spans.sums
        self.children = step(layout.widths, 2 * rank, **self.shape)
        optional = self.labelled, self.spans and self.spans.sums
        self.steps = [self.words, self.joined, self.children, *filter(None, optional)]
        self.cells = layout.chart(terms, 2 * rank)  # As a left child, then as a right child.
        self.room = allocate(terms, (words**2 // 4) * layout.batch * rank)

    def upward(self, lengths: Tensor) -> tuple[Goal, Float[Tensor, " B"]]:
        """Compose, width by width."""
        layout, bounds, (_, labels, rank) = self.layout, self.bounds, self.heads.shape
        word_tables = self.lefts[:, labels:], self.rights[:, labels:]
        sums = torch.cat([transform(self.terms, table) for table in word_tables], -1)
        scales = layout.cells(self.scales, 1)
        layout.cells(self.cells, 1).copy_(self.words.rescale(1, sums, scales))
        whole_scales = []
        for width in layout.widths:
            weights, scales = bounds.split_weights(layout, self.scales, width, sums.dtype)
            self.weights[width] = weights.mul_(bounds.ceiling)
            lefts, rights = self._children(self.cells, width)
            products = torch.mul(lefts, rights, out=self.room[: lefts.numel()].view(lefts.shape))
            sums = torch.bmm(weights.mT, products).view(-1, layout.batch, rank)
            phrases = self.joined.rescale(width, sums, scales)
            if self.labelled is not None:
                phrases = self.labelled.rescale(width, transform(phrases, self.heads.mT), scales)
            if self.spans is not None:
                phrases = self.spans.apply(width, phrases, scales)
            whole_scales.append(scales[0].clone())
            sums = torch.cat([transform(phrases, table) for table in self.tables], -1)
            layout.cells(self.cells, width).copy_(self.children.rescale(width, sums, scales))
            layout.cells(self.scales, width).copy_(scales)
        roots = (self.roots[:, None] @ self.heads)[:, 0] if self.folds else self.roots
        goal = Goal(bounds, layout, lengths, self.phrases.factors, roots, **self.shape)
        scale = torch.stack(whole_scales)[(lengths - 2).clamp_min(0), goal.sentences]
        # Each node of a tree has one rule, and one weight that was raised to the ceiling.
        nodes = (lengths - 1) * (self.rule_scale - math.log(bounds.ceiling))
        return goal, goal.log_partition((scale + self.root_scale)[:, 0] + nodes)

    def downward(self, goal: Goal) -> None:
        """Reverse Compose, which leaves the adjoint of every sum in `self.steps`."""
        layout, rank = self.layout, self.heads.shape[2]
        adjoints = layout.chart(self.cells, 2 * rank)
        for width in range(1, layout.words + 1):
            layout.cells(adjoints, width).zero_()
        seeds = adjoints.new_zeros(layout.words + 1, *goal.cell_adjoints.shape)
        seeds[goal.lengths, goal.sentences] = goal.cell_adjoints
        for width in reversed(layout.widths):
            as_left, as_right = self.children.reverse(width, layout.cells(adjoints, width)).chunk(
                2, -1
            )
            phrases = transform(as_left, self.tables[0].mT)
            phrases += transform(as_right, self.tables[1].mT)
            phrases[0] += seeds[width]
            if self.spans is not None:
                phrases = self.spans.reverse(width, phrases)
            if self.labelled is not None:
                phrases = transform(self.labelled.reverse(width, phrases), self.heads)
            joined = self.joined.reverse(width, phrases).view(-1, 1, rank)
            lefts, rights = self._children(self.cells, width)
            splits = self.room[: lefts.numel()].view(lefts.shape)
            torch.mul(self.weights[width], joined, out=splits)
            to_lefts, to_rights = self._children(adjoints, width)
            to_lefts.addcmul_(splits, rights)
            to_rights.addcmul_(splits, lefts)
        self.words.reverse(1, layout.cells(adjoints, 1))

    def evidence(self, goal: Goal) -> tuple[Any, ...]:
        """What `_counts` needs."""
        factors = self.terms, self.heads, self.lefts, self.rights, self.roots
        children = self.words.adjoints, self.children.adjoints, self.phrases.factors
        parents = self.joined.factors, self.labelled and self.labelled.adjoints
        spans = self.spans and self.spans.counts(self.unscored.factors)
        return *factors, *children, *parents, goal.adjoints * goal.cells, spans

    def _children(self, chart: Tensor, width: int) -> tuple[Tensor, Tensor]:
        lefts, rights = self.layout.children(chart, width)
        rank = chart.shape[-1] // 2
        return lefts[..., :rank], rights[..., rank:]


def _counts(
    scores: Scores, weights: Tensor, needed: tuple[bool, ...],
    terms: Tensor, heads: Tensor, lefts: Tensor, rights: Tensor, roots: Tensor,
    word_adjoints: Tensor, child_adjoints: Tensor, phrases: Tensor,
    joined: Tensor, label_adjoints: Tensor | None, root_adjoints: Tensor, span_counts: Tensor | None,
) -> tuple[Tensor | None, ...]:  # fmt: skip
    """Expected counts from the adjoints of all items at once, in a few large products."""
    layout, bounds, _ = _plan(scores)
    labels = heads.shape[1]
    shares, unit = bounds.share_out(weights)
    root_adjoints = weigh(root_adjoints, shares)
    if label_adjoints is None:
        head_adjoints = outer_sum(
            roots.expand(layout.batch, -1)[None], root_adjoints[None], len(heads)
        )
        root_adjoints = transform(root_adjoints[None], heads.mT)[0]
    else:
        head_adjoints = outer_sum(weigh(label_adjoints, shares), joined, len(heads))

    term_adjoints, side_counts = torch.zeros_like(terms), []
    of_words, of_phrases = (weigh(x, shares).chunk(2, -1) for x in (word_adjoints, child_adjoints))
    for side, word, phrase, wanted in zip(
        (lefts, rights), of_words, of_phrases, needed[2:4], strict=True
    ):
        if needed[0]:
            term_adjoints += transform(word, side[:, labels:].mT)
        if label_adjoints is None:
            folded = outer_sum(phrases, phrase, max(len(heads), len(side)))
            head_adjoints += (side[:, :labels] @ folded.mT).sum_to_size(heads.shape)
        if not wanted:
            side_counts.append(None)
            continue
        if label_adjoints is None:
            upper = (heads @ folded).sum_to_size(len(side), *heads.shape[1:])
        else:
            upper = outer_sum(phrases, phrase, len(side))
        counts = allocate(side, *side.shape)
        bounds.counts(upper, side[:, :labels], unit, out=counts[:, :labels])
        bounds.counts(outer_sum(terms, word, len(side)), side[:, labels:], unit, counts[:, labels:])
        side_counts.append(counts)

    if span_counts is not None:
        span_counts = unpack_span_counts(layout, weigh(span_counts, shares) * unit, scores[5])
    return (
        bounds.counts(term_adjoints, terms, unit, out=term_adjoints).transpose(0, 1),
        bounds.counts(head_adjoints, heads, unit, out=head_adjoints),
        *side_counts,
        bounds.counts(root_adjoints, roots, unit, out=root_adjoints),
        span_counts,
    )
