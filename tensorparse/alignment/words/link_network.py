"""The network of a supervised aligner: convolutions over the grid of word pairs, around the ITG.

    features -> `read` -> `scores` -> the ITG's marginals -> `decide` -> a logit for each link

The ITG makes one-to-one links that fit one bracketing. `decide` sees those beside what `read` saw,
and judges each link on its own, so a word may get several.
"""

from collections.abc import Mapping

import torch
from einops import rearrange
from jaxtyping import Bool, Float
from torch import Tensor, nn
from torch.nn.functional import silu

from tensorparse.alignment.words.directional import HIGHEST_SCORE, LEAST_SCORE
from tensorparse.alignment.words.link_features import (
    CELL_VALUES,
    WORD_VALUES,
    LinkFeatures,
    WordFeatures,
)
from tensorparse.alignment.words.vocabulary import COMMON_ENDINGS, FREQUENT_WORDS

_CHANNELS, _EMBEDDING = 24, 8
#: In training: the share of a row's channels that is dropped, and of the words' identities.
_CHANNEL_DROPOUT, _IDENTITY_DROPOUT = 0.3, 0.1
#: Before training, a link's logit runs from minus this to 0 as its marginal runs from 0 to 1.
_FIRST_LOGIT = 4.0

#: The source of dropout, on the CPU. Without one, nothing is dropped.
DropoutSource = torch.Generator | None


class LinkNetwork(nn.Module):
    """Made by `untrained` or by `of_weights`."""

    def __init__(self) -> None:
        super().__init__()
        self.source, self.target = _WordReader(), _WordReader()
        self.cells = _GridConvolution(CELL_VALUES, 3)
        self.before_parsing = _GridConvolution(_CHANNELS, 3)
        self.score = nn.Linear(_CHANNELS, 1)
        self.parsed = _GridConvolution(3, 5)
        self.rows, self.columns = nn.Linear(_CHANNELS, _CHANNELS), nn.Linear(_CHANNELS, _CHANNELS)
        self.after_parsing = _GridConvolution(_CHANNELS, 3)
        self.last = _GridConvolution(_CHANNELS, 3)
        self.logit = nn.Linear(_CHANNELS, 1)

    @classmethod
    @torch.no_grad()
    def untrained(cls, generator: torch.Generator) -> "LinkNetwork":
        """On the CPU. It starts out by trusting the hidden Markov models' odds and the ITG."""
        network = cls._blank()
        for layer in network.modules():
            if isinstance(layer, nn.Linear | nn.Conv1d | nn.Conv2d):
                bound = layer.weight[0].numel() ** -0.5
                for parameter in layer.parameters():
                    parameter.uniform_(-bound, bound, generator=generator)
            elif isinstance(layer, nn.Embedding):
                layer.weight[1:].normal_(0, 0.05, generator=generator)
        for parameter in network.score.parameters():
            parameter.zero_()
        return network

    @classmethod
    def of_weights(cls, weights: Mapping[str, Tensor], device: torch.device) -> "LinkNetwork":
        """From `weights`, ready for use."""
        network = cls._blank().requires_grad_(False)
        for name, parameter in network.named_parameters():
            parameter.copy_(weights[name].view_as(parameter))
        return network.to(device)

    @classmethod
    def _blank(cls) -> "LinkNetwork":
        # PyTorch's layers draw their first weights from the caller's generator, which is put back.
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            return cls().float()

    def weights(self) -> dict[str, Float[Tensor, " weights"]]:
        """Each parameter as a vector on the CPU."""
        return {name: own.detach().flatten().cpu() for name, own in self.named_parameters()}

    def read(self, features: LinkFeatures, noise: DropoutSource) -> Float[Tensor, "B N M channels"]:
        """The state of each pair of words."""
        source = rearrange(self.source(features.source, noise), "b n channel -> b n 1 channel")
        target = rearrange(self.target(features.target, noise), "b m channel -> b 1 m channel")
        states = _activated(self.cells(features.cells) + source + target, features.mask, noise)
        return states + _activated(self.before_parsing(states), features.mask, noise)

    def scores(
        self, states: Float[Tensor, "B N M channels"], log_odds: Float[Tensor, "B N M"]
    ) -> Float[Tensor, "B N M"]:
        """The links' scores for the ITG. What the hidden Markov models rule out stays ruled out."""
        scores = log_odds.clamp(min=LEAST_SCORE) / 2 + 2 * self.score(states).squeeze(-1)
        scores = scores.clamp(-HIGHEST_SCORE, HIGHEST_SCORE)
        return scores.masked_fill(log_odds.isinf(), -torch.inf)

    def decide(
        self,
        states: Float[Tensor, "B N M channels"],
        marginals: Float[Tensor, "B N M"],
        mask: Bool[Tensor, "B N M"],
        noise: DropoutSource,
    ) -> Float[Tensor, "B N M"]:
        """The logit of each link. It is meaningless in the padding."""
        other_sources = marginals.sum(1, keepdim=True) - marginals
        other_targets = marginals.sum(2, keepdim=True) - marginals
        parsed = torch.stack([3 * marginals, other_sources, other_targets], dim=-1)
        states = states + _activated(states + self.parsed(parsed * mask[..., None]), mask, noise)
        # Each cell learns of the links that its two words have, however far away those are.
        linked = states * marginals[..., None]
        rows = self.rows(linked.sum(2, keepdim=True))
        columns = self.columns(linked.sum(1, keepdim=True))
        states = states + _activated(self.after_parsing(states) + rows + columns, mask, noise)
        states = states + _activated(self.last(states), mask, noise)
        return self.logit(states).squeeze(-1) + _FIRST_LOGIT * (marginals - 1)


