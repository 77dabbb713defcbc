"""The sums of a span CRF in fused loops. `dense.span_chart` computes the same, and explains how.

The lanes run along the labels at first, and then along a span's splits. For that a table by start
is `[start, width - 1]`, and one by end is `[end - 1, start]`, with zeros past each row's last span.
"""

import math
from typing import Any

import numpy as np

from tensorparse.dense.buffers import NUMPY_TYPES
from tensorparse.dense.fused import vectors as v
from tensorparse.dense.fused.arena import Arena, NumberFormat, lane_choices
from tensorparse.dense.fused.compiler import (
    Pointer,
    claim,
    entry,
    flush_denormals,
    inner,
    restore_denormals,
    stopped,
)
from tensorparse.dense.fused.products import clear
from tensorparse.dense.fused.records import record_type
from tensorparse.dense.fused.scores import clear_counts, lift_labels
from tensorparse.dense.fused.tensors import BRIEF_WORK, LoopArguments, sum_product
from tensorparse.dense.fused.threads import TaskQueue, share, thread_count
from tensorparse.dense.guard import LARGEST_EXPONENT
from tensorparse.dense.request import Request, ScaledSums
from tensorparse.tensors.memory import require_memory

#: Inputs are padded to `words`. A table has rows of `stride`, and is `size` long. `factors` has
#: `width` places for each place in a table. The names after `width` are places in the arena.
SPAN_TABLES = record_type(
    "words labels stride size width "
    "by_start by_end marginals_by_start marginals_by_end label_sums split_sums terms factors",
    "largest_exponent exact_exponents",
)
# What the exponential of a score costs, in multiply-adds.
_WORK_PER_SCORE = 20


def span_sums(request: Request) -> ScaledSums:
    (scores,), batch = request.scores, len(request.lengths)
    numbers = NumberFormat(sum_product(request), scores.dtype, lane_choices(scores.dtype)[-1])
    threads = thread_count(batch)
    words = scores.shape[1] - 1
    labels = scores.shape[3]
    tables, size = _lay_out(words, labels, numbers)
    values = numbers.parts * (threads * size + batch * scores[0].numel() * len(request.wanted))
    require_memory(values * scores.element_size(), scores.device, f"the chart for {words} words")
    given = LoopArguments(request, numbers)

    def work(queue: TaskQueue) -> None:
        # Two tables of exponents, and those of one span's splits.
        exponents = np.zeros((3, tables["size"][0]), NUMPY_TYPES[scores.dtype])
        _fill_span_charts(
            queue,
            Arena(numbers, size, tempered=request.tempered),
            tables,
            tuple(map(Pointer, exponents)),
            given.records,
            given.lengths,
            given.results,
        )

    one_input = words**2 * (words + _WORK_PER_SCORE * labels)
    share(work, threads, brief=batch * one_input < BRIEF_WORK)
    return given.sums()


def _lay_out(words: int, labels: int, numbers: NumberFormat) -> tuple[np.ndarray, int]:
    """The record of the tables, and the size of the arena."""
    lanes = numbers.lanes
    stride = math.ceil(words / lanes + 1) * lanes
    width = math.ceil(labels / lanes) * lanes
    size = words * stride
    places = range(0, 8 * size, size)
    constants = LARGEST_EXPONENT, numbers.range.exact_exponents
    tables = np.array([(words, labels, stride, size, width, *places, *constants)], SPAN_TABLES)
    return tables, places[-1] + size * width


@entry
def _fill_span_charts(
    queue: Any,
    arena: Any,
    layouts: Any,
    exponents: Any,
    arguments: Any,
    lengths: Any,
    results: Any,
) -> None:
    state = flush_denormals()
    tables, argument, sentence = layouts[0], arguments[0], claim(queue)
    while sentence < len(results):
        n, result = lengths[sentence, 0], results[sentence]
        clear(arena, tables.by_start, 4 * tables.size)
        _sum_labels(arena, tables, exponents[0], argument, sentence, n)
        highest = -math.inf
        for width in range(1, n + 1):
            for start in range(0 if stopped(queue) else n - width + 1):
                highest = max(highest, _compose(arena, tables, exponents, start, width))

        total = v.splat(arena, tables.by_start + max(n - 1, 0))
        result.total = v.first_value(arena, total)
        result.tangent = v.first_tangent(arena, total)
        result.exponent = exponents[0][n - 1] if result.total > 0 else 0.0
        if max(highest, -result.exponent) > tables.exact_exponents:
            result.error = math.inf
        if argument.counts:
            clear_counts(arena, argument, sentence)
        if argument.counts and result.total > 0:
            v.store_first(arena, tables.marginals_by_start + n - 1, v.constant(arena, 1.0))
            for width in range(n, 0, -1):
                for start in range(0 if stopped(queue) else n - width + 1):
                    _reverse(arena, tables, exponents, start, width)
            _write_counts(arena, tables, argument, sentence, n)
        sentence = claim(queue)
    restore_denormals(state)


