"""Derivations out of a filled chart, from the goal down, for the whole batch at once.

A partial derivation is a stack of items that are still to be expanded. The chart gives the exact
value of its completions. So drawing each expansion in proportion to its inside value gives exact
samples, and a beam of k over the Viterbi chart gives exactly the k best.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorparse.dense.chart import Chart
from tensorparse.dense.trees import Constituent

# Items are numbered through all kinds, rows and labels. These two numbers stand for no item.
_NOTHING, _GOAL = -1, -2
# How many expansions are scored at once.
_MOST_OPTIONS = {"cpu": 2**20}
_MOST_OPTIONS_ELSEWHERE = 2**26


class Derivation(NamedTuple):
    """The items of one derivation in preorder, hidden ones included."""

    constituents: list[Constituent]
    score: float


class _Choices(NamedTuple):
    """Expansions that were chosen: for which request, and how far each falls short of its item."""

    request: Int[Tensor, " choices"]
    loss: Float[Tensor, " choices"]
    children: Int[Tensor, "choices 2"]


# Given the options of distinct items and the item of each request: the request, loss and option of
# each choice.
_Chooser = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]
# Given the request, sentence and score of each choice: those that go on, in order.
_Keeper = Callable[[Tensor, Tensor, Tensor], Tensor]


def best_derivations(chart: Chart, lengths: Int[Tensor, "B D"], k: int) -> list[list[Derivation]]:
    """The k best derivations of each input, from a Viterbi chart."""

    def choose(options: Tensor, items: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        scores, best = options.topk(min(k, options.shape[1]))
        requests, ranks = (scores[items] > -math.inf).nonzero().unbind(1)
        own = items[requests]
        return requests, scores[own, 0].double() - scores[own, ranks], best[own, ranks]

    def keep(_: Tensor, sentences: Tensor, scores: Tensor) -> Tensor:
        order = scores.argsort(descending=True, stable=True)
        grouped, regrouped = sentences[order].sort(stable=True)
        ranks = torch.arange(len(order), device=order.device) - torch.searchsorted(grouped, grouped)
        return order[regrouped[ranks < k]]

    return _Descent(chart, lengths, choose).run(1, keep)


def sampled_derivations(
    chart: Chart, lengths: Int[Tensor, "B D"], n: int, generator: torch.Generator | None
) -> list[list[Derivation]]:
    """`n` independent draws for each input, from a chart of log inside values."""

    def choose(options: Tensor, items: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        log_shares = options.log_softmax(1)
        # Item i owns the interval from i to i + 1, so that one search serves all requests.
        bounds = log_shares.exp().cumsum(1, dtype=torch.float64)
        bounds = bounds / bounds[:, -1:] + torch.arange(len(bounds), device=items.device)[:, None]
        starts = items.double()
        draws = starts + torch.empty_like(starts).uniform_(generator=generator)
        draws = draws.minimum((starts + 1).nextafter(starts))
        chosen = torch.searchsorted(bounds.flatten(), draws, right=True) % options.shape[1]
        losses = -log_shares[items, chosen].double()
        return torch.arange(len(items), device=items.device), losses, chosen

    # Each draw keeps its place, so that its place says nothing about it.
    return _Descent(chart, lengths, choose).run(n, lambda requests, *_: requests.argsort())


class _Descent:
    def __init__(self, chart: Chart, lengths: Tensor, choose: _Chooser) -> None:
        self.chart, self.lengths, self.choose = chart, lengths, choose
        self.layout, self.grammar = chart.layout, chart.layout.grammar
        sizes = [len(chart.flat(name)) * kind.labels for name, kind in self.grammar.kinds.items()]
        self.bounds = [0, *itertools.accumulate(sizes)]
        self.first = dict(zip(self.grammar.kinds, self.bounds, strict=False))

    def run(self, copies: int, keep: _Keeper) -> list[list[Derivation]]:
        """Expand the top of every stack until all are empty; `keep` picks who goes on."""
        totals = self.chart.value(self.lengths)
        sentences = (totals > -math.inf).nonzero().squeeze(1).repeat_interleave(copies)
        scores = totals[sentences].double()
        # The bottom of a stack is never popped, and a stack never holds more items than words.
        stacks = sentences.new_full((len(sentences), sum(self.grammar.sizes) + 3), _NOTHING)
        stacks[:, 1] = _GOAL
        heights = torch.ones_like(sentences)
        history = []
        while heights.any():
            tops = stacks.gather(1, heights[:, None]).squeeze(1)
            requests, losses, children = map(
                torch.cat, zip(*self._expand(sentences, tops), strict=True)
            )
            scores = scores[requests] - losses
            kept = keep(requests, sentences[requests], scores)
            requests, scores, children = requests[kept], scores[kept], children[kept]
            history.append((requests, tops[requests]))
            sentences, stacks = sentences[requests], stacks[requests]
            heights = (heights[requests] - 1).clamp(min=0)
            for child in reversed(children.unbind(1)):
                stacks.scatter_(1, heights[:, None] + 1, child[:, None])
                heights = heights + (child != _NOTHING)

        visited, entries = [], torch.arange(len(sentences), device=sentences.device)
        for requests, tops in reversed(history):
            visited.append(tops[entries])
            entries = requests[entries]
        results: list[list[Derivation]] = [[] for _ in self.lengths]
        if visited:
            walks = self._constituents(torch.stack(visited[::-1], 1).cpu().numpy())
            for sentence, walk, score in zip(
                sentences.tolist(), walks, scores.tolist(), strict=True
            ):
                results[sentence].append(Derivation(walk, score))
        return results

    def _expand(self, sentences: Tensor, tops: Tensor) -> Iterator[_Choices]:
        # 0 is the goal, 1 an empty stack, and the kinds follow.
        groups = torch.bucketize(tops, tops.new_tensor([_NOTHING, *self.bounds[:-1]]), right=True)
        for group in groups.unique().tolist():
            requests = (groups == group).nonzero().squeeze(1)
            if group == 0:
                parts = [self._expand_goals(sentences[requests])]
            elif group == 1:
                everyone = torch.arange(len(requests), device=tops.device)
                nothing = tops.new_full((len(requests), 2), _NOTHING)
                parts = [_Choices(everyone, torch.zeros_like(everyone).double(), nothing)]
            else:
                name = list(self.grammar.kinds)[group - 2]
                parts = list(self._expand_items(name, sentences[requests], tops[requests]))
            yield from (part._replace(request=requests[part.request]) for part in parts)

    def _expand_goals(self, sentences: Tensor) -> _Choices:
        distinct, own = sentences.unique(return_inverse=True)
        requests, losses, chosen = self.choose(self.chart.goals(self.lengths)[distinct], own)
        items = []
        for name in self.grammar.roots:
            labels = torch.arange(self.grammar.kinds[name].labels, device=sentences.device)
            items.append(
                self._number(name, self.layout.goals(name, self.lengths)[0][:, None], labels)
            )
        items.append(torch.full_like(self.lengths[:, :1], _NOTHING))
        roots = torch.cat(items, 1)[sentences[requests], chosen]
        return _Choices(requests, losses, torch.stack([roots, torch.full_like(roots, _NOTHING)], 1))

    def _expand_items(self, name: str, sentences: Tensor, items: Tensor) -> Iterator[_Choices]:
        batch, labels = len(self.lengths), self.grammar.kinds[name].labels
        keys, own = ((items - self.first[name]) * batch + sentences).unique(return_inverse=True)
        sentences, parents, rows = keys % batch, keys // batch % labels, keys // batch // labels
        rules = {rule: self.grammar.rules[rule] for rule in self.layout.rules_of[name]}
        most = sum(
            self.layout.most_splits(n) * own.scores[0, 0].numel() for n, own in rules.items()
        )
        stride = max(_MOST_OPTIONS.get(rows.device.type, _MOST_OPTIONS_ELSEWHERE) // (1 + most), 1)
        # The keys are in order of width, so the items of one part need little padding.
        for start in range(0, len(keys), stride):
            part = slice(start, start + stride)
            children = {rule: self.layout.children_of(rule, rows[part]) for rule in rules}
            shapes = {n: (children[n].shape[2], *own.scores.shape[2:]) for n, own in rules.items()}
            options = [
                self._compose(rule, sentences[part], parents[part], child_rows)
                for rule, child_rows in children.items()
            ]
            options += self._scan(name, sentences[part], parents[part], rows[part])
            asking = ((own >= start) & (own < start + stride)).nonzero().squeeze(1)
            requests, losses, chosen = self.choose(torch.cat(options, 1), own[asking] - start)
            requests = asking[requests]
            found = chosen.new_full((len(chosen), 2), _NOTHING)
            for rule, shape in shapes.items():
                mine = ((chosen >= 0) & (chosen < math.prod(shape))).nonzero().squeeze(1)
                if len(mine):
                    found[mine, : len(shape) - 1] = self._children(
                        rule, children[rule], own[requests[mine]] - start, chosen[mine], shape
                    )
                chosen = chosen - math.prod(shape)
            yield _Choices(requests, losses, found)

    def _compose(self, rule: int, sentences: Tensor, parents: Tensor, rows: Tensor) -> Tensor:
        """The score of every split and choice of labels, as `[items, splits × left × right]`."""
        _, _, names, scores = self.grammar.rules[rule]
        options = scores[sentences % len(scores), parents].unsqueeze(1)
        left, *right = (
            self.chart.flat(name)[own, sentences[:, None]]
            for name, own in zip(names, rows, strict=True)
        )
        return (options + (left[..., None] + right[0][..., None, :] if right else left)).flatten(1)

    def _scan(self, name: str, sentences: Tensor, labels: Tensor, rows: Tensor) -> list[Tensor]:
        words = self.grammar.kinds[name].words
        if words is None or words.numel() == 0:
            return []
        positions, single = self.layout.words(name, rows)
        scores = words[(sentences % len(words), *positions, labels)]
        return [scores.where(single, -math.inf).unsqueeze(1)]

    def _children(
        self, rule: int, rows: Tensor, items: Tensor, options: Tensor, shape: tuple[int, ...]
    ) -> Int[Tensor, "choices child"]:
        split, *labels = (options // math.prod(shape[i + 1 :]) % n for i, n in enumerate(shape))
        children = zip(
            self.grammar.rules[rule].children, rows[:, items, split], labels, strict=True
        )
        return torch.stack([self._number(*child) for child in children], 1)

    def _number(self, name: str, rows: Tensor, labels: Tensor) -> Tensor:
        return self.first[name] + rows * self.grammar.kinds[name].labels + labels

    def _constituents(self, walks: Int[np.ndarray, "derivations steps"]) -> list[list[Constituent]]:
        known = {}
        items = np.unique(walks)
        for (name, kind), (first, end) in zip(
            self.grammar.kinds.items(), itertools.pairwise(self.bounds), strict=True
        ):
            own = items[(items >= first) & (items < end)]
            rows, labels = np.divmod(own - first, kind.labels)
            for item, label, spans in zip(
                own.tolist(), labels.tolist(), self.layout.boundaries(name, rows), strict=True
            ):
                link = tuple(kind.first_label + label if span else None for span in spans)
                known[item] = Constituent(link, spans, name)
        return [[known[item] for item in walk if item >= 0] for walk in walks.tolist()]
