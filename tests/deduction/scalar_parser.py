"""The paper's abstract algorithm read plainly: one term at a time, with Python numbers.

It takes productions as written, and composes all their children in one inference.
"""

import itertools
import math
from collections import defaultdict
from functools import reduce
from typing import NamedTuple

from tensorparse import DSpan, Terminal, semirings
from tensorparse.structures.precedence import child_fan_outs
from tensorparse.structures.production import Label


class Scalars(NamedTuple):
    lift: object
    plus: object
    times: object


def _best(scores):
    return (sorted(scores, reverse=True) + [-math.inf] * 3)[:3]


def _mean_plus(a, b):
    total = math.exp(a[0]) + math.exp(b[0])
    mean = total and (math.exp(a[0]) * a[1] + math.exp(b[0]) * b[1]) / total
    return math.log(total) if total else -math.inf, mean


_VITERBI = Scalars(float, max, float.__add__)
SEMIRINGS = [
    (semirings.Boolean(), Scalars(lambda w: w > -math.inf, bool.__or__, bool.__and__)),
    (semirings.Counting(), Scalars(lambda w: int(w > -math.inf), int.__add__, int.__mul__)),
    (semirings.Real(), Scalars(math.exp, float.__add__, float.__mul__)),
    (semirings.Log(), Scalars(float, lambda a, b: _mean_plus((a, 0), (b, 0))[0], float.__add__)),
    (semirings.Viterbi(), _VITERBI),
    (semirings.ViterbiDerivation(), _VITERBI),
    (
        semirings.KBest(3),
        Scalars(
            lambda w: _best([w]),
            lambda a, b: _best(a + b),
            lambda a, b: _best(x + y for x in a for y in b),
        ),
    ),
    (
        semirings.Expectation(),
        Scalars(
            lambda w: (w, w if w > -math.inf else 0),
            _mean_plus,
            lambda a, b: (a[0] + b[0], a[1] + b[1]),
        ),
    ),
]


class Reverse(NamedTuple):
    item: tuple


def logic_ct(grammar, text):
    """SetAntSets of every item. A weight among the antecedents is a grammar term."""
    inputs = [d for d, side in enumerate(text) if side is not None]
    sets, items = defaultdict(set), defaultdict(set)
    for d in inputs:
        for i, word in enumerate(text[d].split()):
            spans = tuple(DSpan((i, i + 1)) if k == d else DSpan() for k in inputs)
            sets[Terminal(d, word), spans].add(())
            items[Terminal(d, word)].add(spans)
    while True:
        before = sum(map(len, sets.values()))
        for term in enumerate(zip(grammar.table, grammar.log_weights.tolist(), strict=True)):
            production = term[1][0]
            names = {
                index: child
                if isinstance(child, Terminal)
                else Label(child, child_fan_outs(production.arrays, index))
                for index, child in enumerate(production.children, 1)
                if not isinstance(child, Terminal) or child.component in inputs
            }
            for chosen in itertools.product(*(list(items[name]) for name in names.values())):
                children = dict(zip(names, chosen, strict=True))
                spans = tuple(
                    _arrange(production.arrays[d], {i: s[k] for i, s in children.items()})
                    for k, d in enumerate(inputs)
                )
                if None not in spans:
                    antecedents = tuple(zip(names.values(), chosen, strict=True))
                    sets[production.label, spans].add((Term(term[0], term[1][1]), *antecedents))
                    items[production.label].add(spans)
        if before == sum(map(len, sets.values())):
            start = Label(grammar.start, tuple(int(name is not None) for name in grammar.start))
            return sets, (start, tuple(DSpan((0, len(text[d].split()))) for d in inputs))


class Term(NamedTuple):
    production: int
    log_weight: float


def _arrange(array, children):
    """The parent's d-span if the children's intervals lie as `array` says, else None."""
    laid = sorted((*interval, index) for index, s in children.items() for interval in s.intervals)
    if any(a[1] > b[0] for a, b in itertools.pairwise(laid)):
        return None
    pieces = []
    for n, (begin, _, index) in enumerate(laid):
        if n == 0 or begin > laid[n - 1][1]:
            pieces.append(())
        pieces[-1] += (index,)
    return sum(children.values(), DSpan()) if tuple(pieces) == array else None


def logic_cr(grammar, text):
    forward, goal = logic_ct(grammar, text)
    sets = defaultdict(set, forward)
    sets[Reverse(goal)].add(())
    for (label, parent), antecedent_sets in forward.items():
        for number, antecedents in enumerate(antecedent_sets):
            for position in range(1, len(antecedents)):
                siblings = antecedents[1:position] + antecedents[position + 1 :]
                spans = parent
                for _, sibling in siblings:
                    spans = tuple(whole - part for whole, part in zip(spans, sibling, strict=True))
                # Two equal children make two inferences, which a term of weight 1 keeps apart.
                marker = Term((label, number, position), 0.0)
                sets[Reverse((antecedents[position][0], spans))].add(
                    (Reverse((label, parent)), antecedents[0], marker, *siblings)
                )
    return sets, goal


def logic_a(grammar, text):
    """The goal's antecedent sets are all the sets of links that cover the input once."""
    sets, _ = logic_ct(grammar, text)
    links = [item for item in sets if isinstance(item[0], Label)]
    words = sorted((d, i) for d, side in enumerate(text) for i in range(len(side.split())))

    def covered(link):
        return [(d, i) for d, s in enumerate(link[1]) for b, e in s.intervals for i in range(b, e)]

    for size in range(len(words) + 1):
        for chosen in itertools.combinations(links, size):
            if sorted(word for link in chosen for word in covered(link)) == words:
                sets["cover"].add(chosen)
    return sets, "cover"


def value(sets, item, scalars, known):
    """V(y) = ⊕ over SetAntSet(y) of ⊗ over the antecedents."""
    if isinstance(item, Term):
        return scalars.lift(item.log_weight)
    if item not in known:
        products = [
            reduce(scalars.times, (value(sets, x, scalars, known) for x in xs), scalars.lift(0.0))
            for xs in sets.get(item, ())
        ]
        known[item] = reduce(scalars.plus, products, scalars.lift(-math.inf))
    return known[item]
