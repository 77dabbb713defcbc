"""Inside and outside for a PCFG in Chomsky normal form, as matrix products.

    inside[i,j,A] = spans[i,j,A] · Σ_BC rules[A,B,C] · Σ_k inside[i,k,B] · inside[k,j,C]

The sum over the split comes first, so the rules are applied once for a span. A child of one word
has a preterminal, and these are summed into the rules once for that word.
"""

import torch
from einops import rearrange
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


class PCFGKernel:
    """The scores are `terms, rules, roots, spans`."""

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


def _plan(terms: Tensor, rules: Tensor) -> tuple[Layout, Range, int]:
    """The layout, the range, and the number of terms in the sum for one item."""
    batch, words, preterminals = terms.shape
    labels = rules.shape[1]
    count = max(preterminals**2, 2 * preterminals * labels + words * labels**2)
    return Layout(words, batch), Range.of(terms.dtype, count, batch), count


def _blocks(rules: Float[Tensor, "#B NT S S"]) -> list[Tensor]:
    """Views of the rules by which children are words, with the axes that are summed outermost."""
    phrase, word = slice(rules.shape[1]), slice(rules.shape[1], None)
    return [
        rules[:, :, phrase, phrase],
        rearrange(rules[:, :, word, phrase], "b parent left right -> b left parent right"),
        rearrange(rules[:, :, phrase, word], "b parent left right -> b left parent right"),
        rearrange(rules[:, :, word, word], "b parent left right -> b left parent right"),
    ]


class _Chart:
    def __init__(self, scores: Scores) -> None:
        terms, rules, roots, spans = scores
        layout, bounds, count = _plan(terms, rules)
        self.layout, self.bounds = layout, bounds
        words, batch, labels = layout.words, layout.batch, rules.shape[1]
        per_word = (words / 2 + 4) * labels**2 + 2 * labels * terms.shape[2] + 12 * words * labels
        layout.require(terms, per_word, 3 * rules.numel())

        self.terms, term_scales = bounds.factors(terms.transpose(0, 1).contiguous())
        self.rules, self.rule_scale = bounds.tables((rules, _blocks(rules)))
        self.roots, self.root_scale = bounds.factors(roots)
        self.scales = layout.chart(term_scales, 1).zero_()
        self.scales[:, :, 1] = term_scales
        self.weights: dict[int, Tensor] = {}

        _, word_phrase, phrase_word, word_word = self.rules
        # For each word, the rules that have it as a child: [parent, right] and [left, parent].
        self.word_left = _per_word(self.terms, word_phrase.flatten(2), labels)
        self.word_right = _per_word(self.terms, phrase_word.flatten(1, 2).mT, labels)
        self.second_words = transform(self.terms[1:], word_word.flatten(1, 2).mT).reshape(
            (words - 1) * batch, -1, labels
        )

        self.cells = layout.chart(terms, labels)
        self.floors = layout.chart(terms, labels)  # The floor, where a cell is not zero.
        self.pairs = layout.packed(terms, labels**2, layout.widths[2:])
        # The weighted phrase after a span's first word, and the one before its last.
        self.after_word = layout.packed(terms, labels, layout.widths[1:])
        self.before_word = layout.packed(terms, labels, layout.widths[1:])
        self.sums = Sums(bounds, layout, layout.widths, terms, labels, terms=count, degree=3)
        self.spans = None if spans is None else SpanScores(bounds, layout, spans, labels)
        self.steps = [self.sums] if self.spans is None else [self.sums, self.spans.sums]

    def upward(self, lengths: Tensor) -> tuple[Goal, Float[Tensor, " B"]]:
        """Compose, width by width."""
        layout, bounds = self.layout, self.bounds
        batch, labels = layout.batch, self.cells.shape[-1]
        phrase_rules = self.rules[0].flatten(2).mT.contiguous()
        pairs = layout.by_width(self.pairs, layout.widths[2:])
        after_word = layout.by_width(self.after_word, layout.widths[1:])
        before_word = layout.by_width(self.before_word, layout.widths[1:])
        for width in layout.widths:
            weights, scales = bounds.split_weights(layout, self.scales, width, self.cells.dtype)
            self.weights[width], rows = weights, len(weights)
            if width == 2:
                sums = torch.bmm(self.terms[:-1].view(rows, 1, -1), self.second_words)
            else:
                lefts, rights = layout.children(self.cells, width)
                left_floors, right_floors = layout.children(self.floors, width)
                # A weight would be a fourth factor, so it is taken into one of the children.
                after = after_word[width].view(rows, 1, labels)
                torch.addcmul(right_floors[:, :1], weights[:, :1], rights[:, :1], out=after)
                before = before_word[width].view(rows, 1, labels)
                torch.addcmul(left_floors[:, -1:], weights[:, -1:], lefts[:, -1:], out=before)
                sums = torch.bmm(after, self.word_left[:rows].mT)
                sums.baddbmm_(before, self.word_right[-rows:])
            sums = sums.view(-1, batch, labels)
            if width > 3:
                weighted = torch.addcmul(left_floors[:, 1:-1], weights[:, 1:-1], lefts[:, 1:-1])
                torch.bmm(weighted.mT, rights[:, 1:-1], out=pairs[width].view(rows, labels, labels))
                sums += transform(pairs[width], phrase_rules)
            cells = self.sums.rescale(width, sums, scales)
            if self.spans is not None:
                cells = self.spans.apply(width, cells, scales)
            layout.cells(self.cells, width).copy_(cells)
            layout.cells(self.scales, width).copy_(scales)
            torch.clamp_max(cells, bounds.floor, out=layout.cells(self.floors, width))
        phrases = self.steps[-1].factors
        goal = Goal(bounds, layout, lengths, phrases, self.roots, terms=labels, degree=2)
        scale = self.scales[0, goal.sentences, lengths] + self.root_scale
        return goal, goal.log_partition(scale[:, 0] + (lengths - 1) * self.rule_scale)

    def downward(self, goal: Goal) -> None:
        """Reverse Compose, which leaves the adjoint of every sum in `self.steps`."""
        layout, labels = self.layout, self.cells.shape[-1]
        phrase_rules = self.rules[0].flatten(2)
        adjoints = self.floors.zero_()
        adjoints[0, goal.sentences, goal.lengths] = goal.cell_adjoints
        for width in reversed(layout.widths):
            parents = layout.cells(adjoints, width)
            if self.spans is not None:
                parents = self.spans.reverse(width, parents)
            parents = self.sums.reverse(width, parents)
            if width == 2:
                break
            weights = self.weights[width]
            rows = len(weights)
            to_lefts, to_rights = layout.children(adjoints, width)
            vectors = parents.view(rows, 1, labels)
            after = torch.bmm(vectors, self.word_left[:rows])
            to_rights[:, :1].addcmul_(weights[:, :1], after)
            before = torch.bmm(vectors, self.word_right[-rows:].mT)
            to_lefts[:, -1:].addcmul_(weights[:, -1:], before)
            if width > 3:
                pairs = transform(parents, phrase_rules).reshape(rows, labels, labels)
                lefts, rights = layout.children(self.cells, width, narrowest=2)
                to_lefts[:, 1:-1].addcmul_(weights[:, 1:-1], torch.bmm(rights, pairs.mT))
                to_rights[:, 1:-1].addcmul_(weights[:, 1:-1], torch.bmm(lefts, pairs))

    def evidence(self, goal: Goal) -> tuple[Tensor, ...]:
        """What `_counts` needs."""
        spans = () if self.spans is None else (self.spans.counts(self.sums.factors),)
        children = self.pairs, self.after_word, self.before_word, self.second_words
        whole = self.roots, goal.adjoints * goal.cells
        return self.sums.adjoints, *children, self.terms, *self.rules, *whole, *spans


