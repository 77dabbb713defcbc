"""The aligner's loops for a CPU. Each has a twin in tensors, which its docstring names.

Importing this module imports Numba, so it is imported only once `use_fused` has said yes.
"""

from typing import Any

import numpy as np
from numpy import ndarray
from torch import Tensor

from tensorparse.dense.fused import compiler
from tensorparse.dense.fused.compiler import entry
from tensorparse.dense.fused.threads import TaskQueue, share, thread_count

# Numba supplies the first argument of an intrinsic, which a type checker cannot know.
claim: Any = compiler.claim

_GOLDEN_RATIO = 0x9E3779B1
#: Rows of the scratch table of `likeness_grades`: one for each ASCII letter, and then these two.
_UNMATCHED, _COMMON = 128, 129


def run(loop: entry, tasks: int, *arguments: Any, lanes: int | None = None) -> None:
    """Share `tasks` among threads. With `lanes`, each thread brings a scratch table so wide."""
    arrays = [x.contiguous().numpy() if isinstance(x, Tensor) else x for x in arguments]

    def work(queue: TaskQueue) -> None:
        scratch = [] if lanes is None else [np.zeros((_COMMON + 1, lanes), np.uint32)]
        loop(queue, *arrays, *scratch)

    share(work, thread_count(tasks), brief=True)


@entry
def likeness_grades(
    queue: TaskQueue,
    source_letters: ndarray,
    source_sizes: ndarray,
    source_identities: ndarray,
    grade_if_equal: ndarray,
    target_letters: ndarray,
    target_sizes: ndarray,
    target_identities: ndarray,
    grades: ndarray,
    scratch: ndarray,
) -> None:
    """`SpellingLikeness.grades`, with the words of a source sentence in the vector lanes."""
    batch, n, m = grades.shape
    lanes, all_bits = scratch.shape[1], np.uint32((1 << source_letters.shape[2]) - 1)
    unmatched, common = scratch[_UNMATCHED], scratch[_COMMON]
    b = claim(queue)
    while b < batch:
        for i in range(n):
            for k in range(source_sizes[b, i]):
                scratch[source_letters[b, i, k], i] |= np.uint32(1 << k)
        for i in range(lanes):
            scratch[0, i] = 0
        for j in range(m):
            for i in range(lanes):
                unmatched[i], common[i] = all_bits, 0
            for k in range(target_sizes[b, j]):
                places = scratch[target_letters[b, j, k]]
                for i in range(lanes):
                    matches = np.uint32(unmatched[i] & places[i])
                    total = np.uint32(unmatched[i] + matches)
                    common[i] += np.uint32(total > all_bits)
                    unmatched[i] = (total | np.uint32(unmatched[i] - matches)) & all_bits
            size, identity = target_sizes[b, j] + 2, target_identities[b, j]
            for i in range(n):
                shared = np.float32(np.int32(20 * common[i]))
                grade = np.int32(shared / np.float32(np.int32(source_sizes[b, i] + size)))
                common[i] = grade_if_equal[b, i] if source_identities[b, i] == identity else grade
            for i in range(n):
                grades[b, i, j] = common[i]
        for i in range(n):
            for k in range(source_sizes[b, i]):
                scratch[source_letters[b, i, k], i] = 0
        b = claim(queue)


@entry
def fill_hash_rows(
    queue: TaskQueue,
    offsets: ndarray,
    targets: ndarray,
    counts: ndarray,
    slot_offsets: ndarray,
    slot_targets: ndarray,
    slot_counts: ndarray,
) -> None:
    """Put each source form's entries in its own slots, by linear probing. A free slot holds -1."""
    source = claim(queue)
    while source < len(offsets) - 1:
        start = slot_offsets[source]
        mask = slot_offsets[source + 1] - start - 1
        for row in range(offsets[source], offsets[source + 1]):
            slot = (targets[row] * _GOLDEN_RATIO >> 24) & mask
            while slot_targets[start + slot] >= 0:
                slot = (slot + 1) & mask
            slot_targets[start + slot] = targets[row]
            slot_counts[start + slot] = counts[row]
        source = claim(queue)


@entry
def find_counts(
    queue: TaskQueue,
    sources: ndarray,
    targets: ndarray,
    slot_offsets: ndarray,
    slot_targets: ndarray,
    slot_counts: ndarray,
    counts: ndarray,
) -> None:
    """`FormPairCounts.find`, in the rows that `fill_hash_rows` made."""
    batch, n, m = counts.shape
    b = claim(queue)
    while b < batch:
        for i in range(n):
            start = slot_offsets[sources[b, i]]
            mask = slot_offsets[sources[b, i] + 1] - start - 1
            for j in range(m):
                target = targets[b, j]
                slot = (target * _GOLDEN_RATIO >> 24) & mask
                found = slot_targets[np.uint64(start + slot)]
                # A free slot's count is 0, so a hit and a miss end alike, with no branch to guess.
                while (found ^ target) * (found + 1) != 0:
                    slot = (slot + 1) & mask
                    found = slot_targets[np.uint64(start + slot)]
                counts[b, i, j] = slot_counts[np.uint64(start + slot)]
        b = claim(queue)


@entry
def best_cuts(
    queue: TaskQueue, sums: ndarray, boxes: ndarray, tolerance: float, large: int, cuts: ndarray
) -> None:
    """`pieces._best_cuts`, operation for operation, so that both settle a near tie alike."""
    zero, one, two = np.float32(0), np.float32(1), np.float32(2)
    box = claim(queue)
    while box < len(boxes):
        pair, top, left = boxes[box, 0], boxes[box, 1], boxes[box, 2]
        n, m = boxes[box, 3] - top, boxes[box, 4] - left
        own, corner = sums[pair, top:, left:], sums[pair, top, left]
        allowance = np.float32(np.inf) if n * m > large else np.float32(tolerance)
        total = own[n, m] - own[0, m] - own[n, 0] + corner
        least = np.float32(np.inf)
        for inverted in range(2):
            for i in range(1, n):
                x = np.float32(i) / np.float32(n)
                above = own[i, m] - own[0, m] - own[i, 0] + corner
                for j in range(1, m):
                    before = own[i, j] - own[0, j] - own[i, 0] + corner
                    beside = own[n, j] - own[0, j] - own[n, 0] + corner
                    crossing = above + beside - two * before
                    lost = max(total - crossing if inverted else crossing, zero)
                    # No cut saves more than all the work, so its cost is at least this.
                    if lost > allowance or lost + np.float32(tolerance) >= least:
                        continue
                    y = np.float32(j) / np.float32(m)
                    y = one - y if inverted else y
                    upper, lower = x * y, (one - x) * (one - y)
                    saved = one - upper * upper * upper - lower * lower * lower
                    cost = (lost + np.float32(tolerance)) / saved
                    if cost < least and abs(x + y - one) <= np.float32(0.8):
                        least = cost
                        cuts[box, 0], cuts[box, 1] = top + i, left + j
                        cuts[box, 2], cuts[box, 3] = inverted, 1
        box = claim(queue)
