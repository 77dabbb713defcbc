"""What the unknown neighbours of a piece of output are likely to add to its score.

These guesses only guide pruning: they cancel out of the score of a whole sentence.
"""

import torch
from jaxtyping import Float64
from torch import Tensor

from tensorparse.formats.arpa import BEGIN, END
from tensorparse.ngrams.ngram_trie import NGramTrie
from tensorparse.tensors.ragged import sum_by

# A candidate's neighbours fit it less well than they would in the model's own text.
_FIT = 0.5
#: The largest guess, in log10.
_MOST = 5.0
#: The steps of the bigram chain that estimate how frequent each word is.
_WALKS = 6


def seam_estimates(
    trie: NGramTrie,
    log10_probs: Float64[Tensor, " ngrams"],
    backoffs: Float64[Tensor, " ngrams"],
    gains: Float64[Tensor, " ngrams"],
) -> tuple[Float64[Tensor, " ngrams"], Float64[Tensor, " ngrams"]]:
    """A guess for each n-gram as a left boundary, and as a right one.

    It is a share of the mean gain of the n-grams that reach one word past that boundary, in text
    drawn from the model. An n-gram's gain is what it has over backing off.
    """
    probs = 10 ** log10_probs.clamp(-30, 0)
    shares = torch.ones_like(probs)
    shares[trie.levels[0]] = _word_frequencies(trie, probs, 10 ** backoffs.clamp(-30, 2))
    for level in trie.levels[1:]:
        shares[level] = shares[trie.prefixes[level]] * probs[level]

    def total(parts: Tensor, values: Tensor) -> Tensor:
        return sum_by(parts, values, len(values))

    preceded = torch.maximum(shares, total(trie.suffixes, shares)).clamp_(min=1e-300)
    left = (total(trie.suffixes, shares * gains) / preceded).clamp_(-_MOST, _MOST)
    right = total(trie.prefixes, probs * gains).clamp_(-_MOST, _MOST)
    left[0] = left[1 + BEGIN] = right[0] = 0.0
    for level in trie.levels[1:]:
        left[level] += left[trie.prefixes[level]]
        right[level] += right[trie.suffixes[level]]
    return _FIT * left, _FIT * right


def _word_frequencies(trie: NGramTrie, probs: Tensor, backoffs: Tensor) -> Tensor:
    """Each word's share of a text, from some steps of the bigram chain.

    The 1-grams do not tell it: under Kneser-Ney they count a word's contexts, not its uses.
    """
    words = trie.levels[0]
    bigrams = trie.levels[1] if len(trie.levels) > 1 else slice(0, 0)
    first, second = trie.prefixes[bigrams], trie.suffixes[bigrams]
    # What a listed bigram has over backing off.
    boosts = (probs[bigrams] - backoffs[first] * probs[second]).clamp_(min=0)
    shares = probs[words].clone()
    for _ in range(_WALKS):
        # After the end of a sentence, the next one begins.
        shares[BEGIN], shares[END] = shares[END].clone(), 0.0
        backed_off = (shares * backoffs[words]).sum() * probs[words]
        shares = backed_off.index_add_(0, second - 1, shares[first - 1] * boosts)
        shares /= shares.sum()
    shares[BEGIN] = shares[END]
    return shares