class _WordReader(nn.Module):
    """Reads each word of one side, with its two neighbours."""

    def __init__(self) -> None:
        super().__init__()
        self.words = nn.Embedding(FREQUENT_WORDS + 1, _EMBEDDING, padding_idx=0)
        self.endings = nn.Embedding(COMMON_ENDINGS + 1, _EMBEDDING, padding_idx=0)
        self.context = nn.Conv1d(WORD_VALUES + _EMBEDDING, _CHANNELS, 3, padding=1)

    def forward(self, side: WordFeatures, noise: DropoutSource) -> Float[Tensor, "B N channels"]:
        identities = side.identities
        if noise is not None:
            identities = identities * survivors(identities, _IDENTITY_DROPOUT, noise)
        words, endings = identities.unbind(-1)
        values = torch.cat([side.values, self.words(words) + self.endings(endings)], dim=-1)
        states = self.context(rearrange(values, "b n value -> b value n"))
        return rearrange(states, "b channel n -> b n channel")


class _GridConvolution(nn.Conv2d):
    """A square convolution over channels that come last, which is also quickest."""

    def __init__(self, inputs: int, size: int) -> None:
        super().__init__(inputs, _CHANNELS, size, padding=size // 2)

    def forward(self, input: Float[Tensor, "B N M inputs"]) -> Float[Tensor, "B N M channels"]:
        outputs = super().forward(rearrange(input, "b n m channel -> b channel n m"))
        return rearrange(outputs, "b channel n m -> b n m channel")


def survivors(like: Tensor, rate: float, noise: torch.Generator) -> Bool[Tensor, "..."]:
    """A mask that is false at the given `rate`. One seed gives the same one on every device."""
    draws = torch.rand(like.shape, generator=noise, dtype=torch.float32, device="cpu")
    return (draws >= rate).to(like.device)


def _activated(
    inputs: Float[Tensor, "B N M channels"], mask: Bool[Tensor, "B N M"], noise: DropoutSource
) -> Float[Tensor, "B N M channels"]:
    """The padding is set to 0, so that a pair's result does not depend on its batch."""
    weights = mask[..., None].to(inputs.dtype)
    if noise is not None:
        kept = survivors(inputs[:, :, :1], _CHANNEL_DROPOUT, noise)
        weights = weights * kept / (1 - _CHANNEL_DROPOUT)
    return silu(inputs) * weights
