"""Models in which each target word picks one source word, or none. They start the ITG off.

Both take `ratios[b, i, j] = p(target j | source i) / p(target j)`, zero in the padding. A word that
picks none is drawn by its frequency, so its ratio is 1. For the other direction, swap the sides.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

#: The prior probability that a word picks none.
NULL_RATE = 0.15
#: How strongly Model 1 prefers the diagonal. This is fast_align's default.
TENSION = 4.0
#: Jumps of this many words or more share one weight in each direction.
LONGEST_JUMP = 8


class Choices(NamedTuple):
    """Posterior probabilities of what each target word picks."""

    links: Float[Tensor, "B N M"]
    nulls: Float[Tensor, "B M"]
    jumps: Float[Tensor, " jumps"]
    """The expected number of jumps of each size, from `-LONGEST_JUMP` up."""
    free_odds: Float[Tensor, "B N M"]
    """The odds of each link against none, if all positions were equally likely."""


def first_jumps(device: torch.device) -> Float[Tensor, " jumps"]:
    """Weights that favour a step to the next word."""
    sizes = torch.arange(-LONGEST_JUMP, LONGEST_JUMP + 1, device=device)
    return (-(sizes - 1).abs() / 2).softmax(0)


def diagonal_prior(lengths: Int[Tensor, "B 2"], rows: int, columns: int) -> Float[Tensor, "B N M"]:
    """For each target position, a distribution over the source positions."""
    source, target = (
        (torch.arange(size, device=lengths.device).float() + 0.5) / lengths[:, side, None]
        for side, size in enumerate((rows, columns))
    )
    distances = (source[:, :, None] - target[:, None, :].clamp(max=1)).abs()
    return (-TENSION * distances).masked_fill(source[:, :, None] > 1, -torch.inf).softmax(1)


def diagonal_choices(ratios: Float[Tensor, "B N M"], lengths: Int[Tensor, "B 2"]) -> Choices:
    """IBM Model 1, with the position prior of Dyer, Chahuneau and Smith."""
    links = ratios * diagonal_prior(lengths, *ratios.shape[1:]) * (1 - NULL_RATE)
    totals = links.sum(1) + NULL_RATE
    no_jumps = ratios.new_zeros(2 * LONGEST_JUMP + 1)
    return Choices(
        links / totals[:, None], NULL_RATE / totals, no_jumps, _free_odds(ratios, lengths)
    )


def markov_choices(
    ratios: Float[Tensor, "B N M"], lengths: Int[Tensor, "B 2"], jumps: Float[Tensor, " jumps"]
) -> Choices:
    """The hidden Markov model of Vogel, Ney and Tillmann, by forward-backward.

    A state is the last source word picked, or the start. A word that picks none keeps the state,
    and a last jump leads past the end of the source.
    """
    _, n, m = ratios.shape
    states = torch.arange(-1, n, device=ratios.device)
    distances = states[None, 1:] - states[:, None]
    moves = _jump_weights(jumps, distances)
    totals = (states[1:] < lengths[:, :1]).to(ratios.dtype) @ moves.T
    picks = (ratios * (1 - NULL_RATE)).permute(2, 0, 1).contiguous()

    # Padding picks none, which scales all states alike.
    forward = (states < 0).to(ratios.dtype).expand_as(totals)
    departures, arrivals, scales = [], [], []
    for j in range(m):
        departures.append(forward / totals)
        arrivals.append(departures[j] @ moves)
        forward = forward * NULL_RATE
        forward[:, 1:].addcmul_(arrivals[j], picks[j])
        scales.append(forward.sum(1, keepdim=True))
        forward /= scales[j]

    backward = _jump_weights(jumps, lengths[:, :1] - states)
    backward = backward / (backward * forward).sum(1, keepdim=True)
    stays = []
    for j in reversed(range(m)):
        backward = backward / scales[j]
        picks[j] *= backward[:, 1:]
        stays.append(backward * NULL_RATE)
        backward = torch.addcdiv(stays[-1], picks[j] @ moves.T, totals)

    departed = torch.stack(departures)
    moved = moves * (departed.flatten(0, 1).T @ picks.flatten(0, 1))
    sizes = distances.clamp(-LONGEST_JUMP, LONGEST_JUMP) + LONGEST_JUMP
    return Choices(
        (torch.stack(arrivals) * picks).permute(1, 2, 0),
        (departed * totals * torch.stack(stays[::-1])).sum(2).T,
        torch.zeros_like(jumps).index_add_(0, sizes.flatten(), moved.flatten()),
        _free_odds(ratios, lengths),
    )


def _free_odds(ratios: Float[Tensor, "B N M"], lengths: Int[Tensor, "B 2"]) -> Tensor:
    return ratios / lengths[:, 0, None, None] * ((1 - NULL_RATE) / NULL_RATE)


def _jump_weights(jumps: Float[Tensor, " jumps"], distances: Tensor) -> Tensor:
    beyond = (distances.abs() - LONGEST_JUMP + 1).clamp(min=1)
    return jumps[distances.clamp(-LONGEST_JUMP, LONGEST_JUMP) + LONGEST_JUMP] / beyond
