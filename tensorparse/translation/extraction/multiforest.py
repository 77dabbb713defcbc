"""The multitrees that agree with a corpus's links, and their multi-level fragments.

A constituent is a span in each component such that no link leaves it. These are the nodes of every
multitree over the links, so they stand for the whole multitreebank and not for one bracketing. A
fragment is a constituent with at most two smaller ones cut out, each leaving a nonterminal link.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations, groupby
from typing import NamedTuple

import torch
from jaxtyping import Bool, Int, Shaped
from torch import Tensor
from torch.nn.functional import pad

from tensorparse.dense.fused.choice import use_fused
from tensorparse.structures.multitree import Multitree
from tensorparse.tensors.ordering import sort_keys
from tensorparse.tensors.ragged import prefix_sums, starts_of
from tensorparse.translation.extraction.linked_text import LinkedBlock

NO_CHILD = -1
#: Marks a span of the pivot that is no tight constituent.
_MISFIT = -2
#: Tensors finish fewer rows than this before Numba would have loaded.
_TINY = 2**14
_UNITS = 2**24

#: The spans in the first component of a multitree's nodes.
Brackets = Sequence[tuple[int, int]]


def is_fused(device: torch.device, rows: int) -> bool:
    """Whether work on so many constituents or edges should run in `fused_loops`."""
    return use_fused(device, tiny=rows < _TINY)


def brackets_of(tree: Multitree | None) -> Brackets:
    """The spans of the nodes that are contiguous in the first component."""
    spans = [] if tree is None else [span[0].intervals for _, span in tree.spans()]
    return sorted({intervals[0] for intervals in spans if len(intervals) == 1})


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


class FragmentEdges(NamedTuple):
    """Places where fragments occur, as constituents. The children are in the pivot's order."""

    root: Int[Tensor, " edge"]
    first: Int[Tensor, " edge"]
    second: Int[Tensor, " edge"]

    def select(self, rows: Int[Tensor, " chosen"]) -> "FragmentEdges":
        return FragmentEdges(*(column.index_select(0, rows) for column in self))


class SideBounds(NamedTuple):
    """The positions of sides and of their children. A missing child is empty, at the end."""

    start: Int[Tensor, " side"]
    earlier_start: Int[Tensor, " side"]
    earlier_end: Int[Tensor, " side"]
    later_start: Int[Tensor, " side"]
    later_end: Int[Tensor, " side"]
    end: Int[Tensor, " side"]


class _CutTables(NamedTuple):
    """What tells whether two children may be cut out of a root. `NO_CHILD` indexes rows of 0."""

    tight_at: Int[Tensor, " position*stride"]
    """At `start * stride + width`, a tight constituent or `_MISFIT`. Width 0 is `NO_CHILD`."""
    stride: int
    excess: Int[Tensor, "constituent other"]
    """How many words a constituent has beyond the limit on symbols, in each other component."""
    saved_symbols: Int[Tensor, "constituent+1 other"]
    links: Int[Tensor, "constituent+1 other"]


