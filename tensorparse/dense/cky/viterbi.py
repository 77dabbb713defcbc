"""Best trees of a PCFG: the recurrence of `pcfg`, with max and + for + and ×."""

import math

import torch
from einops import rearrange
from jaxtyping import Float, Int
from torch import Tensor

from tensorparse.dense.cky.layout import Layout, allocate
from tensorparse.dense.cky.trees import BinaryTrees, Indexes, grow
from tensorparse.dense.kernel import Scores

# How many sums are held at once: within a CPU's cache, or enough to keep a GPU busy.
_SUMS_AT_ONCE = {"cpu": 2**19}
_ACCELERATOR_SUMS_AT_ONCE = 2**26


class _MaxPlus:
    """The maximum of `a + b` along an axis, a block at a time."""

    def __init__(self, like: Tensor) -> None:
        self.limit = _SUMS_AT_ONCE.get(like.device.type, _ACCELERATOR_SUMS_AT_ONCE)
        self.room = like.new_empty(0)

    def __call__(self, a: Tensor, b: Tensor, axis: int) -> Tensor:
        a, b = torch.broadcast_tensors(a, b)
        out = a.new_empty([1 if i == axis else size for i, size in enumerate(a.shape)])
        self._fill(a, b, axis, out)
        return out.squeeze(axis)

    def _fill(self, a: Tensor, b: Tensor, axis: int, out: Tensor) -> None:
        cut = next((i for i, size in enumerate(out.shape) if size > 1), None)
        if cut is not None and a.numel() > self.limit:
            rows = max(1, a.shape[cut] * self.limit // a.numel())
            for block in zip(*(x.split(rows, cut) for x in (a, b, out)), strict=True):
                self._fill(block[0], block[1], axis, block[2])
            return
        if len(self.room) < a.numel():
            self.room = a.new_empty(a.numel())
        sums = torch.add(a, b, out=self.room[: a.numel()].view(a.shape))
        torch.amax(sums, axis, keepdim=True, out=out)


def viterbi_chart(scores: Scores) -> Float[Tensor, "B N+1 N+1 NT"]:
    """The score of the best subtree of each labelled phrase; -inf for all other spans."""
    terms, rules, _, spans = scores
    (batch, words, preterminals), labels = terms.shape, rules.shape[1]
    per_word = 2 * words * labels + labels * (5 * labels + preterminals)
    Layout(words, batch).require(terms, per_word, rules.numel())
    chart = allocate(terms, batch, words + 1, words + 1, labels).fill_(-math.inf)
    if words < 2:
        return chart
    max_plus, (sentence, down, right, _) = _MaxPlus(terms), chart.stride()
    phrase, word = slice(labels), slice(labels, None)

    def per_word_rules(block: Tensor, pattern: str) -> Float[Tensor, "B N other NT"]:
        table = rearrange(block, f"b {pattern} -> b () word (other parent)").contiguous()
        return max_plus(terms[..., None], table, 2).unflatten(2, (-1, labels))

    word_left = per_word_rules(rules[:, :, word, :], "parent word other")
    word_right = per_word_rules(rules[:, :, phrase, word], "parent other word")
    phrase_rules = rules[:, None, :, phrase, phrase].flatten(3)
    for width in range(2, words + 1):
        count = words - width + 1
        if width == 2:
            cells = max_plus(word_left[:, :-1, word], terms[:, 1:, :, None], 2)
        else:
            shape = batch, count, width - 1, labels
            lefts = chart.as_strided(shape, (sentence, down + right, right, 1), right)
            rights = chart.as_strided(
                shape, (sentence, down + right, down, 1), down + width * right
            )
            first = word_left[:, :count, phrase] + rights[:, :, 0, :, None]
            last = word_right[:, -count:] + lefts[:, :, -1, :, None]
            cells = torch.maximum(first, last, out=first).amax(2)
        if width > 3:
            pairs = max_plus(lefts[:, :, 1:-1, :, None], rights[:, :, 1:-1, None, :], 2)
            cells.clamp_min_(max_plus(pairs.flatten(2)[:, :, None], phrase_rules, 3))
        if spans is not None:
            cells += spans.view(*spans.shape[:3], -1).diagonal(width, 1, 2).mT
        chart.diagonal(width, 1, 2).mT.copy_(cells)
    return chart


def best_trees(scores: Scores, lengths: Int[Tensor, " B"]) -> BinaryTrees:
    """Follow the chart down. Ties go to the first option, so there is always one whole tree."""
    terms, rules, roots, _ = scores
    chart, labels, words = viterbi_chart(scores), rules.shape[1], terms.shape[1]
    sentences = torch.arange(len(terms), device=terms.device)
    grammars = sentences % len(rules)
    # Preterminals follow the nonterminals, as in the rules.
    items = torch.nn.functional.pad(chart, (0, terms.shape[2]), value=-math.inf)
    items.diagonal(1, 1, 2)[:, labels:] = terms.mT
    max_plus, phrase, word = _MaxPlus(terms), slice(labels), slice(labels, None)

    def expand(start: Indexes, end: Indexes, parent: Indexes) -> tuple[Indexes, Indexes, Indexes]:
        lefts, rights = items[sentences, start], items[sentences, :, end]
        totals = rules[grammars, parent.clamp_max(labels - 1)]
        totals[:, phrase, phrase] += max_plus(
            lefts[..., phrase, None], rights[..., None, phrase], 1
        )
        left, right = lefts[sentences, start + 1], rights[sentences, start + 1]
        totals[:, word] += left[:, word, None] + right[:, None]
        left, right = lefts[sentences, end - 1], rights[sentences, end - 1]
        totals[:, phrase, word] += left[:, phrase, None] + right[:, None, word]
        left = totals.amax(2).argmax(1)
        right = totals[sentences, left].argmax(1)
        return (lefts[sentences, :, left] + rights[sentences, :, right]).argmax(1), left, right

    top = (chart[sentences, 0, lengths] + roots).argmax(1)
    return grow(words, sentences, lengths, top, expand)
