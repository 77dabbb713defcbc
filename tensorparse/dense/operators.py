"""The fills as PyTorch operators. Each runs fused loops or tensors, and callers cannot tell which.

    moments        inside and outside, with tangents if there is a direction
    best_parts     the Viterbi chart, and the descent to the best derivation
    max_marginals  Viterbi inside and outside

The derivatives of `moments` are in `dense.derivatives`.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from tensorparse.dense import kernels
from tensorparse.dense.general.derivations import parts_of
from tensorparse.dense.general.plan import plan_of
from tensorparse.dense.itg_readout import alignment_parts, alignments_of
from tensorparse.dense.low_rank import max_marginals_of_factors, with_listed_rules
from tensorparse.dense.moments import moments
from tensorparse.dense.readout import Selection, walks_of
from tensorparse.dense.registration import register
from tensorparse.dense.request import Request, in_parts
from tensorparse.tensors.precision import full_precision

MOMENTS_SCHEMA = (
    "moments(str structure, Tensor[] scores, Tensor lengths, Tensor[] directions, int[] directed, "
    "bool tempered, int[] wanted, bool checked) -> (Tensor, Tensor, Tensor, Tensor[], Tensor[])"
)


def request_for(
    structure: str, scores: Sequence[Tensor], lengths: Tensor, checked: bool
) -> Request:
    if not checked:  # Nothing has looked at the lengths, and a loop must not leave its memory.
        sizes = kernels.grammar_for(structure, scores).sizes
        lengths = torch.stack(
            [own.clamp(0, size) for own, size in zip(lengths.unbind(1), sizes, strict=True)], 1
        )
    return Request(tuple(_unexpanded(score) for score in scores), lengths, checked=checked)


def _unexpanded(tensor: Tensor) -> Tensor:
    """A tensor that was expanded along the batch is one that the batch shares."""
    return tensor.detach()[:1] if tensor.stride(0) == 0 else tensor.detach()


def run_moments(
    structure: str,
    scores: list[Tensor],
    lengths: Tensor,
    directions: list[Tensor],
    directed: list[int],
    tempered: bool,
    wanted: list[int],
    checked: bool,
) -> tuple:
    """`directed` has the position of the score that each direction is for."""
    if len(lengths) == 0:
        return moments_shapes(
            structure, scores, lengths, directions, directed, tempered, wanted, checked
        )
    request = request_for(structure, scores, lengths, checked)._replace(
        wanted=tuple(wanted),
        directions=dict(zip(directed, map(_unexpanded, directions), strict=True)),
        tempered=tempered,
    )
    with full_precision(lengths.device):
        return tuple(moments(structure, request))


def moments_shapes(
    structure: str,
    scores: list[Tensor],
    lengths: Tensor,
    directions: list[Tensor],
    directed: list[int],
    tempered: bool,
    wanted: list[int],
    checked: bool,
) -> tuple:
    batch, like = lengths.shape[0], scores[0]
    counts = _for_each_input([scores[i] for i in wanted], batch)
    covariances = _for_each_input(counts, batch) if tempered or directed else []
    return (
        like.new_empty(batch),
        like.new_empty(batch),
        like.new_empty(batch, dtype=torch.bool),
        counts,
        covariances,
    )


def _for_each_input(scores: Sequence[Tensor], batch: int) -> list[Tensor]:
    return [score.new_empty(batch, *score.shape[1:]) for score in scores]


def _best_parts(
    structure: str, scores: list[Tensor], lengths: Tensor, words: int, checked: bool
) -> tuple:
    """Whether each input has a derivation, and where in each score tensor the best one's parts are.

    No derivation of so many `words` has more than `2 * words + 1` parts in one tensor, and the
    rest are -1. A low-rank grammar's parts are those of the `PCFG` that lists its rules.
    """

    def parts(structure: str, request: Request) -> list[Tensor]:
        if structure == "itg":
            found, targets, nodes = alignments_of(request, Selection(1))
            return [found, *alignment_parts(found, targets, nodes, request)]
        grammar = kernels.grammar_for(structure, request.scores)
        walks = walks_of(grammar, request, Selection(1))
        return [walks.found, *parts_of(plan_of(grammar), walks, len(request.scores))]

    if len(lengths) == 0:
        return _best_parts_shapes(structure, scores, lengths, words, checked)
    request = request_for(structure, scores, lengths, checked)
    with full_precision(lengths.device):
        if structure == "low_rank":
            found, *places = with_listed_rules(lambda own: parts("pcfg", own), request)
        else:
            found, *places = parts(structure, request)
    padded = (torch.nn.functional.pad(own[:, 0], (0, 2 * words + 1), value=-1) for own in places)
    return found[:, 0].contiguous(), [own.topk(2 * words + 1).values for own in padded]


def _best_parts_shapes(
    structure: str, scores: list[Tensor], lengths: Tensor, words: int, checked: bool
) -> tuple:
    arguments = len(scores) - 2 * (structure == "low_rank")
    places = [lengths.new_empty(lengths.shape[0], 2 * words + 1) for _ in range(arguments)]
    return lengths.new_empty(lengths.shape[0], dtype=torch.bool), places


def _max_marginals(
    structure: str, scores: list[Tensor], lengths: Tensor, checked: bool
) -> list[Tensor]:
    """For each score tensor and each input, the best score of a derivation that uses each part."""

    def through_parts(structure: str, request: Request) -> list[Tensor]:
        everything = request._replace(wanted=tuple(range(len(request.scores))))
        grammar = kernels.grammar_for(structure, request.scores)
        return in_parts(lambda own: kernels.max_marginals(grammar, own), everything)

    if len(lengths) == 0:
        return _for_each_input(scores, 0)
    request = request_for(structure, scores, lengths, checked)
    with full_precision(lengths.device):
        if structure == "low_rank":
            return max_marginals_of_factors(lambda own: through_parts("pcfg", own), request)
        return through_parts(structure, request)


register(
    "best_parts(str structure, Tensor[] scores, Tensor lengths, SymInt words, bool checked) "
    "-> (Tensor, Tensor[])",
    _best_parts,
    _best_parts_shapes,
)
register(
    "max_marginals(str structure, Tensor[] scores, Tensor lengths, bool checked) -> Tensor[]",
    _max_marginals,
    lambda structure, scores, lengths, checked: _for_each_input(scores, lengths.shape[0]),
)
