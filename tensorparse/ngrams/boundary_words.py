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
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorparse.dense.fused.choice import use_fused
from tensorparse.errors import InputError
from tensorparse.formats.arpa import BEGIN, END, UNKNOWN
from tensorparse.ngrams.ngram_trie import NGramTrie
from tensorparse.ngrams.perfect_hash import PerfectHash
from tensorparse.ngrams.seam_estimates import seam_estimates
from tensorparse.ngrams.states import BOUNDARY_BITS, TWICE, left_of, pack, right_of
from tensorparse.ngrams.states import EMPTY as EMPTY
from tensorparse.tensors.ragged import sum_by, where_true

#: Tensors finish this many joins in the time that Numba would take to load.
_TINY = 2**22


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
        if self._size >= 2**BOUNDARY_BITS:
            raise InputError(f"a language model can have {2**BOUNDARY_BITS - 1:,} n-grams at most")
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
        self.word_states = pack(lefts, rights) + (lefts * rights).sign()
        self.word_states[BEGIN] &= ~1
        self.word_scores = self._weights[trie.levels[0]] + self._estimate(self.word_states)
        self._joins_so_far = 0
        #: Tells the threads' memos of the fused loop which model they are for.
        self.token = object()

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
        if self.takes_fused(len(firsts)):
            from tensorparse.ngrams import fused_loops

            arrays = firsts.contiguous().numpy(), seconds.contiguous().numpy()
            found = fused_loops.join(*arrays, self.join_tables(), self.token)
            return torch.from_numpy(found[0]), torch.from_numpy(found[1])

        states, scores = firsts + seconds - EMPTY, self._weights.new_zeros(len(firsts))
        seams = where_true((firsts != EMPTY) & (seconds != EMPTY))
        if not len(seams):
            return states, scores
        firsts, seconds = firsts.index_select(0, seams), seconds.index_select(0, seams)
        pairs, heads, tails, ngrams = self._crossing(right_of(firsts), left_of(seconds))

        # Boundary words grow only by an n-gram that holds all of an open piece. Of two such
        # n-grams, the longer has the higher number.
        all_of_first = firsts.index_select(0, pairs) == heads * TWICE + 1
        all_of_second = seconds.index_select(0, pairs) == tails * TWICE + 1
        as_left = self._as_left.index_select(0, ngrams).mul_(all_of_first)
        as_right = self._as_right.index_select(0, ngrams).mul_(all_of_second)
        lefts = left_of(firsts).scatter_reduce_(0, pairs, as_left, "amax")
        rights = right_of(seconds).scatter_reduce_(0, pairs, as_right, "amax")
        joined = pack(lefts, rights).index_add_(0, pairs, (as_left * as_right).sign_())

        # The guesses change at the outer boundaries, and those at the seam are taken back.
        left, right = self._estimates
        gains = (left[lefts] - left[left_of(firsts)]) + (right[rights] - right[right_of(seconds)])
        gains -= right[right_of(firsts)] + left[left_of(seconds)]
        gains += sum_by(pairs, self._weights.index_select(0, ngrams), len(gains))
        return states.scatter_(0, seams, joined), scores.scatter_(0, seams, gains)

    def begin(
        self, states: Int[Tensor, " pieces"]
    ) -> tuple[Int[Tensor, " pieces"], Float[Tensor, " pieces"]]:
        """Put `<s>` before the pieces that do not start with it yet, and add its own score."""
        lacking = left_of(states) != 1 + BEGIN
        states, scores = self.join(torch.where(lacking, self.word_states[BEGIN], EMPTY), states)
        return states, scores + lacking * self.word_scores[BEGIN]

    def takes_fused(self, joins: int) -> bool:
        """Whether about so many joins should run in a fused loop, counting those made before."""
        self._joins_so_far += joins
        return use_fused(self._weights.device, tiny=self._joins_so_far < _TINY)

    def join_tables(self) -> Any:
        """The tables, as the fused loops take them."""
        from tensorparse.ngrams.fused_loops import JoinTables

        splits = self._splits
        tensors = [self._prefixes, self._suffixes, self._weights, self._as_left, self._as_right]
        tensors += [*self._estimates, splits.multipliers, splits.keys, splits.values]
        arrays = [tensor.numpy() for tensor in tensors]
        return JoinTables._make([*arrays, splits.bucket_bits, splits.slot_bits])

    def _estimate(self, states: Tensor) -> Tensor:
        left, right = self._estimates
        return left.index_select(0, left_of(states)).add_(right.index_select(0, right_of(states)))

    def _crossing(self, before: Tensor, after: Tensor) -> list[Tensor]:
        """The n-grams made of a suffix of `before` and a prefix of `after`, shortest first.

        For each: the position of its pair, its two parts, and its number.
        """
        pairs = torch.arange(len(before), device=before.device)
        crossing = [(pairs[:0],) * 4]
        longest = self._suffixes.shape[1]
        for cuts in range(1, longest + 1):
            suffixes, prefixes = self._suffixes.unbind(1)[:cuts], self._prefixes.unbind(1)[:cuts]
            heads = torch.cat([part.index_select(0, before) for part in suffixes]).long()
            tails = torch.cat([part.index_select(0, after) for part in prefixes[::-1]]).long()
            found, ngrams = self.find(heads, tails)
            if not len(found):
                break
            rows = found % len(pairs) if cuts > 1 else found
            parts = heads.index_select(0, found), tails.index_select(0, found)
            crossing.append((pairs.index_select(0, rows), *parts, ngrams))
            if cuts < longest:
                # An n-gram is in the model only if its parts are, so the other pairs are done.
                rows = torch.bincount(rows).nonzero().squeeze(1) if cuts > 1 else rows
                pairs, before, after = (c.index_select(0, rows) for c in (pairs, before, after))
        return [torch.cat(column) for column in zip(*crossing, strict=True)]

    def _index_splits(self, trie: NGramTrie, numbers: Tensor) -> PerfectHash:
        """A table from each way of cutting an n-gram in two to that n-gram."""
        keys, ngrams = [numbers[:0]], [numbers[:0].int()]
        for cuts, level in enumerate(trie.levels):
            for cut in range(cuts):
                heads, tails = self._prefixes[level, cut], self._suffixes[level, cuts - 1 - cut]
                keys.append(heads.long() * self._size + tails)
                ngrams.append(numbers[level].int())
        return PerfectHash(torch.cat(keys), torch.cat(ngrams))


def _parts(
    trie: NGramTrie, shorter: Int[Tensor, " ngrams"], numbers: Int[Tensor, " ngrams"]
) -> Int[Tensor, "ngrams length"]:
    """For each length below the order, each n-gram's prefix or suffix of that length, or 0."""
    parts = numbers.new_zeros(len(numbers), len(trie.levels) - 1, dtype=torch.int32)
    for length, level in enumerate(trie.levels):
        parts[level] = parts.index_select(0, shorter[level])
        if length < parts.shape[1]:
            parts[level, length] = numbers[level]
    return parts
