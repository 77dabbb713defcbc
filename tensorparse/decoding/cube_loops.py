"""A round of `Cube` as a loop for a CPU, which takes one cell at a time through all the axes.

It serves one language model. It ranks as the tensors do, and so keeps the same candidates. A
candidate carries only the state of the piece that it is writing. If the output has gaps, the states
of the earlier pieces are looked up at the end, on the axes where they were finished.

Importing this module imports Numba, so it is imported only once `use_fused` has said yes.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray, uint64

from tensorparse.decoding.beams import MIX, STEEPNESS
from tensorparse.decoding.survivors import NO_ITEM
from tensorparse.dense.fused import compiler
from tensorparse.dense.fused.compiler import entry, inner
from tensorparse.dense.fused.threads import TaskQueue
from tensorparse.formats.arpa import BEGIN
from tensorparse.ngrams.fused_loops import JoinTables, append_pieces
from tensorparse.ngrams.states import BOUNDARY_BITS, EMPTY

# Numba supplies the first argument of an intrinsic, which a type checker cannot know.
claim: Any = compiler.claim

#: A sort key has a candidate's row under the bits of its distance from the best.
_ROW = 2**32 - 1
#: The bits of the float32 2 ** -10.
_SMALL_DEFICIT = (127 - 10) << 23
_FREE = -1


class EdgeTables(NamedTuple):
    """What stays the same throughout a search. The names are those of `Cube` and its parts."""

    weights: ndarray
    children: ndarray
    begins: ndarray
    lists: ndarray
    offsets: ndarray
    rule_scores: ndarray
    openings: ndarray
    places: ndarray
    """For each step and rule, as in `OutputSteps`. So are the next three."""
    sources: ndarray
    targets: ndarray
    """A rule that has no more steps stays on its last target."""
    phrases: ndarray
    model_weight: float
    begin_state: int
    begin_score: float


class ItemTables(NamedTuple):
    """The items so far, as `Cube` holds them."""

    first: ndarray
    best: ndarray
    remaining: ndarray
    scores: ndarray
    states: ndarray


class CellTasks(NamedTuple):
    """The cells of a round. The loop writes the last two columns."""

    first_edges: ndarray
    last_edges: ndarray
    quotas: ndarray
    first_rows: ndarray
    """Where each cell's results go. There is room for its quota."""
    sizes: ndarray
    overflowed: ndarray


class KeptRows(NamedTuple):
    """The fields of `CubeCandidates`, and how many rows before each one its class starts."""

    edge: ndarray
    rule: ndarray
    score: ndarray
    children: ndarray
    states: ndarray
    distances: ndarray


class CubeScratch(NamedTuple):
    """One thread's room for the candidates of a cell. The first six have a row for each axis."""

    edge: ndarray
    rule: ndarray
    score: ndarray
    state: ndarray
    item: ndarray
    """The child's item that was chosen on this axis."""
    parent: ndarray
    """The candidate of the axis before."""
    pieces: ndarray
    """Two rows: the state of the child's item, and that of the phrase after it."""
    gains: ndarray
    keys: ndarray
    buckets: ndarray
    slots: ndarray
    """Four times as long as the others."""


@entry
def fill_cells(
    queue: TaskQueue,
    edges: EdgeTables,
    items: ItemTables,
    model: JoinTables,
    memo: ndarray,
    cells: CellTasks,
    own: CubeScratch,
    best_only: bool,
    results: KeptRows,
) -> None:
    """The axes of a cell's cube are its edges, their rules, and then the rules' steps."""
    cell, last_axis = claim(queue), len(edges.places) + 1
    while cell < len(cells.quotas):
        quota = cells.quotas[cell]
        count = _usable_edges(edges, items, cells.first_edges[cell], cells.last_edges[cell], own)
        overflowed = False
        for axis in range(last_axis + 1):
            overflowed |= count > quota
            kept = own.keys[: min(count, quota)]
            _rank(own.score[axis, :count], quota, own.keys, own.buckets, own.slots)
            if axis == last_axis:
                start = cells.first_rows[cell]
                cells.sizes[cell] = _recombine(edges, items, own, kept, best_only, results, start)
                break
            if axis == 0:
                count, cut_off = _choose_rules(edges, own, kept, quota)
            else:
                count, cut_off = _choose_items(edges, items, own, axis, kept, quota)
            overflowed |= cut_off
            states, scores = own.state[axis + 1, :count], own.score[axis + 1]
            for piece in range(2 if axis else 1):
                append_pieces(model, memo, states, own.pieces[piece], own.gains)
            for row in range(count):
                scores[row] += edges.model_weight * own.gains[row]
        cells.overflowed[cell] = overflowed
        cell = claim(queue)


