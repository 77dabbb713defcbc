"""Derivations in order of score, found lazily (Huang and Chiang, 2005).

The scores of all edges come from one Viterbi pass in tensors. After that the work is on the host,
and only at the nodes of the derivations that are asked for.

A node's edges are ordered by score, and a *position* counts in that order. A derivation of a node
is an edge, with a *rank* for each of its tails that says which derivation of that tail it uses.
"""

import heapq
import itertools
import math
from collections.abc import Callable, Generator, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from tensorparse.sparse.forest import Forest
from tensorparse.sparse.items import UNIT, Item
from tensorparse.sparse.proofs import Build, best, edge_scores

#: Which derivation is used of an edge's left, right and term tail; 0 is the best.
TailRanks = tuple[int, ...]
#: A derivation that may come next: its node, the position of its edge, and its tails' ranks.
NextDerivation = tuple[int, int, TailRanks]
#: A computation that yields the (node, rank) that it needs next, in position of a recursive call.
RankingTask = Generator[tuple[int, int], None, None]


class RankedDerivation(NamedTuple):
    """One derivation of a node."""

    regret: float  # how far its score lies below the best one of its node
    made: Any  # by `build`


class Ranking:
    """The derivations of a forest's nodes, best first.

    With a `signature` of what a derivation makes, each node keeps only the best derivation for
    each signature. A node on a cycle, which may have infinitely many, keeps `limit` at most.
    """

    def __init__(
        self,
        forest: Forest,
        log_weights: Float[Tensor, " axioms"],
        build: Build,
        signature: Callable[[Any], Hashable] | None = None,
        limit: float = math.inf,
    ) -> None:
        self.forest, self.build, self.signature = forest, build, signature
        self.limits = np.full(forest.nodes, math.inf)
        scores, edges = best(forest, log_weights)
        # Rounding can lift an edge on a cycle of weight 1 above its head.
        regrets = (scores[forest.heads] - edge_scores(forest, scores, log_weights)).clamp_(min=0)
        # Each node has a queue of its own. But with signatures, skipping a duplicate may need a
        # later derivation of the same node, by way of a cycle. So then the nodes of a block share
        # the queue of its first node.
        queue_of = torch.arange(forest.nodes, device=scores.device)
        for stratum in forest.strata:
            if stratum.cycles and signature:
                queue_of[stratum.nodes] -= stratum.cycles.place
                self.limits[stratum.nodes] = limit
        self.scores = _on_host(scores)
        self.best_edges = _on_host(edges)
        self.regrets = _on_host(regrets)
        self.queue_of = _on_host(queue_of)
        self.offsets = _on_host(forest.offsets)
        self.axioms = _on_host(forest.axioms)
        self.node_ranks = _on_host(forest.node_ranks)
        self.tails = _on_host(torch.stack([forest.left, forest.right, forest.terms], 1))
        self.keys = _on_host(torch.stack(forest.items.keys, 1))

        # Each node's derivations so far, and its edges from the best down.
        self.found: dict[int, list[RankedDerivation]] = {UNIT: [RankedDerivation(0.0, ())]}
        self.orders: dict[int, np.ndarray] = {}
        # By queue: a heap of (regret, arrival, candidate), and the derivations that have left it
        # but whose successors have not entered it yet.
        self.queues: dict[int, list[tuple[float, int, NextDerivation]]] = {}
        self.unexpanded: dict[int, list[NextDerivation]] = {}
        # The candidates that need a (node, rank) that has not been found yet.
        self.waiting: dict[tuple[int, int], list[NextDerivation]] = {}
        self.seen: set[tuple[int, Hashable]] = set()
        self.arrivals = itertools.count()  # ties leave a queue in the order that they came

    def __call__(self, node: int) -> Iterator[tuple[Any, float]]:
        """What each derivation of `node` makes, with its score; none if the best is infinite."""
        best_score = float(self.scores[node])
        if not math.isfinite(best_score):
            return
        for rank in itertools.count():
            stack = [self._find(node, rank)]  # recursion would overflow on a deep tree
            while stack:
                if needed := next(stack[-1], None):
                    stack.append(self._find(*needed))
                else:
                    stack.pop()
            if not self._has(node, rank):
                return
            regret, made = self.found[node][rank]
            yield made, best_score - regret

    def _has(self, node: int, rank: int) -> bool:
        return rank < len(self.found.get(node, ()))

    def _find(self, node: int, rank: int) -> RankingTask:
        """Find a node's derivations up to this rank, as far as it has them."""
        if node not in self.found:
            tails = self._tails(node, 0)
            yield from ((tail, 0) for tail in tails if tail not in self.found)
            self.found[node] = []
            self._accept(0.0, node, 0, (0, 0, 0))
        owner = int(self.queue_of[node])
        queue, unexpanded = self.queues.setdefault(owner, []), self.unexpanded.get(owner, [])
        while not self._has(node, rank) and rank < self.limits[node]:
            if unexpanded:
                yield from self._offer_next(*unexpanded.pop())
            elif queue:
                regret, _, candidate = heapq.heappop(queue)
                self._accept(regret, *candidate)
            else:
                return

    def _accept(self, regret: float, node: int, position: int, ranks: TailRanks) -> None:
        """Make a candidate its node's next derivation, unless its signature has been seen."""
        found = self.found[node]
        if len(found) >= self.limits[node]:
            return
        self.unexpanded.setdefault(int(self.queue_of[node]), []).append((node, position, ranks))
        made = self._make(node, position, ranks)
        if self.signature and node >= self.forest.first_item:
            if (key := (node, self.signature(made))) in self.seen:
                return
            self.seen.add(key)
        found.append(RankedDerivation(regret, made))
        for candidate in self.waiting.pop((node, len(found) - 1), ()):
            self._enqueue(*candidate)

    def _offer_next(self, node: int, position: int, ranks: TailRanks) -> RankingTask:
        """Queue the candidates just after one. Each candidate comes after exactly one other."""
        # The best derivation by an edge leads to the next edge. Any derivation leads to those with
        # one rank raised, at or after the last rank that is above 0.
        successors = [] if any(ranks) else [(position + 1, ranks)]
        for slot, tail in enumerate(self._tails(node, position)):
            if tail != UNIT and not any(ranks[slot + 1 :]):
                successors.append((position, (*ranks[:slot], ranks[slot] + 1, *ranks[slot + 1 :])))
        for position, ranks in successors:
            if position > 0 and position >= len(self._order(node)):
                continue
            for tail, rank in zip(self._tails(node, position), ranks, strict=True):
                # A later derivation from the same queue cannot be asked for. `_enqueue` waits.
                shares_queue = self.queue_of[tail] == self.queue_of[node]
                if not self._has(tail, rank) and not (rank and shares_queue):
                    yield tail, rank
            self._enqueue(node, position, ranks)

    def _enqueue(self, node: int, position: int, ranks: TailRanks) -> None:
        """Queue a candidate, or set it to wait for a tail's derivation that is still missing."""
        regret = float(self.regrets[self._edge(node, position)])
        for tail, rank in zip(self._tails(node, position), ranks, strict=True):
            if not self._has(tail, rank):
                self.waiting.setdefault((tail, rank), []).append((node, position, ranks))
                return
            regret += self.found[tail][rank].regret
        entry = regret, next(self.arrivals), (node, position, ranks)
        heapq.heappush(self.queues.setdefault(int(self.queue_of[node]), []), entry)

    def _make(self, node: int, position: int, ranks: TailRanks) -> Any:
        """What a derivation makes. A term makes its axiom, and a root what its goal item made."""
        if node < self.forest.first_item:
            return int(self.axioms[self._edge(node, position)])
        tails = self._tails(node, position)
        left, right, axiom = (
            self.found[tail][rank].made for tail, rank in zip(tails, ranks, strict=True)
        )
        if node >= self.forest.roots.start:
            return left
        item = Item(self.forest.items.layout, self.keys[node - self.forest.first_item].tolist())
        *_, term = tails
        return self.build(item, None if term == UNIT else axiom, left, right)

    def _tails(self, node: int, position: int) -> list[int]:
        return self.tails[self._edge(node, position)].tolist()

    def _edge(self, node: int, position: int) -> int:
        return self._order(node)[position] if position else self.best_edges[node]

    def _order(self, node: int) -> np.ndarray:
        """A node's possible edges by score. The back-pointer leads, since it closes no cycle."""
        if node not in self.orders:
            first, last = self.offsets[node : node + 2]
            regrets = self.regrets[first:last].copy()
            regrets[self.best_edges[node] - first] = -math.inf
            left, right, term = self.node_ranks[self.tails[first:last]].T
            order = np.lexsort((term, right, left, regrets))
            self.orders[node] = first + order[: np.count_nonzero(regrets < math.inf)]
        return self.orders[node]


def _on_host(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().numpy()
