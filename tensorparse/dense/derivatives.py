"""The derivatives of the `moments` operator, for autograd, `torch.func` and `torch.compile`.

The operator runs the outside pass at once, since the range guard needs it, and returns each
input's counts and covariances. Those are the gradients of its log partition and its mean, so no
chart outlives a call. The gradient of the counts is one more call, with their own gradient as the
direction. Only derivatives of the third order and beyond need the chart in log space.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tensorparse.dense.kernels import grammar_for
from tensorparse.dense.moments import Moments, reference_moments
from tensorparse.dense.operators import MOMENTS_SCHEMA, moments_shapes, run_moments
from tensorparse.dense.registration import register
from tensorparse.dense.request import Request

# A shared score's counts are kept for each input only up to this many numbers.
_MOST_SHARED_COUNTS = 2**26

Gradients = dict[int, Tensor]


class MomentsCall(NamedTuple):
    """The arguments of one call of the operator."""

    structure: str
    scores: Sequence[Tensor]
    lengths: Tensor
    directions: Mapping[int, Tensor]
    tempered: bool
    checked: bool

    def run(self, wanted: Sequence[int] = ()) -> Moments:
        """The moments, with the counts of the `wanted` scores and any that a gradient will need."""
        kept = list(wanted)
        if torch.is_grad_enabled():
            for i, score in enumerate(self.scores):
                needed = score.requires_grad or (
                    i in self.directions and self.directions[i].requires_grad
                )
                if needed and i not in kept and self._inputs_at_once([i]) is None:
                    kept.append(i)
        directed, directions = list(self.directions), list(self.directions.values())
        if torch.compiler.is_compiling():  # It cannot trace a function that has a `jvp`.
            arguments = self.structure, list(self.scores), self.lengths, directions, directed
            found = Moments(
                *torch.ops.tensorparse.moments(*arguments, self.tempered, kept, self.checked)
            )
        else:
            options = _Options(self.structure, directed, self.tempered, kept, self.checked)
            inexact, total, mean, *rest = _Moments.apply(
                options, self.lengths, *self.scores, *directions
            )
            found = Moments(inexact, total, mean, rest[: len(kept)], rest[len(kept) :])
        return Moments(*found[:3], found.counts[: len(wanted)], found.covariances[: len(wanted)])

    def summed(
        self, wanted: Sequence[int], for_counts: Tensor | None, for_covariances: Tensor | None
    ) -> tuple[Tensor, Gradients]:
        """Which inputs are inexact, and a weighted sum of counts and covariances for each score.

        The weights are `[B]`, or `[]` for weights of 1. The sums are shaped like the scores.
        """
        at_once = self._inputs_at_once(wanted)
        if at_once is None:
            found = self.run(wanted)
            sums = (
                _weighted(self.scores[i], found, n, for_counts, for_covariances)
                for n, i in enumerate(wanted)
            )
            return found.inexact, dict(zip(wanted, sums, strict=True))
        flags, parts = [], []
        for first in range(0, self.lengths.shape[0], at_once):
            rows = slice(first, first + at_once)
            own = self._replace(
                scores=[_rows(score, rows) for score in self.scores],
                lengths=self.lengths[rows],
                directions={i: _rows(x, rows) for i, x in self.directions.items()},
            )
            weights = (
                x if x is None or x.dim() == 0 else x[rows] for x in (for_counts, for_covariances)
            )
            inexact, sums_of_rows = own.summed(wanted, *weights)
            flags.append(inexact)
            parts.append(sums_of_rows)
            for i in wanted:
                if len(parts) > 1 and self.scores[i].shape[0] == 1:
                    parts[0][i] = parts[0][i] + parts[-1].pop(i)
        joined = {i: torch.cat([part[i] for part in parts if i in part]) for i in wanted}
        return torch.cat(flags), joined

    def _inputs_at_once(self, wanted: Sequence[int]) -> int | None:
        """How many inputs can have counts of their own for the shared scores; None for all."""
        shared = sum(self.scores[i].numel() for i in wanted if self.scores[i].shape[0] == 1)
        batch = self.lengths.shape[0]
        return (
            None
            if batch == 1 or batch * shared <= _MOST_SHARED_COUNTS
            else max(1, _MOST_SHARED_COUNTS // shared)
        )


def _rows(tensor: Tensor, rows: slice) -> Tensor:
    return tensor if tensor.shape[0] == 1 else tensor[rows]


def _weighted(
    like: Tensor,
    found: Moments,
    position: int,
    for_counts: Tensor | None,
    for_covariances: Tensor | None,
) -> Tensor:
    terms = []
    for values, weights in (found.counts, for_counts), (found.covariances, for_covariances):
        if weights is not None and values:
            own = values[position]
            terms.append(
                own if weights.dim() == 0 else own * weights.view(-1, *[1] * (own.dim() - 1))
            )
    if not terms:
        return torch.zeros_like(like)
    total = terms[0] if len(terms) == 1 else terms[0] + terms[1]
    return total.sum(0, keepdim=True) if like.shape[0] == 1 else total


class _Options:
    """The operator's arguments that are no tensors."""

    def __init__(
        self, structure: str, directed: list[int], tempered: bool, wanted: list[int], checked: bool
    ) -> None:
        self.structure, self.directed, self.tempered = structure, directed, tempered
        self.wanted, self.checked = wanted, checked


