"""Feature weights tuned by gradient: the BLEU of the expected n-gram counts over k-best lists.

Under weights w, a candidate of a sentence has probability softmax(SHARPNESS * features @ w). BLEU
of the expected counts is smooth in w, so autograd and L-BFGS can climb it. The lists of all
decoding passes are merged, one penalty keeps w near the initial weights, and another near those of
the last pass, since the lists say little about weights far from the ones that made them.
"""

from collections import Counter
from collections.abc import Iterable, Sequence

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

ORDER = 4
SHARPNESS = 3.0
PENALTY = 1.0
DAMPING = 2.0

Words = Sequence[str]
Candidate = tuple[Sequence[Words], Sequence[float]]
"""The words of each output component, and the features."""


def bleu_counts(hypothesis: Words, reference: Counter[tuple[str, ...]]) -> list[int]:
    """Clipped matches of each order, then n-grams of each order, then the reference's length.

    >>> bleu_counts("a b a".split(), ngrams("a b c d".split()))
    [2, 1, 0, 0, 3, 2, 1, 0, 4]
    """
    matches = [0] * ORDER
    for ngram, count in (ngrams(hypothesis) & reference).items():
        matches[len(ngram) - 1] += count
    length = sum(count for ngram, count in reference.items() if len(ngram) == 1)
    return [*matches, *(max(len(hypothesis) - n, 0) for n in range(ORDER)), length]


def ngrams(words: Words) -> Counter[tuple[str, ...]]:
    words = tuple(words)
    orders = range(1, ORDER + 1)
    return Counter(words[i : i + n] for n in orders for i in range(len(words) - n + 1))


def log_bleu(counts: Float[Tensor, "output count"]) -> Float[Tensor, ""]:
    """The mean over output components. A tenth of a match keeps it finite on tiny corpora."""
    matches, totals, reference = counts[:, :ORDER], counts[:, ORDER:-1], counts[:, -1]
    precision = ((matches + 0.1) / (totals + 0.1)).log().mean(1)
    brevity = (1 - reference / (totals[:, 0] + 1e-9)).clamp(max=0)
    return (precision + brevity).mean()


class Candidates:
    """The merged k-best lists of a development set: a row of features and BLEU counts each."""

    def __init__(self, references: Sequence[Sequence[Words]]) -> None:
        self.references = [[ngrams(words) for words in outputs] for outputs in references]
        self.rows: list[Tensor | None] = [None] * len(references)

    def add(self, lists: Iterable[Sequence[Candidate]]) -> float:
        """Merge in one list per sentence, best first. Returns the BLEU of their first entries."""
        firsts = []
        for number, (candidates, references) in enumerate(zip(lists, self.references, strict=True)):
            if not candidates:
                continue
            listed = [[*_counts(words, references), *features] for words, features in candidates]
            rows = torch.tensor(listed, dtype=torch.float32, device="cpu")
            firsts.append(self._split(rows[0])[0])
            known = self.rows[number]
            rows = rows if known is None else torch.cat([known, rows])
            # Rounding lets a candidate be known again though its sums ran in another order.
            self.rows[number] = rows.round(decimals=3).unique(dim=0)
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

    def _split(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        outputs, width = len(self.references[0]), 2 * ORDER + 1
        counts = rows[..., : outputs * width].unflatten(-1, (outputs, width))
        return counts, rows[..., outputs * width :]


def _counts(outputs: Sequence[Words], references: Sequence[Counter[tuple[str, ...]]]) -> list[int]:
    return [n for pair in zip(outputs, references, strict=True) for n in bleu_counts(*pair)]
