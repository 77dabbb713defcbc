"""The values of nodes that depend on each other, under any semiring.

A stratum with cycles is a system x = f(x) of degree at most two, and its values are the least
solution. Newton's method finds it without subtraction (Esparza, Kiefer and Luttenberger, 2010):

    Δ = J(x)* ⊗ δ        x ← x ⊕ Δ        δ ← the quadratic terms of f, at Δ

starting from x = 0 and δ = f(0). J is the Jacobian of f. One step solves a linear system. Where a
sum diverges, the semiring's `star` is infinite, and so is everything that depends on it.
"""

import math

import torch
from einops import rearrange
from jaxtyping import Bool, Int64, Shaped
from torch import Tensor

from tensorparse.semirings import Semiring
from tensorparse.semirings.base import lower_by_rounding, rounding
from tensorparse.sparse.forest import Cycles
from tensorparse.tensors.memory import require_memory
from tensorparse.tensors.ragged import where_true

# Newton's method gains at least a bit in each step.
_NEWTON_STEPS = 100
# Elimination is cubic in a block's width, so a wider block first gets some plain iterations.
_WIDE, _ITERATIONS = 64, 500


def solve(
    semiring: Semiring,
    cycles: Cycles,
    heads: Int64[Tensor, " edges"],
    factors: Shaped[Tensor, "edges ..."],
    precision: torch.dtype,
) -> Shaped[Tensor, "nodes ..."]:
    """The nodes' values. `factors` is each edge's product over its tails below the stratum.

    `precision` is that of the log weights. A cycle that gains no more than their rounding leaves
    the best scores finite.
    """
    outer, inner = where_true(~cycles.inner), where_true(cycles.inner)
    constants = semiring.segment_sum(factors[outer], heads[outer], len(cycles.block))
    system = _CyclicSystem(semiring, cycles, inner, heads[inner], factors[inner])
    values = system.solve(constants)
    if semiring._selects_scores and bool((unbounded := values == math.inf).any()):
        # A cycle of weight 1 may have gained by rounding alone.
        system.factors = lower_by_rounding(system.factors, rounding(precision))
        values = system.solve(constants).where(unbounded, values)
    return values


class _CyclicSystem:
    """The edges that have a tail inside the stratum: f(x) is `constants` ⊕ `inflow(x)`."""

    def __init__(
        self,
        semiring: Semiring,
        cycles: Cycles,
        edges: Int64[Tensor, " edges"],
        heads: Int64[Tensor, " edges"],
        factors: Shaped[Tensor, "edges ..."],
    ) -> None:
        self.semiring, self.cycles, self.heads, self.factors = semiring, cycles, heads, factors
        self.left, self.right = cycles.left[edges], cycles.right[edges]

    def solve(self, constants: Shaped[Tensor, "nodes ..."]) -> Shaped[Tensor, "nodes ..."]:
        """The least solution: by iteration if that settles soon, and else by Newton's method."""
        semiring, width = self.semiring, self.cycles.width
        iterations = _ITERATIONS if width > _WIDE else 0
        if semiring.idempotent:
            iterations = width + 1
        values = constants
        for _ in range(iterations):
            previous = values
            values = semiring.plus(constants, self._inflow(values))
            if semiring.settled(values, previous):
                return values
        return self._newton(constants)

    def _inflow(
        self,
        values: Shaped[Tensor, "nodes ..."],
        edges: Int64[Tensor, " chosen"] | slice = slice(None),
    ) -> Shaped[Tensor, "nodes ..."]:
        """What each node gets through `edges` from the nodes of the stratum."""
        times, padded = self.semiring.times, self._with_one(values)
        products = times(padded[self.left[edges]], padded[self.right[edges]])
        flows = times(self.factors[edges], products)
        return self.semiring.segment_sum(flows, self.heads[edges], len(values))

    def _newton(self, constants: Shaped[Tensor, "nodes ..."]) -> Shaped[Tensor, "nodes ..."]:
        semiring = self.semiring
        quadratic = where_true((self.left >= 0) & (self.right >= 0))
        zeros = semiring.zero((len(constants),), constants)
        values, residual = zeros, constants
        for _ in range(_NEWTON_STEPS):
            step = self._eliminate(self._jacobian(values), residual)
            values = semiring.plus(values, step)
            if len(quadratic) == 0:
                break
            residual = self._inflow(step, quadratic)
            moving = self._in_moving_block(semiring.plus(values, residual), values)
            if not bool(moving.any()):
                break
            # A block stops once it has settled, whatever the others do. If its sum only just
            # converges, further steps would carry it to inf by rounding.
            residual = zeros.index_put((where_true(moving),), residual[moving])
        return values

    def _in_moving_block(
        self, values: Shaped[Tensor, "nodes ..."], previous: Shaped[Tensor, "nodes ..."]
    ) -> Bool[Tensor, " nodes"]:
        """The nodes of the blocks in which some value still differs from the one before."""
        is_close = self.semiring._close(values, previous)
        moved = ~rearrange(is_close, "node ... -> node (...)").all(1)
        moving = moved.new_zeros(self.cycles.blocks).index_fill_(0, self.cycles.block[moved], True)
        return moving[self.cycles.block]

    def _jacobian(
        self, values: Shaped[Tensor, "nodes ..."]
    ) -> Shaped[Tensor, "blocks width width ..."]:
        """How much each node of a block gains from each other one."""
        cycles, width = self.cycles, self.cycles.width
        entries = cycles.blocks * width * width
        # Autograd keeps the matrices of every step of the elimination.
        copies = 3 * width if self.factors.requires_grad else 8
        size = copies * entries * self.factors[:1].nbytes
        require_memory(size, values.device, f"a cycle through {width:,} items")

        # The slope of an edge by one of its tails is the product of all its other factors.
        tails, siblings = torch.cat([self.left, self.right]), torch.cat([self.right, self.left])
        uses = where_true(tails >= 0)
        edges = uses % len(self.heads)
        slopes = self.semiring.times(self.factors[edges], self._with_one(values)[siblings[uses]])
        rows = (cycles.block * width + cycles.place)[self.heads[edges]]
        matrix = self.semiring.segment_sum(
            slopes, rows * width + cycles.place[tails[uses]], entries
        )
        return rearrange(
            matrix, "(block head tail) ... -> block head tail ...", head=width, tail=width
        )

    def _eliminate(
        self,
        matrix: Shaped[Tensor, "blocks width width ..."],
        constants: Shaped[Tensor, "nodes ..."],
    ) -> Shaped[Tensor, "nodes ..."]:
        """The least x = matrix ⊗ x ⊕ constants, by Gauss-Jordan elimination in all blocks."""
        semiring, cycles = self.semiring, self.cycles
        column = semiring.zero((cycles.blocks, cycles.width), constants)
        column = column.index_put((cycles.block, cycles.place), constants)
        system = torch.cat([matrix, column.unsqueeze(2)], 2)
        for pivot in range(cycles.width):
            # Solve the pivot's row for its unknown, and substitute it. That drops the first column.
            uses, rest = system[:, :, :1], system[:, :, 1:]
            solved = semiring.times(semiring.star(uses[:, pivot]), rest[:, pivot])
            system = semiring.plus(rest, semiring.times(uses, solved.unsqueeze(1)))
        return system[cycles.block, cycles.place, 0]

    def _with_one(self, values: Shaped[Tensor, "nodes ..."]) -> Shaped[Tensor, "nodes+1 ..."]:
        """The values, with one at index -1 for a tail that is not in the stratum."""
        return torch.cat([values, self.semiring.one((1,), values)])
