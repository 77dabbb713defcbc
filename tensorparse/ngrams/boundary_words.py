"""A language model as an algebra on pieces of output, which keep only their boundary words.

Give each n-gram g = hw of a back-off model the weight

    weight(g) = log p(w | h) - (backoff(h) + log p(w | h without its first word)) + backoff(g).

The log probability of a sentence is then the sum of the weights of all the model's n-grams that
occur in it. So joining two pieces adds the weights of the n-grams that cross the seam, and these
are looked up side by side, with no chain of back-offs to follow.

A piece's *state* packs three things in one integer: its longest prefix that ends some longer n-gram
of the model, its longest suffix that starts one, and whether it is *open*: both are the whole
piece, so that an n-gram can reach across it. Pieces with one state are alike in every context.

A piece's score also holds a guess at what its neighbours will add. A join takes back the guesses of
its pieces, and a piece that runs from `<s>` to `</s>` has none.
"""

from collections.abc import Iterable, Mapping

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorparse.errors import InputError
from tensorparse.formats.arpa import BEGIN, END, UNKNOWN
from tensorparse.ngrams.ngram_trie import NGramTrie
from tensorparse.ngrams.perfect_hash import PerfectHash
from tensorparse.ngrams.seam_estimates import seam_estimates
from tensorparse.tensors.ragged import where_true

EMPTY = 1
"""The state of a piece with no words."""

_BITS = 31
_TWICE = 2 ** (_BITS + 1) + 2  # Times an n-gram, this puts it at both boundaries of a state.


def _pack(left: Tensor, right: Tensor) -> Tensor:
    return (left << (_BITS + 1)).add_(right, alpha=2)


def _left(states: Tensor) -> Tensor:
    return states >> (_BITS + 1)


def _right(states: Tensor) -> Tensor:
    return (states >> 1).bitwise_and_(2**_BITS - 1)


