"""Feature weights tuned by gradient: the BLEU of the expected n-gram counts over k-best lists.

Under weights w, a candidate of a sentence has probability softmax(SHARPNESS * features @ w). BLEU
of the expected counts is smooth in w, so autograd and BFGS can climb it. The lists of all decoding
passes are merged. One penalty keeps w near the initial weights, and another near the direction of
the last pass's, since the lists say little about weights far from the ones that made them.

Distances are measured by how much they change the scores within a list. So a feature's unit does
not matter, and weight moves cheaply between features that say much the same.

The constants were chosen by cross-validation on the development sets of three corpora.
"""

from collections.abc import Sequence

import numpy as np
import torch
from einops import einsum
from jaxtyping import Float
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from tensorparse.translation.bleu import COUNTS, log_bleu
from tensorparse.translation.minimizing import minimize

SHARPNESS = 1.5
#: What a squared step from the initial weights costs, and one from those of the last pass.
PENALTY, DAMPING = 2.0, 1.0
#: The ratio of lengths over which the brevity penalty sets in. A search would stall at its corner.
BREVITY_WIDTH = 0.005
#: A feature that hardly varies within the lists counts as having this standard deviation.
LEAST_SPREAD = 0.2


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
        """The best weights near `initial`, by a search that begins at `start`.

        They are scaled to the size of `initial`. That changes no ranking, but the decoder prunes by
        differences of scores, and would otherwise prune harder with every pass.
        """
        lists = [rows.double() for rows in self.rows if rows is not None]
        if not lists:
            return start
        counts, features = self._split(pad_sequence(lists, batch_first=True))
        absent = counts[:, :, 0, -1] == 0  # Only padding has a reference of no words.
        # The search runs in coordinates where a distance is the plain Euclidean one.
        to_point = self._metric_root(lists)
        to_weights = torch.linalg.inv(to_point)
        features, counts = features @ to_weights, counts.contiguous()
        center, last = to_point @ initial.double(), to_point @ start.double()
        direction = torch.nn.functional.normalize(last, dim=0)

        def loss(point: Float[Tensor, " feature"]) -> Float[Tensor, ""]:
            scores = features @ (SHARPNESS * point)
            posterior = scores.masked_fill(absent, -torch.inf).softmax(1)
            expected = einsum(posterior, counts, "line k, line k output count -> output count")
            sideways = point - (point @ direction).clamp(min=0) * direction
            penalty = PENALTY * (point - center).square().sum() + DAMPING * sideways.square().sum()
            return penalty - len(lists) * log_bleu(expected, BREVITY_WIDTH)

        best = minimize(loss, last)
        if center.any() and best.any():
            best = best * (center.norm() / best.norm())
        return (to_weights @ best).to(initial.dtype)

    def _metric_root(
        self, lists: Sequence[Float[Tensor, "candidate column"]]
    ) -> Float[Tensor, "feature feature"]:
        """R such that R.T @ R lies halfway between the features' covariance and its diagonal."""
        covariances = [self._split(rows)[1].T.cov(correction=0) for rows in lists]
        covariance = torch.atleast_2d(torch.stack(covariances).mean(0))
        variances = covariance.diagonal().clamp(min=LEAST_SPREAD**2)
        return torch.linalg.cholesky((covariance + variances.diag()) / 2, upper=True)

    def _split(
        self, rows: Float[Tensor, "... column"]
    ) -> tuple[Float[Tensor, "... output count"], Float[Tensor, "... feature"]]:
        counts = rows[..., : self.outputs * COUNTS].unflatten(-1, (self.outputs, COUNTS))
        return counts, rows[..., self.outputs * COUNTS :]