def _remember(
    ctx: Any, options: _Options, inputs: Sequence[Tensor], results: Sequence[Tensor]
) -> None:
    ctx.options, ctx.input_count = options, len(inputs)
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*inputs, *results)


def _recall(ctx: Any) -> tuple[MomentsCall, Moments]:
    """The call, and its counts and covariances."""
    options, saved = ctx.options, ctx.saved_tensors
    (lengths, *inputs), results = saved[: ctx.input_count], saved[ctx.input_count :]
    scores, directions = (
        inputs[: len(inputs) - len(options.directed)],
        inputs[len(inputs) - len(options.directed) :],
    )
    call = MomentsCall(
        options.structure,
        scores,
        lengths,
        dict(zip(options.directed, directions, strict=True)),
        options.tempered,
        options.checked,
    )
    counts, covariances = results[: len(options.wanted)], results[len(options.wanted) :]
    return call, Moments(lengths, lengths, lengths, list(counts), list(covariances))


def _backward(
    ctx: Any,
    needed: Sequence[bool],
    for_total: Tensor | None,
    for_mean: Tensor | None,
    seeds: Sequence[Tensor | None],
) -> list[Tensor | None]:
    """The gradients of the scores and then of the directions, given those of the results."""
    (call, kept), wanted = _recall(ctx), ctx.options.wanted
    scores = [i for i in range(len(call.scores)) if needed[i]]
    directions = [
        i for i, own in zip(call.directions, needed[len(call.scores) :], strict=True) if own
    ]
    for_counts, for_covariances = (
        {i: seed for i, seed in zip(wanted, own, strict=False) if seed is not None}
        for own in (seeds[: len(wanted)], seeds[len(wanted) :])
    )

    def first_order(positions: list[int], like: Any, *weights: Tensor | None) -> Gradients:
        if all(own is None for own in weights):
            return {}
        found = {
            i: _weighted(like[i], kept, wanted.index(i), *weights) for i in positions if i in wanted
        }
        missing = [i for i in positions if i not in wanted]
        if missing:
            own = [
                x.expand_as(like[i]) if i in missing and like[i].shape[0] > 1 else x
                for i, x in enumerate(call.scores)
            ]
            found |= call._replace(scores=own).summed(missing, *weights)[1]
        return found

    to_scores = [first_order(scores, call.scores, for_total, for_mean)]
    to_directions = [first_order(directions, call.directions, for_mean, None)]
    if for_counts and scores:
        along = call._replace(directions=for_counts, tempered=False)
        to_scores.append(along.summed(scores, None, call.lengths.new_ones(()))[1])
    if for_covariances:
        third_order = _curvature_of_mean(call, for_covariances, {})
        to_scores.append(third_order[0])
        to_directions.append(third_order[1])
    return [
        *(
            _added(to_scores, i, like) if i in scores else None
            for i, like in enumerate(call.scores)
        ),
        *(
            _added(to_directions, i, like) if i in directions else None
            for i, like in call.directions.items()
        ),
    ]


def _added(terms: list[Gradients], position: int, like: Tensor) -> Tensor | None:
    found = [own[position].sum_to_size(like.shape) for own in terms if position in own]
    return sum(found[1:], found[0]) if found else None


