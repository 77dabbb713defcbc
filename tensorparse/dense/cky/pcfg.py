"""Inside and outside for a PCFG in Chomsky normal form, as matrix products.

    inside[i,j,A] = spans[i,j,A] · Σ_BC rules[A,B,C] · Σ_k inside[i,k,B] · inside[k,j,C]

The sum over the split comes first, so the rules are applied once for a span. A child of one word
has a preterminal, and these are summed into the rules once for that word.
"""

from typing import Any

import torch
from einops import rearrange
from jaxtyping import Float, Int
from torch import Tensor

from tensorparse.dense.cky.layout import Layout, allocate, outer_sum, transform
from tensorparse.dense.cky.scaled import Range
from tensorparse.dense.cky.steps import Goal, Plan, SpanScores, Step, Sum, unpack_span_counts
from tensorparse.dense.kernel import Scores


def _plan(scores: Scores, differentiated: bool) -> tuple[Plan, Sum]:
    """The plan, and the form of the sum for one item."""
    (batch, words, preterminals), labels = scores[0].shape, scores[1].shape[1]
    terms = max(preterminals**2, 2 * preterminals * labels + words * labels**2)
    bounds = Range.of(scores[0].dtype, terms, batch)
    return Plan(Layout(words, batch), bounds, differentiated), Sum(terms, degree=3)


def _blocks(rules: Float[Tensor, "#B NT S S"]) -> tuple[Tensor, Tensor, Tensor]:
    """Views of the rules for two phrases, for a word and a phrase, and for anything and a word."""
    phrase, word = slice(rules.shape[1]), slice(rules.shape[1], None)
    return (
        rules[:, :, phrase, phrase],
        rearrange(rules[:, :, word, phrase], "b parent word right -> b word parent right"),
        rearrange(rules[:, :, :, word], "b parent left word -> b (parent left) word"),
    )


