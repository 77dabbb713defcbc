"""Telling PyTorch of the chain rule, in two ways.

`torch.func` needs a `Function` with flat arguments and a `jvp`, which a compiler cannot trace. So a
compiler gets the operator itself, which has the same backward pass.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tensorparse.dense.derivatives.call import ByScore, MomentsCall
from tensorparse.dense.derivatives.chain_rule import ByResult, SavedCall, pull_back, push_forward
from tensorparse.dense.moments import Moments
from tensorparse.dense.operators import MOMENTS_SCHEMA, moments_shapes, run_moments
from tensorparse.dense.registration import register
from tensorparse.tensors.autograd import under_transform

#: A gradient or a tangent for each of some tensors, or None for 0.
Changes = Sequence[Tensor | None]


def record(call: MomentsCall, wanted: list[int]) -> Moments:
    options = _Options(call.structure, list(call.directions), call.tempered, wanted, call.checked)
    inputs = [*call.scores, *call.directions.values()]
    if torch.compiler.is_compiling() and not under_transform():
        return Moments(*options.run(call.lengths, inputs))
    log_partition, mean, inexact, *rest = _FlatOperator.apply(options, call.lengths, *inputs)
    return Moments(log_partition, mean, inexact, rest[: len(wanted)], rest[len(wanted) :])


@dataclass
class _Options:
    """The operator's arguments that are no tensors, and so the order of those that are.

    The *inputs* are the scores and then the directions. The *results* are the counts and then the
    covariances.
    """

    structure: str
    directed: list[int]
    tempered: bool
    wanted: list[int]
    checked: bool

    def run(self, lengths: Tensor, inputs: Sequence[Tensor]) -> tuple[Any, ...]:
        count = len(inputs) - len(self.directed)
        return torch.ops.tensorparse.moments(
            self.structure,
            list(inputs[:count]),
            lengths,
            list(inputs[count:]),
            self.directed,
            self.tempered,
            self.wanted,
            self.checked,
        )

    def split_inputs(self, inputs: Changes) -> tuple[ByScore, ByScore]:
        count = len(inputs) - len(self.directed)
        return _by_score(range(count), inputs), _by_score(self.directed, inputs[count:])

    def split_results(self, results: Changes) -> tuple[ByScore, ByScore]:
        return _by_score(self.wanted, results), _by_score(self.wanted, results[len(self.wanted) :])


def _by_score(positions: Iterable[int], tensors: Changes) -> ByScore:
    return {i: own for i, own in zip(positions, tensors, strict=False) if own is not None}


def _save(
    ctx: Any, options: _Options, lengths: Tensor, inputs: list[Tensor], results: list[Tensor]
) -> None:
    ctx.options, ctx.input_count = options, len(inputs)
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(lengths, *inputs, *results)
    ctx.save_for_forward(lengths, *inputs, *results)


def _saved(ctx: Any) -> SavedCall:
    options, (lengths, *tensors) = ctx.options, ctx.saved_tensors
    scores, directions = options.split_inputs(tensors[: ctx.input_count])
    call = MomentsCall(
        options.structure,
        list(scores.values()),
        lengths,
        directions,
        options.tempered,
        options.checked,
        record,
    )
    return SavedCall(call, *options.split_results(tensors[ctx.input_count :]))


def _gradients(
    saved: SavedCall, needed: Sequence[bool], seeds: ByResult
) -> tuple[Changes, Changes]:
    """Those of the scores, and those of the directions. `needed` has a flag for each input."""
    count, directed = len(saved.call.scores), list(saved.call.directions)
    scores = [i for i in range(count) if needed[i]]
    directions = [i for i, flag in zip(directed, needed[count:], strict=True) if flag]
    to_scores, to_directions = pull_back(saved, seeds, scores, directions)
    return [to_scores.get(i) for i in range(count)], [to_directions.get(i) for i in directed]


class _FlatOperator(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(options: _Options, lengths: Tensor, *inputs: Tensor) -> tuple[Tensor, ...]:
        log_partition, mean, inexact, counts, covariances = options.run(lengths, inputs)
        return log_partition, mean, inexact, *counts, *covariances

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        options, lengths, *tensors = inputs
        _log_partition, _mean, _inexact, *results = output
        _save(ctx, options, lengths, tensors, results)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        log_partition, mean, _inexact, *results = gradients
        _options, _lengths, *needed = ctx.needs_input_grad
        seeds = ByResult(log_partition, mean, *ctx.options.split_results(results))
        to_scores, to_directions = _gradients(_saved(ctx), needed, seeds)
        return None, None, *to_scores, *to_directions

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        _options, _lengths, *inputs = tangents
        moved = push_forward(_saved(ctx), *ctx.options.split_inputs(inputs))
        results = [*moved.counts.values(), *moved.covariances.values()]
        return moved.log_partition, moved.mean, None, *results


def _set_up_operator(ctx: Any, inputs: tuple[Any, ...], output: tuple[Any, ...]) -> None:
    structure, scores, lengths, directions, directed, tempered, wanted, checked = inputs
    options, found = _Options(structure, directed, tempered, wanted, checked), Moments(*output)
    _save(ctx, options, lengths, [*scores, *directions], [*found.counts, *found.covariances])
    ctx.mark_non_differentiable(*found.covariances)  # A compiler cannot trace the third order.
    ctx.needed = [own.requires_grad for own in (*scores, *directions)]


def _backward_of_operator(ctx: Any, *gradients: Any) -> tuple[Any, ...]:
    log_partition, mean, _inexact, counts, _covariances = gradients
    saved, seeds = _saved(ctx), ByResult(log_partition, mean, *ctx.options.split_results(counts))
    if torch.is_grad_enabled():  # This pass is recorded, so it needs covariances that are.
        saved = SavedCall(saved.call, {}, {})
    to_scores, to_directions = _gradients(saved, ctx.needed, seeds)
    # To the dispatcher, an empty list of integers is a list of tensors, and needs its gradients.
    to_directed: Changes | None = None if ctx.options.directed else []
    to_wanted: Changes | None = None if ctx.options.wanted else []
    return None, to_scores, None, to_directions, to_directed, None, to_wanted, None


register(
    MOMENTS_SCHEMA,
    run_moments,
    moments_shapes,
    backward=_backward_of_operator,
    setup_context=_set_up_operator,
)
