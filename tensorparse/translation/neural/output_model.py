"""A neural model of the output given the input: two LSTMs, with attention between them.

The first LSTM reads the output so far, and its state asks the input's states for a context. The
second reads both, and so knows what has been translated. Neither waits for the attention of the
step before, so training runs each over a whole batch in one call.
"""

from collections.abc import Sequence
from itertools import accumulate, chain
from typing import NamedTuple

import torch
from einops import rearrange
from jaxtyping import Bool, Float, Int64
from torch import Tensor, nn

from tensorparse.formats.links import WordLink
from tensorparse.tensors.ragged import ranks_within, sum_by
from tensorparse.translation.neural.layers import SentenceEncoder, WordVectors, dropout
from tensorparse.translation.neural.prefix_tree import PAST_THE_END, PrefixTree
from tensorparse.translation.neural.subwords import BOUNDARY, Subwords
from tensorparse.translation.neural.word_loss import ROWS_AT_ONCE, summed_cross_entropy

_HEADS = 4
#: The weight of the loss that leads the first head of the attention to the linked words.
_GUIDANCE = 0.3


class LinkedPair(NamedTuple):
    """A line of the training text, with links from its input words to its output words."""

    input: list[str]
    output: list[str]
    links: list[WordLink]


class OutputModel(nn.Module):
    """Gives the probability of each subword of an output, and of its end, from left to right."""

    def __init__(self, inputs: Subwords, outputs: Subwords, width: int) -> None:
        super().__init__()
        self.width = width
        self.encoder = SentenceEncoder(inputs, width)
        #: The vectors of the subwords that are read, and of those that are predicted.
        self.vectors = WordVectors(outputs, width)
        self.first = nn.LSTM(width, width, batch_first=True)
        self.query = nn.Linear(width, width, bias=False)
        self.key = nn.Linear(width, width, bias=False)
        self.mix = nn.Linear(width, width, bias=False)
        self.second = nn.LSTM(width, width, batch_first=True)
        self.readout = nn.Linear(2 * width, width)
        self.norm = nn.LayerNorm(width)

    def spell(self, words: Sequence[str]) -> list[int]:
        """The subwords to predict: those of the words, and the end."""
        return [*chain(*map(self.vectors.subwords.split, words)), BOUNDARY]

    def loss(self, pairs: Sequence[LinkedPair]) -> Float[Tensor, ""]:
        """The outputs' negated log probability, plus that of attending as the links say."""
        encoded, present = self.encoder([pair.input for pair in pairs])
        wanted = self._spelled([pair.output for pair in pairs])
        previous = nn.functional.pad(wanted[:, :-1].clamp(min=0), (1, 0), value=BOUNDARY)
        read = dropout(nn.functional.embedding(previous, self.vectors.table), self.training)
        first, _ = self.first(read)
        first = first + read.to(first.dtype)
        context, log_attention = self._attend(first, dropout(encoded, self.training), present)
        mixed = dropout(first + self.mix(context), self.training)
        second, _ = self.second(mixed)
        states = dropout(self._predictors(mixed, second, context), self.training)
        real = wanted != PAST_THE_END
        loss = summed_cross_entropy(states[real].to(second.dtype), self.vectors.table, wanted[real])

        linked = []
        for number, pair in enumerate(pairs):
            starts = [0, *accumulate(map(len, map(self.vectors.subwords.split, pair.output)))]
            linked += [(number, starts[j], i) for i, j in pair.links]
        sentence, step, word = wanted.new_tensor(linked).view(-1, 3).unbind(1)
        return loss - _GUIDANCE * log_attention[sentence, 0, step, word].sum()

    def log_probs(
        self, inputs: Sequence[Sequence[str]], candidates: Sequence[Sequence[Sequence[str]]]
    ) -> Float[Tensor, " candidates"]:
        """The log probability of each input's candidates. A shared prefix is computed once."""
        encoded, present = self.encoder(inputs)
        wanted = self._spelled(list(chain(*candidates)))
        owners = torch.repeat_interleave(wanted.new_tensor(list(map(len, candidates))))
        tree = PrefixTree.of(wanted, owners, BOUNDARY)
        read = self.vectors.table[tree.last]
        first = tree.run(self.first, read) + read

        places = tree.owners, ranks_within(tree.owners, torch.zeros_like(tree.owners))
        by_input = first.new_zeros(len(inputs), int(places[1].max()) + 1, self.width)
        context, _ = self._attend(by_input.index_put_(places, first), encoded, present)
        context = context[places]
        mixed = first + self.mix(context)
        states = self._predictors(mixed, tree.run(self.second, mixed), context)

        table = self.vectors.table
        totals = torch.cat([(block @ table.T).logsumexp(1) for block in states.split(ROWS_AT_ONCE)])
        real = wanted != PAST_THE_END
        nodes = tree.nodes[real]
        steps, of_step = (nodes * len(table) + wanted[real]).unique(return_inverse=True)
        before, subwords = steps // len(table), steps % len(table)
        log_probs = (states[before] * table[subwords]).sum(1) - totals[before]
        return sum_by(real.nonzero()[:, 0], log_probs[of_step], len(wanted))

    def _spelled(self, outputs: Sequence[Sequence[str]]) -> Int64[Tensor, "output step"]:
        spelled = list(map(self.spell, outputs))
        steps = max(map(len, spelled))
        padded = [own + [PAST_THE_END] * (steps - len(own)) for own in spelled]
        return torch.tensor(padded, device=self.vectors.table.device)

    def _attend(
        self,
        states: Float[Tensor, "sentence step width"],
        encoded: Float[Tensor, "sentence word width"],
        present: Bool[Tensor, "sentence word"],
    ) -> tuple[Float[Tensor, "sentence step width"], Float[Tensor, "sentence head step word"]]:
        """The context of each state, and the log of each word's share in it."""
        queries, keys, values = (
            rearrange(part.float(), "batch time (head part) -> batch head time part", head=_HEADS)
            for part in (self.query(states), self.key(encoded), encoded)
        )
        # In bfloat16, a CPU would prepare a new kernel for every shape of these small products.
        with torch.autocast("cpu", enabled=False):
            scores = queries @ keys.mT * queries.shape[-1] ** -0.5
            absent = rearrange(~present, "sentence word -> sentence 1 1 word")
            log_attention = scores.masked_fill(absent, -1e4).log_softmax(-1)
            context = log_attention.exp() @ values
        context = rearrange(context, "batch head time part -> batch time (head part)")
        return context.to(states.dtype), log_attention

    def _predictors(
        self,
        mixed: Float[Tensor, "*steps width"],
        second: Float[Tensor, "*steps width"],
        context: Float[Tensor, "*steps width"],
    ) -> Float[Tensor, "*steps width"]:
        """Vectors whose products with the subwords' are the logits of the next subword."""
        hidden = self.readout(torch.cat([second, mixed], dim=-1)).tanh()
        return 0.25 * self.norm(hidden + second + 0.5 * context)
