"""The network that scores a production from the states of the words that it reads."""

import copy

import torch
from jaxtyping import Float
from torch import Tensor, nn

from tensorparse.tensors.ragged import sum_by
from tensorparse.translation.neural.anchoring import NO_WORD, ProductionsInContext
from tensorparse.translation.neural.layers import dropout
from tensorparse.translation.neural.output_model import OutputModel

#: Productions that write more words than this share the score of their length.
_LONGEST = 4


class ProductionScorer(nn.Module):
    """Each word that is written scores by how well it fits the words that are read, in context.

        score = sum over written words w of log sum over read positions i of exp(fit(i, w))
              + sum over read positions i of length(i, number of written words)

    Both tables are computed once for a sentence, so a production costs only a few look-ups.
    """

    def __init__(self, output_model: OutputModel) -> None:
        """It starts with copies of the model's encoder and of its vectors of output words."""
        super().__init__()
        width = output_model.width
        self.encoder = copy.deepcopy(output_model.encoder)
        self.vectors = copy.deepcopy(output_model.vectors)
        self.hidden = nn.Linear(width, 2 * width)
        self.query = nn.Linear(2 * width, width)
        self.length = nn.Linear(2 * width, _LONGEST + 1)

    def forward(self, productions: ProductionsInContext) -> Float[Tensor, " productions"]:
        encoded, present = self.encoder(productions.sentences)
        encoded = dropout(encoded, self.training)
        hidden = self.hidden(encoded).relu()
        queries = 0.1 * (encoded + self.query(hidden))
        fits = queries[present] @ self.vectors(productions.words).T
        lengths = self.length(hidden[present])

        is_read, is_written = productions.reads != NO_WORD, productions.writes != NO_WORD
        token_of = present.flatten().cumsum(0).view_as(present) - 1
        tokens = token_of[productions.sentence[:, None], productions.reads]
        sizes = is_written.sum(1, keepdim=True).clamp(max=_LONGEST)
        of_length = (_entries(lengths, tokens, sizes) * is_read).sum(1)

        writer, place = is_written.nonzero(as_tuple=True)
        pair_fits = _entries(fits, tokens[writer], productions.writes[writer, place, None])
        of_words = pair_fits.masked_fill(~is_read[writer], -torch.inf).logsumexp(1)
        return of_length + sum_by(writer, of_words, len(productions))


def _entries(table: Float[Tensor, "rows columns"], rows: Tensor, columns: Tensor) -> Tensor:
    """`table[rows, columns]` in float32, with a gradient that is summed in a fixed order."""
    places = rows * table.shape[1] + columns
    return table.float().flatten().index_select(0, places.flatten()).view_as(places)
