"""Models in which each target word picks one source word, or none. They start the ITG off.

Both take `ratios[b, i, j] = p(target j | source i) / p(target j)`, zero in the padding. A word that
picks none is drawn by its frequency, so its ratio is 1. For the other direction, swap the sides.
"""

import math
from typing import NamedTuple

import torch
from einops import einsum, rearrange
from jaxtyping import Float, Int
from torch import Tensor

from tensorparse.tensors.precision import full_precision
from tensorparse.tensors.ragged import sum_by

#: The prior probability that a word picks none.
NULL_RATE = 0.15
#: The prior odds that a word picks some word.
_LINK_ODDS = (1 - NULL_RATE) / NULL_RATE
#: How strongly Model 1 prefers the diagonal. This is fast_align's default.
TENSION = 4.0
#: Jumps of this many words or more share one weight in each direction.
LONGEST_JUMP = 8
#: A link's score is kept within this many nats of no link, which float32 charts can hold.
HIGHEST_SCORE = 20.0
#: A link whose odds against no link are under about 1 in 1,000 is ruled out before parsing.
LEAST_SCORE = -7.0


class WordChoices(NamedTuple):
    """Posterior probabilities of what each target word picks."""

    links: Float[Tensor, "B N M"]
    nulls: Float[Tensor, "B M"]
    jumps: Float[Tensor, " jumps"]
    """The expected number of jumps of each size, from `-LONGEST_JUMP` up."""
    free_odds: Float[Tensor, "B N M"]
    """The odds of each link against none, if all positions were equally likely."""
    log_ratio: Float[Tensor, " B"]
    """log p(target sentence | source sentence) - log p(target words, each by its frequency)."""

    @property
    def odds(self) -> Float[Tensor, "B N M"]:
        """The odds of each link against none."""
        return self.links / self.nulls.clamp(min=1e-15)[:, None]

    @property
    def free_links(self) -> Float[Tensor, "B N M"]:
        """`links`, if all positions were equally likely."""
        return self.free_odds / (1 + self.free_odds.sum(1, keepdim=True))


class Directions(NamedTuple):
    """What the target words pick, and what the source words pick (with the sides swapped)."""

    forward: WordChoices
    backward: WordChoices

    @property
    def agreed(self) -> Float[Tensor, "B N M"]:
        """The probability that both directions choose a link (Liang, Taskar and Klein)."""
        return self.forward.links * self.backward.links.mT

    @property
    def agreed_freely(self) -> Float[Tensor, "B N M"]:
        """The same by the words alone, wherever they stand."""
        return self.forward.free_links * self.backward.free_links.mT

    @property
    def plausible(self) -> Float[Tensor, "B N M"]:
        """Links that are likely by their neighbours, or by their words alone."""
        return ((self.forward.links + self.backward.links.mT) / 2).maximum(self.agreed_freely)

    @property
    def log_odds(self) -> Float[Tensor, "B N M"]:
        """The evidence of both directions for a link, against leaving its two words unlinked.

        Each takes the mean of its odds with and without the neighbours' say. A hidden Markov model
        would rather drop a word than follow it far, which the ITG can do with one inversion.
        Hopeless links get -inf, and the chart skips the cells that this leaves empty.
        """
        forward, backward = ((choices.odds + choices.free_odds) / 2 for choices in self)
        scores = (forward * backward.mT).log_().clamp_(max=HIGHEST_SCORE)
        return scores.masked_fill_(scores < LEAST_SCORE, -torch.inf)


def first_jumps(device: torch.device) -> Float[Tensor, " jumps"]:
    """Weights that favour a step to the next word."""
    sizes = torch.arange(-LONGEST_JUMP, LONGEST_JUMP + 1, device=device)
    return (-(sizes - 1).abs() / 2).softmax(0)


def diagonal_prior(lengths: Int[Tensor, "B 2"], rows: int, columns: int) -> Float[Tensor, "B N M"]:
    """For each target position, a distribution over the source positions."""
    source = (torch.arange(rows, device=lengths.device).float() + 0.5) / lengths[:, :1]
    target = (torch.arange(columns, device=lengths.device).float() + 0.5) / lengths[:, 1:]
    distances = (source[:, :, None] - target[:, None, :].clamp(max=1)).abs_()
    weights = distances.mul_(-TENSION).exp_().mul_((source < 1).float()[:, :, None])
    return weights.div_(weights.sum(1, keepdim=True))