@inner
def _usable_edges(
    edges: EdgeTables, items: ItemTables, first: int, last: int, own: CubeScratch
) -> int:
    """Put the edges whose children all have items on the first axis. Returns how many."""
    numbers, scores = own.edge[0], own.score[0]
    for row in range(last - first):
        scores[row] = edges.weights[uint64(first + row)]
    for place in range(edges.children.shape[1]):
        for row in range(last - first):
            scores[row] += items.best[uint64(edges.children[uint64(first + row), place])]
    count = 0
    for row in range(last - first):
        numbers[uint64(count)], scores[uint64(count)] = first + row, scores[row]
        count += scores[row] > -np.inf
    return count


@inner
def _rank(scores: ndarray, quota: int, keys: ndarray, buckets: ndarray, starts: ndarray) -> None:
    """`Beams.best`: let the first `quota` keys hold the rows of the best scores, in order.

    A deficit d goes to a bucket by d / (d + the deficits' geometric mean), which leaves little for
    an insertion sort to do.
    """
    count, best, sum_of_bits = len(scores), -np.inf, 0
    for row in range(count):
        best = max(best, scores[row])
    for row in range(count):
        sum_of_bits += max(int(np.float32(best - scores[row]).view(np.int32)), _SMALL_DEFICIT)
    # A float's bits are about its logarithm, so their mean gives the geometric mean.
    middle = np.int32(sum_of_bits // max(count, 1)).view(np.float32)
    last_bucket = 2 * count
    for row in range(count):
        share = middle / (np.float32(best - scores[row]) + middle)
        buckets[row] = last_bucket - np.int32(share * np.float32(last_bucket))

    # A counting sort by bucket. Only the buckets that hold the first `quota` rows are `wanted`.
    for bucket in range(last_bucket + 2):
        starts[bucket] = 0
    for row in range(count):
        starts[uint64(buckets[row] + 1)] += 1
    total, wanted = 0, count
    for bucket in range(last_bucket + 2):
        total += starts[bucket]
        starts[bucket] = total
        wanted = min(wanted, total if total >= quota else count)
    for row in range(count):
        own, deficit = uint64(buckets[row]), np.float32(abs(best - scores[row]))
        keys[uint64(starts[own])] = np.int64(deficit.view(np.int32)) << 32 | row
        starts[own] += 1

    # The insertion sort.
    for place in range(1, wanted):
        key = keys[place]
        while place > 0 and keys[uint64(place - 1)] > key:
            keys[uint64(place)] = keys[uint64(place - 1)]
            place -= 1
        keys[uint64(place)] = key


@inner
def _tries(size: int, quota: int, rank: int) -> int:
    """As in `Beams.extend`."""
    return min(size, int(np.ceil(quota / ((rank + 1) * STEEPNESS))))


@inner
def _choose_rules(
    edges: EdgeTables, own: CubeScratch, kept: ndarray, quota: int
) -> tuple[int, bool]:
    """The number of new candidates, and whether any rule was left untried.

    A new state is that of no words, or `<s>`, and the rule's opening is to be joined on to it.
    """
    count, cut_off = 0, False
    for rank in range(len(kept)):
        row = uint64(kept[rank] & _ROW)
        edge, score = uint64(own.edge[0, row]), own.score[0, row]
        start, end = edges.offsets[edges.lists[edge]], edges.offsets[edges.lists[edge] + 1]
        tried, ceiling = _tries(end - start, quota, rank), edges.rule_scores[start]
        cut_off |= tried < end - start
        for choice in range(tried):
            at, rule = uint64(count + choice), uint64(start + choice)
            own.edge[1, at], own.rule[1, at] = edge, rule
            own.score[1, at] = edges.rule_scores[rule] - ceiling + score
            own.pieces[0, at] = opening = edges.openings[rule, 0]
            lacking = edges.begins[edge] and opening >> (BOUNDARY_BITS + 1) != 1 + BEGIN
            own.state[1, at] = edges.begin_state if lacking else EMPTY
            own.gains[at] = edges.begin_score if lacking else 0.0
        count += tried
    return count, cut_off


@inner
def _choose_items(
    edges: EdgeTables, items: ItemTables, own: CubeScratch, axis: int, kept: ndarray, quota: int
) -> tuple[int, bool]:
    """As `_choose_rules`, for the child of a step. Its item and a phrase are to be joined on."""
    count, cut_off = 0, False
    step, old, new = uint64(axis - 1), uint64(axis), uint64(axis + 1)
    has_gaps = edges.openings.shape[1] > 1
    for rank in range(len(kept)):
        row = uint64(kept[rank] & _ROW)
        edge, rule = uint64(own.edge[old, row]), uint64(own.rule[old, row])
        place, phrase = edges.places[step, rule], edges.phrases[step, rule]
        # A rule that has no more steps takes NO_ITEM, which is 0.
        cell = edges.children[edge, uint64(max(place, 0))] * (place >= 0)
        start = uint64(items.first[uint64(cell)])
        choices, source, state = items.remaining[start], uint64(0), own.state[old, row]
        if has_gaps:
            source, target = uint64(edges.sources[step, rule]), edges.targets[step, rule]
            if target > (edges.targets[axis - 2, rule] if axis > 1 else 0):
                state = edges.openings[rule, target]
            if source > 0:
                start, choices = uint64(_chosen_item(edges, own, axis, row, place)), 1
        tried = _tries(choices, quota, rank)
        cut_off |= tried < choices
        score, ceiling = own.score[old, row], items.scores[start]
        for choice in range(tried):
            at, item = uint64(count + choice), start + uint64(choice)
            own.edge[new, at], own.rule[new, at] = edge, rule
            own.item[new, at], own.parent[new, at] = item, row
            own.score[new, at] = score + (items.scores[item] - ceiling)
            own.state[new, at], own.gains[at] = state, 0.0
            own.pieces[0, at], own.pieces[1, at] = items.states[item, source], phrase
        count += tried
    return count, cut_off


@inner
def _chosen_item(edges: EdgeTables, own: CubeScratch, axis: int, row: uint64, place: int) -> int:
    """The item that a candidate of `axis` has already chosen for the child at `place`."""
    rule, ancestor = own.rule[axis, row], np.int64(row)
    while edges.places[axis - 2, rule] != place:
        ancestor = own.parent[axis, ancestor]
        axis -= 1
    return own.item[axis, ancestor]


@inner
def _write_states(
    edges: EdgeTables, own: CubeScratch, row: int, states: ndarray, to: int
) -> np.int64:
    """Write the state of each piece of a finished candidate in `states[to]`. Returns a digest."""
    last_axis = len(edges.places) + 1
    rule, pieces = own.rule[last_axis, row], states.shape[1]
    for piece in range(pieces):
        states[to, piece] = edges.openings[rule, piece]
    for axis in range(last_axis, 0, -1):
        target = edges.targets[axis - 2, rule] if axis > 1 else 0
        if axis == last_axis or target < edges.targets[axis - 1, rule]:
            states[to, target] = own.state[axis, row]
        if axis > 1:
            row = own.parent[axis, row]
    digest = uint64(0)
    for piece in range(pieces):
        digest = digest * uint64(MIX) + uint64(states[to, piece])
    return np.int64(digest)


@inner
def _are_equal(states: ndarray, one: int, other: int) -> bool:
    equal = True
    for piece in range(states.shape[1]):
        equal &= states[one, piece] == states[other, piece]
    return equal


@inner
def _recombine(
    edges: EdgeTables,
    items: ItemTables,
    own: CubeScratch,
    kept: ndarray,
    best_only: bool,
    results: KeptRows,
    start: int,
) -> int:
    """Write the kept candidates from `start` on, or the best of each class. Returns how many."""
    steps, to = len(edges.places), start
    # A hash table of the classes' first rows.
    slots, size = own.slots, 2
    while size < 2 * len(kept):
        size *= 2
    for place in range(size):
        slots[place] = _FREE
    for rank in range(len(kept)):
        row = kept[rank] & _ROW
        if results.states.shape[1] > 1:
            digest = _write_states(edges, own, row, results.states, to)
        else:
            digest = results.states[to, 0] = own.state[steps + 1, row]
        slot = np.int64(uint64(digest ^ (digest >> 31)) * uint64(MIX) >> uint64(32)) & (size - 1)
        while slots[slot] != _FREE and not _are_equal(results.states, slots[slot], to):
            slot = (slot + 1) & (size - 1)
        if slots[slot] == _FREE:
            slots[slot] = to
        elif best_only:
            continue
        edge, rule = own.edge[steps + 1, row], own.rule[steps + 1, row]
        results.edge[to], results.rule[to] = edge, rule
        results.score[to] = own.score[steps + 1, row]
        results.distances[to] = to - slots[slot]
        # A child that adds nothing to this output is in no step, and keeps its best item.
        for place in range(edges.children.shape[1]):
            results.children[to, place] = items.first[edges.children[edge, place]]
        results.children[to, -1] = NO_ITEM
        for step in range(steps - 1, -1, -1):
            results.children[to, edges.places[step, rule]] = own.item[step + 2, row]
            row = own.parent[step + 2, row]
        to += 1
    return to - start
