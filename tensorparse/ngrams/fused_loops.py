"""`BoundaryWords.join` as a loop for a CPU. It adds in the same order, and so gives the same bits.

Importing this module imports Numba, so it is imported only once `use_fused` has said yes.
"""

from typing import Any

import numpy as np
from numpy import ndarray, uint64

from tensorparse.dense.fused import compiler
from tensorparse.dense.fused.compiler import entry, inner
from tensorparse.dense.fused.threads import TaskQueue, share, thread_count
from tensorparse.ngrams.perfect_hash import GOLDEN_RATIO
from tensorparse.ngrams.states import BOUNDARY_BITS, EMPTY, TWICE

# Numba supplies the first argument of an intrinsic, which a type checker cannot know.
claim: Any = compiler.claim

_PAIRS_PER_TASK = 4096
_MASK = 2**BOUNDARY_BITS - 1
#: A search asks for the same joins again and again, so each thread remembers 2 ** this many.
_MEMO_BITS = 13


def join(firsts: ndarray, seconds: ndarray, tables: tuple[Any, ...]) -> tuple[ndarray, ndarray]:
    """The joined states and their gains. `tables` are the last arguments of `_join`."""
    states, scores = np.empty_like(firsts), np.empty(len(firsts), np.float64)

    def work(queue: TaskQueue) -> None:
        memo = np.full(2**_MEMO_BITS, -1, np.int32)
        _join(queue, firsts, seconds, states, scores, memo, *tables)

    share(work, thread_count(len(firsts) // _PAIRS_PER_TASK), brief=True)
    return states, scores


@inner
def _top_bits(first: int, second: int, bits: int) -> uint64:
    return uint64(first) * uint64(second) >> uint64(64 - bits)


@entry
def _join(
    queue: TaskQueue,
    firsts: ndarray,
    seconds: ndarray,
    states: ndarray,
    scores: ndarray,
    memo: ndarray,
    prefixes: ndarray,
    suffixes: ndarray,
    weights: ndarray,
    as_left: ndarray,
    as_right: ndarray,
    left_estimates: ndarray,
    right_estimates: ndarray,
    multipliers: ndarray,
    keys: ndarray,
    values: ndarray,
    bucket_bits: int,
    slot_bits: int,
) -> None:
    task = claim(queue)
    while task < (len(firsts) + _PAIRS_PER_TASK - 1) // _PAIRS_PER_TASK:
        for pair in range(task * _PAIRS_PER_TASK, min((task + 1) * _PAIRS_PER_TASK, len(firsts))):
            first, second = firsts[pair], seconds[pair]
            if first == EMPTY or second == EMPTY:
                states[pair], scores[pair] = first + second - EMPTY, 0.0
                continue
            mixed = (uint64(first) * uint64(GOLDEN_RATIO) >> uint64(7)) + uint64(second)
            place = _top_bits(mixed, GOLDEN_RATIO, _MEMO_BITS)
            earlier, memo[place] = memo[place], pair
            if earlier >= 0 and firsts[earlier] == first and seconds[earlier] == second:
                states[pair], scores[pair] = states[earlier], scores[earlier]
                continue

            outer_left, before = first >> (BOUNDARY_BITS + 1), (first >> 1) & _MASK
            after, outer_right = second >> (BOUNDARY_BITS + 1), (second >> 1) & _MASK
            left, right, is_open, crossing = outer_left, outer_right, 0, 0.0
            for cuts in range(prefixes.shape[1]):
                any_found = False
                for cut in range(cuts + 1):
                    head, tail = suffixes[before, cut], prefixes[after, cuts - cut]
                    if head == 0 or tail == 0:
                        continue
                    key = head * len(weights) + tail
                    multiplier = multipliers[_top_bits(key, GOLDEN_RATIO, bucket_bits)]
                    slot = _top_bits(multiplier, key + 1, slot_bits)
                    if keys[slot] != key:
                        continue
                    ngram, any_found = values[slot], True
                    crossing += weights[ngram]
                    new_left = as_left[ngram] if first == head * TWICE + 1 else 0
                    new_right = as_right[ngram] if second == tail * TWICE + 1 else 0
                    left, right = max(left, new_left), max(right, new_right)
                    is_open += new_left != 0 and new_right != 0
                if not any_found:
                    break
            gain = left_estimates[left] + right_estimates[right]
            gain -= left_estimates[outer_left] + right_estimates[before]
            gain -= left_estimates[after] + right_estimates[outer_right]
            states[pair] = (left << (BOUNDARY_BITS + 1)) + 2 * right + is_open
            scores[pair] = gain + crossing
        task = claim(queue)
