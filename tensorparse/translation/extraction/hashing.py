"""How two 64-bit keys become one. Stored models hold such keys, so the constants cannot change."""

from jaxtyping import Int, Shaped
from torch import Tensor

FIRST_FACTOR, SECOND_FACTOR = 0x5851F42D4C957F2D, 0x14057B7EF767814F
FOLD = 29


def mix(key: Int[Tensor, "*n"], value: Shaped[Tensor, "*n"]) -> Int[Tensor, "*n"]:
    """A key for the pair. Its high bits are folded down, since products only carry upwards."""
    key = key * FIRST_FACTOR
    high_bits = (key >> FOLD) & (2 ** (64 - FOLD) - 1)
    return (key ^ high_bits) * SECOND_FACTOR + value
