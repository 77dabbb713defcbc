"""The descent: derivations out of a filled chart, from the goal down, for a whole batch at once.

A partial derivation is a stack of items that are still to be expanded, and the chart gives the
exact value of its completions. So drawing each expansion in proportion to its inside value gives
exact samples, and a beam of k over the Viterbi chart gives exactly the k best.

Every shape here follows from the plan, so the host never waits for the device.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float, Int64
from torch import Tensor

from tensorparse.dense.general.columns import Columns
from tensorparse.dense.general.grammar import Labelling
from tensorparse.dense.general.plan import ChartPlan, describe_chart
from tensorparse.dense.general.working_memory import LIVE_RESULTS, step_bytes
from tensorparse.tensors.memory import require_memory
from tensorparse.tensors.running_sums import running_sums

#: The fields of an inference, along the last axis of `Walks.inferences`. -1 stands for none.
RULE, PARENT, LEFT, RIGHT = range(4)

_BYTES_PER_INFERENCE = 64
# An accelerator goes through a block of options in about the time that it launches so many steps.
_STEPS_PER_BLOCK = 4


class Walks(NamedTuple):
    """k derivations for each input."""

    goals: Int64[Tensor, "B k"]
    """Which of the goals each one starts from."""
    losses: Float[Tensor, "B k"]
    """How far each is under the best, or 0 for a sample; inf where there is no derivation."""
    inferences: Int64[Tensor, "B k steps 4"]
    """In preorder."""


class Descent(NamedTuple):
    """Where some descents start."""

    chart: Float[Tensor, "B items"]
    scores: tuple[Tensor, ...]
    roots: Int64[Tensor, "B k"]
    """The first item of each derivation, or -1 if it has nothing to expand."""
    losses: Float[Tensor, "B k"]
    draws: Float[Tensor, "B k steps"] | None
    """Uniform random numbers for samples, or None for the k best."""


def draw(options: Float[Tensor, "... options"], uniform: Float[Tensor, "... n"]) -> Tensor:
    """Choose in proportion to the exponentials of scores, by inverting their distribution."""
    bounds = running_sums((options - options.amax(-1, keepdim=True)).exp_())
    # A parallel sum may rise by rounding at an option that is impossible.
    bounds = bounds.masked_fill_(options == -math.inf, 0).cummax(-1).values
    chosen = torch.searchsorted(bounds, ((1 - uniform) * bounds[..., -1:]).contiguous())
    return chosen.clamp_(max=options.shape[-1] - 1)


def best_of(options: Float[Tensor, "rows options"], k: int) -> tuple[Tensor, Tensor]:
    """The k best of each row, or all, and their positions. A single best is the first of a tie."""
    return options.max(1, keepdim=True) if k == 1 else options.topk(min(k, options.shape[1]))


def descend(plan: ChartPlan, descent: Descent) -> Walks:
    """The walks' `goals` are positions among the `roots`."""
    batch, k = descent.roots.shape
    expander = _Expander(plan, descent)
    # The bottom of a stack is never popped.
    stacks = descent.roots.new_full((batch, k, sum(plan.grammar.sizes) + 3), -1)
    stacks[:, :, 1] = descent.roots
    heights = 1 + (descent.roots >= 0).long()[..., None]
    losses = descent.losses
    history: list[tuple[Tensor | None, Tensor]] = []
    for step in range(plan.most_inferences):
        tops = heights - 1
        added, inferences = expander.expand(stacks.gather(2, tops)[..., 0], step)
        heights = tops.clamp_(min=1)
        sources = None
        if added.shape[2] > 1:
            losses, kept = (losses[..., None] + added).flatten(1).topk(k, largest=False)
            sources = kept // added.shape[2]
            inferences = _take(inferences.flatten(1, 2), kept)
            stacks = _take(stacks, sources)
            heights = _take(heights, sources)
        else:
            losses, inferences = losses + added[..., 0], inferences[:, :, 0]
        history.append((sources, inferences[..., :4]))
        for pushed in inferences[..., 5:], inferences[..., 4:5]:
            stacks.scatter_(2, heights, pushed)
            heights += pushed >= 0

    walked = [descent.roots.new_empty(batch, k, 0, 4)]
    owners = torch.arange(k, device=losses.device).expand(batch, k)
    for sources, inferences in reversed(history):
        if sources is not None:
            inferences, owners = _take(inferences, owners), sources.gather(1, owners)
        walked.append(inferences[:, :, None])
    return Walks(owners, losses, torch.cat(walked[::-1], 2))


def _take(values: Tensor, rows: Int64[Tensor, "B k"]) -> Tensor:
    return values.gather(1, rows[..., None].expand(-1, -1, values.shape[2]))


