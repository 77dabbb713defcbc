"""The inside pass over a forest, for every semiring, and its reverse for autograd."""

from collections.abc import Iterator
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from tensorparse.semirings import Log, Semiring
from tensorparse.sparse.cycles import solve
from tensorparse.sparse.forest import Forest, Stratum


def evaluate(forest: Forest, semiring: Semiring, axioms: Tensor) -> Tensor:
    """The value of every node, given the semiring value of every axiom. Differentiable."""
    heads = forest.heads[: len(forest.axioms)]
    terms = semiring.segment_sum(axioms, heads - 1, forest.first_item - 1)
    if terms.requires_grad:
        return _Inside.apply(terms, forest, semiring)
    return _inside(forest, semiring, terms)


def edge_counts(forest: Forest, log_weights: Float[Tensor, " axioms"]) -> Float[Tensor, " edges"]:
    """How often a derivation of its root is expected to use each edge; 0 for the axioms'."""
    values = evaluate(forest, Log(), log_weights.detach())
    gradient = torch.zeros_like(values)
    gradient[forest.roots] = values[forest.roots].isfinite()
    counts = values.new_zeros(len(forest.heads))
    for stratum, of_edges in _outside(forest, Log(), values, gradient):
        counts[stratum.edges] = of_edges
    return counts


def _inside(forest: Forest, semiring: Semiring, terms: Tensor) -> Tensor:
    values = semiring.one((forest.nodes,), terms).clone()
    values[1 : forest.first_item] = terms
    for stratum in forest.strata:
        antecedents = [values.index_select(0, tails) for tails in stratum.tails]
        values[stratum.nodes] = _consequents(stratum, semiring, *antecedents)
    return values


def _consequents(
    stratum: Stratum, semiring: Semiring, left: Tensor, right: Tensor, terms: Tensor
) -> Tensor:
    """V(y) = ⊕ over the inferences of y, of ⊗ over their antecedents."""
    products = semiring.times(semiring.times(left, right), terms)
    if stratum.cycles:
        return solve(semiring, stratum.cycles, stratum.heads, products)
    return semiring.segment_sum(products, stratum.heads, stratum.count)


def _outside(
    forest: Forest, semiring: Semiring, values: Tensor, gradient: Tensor
) -> Iterator[tuple[Stratum, Tensor]]:
    """Walk down the strata, adding to `gradient`; yield each one's gradient for its edges' terms.

    Autograd through `_inside` would make a gradient of the whole forest's size in every stratum.
    Here it sees one stratum at a time.
    """
    for stratum in reversed(forest.strata):
        if semiring._shares and not stratum.cycles:
            left, right, terms = (values.index_select(0, tails) for tails in stratum.tails)
            heads = forest.heads[stratum.edges]
            shares = semiring._shares(left.add_(right).add_(terms), values.index_select(0, heads))
            shares.mul_(gradient.index_select(0, heads))
            for tails in stratum.tails:
                gradient.index_add_(0, tails, shares)
            yield stratum, shares
            continue
        with torch.enable_grad():
            antecedents = [values.index_select(0, t).requires_grad_() for t in stratum.tails]
            # Passing the gradient as `grad_outputs` would make torch import sympy.
            total = (_consequents(stratum, semiring, *antecedents) * gradient[stratum.nodes]).sum()
        if total.requires_grad:
            parts = torch.autograd.grad(total, antecedents)
            for tails, part in zip(stratum.tails, parts, strict=True):
                gradient.index_add_(0, tails, part)
            yield stratum, parts[2]


class _Inside(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, terms: Tensor, forest: Forest, semiring: Semiring) -> Tensor:
        values = _inside(forest, semiring, terms)
        ctx.save_for_backward(terms, values)
        ctx.problem = forest, semiring
        return values

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        terms, values = ctx.saved_tensors
        return _Outside.apply(terms, gradient, values.detach(), *ctx.problem), None, None


class _Outside(torch.autograd.Function):
    """The reverse pass. Only differentiating it in turn pays for plain autograd."""

    @staticmethod
    def forward(
        ctx: Any, terms: Tensor, seed: Tensor, values: Tensor, forest: Forest, semiring: Semiring
    ) -> Tensor:
        ctx.save_for_backward(terms, seed)
        ctx.problem = forest, semiring
        gradient = seed.clone(memory_format=torch.contiguous_format)
        for _ in _outside(forest, semiring, values, gradient):
            pass
        return gradient[1 : forest.first_item].clone()

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        again = torch.is_grad_enabled()
        with torch.enable_grad():
            # Views keep the two apart where the seed was itself computed from the terms.
            terms, seed = (
                t.view_as(t) if t.requires_grad else t.detach().requires_grad_()
                for t in ctx.saved_tensors
            )
            forest, semiring = ctx.problem
            values = _inside(forest, semiring, terms)
            (first,) = torch.autograd.grad(values, terms, seed, create_graph=True)
            second = torch.autograd.grad(
                first, (terms, seed), outer, create_graph=again, materialize_grads=True
            )
        return *second, None, None, None
