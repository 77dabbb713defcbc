"""Sums over all derivations: the log partition, a mean, and the derivatives of both."""

import functools
import math
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Float64
from torch import Tensor

from tensorparse.dense import kernels
from tensorparse.dense.duals import Dual, value_of
from tensorparse.dense.general.grammar import DenseGrammar, words_first
from tensorparse.dense.general.plan import plan_of
from tensorparse.dense.general.semiring_chart import SemiringChart
from tensorparse.dense.general.weights import gather_weights, is_empty, log_weights
from tensorparse.dense.itg import chart as itg_chart
from tensorparse.dense.itg.parts import by_length, pad_to
from tensorparse.dense.itg.sums import alignment_sums
from tensorparse.dense.request import Request, ScaledSums
from tensorparse.dense.span_chart import span_sums
from tensorparse.semirings import Counting, Expectation, Log, Semiring
from tensorparse.tensors.autograd import partial_gradients
from tensorparse.tensors.devices import has_float64


class Moments(NamedTuple):
    log_partition: Float[Tensor, " B"]
    mean: Float[Tensor, " B"]
    """The expected sum of the directions, less the entropy if the request is tempered."""
    inexact: Bool[Tensor, " B"]
    counts: list[Tensor]
    """For each score that was wanted, and each input, the gradient of the log partition."""
    covariances: list[Tensor]
    """The same for the mean; none if there is no direction."""


def moments(structure: str, request: Request) -> Moments:
    grammar = kernels.grammar_for(structure, request.scores)
    special = {"itg": _on_itg_chart, "span_crf": _on_span_chart}.get(structure)
    if special is None or not all(grammar.sizes):
        return moments_of(grammar, request)
    return moments_of(grammar, request, special)


def moments_of(grammar: DenseGrammar, request: Request, *first: kernels.Attempt) -> Moments:
    """The same for any grammar. Other attempts may be made `first`."""
    attempts: list[kernels.Attempt] = [
        *first,
        *(functools.partial(own, grammar) for own in (_on_general_chart, _in_log_space)),
    ]
    inexact, log_partition, mean, *rest = kernels.exactly(attempts, request)
    wanted = len(request.wanted)
    return Moments(log_partition, mean, inexact, rest[:wanted], rest[wanted:])


def semiring_value(grammar: DenseGrammar, semiring: Semiring, request: Request) -> Tensor:
    """The value of each goal, which autograd can differentiate."""
    chart = SemiringChart(plan_of(grammar), semiring, request.lengths, request.scores[0])
    weights = log_weights(chart.device_plan, request.scores, request.lengths)
    return chart.value({key: semiring.lift(own) for key, own in weights.items()})


def count_derivations(grammar: DenseGrammar, request: Request) -> Float64[Tensor, " B"]:
    """The request's scores are float64 zeros and -infs. Their scales are exact powers of 2."""

    def on_general_chart(own: Request) -> list[Tensor]:
        sums = _with_empty(grammar, own, kernels.scaled_sums(grammar, own))
        counts = torch.ldexp(sums.total, sums.exponent.clamp(min=-1) - 1) * 2
        return [~(sums.error <= own.arithmetic.range.tolerance), counts]

    def by_broadcasting(own: Request) -> list[Tensor]:
        counts = semiring_value(grammar, Counting(), own)
        return [torch.zeros_like(counts, dtype=torch.bool), counts]

    return kernels.exactly([on_general_chart, by_broadcasting], request)[1]


def reference_moments(grammar: DenseGrammar, request: Request) -> tuple[Tensor, Tensor]:
    """The log partition and the mean in log space: for any scores, and any order of derivative."""
    grammar = words_first(grammar)
    if not request.arithmetic.dual:
        total = semiring_value(grammar, Log(), request)
        return total, torch.zeros_like(total)
    semiring = Expectation()
    chart = SemiringChart(plan_of(grammar), semiring, request.lengths, request.scores[0])
    directions, pairs = gather_weights(chart.device_plan, request.directions), {}
    for key, own in log_weights(chart.device_plan, request.scores, request.lengths).items():
        features = own if request.tempered else torch.zeros_like(own)
        features = features + directions[key] if key in directions else features
        pairs[key] = semiring.pair(*torch.broadcast_tensors(own, features))
    total, mean = chart.value(pairs).unbind(1)
    return total, (mean - total if request.tempered else mean).where(total > -math.inf, 0)


