"""The three semirings of the fused loops, as the instructions that they emit.

A loop is written once, and compiled for each. A vector of semiring values is a list of `Lanes`,
which has one entry, or two for values and their tangents.
"""

import math
from typing import Any

from tensorparse.dense.fused.lanes import Lanes
from tensorparse.dense.guard import Range

Parts = list[Lanes]


class SumProduct:
    """Scaled real numbers, under the range guard."""

    parts, zero, scaled = 1, 0.0, True

    def constant(self, number: Lanes) -> Parts:
        """A number that is no ratio of scales, such as `large`."""
        return [number]

    def plus(self, a: Parts, b: Parts) -> Parts:
        return [x + y for x, y in zip(a, b, strict=True)]

    def times(self, a: Parts, b: Parts) -> Parts:
        return [a[0] * b[0]]

    def times_plus(self, a: Parts, b: Parts, term: Parts) -> Parts:
        return [a[0].times_plus(b[0], term[0])]

    def rescaled(self, a: Parts, number: Any) -> Parts:
        return [part * number for part in a]

    def inverse(self, a: Parts) -> Parts:
        return [a[0].filled(1) / a[0]]

    def raised(self, a: Parts, floor: Any, alive: Any) -> Parts:
        return [(a[0] + floor).where(alive, 0), *a[1:]]

    def capped(self, a: Parts, ceiling: Any) -> Parts:
        return [a[0].minimum(ceiling), *a[1:]]

    def power(self, exponents: Lanes, temperature: Any) -> Parts:
        """2 to whole numbers, as ratios of scales."""
        return [exponents.exp2()]

    def factors(self, scores: Lanes, logs: Lanes, direction: Lanes, bounds: Range) -> Parts:
        """The factors of `scores`, given their `logs` under a scale."""
        return [logs.maximum(bounds.log_floor).exp().where(scores > -math.inf, 0)]

    def above_floor(self, factors: Parts, bounds: Range) -> Any:
        return factors[0] > 1.001 * bounds.floor


class Tangents(SumProduct):
    """The same with tangents, as `dense.duals` describes."""

    parts = 2

    def constant(self, number: Lanes) -> Parts:
        return [number, number.filled(0)]

    def times(self, a: Parts, b: Parts) -> Parts:
        return [a[0] * b[0], a[0].times_plus(b[1], a[1] * b[0])]

    def times_plus(self, a: Parts, b: Parts, term: Parts) -> Parts:
        return [
            a[0].times_plus(b[0], term[0]),
            a[0].times_plus(b[1], a[1].times_plus(b[0], term[1])),
        ]

    def inverse(self, a: Parts) -> Parts:
        (value,) = super().inverse(a)
        return [value, a[1] * value * value * -1]

    def power(self, exponents: Lanes, temperature: Any) -> Parts:
        value = exponents.exp2()
        return [value, exponents * temperature * math.log(2) * value]

    def factors(self, scores: Lanes, logs: Lanes, direction: Lanes, bounds: Range) -> Parts:
        values = super().factors(scores, logs, direction, bounds)
        return [values[0], (values[0] * direction).where(self.above_floor(values, bounds), 0)]


class MaxPlus(SumProduct):
    """Scores under max and plus. They need no scale and no floor, so those all count as one."""

    zero, scaled = -math.inf, False

    def constant(self, number: Lanes) -> Parts:
        return [number.filled(0)]

    def plus(self, a: Parts, b: Parts) -> Parts:
        return [a[0].maximum(b[0])]

    def times(self, a: Parts, b: Parts) -> Parts:
        return [a[0] + b[0]]

    def times_plus(self, a: Parts, b: Parts, term: Parts) -> Parts:
        return self.plus(self.times(a, b), term)

    def rescaled(self, a: Parts, number: Any) -> Parts:
        return a

    def inverse(self, a: Parts) -> Parts:
        """A max-marginal is a score, and is not divided by the best."""
        return self.constant(a[0])

    def raised(self, a: Parts, floor: Any, alive: Any) -> Parts:
        return a

    def capped(self, a: Parts, ceiling: Any) -> Parts:
        return a

    def power(self, exponents: Lanes, temperature: Any) -> Parts:
        return self.constant(exponents)

    def factors(self, scores: Lanes, logs: Lanes, direction: Lanes, bounds: Range) -> Parts:
        return [scores]

    def above_floor(self, factors: Parts, bounds: Range) -> Any:
        return factors[0] > -math.inf


ARITHMETICS = {own.__name__: own() for own in (SumProduct, Tangents, MaxPlus)}
