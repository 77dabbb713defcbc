"""Feature weights tuned by gradient: the BLEU of the expected n-gram counts over k-best lists.

Under weights w, a candidate of a sentence has probability softmax(SHARPNESS * features @ w). BLEU
of the expected counts is smooth in w, so autograd and L-BFGS can climb it. The lists of all
decoding passes are merged, one penalty keeps w near the initial weights, and another near those of
the last pass, since the lists say little about weights far from the ones that made them.
"""

from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from tensorparse.translation.bleu import COUNTS, log_bleu

SHARPNESS = 3.0
#: What a squared step from the initial weights costs, and one from those of the last pass.
PENALTY, DAMPING = 1.0, 2.0


class MergedLists:
    """The k-best lists of a development set, merged over the passes of tuning.

    A candidate is a row: the BLEU counts of each of the `outputs`, and then its features.
    """

    def __init__(self, sentences: int, outputs: int) -> None:
        self.outputs = outputs
        self.rows: list[Float[Tensor, "candidate column"] | None] = [None] * sentences

    def add(self, lists: Sequence[Float[Tensor, "candidate column"]]) -> float:
        """Merge in one list per sentence, best first. Returns the BLEU of their first entries."""
        firsts = []
        for number, (known, rows) in enumerate(zip(self.rows, lists, strict=True)):
            if not len(rows):
                continue
            firsts.append(self._split(rows[0])[0])
            rows = rows if known is None else torch.cat([known, rows])
            # Rounding lets a candidate be known again though its sums ran in another order.
            self.rows[number] = torch.from_numpy(np.unique(rows.round(decimals=3).numpy(), axis=0))
        return 100 * log_bleu(torch.stack(firsts).sum(0)).exp().item() if firsts else 0.0

    def tune(
        self, initial: Float[Tensor, " feature"], start: Float[Tensor, " feature"]
    ) -> Float[Tensor, " feature"]:
        """The best weights near `initial`, by a search that begins at `start`."""
        lists = [rows.double() for rows in self.rows if rows is not None]
        if not lists:
            return start
        counts, features = self._split(pad_sequence(lists, batch_first=True))
        absent = counts[:, :, 0, -1] == 0  # Only padding has a reference of no words.
        # Steps and the penalty are measured in units of each feature's spread within a list.
        variances = [self._split(rows)[1].var(0, correction=0) for rows in lists]
        spread = torch.stack(variances).mean(0).sqrt().clamp(min=0.5)
        features, counts = features.contiguous(), counts.contiguous()
        change = ((start - initial).double() * spread).requires_grad_()
        before = change.detach().clone()
        optimizer = torch.optim.LBFGS([change], max_iter=60, line_search_fn="strong_wolfe")

        def loss() -> Tensor:
            optimizer.zero_grad()
            scores = SHARPNESS * (features @ (initial + change / spread))
            posterior = scores.masked_fill(absent, -torch.inf).softmax(1)
            expected = torch.tensordot(posterior, counts, dims=2)
            penalty = PENALTY * change.square().sum() + DAMPING * (change - before).square().sum()
            value = penalty - len(lists) * log_bleu(expected)
            value.backward()
            return value

        optimizer.step(loss)
        return (initial + change.detach() / spread).to(initial.dtype)

    def _split(
        self, rows: Float[Tensor, "... column"]
    ) -> tuple[Float[Tensor, "... output count"], Float[Tensor, "... feature"]]:
        counts = rows[..., : self.outputs * COUNTS].unflatten(-1, (self.outputs, COUNTS))
        return counts, rows[..., self.outputs * COUNTS :]
