"""The multitrees that agree with a corpus's links, and their multi-level fragments.

The constituents are the nodes of every multitree over the links, so they stand for the whole
multitreebank and not for one bracketing. A fragment is a constituent with at most two smaller ones
cut out, each leaving a nonterminal link. With a fan-out of 2, its root and one of its children may
have a gap.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Bool, Int, Shaped
from torch import Tensor
from torch.nn.functional import pad

from tensorparse.dense.fused.choice import use_fused
from tensorparse.structures.multitree import Multitree
from tensorparse.tensors.ordering import sort_keys
from tensorparse.tensors.ragged import prefix_sums, starts_of, where_true
from tensorparse.translation.extraction.constituents import TightConstituents, loosened
from tensorparse.translation.extraction.cuts import cut_plan
from tensorparse.translation.extraction.linked_text import LinkedBlock

NO_CHILD = -1
#: Marks a d-span of the pivot that is no tight constituent.
_MISFIT = -2
#: Tensors finish fewer rows than this before Numba would have loaded.
_TINY = 2**14
#: Sums of floats are taken in whole units, of which so many make 1.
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
    """How large a fragment may be. A symbol is a word, a piece of a nonterminal, or a gap."""

    span: int = 10
    """Words under it in the first component; the others may have half as many more."""
    symbols: int = 5
    """Symbols in the first component."""
    other_symbols: int = 7
    """Symbols in each other component."""
    slack: int = 2
    """Unlinked words at its edges, in all components together."""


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

    tight_at: Int[Tensor, " position*outline"]
    """At each place of a `CutPlan`, a tight constituent or `_MISFIT`. Outline 0 is `NO_CHILD`."""
    stride: int
    """The number of outlines."""
    excess: Int[Tensor, "constituent other"]
    """How many symbols a constituent has beyond the limit, in each other component."""
    saved_symbols: Int[Tensor, "constituent+1 other"]
    links: Int[Tensor, "constituent+1 other"]


class Multiforest:
    """The constituents of a block of linked lines.

    `spans[c, d]` are the first and the past-the-end position of constituent `c` in component `d`,
    and `gaps[c, d]` those of its gap, or (0, 0). The tight constituents come first, and only they
    are cut out. The last of those are the ones with a gap.
    """

    def __init__(self, block: LinkedBlock, limits: Limits, fan_out: int = 1) -> None:
        self.block, self.limits, self.fan_out = block, limits, fan_out
        self._plan = cut_plan(limits.span, limits.symbols, fan_out)
        finder = TightConstituents(block, limits.span)
        gapless = finder.without_gaps()
        loose = loosened(gapless, block, limits.slack, limits.span)
        gapped = finder.with_gaps(self._plan.outlines) if fan_out > 1 else None
        parts = [gapless, loose] if gapped is None else [gapless, gapped.spans, loose]

        self.spans: Int[Tensor, "constituent component 2"] = torch.cat(parts)
        self.gaps = torch.zeros_like(self.spans)
        self.tight = len(self.spans) - len(loose)
        self.starts = self.spans[:, 0, 0].contiguous()
        #: The number of each constituent's outline in the pivot. Without a gap, that is its width.
        self.outlines = self.spans[:, 0, 1] - self.starts
        if gapped is not None:
            self.gaps[len(gapless) : self.tight] = gapped.gaps
            self.outlines[len(gapless) : self.tight] = gapped.outlines
        #: The number of words that each constituent covers.
        self.sizes: Int[Tensor, "constituent component"] = (self.spans - self.gaps).diff()[..., 0]
        #: With a last row for `NO_CHILD`.
        self.has_gap: Bool[Tensor, "constituent+1 component"] = pad(
            self.gaps[..., 1] > 0, (0, 0, 0, 1)
        )

    def edges(self) -> FragmentEdges:
        """Every place where a fragment occurs. A root's edges are together, narrow roots first."""
        tables = self._cut_tables()
        _, roots = sort_keys(self.outlines)
        if is_fused(roots.device, len(roots)):
            edges = self._cut_fused(roots, tables)
        else:
            by_outline = roots.split(self.outlines.bincount(minlength=tables.stride).tolist())
            groups = zip(by_outline[1:], self._plan.ways[1:], strict=True)
            found = [self._cut(own, ways, tables) for own, ways in groups]
            edges = FragmentEdges(*torch.cat(found, dim=1))
        if self.fan_out == 1:
            return edges
        _, first, second = self.with_gaps(edges)
        allowed = ~(first | second) | ((edges.root < self.tight) & (first != second))
        return edges.select(where_true(allowed))

    def with_gaps(
        self, edges: FragmentEdges, component: int | None = None
    ) -> Bool[Tensor, "3 edge"]:
        """Whether each edge's root and children have a gap, in one component or in any."""
        has_gap = self.has_gap.any(1) if component is None else self.has_gap[:, component]
        return torch.stack([has_gap.contiguous().take(nodes) for nodes in edges])

    def boundaries(self, edges: FragmentEdges, component: int) -> SideBounds:
        """The edges' sides in one component, as if there were no gaps."""
        starts, ends = self.spans[:, component].T
        start, end = starts.index_select(0, edges.root), ends.index_select(0, edges.root)
        # NO_CHILD + 1 indexes a first entry that lies beyond all, and is brought back to the end.
        beyond = len(self.block.texts[component].words)

        def in_order(positions: Int[Tensor, " constituent"]) -> list[Int[Tensor, " edge"]]:
            padded = pad(positions, (1, 0), value=beyond)
            first = padded.index_select(0, edges.first + 1).minimum(end)
            second = padded.index_select(0, edges.second + 1).minimum(end)
            return [first.minimum(second), first.maximum(second)]

        earlier_start, later_start = in_order(starts)
        earlier_end, later_end = in_order(ends)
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
        return (sums[self.spans[:, component]] - sums[self.gaps[:, component]]).diff()[:, 0]

    def fits(self, brackets: Sequence[Brackets]) -> Bool[Tensor, " constituent"]:
        """Whether each constituent's span in the pivot is among the brackets of its line."""
        pivot = self.block.texts[0]
        rows = [(line, *span) for line, own in enumerate(brackets) for span in own]
        line, start, end = self.spans.new_tensor(rows).reshape(-1, 3).unbind(1)
        stride = len(pivot.words) + 1
        given = (start + pivot.starts[line]) * stride + (end - start)
        own = self.starts * stride + self.sizes[:, 0]
        return torch.isin(own, given) & ~self.has_gap[:-1, 0]

    def _cut_tables(self) -> _CutTables:
        stride = len(self._plan.outlines)
        tight_at = self.starts.new_full((len(self.block.texts[0].words) + 1, stride), _MISFIT)
        tight_at[:, 0] = NO_CHILD
        tight = torch.arange(self.tight, device=self.spans.device)
        tight_at[self.starts[tight], self.outlines[tight]] = tight
        others = range(1, len(self.block.texts))
        links = torch.stack([self.sums(self.block.degrees(d), d) for d in others], dim=1)
        # A gap is one more symbol of the root, and a child with one leaves two symbols.
        words, gaps = self.sizes[:, 1:], self.has_gap[:-1, 1:].long()
        excess, saved = words + gaps - self.limits.other_symbols, words - gaps - 1
        last_row = (0, 0, 0, 1)
        return _CutTables(
            tight_at.flatten(), stride, excess, pad(saved, last_row), pad(links, last_row)
        )

    def _cut(
        self, roots: Int[Tensor, " root"], places: list[tuple[int, int]], tables: _CutTables
    ) -> Int[Tensor, "3 edge"]:
        """The edges of roots of one outline. In every component, a link must remain."""
        ways = roots.new_tensor(places).view(-1, 2)
        children = tables.tight_at.take(self.starts[roots, None, None] * tables.stride + ways)
        row, way = (torch.minimum(*children.unbind(2)) != _MISFIT).nonzero().unbind(1)
        root, (first, second) = roots[row], children[row, way].unbind(1)
        small = tables.excess[root] <= tables.saved_symbols[first] + tables.saved_symbols[second]
        anchored = tables.links[root] > tables.links[first] + tables.links[second]
        return torch.stack([root, first, second])[:, (small & anchored).all(1)]

    def _cut_fused(self, roots: Int[Tensor, " root"], tables: _CutTables) -> FragmentEdges:
        from tensorparse.translation.extraction.fused_loops import ROWS_PER_TASK, cut_roots, run

        way_offsets, ways = map(roots.new_tensor, self._plan.with_skips)
        given = roots, self.starts, self.outlines, way_offsets, ways, *tables
        tasks, sizes = len(roots) // ROWS_PER_TASK, torch.empty_like(roots)
        run(cut_roots, tasks, *given, sizes, roots.new_empty(3, 0))
        edges = roots.new_empty(3, int(sizes.sum()))
        run(cut_roots, tasks, *given, starts_of(sizes), edges)
        return FragmentEdges(*edges)
