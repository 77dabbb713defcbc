"""The values of nodes that depend on each other, under any semiring.

A stratum with cycles is a system x = f(x) of degree at most two, and its values are the least
solution. Newton's method finds it without subtraction (Esparza, Kiefer and Luttenberger, 2010):

    Δ = J(x)* ⊗ δ        x ← x ⊕ Δ        δ ← the quadratic terms of f, at Δ

starting from x = 0 and δ = f(0). One step solves a linear system. Where a sum diverges, the
semiring's `star` is infinite, and so is everything that depends on it.
"""

import torch
from torch import Tensor

from tensorparse.semirings import Semiring
from tensorparse.sparse.forest import Cycles
from tensorparse.tensors.memory import require_memory
from tensorparse.tensors.ragged import where_true

# Newton's method gains at least a bit in each step.
_NEWTON_STEPS = 100
# Elimination is cubic in a block's width, so a wider block first gets some plain iterations.
_WIDE, _ITERATIONS = 64, 500


def solve(semiring: Semiring, cycles: Cycles, heads: Tensor, factors: Tensor) -> Tensor:
    """The nodes' values. `factors` is each edge's product over its tails below the stratum."""
    count = len(cycles.block)
    inner = (cycles.left >= 0) | (cycles.right >= 0)
    outer, inner = where_true(~inner), where_true(inner)
    constants = semiring.segment_sum(factors[outer], heads[outer], count)
    system = _System(semiring, cycles, inner, heads[inner], factors[inner])
    plain = _ITERATIONS if cycles.width > _WIDE else 0
    values = constants
    for _ in range(cycles.width + 1 if semiring.idempotent else plain):
        values, previous = semiring.plus(constants, system.inflow(values)), values
        if semiring.settled(values, previous):
            return values
    return system.newton(constants)


class _System:
    def __init__(
        self, semiring: Semiring, cycles: Cycles, edges: Tensor, heads: Tensor, factors: Tensor
    ) -> None:
        self.semiring, self.cycles, self.heads, self.factors = semiring, cycles, heads, factors
        self.left, self.right = cycles.left[edges], cycles.right[edges]

    def inflow(self, values: Tensor, edges: Tensor | slice = slice(None)) -> Tensor:
        times, padded = self.semiring.times, self._then_one(values)
        products = times(padded[self.left[edges]], padded[self.right[edges]])
        flows = times(self.factors[edges], products)
        return self.semiring.segment_sum(flows, self.heads[edges], len(values))

    def newton(self, constants: Tensor) -> Tensor:
        semiring = self.semiring
        quadratic = where_true((self.left >= 0) & (self.right >= 0))
        values, rest = semiring.zero((len(constants),), constants), constants
        for _ in range(_NEWTON_STEPS):
            step = self._eliminate(self._jacobian(values), rest)
            values = semiring.plus(values, step)
            if len(quadratic) == 0:
                break
            rest = self.inflow(step, quadratic)
            if semiring.settled(semiring.plus(values, rest), values):
                break
        return values

    def _jacobian(self, values: Tensor) -> Tensor:
        """[blocks, width, width]: how much each node gains from each other one."""
        _, _, block, place, blocks, width = self.cycles
        copies = 3 * width if self.factors.requires_grad else 8
        size = copies * blocks * width**2 * self.factors[:1].nbytes
        require_memory(size, values.device, f"a cycle through {width:,} items")
        tails, siblings = torch.cat([self.left, self.right]), torch.cat([self.right, self.left])
        uses = where_true(tails >= 0)
        edges = uses % len(self.heads)
        slopes = self.semiring.times(self.factors[edges], self._then_one(values)[siblings[uses]])
        cells = (block * width + place)[self.heads[edges]] * width + place[tails[uses]]
        matrix = self.semiring.segment_sum(slopes, cells, blocks * width * width)
        return matrix.unflatten(0, (blocks, width, width))

    def _eliminate(self, matrix: Tensor, constants: Tensor) -> Tensor:
        """The least x = matrix ⊗ x ⊕ constants, by Gauss-Jordan elimination in all blocks."""
        semiring, (_, _, block, place, blocks, width) = self.semiring, self.cycles
        column = semiring.zero((blocks, width), constants).index_put((block, place), constants)
        system = torch.cat([matrix, column.unsqueeze(2)], 2)
        for pivot in range(width):
            uses, rest = system[:, :, :1], system[:, :, 1:]
            solved = semiring.times(semiring.star(uses[:, pivot]), rest[:, pivot])
            system = semiring.plus(rest, semiring.times(uses, solved.unsqueeze(1)))
        return system[block, place, 0]

    def _then_one(self, values: Tensor) -> Tensor:
        """The values, with one at index -1 for a tail that is not in the stratum."""
        return torch.cat([values, self.semiring.one((1,), values)])
