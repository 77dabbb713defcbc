"""A parser of one input in plain Python, which shares nothing with the package's.

A lattice is parsed one path at a time. Productions are taken as written, and every choice of their
children is tried. Sums are found by iterating from zero.
"""

import itertools
import math
from collections import defaultdict
from typing import NamedTuple

import tensorparse as tp
from tensorparse import Multitree, Terminal
from tensorparse.structures.precedence import child_fan_outs
from tensorparse.structures.production import COPY
from tests.combinations.draws import lexical_score

ROOT = "root"


class Undecided(Exception):
    """The input is too large for this parser, or a sum converges too slowly."""


class Path(NamedTuple):
    words: list
    arcs: list  # the number of each word
    nodes: list  # at each boundary between words
    log_weight: float


class Item(NamedTuple):
    label: object  # a word, or a link with its fan-outs
    spans: tuple  # for each input, a tuple of intervals
    heads: tuple
    paths: int  # which choice of paths it lies on


class Edge(NamedTuple):
    tails: tuple
    rule: int | None = None
    extra: float = 0.0  # the log weight beyond the production's


def paths_of(side):
    if not isinstance(side, tp.Lattice):
        return [Path(side, list(range(len(side))), list(range(len(side) + 1)), 0.0)]

    def walk(node):
        if node == side.final:
            yield ()
        for number, arc in enumerate(side.arcs):
            if arc.start == node:
                yield from ((number, *rest) for rest in walk(arc.end))

    paths = []
    for numbers in walk(0):
        arcs = [n for n in numbers if side.arcs[n].word]
        nodes = [0, *(side.arcs[n].end for n in arcs[:-1]), side.final] if arcs else [0]
        weight = sum(side.log_weights[n].item() for n in numbers)
        paths.append(Path([side.arcs[n].word for n in arcs], arcs, nodes, weight))
    return paths


def words_in(intervals):
    return {word for begin, end in intervals for word in range(begin, end)}


def proper(item):
    return all(a[1] < b[0] for spans in item.spans for a, b in itertools.pairwise(spans))