class Multiforest:
    """The constituents of a block of linked lines.

    `spans[c, d]` are the first and the past-the-end position of constituent `c` in component `d`.
    The tight ones, which have a linked word at each edge, come first; only they are cut out.
    """

    def __init__(self, block: LinkedBlock, limits: Limits) -> None:
        self.block, self.limits = block, limits
        tight = _tight_constituents(block, limits.span)
        self.tight = len(tight)
        self.spans: Int[Tensor, "constituent component 2"] = _loosen(tight, block, limits)
        self.starts = self.spans[:, 0, 0].contiguous()
        self.widths = self.spans[:, 0, 1] - self.starts

    def edges(self) -> FragmentEdges:
        """Every place where a fragment occurs. A root's edges are together, narrow roots first."""
        tables = self._cut_tables()
        _, roots = sort_keys(self.widths)
        if is_fused(roots.device, len(roots)):
            return self._cut_fused(roots, tables)
        by_width = roots.split(self.widths.bincount(minlength=tables.stride).tolist())
        found = [self._cut(by_width[width], width, tables) for width in range(1, tables.stride)]
        return FragmentEdges(*torch.cat(found, dim=1))

    def boundaries(self, edges: FragmentEdges, component: int) -> SideBounds:
        """The edges' sides in one component."""
        starts, ends = self.spans[:, component].T
        start, end = starts.index_select(0, edges.root), ends.index_select(0, edges.root)
        # NO_CHILD + 1 indexes a first entry that lies beyond all, and is brought back to the end.
        beyond = len(self.block.texts[component].words)
        bounds = []
        for positions in pad(starts, (1, 0), value=beyond), pad(ends, (1, 0), value=beyond):
            first, second = (positions.index_select(0, child + 1) for child in edges[1:])
            bounds.append((first.minimum(second).minimum(end), first.maximum(second).minimum(end)))
        (earlier_start, later_start), (earlier_end, later_end) = bounds
        return SideBounds(start, earlier_start, earlier_end, later_start, later_end, end)

    def inverted(self, edges: FragmentEdges, component: int) -> Bool[Tensor, " edge"]:
        """Whether the second child precedes the first in this component."""
        starts = self.spans[:, component, 0].contiguous()
        return (edges.second != NO_CHILD) & (starts[edges.second] < starts[edges.first])

    def sums(
        self, values: Shaped[Tensor, " position"], component: int
    ) -> Shaped[Tensor, " constituent"]:
        """The sum of a value per word over each constituent."""
        if values.is_floating_point():
            # As integers, the running sums are exact, and the same on every device.
            return self.sums((values * _UNITS).round().long(), component).float() / _UNITS
        sums = prefix_sums(values)
        starts, ends = self.spans[:, component].T
        return sums.index_select(0, ends) - sums.index_select(0, starts)

    def fits(self, brackets: Sequence[Brackets]) -> Bool[Tensor, " constituent"]:
        """Whether each constituent's span in the pivot is among the brackets of its line."""
        pivot = self.block.texts[0]
        rows = [(line, *span) for line, own in enumerate(brackets) for span in own]
        line, start, end = self.spans.new_tensor(rows).reshape(-1, 3).unbind(1)
        stride = len(pivot.words) + 1
        given = (start + pivot.starts[line]) * stride + (end - start)
        return torch.isin(self.starts * stride + self.widths, given)

    def _cut_tables(self) -> _CutTables:
        stride = self.limits.span + 1
        tight_at = self.starts.new_full((len(self.block.texts[0].words) + 1, stride), _MISFIT)
        tight_at[:, 0] = NO_CHILD
        tight = torch.arange(self.tight, device=self.spans.device)
        tight_at[self.starts[tight], self.widths[tight]] = tight
        widths = self.spans[:, 1:, 1] - self.spans[:, 1:, 0]
        others = range(1, len(self.block.texts))
        links = torch.stack([self.sums(self.block.degrees(d), d) for d in others], dim=1)
        last_row = (0, 0, 0, 1)
        excess = widths - self.limits.other_symbols
        return _CutTables(
            tight_at.flatten(), stride, excess, pad(widths - 1, last_row), pad(links, last_row)
        )

    def _cut(
        self, roots: Int[Tensor, " root"], width: int, tables: _CutTables
    ) -> Int[Tensor, "3 edge"]:
        """The edges of roots of one width. In every component, a link must remain."""
        ways = roots.new_tensor(_child_places(width, self.limits))
        children = tables.tight_at.take(self.starts[roots, None, None] * tables.stride + ways)
        row, way = (torch.minimum(*children.unbind(2)) != _MISFIT).nonzero().unbind(1)
        root, (first, second) = roots[row], children[row, way].unbind(1)
        small = tables.excess[root] <= tables.saved_symbols[first] + tables.saved_symbols[second]
        anchored = tables.links[root] > tables.links[first] + tables.links[second]
        return torch.stack([root, first, second])[:, (small & anchored).all(1)]

    def _cut_fused(self, roots: Int[Tensor, " root"], tables: _CutTables) -> FragmentEdges:
        from tensorparse.translation.extraction.fused_loops import ROWS_PER_TASK, cut_roots, run

        way_offsets, ways = map(roots.new_tensor, _ways_of_all_widths(self.limits))
        given = roots, self.starts, self.widths, way_offsets, ways, *tables
        tasks, sizes = len(roots) // ROWS_PER_TASK, torch.empty_like(roots)
        run(cut_roots, tasks, *given, sizes, roots.new_empty(3, 0))
        edges = roots.new_empty(3, int(sizes.sum()))
        run(cut_roots, tasks, *given, starts_of(sizes), edges)
        return FragmentEdges(*edges)


@cache
def _child_places(width: int, limits: Limits) -> list[tuple[int, int]]:
    """For each way to cut a root, where its two children are in `tight_at`, from its own start."""
    stride = limits.span + 1
    return [(a * stride + b - a, c * stride + d - c) for a, b, c, d in cuts(width, limits.symbols)]


@cache
def _ways_of_all_widths(limits: Limits) -> tuple[list[int], list[list[int]]]:
    """Where each width's ways start, and the ways: two places, and the next way to try if the first
    child is a misfit."""
    offsets = [0, 0]
    ways: list[list[int]] = []
    for width in range(1, limits.span + 1):
        for _, group in groupby(_child_places(width, limits), key=lambda places: places[0]):
            alike = list(group)
            ways += [[*places, len(ways) + len(alike)] for places in alike]
        offsets.append(len(ways))
    return offsets, ways


def _tight_constituents(block: LinkedBlock, longest: int) -> Int[Tensor, "tight component 2"]:
    """A pivot span and the hull of its links agree if they hold the same number of links."""
    pivot = block.texts[0]
    size, device = len(pivot.words), pivot.words.device
    starts = torch.arange(size, device=device)[:, None].expand(-1, longest)
    widths = torch.arange(1, longest + 1, device=device)
    ends = (starts + widths).clamp(max=size)
    linked = block.degrees(0) > 0
    valid = (widths <= pivot.room[:, None]) & linked[starts] & linked[ends - 1]

    edges = [starts, ends]
    for component, links in enumerate(block.links, start=1):
        here, there = links.unbind(1)
        beyond = len(block.texts[component].words)
        lowest = here.new_full((size,), beyond).scatter_reduce(0, here, there, "amin")
        highest = here.new_zeros(size).scatter_reduce(0, here, there + 1, "amax")
        low, high = lowest[ends - 1].cummin(1).values, highest[ends - 1].cummax(1).values
        leaving = prefix_sums(torch.bincount(here, minlength=size))
        arriving = prefix_sums(block.degrees(component))
        valid &= (low < high) & (high - low <= longest * 3 // 2)
        valid &= leaving[ends] - leaving[starts] == arriving[high] - arriving[low]
        edges += [low, high]
    return torch.stack([edge[valid] for edge in edges], dim=1).unflatten(1, (-1, 2))


def _loosen(
    tight: Tensor, block: LinkedBlock, limits: Limits
) -> Int[Tensor, "constituent component 2"]:
    """Append the constituents that take in unlinked neighbours, one edge at a time."""
    spans, slack = tight, tight.new_full((len(tight),), limits.slack)
    for component, text in enumerate(block.texts):
        free = pad(block.degrees(component) == 0, (0, 1))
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
