"""The constituents of a block of linked lines: a d-span in each component that no link leaves.

A constituent is *tight* if each of its pieces has a linked word at each edge. A gap holds a word
that is linked elsewhere. A constituent with a gap has none in at least one component, since any two
constituents that lie apart would otherwise be one more.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Bool, Int
from torch import Tensor
from torch.nn.functional import pad

from tensorparse.tensors.ragged import Groups, prefix_sums, ranges, where_true
from tensorparse.translation.extraction.cuts import Outline
from tensorparse.translation.extraction.linked_text import LinkedBlock


class GappedConstituents(NamedTuple):
    """Tight constituents with a gap. In a component that has none, the gap is (0, 0)."""

    spans: Int[Tensor, "constituent component 2"]
    gaps: Int[Tensor, "constituent component 2"]
    outlines: Int[Tensor, " constituent"]
    """The number of each one's outline in the pivot."""


class _Images(NamedTuple):
    """For each span of the pivot, where its links end in one other component.

    A span with no links has `low` beyond all words, and `high` 0.
    """

    low: Int[Tensor, "start width"]
    high: Int[Tensor, "start width"]
    links: Int[Tensor, "start width"]


class TightConstituents:
    """Finds those that reach over at most `longest` words of the pivot, and half as many more in
    each other component. Tables over spans of the pivot have a column for each width from 0."""

    def __init__(self, block: LinkedBlock, longest: int) -> None:
        self.block, self.longest_other = block, longest * 3 // 2
        pivot = block.texts[0]
        size, device = len(pivot.words), pivot.words.device
        widths = torch.arange(longest + 1, device=device)
        self.starts = torch.arange(size, device=device)[:, None].expand(-1, longest + 1)
        self.ends = (self.starts + widths).clamp(max=size)
        linked = block.degrees(0) > 0
        self.is_tight = (widths > 0) & (widths <= pivot.room[:, None])
        self.is_tight &= linked[self.starts] & linked[self.ends - 1]
        self.others = range(1, len(block.texts))
        self.images = {d: self._images(d) for d in self.others}
        self.links_before = {d: prefix_sums(block.degrees(d)) for d in range(len(block.texts))}

    def without_gaps(self) -> Int[Tensor, "constituent component 2"]:
        """Their spans."""
        valid, bounds = self.is_tight.clone(), [self.starts, self.ends]
        for d, images in self.images.items():
            valid &= self._is_short(images) & self._fills_its_hull(images, d)
            bounds += [images.low, images.high]
        return torch.stack([bound[valid] for bound in bounds], dim=1).unflatten(1, (-1, 2))

    def with_gaps(self, outlines: Sequence[Outline]) -> GappedConstituents:
        """Those that have one of these outlines in the pivot."""
        table = self.starts.new_tensor(outlines)
        start, outline = self._tight_outlines(table)
        width, gap_start, gap_end = table[outline].unbind(1)
        pieces = (start, gap_start), (start + gap_end, width - gap_end)
        images = {d: _union(own, pieces) for d, own in self.images.items()}

        whole = [gap_end == 0, *(self._fills_its_hull(own, d) for d, own in images.items())]
        is_whole = torch.stack(whole)
        valid = is_whole.any(0) & ~is_whole.all(0)
        for own in images.values():
            valid &= self._is_short(own)
        rows = where_true(valid)
        start, outline = start[rows], outline[rows]
        width, gap_start, gap_end = table[outline].unbind(1)

        pivot_span = torch.stack([start, start + width], dim=1)
        pivot_gap = torch.stack([start + gap_start, start + gap_end], dim=1)
        spans, gaps = [pivot_span], [pivot_gap * (gap_end > 0)[:, None]]
        valid = torch.ones_like(rows, dtype=torch.bool)
        for d, own in images.items():
            span = torch.stack([own.low[rows], own.high[rows]], dim=1)
            gap = self._gaps(d, span, self._linked_to(d, span[:, 0], pivot_span, pivot_gap))
            # If the words round the gap have further links, or there are more gaps, these differ.
            arriving = self.links_before[d][span].diff() - self.links_before[d][gap].diff()
            valid &= arriving[:, 0] == own.links[rows]
            spans.append(span)
            gaps.append(gap)
        found = torch.stack(spans, dim=1), torch.stack(gaps, dim=1), outline
        return GappedConstituents(*(column[valid] for column in found))

    def _images(self, component: int) -> _Images:
        here, there = self.block.links[component - 1].unbind(1)
        size, beyond = len(self.starts), len(self.block.texts[component].words)
        lowest = here.new_full((size,), beyond).scatter_reduce(0, here, there, "amin")
        highest = here.new_zeros(size).scatter_reduce(0, here, there + 1, "amax")
        last_words = self.ends[:, 1:] - 1
        low = pad(lowest[last_words].cummin(1).values, (1, 0), value=beyond)
        high = pad(highest[last_words].cummax(1).values, (1, 0))
        leaving = prefix_sums(torch.bincount(here, minlength=size))
        return _Images(low, high, leaving[self.ends] - leaving[self.starts])

    def _is_short(self, images: _Images) -> Bool[Tensor, "*spans"]:
        return (images.low < images.high) & (images.high - images.low <= self.longest_other)

    def _fills_its_hull(self, images: _Images, component: int) -> Bool[Tensor, "*spans"]:
        """No other link ends between `low` and `high` if the numbers of links are equal."""
        before = self.links_before[component]
        return images.links == before[images.high] - before[images.low]

    def _tight_outlines(
        self, table: Int[Tensor, "outline 3"]
    ) -> tuple[Int[Tensor, " dspan"], Int[Tensor, " dspan"]]:
        """The start and the outline of every tight d-span of the pivot."""
        width, gap_start, gap_end = table.unbind(1)
        # The first piece ends with a linked word, and the second starts with one.
        into_second_piece = (gap_end + 1).minimum(width)
        ends_linked = self.is_tight[:, gap_start] & self.is_tight[:, into_second_piece]
        links_before = self.links_before[0][self.ends]
        holds_a_link = links_before[:, gap_end] > links_before[:, gap_start]
        valid = self.is_tight[:, width] & ((ends_linked & holds_a_link) | (gap_end == 0))
        start, outline = valid.nonzero().unbind(1)
        return start, outline

    def _linked_to(
        self,
        component: int,
        low: Int[Tensor, " dspan"],
        pivot_span: Int[Tensor, "dspan 2"],
        pivot_gap: Int[Tensor, "dspan 2"],
    ) -> Bool[Tensor, "dspan offset"]:
        """Which words of a component, from `low` on, have a link to each d-span of the pivot."""
        here, there = self.block.links[component - 1].unbind(1)
        by_word = Groups.by(here.contiguous(), len(self.starts))
        is_own = low.new_zeros(len(low), self.longest_other, dtype=torch.bool)
        for start, end in (pivot_span[:, 0], pivot_gap[:, 0]), (pivot_gap[:, 1], pivot_span[:, 1]):
            first = by_word.offsets[start]
            rows, entries = ranges(first, by_word.offsets[end] - first)
            is_own[rows, there[by_word.members[entries]] - low[rows]] = True
        return is_own

    def _gaps(
        self, component: int, span: Int[Tensor, "dspan 2"], is_own: Bool[Tensor, "dspan offset"]
    ) -> Int[Tensor, "dspan 2"]:
        """From the own word before the first word that is linked elsewhere, to the next own one."""
        low, high = span[:, :1], span[:, 1:]
        positions = low + torch.arange(self.longest_other, device=span.device)
        linked = self.block.degrees(component)[positions.minimum(high - 1)] > 0
        is_foreign = linked & ~is_own & (positions < high)
        is_after = is_foreign.cumsum(1) > 0
        gap_start = positions.where(is_own & ~is_after, low).amax(1) + 1
        gap_end = positions.where(is_own & is_after, high).amin(1)
        return torch.stack([gap_start, gap_end], dim=1) * is_after[:, -1:]


