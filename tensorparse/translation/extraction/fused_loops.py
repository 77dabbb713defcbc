"""Extraction's loops for a CPU. Each has a twin in tensors, which its docstring names.

Importing this module imports Numba, so it is imported only once `use_fused` has said yes.
Keys are unsigned here, so that their sums and products may wrap around.
"""

from numpy import ndarray, uint64

from tensorparse.alignment.words.fused_loops import claim
from tensorparse.alignment.words.fused_loops import run as run
from tensorparse.dense.fused.compiler import entry, inner
from tensorparse.dense.fused.threads import TaskQueue
from tensorparse.translation.extraction.hashing import FIRST_FACTOR, FOLD, SECOND_FACTOR

#: A thread takes this many rows at a time.
ROWS_PER_TASK = 2048
_NO_CHILD = -1


@entry
def cut_roots(
    queue: TaskQueue,
    roots: ndarray,
    starts: ndarray,
    outlines: ndarray,
    way_offsets: ndarray,
    ways: ndarray,
    tight_at: ndarray,
    stride: int,
    excess: ndarray,
    saved_symbols: ndarray,
    links: ndarray,
    offsets: ndarray,
    edges: ndarray,
) -> None:
    """`Multiforest._cut`. If `edges` is empty, it only counts each root's edges in `offsets`."""
    task = claim(queue)
    while task < (len(roots) + ROWS_PER_TASK - 1) // ROWS_PER_TASK:
        first_row = task * ROWS_PER_TASK
        for row in range(first_row, min(first_row + ROWS_PER_TASK, len(roots))):
            root, found = roots[row], 0
            base, outline = starts[root] * stride, outlines[root]
            way = way_offsets[outline]
            while way < way_offsets[outline + 1]:
                first = tight_at[uint64(base + ways[way, 0])]
                if first < _NO_CHILD:
                    way = ways[way, 2]
                    continue
                second = tight_at[uint64(base + ways[way, 1])]
                way += 1
                fits = second >= _NO_CHILD
                for other in range(links.shape[1] if fits else 0):
                    fits &= links[root, other] > links[first, other] + links[second, other]
                    saved = saved_symbols[first, other] + saved_symbols[second, other]
                    fits &= excess[root, other] <= saved
                if fits and edges.shape[1]:
                    edge = offsets[row] + found
                    edges[0, edge], edges[1, edge], edges[2, edge] = root, first, second
                found += fits
            if not edges.shape[1]:
                offsets[row] = found
        task = claim(queue)


@inner
def _mix(key: uint64, value: uint64) -> uint64:
    key = key * uint64(FIRST_FACTOR)
    return (key ^ (key >> uint64(FOLD))) * uint64(SECOND_FACTOR) + value


@entry
def edge_keys(
    queue: TaskQueue,
    edges: ndarray,
    spans: ndarray,
    sums: ndarray,
    shifts: ndarray,
    sides: ndarray,
    identities: ndarray,
    places: ndarray,
) -> None:
    """`occurrences._keys_without_gaps`."""
    task = claim(queue)
    while task < (edges.shape[1] + ROWS_PER_TASK - 1) // ROWS_PER_TASK:
        first_edge = task * ROWS_PER_TASK
        for edge in range(first_edge, min(first_edge + ROWS_PER_TASK, edges.shape[1])):
            root, first, second = edges[0, edge], edges[1, edge], edges[2, edge]
            identity = first_word = uint64(0)
            for k in range(spans.shape[1]):
                start, end = spans[root, k, 0], spans[root, k, 1]
                # The children cover [a, b) and [c, d), as in `SideBounds`.
                a = b = c = d = end
                if first != _NO_CHILD:
                    a, b = spans[first, k, 0], spans[first, k, 1]
                if second != _NO_CHILD:
                    c, d = spans[second, k, 0], spans[second, k, 1]
                inverted = c < a
                a, b, c, d = min(a, c), min(b, d), max(a, c), max(b, d)
                key = uint64(int(a < b) + int(c < d))
                key = _mix(key, uint64(sums[k, a] - sums[k, start]) * uint64(shifts[k, start]))
                key = _mix(key, uint64(sums[k, c] - sums[k, b]) * uint64(shifts[k, b]))
                key = _mix(key, uint64(sums[k, end] - sums[k, d]) * uint64(shifts[k, d]))
                sides[k, edge] = key
                if k == 0:
                    identity, first_word = key, uint64(start if start < a else b)
                else:
                    identity = _mix(_mix(identity, key), uint64(inverted))
            identities[edge], places[edge] = identity, _mix(identity, first_word)
        task = claim(queue)


@entry
def number_hashes(
    queue: TaskQueue, keys: ndarray, slots: ndarray, numbers: ndarray, firsts: ndarray
) -> None:
    """`ragged.number_keys`, in a hash table. Free `slots` hold -1, and `firsts[-1]` the count."""
    mask, count = uint64(len(slots) - 1), 0
    for row in range(len(keys)):
        slot = (uint64(keys[row]) * uint64(FIRST_FACTOR) >> uint64(32)) & mask
        while slots[slot] >= 0 and keys[slots[slot]] != keys[row]:
            slot = (slot + uint64(1)) & mask
        if slots[slot] >= 0:
            numbers[row] = numbers[slots[slot]]
        else:
            slots[slot], numbers[row], firsts[count] = row, count, row
            count += 1
    firsts[-1] = count
