"""A language model as an algebra on pieces of output, which keep only their boundary words.

Give each n-gram g = hw of a back-off model the weight

    weight(g) = log p(w | h) - (backoff(h) + log p(w | h without its first word)) + backoff(g).

The log probability of a sentence is then the sum of the weights of all the model's n-grams that
occur in it. So joining two pieces adds the weights of the n-grams that cross the seam, with no
chain of back-offs to follow.

A piece's *state* packs three things in one integer: its longest prefix that ends some longer n-gram
of the model, its longest suffix that starts one, and whether it is *open*: both are the whole
piece, so that an n-gram can reach across it. Pieces with one state are alike in every context.

A piece's score also holds a guess at what its neighbours will add. A join takes back the guesses of
its pieces, and a piece that runs from `<s>` to `</s>` has none.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import torch
from einops import rearrange
from jaxtyping import Float, Int
from torch import Tensor

from tensorparse.dense.fused.choice import use_fused
from tensorparse.formats.arpa import BEGIN, UNKNOWN
from tensorparse.ngrams.join_tables import JoinTensors
from tensorparse.ngrams.ngram_trie import NGramTrie
from tensorparse.ngrams.states import EMPTY as EMPTY
from tensorparse.ngrams.states import TWICE, left_of, pack, right_of
from tensorparse.tensors.ordering import search_keys
from tensorparse.tensors.ragged import sum_by, where_true

#: A few sentences need fewer joins than this, and tensors finish them before Numba would load. A
#: whole batch needs more, and is seldom the last.
_TINY = 2**19


class _Crossing(NamedTuple):
    """N-grams that cross seams: the place of each one's seam, its two parts, and its number."""

    seams: Int[Tensor, " found"]
    heads: Int[Tensor, " found"]
    tails: Int[Tensor, " found"]
    ngrams: Int[Tensor, " found"]


