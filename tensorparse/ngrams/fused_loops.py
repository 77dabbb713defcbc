"""`BoundaryWords.join` as a loop for a CPU. It adds in the same order, and so gives the same bits.

What a join adds depends only on its *seam*: the two boundaries that meet, and whether each piece is
open. A search meets the same seams again and again, so each thread keeps a memo of the latest ones,
which is small enough to stay in the processor's cache.

Importing this module imports Numba, so it is imported only once `use_fused` has said yes.
"""

import functools
import threading
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray, uint64

from tensorparse.dense.fused import compiler
from tensorparse.dense.fused.compiler import entry, inner
from tensorparse.dense.fused.threads import TaskQueue, share, thread_count
from tensorparse.ngrams.states import BOUNDARY_BITS, EMPTY

# Numba supplies the first argument of an intrinsic, which a type checker cannot know.
claim: Any = compiler.claim

_PAIRS_PER_TASK = 4096
#: The low half of a state is its right boundary and its open bit.
_HALF = BOUNDARY_BITS + 1
_LOW_HALF = 2**_HALF - 1
_MEMO_BITS, _MEMOS_KEPT = 14, 64
_GOLDEN_RATIO = 0x9E3779B97F4A7C15 - 2**64
_NO_SEAM = -1
#: `grown` is what the seam puts in the joined state: the outer boundaries of its open pieces.
_MEMO_ENTRY = np.dtype([("seam", np.int64), ("grown", np.int64), ("gain", np.float64)])


class JoinTables(NamedTuple):
    """What the loops need of a model's `JoinTensors` and of its trie."""

    prefixes: ndarray  # [boundary, length]
    suffixes: ndarray  # [boundary, length]
    last_words: ndarray
    extensions: ndarray
    weights: ndarray
    can_be_left: ndarray
    can_be_right: ndarray
    left_estimates: ndarray
    right_estimates: ndarray


def own_memo(model: object) -> ndarray:
    """This thread's memo for a `model`, which is any token."""
    # A thread that PyTorch lends would lose a `threading.local` after each call.
    return _memo_of(threading.get_ident(), model)


@functools.lru_cache(_MEMOS_KEPT)
def _memo_of(thread: int, model: object) -> ndarray:
    memo = np.zeros(2**_MEMO_BITS, _MEMO_ENTRY)
    memo["seam"] = _NO_SEAM
    return memo


def join(
    firsts: ndarray, seconds: ndarray, tables: JoinTables, model: object
) -> tuple[ndarray, ndarray]:
    """The joined states and their gains."""
    states, gains = firsts.copy(), np.zeros(len(firsts), np.float64)

    def work(queue: TaskQueue) -> None:
        _join(queue, tables, own_memo(model), states, seconds, gains)

    share(work, thread_count(len(firsts) // _PAIRS_PER_TASK), brief=True)
    return states, gains


@entry
def _join(
    queue: TaskQueue,
    tables: JoinTables,
    memo: ndarray,
    states: ndarray,
    seconds: ndarray,
    gains: ndarray,
) -> None:
    task = claim(queue)
    while task < (len(states) + _PAIRS_PER_TASK - 1) // _PAIRS_PER_TASK:
        own = slice(task * _PAIRS_PER_TASK, (task + 1) * _PAIRS_PER_TASK)
        append_pieces(tables, memo, states[own], seconds[own], gains[own])
        task = claim(queue)


@inner
def append_pieces(
    tables: JoinTables, memo: ndarray, states: ndarray, seconds: ndarray, gains: ndarray
) -> None:
    """Join each of `seconds` on to one of `states`, in place, and add to its gain."""
    for pair in range(len(states)):
        first, second = states[pair], seconds[pair]
        if first == EMPTY or second == EMPTY:
            states[pair] = first + second - EMPTY
            continue
        seam = (first << _HALF) | (second >> _HALF << 1) | (second & 1)
        known = memo[uint64(seam ^ (seam >> 29)) * uint64(_GOLDEN_RATIO) >> uint64(64 - _MEMO_BITS)]
        if known.seam != seam:
            known.grown, known.gain = _cross(tables, first, second)
            known.seam = seam
        # These masks are all ones for a piece that is not open, whose outer boundary stays.
        outer_left = first & ~_LOW_HALF & ((first & 1) - 1)
        outer_right = second & _LOW_HALF & ((second & 1) - 1)
        states[pair] = known.grown | outer_left | outer_right
        gains[pair] += known.gain


@inner
def _cross(tables: JoinTables, first: int, second: int) -> tuple[int, float]:
    """The `grown` and the `gain` of a seam."""
    before, after = (first & _LOW_HALF) >> 1, second >> _HALF
    whole_first, whole_second = before * (first & 1), after * (second & 1)
    left, right, is_open, crossing = whole_first, whole_second, 0, 0.0
    # An n-gram is in the model only if its parts are, so no head takes a longer tail than the last.
    longest_tail = tables.prefixes.shape[1]
    for head_place in range(tables.suffixes.shape[1]):
        head = tables.suffixes[uint64(before), uint64(head_place)]
        ngram, tail_length = int(head), 0
        while ngram != 0 and tail_length < longest_tail:
            tail = tables.prefixes[uint64(after), uint64(tail_length)]
            ngram = _extended(tables, ngram, tables.last_words[uint64(tail)]) if tail else 0
            if ngram == 0:
                break
            tail_length += 1
            crossing += tables.weights[uint64(ngram)]
            grows_left = head == whole_first and tables.can_be_left[uint64(ngram)]
            grows_right = tail == whole_second and tables.can_be_right[uint64(ngram)]
            left, right = max(left, ngram * grows_left), max(right, ngram * grows_right)
            is_open += grows_left and grows_right
        if tail_length == 0:
            break
        longest_tail = tail_length
    lefts, rights = tables.left_estimates, tables.right_estimates
    gain = (lefts[left] - lefts[whole_first]) + (rights[right] - rights[whole_second])
    gain -= rights[before] + lefts[after]
    return (left << _HALF) + 2 * right + is_open, gain + crossing


@inner
def _extended(tables: JoinTables, history: int, word: int) -> int:
    """The n-gram made of `history` and `word`, or 0: a binary search among its extensions."""
    first = int(tables.extensions[uint64(history)])
    count = tables.extensions[uint64(history + 1)] - first
    if count == 0:
        return 0
    while count > 1:
        half = count >> 1
        # A product and not a branch, which the processor would guess wrong half of the time.
        first += half * (tables.last_words[uint64(first + half)] <= word)
        count -= half
    return first if tables.last_words[uint64(first)] == word else 0