class BoundaryWords:
    """The states of pieces of output under one language model, and what joining them scores."""

    empty = EMPTY

    def __init__(
        self,
        ids: Mapping[str, int],
        trie: NGramTrie,
        log10_probs: Float[Tensor, " ngrams"],
        backoffs: Float[Tensor, " ngrams"],
    ) -> None:
        self._ids, self._size = ids, len(trie.prefixes)
        if self._size >= 2**_BITS:
            raise InputError(f"a language model can have {2**_BITS - 1:,} n-grams at most")
        numbers = torch.arange(self._size, device=trie.prefixes.device)

        # No word follows </s>, so nothing backs off from it, and <s> itself is never predicted.
        backoffs = backoffs.double().masked_fill(trie.last_words == END, 0.0)
        log10_probs = log10_probs.double()
        gains = log10_probs - log10_probs[trie.suffixes] - backoffs[trie.prefixes]
        gains[1 + BEGIN] = 0.0
        self._weights = gains + backoffs

        self._prefixes = _parts(trie, trie.prefixes, numbers)
        self._suffixes = _parts(trie, trie.suffixes, numbers)
        self._splits = self._index_splits(trie, numbers)

        # A left boundary must end a longer n-gram, and a right boundary must start one.
        self._as_left = torch.zeros_like(numbers).scatter_(0, trie.suffixes, trie.suffixes)
        self._as_right = torch.zeros_like(numbers).scatter_(0, trie.prefixes, trie.prefixes)
        self._as_left[1 + BEGIN], self._as_right[1 + END] = 1 + BEGIN, 0

        self._estimates = seam_estimates(trie, log10_probs, backoffs, gains)
        lefts, rights = self._as_left[trie.levels[0]], self._as_right[trie.levels[0]]
        self.word_states = _pack(lefts, rights) + (lefts * rights).sign()
        self.word_states[BEGIN] &= ~1
        self.word_scores = self._weights[trie.levels[0]] + self._estimate(self.word_states)

    def word_ids(self, words: Iterable[str]) -> list[int]:
        """The model's ids for words in normal form."""
        return [self._ids.get(word, UNKNOWN) for word in words]

    def find(
        self, heads: Int[Tensor, " pairs"], tails: Int[Tensor, " pairs"]
    ) -> tuple[Int[Tensor, " found"], Int[Tensor, " found"]]:
        """Which pairs of n-grams, neither empty, form an n-gram of the model, and its number."""
        found, ngrams = self._splits.find(torch.add(tails, heads, alpha=self._size))
        return found, ngrams.long()

    def join(
        self, firsts: Int[Tensor, " pairs"], seconds: Int[Tensor, " pairs"]
    ) -> tuple[Int[Tensor, " pairs"], Float[Tensor, " pairs"]]:
        """The state of each concatenation, and what it adds to the scores of its pieces."""
        states, scores = firsts + seconds - EMPTY, self._weights.new_zeros(len(firsts))
        seams = where_true((firsts != EMPTY) & (seconds != EMPTY))
        if not len(seams):
            return states, scores
        firsts, seconds = firsts.index_select(0, seams), seconds.index_select(0, seams)
        pairs, heads, tails, ngrams = self._crossing(_right(firsts), _left(seconds))

        # Boundary words grow only by an n-gram that holds all of an open piece. Of two such
        # n-grams, the longer has the higher number.
        all_of_first = firsts.index_select(0, pairs) == heads * _TWICE + 1
        all_of_second = seconds.index_select(0, pairs) == tails * _TWICE + 1
        as_left = self._as_left.index_select(0, ngrams).mul_(all_of_first)
        as_right = self._as_right.index_select(0, ngrams).mul_(all_of_second)
        lefts = _left(firsts).scatter_reduce_(0, pairs, as_left, "amax")
        rights = _right(seconds).scatter_reduce_(0, pairs, as_right, "amax")
        joined = _pack(lefts, rights).index_add_(0, pairs, (as_left * as_right).sign_())

        gains = self._estimate(joined).sub_(self._estimate(firsts)).sub_(self._estimate(seconds))
        gains.index_add_(0, pairs, self._weights.index_select(0, ngrams))
        return states.scatter_(0, seams, joined), scores.scatter_(0, seams, gains)

    def begin(
        self, states: Int[Tensor, " pieces"]
    ) -> tuple[Int[Tensor, " pieces"], Float[Tensor, " pieces"]]:
        """Put `<s>` before the pieces that do not start with it yet, and add its own score."""
        lacking = _left(states) != 1 + BEGIN
        states, scores = self.join(torch.where(lacking, self.word_states[BEGIN], EMPTY), states)
        return states, scores + lacking * self.word_scores[BEGIN]

    def _estimate(self, states: Tensor) -> Tensor:
        left, right = self._estimates
        return left.index_select(0, _left(states)).add_(right.index_select(0, _right(states)))

    def _crossing(self, before: Tensor, after: Tensor) -> list[Tensor]:
        """The n-grams made of a suffix of `before` and a prefix of `after`, shortest first.

        For each: the position of its pair, its two parts, and its number.
        """
        pairs = torch.arange(len(before), device=before.device)
        crossing = [(pairs[:0],) * 4]
        for cuts in range(1, len(self._suffixes) + 1):
            heads = torch.cat([part.index_select(0, before) for part in self._suffixes[:cuts]])
            tails = torch.cat([part.index_select(0, after) for part in self._prefixes[:cuts][::-1]])
            found, ngrams = self.find(heads, tails)
            if not len(found):
                break
            rows = found % len(pairs) if cuts > 1 else found
            parts = heads.index_select(0, found), tails.index_select(0, found)
            crossing.append((pairs.index_select(0, rows), *parts, ngrams))
            if cuts < len(self._suffixes):
                # An n-gram is in the model only if its parts are, so the other pairs are done.
                rows = torch.bincount(rows).nonzero().squeeze(1) if cuts > 1 else rows
                pairs, before, after = (c.index_select(0, rows) for c in (pairs, before, after))
        return [torch.cat(column) for column in zip(*crossing, strict=True)]

    def _index_splits(self, trie: NGramTrie, numbers: Tensor) -> PerfectHash:
        """A table from each way of cutting an n-gram in two to that n-gram."""
        keys, ngrams = [numbers[:0]], [numbers[:0]]
        for cuts, level in enumerate(trie.levels):
            for cut in range(cuts):
                heads, tails = self._prefixes[cut][level], self._suffixes[cuts - 1 - cut][level]
                keys.append(heads * self._size + tails)
                ngrams.append(numbers[level])
        return PerfectHash(torch.cat(keys), torch.cat(ngrams).int())


def _parts(trie: NGramTrie, shorter: Tensor, numbers: Tensor) -> list[Tensor]:
    """For each length below the order, each n-gram's prefix or suffix of that length, or 0."""
    parts = []
    for n, level in enumerate(trie.levels[:-1], start=1):
        part = torch.zeros_like(numbers)
        part[level] = numbers[level]
        for longer in trie.levels[n:]:
            part[longer] = part.index_select(0, shorter[longer])
        parts.append(part)
    return parts
