"""What turns a tuned inside-outside kernel into an exact, twice differentiable log partition.

A kernel writes the paper's Compose (`inside`) and reverse Compose (`outside`) by hand, and says
which sentences lost precision. Those are redone in float64, and if that fails too, in log space.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

# One entry per argument of a distribution. Each has a leading axis of B, or of 1 if it is shared.
Scores = tuple[Any, ...]
# The same function as a kernel's, in log space and in plain autograd.
Reference = Callable[[Scores, Tensor], Float[Tensor, " B"]]


class Inside(NamedTuple):
    """The result of a kernel's upward pass. `saved` is all that its downward pass gets of it."""

    log_partition: Float[Tensor, " B"]
    inexact: Bool[Tensor, " B"] | None
    saved: tuple[Tensor, ...]


class Kernel(Protocol):
    """Inside and outside for one shape of grammar. Both run without autograd and autocast."""

    def inside(
        self, scores: Scores, lengths: Int[Tensor, "B ..."], needed: tuple[bool, ...]
    ) -> Inside:
        """The log partition. `outside` may follow if the gradient of some score is `needed`."""
        ...

    def outside(
        self,
        scores: Scores,
        lengths: Int[Tensor, "B ..."],
        saved: tuple[Tensor, ...],
        weights: Float[Tensor, " B"],
        needed: tuple[bool, ...],
    ) -> tuple[Tensor | None, ...]:
        """The gradient of `(weights * log_partition).sum()` for each score that is `needed`.

        `weights` is zero for a sentence that has no parse or is inexact.
        """
        ...


def exact_log_partition(
    kernel: Kernel, reference: Reference, scores: Scores, lengths: Int[Tensor, "B ..."]
) -> Float[Tensor, " B"]:
    """Run `kernel`, and redo what it reports as inexact. The host is asked twice at most."""
    needed = tuple(torch.is_grad_enabled() and s is not None and s.requires_grad for s in scores)
    values, inexact = _Inside.apply(_Pass(kernel, reference, needed), lengths, *scores)
    if inexact is None or len(rows := inexact.nonzero().squeeze(1)) == 0:
        return values
    hard = select_sentences(scores, rows)
    if values.dtype == torch.float64 or values.device.type == "mps":  # which has no float64
        redone = reference(hard, lengths[rows])
    else:
        wide = tuple(None if score is None else score.double() for score in hard)
        redone = exact_log_partition(kernel, reference, wide, lengths[rows])
    return values.index_copy(0, rows, redone.to(values.dtype))


def select_sentences(scores: Scores, rows: Int[Tensor, " rows"]) -> Scores:
    """The scores of some sentences. Shared scores stay shared."""
    return tuple(s if s is None or len(s) == 1 else s.index_select(0, rows) for s in scores)


def gradients(
    outputs: Sequence[Tensor | None],
    inputs: Sequence[Tensor | None],
    seeds: Sequence[Tensor | None],
    *,
    create_graph: bool,
) -> list[Tensor | None]:
    """`torch.autograd.grad`, with None for whatever takes no part in the graph."""
    pairs = [
        (output, seed)
        for output, seed in zip(outputs, seeds, strict=True)
        if seed is not None and output is not None and output.requires_grad
    ]
    wanted = [x for x in inputs if x is not None and x.requires_grad]
    if not pairs or not wanted:
        return [None] * len(inputs)
    used, used_seeds = zip(*pairs, strict=True)
    found = iter(
        torch.autograd.grad(used, wanted, used_seeds, create_graph=create_graph, allow_unused=True)
    )
    return [next(found) if x is not None and x.requires_grad else None for x in inputs]


class _Pass(NamedTuple):
    kernel: Kernel
    reference: Reference
    needed: tuple[bool, ...]


class _Inside(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, pass_: _Pass, lengths: Tensor, *scores: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        values, inexact, saved = pass_.kernel.inside(scores, lengths, pass_.needed)
        counted = values > -torch.inf
        if inexact is not None:
            counted &= ~inexact
            ctx.mark_non_differentiable(inexact)
        ctx.pass_ = pass_
        ctx.save_for_backward(lengths, counted, *scores, *saved)
        # A copy, since `saved` may hold the values and the caller may change them in place.
        return values.clone(), inexact

    @staticmethod
    def backward(ctx: Any, weights: Tensor, _: Any) -> tuple[Tensor | None, ...]:
        lengths, counted, *tensors = ctx.saved_tensors
        arguments = len(ctx.pass_.needed)
        scores, saved = tensors[:arguments], tuple(tensors[arguments:])
        found = _Outside.apply(ctx.pass_, lengths, saved, weights.where(counted, 0), *scores)
        return None, None, *found


class _Outside(torch.autograd.Function):
    """The kernel's gradient as a function of its own, so that marginals are differentiable and
    the slow path runs only if someone does differentiate them."""

    @staticmethod
    def forward(
        ctx: Any,
        pass_: _Pass,
        lengths: Tensor,
        saved: tuple[Tensor, ...],
        weights: Tensor,
        *scores: Tensor | None,
    ) -> tuple[Tensor | None, ...]:
        ctx.reference = pass_.reference
        ctx.save_for_backward(lengths, weights, *scores)
        ctx.set_materialize_grads(False)
        with torch.autocast(weights.device.type, enabled=False):
            found = pass_.kernel.outside(scores, lengths, saved, weights, pass_.needed)
        return tuple(
            gradient.sum_to_size(score.shape)
            if needed and gradient is not None and score is not None
            else None
            for gradient, score, needed in zip(found, scores, pass_.needed, strict=True)
        )

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor | None) -> tuple[Tensor | None, ...]:
        lengths, *inputs = ctx.saved_tensors
        again = torch.is_grad_enabled()
        with torch.enable_grad(), torch.autocast(lengths.device.type, enabled=False):
            # Aliases keep apart the partial derivatives of inputs that depend on each other.
            weights, *scores = inputs = [None if x is None else x.view_as(x) for x in inputs]
            values = ctx.reference(tuple(scores), lengths)
            first = gradients([values], scores, [weights], create_graph=True)
            second = gradients(first, inputs, seeds, create_graph=again)
        return None, None, None, *second
