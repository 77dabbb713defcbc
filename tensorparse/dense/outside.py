"""Derivatives of the general chart, in the memory of a few charts.

Plain autograd would keep every intermediate result, and make a chart-sized gradient for each step.
Here only the chart is kept. A pass computes one step again, differentiates it, and moves on.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from tensorparse.dense.inside import Filler, Items, Weights
from tensorparse.dense.kernel import gradients
from tensorparse.dense.layout import Step


def differentiable_inside(filler: Filler) -> Items:
    """The inside values, recorded for autograd if anything needs their gradient."""
    semiring, zero = filler.semiring, filler.zero.detach()
    if semiring.plus(zero, zero).requires_grad or semiring.times(zero, zero).requires_grad:
        # The semiring has parameters of its own, which only autograd can find.
        return filler.recorded_inside(filler.weights)
    if not any(own.requires_grad for own in filler.weights.values()):
        return filler.inside(filler.weights)
    return dict(zip(filler.shapes, _Inside.apply(filler, *filler.weights.values()), strict=True))


class _Replay:
    """One step computed again, on leaves of its own: its children and then its weights."""

    def __init__(self, filler: Filler, step: Step, weights: Weights, items: Items) -> None:
        self.filler, self.step = filler, step
        self.antecedents = filler.antecedents(step)
        children = [filler.read(items, *where).requires_grad_() for where in self.antecedents]
        self.used = {
            key: own.detach().requires_grad_(weights[key].requires_grad)
            for key, own in filler.used(step, weights).items()
        }
        self.leaves = [*children, *self.used.values()]
        with torch.enable_grad():
            self.values = filler.infer(step, children, self.used)

    def read(self, items: Items, weights: Weights) -> list[Tensor | None]:
        """For each leaf, what lies at its place in another chart and other weights."""
        used = self.filler.used(self.step, weights)
        children = [self.filler.read(items, *where) for where in self.antecedents]
        return [*children, *map(used.get, self.used)]

    def add(self, parts: Sequence[Tensor | None], items: Items, weights: Weights) -> None:
        """The reverse of `read`."""
        for (name, rows), part in zip(self.antecedents, parts, strict=False):
            if part is not None:
                flat = items[name].flatten(0, len(self.step.box) - 1)
                flat.index_add_(0, rows.flatten(), part.flatten(0, 1))
        used = self.filler.used(self.step, weights)
        for key, part in zip(self.used, parts[len(self.antecedents) :], strict=True):
            if part is not None:
                used[key] += part


class _Inside(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, filler: Filler, *weights: Tensor) -> tuple[Tensor, ...]:
        items = filler.inside(dict(zip(filler.weights, weights, strict=True)))
        ctx.filler = filler
        ctx.save_for_backward(*weights, *items.values())
        return tuple(items.values())

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        with torch.autocast(seeds[0].device.type, enabled=False):
            return None, *_Outside.apply(ctx.filler, *ctx.saved_tensors, *seeds)


class _Outside(torch.autograd.Function):
    """The weights' gradient, from the weights, the inside values and the gradient for those."""

    @staticmethod
    def forward(ctx: Any, filler: Filler, *tensors: Tensor) -> tuple[Tensor | None, ...]:
        """Reverse Compose: downward, each step hands its reverse values on to its children."""
        weights, items, seeds = _unpack(filler, tensors)
        reverse = {n: own.clone(memory_format=torch.contiguous_format) for n, own in seeds.items()}
        totals = _zeros(weights)
        for step in reversed(filler.steps):
            replay = _Replay(filler, step, weights, items)
            # A copy, since autograd may hand it straight back as a child's gradient.
            seed = reverse[step.kind][step.box].clone()
            found = gradients([replay.values], replay.leaves, [seed], create_graph=False)
            replay.add(found, reverse, totals)
        ctx.filler = filler
        ctx.save_for_backward(*tensors, *reverse.values())
        ctx.set_materialize_grads(False)
        return tuple(map(totals.get, weights))

    @staticmethod
    def backward(ctx: Any, *directions: Tensor | None) -> tuple[Tensor | None, ...]:
        filler, saved = ctx.filler, ctx.saved_tensors
        weights, items, seeds = _unpack(filler, saved[: -len(filler.shapes)])
        reverse = dict(zip(items, saved[-len(items) :], strict=True))
        with torch.autocast(filler.zero.device.type, enabled=False):
            if torch.is_grad_enabled():
                return None, *_recorded_second_derivative(filler, weights, seeds, directions)
            along = {key: x for key, x in zip(weights, directions, strict=True) if x is not None}
            return None, *_second_derivative(filler, weights, items, reverse, along)


def _second_derivative(
    filler: Filler, weights: Weights, items: Items, reverse: Items, directions: Weights
) -> list[Tensor | None]:
    """The reverse of the downward pass, which goes upward.

    `tangents` is how the inside values move along `directions`. What is owed to the inside values
    is handed back to autograd, which sends it downward once more.
    """
    totals = _zeros(weights)
    owed = {name: own.new_zeros(own.shape) for name, own in items.items()}
    tangents = {name: own.new_zeros(own.shape) for name, own in items.items()}
    for step in filler.steps:
        replay = _Replay(filler, step, weights, items)
        seed = reverse[step.kind][step.box].clone().requires_grad_()
        first = gradients([replay.values], replay.leaves, [seed], create_graph=True)
        moves = replay.read(tangents, directions)
        tangent, *second = gradients(first, [seed, *replay.leaves], moves, create_graph=False)
        if tangent is not None:
            tangents[step.kind][step.box] = tangent
        replay.add(second, owed, totals)
    return [*map(totals.get, weights), *owed.values(), *tangents.values()]


def _recorded_second_derivative(
    filler: Filler, weights: Weights, seeds: Items, directions: Sequence[Tensor | None]
) -> list[Tensor | None]:
    """The same in plain autograd, for derivatives of the third order and beyond."""
    weights = {key: own.view_as(own) for key, own in weights.items()}
    inputs, given = list(weights.values()), [own.view_as(own) for own in seeds.values()]
    values = list(filler.recorded_inside(weights).values())
    first = gradients(values, inputs, given, create_graph=True)
    second = gradients(first, [*inputs, *given], directions, create_graph=True)
    return [*second[: len(inputs)], *[None] * len(values), *second[len(inputs) :]]


def _unpack(filler: Filler, tensors: Sequence[Tensor]) -> tuple[Weights, Items, Items]:
    remaining = iter(tensors)
    weights = {key: next(remaining) for key in filler.weights}
    items = {name: next(remaining).detach() for name in filler.shapes}
    return weights, items, {name: next(remaining) for name in filler.shapes}


def _zeros(weights: Weights) -> dict[Hashable, Tensor]:
    return {key: torch.zeros_like(own) for key, own in weights.items() if own.requires_grad}