def _on_general_chart(grammar: DenseGrammar, request: Request) -> list[Tensor]:
    return _results(request, _with_empty(grammar, request, kernels.scaled_sums(grammar, request)))


def _on_itg_chart(request: Request) -> list[Tensor]:
    if kernels.is_itg_fused(request):
        from tensorparse.dense.fused import itg

        return _results(request, alignment_sums(itg.linked_sums, request))

    def on_tensors(part: Request) -> list[Tensor]:
        return _results(part, alignment_sums(itg_chart.linked_sums, part))

    results = by_length(on_tensors, request)
    like = [request.scores[i] for i in request.wanted * 2]
    return results[:3] + [pad_to(x, y.shape[1:]) for x, y in zip(results[3:], like, strict=False)]


def _on_span_chart(request: Request) -> list[Tensor]:
    words = request.scores[0].shape[1] - 1
    if kernels.is_fused(words, words**2, request):
        from tensorparse.dense.fused import span_chart as fused

        return _results(request, fused.span_sums(request))
    if not has_float64(request.lengths.device):
        return _on_general_chart(kernels.grammar_for("span_crf", request.scores), request)
    return _results(request, span_sums(request))


def _in_log_space(grammar: DenseGrammar, request: Request) -> list[Tensor]:
    # An operator runs with autograd turned off, and leaving inference mode turns it on again.
    with torch.inference_mode(False), torch.enable_grad():
        scores = [score.clone() for score in request.scores]
        for i in request.wanted:
            scores[i] = scores[i].detach().expand(len(request.lengths), *scores[i].shape[1:])
            scores[i].requires_grad_()
        directions = {i: own.detach().clone() for i, own in request.directions.items()}
        lengths = request.lengths.clone()
        own = request._replace(scores=tuple(scores), directions=directions, lengths=lengths)
        values = reference_moments(grammar, own)
        wanted = [scores[i] for i in request.wanted]
        gradients = []
        for value in values[: 1 + request.arithmetic.dual]:
            found = partial_gradients(value, wanted, torch.ones_like(value), False, keep=True)
            gradients += [
                torch.zeros_like(x) if g is None else g for x, g in zip(wanted, found, strict=True)
            ]
    inexact = torch.zeros_like(values[0], dtype=torch.bool)
    return [inexact, *(value.detach() for value in values), *gradients]


def _with_empty(grammar: DenseGrammar, request: Request, sums: ScaledSums) -> ScaledSums:
    if not grammar.derives_empty:
        return sums
    empty = is_empty(request.lengths)
    value_of(sums.total).masked_fill_(empty, 1)
    return sums._replace(exponent=sums.exponent.masked_fill(empty, 0))


def _results(request: Request, sums: ScaledSums) -> list[Tensor]:
    """The fields of `Moments`, one after another."""
    total, dtype = value_of(sums.total), request.scores[0].dtype
    log_total = total.log()
    mean = torch.zeros_like(total)
    covariances = []
    if isinstance(sums.total, Dual):
        mean = sums.total.tangent / total
        mean = (mean - log_total if request.tempered else mean).where(total > 0, 0)
        covariances = [own.tangent.contiguous() for own in sums.counts]
    inexact = ~(sums.error + 0 * (mean + total) <= request.arithmetic.range.tolerance)
    log_partition = log_total.add(sums.exponent, alpha=math.log(2))
    counts = [value_of(own).contiguous() for own in sums.counts]
    return [inexact, log_partition.to(dtype), mean.to(dtype), *counts, *covariances]