class PCFGChart:
    """The scores are `terms, rules, roots, spans`."""

    def __init__(self, scores: Scores, differentiated: bool) -> None:
        terms, rules, roots, spans = scores
        plan, form = _plan(scores, differentiated)
        self.plan = plan
        layout, bounds, (_, labels, symbols, _) = plan.layout, plan.bounds, rules.shape
        words, batch = layout.words, layout.batch
        pairs = (differentiated * words / 2 + 4) * labels**2
        layout.require(terms, pairs + labels * (2 * symbols + 12 * words), 3 * rules.numel())

        self.terms, term_scales = bounds.factors(terms.transpose(0, 1).contiguous())
        self.roots, self.root_scale = bounds.factors(roots)
        self.rules = allocate(rules, *rules.shape)
        self.rule_scale, self.floored = bounds.fill_tables((rules, self.rules))
        self.scales = layout.chart(term_scales, 1).zero_()
        self.scales[:, :, 1] = term_scales
        # By width, the weights of the last and the first split, and of those in between.
        self.outer_weights: dict[int, Tensor] = {}
        self.inner_weights: dict[int, Tensor] = {}

        two_phrases, word_first, word_last = _blocks(self.rules)
        self.two_phrases, self.word_first = two_phrases.flatten(2), word_first.flatten(2)
        # For each word, a matrix from the other child to the parent, if the word is first or last.
        self.first_words = transform(self.terms, self.word_first).reshape(-1, labels, labels)
        last_words = allocate(terms, batch, words, labels * symbols)
        torch.matmul(self.terms.transpose(0, 1), word_last.mT.squeeze(0), out=last_words)
        last_words = last_words.view(batch, words, labels, symbols)
        self.last_words = last_words[..., :labels].transpose(0, 1).reshape(-1, labels, labels)
        self.second_words = last_words.view(-1, labels, symbols)[..., labels:]

        self.cells = layout.chart(terms, labels)
        self.floors = layout.chart(terms, labels)  # The floor, where a cell is not zero.
        self.room = allocate(terms, words, batch, labels**2)
        # The counts of rules need the children of each span: the pairs of phrases, the phrase
        # after the first word, and the one before the last.
        self.pairs = layout.packed(terms, labels**2, layout.widths[2:]) if differentiated else None
        self.beside_words = layout.packed(terms, 2 * labels, layout.widths[1:])
        self.spans = None if spans is None else SpanScores(plan, spans, self.cells)
        self.items = Step(plan, layout.widths, self.spans.cells if self.spans else self.cells, form)
        self.steps = [self.items, self.spans.step] if self.spans else [self.items]

    def upward(self, lengths: Int[Tensor, " B"]) -> tuple[Goal, Float[Tensor, " B"]]:
        layout, bounds, labels = self.plan.layout, self.plan.bounds, self.cells.shape[-1]
        to_parents = self.two_phrases.mT.contiguous()
        beside_words = layout.by_width(self.beside_words, layout.widths[1:])
        kept = {} if self.pairs is None else layout.by_width(self.pairs, layout.widths[2:])
        for width in layout.widths:
            weights, scales = bounds.split_weights(layout, self.scales, width, self.cells.dtype)
            if width == 2:
                sums = self._two_words()
            else:
                self.outer_weights[width] = torch.cat([weights[:, -1:], weights[:, :1]], 1)
                sums = self._word_and_phrase(width, beside_words[width].view(-1, 2, labels))
            if width > 3:
                self.inner_weights[width] = weights[:, 1:-1]
                pairs = kept[width] if kept else self.room[: len(sums)]
                self._two_phrases(width, pairs.view(-1, labels, labels))
                sums += transform(pairs, to_parents)
            cells = self.items.rescale(width, sums, scales)
            if self.spans:
                cells = self.spans.apply(width, cells, scales)
            torch.clamp_max(cells, bounds.floor, out=layout.cells(self.floors, width))
        whole = 0, torch.arange(layout.batch, device=lengths.device), lengths
        goal = Goal(bounds, lengths, self.cells[whole], self.roots, Sum(labels, degree=2))
        scale = (self.scales[whole] + self.root_scale)[:, 0] + (lengths - 1) * self.rule_scale
        return goal, goal.log_partition(scale)

    def _two_words(self) -> Float[Tensor, "N-1 B NT"]:
        words, batch, preterminals = self.terms.shape
        firsts = self.terms.roll(1, 0).transpose(0, 1).reshape(-1, 1, preterminals)
        return torch.bmm(firsts, self.second_words.mT).view(batch, words, -1)[:, 1:].transpose(0, 1)

    # A split's weight would be a fourth factor, so it goes into a child, which is floored again.

    def _word_and_phrase(
        self, width: int, beside: Float[Tensor, "n*B 2 NT"]
    ) -> Float[Tensor, "n B NT"]:
        """The sums over the first and the last split. Their phrases are left in `beside`."""
        layout, (rows, _, labels) = self.plan.layout, beside.shape
        floors, phrases = (layout.beside_words(x, width) for x in (self.floors, self.cells))
        torch.addcmul(floors, self.outer_weights[width], phrases, out=beside)
        before, after = beside.split_with_sizes([1, 1], 1)
        sums = torch.bmm(after, self.first_words[:rows].mT)
        return sums.baddbmm_(before, self.last_words[-rows:].mT).view(-1, layout.batch, labels)

    def _two_phrases(self, width: int, pairs: Float[Tensor, "n*B NT NT"]) -> None:
        """Fill `pairs` with the sums over the other splits, for each pair of labels."""
        lefts, rights = self.plan.layout.children(self.cells, width, narrowest=2)
        floors, _ = self.plan.layout.children(self.floors, width, narrowest=2)
        torch.bmm(torch.addcmul(floors, self.inner_weights[width], lefts).mT, rights, out=pairs)

    def downward(self, goal: Goal) -> None:
        layout, labels = self.plan.layout, self.cells.shape[-1]
        adjoints = self.floors.zero_()
        goal.seed(adjoints[0])
        for width in reversed(layout.widths):
            parents = layout.cells(adjoints, width)
            if self.spans:
                parents = self.spans.reverse(width, parents)
            parents = self.items.reverse(width, parents)
            if width > 2:
                vectors, weights = parents.view(-1, 1, labels), self.outer_weights[width]
                before, after = beside = vectors.new_empty(2, *vectors.shape)
                torch.bmm(vectors, self.last_words[-len(weights) :], out=before)
                torch.bmm(vectors, self.first_words[: len(weights)], out=after)
                to_phrases = layout.beside_words(adjoints, width)
                to_phrases.addcmul_(weights, beside.squeeze(2).transpose(0, 1))
            if width > 3:
                pairs = self.room[: len(parents)].copy_(transform(parents, self.two_phrases))
                pairs, weights = pairs.view(-1, labels, labels), self.inner_weights[width]
                lefts, rights = layout.children(self.cells, width, narrowest=2)
                to_lefts, to_rights = layout.children(adjoints, width, narrowest=2)
                to_lefts.addcmul_(weights, torch.bmm(rights, pairs.mT))
                to_rights.addcmul_(weights, torch.bmm(lefts, pairs))

    def evidence(self, goal: Goal) -> tuple[Any, ...]:
        layout, bounds, parents = self.plan.layout, self.plan.bounds, self.items.adjoints
        if self.floored:
            bounds.drop_floors(self.rules)
        two_words = torch.nn.functional.pad(
            parents[: layout.words - 1].transpose(0, 1), (0, 0, 1, 0)
        )
        firsts = torch.bmm(two_words.reshape(-1, 1, parents.shape[2]), self.second_words)
        firsts = firsts.view(layout.batch, layout.words, -1)[:, 1:]
        terms, roots = bounds.drop_floors(self.terms), bounds.drop_floors(self.roots)
        adjoints = parents, firsts, goal.adjoints * goal.cells, self.spans and self.spans.counts()
        return terms, self.rules, self.word_first, roots, self.pairs, self.beside_words, *adjoints


