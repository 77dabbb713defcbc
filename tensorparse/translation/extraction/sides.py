"""64-bit keys for the sides of fragments, so that counting and look-up are sorts of integers.

A side is three runs of words with a nonterminal after the first and the second, or fewer. Its key
is a polynomial hash modulo 2**64, which costs the same however long the runs are. Among ten million
sides, two share a key with a chance of about one in ten thousand.
"""

from functools import cache

import torch
from jaxtyping import Int
from torch import Tensor

from tensorparse.tensors.ragged import prefix_sums
from tensorparse.translation.extraction.multiforest import cuts
from tensorparse.translation.extraction.multitext import Text

_BASE = 0x2545F4914F6CDD1D
_INVERSE = (pow(_BASE, -1, 2**64) + 2**63) % 2**64 - 2**63
_POSITIONS_AT_ONCE = 2048


def mix(key: Tensor, value: Tensor) -> Tensor:
    """A key for the pair. Its high bits are folded down, since products only carry upwards."""
    key = key * 0x5851F42D4C957F2D
    return (key ^ (key >> 29 & 2**35 - 1)) * 0x14057B7EF767814F + value


class SideKeys:
    """The keys of sides that occur in a text."""

    def __init__(self, text: Text) -> None:
        self.text = text
        words = text.words
        codes = mix(mix(words + 1, words), words)
        self._sums = prefix_sums(codes * torch.full_like(words, _BASE).cumprod(0))
        self._shifts = words.new_full((len(words) + 1,), _INVERSE).cumprod(0)

    def __call__(self, boundaries: Int[Tensor, "side 6"]) -> Int[Tensor, " side"]:
        """`boundaries` are the start and the end of each run."""
        starts, ends = boundaries[:, 0::2], boundaries[:, 1::2]
        runs = (self._sums.take(ends) - self._sums.take(starts)) * self._shifts.take(starts)
        key = (ends[:, 0] < starts[:, 1]).long() + (ends[:, 1] < starts[:, 2])
        for run in runs.unbind(1):
            key = mix(key, run)
        return key

    def matching(self, span: int, symbols: int) -> Int[Tensor, " side"]:
        """The sorted keys of the sides that match at most `span` words of some sentence."""
        room = self.text.room
        shapes = torch.tensor(_shapes(span, symbols), device=room.device)
        keys = []
        for starts in torch.arange(len(room), device=room.device).split(_POSITIONS_AT_ONCE):
            row, shape = (shapes[:, -1] <= room[starts, None]).nonzero().unbind(1)
            keys.append(self(starts[row, None] + shapes[shape]).unique())
        return torch.cat(keys).unique()


@cache
def _shapes(span: int, symbols: int) -> list[tuple[int, ...]]:
    """A nonterminal at the edge of a side gives the same key however wide it is, so take one."""
    return [
        (0, a, b, c, d, width)
        for width in range(1, span + 1)
        for a, b, c, d in cuts(width, symbols)
        if all(end - start <= 1 or 0 < start < end < width for start, end in ((a, b), (c, d)))
    ]
