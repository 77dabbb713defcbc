"""The descent through a chart in fused loops. `dense.general.top_down` computes the same.

The stacks of all the derivations of one input are linked lists in one pool of `links`.
"""

import math
from typing import Any

from tensorparse.dense.fused import vectors as v
from tensorparse.dense.fused.compiler import claim, entry, inner, pointer_like, stopped
from tensorparse.dense.fused.records import record_type
from tensorparse.dense.fused.splits import list_splits

#: How to expand the items of one rule's parent kind. A rule's only child counts as its right one.
#: Its table is at the address `scores`, and the `_step`s lead along that.
EXPANSION = record_type(
    "first_item items labels two_children same_labels left_choices right_choices "
    "expands_left expands_right scores input_step parent_step left_step right_step"
)
#: One split of one rule: its children's first items, and its first option.
COLUMN = record_type("rule left right first")
#: The last inference of a partial derivation, which came from `source` one step before.
HYPOTHESIS = record_type("source rule parent left right stack", "loss")
LINK = record_type("item below")


@entry
def descend_charts(
    queue: Any,
    arena: Any,
    lists: Any,
    rules: Any,
    expansions: Any,
    like_scores: Any,
    charts: Any,
    roots: Any,
    draws: Any,
    options: Any,
    columns: Any,
    history: Any,
    heap: Any,
    links: Any,
    goals: Any,
    losses: Any,
    inferences: Any,
) -> None:
    """Fill in `goals`, `losses` and `inferences`: with samples if there are `draws`."""
    k, sentence = roots.shape[1], claim(queue)
    while sentence < len(roots):
        for own in range(k):
            links[own].item, links[own].below = roots[sentence, own], -1
            history[0, own].stack = own if roots[sentence, own] >= 0 else -1
            history[0, own].loss = losses[sentence, own]
        step, used, growing = 0, k, True
        while growing and step < len(history) - 1 and not stopped(queue):
            old, new = history[step], history[step + 1]
            for own in range(k):
                new[own].loss, heap[own] = math.inf, own
            for own in range(k):
                loss, stack = old[own].loss, old[own].stack
                if loss < math.inf and stack < 0:
                    place = own if len(draws) else heap[0]
                    if loss < new[place].loss:
                        new[place].source, new[place].rule, new[place].loss = own, -1, loss
                        _sift(new, heap, 0 if len(draws) else k)
                elif loss < math.inf:
                    chart, item = charts[sentence], links[stack].item
                    count = _list_options(
                        lists,
                        rules,
                        expansions,
                        like_scores,
                        chart,
                        sentence,
                        item,
                        options,
                        columns,
                    )
                    best = _largest(arena, options, count)
                    if len(draws) and best > -math.inf:
                        option = _draw(arena, options, count, best, draws[sentence, own, step])
                        _choose(new[own], expansions, columns, option, own, loss)
                    for option in range(0 if len(draws) else count):
                        total = loss + (best - options[option])
                        if total < new[heap[0]].loss:
                            _choose(new[heap[0]], expansions, columns, option, own, total)
                            _sift(new, heap, k)
            growing = False
            for own in range(k):
                if new[own].loss < math.inf:
                    stack = old[new[own].source].stack
                    used = _push_children(new[own], stack, expansions, links, used)
                    growing |= new[own].stack >= 0
            step += 1

        for own in range(k):
            losses[sentence, own], source = history[step, own].loss, own
            for back in range(step if losses[sentence, own] < math.inf else 0, 0, -1):
                last, to = history[back, source], inferences[sentence, own, back - 1]
                if last.rule >= 0:
                    to[0], to[1], to[2], to[3] = last.rule, last.parent, last.left, last.right
                source = last.source
            goals[sentence, own] = source
        sentence = claim(queue)