def _union(
    images: _Images, pieces: Sequence[tuple[Int[Tensor, " dspan"], Int[Tensor, " dspan"]]]
) -> _Images:
    """The images of d-spans, given the start and the width of each of their two pieces."""
    columns = images.low.shape[1]
    first, second = (
        _Images(*(table.take(start * columns + width) for table in images))
        for start, width in pieces
    )
    low, high = first.low.minimum(second.low), first.high.maximum(second.high)
    return _Images(low, high, first.links + second.links)


def loosened(
    tight: Int[Tensor, "tight component 2"], block: LinkedBlock, slack: int, longest: int
) -> Int[Tensor, "loose component 2"]:
    """The constituents that take in up to `slack` unlinked neighbours of these, at their edges."""
    spans, slack_left = tight, tight.new_full((len(tight),), slack)
    for component, text in enumerate(block.texts):
        unlinked = pad(block.degrees(component) == 0, (0, 1))
        sentence = pad(text.sentence, (0, 1), value=-1)
        for edge, step in ((0, -1), (1, 1)):
            grown, left = spans, slack_left
            for _ in range(slack):
                neighbour = grown[:, component, edge] + min(step, 0)
                same_sentence = sentence[neighbour] == sentence[grown[:, component, 0]]
                keep = (left > 0) & unlinked[neighbour] & same_sentence
                grown, left = grown[keep], left[keep] - 1
                grown[:, component, edge] += step
                spans, slack_left = torch.cat([spans, grown]), torch.cat([slack_left, left])
    loose = spans[len(tight) :]
    return loose[loose[:, 0, 1] - loose[:, 0, 0] <= longest]
