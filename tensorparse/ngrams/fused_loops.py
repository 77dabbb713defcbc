"""`BoundaryWords.join` as a loop for a CPU. It adds in the same order, and so gives the same bits.

What a join adds depends only on its *seam*: the two boundaries that meet, and whether each piece is
open. A search meets the same seams again and again, so each thread keeps a memo of the latest ones,
which is small enough to stay in the processor's cache.

Importing this module imports Numba, so it is imported only once `use_fused` has said yes.
"""

import threading
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray, uint64

from tensorparse.dense.fused import compiler
from tensorparse.dense.fused.compiler import entry, inner
from tensorparse.dense.fused.threads import TaskQueue, share, thread_count
from tensorparse.ngrams.perfect_hash import GOLDEN_RATIO
from tensorparse.ngrams.states import BOUNDARY_BITS, EMPTY

# Numba supplies the first argument of an intrinsic, which a type checker cannot know.
claim: Any = compiler.claim

_PAIRS_PER_TASK = 4096
#: The low half of a state is its right boundary and its open bit.
_HALF = BOUNDARY_BITS + 1
_LOW_HALF = 2**_HALF - 1
_MEMO_BITS = 14
_NO_SEAM = -1
#: `grown` is what the seam puts in the joined state: the outer boundaries of its open pieces.
_MEMO_ENTRY = np.dtype([("seam", np.int64), ("grown", np.int64), ("gain", np.float64)])

_own = threading.local()


class JoinTables(NamedTuple):
    """The tensors of a `BoundaryWords`, and then those of its `PerfectHash`."""

    prefixes: ndarray
    suffixes: ndarray
    weights: ndarray
    as_left: ndarray
    as_right: ndarray
    left_estimates: ndarray
    right_estimates: ndarray
    multipliers: ndarray
    keys: ndarray
    values: ndarray
    bucket_bits: int
    slot_bits: int


def own_memo(model: object) -> ndarray:
    """This thread's memo. It is emptied if it last served another `model`, which is any token."""
    if getattr(_own, "model", None) is not model:
        _own.memo = np.zeros(2**_MEMO_BITS, _MEMO_ENTRY)
        _own.memo["seam"] = _NO_SEAM
        _own.model = model
    return _own.memo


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
        known = memo[_top_bits(seam ^ (seam >> 29), GOLDEN_RATIO, _MEMO_BITS)]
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
    for cuts in range(tables.prefixes.shape[1]):
        any_found = False
        for cut in range(cuts + 1):
            head = tables.suffixes[uint64(before), uint64(cut)]
            tail = tables.prefixes[uint64(after), uint64(cuts - cut)]
            if head == 0 or tail == 0:
                continue
            key = head * len(tables.weights) + tail
            multiplier = tables.multipliers[_top_bits(key, GOLDEN_RATIO, tables.bucket_bits)]
            slot = _top_bits(multiplier, key + 1, tables.slot_bits)
            if tables.keys[slot] != key:
                continue
            ngram, any_found = uint64(tables.values[slot]), True
            crossing += tables.weights[ngram]
            new_left = tables.as_left[ngram] if head == whole_first else 0
            new_right = tables.as_right[ngram] if tail == whole_second else 0
            left, right = max(left, new_left), max(right, new_right)
            is_open += new_left != 0 and new_right != 0
        if not any_found:
            break
    lefts, rights = tables.left_estimates, tables.right_estimates
    gain = (lefts[left] - lefts[whole_first]) + (rights[right] - rights[whole_second])
    gain -= rights[before] + lefts[after]
    return (left << _HALF) + 2 * right + is_open, gain + crossing


@inner
def _top_bits(first: int, second: int, bits: int) -> uint64:
    return uint64(first) * uint64(second) >> uint64(64 - bits)
