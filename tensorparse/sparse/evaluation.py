"""The inside pass over a forest, for every semiring, and its reverse for autograd."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from einops import rearrange
from jaxtyping import Float, Shaped
from torch import Tensor

from tensorparse.semirings import Log, Semiring
from tensorparse.sparse.cycles import solve
from tensorparse.sparse.forest import Forest, Stratum


def evaluate(
    forest: Forest,
    semiring: Semiring,
    axioms: Shaped[Tensor, "axioms ..."],
    precision: torch.dtype = torch.float64,
) -> Shaped[Tensor, "nodes ..."]:
    """The value of every node, given the semiring value of every axiom. Differentiable.

    `precision` is that of the log weights that the values were lifted from.
    """
    term_of_axiom = forest.heads[: len(forest.axioms)] - 1  # node 0 is the unit
    terms = semiring.segment_sum(axioms, term_of_axiom, forest.first_item - 1)
    passes = _ForestPasses(forest, semiring, precision)
    if terms.requires_grad and not passes.semiring_has_parameters(terms):
        return _ForestInside.apply(terms, passes)
    return passes.inside(terms)


def edge_counts(forest: Forest, log_weights: Float[Tensor, " axioms"]) -> Float[Tensor, " edges"]:
    """How often a derivation of its root is expected to use each edge; 0 for the axioms'."""
    values = evaluate(forest, Log(), log_weights.detach())
    gradient = torch.zeros_like(values)
    gradient[forest.roots] = values[forest.roots].isfinite()
    counts = values.new_zeros(len(forest.heads))
    for stratum, of_edges in _ForestPasses(forest, Log(), values.dtype).outside(values, gradient):
        counts[stratum.edges] = of_edges
    return counts


@dataclass(frozen=True)
class _ForestPasses:
    """The two passes over one forest under one semiring. They start from the terms' values."""

    forest: Forest
    semiring: Semiring
    precision: torch.dtype

    def inside(self, terms: Shaped[Tensor, "terms ..."]) -> Shaped[Tensor, "nodes ..."]:
        values = self.semiring.one((self.forest.nodes,), terms).clone()
        values[1 : self.forest.first_item] = terms
        for stratum in self.forest.strata:
            antecedents = [values.index_select(0, tails) for tails in stratum.tails]
            values[stratum.nodes] = self._consequents(stratum, *antecedents)
        return values

    def _consequents(
        self,
        stratum: Stratum,
        left: Shaped[Tensor, "edges ..."],
        right: Shaped[Tensor, "edges ..."],
        terms: Shaped[Tensor, "edges ..."],
    ) -> Shaped[Tensor, "heads ..."]:
        """V(y) = ⊕ over the inferences of y, of ⊗ over their antecedents."""
        semiring = self.semiring
        products = semiring.times(semiring.times(left, right), terms)
        if stratum.cycles:
            return solve(semiring, stratum.cycles, stratum.heads, products, self.precision)
        return semiring.segment_sum(products, stratum.heads, stratum.count)

    def outside(
        self, values: Float[Tensor, "nodes ..."], gradient: Float[Tensor, "nodes ..."]
    ) -> Iterator[tuple[Stratum, Float[Tensor, "edges ..."]]]:
        """Walk down the strata, adding to `gradient`; yield each, and the gradient of its terms.

        Autograd through `inside` would make a gradient of the whole forest's size in every
        stratum. Here it sees one stratum at a time.
        """
        for stratum in reversed(self.forest.strata):
            antecedents = [values.index_select(0, tails) for tails in stratum.tails]
            if self.semiring._shares and not stratum.cycles:
                left, right, terms = antecedents
                heads = self.forest.heads[stratum.edges]
                products = left.add_(right).add_(terms)
                shares = self.semiring._shares(products, values.index_select(0, heads))
                shares.mul_(gradient.index_select(0, heads))
                parts: tuple[Tensor, ...] = (shares, shares, shares)
            else:
                with torch.enable_grad():
                    sums = self._consequents(stratum, *(a.requires_grad_() for a in antecedents))
                    # Passing the gradient as `grad_outputs` would make torch import sympy.
                    total = (sums * gradient[stratum.nodes]).sum()
                if not total.requires_grad:
                    continue
                parts = torch.autograd.grad(total, antecedents)
            for tails, part in zip(stratum.tails, parts, strict=True):
                gradient.index_add_(0, tails, part)
            yield stratum, parts[-1]

    def semiring_has_parameters(self, like: Shaped[Tensor, "terms ..."]) -> bool:
        """Whether the operations use tensors that need gradients, which only autograd can find."""
        semiring = self.semiring
        if semiring._shares:
            return False
        one = semiring.one((1,), like.detach())
        product = semiring.times(one, one)
        results = [product, semiring.plus(one, one)]
        results.append(semiring.segment_sum(product, self.forest.sentences[:1], 1))
        if self.forest.cyclic:
            results.append(semiring.star(semiring.zero((1,), one)))
        return any(result.requires_grad for result in results)


class _ForestInside(torch.autograd.Function):
    """The inside pass as one node of the autograd graph."""

    @staticmethod
    def forward(
        ctx: Any, terms: Float[Tensor, "terms ..."], passes: _ForestPasses
    ) -> Float[Tensor, "nodes ..."]:
        values = passes.inside(terms)
        ctx.save_for_backward(terms, values)
        ctx.passes = passes
        return values

    @staticmethod
    def backward(
        ctx: Any, gradient: Float[Tensor, "nodes ..."]
    ) -> tuple[Float[Tensor, "terms ..."], None]:
        terms, values = ctx.saved_tensors
        return _ForestOutside.apply(terms, gradient, values.detach(), ctx.passes), None


class _ForestOutside(torch.autograd.Function):
    """The reverse pass. Its own gradient, a second derivative, is left to plain autograd."""

    @staticmethod
    def forward(
        ctx: Any,
        terms: Float[Tensor, "terms ..."],
        seed: Float[Tensor, "nodes ..."],
        values: Float[Tensor, "nodes ..."],
        passes: _ForestPasses,
    ) -> Float[Tensor, "terms ..."]:
        ctx.save_for_backward(terms, seed)
        ctx.passes = passes
        forest = passes.forest
        gradient = seed.clone(memory_format=torch.contiguous_format)
        for _ in passes.outside(values, gradient):  # which fills `gradient` in
            pass
        if forest.cyclic and not passes.semiring._shares:
            # In an input whose sum diverges, a gradient of 0 times inf may have given NaN. If
            # nothing was asked of that input, it must not spoil the weights that it shares.
            is_seeded = rearrange(seed != 0, "node ... -> node (...)").any(1)
            gradient[~torch.isin(forest.sentences, forest.sentences[is_seeded])] = 0
        return gradient[1 : forest.first_item].clone()

    @staticmethod
    def backward(ctx: Any, outer: Float[Tensor, "terms ..."]) -> tuple[Tensor | None, ...]:
        higher_order = torch.is_grad_enabled()
        with torch.enable_grad():
            # Views keep the two apart where the seed was itself computed from the terms.
            terms, seed = (
                saved.view_as(saved) if saved.requires_grad else saved.detach().requires_grad_()
                for saved in ctx.saved_tensors
            )
            values = ctx.passes.inside(terms)
            (first,) = torch.autograd.grad(values, terms, seed, create_graph=True)
            second = torch.autograd.grad(
                first, (terms, seed), outer, create_graph=higher_order, materialize_grads=True
            )
        return *second, None, None
