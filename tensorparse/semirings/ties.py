"""When two scores count as equal.

Two derivations with the same parts have the same weight, but the sums of their logs round
differently. How they round depends on the chart that ran, and so on the batch. Every search for a
best derivation therefore takes scores this close for a tie, and breaks it by the items alone.
"""

import sys

from jaxtyping import Float
from torch import Tensor

#: Scores are tied if they differ by at most this times (1 + their size).
TIE_TOLERANCE = 1e-13


def tie_margin(scores: Float[Tensor, " *shape"]) -> Float[Tensor, " *shape"]:
    """How far another score may lie from each of these float64 ones. It is always finite."""
    return scores.abs().clamp_(max=sys.float_info.max).add_(1).mul_(TIE_TOLERANCE)


def lowest_tie(scores: Float[Tensor, " *shape"]) -> Float[Tensor, " *shape"]:
    """The lowest score that ties with each of these.

    >>> import torch
    >>> a, b = torch.tensor([0.1 + 0.2, 0.3], dtype=torch.float64)
    >>> bool(b >= a), bool(b >= lowest_tie(a))
    (False, True)
    """
    return scores - tie_margin(scores)
