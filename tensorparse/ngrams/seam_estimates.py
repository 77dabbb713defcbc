"""What the unknown neighbours of a piece of output are likely to add to its score.

These guesses only guide pruning: they cancel out of the score of a whole sentence.
"""

from collections.abc import Callable

import torch
from jaxtyping import Float, Float64
from torch import Tensor

from tensorparse.formats.arpa import BEGIN, END
from tensorparse.ngrams.ngram_trie import NGramTrie, Zeros, windows_in

# A candidate's neighbours fit it less well than they would in the model's own text.
_FIT = 0.5
#: The largest guess, in log10.
_MOST = 5.0
#: The steps of the bigram chain that estimate how frequent each word is.
_WALKS = 6


def seam_estimates(
    trie: NGramTrie,
    log10_probs: Float[Tensor, " ngrams"],
    word_backoffs: Float64[Tensor, " words"],
    gains_of: Callable[[slice], Float64[Tensor, " rows"]],
    zeros: Zeros,
) -> tuple[Float64[Tensor, " boundaries"], Float64[Tensor, " boundaries"]]:
    """A guess for each n-gram as a left boundary, and as a right one.

    It is a part of the mean gain of the n-grams that reach one word past that boundary, in text
    drawn from the model. An n-gram's gain is what it has over backing off.
    """
    # In such text: how frequent each n-gram is, and how frequent the listed ones that end in it.
    shares, preceded, left, right = (zeros(trie.boundaries, torch.float64) for _ in range(4))
    shares[trie.levels[0]] = _word_frequencies(trie, log10_probs, word_backoffs)
    for level in trie.levels[1:]:
        for rows in windows_in(level):
            prefixes, suffixes = trie.prefixes[rows].long(), trie.suffixes[rows].long()
            probs, gains = _probs(log10_probs[rows]), gains_of(rows)
            own_shares = shares.index_select(0, prefixes) * probs
            if rows.start < trie.boundaries:
                shares[rows] = own_shares
            preceded.index_add_(0, suffixes, own_shares)
            left.index_add_(0, suffixes, own_shares * gains)
            right.index_add_(0, prefixes, probs * gains)

    left[1 + BEGIN] = 0.0
    for level in trie.levels[:-1]:
        for rows in windows_in(level):
            means = left[rows] / torch.maximum(shares[rows], preceded[rows]).clamp_(min=1e-300)
            # A boundary also has the guess of the one that is a word shorter.
            left[rows] = _FIT * means.clamp_(-_MOST, _MOST) + left[trie.prefixes[rows]]
            right[rows] = _FIT * right[rows].clamp(-_MOST, _MOST) + right[trie.suffixes[rows]]
    return left, right


def _word_frequencies(
    trie: NGramTrie, log10_probs: Float[Tensor, " ngrams"], word_backoffs: Float64[Tensor, " words"]
) -> Float64[Tensor, " words"]:
    """Each word's share of a text, from some steps of the bigram chain.

    The 1-grams do not tell it: under Kneser-Ney they count a word's contexts, not its uses.
    """
    bigrams = trie.levels[1] if len(trie.levels) > 1 else slice(0, 0)
    probs, backoffs = _probs(log10_probs[trie.levels[0]]), 10 ** word_backoffs.clamp(-30, 2)
    shares = probs.clone()
    for _ in range(_WALKS):
        # After the end of a sentence, the next one begins.
        shares[BEGIN], shares[END] = shares[END].clone(), 0.0
        following = (shares * backoffs).sum() * probs
        for rows in windows_in(bigrams):
            first, second = trie.prefixes[rows].long() - 1, trie.last_words[rows].long()
            # What a listed bigram has over backing off.
            boosts = _probs(log10_probs[rows]) - backoffs[first] * probs[second]
            following.index_add_(0, second, shares[first] * boosts.clamp_(min=0))
        shares = following / following.sum()
    shares[BEGIN] = shares[END]
    return shares


def _probs(log10_probs: Float[Tensor, " rows"]) -> Float64[Tensor, " rows"]:
    return 10 ** log10_probs.double().clamp(-30, 0)