def _curvature_of_mean(
    call: MomentsCall, along_scores: Gradients, along_directions: Gradients
) -> tuple[Gradients, Gradients]:
    """For each input, the Hessian of its mean by scores and directions, times a vector."""
    grammar, batch = grammar_for(call.structure, call.scores), call.lengths.shape[0]

    def mean(scores: Gradients, directions: Gradients) -> Tensor:
        request = Request(tuple(scores.values()), call.lengths, (), directions, call.tempered)
        return reference_moments(grammar, request)[1].sum()

    def slope(*point: Gradients) -> Tensor:
        gradients = zip(
            torch.func.grad(mean, (0, 1))(*point), (along_scores, along_directions), strict=True
        )
        return torch.stack(
            [_inner(own[i], x).sum() for own, along in gradients for i, x in along.items()]
        ).sum()

    given = dict(enumerate(call.scores)), call.directions
    point = [{i: x.expand(batch, *x.shape[1:]) for i, x in own.items()} for own in given]
    return torch.func.grad(slope, (0, 1))(*point)


def _inner(gradient: Tensor, tangent: Tensor) -> Tensor:
    """For each input. A tangent may hold anything where its score is padding."""
    return (
        (gradient * tangent.where(tangent.isfinite() | (gradient != 0), 0))[..., None]
        .flatten(1)
        .sum(1)
    )


class _Moments(torch.autograd.Function):
    """The operator with flat arguments and results, as `torch.func` needs them."""

    generate_vmap_rule = True

    @staticmethod
    def forward(options: _Options, lengths: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        count = len(tensors) - len(options.directed)
        *values, counts, covariances = torch.ops.tensorparse.moments(
            options.structure,
            list(tensors[:count]),
            lengths,
            list(tensors[count:]),
            options.directed,
            options.tempered,
            options.wanted,
            options.checked,
        )
        return *values, *counts, *covariances

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        _remember(ctx, inputs[0], inputs[1:], output[3:])
        ctx.save_for_forward(*inputs[1:], *output[3:])

    @staticmethod
    def backward(
        ctx: Any, _: Any, for_total: Tensor | None, for_mean: Tensor | None, *seeds: Tensor | None
    ) -> tuple[Tensor | None, ...]:
        return None, None, *_backward(ctx, ctx.needs_input_grad[2:], for_total, for_mean, seeds)

    @staticmethod
    def jvp(ctx: Any, _: Any, __: Any, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        (call, kept), wanted = _recall(ctx), ctx.options.wanted
        along_scores, along_directions = (
            {i: x for i, x in zip(positions, own, strict=False) if x is not None}
            for positions, own in (
                (range(len(call.scores)), tangents),
                (call.directions, tangents[len(call.scores) :]),
            )
        )
        total = mean = call.scores[0].new_zeros(call.lengths.shape[0])
        counts = [torch.zeros_like(own) for own in kept.counts]
        if along_scores:
            moved = call._replace(directions=along_scores, tempered=False).run(wanted)
            total, counts = moved.mean, moved.covariances
        if call.tempered or call.directions:
            found = call.run(
                [*along_scores, *(i for i in along_directions if i not in along_scores)]
            )
            order = [*along_scores, *(i for i in along_directions if i not in along_scores)]
            for gradients, along in (
                (found.covariances, along_scores),
                (found.counts, along_directions),
            ):
                mean = mean + sum(_inner(gradients[order.index(i)], x) for i, x in along.items())
        third_order = (
            _curvature_of_mean(call, along_scores, along_directions)[0] if kept.covariances else {}
        )
        return None, total, mean, *counts, *(third_order[i] for i in wanted if third_order)


def _setup_operator(ctx: Any, inputs: tuple[Any, ...], output: tuple[Any, ...]) -> None:
    structure, scores, lengths, directions, directed, tempered, wanted, checked = inputs
    options = _Options(structure, directed, tempered, wanted, checked)
    _remember(ctx, options, [lengths, *scores, *directions], [*output[3], *output[4]])
    ctx.needed = [own.requires_grad for own in (*scores, *directions)]


def _backward_of_operator(
    ctx: Any,
    _: Any,
    for_total: Tensor | None,
    for_mean: Tensor | None,
    for_counts: list,
    for_covariances: list,
) -> tuple[Any, ...]:
    gradients = _backward(ctx, ctx.needed, for_total, for_mean, [*for_counts, *for_covariances])
    count = len(gradients) - len(ctx.options.directed)
    # An empty list is a list of no tensors to the dispatcher, whatever its type.
    directed: Any
    wanted: Any
    directed, wanted = (None if own else [] for own in (ctx.options.directed, ctx.options.wanted))
    return None, gradients[:count], None, gradients[count:], directed, None, wanted, None


register(
    MOMENTS_SCHEMA,
    run_moments,
    moments_shapes,
    backward=_backward_of_operator,
    setup_context=_setup_operator,
)