def _per_word(
    terms: Float[Tensor, "N B T"], rules: Float[Tensor, "#B T NT*NT"], labels: int
) -> Float[Tensor, "N*B NT NT"]:
    return transform(terms, rules).reshape(-1, labels, labels)


def _counts(
    scores: Scores, weights: Tensor, needed: tuple[bool, ...],
    parents: Tensor, pairs: Tensor, after_word: Tensor, before_word: Tensor, second_words: Tensor,
    terms: Tensor, phrase_phrase: Tensor, word_phrase: Tensor, phrase_word: Tensor,
    word_word: Tensor, roots: Tensor, root_adjoints: Tensor, span_counts: Tensor | None = None,
) -> tuple[Tensor | None, ...]:  # fmt: skip
    """Expected counts from the adjoints of all items at once, in a few large products."""
    layout, bounds, _ = _plan(scores[0], scores[1])
    words, batch, labels = layout.words, layout.batch, parents.shape[-1]
    shares, unit = bounds.share_out(weights)
    parents = weigh(parents, shares)
    of_two_words, of_more = parents[: words - 1], parents[words - 1 :]

    starts, ends = layout.boundaries(layout.widths[1:], parents.device)
    extra = ends - starts - 3

    def by_word(packed: Tensor, positions: Tensor) -> Float[Tensor, "N*B N-2 NT"]:
        grouped = packed.new_zeros(words, batch, words - 2, labels)
        grouped[positions, :, extra] = packed
        return grouped.flatten(0, 1)

    word_left = torch.bmm(by_word(of_more, starts).mT, by_word(after_word, starts))
    word_right = torch.bmm(by_word(before_word, ends - 1).mT, by_word(of_more, ends - 1))
    word_left, word_right = word_left.view(words, batch, -1), word_right.view(words, batch, -1)
    second = (terms[:-1, :, :, None] * of_two_words[:, :, None]).flatten(2)

    term_counts = rule_counts = None
    if needed[0]:
        adjoints = transform(word_left, word_phrase.flatten(2).mT)
        adjoints += transform(word_right, phrase_word.flatten(1, 2))
        adjoints[1:] += transform(second, word_word.flatten(1, 2))
        first = torch.bmm(of_two_words.view(-1, 1, labels), second_words.mT)
        adjoints[:-1] += first.view(words - 1, batch, -1)
        term_counts = torch.empty_like(scores[0])
        bounds.counts(adjoints, terms, unit, out=term_counts.transpose(0, 1))
    if needed[1]:
        rule_counts = allocate(terms, *scores[1].shape)
        tables = phrase_phrase, word_phrase, phrase_word, word_word
        operands = (
            (of_more[words - 2 :], pairs),
            (terms, word_left),
            (word_right, terms),
            (second, terms[1:]),
        )
        for table, (rows, columns), out in zip(tables, operands, _blocks(rule_counts), strict=True):
            bounds.counts(outer_sum(rows, columns, len(table)).view(table.shape), table, unit, out)
    root_adjoints = weigh(root_adjoints, shares)
    root_counts = bounds.counts(root_adjoints, roots, unit, out=root_adjoints)
    if span_counts is not None:
        span_counts = unpack_span_counts(layout, weigh(span_counts, shares) * unit, scores[3])
    return term_counts, rule_counts, root_counts, span_counts
