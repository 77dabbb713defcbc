"""The model of the output, trained on the likelihood of the training text."""

import random
from collections import Counter
from collections.abc import Sequence
from itertools import chain

import torch
from torch import Tensor

from tensorparse.runtime.processes import shard
from tensorparse.translation.neural.gradient_descent import GradientDescent, fast_products, seeded
from tensorparse.translation.neural.output_model import LinkedPair, OutputModel
from tensorparse.translation.neural.subwords import Subwords

OUTPUT_RATE = 7e-3
_WIDTH, _SUBWORDS = 192, 3000
#: A batch has about so many output subwords, or fewer if the text would give too few batches.
_BATCH_SUBWORDS, _FEWEST_BATCHES = 1500, 8


def new_output_model(pairs: Sequence[LinkedPair], seed: int) -> OutputModel:
    """A model with the subwords of this text, and random weights."""
    inputs = Subwords.learn(Counter(chain(*(pair.input for pair in pairs))), _SUBWORDS)
    outputs = Subwords.learn(Counter(chain(*(pair.output for pair in pairs))), _SUBWORDS)
    with torch.device("cpu"), seeded(torch.device("cpu"), seed):
        return OutputModel(inputs, outputs, _WIDTH)


def train_output_model(
    model: OutputModel, pairs: Sequence[LinkedPair], epochs: int, descent: GradientDescent
) -> bool:
    """Returns what `GradientDescent.run` does."""
    sizes = [len(model.spell(pair.output)) for pair in pairs]
    budget, draws = min(_BATCH_SUBWORDS, sum(sizes) / _FEWEST_BATCHES), random.Random(descent.seed)
    batches = [batch for _ in range(epochs) for batch in _epoch(pairs, sizes, budget, draws)]

    def loss(batch: list[LinkedPair]) -> Tensor | None:
        own = list(shard(batch))
        with fast_products(model.vectors.table.device):
            return model.loss(own) / budget if own else None

    return descent.run(model, batches, loss)


def _epoch(
    pairs: Sequence[LinkedPair], sizes: Sequence[int], budget: float, draws: random.Random
) -> list[list[LinkedPair]]:
    """Batches in random order, each of pairs that are about equally long on both sides."""

    def place(line: int) -> tuple[int, float]:
        band = int(sizes[line] / 2 + draws.random())
        # Inputs grow in one band and shrink in the next, so a batch across both needs no padding.
        return band, (-1) ** band * (len(pairs[line].input) + draws.random())

    batches: list[list[LinkedPair]] = []
    filled = budget
    for line in sorted(range(len(pairs)), key=place):
        if filled >= budget:
            batches.append([])
            filled = 0
        batches[-1].append(pairs[line])
        filled += sizes[line]
    draws.shuffle(batches)
    return batches