def expected_counts(
    scores: Scores, weights: Tensor, needed: tuple[bool, ...], saved: tuple[Any, ...]
) -> tuple[Tensor | None, ...]:
    """Expected counts from the adjoints of all items at once, in a few large products."""
    terms, rules, word_first, roots, pairs, beside_words = saved[:6]
    parents, firsts, root_adjoints, span_counts = saved[6:]
    plan, _ = _plan(scores, differentiated=True)
    layout, bounds, (grammars, labels, symbols, _) = plan.layout, plan.bounds, rules.shape
    words, batch = layout.words, layout.batch
    shares, unit = bounds.share_out(weights)
    two_words, wider = (parents * shares).tensor_split([words - 1])
    starts, ends = layout.boundaries(layout.widths[1:], parents.device)

    def summed_by_word(children: Tensor, positions: Tensor) -> Float[Tensor, "B N NT NT"]:
        """The adjoints of the words' matrices, from the spans that have a word at `positions`."""
        grouped = children.new_zeros(batch, words, words - 2, 2 * labels)
        grouped[:, positions, ends - starts - 3] = torch.cat([wider, children], 2).transpose(0, 1)
        return grouped[..., :labels].mT @ grouped[..., labels:]

    first_words = summed_by_word(beside_words[..., labels:], starts).flatten(2).transpose(0, 1)
    last_words = allocate(terms, batch, words, labels, symbols).transpose(0, 1)
    last_words[..., :labels] = summed_by_word(beside_words[..., :labels], ends - 1).transpose(0, 1)
    last_words[0, ..., labels:] = 0
    torch.mul(two_words[..., None], terms[:-1, :, None], out=last_words[1:, ..., labels:])
    last_words = last_words.flatten(2)

    term_counts = rule_counts = None
    if needed[0]:
        adjoints = transform(first_words, word_first.mT) + transform(last_words, _blocks(rules)[2])
        adjoints[:-1] += firsts.transpose(0, 1) * shares
        term_counts = bounds.counts(adjoints, terms, unit).transpose(0, 1)
    if needed[1]:
        adjoints = allocate(rules, *rules.shape)
        # Writing whole rows is quicker than writing only the columns of the preterminals.
        padded = torch.nn.functional.pad(terms, (labels, 0))
        outer_sum(last_words, padded, out=adjoints.view(grammars, -1, symbols))
        operands = (wider[words - 2 :], pairs), (terms, first_words)
        for block, (rows, columns) in zip(_blocks(adjoints), operands, strict=False):
            sums = outer_sum(rows, columns, rows.new_empty(grammars, rows.shape[2], labels**2))
            block.copy_(sums.view(block.shape))
        rule_counts = bounds.counts(adjoints, rules, unit)
    if span_counts is not None:
        span_counts = unpack_span_counts(layout, span_counts * shares * unit, scores[3])
    return term_counts, rule_counts, bounds.counts(root_adjoints * shares, roots, unit), span_counts
