"""BLEU's counts for many translations at once, and BLEU as a smooth function of them."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import chain, count

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import softplus

from tensorparse.tensors.keyed_sums import count_keys, look_up
from tensorparse.tensors.ragged import sum_by, where_true
from tensorparse.translation.extraction.linked_text import FlatText

ORDER = 4
#: Clipped matches of each order, then n-grams of each order, then the reference's length.
COUNTS = 2 * ORDER + 1


def bleu_counts(
    hypotheses: Sequence[Sequence[Sequence[str]]], references: Sequence[Sequence[str]]
) -> Int[Tensor, "hypothesis count"]:
    """The `COUNTS` of each hypothesis. Each reference has a list of them, and each is its words.

    >>> bleu_counts([["a b a".split()]], ["a b c d".split()]).tolist()
    [[2, 1, 0, 0, 3, 2, 1, 0, 4]]
    """
    numbers: dict[str, int] = defaultdict(count().__next__)

    def flat(sentences: Sequence[Sequence[str]]) -> FlatText:
        words = np.fromiter(map(numbers.__getitem__, chain.from_iterable(sentences)), np.int64)
        lengths = np.fromiter(map(len, sentences), np.int64)
        return FlatText(torch.from_numpy(words), torch.from_numpy(lengths))

    wanted, given = flat(references), flat(list(chain.from_iterable(hypotheses)))
    reference_of = torch.repeat_interleave(wanted.words.new_tensor(list(map(len, hypotheses))))
    # Each n-gram of a reference has a number above 0. It starts as the reference's own number,
    # and follows from the number of its prefix and its last word.
    wanted_starts = torch.arange(len(wanted.words), device="cpu")
    given_starts = torch.arange(len(given.words), device="cpu")
    wanted_ngrams, given_ngrams = wanted.sentence, reference_of[given.sentence]
    matches = []
    for n in range(ORDER):
        wanted_starts, wanted_keys = _extended(
            wanted, wanted_starts, wanted_ngrams, n, len(numbers)
        )
        given_starts, given_keys = _extended(given, given_starts, given_ngrams, n, len(numbers))
        known, allowed = count_keys(wanted_keys)
        numbering = torch.arange(1, len(known) + 1, device="cpu")
        wanted_ngrams = look_up(known, numbering, wanted_keys)
        given_ngrams = look_up(known, numbering, given_keys)
        found = where_true(given_ngrams > 0)
        given_starts, given_ngrams = given_starts[found], given_ngrams[found]

        stride = len(known) + 1
        keys, times = count_keys(given.sentence[given_starts] * stride + given_ngrams)
        clipped = times.minimum(allowed[keys % stride - 1])
        matches.append(sum_by(keys // stride, clipped, len(given.lengths)))
    ngrams = [(given.lengths - n).clamp(min=0) for n in range(ORDER)]
    return torch.stack([*matches, *ngrams, wanted.lengths[reference_of]], dim=1)


def log_bleu(counts: Float[Tensor, "output count"], width: float = 0.0) -> Float[Tensor, ""]:
    """The mean over output components. A tenth of a match keeps it finite on tiny corpora.

    With a `width`, the corner of the brevity penalty is rounded over that ratio of lengths.
    """
    matches, totals, reference = counts[:, :ORDER], counts[:, ORDER:-1], counts[:, -1]
    precision = ((matches + 0.1) / (totals + 0.1)).log().mean(1)
    shortfall = reference / (totals[:, 0] + 1e-9) - 1
    penalty = softplus(shortfall, beta=1 / width) if width else shortfall.clamp(min=0)
    return (precision - penalty).mean()


def _extended(
    text: FlatText, starts: Int[Tensor, " n"], prefixes: Int[Tensor, " n"], length: int, words: int
) -> tuple[Int[Tensor, " kept"], Int[Tensor, " kept"]]:
    """The n-grams of this `length` that have room for another word, and their keys with it."""
    kept = where_true(text.room.index_select(0, starts) > length)
    starts = starts.index_select(0, kept)
    return starts, prefixes.index_select(0, kept) * words + text.words[starts + length]
