"""64-bit keys for the sides of fragments, so that counting and look-up are sorts of integers.

A side is three runs of words with a nonterminal after the first and the second, or fewer. Its key
is a polynomial hash modulo 2**64, which costs the same however long the runs are. Among ten million
sides, two share a key with a chance of about one in ten thousand.
"""

from functools import cache

import torch
from einops import rearrange
from jaxtyping import Int
from torch import Tensor
from torch.nn.functional import pad

from tensorparse.tensors.keyed_sums import count_keys
from tensorparse.tensors.ragged import prefix_sums
from tensorparse.translation.extraction.cuts import cuts
from tensorparse.translation.extraction.hashing import mix
from tensorparse.translation.extraction.linked_text import FlatText
from tensorparse.translation.extraction.multiforest import SideBounds
from tensorparse.translation.extraction.sides import PADDING

_BASE = 0x2545F4914F6CDD1D
#: Modulo 2**64, as a signed integer.
_INVERSE = (pow(_BASE, -1, 2**64) + 2**63) % 2**64 - 2**63
_POSITIONS_AT_ONCE = 256


class SideKeys:
    """The keys of sides that occur in a text.

    `sums` are the prefix sums of each word's code times a power of the base, and `shifts` the
    inverse powers, which make a run's hash the same wherever it stands.
    """

    def __init__(self, text: FlatText) -> None:
        self.text = text
        words = text.words
        self.sums = prefix_sums(_codes(words) * torch.full_like(words, _BASE).cumprod(0))
        self.shifts = words.new_full((len(words) + 1,), _INVERSE).cumprod(0)

    def __call__(self, bounds: SideBounds) -> Int[Tensor, " side"]:
        start, earlier_start, earlier_end, later_start, later_end, end = bounds
        key = (earlier_start < earlier_end).long() + (later_start < later_end)
        for first, last in (start, earlier_start), (earlier_end, later_start), (later_end, end):
            run = self.sums.index_select(0, last) - self.sums.index_select(0, first)
            key = mix(key, run.mul_(self.shifts.index_select(0, first)))
        return key

    def matching(self, span: int, symbols: int) -> Int[Tensor, " side"]:
        """The sorted keys of the sides that match at most `span` words of some sentence."""
        room = self.text.room
        table = room.new_tensor(_shapes(span, symbols))
        shapes = SideBounds(*rearrange(table, "shape bound -> bound shape").contiguous())
        keys = []
        for starts in torch.arange(len(room), device=room.device).split(_POSITIONS_AT_ONCE):
            row, shape = (shapes.end <= room[starts, None]).nonzero().T.contiguous()
            origins = starts.index_select(0, row)
            bounds = SideBounds(*(origins + offsets.index_select(0, shape) for offsets in shapes))
            keys.append(count_keys(self(bounds))[0])
        return count_keys(torch.cat(keys))[0]


def search_keys_of(symbols: Int[Tensor, "side place"]) -> Int[Tensor, " side"]:
    """The keys under which `SideKeys.matching` finds these sides.

    Each stretch of children and gaps counts as one nonterminal, since it matches the same words.
    """
    is_word = symbols >= 0
    is_hole = ~is_word & (symbols != PADDING)
    stretches_so_far = (is_hole & ~pad(is_hole[:, :-1], (1, 0))).cumsum(1)
    codes = _codes(symbols)
    powers = pad(symbols.new_full(symbols.shape[1:], _BASE).cumprod(0), (1, 0), value=1)
    key = stretches_so_far[:, -1]
    for run in range(3):
        in_run = is_word & (stretches_so_far == run)
        words_before = in_run.cumsum(1) - in_run.long()
        key = mix(key, (codes * powers[words_before] * in_run).sum(1))
    return key


def _codes(words: Int[Tensor, "*words"]) -> Int[Tensor, "*words"]:
    return mix(mix(words + 1, words), words)


@cache
def _shapes(span: int, symbols: int) -> list[tuple[int, ...]]:
    """A nonterminal at the edge of a side gives the same key however wide it is, so take one."""
    return [
        (0, a, b, c, d, width)
        for width in range(1, span + 1)
        for a, b, c, d in cuts(width, symbols)
        if all(end - start <= 1 or 0 < start < end < width for start, end in ((a, b), (c, d)))
    ]
