"""The layers that the two networks have in common."""

from collections.abc import Sequence
from itertools import chain

import torch
from einops import rearrange
from jaxtyping import Bool, Float
from torch import Tensor, nn

from tensorparse.tensors.ragged import starts_of
from tensorparse.translation.neural.subwords import Subwords

DROPOUT = 0.2


def dropout(vectors: Float[Tensor, "*batch time width"], active: bool) -> Tensor:
    """One mask serves all the times of a sentence, since a CPU draws random numbers slowly."""
    if not active:
        return vectors
    kept = torch.rand_like(vectors[..., :1, :], dtype=torch.float32) > DROPOUT
    return vectors * (kept.to(vectors.dtype) / (1 - DROPOUT))


class WordVectors(nn.Module):
    """A word's vector is the sum of its subwords', over the square root of their number."""

    def __init__(self, subwords: Subwords, width: int) -> None:
        super().__init__()
        self.subwords = subwords
        self.table = nn.Parameter(0.3 * torch.randn(len(subwords), width))

    def forward(self, words: Sequence[str]) -> Float[Tensor, "words width"]:
        splits = list(map(self.subwords.split, words))
        numbers = torch.tensor(list(chain(*splits)), dtype=torch.int64, device=self.table.device)
        sizes = numbers.new_tensor(list(map(len, splits)))
        sums = nn.functional.embedding_bag(numbers, self.table, starts_of(sizes), mode="sum")
        return sums * sizes[:, None].float().rsqrt()


class SentenceEncoder(nn.Module):
    """A word's state is its vector, plus what LSTMs from the left and the right make of it."""

    def __init__(self, subwords: Subwords, width: int) -> None:
        super().__init__()
        self.vectors = WordVectors(subwords, width)
        self.from_left = nn.LSTM(width, width // 2, batch_first=True)
        self.from_right = nn.LSTM(width, width // 2, batch_first=True)
        self.norm = nn.LayerNorm(width)

    def forward(
        self, sentences: Sequence[Sequence[str]]
    ) -> tuple[Float[Tensor, "sentence word width"], Bool[Tensor, "sentence word"]]:
        """The states, and which of them are of words. Padding changes no word's state."""
        words = self.vectors(list(chain(*sentences)))
        lengths = torch.tensor(list(map(len, sentences)), device=words.device)
        lengths = rearrange(lengths, "sentence -> sentence 1")
        positions = torch.arange(max(1, *map(len, sentences)), device=words.device)
        present = positions < lengths
        padded = words.new_zeros(*present.shape, words.shape[1]).index_put((present,), words)
        padded = dropout(padded, self.training)
        mirrored = (lengths - 1 - positions).where(present, positions)
        mirrored = mirrored[:, :, None]
        left, _ = self.from_left(padded)
        right, _ = self.from_right(padded.take_along_dim(mirrored, 1))
        context = torch.cat([left, right.take_along_dim(mirrored, 1)], dim=2)
        return self.norm(padded + 2 * context), present
