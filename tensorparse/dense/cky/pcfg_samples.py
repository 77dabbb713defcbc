"""Random trees of a PCFG, drawn from the root down over the scaled chart of `pcfg`."""

import math

import torch
from jaxtyping import Int
from torch import Tensor

from tensorparse.dense.cky.pcfg import PCFGChart
from tensorparse.dense.cky.steps import Goal, certify
from tensorparse.dense.cky.trees import BinaryTrees, Choose, Indexes, grow
from tensorparse.dense.kernel import Scores


class PCFGSampler:
    """At each node it draws the left label, the right label, and then the split."""

    def __init__(self, chart: PCFGChart, goal: Goal) -> None:
        layout, (_, labels, symbols, _) = chart.plan.layout, chart.rules.shape
        self.rules, self.goal, self.bounds = chart.rules, goal, chart.plan.bounds
        square = layout.batch, layout.words + 1, layout.words + 1
        layout.require(chart.cells, 2 * layout.words * symbols)
        # By sentence, start and end, with the preterminals after the nonterminals.
        self.items = chart.cells.new_zeros(*square, symbols)
        self.scales = chart.scales.new_full(square, -math.inf)
        starts, ends = layout.boundaries(layout.widths, chart.cells.device)
        self.items[:, starts, ends, :labels] = chart.cells[starts, :, ends - starts].transpose(0, 1)
        self.scales[:, starts, ends] = chart.scales[starts, :, ends - starts, 0].T
        self.items.diagonal(1, 1, 2)[:, labels:] = chart.terms.permute(1, 2, 0)
        self.scales.diagonal(1, 1, 2).copy_(chart.scales[:, :, 1, 0].T)

    def draw(self, sentences: Indexes, choose: Choose) -> BinaryTrees:
        rows = torch.arange(len(sentences), device=sentences.device)
        rules, first_rule = (
            self.rules.flatten(0, 1),
            sentences % len(self.rules) * self.rules.shape[1],
        )

        def expand(
            start: Indexes, end: Indexes, parent: Indexes
        ) -> tuple[Indexes, Indexes, Indexes]:
            scales = self.scales[sentences, start] + self.scales[sentences, :, end]
            weights = scales.softmax(1).hardshrink(self.bounds.depth).to(rules.dtype)
            lefts = self.items[sentences, start] * weights[..., None]
            rights = self.items[sentences, :, end]
            totals = rules.index_select(0, first_rule + parent.clamp_max(self.rules.shape[1] - 1))
            totals *= lefts.mT @ rights
            left = choose(totals.sum(2).log())
            right = choose(totals[rows, left].log())
            return choose((lefts[rows, :, left] * rights[rows, :, right]).log()), left, right

        roots = choose((self.goal.cells * self.goal.roots)[sentences].log())
        return grow(self.items.shape[1] - 1, sentences, self.goal.lengths[sentences], roots, expand)


def certified_sampler(scores: Scores, lengths: Int[Tensor, " B"]) -> PCFGSampler | None:
    """A sampler in the narrowest type whose chart is exact; None if there is no such chart."""
    if scores[0].shape[1] < 2:
        return None
    chart = PCFGChart(scores, differentiated=False)
    goal, _ = chart.upward(lengths)
    if certify(chart, goal) is None:
        return PCFGSampler(chart, goal)
    if scores[0].dtype == torch.float64:
        return None
    return certified_sampler(tuple(None if x is None else x.double() for x in scores), lengths)
