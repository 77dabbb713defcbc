"""The descent: derivations out of a filled chart, from the goal down, for a whole batch at once.

A partial derivation is a stack of items that are still to be expanded, and the chart gives the
exact value of its completions. So drawing each expansion in proportion to its inside value gives
exact samples, and a beam of k over the Viterbi chart gives exactly the k best.

Every shape here follows from the plan, so the host never waits for the device.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int64
from torch import Tensor

from tensorparse.dense.general.blocks import on_device, upload
from tensorparse.dense.general.grammar import Labelling
from tensorparse.dense.general.plan import ChartPlan, describe_chart
from tensorparse.dense.general.working_memory import LIVE_RESULTS, step_bytes
from tensorparse.tensors.memory import require_memory
from tensorparse.tensors.running_sums import running_sums

#: The fields of an inference, along the last axis of `Walks.inferences`. -1 stands for none.
RULE, PARENT, LEFT, RIGHT = range(4)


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
    (batch, k), steps = descent.roots.shape, plan.most_inferences
    expander = _Expander(plan, descent)
    # The bottom of a stack is never popped.
    stacks = descent.roots.new_full((batch, k, sum(plan.grammar.sizes) + 3), -1)
    stacks[:, :, 1] = descent.roots
    heights = (descent.roots >= 0).long()[..., None]
    losses = descent.losses
    everyone = torch.arange(k, device=losses.device).expand(batch, k)
    history = []
    for step in range(steps):
        items = stacks.gather(2, heights)[..., 0]
        added, inferences = expander.expand(
            items, None if descent.draws is None else descent.draws[..., step]
        )
        sources = everyone
        if added.shape[2] > 1:
            losses, kept = (losses[..., None] + added).flatten(1).topk(k, largest=False)
            sources = kept // added.shape[2]
            inferences = _take(inferences.flatten(1, 2), kept)
            stacks = _take(stacks, sources)
            heights = _take(heights, sources)
        else:
            losses, inferences = losses + added[..., 0], inferences[:, :, 0]
        history.append((sources, inferences[..., :4]))
        heights = (heights - 1).clamp_(min=0)
        for pushed in inferences[..., 5:], inferences[..., 4:5]:
            stacks.scatter_(2, heights + 1, pushed)
            heights = heights + (pushed >= 0)

    walked, owners = [descent.roots.new_empty(batch, k, 0, 4)], everyone
    for sources, inferences in reversed(history):
        walked.append(_take(inferences, owners)[:, :, None])
        owners = sources.gather(1, owners)
    return Walks(owners, losses, torch.cat(walked[::-1], 2))


def _take(values: Tensor, rows: Int64[Tensor, "B k"]) -> Tensor:
    return values.gather(1, rows[..., None].expand(-1, -1, values.shape[2]))


class _Expander:
    """Scores every way to expand some items. A *column* is one split of one rule.

    The options of an item are each column with each choice of the children's labels. The last
    column is for a derivation that is finished, and stays as it is.
    """

    def __init__(self, plan: ChartPlan, descent: Descent) -> None:
        self.plan, self.descent, device = plan, descent, descent.chart.device
        self.device_plan = on_device(plan, device)
        self.rules = range(len(plan.grammar.rules))
        if ("columns", device) not in plan.derived:
            plan.derived["columns", device] = upload(self._describe_columns(), device)
        self.columns = plan.derived["columns", device]
        options = sum(plan.most_splits[rule] * plan.label_choices(rule) for rule in self.rules) + 1
        size = options * descent.chart.element_size()
        self.at_once = max(1, step_bytes(device) // size)
        working = LIVE_RESULTS * size * min(self.at_once, descent.roots.numel())
        k = descent.roots.shape[1]
        kept = (
            64
            * descent.roots.numel()
            * (2 * plan.most_inferences + min(k, options) * (descent.draws is None))
        )
        require_memory(
            working + kept, device, f"the descent through {describe_chart(plan.grammar)}"
        )

    def _describe_columns(self) -> dict[str, np.ndarray]:
        plan, rules = self.plan, self.plan.grammar.rules
        repeats = [plan.most_splits[rule] for rule in self.rules] + [1]
        choices = np.repeat([plan.label_choices(rule) for rule in self.rules] + [1], repeats)
        both = [len(rule.children) == 2 and rule.labelling is Labelling.TABLE for rule in rules]
        right_labels = [
            plan.kinds[rule.children[-1]].labels if two else 1
            for rule, two in zip(rules, both, strict=True)
        ]
        expanded = [
            [child not in plan.leaves for child in (*rule.children, -1)[:2]] for rule in rules
        ]
        return {
            "first": choices.cumsum() - choices,
            "rule": np.repeat([*self.rules, -1], repeats),
            "right_labels": np.repeat([*right_labels, 1], repeats),
            "expanded": np.repeat([*expanded, [False, False]], repeats, 0),
        }

    def expand(self, items: Int64[Tensor, "B k"], draws: Tensor | None) -> tuple[Tensor, Tensor]:
        """The losses `[B, k, n]` of the n best expansions, or of one that is drawn.

        Then their inferences, each followed by those of its two children that are to be expanded.
        """
        batch, k = items.shape
        inputs = torch.arange(batch * k, device=items.device) // k
        results = []
        for first in range(0, batch * k, self.at_once):
            part = slice(first, first + self.at_once)
            own = items.flatten()[part]
            options, children = self._options(inputs[part], own)
            if draws is None:
                best, chosen = best_of(options, k)
                losses = (best[:, :1] - best).nan_to_num_(math.inf, math.inf)
            else:
                chosen = draw(options, draws.flatten()[part, None])
                losses = torch.zeros_like(options[:, :1])
            # An option that is impossible must not grow the stack.
            chosen = chosen.where(options.gather(1, chosen) > -math.inf, options.shape[1] - 1)
            results.append((losses, self._inferences(own, chosen, children)))
        losses, inferences = (
            torch.cat(parts).unflatten(0, (batch, k)) for parts in zip(*results, strict=True)
        )
        return losses, inferences

    def _options(self, inputs: Tensor, items: Tensor) -> tuple[Tensor, Tensor]:
        """The scores `[items, options]`, and each column's first children `[items, columns, 2]`."""
        plan, chart = self.plan, self.descent.chart
        decoded = {
            kind: self._decode(kind, items) for kind in {r.parent for r in plan.grammar.rules}
        }
        options, columns = [], []
        for number, rule in enumerate(plan.grammar.rules):
            slots, labels = decoded[rule.parent]
            firsts, values = [], []
            by_child = self.device_plan.children_of(number, slots, plan.most_splits[number])
            for kind, own in zip(rule.children, by_child, strict=True):
                first = own.T * plan.kinds[kind].labels + plan.first_item[kind]
                if rule.labelling is Labelling.SAME:
                    first, choices = first + labels[:, None], 1
                else:
                    choices = plan.kinds[kind].labels
                firsts.append(first)
                values.append(chart.unfold(1, choices, 1)[inputs[:, None], first])
            scores = (
                values[0] if len(values) == 1 else values[0][..., None] + values[1][..., None, :]
            )
            if rule.table is not None:
                table = rule.table.of(self.descent.scores[rule.table.argument])
                scores += table.expand(len(chart), *table.shape[1:])[inputs, labels][:, None]
            options.append(scores.flatten(1))
            columns.append(torch.stack([*firsts, torch.full_like(firsts[0], -1)][:2], 2))
        options.append(
            torch.zeros_like(items, dtype=chart.dtype).masked_fill_(items >= 0, -math.inf)[:, None]
        )
        columns.append(items.new_full((len(items), 1, 2), -1))
        return torch.cat(options, 1), torch.cat(columns, 1)

    def _decode(self, kind: int, items: Tensor) -> tuple[Tensor, Tensor]:
        """The slot and the label of each item; slot 0 for those of other kinds."""
        first, stop = self.plan.first_item[kind : kind + 2]
        own = (items - first).masked_fill_((items < first) | (items >= stop), 0)
        return own // self.plan.kinds[kind].labels, own % self.plan.kinds[kind].labels

    def _inferences(self, items: Tensor, chosen: Tensor, children: Tensor) -> Tensor:
        column = torch.searchsorted(self.columns["first"], chosen, right=True) - 1
        choice = chosen - self.columns["first"][column]
        right_labels = self.columns["right_labels"][column]
        pair = _take(children, column) + torch.stack(
            [choice // right_labels, choice % right_labels], 2
        )
        heads = torch.stack([self.columns["rule"][column], items[:, None].expand_as(column)], 2)
        return torch.cat([heads, pair, pair.where(self.columns["expanded"][column] > 0, -1)], 2)