class _Expansions(NamedTuple):
    """The n best expansions of some items, or one that is drawn."""

    losses: Float[Tensor, "B items n"]
    inferences: Int64[Tensor, "B items n 6"]
    """As `Columns.inferences` gives them."""


class _Expander:
    """Scores the options of items, and chooses among them.

    Where items have few options, the best of all the chart's items are found at once, and a step
    only looks them up.
    """

    def __init__(self, plan: ChartPlan, descent: Descent) -> None:
        self.plan, self.descent, device = plan, descent, descent.chart.device
        self.columns = Columns(plan, device)
        batch, self.k = descent.roots.shape
        self.inputs = torch.arange(batch, device=device)[:, None]
        self.walk_inputs = self.inputs.expand(batch, self.k).flatten()
        n = min(self.k, self.columns.options) if descent.draws is None else 1
        results = _BYTES_PER_INFERENCE * n
        size = self.columns.options * descent.chart.element_size()
        size += self.columns.bytes_per_item + results
        self.at_once = max(1, step_bytes(device) // size)

        everything = descent.chart.numel() + batch
        most_blocks = 1 if device.type == "cpu" else plan.most_inferences / _STEPS_PER_BLOCK
        ahead = descent.draws is None and everything <= most_blocks * self.at_once
        ahead = ahead and everything * results <= step_bytes(device)
        items = everything if ahead else descent.roots.numel()
        history = 2 * _BYTES_PER_INFERENCE * descent.roots.numel() * plan.most_inferences
        needed = LIVE_RESULTS * size * min(self.at_once, items) + 2 * items * results + history
        require_memory(needed, device, f"the descent through {describe_chart(plan.grammar)}")
        self.of_all_items = self._expand_all() if ahead else None

    def expand(self, items: Int64[Tensor, "B k"], step: int) -> _Expansions:
        if self.of_all_items is not None:
            return _Expansions(*(own[self.inputs, items] for own in self.of_all_items))
        draws = None if self.descent.draws is None else self.descent.draws[..., step].flatten()
        return self._expand_in_blocks(self.walk_inputs, items.flatten(), draws)

    def _expand_all(self) -> _Expansions:
        batch, count = self.descent.chart.shape
        # The item -1 comes last, where that index finds it.
        items = torch.arange(-1, count, device=self.inputs.device).roll(-1).repeat(batch)
        return self._expand_in_blocks(self.inputs.expand(batch, count + 1).flatten(), items, None)

    def _expand_in_blocks(
        self, inputs: Int64[Tensor, " items"], items: Int64[Tensor, " items"], draws: Tensor | None
    ) -> _Expansions:
        losses, inferences = [], []
        for first in range(0, len(items), self.at_once):
            block = slice(first, first + self.at_once)
            options, children = self._options(inputs[block], items[block])
            if draws is None:
                scores, chosen = best_of(options, self.k)
                losses.append((scores[:, :1] - scores).nan_to_num_(math.inf, math.inf))
            else:
                chosen = draw(options, draws[block, None])
                scores = options.gather(1, chosen)
                losses.append(torch.zeros_like(scores))
            # An option that is impossible must not grow the stack.
            chosen.masked_fill_(~(scores > -math.inf), options.shape[1] - 1)
            inferences.append(self.columns.inferences(items[block], chosen, children))
        return _Expansions(self._by_input(losses), self._by_input(inferences))

    def _by_input(self, blocks: list[Tensor]) -> Tensor:
        joined = blocks[0] if len(blocks) == 1 else torch.cat(blocks)
        return joined.unflatten(0, (len(self.inputs), -1))

    def _options(
        self, inputs: Int64[Tensor, " items"], items: Int64[Tensor, " items"]
    ) -> tuple[Float[Tensor, "items options"], Int64[Tensor, "items columns 2"]]:
        """Their scores, and the children in each column's first option."""
        plan, chart = self.plan, self.descent.chart
        children, labels = self.columns.children(items)
        options = []
        for number, rule in enumerate(plan.grammar.rules):
            values = []
            for side, kind in enumerate(rule.children):
                choices = 1 if rule.labelling is Labelling.SAME else plan.kinds[kind].labels
                firsts = children[:, self.columns.of_rule(number), side]
                values.append(chart.unfold(1, choices, 1)[inputs[:, None], firsts])
            scores = values[0]
            if len(values) == 2:
                scores = scores[..., None] + values[1][..., None, :]
            if rule.table is not None:
                table = rule.table.of(self.descent.scores[rule.table.argument])
                # An item of another kind may have more labels.
                rows = labels.clamp(max=table.shape[1] - 1)
                scores += table.expand(len(chart), *table.shape[1:])[inputs, rows][:, None]
            options.append(scores.flatten(1))
        finished = (items[:, None] < 0).to(chart.dtype).log_()
        return torch.cat([*options, finished], 1), children
