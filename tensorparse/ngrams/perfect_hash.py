"""A read-only table of integer keys that answers a batch of queries with two gathers."""

import torch
from jaxtyping import Int
from torch import Tensor

from tensorparse.tensors.ragged import where_true

GOLDEN_RATIO = 0x9E3779B97F4A7C15 - 2**64


class PerfectHash:
    """Maps distinct keys that are not negative to values, with no probing.

    A key falls in a bucket, and each bucket has a multiplier of its own that was found to send its
    keys to free slots. On a large table this is many times faster than `searchsorted`.

    >>> table = PerfectHash(torch.tensor([70, 5, 12]), torch.tensor([1, 2, 3]))
    >>> table.find(torch.tensor([5, 6, 70]))
    (tensor([0, 2]), tensor([2, 1]))
    """

    def __init__(self, keys: Int[Tensor, " keys"], values: Int[Tensor, " keys"]) -> None:
        self.bucket_bits = max(4, len(keys).bit_length() - 1)
        self.slot_bits = self.bucket_bits + 2
        self.multipliers = keys.new_ones(2**self.bucket_bits)
        self.keys = keys.new_full((2**self.slot_bits,), -1)
        self.values = values.new_zeros(2**self.slot_bits)
        buckets = self._buckets(keys)
        crowding = torch.bincount(buckets).index_select(0, buckets)
        generator = torch.Generator(keys.device).manual_seed(0)
        # A crowded bucket is hard to place, so it chooses while the table is still empty.
        for turn in crowding > 5, (crowding > 2) & (crowding <= 5), crowding <= 2:
            self._place(keys[turn], generator)
        self.values[self._slots(keys)] = values

    def find(
        self, queries: Int[Tensor, " queries"]
    ) -> tuple[Int[Tensor, " found"], Int[Tensor, " found"]]:
        """The positions of the queries that are keys, and their values."""
        slots = self._slots(queries)
        found = where_true(self.keys.index_select(0, slots) == queries)
        return found, self.values.index_select(0, slots.index_select(0, found))

    def _buckets(self, keys: Tensor) -> Tensor:
        return _top_bits(keys * GOLDEN_RATIO, self.bucket_bits)

    def _slots(self, keys: Tensor) -> Tensor:
        multipliers = self.multipliers.index_select(0, self._buckets(keys))
        return _top_bits(multipliers.mul_(keys + 1), self.slot_bits)

    def _place(self, keys: Tensor, generator: torch.Generator) -> None:
        """Try random multipliers until each bucket of `keys` has a free slot for every key."""
        failed = torch.zeros_like(self.multipliers, dtype=torch.bool)
        while len(keys):
            buckets = self._buckets(keys)
            draws = torch.empty_like(keys).random_(generator=generator)
            self.multipliers[buckets] = 2 * draws + 1
            slots = self._slots(keys)
            owners = self.keys.index_select(0, slots)
            self.keys[slots] = torch.where(owners < 0, keys, owners)
            won = self.keys.index_select(0, slots) == keys
            failed[buckets[~won]] = True
            again = failed.index_select(0, buckets)
            self.keys[slots[again & won]] = -1
            failed[buckets] = False
            keys = keys[again]


def _top_bits(products: Tensor, bits: int) -> Tensor:
    return products.bitwise_right_shift_(64 - bits).bitwise_and_(2**bits - 1)