@inner
def _list_options(
    lists: Any,
    rules: Any,
    expansions: Any,
    like_scores: Any,
    chart: Any,
    sentence: int,
    item: int,
    options: Any,
    columns: Any,
) -> int:
    """Score every expansion of an item, and say how many there are."""
    count = column = 0
    for number in range(len(expansions)):
        rule, own = rules[number], expansions[number]
        if not 0 <= item - own.first_item < own.items:
            continue
        slot, label = divmod(item - own.first_item, own.labels)
        table = pointer_like(like_scores, own.scores)
        right_step = own.right_step
        choices = own.right_choices
        for split in range(list_splits(lists, rule, slot)):
            same = label * own.same_labels
            left = rule.left.first_item + lists.lefts[split] * rule.left.labels + same
            right = rule.right.first_item + lists.rights[split] * rule.right.labels + same
            to = columns[column]
            to.rule, to.left, to.right, to.first = number, left, right, count
            column += 1
            rights = pointer_like(options, chart.ctypes.data + 8 * right)
            for b in range(own.left_choices):
                first = chart[left + b] if own.two_children else 0.0
                row = sentence * own.input_step + label * own.parent_step + b * own.left_step
                for c in range(choices):
                    options[count + c] = first + rights[c] + table[row + c * right_step]
                count += choices
    columns[column].first = count
    return count


@inner
def _largest(arena: Any, options: Any, count: int) -> float:
    best = v.no_values(arena)
    for at in range(0, count, v.lanes(arena)):
        scores = v.read_scores(arena, v.address_of(arena, options), at, count - at)
        best = v.larger_values(arena, best, scores)
    return v.largest_lane(arena, best)


@inner
def _draw(arena: Any, options: Any, count: int, best: float, uniform: float) -> int:
    """Choose an option in proportion to its weight. The weights replace the scores."""
    sums, address = v.zero(arena), v.address_of(arena, options)
    for at in range(0, count, v.lanes(arena)):
        scores = v.read_scores(arena, address, at, count - at)
        weights = v.factors_of(arena, scores, best, 0.0, 0, 0, 0)
        v.write_counts(arena, address, 0, at, count - at, weights)
        sums = v.plus(arena, sums, weights)
    rest = (1 - uniform) * v.first_value(arena, v.total(arena, sums))
    chosen = 0
    for option in range(count):
        if options[option] > 0:
            rest, chosen = rest - options[option], option
            if rest <= 0:
                break
    return chosen


@inner
def _choose(
    hypothesis: Any, expansions: Any, columns: Any, option: int, source: int, loss: float
) -> None:
    number = 0
    while columns[number + 1].first <= option:
        number += 1
    column = columns[number]
    b, c = divmod(option - column.first, expansions[column.rule].right_choices)
    hypothesis.source, hypothesis.rule, hypothesis.loss = source, column.rule, loss
    if expansions[column.rule].two_children:
        hypothesis.left = column.left + b
        hypothesis.right = column.right + c
    else:
        hypothesis.left, hypothesis.right = column.right + c, -1


@inner
def _sift(hypotheses: Any, heap: Any, size: int) -> None:
    """Bring the worst hypothesis to the top of the heap again, after the top has improved."""
    parent = 0
    while 2 * parent + 1 < size:
        child = 2 * parent + 1
        if child + 1 < size and hypotheses[heap[child + 1]].loss > hypotheses[heap[child]].loss:
            child += 1
        if hypotheses[heap[child]].loss <= hypotheses[heap[parent]].loss:
            break
        heap[parent], heap[child], parent = heap[child], heap[parent], child


@inner
def _push_children(hypothesis: Any, stack: int, expansions: Any, links: Any, used: int) -> int:
    """Replace the top of a stack by its children. Returns how many links are now in use."""
    if hypothesis.rule >= 0:
        hypothesis.parent, stack = links[stack].item, links[stack].below
        if expansions[hypothesis.rule].expands_right:
            links[used].item, links[used].below = hypothesis.right, stack
            stack, used = used, used + 1
        if expansions[hypothesis.rule].expands_left:
            links[used].item, links[used].below = hypothesis.left, stack
            stack, used = used, used + 1
    hypothesis.stack = stack
    return used
