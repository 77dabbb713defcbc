"""The multitrees that agree with a corpus's links, and their multi-level fragments.

A constituent is a span in each component such that no link leaves it. These are the nodes of every
multitree over the links, so they stand for the whole multitreebank and not for one bracketing. A
fragment is a constituent with at most two smaller ones cut out, each leaving a nonterminal link.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import combinations, pairwise, starmap

import torch
from jaxtyping import Int
from torch import Tensor
from torch.nn.functional import pad

from tensorparse.tensors.ragged import Groups, prefix_sums
from tensorparse.translation.extraction.multitext import Multitext

NO_CHILD = -1
_WORDS_AT_ONCE = 2**12


@dataclass(frozen=True)
class Limits:
    """How large a fragment may be. A symbol is a word or a nonterminal."""

    span: int = 10
    """Words under it in the first component; the others may have half as many more."""
    symbols: int = 5
    """Symbols in the first component."""
    other_symbols: int = 7
    """Symbols in each other component."""
    slack: int = 2
    """Unlinked words at its edges, in all components together."""


@cache
def cuts(width: int, symbols: int) -> list[tuple[int, int, int, int]]:
    """The ways to cut at most two spans out of `width` words, as two (start, end) pairs.

    A word remains, also between the two, and at most `symbols` symbols. A cut that is not made is
    the empty span at the end.

    >>> cuts(2, 5)
    [(2, 2, 2, 2), (0, 1, 2, 2), (1, 2, 2, 2)]
    """
    spans = [span for span in combinations(range(width + 1), 2) if span != (0, width)]
    none = (width, width)
    ways = [none + none, *(span + none for span in spans)]
    ways += [left + right for left, right in combinations(spans, 2) if left[1] < right[0]]
    return [
        (a, b, c, d)
        for a, b, c, d in ways
        if width - (b - a) - (d - c) + (a < b) + (c < d) <= symbols
    ]


class Multiforest:
    """The constituents of a linked corpus.

    `spans[c, d]` are the first and the past-the-end position of constituent `c` in component `d`.
    The tight ones, which have a linked word at each edge, come first; only they are cut out.
    """

    def __init__(self, multitext: Multitext, limits: Limits) -> None:
        self.multitext, self.limits = multitext, limits
        tight = _tight_constituents(multitext, limits.span)
        self.tight = len(tight)
        self.spans: Int[Tensor, "constituent component 2"] = _loosen(tight, multitext, limits)

    def edges(self) -> Iterator[tuple[range, Int[Tensor, "edge 3"]]]:
        """Every place where a fragment occurs, as (root, first child, second child).

        They come some sentences at a time, after the positions of those sentences in the pivot.
        The children are in the pivot's order, and the edges of a root follow each other,
        the narrowest roots first.
        """
        limits, spans, device = self.limits, self.spans, self.spans.device
        pivot, stride = self.multitext.texts[0], limits.span + 1
        starts, widths = spans[:, 0, 0].contiguous(), spans[:, :, 1] - spans[:, :, 0]
        # tight_at[position, width] is a constituent; width 0 is no child, and -2 is a misfit.
        tight_at = starts.new_full((len(pivot.words) + 1, stride), -2)
        tight_at[:, 0] = NO_CHILD
        tight = torch.arange(self.tight, device=device)
        tight_at[starts[tight], widths[tight, 0]] = tight
        # NO_CHILD indexes the row of zeros that padding appends.
        saved_symbols = pad(widths[:, 1:] - 1, (0, 0, 0, 1))
        links = pad(self._links_within(), (0, 0, 0, 1))

        def cut(roots: Tensor, width: int) -> Tensor:
            ways = torch.tensor(cuts(width, limits.symbols), device=device).reshape(-1, 2, 2)
            offsets = ways[..., 0] * stride + ways[..., 1] - ways[..., 0]
            children = tight_at.take(starts[roots, None, None] * stride + offsets)
            row, way = (torch.minimum(*children.unbind(2)) >= NO_CHILD).nonzero().unbind(1)
            root, (first, second) = roots[row], children[row, way].unbind(1)
            symbols = widths[root, 1:] - saved_symbols[first] - saved_symbols[second]
            anchored = links[root] > links[first] + links[second]
            keep = (anchored & (symbols <= limits.other_symbols)).all(1)
            return torch.stack([root, first, second], dim=1)[keep]

        bounds = pivot.starts[pivot.sentence[::_WORDS_AT_ONCE]].unique()
        blocks = Groups.by(torch.searchsorted(bounds, starts, right=True) - 1, len(bounds))
        for positions, roots in zip(
            starmap(range, pairwise([*bounds.tolist(), len(pivot.words)])),
            blocks.members.split(blocks.offsets.diff().tolist()),
            strict=True,
        ):
            width = widths[roots, 0]
            yield positions, torch.cat([cut(roots[width == w], w) for w in range(1, stride)])

    def boundaries(self, edges: Int[Tensor, "edge 3"], component: int) -> Tensor:
        """[edge, 6]: where the three runs of words around the children start and end."""
        root, first, second = edges.unbind(1)
        spans = self.spans[:, component]
        start, end = spans[root].unbind(1)
        (a, b), (c, d) = (
            torch.where(child[:, None] == NO_CHILD, end[:, None], spans[child]).unbind(1)
            for child in (first, second)
        )
        inner = [torch.minimum(a, c), torch.minimum(b, d), torch.maximum(a, c), torch.maximum(b, d)]
        return torch.stack([start, *inner, end], dim=1)

    def inverted(self, edges: Int[Tensor, "edge 3"], component: int) -> Tensor:
        """Whether the second child precedes the first in this component."""
        _, first, second = edges.unbind(1)
        starts = self.spans[:, component, 0]
        return (second != NO_CHILD) & (starts[second] < starts[first])

    def sums(self, values: Tensor, component: int) -> Tensor:
        """The sum of a value per word over each constituent."""
        sums = prefix_sums(values.double() if values.is_floating_point() else values)
        return sums[self.spans[:, component, 1]] - sums[self.spans[:, component, 0]]

    def _links_within(self) -> Int[Tensor, "constituent other"]:
        others = range(1, len(self.multitext.texts))
        return torch.stack([self.sums(self.multitext.degrees(d), d) for d in others], dim=1)


def _tight_constituents(multitext: Multitext, longest: int) -> Tensor:
    """A pivot span and the hull of its links agree if they hold the same number of links."""
    pivot = multitext.texts[0]
    size, device = len(pivot.words), pivot.words.device
    starts = torch.arange(size, device=device)[:, None].expand(-1, longest)
    widths = torch.arange(1, longest + 1, device=device)
    ends = (starts + widths).clamp(max=size)
    linked = multitext.degrees(0) > 0
    valid = (widths <= pivot.room[:, None]) & linked[starts] & linked[ends - 1]

    edges = [starts, ends]
    for component, links in enumerate(multitext.links, start=1):
        here, there = links.unbind(1)
        beyond = len(multitext.texts[component].words)
        lowest = here.new_full((size,), beyond).scatter_reduce(0, here, there, "amin")
        highest = here.new_zeros(size).scatter_reduce(0, here, there + 1, "amax")
        low, high = lowest[ends - 1].cummin(1).values, highest[ends - 1].cummax(1).values
        leaving = prefix_sums(torch.bincount(here, minlength=size))
        arriving = prefix_sums(multitext.degrees(component))
        valid &= (low < high) & (high - low <= longest * 3 // 2)
        valid &= leaving[ends] - leaving[starts] == arriving[high] - arriving[low]
        edges += [low, high]
    return torch.stack([edge[valid] for edge in edges], dim=1).unflatten(1, (-1, 2))


def _loosen(tight: Tensor, multitext: Multitext, limits: Limits) -> Tensor:
    """Append the constituents that take in unlinked neighbours, one edge at a time."""
    spans, slack = tight, tight.new_full((len(tight),), limits.slack)
    for component, text in enumerate(multitext.texts):
        free = pad(multitext.degrees(component) == 0, (0, 1))
        sentence = pad(text.sentence, (0, 1), value=-1)
        for edge, step in ((0, -1), (1, 1)):
            grown, left = spans, slack
            for _ in range(limits.slack):
                neighbour = grown[:, component, edge] + min(step, 0)
                same_sentence = sentence[neighbour] == sentence[grown[:, component, 0]]
                keep = (left > 0) & free[neighbour] & same_sentence
                grown, left = grown[keep], left[keep] - 1
                grown[:, component, edge] += step
                spans, slack = torch.cat([spans, grown]), torch.cat([slack, left])
    return spans[spans[:, 0, 1] - spans[:, 0, 0] <= limits.span]
