"""The total weight of the derivations in a forest that fit a pattern, such as a given tree's.

Whatever pruned the forest, and whichever items are its goals, a tree has just the weight that the
forest gives it. So the probabilities of the trees sum to 1.

It is the inside pass over pairs of a pattern and a node, one height of the patterns at a time.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from jaxtyping import Float, Int64
from torch import Tensor

from tensorparse.errors import InputError
from tensorparse.grammar.normal_form import NO_TERM
from tensorparse.semirings import Log
from tensorparse.sparse.forest import Forest
from tensorparse.sparse.items import UNIT, cat, take
from tensorparse.sparse.join import Join, Register
from tensorparse.tensors.ragged import Groups, number_rows, ranges, where_true

#: The pattern of an absent antecedent.
ABSENT = 0


class EdgePattern(NamedTuple):
    """An inference: the patterns of its two antecedents, and the name of its axiom."""

    left: int = ABSENT
    right: int = ABSENT
    name: int = NO_TERM


class DerivationPatterns:
    """Numbered patterns. A derivation fits one if its last inference fits any of its edges.

    A logic's `add_tree` describes the derivations of a tree with them, from the bottom up.
    """

    def __init__(self) -> None:
        self._numbers: dict[tuple[int, tuple[EdgePattern, ...]], int] = {}
        # By pattern. The first is `ABSENT`.
        self._heights = [0]
        self._edges: list[tuple[EdgePattern, ...]] = [()]
        #: For each height from 1, a row of (pattern, sentence, left, right, name) for each edge.
        self.rows: list[list[tuple[int, ...]]] = []

    def inference(
        self,
        sentence: int,
        left: int = ABSENT,
        right: int = ABSENT,
        terms: Iterable[int] = (NO_TERM,),
    ) -> int:
        """The pattern of the inferences that have any of `terms`, and antecedents that fit.

        `left` and `right` are earlier patterns. As in `Inferences`, what is left out is absent.
        """
        for antecedent in left, right:
            self.check(antecedent, "the pattern of an antecedent")
        distinct = dict.fromkeys(map(int, terms))
        return self.add(sentence, (EdgePattern(left, right, term) for term in distinct))

    def check(self, pattern: object, what: str) -> None:
        """Refuse anything but the number of a pattern."""
        if not isinstance(pattern, int) or not 0 <= pattern < len(self):
            raise InputError(f"{what} must come from patterns.inference, not be {pattern!r:.60}")

    def add(self, sentence: int, edges: Iterable[EdgePattern]) -> int:
        """The number of the pattern with these edges. Equal subtrees share one."""
        edges = tuple(edges)
        if (sentence, edges) not in self._numbers:
            tails = [tail for edge in edges for tail in (edge.left, edge.right)]
            below = max((self._heights[tail] for tail in tails), default=0)
            number = self._numbers[sentence, edges] = len(self._heights)
            self._heights.append(below + 1)
            self._edges.append(edges)
            if below == len(self.rows):
                self.rows.append([])
            self.rows[below] += [(number, sentence, *edge) for edge in edges]
        return self._numbers[sentence, edges]

    def edges_of(self, pattern: int) -> tuple[EdgePattern, ...]:
        """The edges that a pattern was added with."""
        return self._edges[pattern]

    def __len__(self) -> int:
        return len(self._heights)


def matching_weights(
    forest: Forest,
    patterns: DerivationPatterns,
    goals: list[int | None],
    names: Int64[Tensor, " axioms"],
    log_weights: Float[Tensor, " axioms"],
) -> Float[Tensor, " sentences"]:
    """For each input, the log of the total weight of the derivations that fit its pattern."""
    for goal in goals:
        if goal is not None:
            patterns.check(goal, "what add_tree returns")
    # An input's root is derived from its goal items by one more edge.
    tops = [
        patterns.add(sentence, [] if goal is None else [EdgePattern(goal)])
        for sentence, goal in enumerate(goals)
    ]
    matcher = _Matcher(forest, len(patterns), names, log_weights)
    for rows in patterns.rows:
        pattern, sentence, left, right, name = names.new_tensor(rows).view(-1, 5).T.contiguous()
        matcher.match(pattern, sentence, left, right, name)
    roots = torch.arange(forest.roots.start, forest.nodes, device=names.device)
    found = matcher.find(names.new_tensor(tops), roots)
    weights = torch.nn.functional.pad(matcher.weights, (0, 1), value=-math.inf)  # for index -1
    # Adding the empty sum keeps a result that is all -inf in the graph of the weights.
    return weights[found] + log_weights[:0].sum()


class _Matcher:
    """The *matches* so far: pairs of a pattern and a node, each with a log weight.

    The matches of pattern p are the `counts[p]` from `first[p]` on.
    """

    def __init__(
        self,
        forest: Forest,
        patterns: int,
        names: Int64[Tensor, " axioms"],
        log_weights: Float[Tensor, " axioms"],
    ) -> None:
        self.forest, self.names = forest, names
        self.by_left = Groups.by(forest.left, forest.nodes)
        # The edge after the last axiom's stands for an absent term.
        self.axiom_weights = torch.nn.functional.pad(log_weights, (0, 1))
        term_nodes = torch.nn.functional.pad(forest.heads[: len(names)], (0, 1), value=UNIT)
        self.axioms = Register()  # of the pairs of a term node and an axiom's name
        _, self.edge_of_axiom = self.axioms.add(
            (term_nodes, torch.nn.functional.pad(names, (0, 1), value=NO_TERM))
        )
        # The node and the log weight of each match.
        self.nodes, self.weights = names.new_zeros(1), log_weights.new_zeros(1)
        self.first, self.counts = names.new_zeros(patterns), names.new_zeros(patterns)
        self.matches = Register()
        self.matches.add((self.nodes,))  # the absent pattern matches the unit

    def find(
        self, patterns: Int64[Tensor, " pairs"], nodes: Int64[Tensor, " pairs"]
    ) -> Int64[Tensor, " pairs"]:
        """The match of each pair, or -1."""
        return self.matches.find((patterns * self.forest.nodes + nodes,))

    def match(
        self,
        pattern: Int64[Tensor, " rows"],
        sentence: Int64[Tensor, " rows"],
        left: Int64[Tensor, " rows"],
        right: Int64[Tensor, " rows"],
        name: Int64[Tensor, " rows"],
    ) -> None:
        """Match the patterns of one height."""
        forest = self.forest
        # The candidates are the edges whose left tail matches a row's left pattern.
        rows, lefts = ranges(self.first[left], self.counts[left])
        owners, edges = self.by_left.expand(self.nodes[lefts])
        rows, lefts = take((rows, lefts), owners)
        if len(leaves := where_true(left == ABSENT)):
            owners, leaf_edges = self._leaf_edges(sentence[leaves], name[leaves])
            of_leaves = leaves[owners], leaf_edges, torch.zeros_like(owners)
            rows, edges, lefts = cat([(rows, edges, lefts), of_leaves])
        # Their right tail and their axiom must match too.
        rights = self.find(right[rows], forest.right[edges])
        axioms = self.axioms.find((forest.terms[edges], name[rows]))
        fitting = where_true((rights >= 0) & (axioms >= 0))
        rows, edges, lefts, rights, axioms = take((rows, edges, lefts, rights, axioms), fitting)
        products = self.weights[lefts] + self.weights[rights]
        products = products + self.axiom_weights[self.edge_of_axiom[axioms]]
        self._store(pattern[rows], forest.heads[edges], products)

    def _leaf_edges(
        self, sentence: Int64[Tensor, " rows"], name: Int64[Tensor, " rows"]
    ) -> tuple[Int64[Tensor, " pairs"], ...]:
        """Each row with each edge of its sentence that has no antecedent item and has its name."""
        forest = self.forest
        edges = where_true((forest.left == UNIT) & (forest.heads >= forest.first_item))
        terms = forest.terms[edges]
        owners, axioms = ranges(forest.offsets[terms], forest.offsets.diff()[terms])
        without_term = edges[terms == UNIT]
        edges = torch.cat([edges[owners], without_term])
        names = torch.cat([self.names[axioms], torch.full_like(without_term, NO_TERM)])
        join = Join()
        join.right((forest.sentences[forest.heads[edges]], names), edges)
        pairs = join.left((sentence, name), torch.arange(len(name), device=name.device))
        found = [(rows, their_edges) for (rows,), (their_edges,) in pairs]
        return cat([(name[:0], name[:0]), *found])

    def _store(
        self,
        patterns: Int64[Tensor, " ways"],
        nodes: Int64[Tensor, " ways"],
        products: Float[Tensor, " ways"],
    ) -> None:
        """Sum the ways in which each pattern matches each node."""
        keys = patterns * self.forest.nodes + nodes
        numbers, distinct = number_rows(keys)
        ids, _ = self.matches.add((keys[distinct],))
        patterns = patterns[distinct]
        self.first.scatter_reduce_(0, patterns, ids, "amin", include_self=False)
        self.counts.index_add_(0, patterns, torch.ones_like(patterns))
        self.nodes = torch.cat([self.nodes, nodes[distinct]])
        self.weights = torch.cat(
            [self.weights, Log().segment_sum(products, numbers, len(distinct))]
        )