class PlainParse:
    """The derivations of a draw of one input: `edges[item]` lists the item's inferences."""

    def __init__(self, draw, likely=None):
        self.draw, self.likely, self.productions = draw, likely, list(draw.grammar.table)
        (text,) = draw.texts
        self.paths = list(itertools.product(*(paths_of(text[d]) for d in draw.inputs)))
        self.edges, self.work = defaultdict(set, {ROOT: set()}), 0
        for number in range(len(self.paths)):
            items = self._derive(number)
            self._add_goals(number, items)
        self.order = self._useful()
        self.edges = {item: list(self.edges[item]) for item in self.order}

    def _derive(self, number):
        by_label = defaultdict(list)
        for place, (d, path) in enumerate(zip(self.draw.inputs, self.paths[number], strict=True)):
            for i, word in enumerate(path.words):
                here = [k == place for k in range(len(self.draw.inputs))]
                spans = tuple(((i, i + 1),) * own for own in here)
                heads = tuple(path.arcs[i] if own and self.draw.heads else -1 for own in here)
                item = Item(Terminal(d, word), spans, heads, number)
                self.edges[item].add(Edge(()))
                by_label[item.label].append(item)
                by_label[Terminal(d, COPY)].append(item)
        tried, size = set(), None
        while size != (size := len(tried)) or not tried:
            tried.add(None)
            for rule, production in enumerate(self.productions):
                options = [
                    (by_label[child] if child.component in self.draw.inputs else [None])
                    if isinstance(child, Terminal)
                    else by_label[child, child_fan_outs(production.arrays, k)]
                    for k, child in enumerate(production.children, 1)
                ]
                self.work += math.prod(map(len, options))
                if self.work > 40_000:
                    raise Undecided
                for children in itertools.product(*options):
                    if (rule, children) not in tried:
                        tried.add((rule, children))
                        for item, edge in self._apply(rule, children, number):
                            if item not in self.edges:
                                by_label[item.label].append(item)
                            self.edges[item].add(edge)
        labels = [label for label in by_label if not isinstance(label, Terminal)]
        return [item for label in labels for item in by_label[label]]

    def _apply(self, rule, children, number):
        draw, production = self.draw, self.productions[rule]
        layouts = [
            self._arrange(production.arrays[d], children, place, self.paths[number][place])
            for place, d in enumerate(draw.inputs)
        ]
        heads, dependents = self._heads(rule, children)
        extra = lexical_score(rule, heads, dependents) if draw.heads and len(children) == 2 else 0.0
        for spans in itertools.product(*layouts):
            item = Item(tuple(production.label), spans, heads, number)
            if self._allowed(item, rule, children):
                yield item, Edge(children, rule, extra)

    def _arrange(self, array, children, place, path):
        """Every d-span that the array makes of the children. An empty piece fits anywhere."""
        parts = {k: iter(child.spans[place]) for k, child in enumerate(children, 1) if child}
        pieces = []
        for piece in array:
            intervals = [next(parts[index]) for index in piece]
            if any(a[1] != b[0] for a, b in itertools.pairwise(intervals)):
                return []
            anywhere = [(i, i) for i in range(len(path.nodes))]
            pieces.append([(intervals[0][0], intervals[-1][1])] if piece else anywhere)
        return [
            spans
            for spans in itertools.product(*pieces)
            if all(a[1] <= b[0] for a, b in itertools.pairwise(spans))
        ]

    def _heads(self, rule, children):
        heads, dependents = [], []
        for place, d in enumerate(self.draw.inputs):
            active = [child.heads[place] for child in children if child and child.spans[place]]
            if len(active) == 2 and self.draw.heads and self.draw.heads[rule][d] == 1:
                active.reverse()
            head, dependent, *_ = *active, -1, -1
            heads.append(head)
            dependents.append(dependent)
        return tuple(heads), tuple(dependents)

    def node_spans(self, item):
        return tuple(
            tuple((path.nodes[begin], path.nodes[end]) for begin, end in spans)
            for path, spans in zip(self.paths[item.paths], item.spans, strict=True)
        )

    def _allowed(self, item, rule, children):
        draw, spans = self.draw, self.node_spans(item)
        if draw.inputs:
            begin, end = (spans[0][0][0], spans[0][-1][1]) if spans[0] else (0, 0)
            if (
                begin > 0
                if draw.grammar.glue[rule]
                else end - begin > (draw.grammar.max_span or 99)
            ):
                return False
        if draw.spans and not all(i == j or draw.spans[0][i][j] for i, j in spans[0]):
            return False
        if sum(end - begin for own in spans for begin, end in own) == draw.shunned_size:
            return False
        if self.likely is not None and any(spans) and self.posterior_key(item) not in self.likely:
            return False
        if len(spans) < 2 or not all(spans[:2]):
            return True
        sources, targets = map(words_in, spans[:2])
        if draw.required and any((i in sources) != (j in targets) for i, j in draw.required[0]):
            return False
        for child in children:
            if child and all(child.spans[:2]):
                sources -= words_in(child.spans[0])
                targets -= words_in(child.spans[1])
        return not draw.links or all(draw.links[0][i][j] for i in sources for j in targets)

    def posterior_key(self, item):
        """A link and its d-spans. As in the package, an empty piece at node 0 counts as none."""
        spans = self.node_spans(item)
        return item.label[0], tuple(tuple(s for s in own if s != (0, 0)) for own in spans)

    def _add_goals(self, number, items):
        draw, paths, start = self.draw, self.paths[number], self.draw.grammar.start
        start_label = start, tuple(int(name is not None) for name in start)
        weight = sum(path.log_weight for path in paths)
        if draw.logic == "A":
            items = [item for item in items if _is_entry(item)]
        for goal in draw.goals:
            if draw.logic == "A" and not goal.anywhere and goal.label in (None, start):
                words = {(k, i) for k, path in enumerate(paths) for i in range(len(path.words))}
                self.edges[ROOT] |= {Edge(cover) for cover in _covers(words, items)}
                continue
            for item in items:
                labelled = item.label[0] == goal.label if goal.label else item.label == start_label
                whole = all(
                    len(spans) <= 1 and len(words_in(spans)) == len(path.words)
                    for spans, path in zip(item.spans, paths, strict=True)
                )
                if labelled and (proper(item) or draw.logic == "A" if goal.anywhere else whole):
                    # Under Logic A, an entry alone is another goal than the cover that it makes.
                    self.edges[ROOT].add(Edge((item, None), None, weight))

    def _useful(self):
        """The items below the root, each after its tails unless there is a cycle."""
        order, seen, stack = [], set(), [(ROOT, False)]
        while stack:
            item, finished = stack.pop()
            if finished:
                order.append(item)
            elif item not in seen:
                seen.add(item)
                stack.append((item, True))
                stack += [(t, False) for edge in self.edges[item] for t in edge.tails if t]
        return order

    def values(self, weights, lift, plus, times):
        """Each item's value, and whether the iteration came to rest."""
        zero = lift(-math.inf, None)
        values = dict.fromkeys(self.order, zero)
        lifted = {
            item: [
                (lift(e.extra + (0 if e.rule is None else weights[e.rule]), e.rule), e.tails)
                for e in self.edges[item]
            ]
            for item in self.order
        }
        for _ in range(120):
            before = dict(values)
            for item in self.order:
                total = zero
                for product, tails in lifted[item]:
                    for tail in filter(None, tails):
                        product = times(product, values[tail])
                    total = plus(total, product)
                values[item] = total
            if values == before:
                break
        return values, values[ROOT] == before[ROOT] and values == before

    def count(self, weights):
        values, at_rest = self.values(weights, lambda w, _: float(w > -math.inf), _add, _multiply)
        return values[ROOT] if at_rest or not self._uses_a_cycle(weights, values) else math.inf

    def _uses_a_cycle(self, weights, counts):
        def tails(item):
            for edge in self.edges[item]:
                below = [tail for tail in edge.tails if tail]
                if (edge.rule is None or weights[edge.rule] > -math.inf) and all(
                    map(counts.get, below)
                ):
                    yield from below

        reached, frontier = set(), {ROOT}
        while frontier:
            reached |= frontier
            frontier = {tail for item in frontier for tail in tails(item)} - reached
        while leaves := {item for item in reached if not reached.intersection(tails(item))}:
            reached -= leaves
        return bool(reached)

    def best_scores(self, weights, k):
        """The k best scores; inf if a cycle gains."""

        def best(scores):
            return tuple(sorted((s for s in scores if s > -math.inf), reverse=True)[:k])

        values, at_rest = self.values(
            weights,
            lambda w, _: best([w]),
            lambda a, b: best(a + b),
            lambda a, b: best(x + y for x in a for y in b),
        )
        if not at_rest and values[ROOT] and values[ROOT][0] < 1e6:
            raise Undecided
        scores = [math.inf if score >= 1e6 else score for score in values[ROOT]]
        return scores + [-math.inf] * (k - len(scores))

    def total_and_mean(self, weights, feature):
        """The total weight, and the mean of the sum of `feature(log weight, rule)`."""

        def lift(weight, rule):
            return math.exp(weight), _multiply(math.exp(weight), feature(weight, rule))

        values, at_rest = self.values(
            weights,
            lift,
            lambda a, b: (_add(a[0], b[0]), _add(a[1], b[1])),
            lambda a, b: (
                _multiply(a[0], b[0]),
                _add(_multiply(a[0], b[1]), _multiply(a[1], b[0])),
            ),
        )
        total, weighted = values[ROOT]
        if total == math.inf:
            return total, 0.0
        if not at_rest:
            raise Undecided
        return total, total and weighted / total

    def derivations(self, weights, most=150):
        """Every derivation as (tree, score, items), if there are few. Logic A's have no tree."""
        if self.count(weights) > most:
            raise Undecided
        counts, _ = self.values(weights, lambda w, _: float(w > -math.inf), _add, _multiply)

        def expand(item):
            if item is None:
                yield None, 0.0, ()
                return
            for edge in self.edges[item]:
                weight = edge.extra + (0 if edge.rule is None else weights[edge.rule])
                if weight > -math.inf and all(counts[tail] for tail in edge.tails if tail):
                    for below in itertools.product(*map(expand, edge.tails)):
                        score = weight + sum(own for _, own, _ in below)
                        items = sum((own for _, _, own in below), (item,))
                        yield self._tree(item, edge, [tree for tree, _, _ in below]), score, items

        return list(expand(ROOT))

    def _tree(self, item, edge, below):
        if item == ROOT:
            return below[0] if edge.tails[1:] == (None,) else None
        if edge.rule is None:
            return item.label
        production = self.productions[edge.rule]
        words = [tree.word for tree in below if isinstance(tree, Terminal)]
        children = [
            tree or Terminal(child.component, words[0] if child.word == COPY else child.word)
            for child, tree in zip(production.children, below, strict=True)
        ]
        return Multitree(production.lhs, production.arrays, tuple(children), rule=edge.rule)


def _add(a, b):
    return 0.0 if math.isnan(a + b) else a + b


def _multiply(a, b):
    return a * b if a and b else 0.0


def _is_entry(item):
    """Whether its words have gaps between their pieces, and its empty pieces lie leftmost."""
    for spans in item.spans:
        reached = 0
        for begin, end in spans:
            if begin != reached if begin == end else begin == reached != 0:
                return False
            reached = end
    return any(map(words_in, item.spans))


def _covers(words, entries):
    if not words:
        yield ()
    for entry in entries if words else ():
        own = {(k, word) for k, spans in enumerate(entry.spans) for word in words_in(spans)}
        if min(words) in own and own <= words:
            yield from ((entry, *rest) for rest in _covers(words - own, entries))
