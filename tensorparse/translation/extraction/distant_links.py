"""Links for the far part of a discontinuous word, such as a verb's particle or `ne ... jamais`.

The aligner links a word to several only if they are neighbours. A word that it leaves out would
then be free to appear or vanish in any fragment, although it plainly comes with one other word.
So each unlinked word is linked to the word of the other side that it is most correlated with.
"""

from dataclasses import replace

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorparse.runtime.processes import sum_across_processes, sum_tables_across_processes
from tensorparse.tensors.keyed_sums import KeyedSums, look_up
from tensorparse.tensors.ragged import number_rows, ranges, ranks_within, where_true
from tensorparse.translation.extraction.linked_text import FlatText, LinkedBlock, LinkedText

LEAST_CORRELATION = 0.3
LEAST_LINES = 3


class DistantLinks:
    """Learns the correlations in two passes over a corpus, which every process must make."""

    def __init__(self, corpus: LinkedText) -> None:
        self._by_component = [
            [_Correlations(corpus, other, unlinked_side) for unlinked_side in (0, 1)]
            for other in range(1, corpus.components)
        ]

    def added_to(self, block: LinkedBlock) -> LinkedBlock:
        """The block with its distant links too."""
        completed = []
        for links, (forward, backward) in zip(block.links, self._by_component, strict=True):
            every = torch.cat([links, forward.partners(block), backward.partners(block).flip(1)])
            completed.append(every[number_rows(*every.unbind(1))[1]])
        return replace(block, links=completed)


class _Correlations:
    """Between two events in a line: a word is unlinked, and a word of the other side occurs.

    The sides are the pivot (0) and the component `other` (1). A word counts in a line only if the
    event holds for just one of its tokens there.
    """

    def __init__(self, corpus: LinkedText, other: int, unlinked_side: int) -> None:
        self.other, self.unlinked_side = other, unlinked_side
        self.lines, self.size = len(corpus.text), len(corpus.vocabulary)
        self.own_lines = torch.zeros(self.size, dtype=torch.long, device=corpus.device)
        self.their_lines = torch.zeros_like(self.own_lines)
        for block in corpus.own_blocks():
            own, theirs = self._texts(block)
            own_positions, their_positions = self._events(block)
            self.own_lines += own.words[own_positions].bincount(minlength=self.size)
            self.their_lines += theirs.words[their_positions].bincount(minlength=self.size)
        sum_across_processes(self.own_lines, self.their_lines)

        together = KeyedSums(1, corpus.device)
        for block in corpus.own_blocks():
            _, _, keys = self._pairs(block, self.own_lines >= LEAST_LINES)
            # Leave out the pairs that would be too weak even if the rarer never came alone.
            most = torch.minimum(*self._line_counts(keys))
            keys = keys[self._is_strong(keys, most)]
            together.add(keys, torch.ones_like(keys))
        keys, both = sum_tables_across_processes(together).table()
        strong = self._is_strong(keys, both)
        self.keys, self.correlations = keys[strong], self._correlation(keys, both)[strong]
        self.has_partner = (self.keys // self.size).bincount(minlength=self.size) > 0

    def partners(self, block: LinkedBlock) -> Int[Tensor, "link 2"]:
        """The positions of unlinked words, each with that of its best partner."""
        own, theirs, keys = self._pairs(block, self.has_partner)
        correlations = look_up(self.keys, self.correlations, keys)
        strong = where_true(correlations > 0)
        best = strong[ranks_within(own[strong], correlations[strong]) == 0]
        return torch.stack([own[best], theirs[best]], dim=1)

    def _texts(self, block: LinkedBlock) -> tuple[FlatText, FlatText]:
        sides = block.texts[0], block.texts[self.other]
        return sides[self.unlinked_side], sides[1 - self.unlinked_side]

    def _events(self, block: LinkedBlock) -> tuple[Int[Tensor, " own"], Int[Tensor, " theirs"]]:
        own, theirs = self._texts(block)
        linked = block.links[self.other - 1][:, self.unlinked_side]
        unlinked = where_true(linked.bincount(minlength=len(own.words)) == 0)
        everywhere = torch.arange(len(theirs.words), device=linked.device)
        return _alone_in_line(own, unlinked), _alone_in_line(theirs, everywhere)

    def _pairs(
        self, block: LinkedBlock, wanted: Bool[Tensor, " word"]
    ) -> tuple[Int[Tensor, " pair"], Int[Tensor, " pair"], Int[Tensor, " pair"]]:
        """The events that share a line, if the unlinked word is wanted: positions, and a key."""
        own, theirs = self._texts(block)
        own_positions, their_positions = self._events(block)
        own_positions = own_positions[wanted[own.words[own_positions]]]
        lines, their_lines = own.sentence[own_positions], theirs.sentence[their_positions]
        first = torch.searchsorted(their_lines, lines)
        rows, columns = ranges(first, torch.searchsorted(their_lines, lines, right=True) - first)
        here, there = own_positions[rows], their_positions[columns]
        return here, there, own.words[here] * self.size + theirs.words[there]

    def _line_counts(
        self, keys: Int[Tensor, " pair"]
    ) -> tuple[Int[Tensor, " pair"], Int[Tensor, " pair"]]:
        return self.own_lines[keys // self.size], self.their_lines[keys % self.size]

    def _correlation(
        self, keys: Int[Tensor, " pair"], both: Int[Tensor, " pair"]
    ) -> Float[Tensor, " pair"]:
        """Pearson's, of two events that come together in `both` lines."""
        own, theirs = self._line_counts(keys)
        p, q = own.float() / self.lines, theirs.float() / self.lines
        spread = (p * (1 - p) * q * (1 - q)).sqrt().clamp(min=1e-9)
        return (both.float() / self.lines - p * q) / spread

    def _is_strong(
        self, keys: Int[Tensor, " pair"], both: Int[Tensor, " pair"]
    ) -> Bool[Tensor, " pair"]:
        return (self._correlation(keys, both) >= LEAST_CORRELATION) & (both >= LEAST_LINES)


def _alone_in_line(text: FlatText, positions: Int[Tensor, " given"]) -> Int[Tensor, " alone"]:
    """The positions whose word is at no other of them in its line."""
    token, _ = number_rows(text.sentence[positions], text.words[positions])
    return positions[token.bincount()[token] == 1]