class BoundaryWords:
    """The states of pieces of output under one language model, and what joining them scores."""

    empty = EMPTY

    def __init__(self, ids: Mapping[str, int], trie: NGramTrie, tables: JoinTensors) -> None:
        self._ids, self._trie, self._tables = ids, trie, tables
        self._prefixes, self._suffixes = (
            rearrange(parts, "(boundary length) -> boundary length", boundary=trie.boundaries)
            for parts in (tables.prefixes_by_length, tables.suffixes_by_length)
        )
        words = trie.levels[0]
        numbers = torch.arange(words.start, words.stop, device=tables.keys.device)
        lefts, rights = numbers * tables.can_be_left[words], numbers * tables.can_be_right[words]
        self.word_states = pack(lefts, rights) + (lefts * rights).sign()
        self.word_states[BEGIN] &= ~1
        estimates = tables.left_estimates[lefts] + tables.right_estimates[rights]
        self.word_scores = tables.weights[words] + estimates
        self._joins_so_far = 0
        #: Tells the threads' memos of the fused loop which model they are for.
        self.token = object()

    def word_ids(self, words: Iterable[str]) -> list[int]:
        """The model's ids for words in normal form."""
        return [self._ids.get(word, UNKNOWN) for word in words]

    def extend(
        self, histories: Int[Tensor, " pairs"], words: Int[Tensor, " pairs"]
    ) -> tuple[Int[Tensor, " found"], Int[Tensor, " found"]]:
        """Which n-grams, none of them empty, form an n-gram with their word, and its number."""
        keys = self._tables.keys
        wanted = histories.long() * self._trie.counts[0] + words
        numbers = search_keys(keys, wanted).clamp_(max=len(keys) - 1)
        found = where_true((keys.index_select(0, numbers) == wanted) & (histories > 0))
        return found, numbers.index_select(0, found)

    def join(
        self, firsts: Int[Tensor, " pairs"], seconds: Int[Tensor, " pairs"]
    ) -> tuple[Int[Tensor, " pairs"], Float[Tensor, " pairs"]]:
        """The state of each concatenation, and what it adds to the scores of its pieces."""
        if self.takes_fused(len(firsts)):
            from tensorparse.ngrams import fused_loops

            arrays = firsts.contiguous().numpy(), seconds.contiguous().numpy()
            found = fused_loops.join(*arrays, self.join_tables(), self.token)
            return torch.from_numpy(found[0]), torch.from_numpy(found[1])

        tables = self._tables
        states, scores = firsts + seconds - EMPTY, tables.weights.new_zeros(len(firsts))
        seams = where_true((firsts != EMPTY) & (seconds != EMPTY))
        if not len(seams):
            return states, scores
        firsts, seconds = firsts.index_select(0, seams), seconds.index_select(0, seams)
        pairs, heads, tails, ngrams = self._crossing(right_of(firsts), left_of(seconds))

        # Boundary words grow only by an n-gram that holds all of an open piece. Of two such
        # n-grams, the longer has the higher number.
        all_of_first = firsts.index_select(0, pairs) == heads * TWICE + 1
        all_of_second = seconds.index_select(0, pairs) == tails * TWICE + 1
        as_left = ngrams * (tables.can_be_left.index_select(0, ngrams) & all_of_first)
        as_right = ngrams * (tables.can_be_right.index_select(0, ngrams) & all_of_second)
        lefts = left_of(firsts).scatter_reduce_(0, pairs, as_left, "amax")
        rights = right_of(seconds).scatter_reduce_(0, pairs, as_right, "amax")
        joined = pack(lefts, rights).index_add_(0, pairs, (as_left * as_right).sign_())

        # The guesses change at the outer boundaries, and those at the seam are taken back.
        left, right = tables.left_estimates, tables.right_estimates
        gains = (left[lefts] - left[left_of(firsts)]) + (right[rights] - right[right_of(seconds)])
        gains -= right[right_of(firsts)] + left[left_of(seconds)]
        gains += sum_by(pairs, tables.weights.index_select(0, ngrams), len(gains))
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
        return use_fused(self._tables.keys.device, tiny=self._joins_so_far < _TINY)

    def join_tables(self) -> Any:
        """The tables, as the fused loops take them."""
        from tensorparse.ngrams.fused_loops import JoinTables

        tables = self._tables
        return JoinTables(
            prefixes=self._prefixes.numpy(),
            suffixes=self._suffixes.numpy(),
            last_words=self._trie.last_words.numpy(),
            extensions=tables.extensions.numpy(),
            weights=tables.weights.numpy(),
            can_be_left=tables.can_be_left.numpy(),
            can_be_right=tables.can_be_right.numpy(),
            left_estimates=tables.left_estimates.numpy(),
            right_estimates=tables.right_estimates.numpy(),
        )

    def _crossing(self, before: Int[Tensor, " seams"], after: Int[Tensor, " seams"]) -> _Crossing:
        """The n-grams made of a suffix of `before`, their head, and a prefix of `after`.

        They come by the length of the head, and then by that of the tail. An n-gram is in the model
        only if its parts are, so each round goes on with the seams at which the last found one.
        """
        seams = torch.arange(len(before), device=before.device)
        rounds = [_Crossing(seams[:0], seams[:0], seams[:0], seams[:0])]
        longest = self._suffixes.shape[1]
        for head_place in range(longest):
            heads = self._suffixes[before.index_select(0, seams), head_place].long()
            own, ngrams = seams, heads
            for tail_place in range(longest - head_place):
                tails = self._prefixes[after.index_select(0, own), tail_place].long()
                words = self._trie.last_words.index_select(0, tails)
                found, ngrams = self.extend(ngrams * (tails > 0), words)
                own, heads, tails = (part.index_select(0, found) for part in (own, heads, tails))
                rounds.append(_Crossing(own, heads, tails, ngrams))
                if tail_place == 0:
                    seams = own
        return _Crossing(*(torch.cat(column) for column in zip(*rounds, strict=True)))
