"""The arithmetic of Compose, for a block of parents that have equally many splits:

    parent[a] = ⊕ over b, c of rule[a, b, c] ⊗ (⊕ over splits s of left[s, b] ⊗ right[s, c])

Any semiring gets it by broadcasting. Those whose sums are sums of real numbers get it by matrix
products.
"""

import math
from collections.abc import Sequence

import torch
from einops import einsum, rearrange
from jaxtyping import Bool, Float, Shaped
from torch import Tensor

from tensorparse.semirings import Counting, Log, Semiring
from tensorparse.tensors.memory import require_memory

Children = Sequence[Shaped[Tensor, "parents splits B labels ..."]]
Parents = Shaped[Tensor, "parents B labels ..."]

# With fewer pairs of labels, converting to real numbers costs more than the product saves.
_FEWEST_PAIRS = 5
# No factor is let below e^-235, so a product of three is a normal float64, and a sum is zero only
# if it is truly zero. Raising a factor adds at most e^-235 to a term. That is lost in rounding if
# the sum is above e^-180, for up to 10^8 terms.
_FLOOR = -235.0
_TRUSTED = math.exp(-180.0)


class Contraction:
    """Compose for one rule under any semiring.

    `weights` is the rule as `__call__` wants it. It is passed back in, so that the chart can
    differentiate one step at a time.
    """

    #: The sentences in which a result may have been wrong.
    inexact: Bool[Tensor, " B"] | None = None

    def __init__(self, semiring: Semiring, scores: Float[Tensor, "#B parent *children"]) -> None:
        self.semiring = semiring
        self.labels = tuple(scores.shape[1:])
        self.weights = self._lift(scores.flatten(2))

    def _lift(self, scores: Float[Tensor, "#B parent pairs"]) -> Tensor:
        return self.semiring.lift(scores)

    @property
    def fewest_parents(self) -> int:
        """How many parents a call needs for its work to outweigh reading the rule."""
        return 1

    def elements(self, splits: int) -> int:
        """The size of the largest intermediate result, for one parent in one sentence."""
        return math.prod(self.labels[1:]) * max(splits, self.labels[0])

    def __call__(self, children: Children, weights: Tensor) -> Parents:
        times = self.semiring.times
        pairs = children[0]
        if len(children) == 2:
            pairs = times(children[0].unsqueeze(4), children[1].unsqueeze(3)).flatten(3, 4)
        return self._sum(times(self._sum(pairs, 1).unsqueeze(2), weights.unsqueeze(0)), 3)

    def _sum(self, values: Tensor, dim: int) -> Tensor:
        return values.squeeze(dim) if values.shape[dim] == 1 else self.semiring.sum(values, dim)


class _Products(Contraction):
    @property
    def fewest_parents(self) -> int:
        return self.labels[0]

    def elements(self, splits: int) -> int:
        _, left, right = self.labels
        return 2 * (left * right + splits * (left + right))

    @staticmethod
    def _multiply(left: Tensor, right: Tensor) -> Float[Tensor, "B parents pairs"]:
        return einsum(left, right, "p s batch b, p s batch c -> batch p b c").flatten(2)

    @staticmethod
    def _apply(pairs: Tensor, weights: Tensor) -> Parents:
        rules = weights[0] if len(weights) == 1 else weights
        return rearrange(pairs @ rules.mT, "batch p a -> p batch a")


class CountingProducts(_Products):
    """Counts by matrix products. Overflow is held at the largest float, as 0 × inf is NaN."""

    def __call__(self, children: Children, weights: Tensor) -> Parents:
        largest = torch.finfo(weights.dtype).max
        pairs = self._multiply(*(child.clamp(max=largest) for child in children))
        counts = self._apply(pairs.clamp_(max=largest), weights)
        return counts.masked_fill(counts >= largest, math.inf)


class LogProducts(_Products):
    """Log sums by float64 matrix products, with one scale for each parent."""

    def _lift(self, scores: Float[Tensor, "#B parent pairs"]) -> Tensor:
        # Four float64 copies are alive at once, or are kept for the backward pass.
        require_memory(4 * 8 * scores.numel(), scores.device, "the table of rules in real numbers")
        scores = scores.double()
        self._peaks = _peak(scores, 2)
        return _real(scores - _finite(self._peaks))

    def __call__(self, children: Children, weights: Tensor) -> Parents:
        left, right = (child.double() for child in children)
        right_peaks = _peak(right, 3)
        peaks = _finite(_peak(_peak(left, 3) + right_peaks, 1))
        pairs = self._multiply(
            _real(left + (right_peaks - peaks)), _real(right - _finite(right_peaks))
        )
        sums = self._apply(pairs, weights)
        absent = sums == 0
        sums = sums.masked_fill(absent, 1)
        inexact = sums.detach().amin((0, 2)) < _TRUSTED
        self.inexact = inexact if self.inexact is None else self.inexact | inexact
        scales = (peaks.squeeze(1) + self._peaks.squeeze(2)).masked_fill(absent, -math.inf)
        return (sums.log() + scales).to(children[0].dtype)


# By exact type: a subclass may mean something else by plus or times.
_PRODUCTS: dict[type[Semiring], type[Contraction]] = {Log: LogProducts, Counting: CountingProducts}


def fastest_contraction(semiring: Semiring, scores: Tensor) -> Contraction:
    """Matrix products where they apply and pay, and broadcasting elsewhere."""
    pays = scores.dim() == 4 and scores.shape[2] * scores.shape[3] >= _FEWEST_PAIRS
    if pays and scores.device.type != "mps":  # which has no float64
        return _PRODUCTS.get(type(semiring), Contraction)(semiring, scores)
    return Contraction(semiring, scores)


def _peak(values: Tensor, dim: int) -> Tensor:
    return values.detach().amax(dim, keepdim=True)


def _finite(peaks: Tensor) -> Tensor:
    return peaks.nan_to_num(neginf=0.0)


def _real(log_values: Tensor) -> Tensor:
    return log_values.clamp(min=_FLOOR).exp().masked_fill(log_values == -math.inf, 0)