@inner
def _sum_labels(
    arena: Any, tables: Any, exponents: Any, argument: Any, sentence: int, n: int
) -> None:
    """Make each span's factors and their sum, and start its exponent at that of their scale."""
    for start in range(n):
        for end in range(start + 1, n + 1):
            own = start * tables.stride + end - start - 1
            place = start * (tables.words + 1) + end
            factors = tables.factors + own * tables.width
            exponent = lift_labels(arena, tables, argument, sentence, place, tables.labels, factors)
            exponents[own] = exponent
            sums = v.zero(arena)
            for label in range(0, tables.labels, v.lanes(arena)):
                sums = v.plus(arena, sums, v.load(arena, factors + label))
            v.store_first(arena, tables.label_sums + own, v.total(arena, sums))


@inner
def _compose(arena: Any, tables: Any, exponents: Any, start: int, width: int) -> float:
    """Fill one span's item, and return its exponent."""
    own = start * tables.stride + width - 1
    mirror = (start + width - 1) * tables.stride + start
    value = v.splat(arena, tables.label_sums + own)
    exponent = exponents[0][own]
    if width > 1 and exponent > -math.inf:
        exponent += _list_terms(arena, tables, exponents, start, width)
        sums = v.zero(arena)
        for split in range(0, width - 1, v.lanes(arena)):
            sums = v.plus(arena, sums, v.load(arena, tables.terms + split))
        sums = v.total(arena, sums)
        v.store_first(arena, tables.split_sums + own, sums)
        value = v.times(arena, value, sums)
    if exponent > -math.inf:
        shift = v.exponent_above(arena, v.first_value(arena, value))
        value = v.times(arena, value, v.power(arena, -shift))
        v.store_first(arena, tables.by_start + own, value)
        v.store_first(arena, tables.by_end + mirror, value)
        exponent += shift
    exponents[0][own] = exponents[1][mirror] = exponent
    return exponent


@inner
def _list_terms(arena: Any, tables: Any, exponents: Any, start: int, width: int) -> float:
    """Write the products of a span's children, and return the exponent of their scale."""
    by_start, by_end, of_splits = exponents
    lefts = start * tables.stride
    rights = (start + width - 1) * tables.stride + start + 1
    largest = by_start[lefts] + by_end[rights]
    for split in range(width - 1):
        own = of_splits[split] = by_start[lefts + split] + by_end[rights + split]
        largest = own if own > largest else largest
    for split in range(0, width - 1, v.lanes(arena)):
        left = v.load(arena, tables.by_start + lefts + split)
        right = v.load(arena, tables.by_end + rights + split)
        weights = v.powers_under(arena, of_splits, split, largest)
        v.store(arena, tables.terms + split, v.times(arena, v.times(arena, left, right), weights))
    return largest


@inner
def _reverse(arena: Any, tables: Any, exponents: Any, start: int, width: int) -> None:
    """Complete a span's marginal in the table by start, and hand it on to the children."""
    lefts = start * tables.stride
    rights = (start + width - 1) * tables.stride + start + 1
    own = lefts + width - 1
    as_left = v.splat(arena, tables.marginals_by_start + own)
    marginal = v.plus(arena, as_left, v.splat(arena, tables.marginals_by_end + rights - 1))
    v.store_first(arena, tables.marginals_by_start + own, marginal)
    if width > 1 and v.any_alive(arena, marginal):
        _list_terms(arena, tables, exponents, start, width)
        share = v.times(arena, marginal, v.inverse(arena, v.splat(arena, tables.split_sums + own)))
        for split in range(0, width - 1, v.lanes(arena)):
            terms = v.load(arena, tables.terms + split)
            v.add_product(arena, tables.marginals_by_start + lefts + split, terms, share)
            v.add_product(arena, tables.marginals_by_end + rights + split, terms, share)


@inner
def _write_counts(arena: Any, tables: Any, argument: Any, sentence: int, n: int) -> None:
    for start in range(n):
        for end in range(start + 1, n + 1):
            own = start * tables.stride + end - start - 1
            place = start * (tables.words + 1) + end
            marginal = v.splat(arena, tables.marginals_by_start + own)
            if not v.any_alive(arena, marginal):
                continue
            inverse = v.inverse(arena, v.splat(arena, tables.label_sums + own))
            share = v.times(arena, marginal, inverse)
            at = sentence * argument.size + place * tables.labels
            for label in range(0, tables.labels, v.lanes(arena)):
                factors = v.load(arena, tables.factors + own * tables.width + label)
                counts = v.where_counted(arena, v.times(arena, factors, share), factors)
                left_over = tables.labels - label
                v.write_counts(
                    arena, argument.counts, argument.tangents, at + label, left_over, counts
                )
