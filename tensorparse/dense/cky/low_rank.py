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
from tensorparse.dense.cky.scaled import Range
from tensorparse.dense.cky.steps import Goal, Plan, SpanScores, Step, Sum, unpack_span_counts
from tensorparse.dense.kernel import Scores


def _plan(scores: Scores, differentiated: bool) -> tuple[Plan, bool]:
    """The plan, and whether to fold."""
    terms, heads, lefts, rights, _, spans = scores
    (batch, words, preterminals), (_, labels, rank) = terms.shape, heads.shape
    phrases, grammars = batch * words * (words - 1) / 2, max(map(len, (heads, lefts, rights)))
    cheaper = 2 * rank * (grammars * labels + phrases) < 3 * labels * phrases
    bounds = Range.of(terms.dtype, max(words, preterminals, labels * rank), batch)
    plan = Plan(Layout(words, batch), bounds, differentiated)
    return plan, cheaper and (spans is None or spans.dim() == 3)


class LowRankChart:
    """The scores are `terms, heads, lefts, rights, roots, spans`.

    A phrase is held as a vector over ranks if the grammar is folded, and else over labels.
    """

    def __init__(self, scores: Scores, differentiated: bool) -> None:
        terms, heads, lefts, rights, roots, spans = scores
        plan, folds = _plan(scores, differentiated)
        self.plan, self.folds = plan, folds
        layout, bounds, (_, labels, rank) = plan.layout, plan.bounds, heads.shape
        words, widths, size = layout.words, layout.widths, rank if folds else labels
        grammar = 3 * (labels + 2 * lefts.shape[1]) * rank + folds * 4 * rank**2
        per_word = words * (7 * rank + 3 * size) + 4 * terms.shape[2]
        layout.require(terms, per_word, max(map(len, (heads, lefts, rights))) * grammar)

        self.terms, term_scales = bounds.factors(terms.transpose(0, 1).contiguous())
        self.roots, self.root_scale = bounds.factors(roots)
        self.heads = allocate(heads, *heads.shape)
        # Whatever is 2R wide is first about a left child, and then about a right child.
        self.sides = allocate(lefts, max(len(lefts), len(rights)), lefts.shape[1], 2 * rank)
        tables = zip((heads, lefts, rights), (self.heads, *self.sides.chunk(2, 2)), strict=True)
        self.rule_scale, self.floored = bounds.fill_tables(*tables)
        self.to_children = self.sides[:, :labels]
        if folds:
            self.to_children = self.heads.mT @ self.to_children
        self.scales = layout.chart(term_scales, 1).zero_()
        self.scales[:, :, 1] = term_scales
        self.weights: dict[int, Tensor] = {}

        self.cells = layout.chart(terms, 2 * rank)
        self.room = allocate(terms, (words**2 // 4) * layout.batch * rank)
        self.phrases = layout.packed(terms, size, widths)
        self.spans = None if spans is None else SpanScores(plan, spans, self.phrases)
        unscored = self.spans.cells if self.spans else self.phrases
        self.form = Sum(labels * rank, degree=3) if folds else Sum(labels, degree=2)
        self.words = Step(plan, range(1, 2), self.cells, Sum(terms.shape[2], degree=2))
        ranks = unscored if folds else layout.packed(terms, rank, widths)
        self.joined = Step(plan, widths, ranks, Sum(words, degree=3))
        self.labelled = None if folds else Step(plan, widths, unscored, Sum(rank, degree=2))
        self.children = Step(plan, widths, self.cells, self.form)
        optional = self.labelled, self.spans.step if self.spans else None
        self.steps = [self.words, self.joined, self.children, *(s for s in optional if s)]

    def upward(self, lengths: Int[Tensor, " B"]) -> tuple[Goal, Float[Tensor, " B"]]:
        layout, bounds, (_, labels, rank) = self.plan.layout, self.plan.bounds, self.heads.shape
        sums = transform(self.terms, self.sides[:, labels:])
        self.words.rescale(1, sums, layout.cells(self.scales, 1))
        whole_scales = []
        for width in layout.widths:
            weights, scales = bounds.split_weights(layout, self.scales, width, sums.dtype)
            self.weights[width] = weights.mul_(bounds.ceiling)
            lefts, rights = self._children(self.cells, width)
            products = torch.mul(lefts, rights, out=self.room[: lefts.numel()].view(lefts.shape))
            sums = torch.bmm(weights.mT, products).view(-1, layout.batch, rank)
            phrases = self.joined.rescale(width, sums, scales)
            if self.labelled:
                phrases = self.labelled.rescale(width, transform(phrases, self.heads.mT), scales)
            if self.spans:
                phrases = self.spans.apply(width, phrases, scales)
            whole_scales.append(scales[0].clone())
            self.children.rescale(width, transform(phrases, self.to_children), scales)
        sentences = torch.arange(layout.batch, device=lengths.device)
        roots = (self.roots[:, None] @ self.heads)[:, 0] if self.folds else self.roots
        goal = Goal(
            bounds, lengths, self.phrases[layout.whole(lengths), sentences], roots, self.form
        )
        scale = torch.stack(whole_scales)[(lengths - 2).clamp_min(0), sentences] + self.root_scale
        # Each node of a tree has one rule, and one weight that was raised to the ceiling.
        nodes = (lengths - 1) * (self.rule_scale - math.log(bounds.ceiling))
        return goal, goal.log_partition(scale[:, 0] + nodes)

    def downward(self, goal: Goal) -> None:
        layout, rank = self.plan.layout, self.heads.shape[2]
        adjoints = layout.chart(self.cells, 2 * rank).zero_()
        seeds = adjoints.new_zeros(layout.batch, layout.words + 1, self.phrases.shape[2])
        goal.seed(seeds)
        for width in reversed(layout.widths):
            children = self.children.reverse(width, layout.cells(adjoints, width))
            phrases = transform(children, self.to_children.mT)
            phrases[0].add_(seeds[:, width])
            if self.spans:
                phrases = self.spans.reverse(width, phrases)
            if self.labelled:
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
        for table in self.terms, self.roots, *((self.heads, self.sides) if self.floored else ()):
            self.plan.bounds.drop_floors(table)
        factors = self.terms, self.heads, self.sides, self.roots, self.phrases, self.joined.factors
        steps = (
            self.words.adjoints,
            self.children.adjoints,
            self.labelled and self.labelled.adjoints,
        )
        return *factors, *steps, goal.adjoints * goal.cells, self.spans and self.spans.counts()

    def _children(self, chart: Tensor, width: int) -> tuple[Tensor, Tensor]:
        lefts, rights = self.plan.layout.children(chart, width)
        rank = chart.shape[-1] // 2
        return lefts[..., :rank], rights[..., rank:]


def expected_counts(
    scores: Scores, weights: Tensor, needed: tuple[bool, ...], saved: tuple[Any, ...]
) -> tuple[Tensor | None, ...]:
    """Expected counts from the adjoints of all items at once, in a few large products."""
    terms, heads, sides, roots, phrases, joined = saved[:6]
    words, children, labelled, root_adjoints, span_counts = saved[6:]
    plan, folds = _plan(scores, differentiated=True)
    layout, bounds, (_, labels, rank) = plan.layout, plan.bounds, heads.shape
    shares, unit = bounds.share_out(weights)
    words, phrases, root_adjoints = words * shares, phrases * shares, root_adjoints * shares

    counts: list[Tensor | None] = [None] * len(scores)
    if needed[0]:
        adjoints = transform(words, sides[:, labels:].mT)
        counts[0] = bounds.counts(adjoints, terms, unit).transpose(0, 1)
    head_adjoints = allocate(heads, *heads.shape)
    if folds:
        grammars = max(len(heads), len(sides))
        folded = outer_sum(phrases, children, allocate(heads, grammars, rank, 2 * rank))
        outer_sum(roots.expand(1, layout.batch, -1), root_adjoints[None], head_adjoints)
        head_adjoints += (sides[:, :labels] @ folded.mT).sum_to_size(heads.shape)
        root_adjoints = transform(root_adjoints[None], heads.mT)[0]
    elif needed[1]:
        outer_sum(labelled * shares, joined, head_adjoints)
    if needed[1]:
        counts[1] = bounds.counts(head_adjoints, heads, unit)
    for index, side in (2, slice(rank)), (3, slice(rank, None)):
        if needed[index]:
            adjoints = allocate(sides, *sides.shape[:2], rank)
            upper, lower = adjoints.tensor_split([labels], 1)
            if folds:
                upper.copy_((heads @ folded[..., side]).sum_to_size(upper.shape))
            else:
                outer_sum(phrases, children[..., side], upper)
            outer_sum(terms, words[..., side], lower)
            counts[index] = bounds.counts(adjoints, sides[..., side], unit)
    counts[4] = bounds.counts(root_adjoints, roots, unit)
    if span_counts is not None:
        counts[5] = unpack_span_counts(layout, span_counts * shares * unit, scores[5])
    return tuple(counts)