def diagonal_choices(ratios: Float[Tensor, "B N M"], lengths: Int[Tensor, "B 2"]) -> WordChoices:
    """IBM Model 1, with the position prior of Dyer, Chahuneau and Smith."""
    links = ratios * diagonal_prior(lengths, *ratios.shape[1:])
    totals = links.sum(1) + 1 / _LINK_ODDS
    nulls = 1 / _LINK_ODDS / totals
    return WordChoices(
        links=links.div_(totals[:, None]),
        nulls=nulls,
        jumps=ratios.new_zeros(2 * LONGEST_JUMP + 1),
        free_odds=_free_odds(ratios, lengths),
        log_ratio=lengths[:, 1] * math.log(NULL_RATE) - nulls.log().sum(1),
    )


def markov_choices(
    ratios: Float[Tensor, "B N M"], lengths: Int[Tensor, "B 2"], jumps: Float[Tensor, " jumps"]
) -> WordChoices:
    """The hidden Markov model of Vogel, Ney and Tillmann, by forward-backward.

    A state is the start, or the last source word picked. A word that picks none keeps the state,
    and a last jump leads past the end of the source. With every word's weight divided by
    `NULL_RATE`, and each state's forward value by the total weight of the jumps that leave it:

        forward[j + 1] = forward[j] + picks[j] * (forward[j] @ moves)
        backward[j] = backward[j + 1] + (picks[j] * backward[j + 1]) @ moves.T

    Each step is scaled to keep it in range. Padding picks none, which changes nothing.
    """
    with full_precision(ratios.device):
        return _forward_backward(ratios, lengths, jumps)


def _forward_backward(
    ratios: Float[Tensor, "B N M"], lengths: Int[Tensor, "B 2"], jumps: Float[Tensor, " jumps"]
) -> WordChoices:
    batch, n, m = ratios.shape
    states = torch.arange(-1, n, device=ratios.device)
    distances = states[None, :] - states[:, None]
    # moves[state, next]: no jump leads back to the start.
    moves = _jump_weights(jumps, distances) * (states >= 0)
    leaving = (states < lengths[:, :1]).to(ratios.dtype) @ moves.T
    # picks[j, b, state]: the weight with which target word j picks that state.
    picks = ratios.new_empty(m, batch, n + 1)
    picks[:, :, 0] = 0
    picks[:, :, 1:] = rearrange(ratios, "b source target -> target b source")
    picks *= _LINK_ODDS / leaving

    forward = ratios.new_empty(m + 1, batch, n + 1)
    arrivals = torch.empty_like(picks)
    scales = ratios.new_empty(m, batch, 1)
    forward[0] = (states < 0) / leaving
    for before, after, arrival, pick, scale in zip(
        forward[:-1], forward[1:], arrivals, picks, scales, strict=True
    ):
        torch.mm(before, moves, out=arrival)
        torch.addcmul(before, arrival, pick, out=after)
        after /= torch.sum(after, 1, keepdim=True, out=scale)

    endings = _jump_weights(jumps, lengths[:, :1] - states) * leaving
    total = (endings * forward[m]).sum(1, keepdim=True)
    backward, moves_back = endings / total, moves.T.contiguous()
    # stays[j] is backward[j + 1], scaled. The loop also multiplies `picks` by it.
    stays = torch.empty_like(picks)
    for stay, pick, scale in reversed(list(zip(stays, picks, scales, strict=True))):
        torch.div(backward, scale, out=stay)
        backward = torch.addmm(stay, pick.mul_(stay), moves_back)

    moved = moves * einsum(forward[:m], picks, "target b state, target b next -> state next")
    sizes = distances.clamp(-LONGEST_JUMP, LONGEST_JUMP) + LONGEST_JUMP
    # The links are laid out as the ratios are, so that the two directions meet cell by cell.
    links = torch.empty_like(ratios)
    links.copy_(rearrange(arrivals.mul_(picks)[:, :, 1:], "target b source -> b source target"))
    nulls = rearrange(stays.mul_(forward[:m]).sum(2), "target b -> b target")
    log_total = (scales.log().sum(0) + total.log()).squeeze(1)
    return WordChoices(
        links=links,
        nulls=nulls,
        jumps=sum_by(sizes.flatten(), moved.flatten(), len(jumps)),
        free_odds=_free_odds(ratios, lengths),
        log_ratio=log_total + lengths[:, 1] * math.log(NULL_RATE),
    )


def _free_odds(
    ratios: Float[Tensor, "B N M"], lengths: Int[Tensor, "B 2"]
) -> Float[Tensor, "B N M"]:
    return ratios * (_LINK_ODDS / lengths[:, 0, None, None].to(ratios.dtype))


def _jump_weights(
    jumps: Float[Tensor, " jumps"], distances: Int[Tensor, "*moves"]
) -> Float[Tensor, "*moves"]:
    """A jump beyond the longest weighs less the further it goes."""
    beyond = (distances.abs() - LONGEST_JUMP + 1).clamp(min=1)
    return jumps[distances.clamp(-LONGEST_JUMP, LONGEST_JUMP) + LONGEST_JUMP] / beyond
