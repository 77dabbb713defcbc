"""Interpolated modified Kneser-Ney smoothing (Chen and Goodman), with the choices of lmplz."""

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorparse.formats.arpa import BEGIN
from tensorparse.ngrams.ngram_trie import NGramTrie
from tensorparse.tensors.ragged import sum_by

# For a corpus too small or too regular to give discounts of its own.
_FALLBACK_DISCOUNTS = (0.5, 1.0, 1.5)


def smooth(
    trie: NGramTrie, counts: Int[Tensor, " ngrams"]
) -> tuple[Float[Tensor, " ngrams"], Float[Tensor, " ngrams"]]:
    """The log10 probability and back-off of each n-gram.

    With adjusted counts a, discounts D, and h' for the history h without its first word:

        p(w | h) = (a(hw) - D(a(hw))) / a(h.) + backoff(h) p(w | h')
        backoff(h) = sum over w of D(a(hw)) / a(h.)
    """
    adjusted = _adjusted_counts(trie, counts)
    discounts = torch.zeros_like(adjusted, dtype=torch.float64)
    for level in trie.levels:
        discounts[level] = _discounts(adjusted[level])
    totals = sum_by(trie.prefixes, adjusted.double(), len(counts))
    freed = sum_by(trie.prefixes, discounts, len(counts))
    backoffs = torch.where(totals > 0, freed / totals, 1.0)

    probs = (adjusted - discounts) / totals[trie.prefixes]
    probs[0] = 1 / (trie.counts[0] - 1)  # Uniform over all but <s>, which is never predicted.
    for level in trie.levels:
        probs[level] += backoffs[trie.prefixes[level]] * probs[trie.suffixes[level]]
    probs[0] = backoffs[0] = 1.0
    probs[1 + BEGIN] = 1e-99
    return probs.log10().float(), backoffs.log10().float()


def _adjusted_counts(trie: NGramTrie, counts: Int[Tensor, " ngrams"]) -> Int[Tensor, " ngrams"]:
    """The number of different words that precede an n-gram, or its count where none can."""
    predecessors = torch.bincount(trie.suffixes, minlength=len(counts))
    adjusted = torch.where(predecessors > 0, predecessors, counts)
    adjusted[0] = adjusted[1 + BEGIN] = 0
    return adjusted


def _discounts(counts: Int[Tensor, " ngrams"]) -> Float[Tensor, " ngrams"]:
    """What each n-gram of one length gives up: an amount each for the counts 1, 2, and above."""
    seen = torch.bincount(counts.clamp(max=5), minlength=6).tolist()
    amounts = list(_FALLBACK_DISCOUNTS)
    if all(seen[1:4]):
        ratio = seen[1] / (seen[1] + 2 * seen[2])
        estimates = [k - (k + 1) * ratio * seen[k + 1] / seen[k] for k in (1, 2, 3)]
        amounts = estimates if min(estimates) > 0 else amounts
    return counts.new_tensor([0.0, *amounts], dtype=torch.float64)[counts.clamp(max=3)]
