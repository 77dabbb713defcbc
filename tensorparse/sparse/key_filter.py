"""A set of keys that is quick to ask, and may claim a few that it lacks."""

import torch
from jaxtyping import Bool, Int64
from torch import Tensor

from tensorparse.sparse.items import Keys

# The golden ratio's share of 2^64, as a signed number. The top bits of a product with it mix well.
_MULTIPLIER = 0x9E3779B97F4A7C15 - 2**64
# The table has at least so many cells for each key, so it claims at most one absent key in 16.
_CELLS_PER_KEY = 16


class KeyFilter:
    """A Bloom filter with one hash.

    >>> KeyFilter((torch.tensor([7, 5]),)).may_hold((torch.tensor([5, 6]),))
    tensor([ True, False])
    """

    def __init__(self, keys: Keys) -> None:
        self._bits = max(_CELLS_PER_KEY * len(keys[0]), 1).bit_length()
        self._taken = torch.zeros(2**self._bits, dtype=torch.bool, device=keys[0].device)
        self._taken.index_fill_(0, self._hashes(keys), True)

    def may_hold(self, keys: Keys) -> Bool[Tensor, " keys"]:
        """False only for keys that are not in the set."""
        return self._taken.index_select(0, self._hashes(keys))

    def _hashes(self, keys: Keys) -> Int64[Tensor, " keys"]:
        mixed = keys[0] * _MULTIPLIER
        for word in keys[1:]:
            mixed.add_(word).mul_(_MULTIPLIER)
        return mixed.bitwise_right_shift_(64 - self._bits).bitwise_and_(2**self._bits - 1)
