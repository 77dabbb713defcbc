"""Derivations in order of score, found lazily (Huang and Chiang, 2005).

The scores of all edges come from one Viterbi pass in tensors. After that the work is on the host,
and only at the nodes of the derivations that are asked for.
"""

import heapq
import itertools
import math
from collections.abc import Callable, Generator, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tensorparse.sparse.forest import Forest
from tensorparse.sparse.items import UNIT, Item
from tensorparse.sparse.proofs import Build, best, edge_scores

Ranks = tuple[int, ...]
#: A computation that yields the (node, rank) that it needs next, in place of a recursive call.
Task = Generator[tuple[int, int], None, None]


class Derivation(NamedTuple):
    regret: float  # how far its score lies below the best one of its node
    made: Any
    place: int  # of its edge, among the node's edges by score
    ranks: Ranks  # of the derivations of the edge's tails


class Ranking:
    """The derivations of a forest's nodes, best first.

    With a `signature` of what a derivation makes, each node keeps only the best derivation for
    each signature. A node on a cycle, which may have infinitely many, keeps `limit` at most.
    """

    def __init__(
        self,
        forest: Forest,
        log_weights: Tensor,
        build: Build,
        signature: Callable[[Any], Hashable] | None = None,
        limit: float = math.inf,
    ) -> None:
        self.forest, self.build, self.signature = forest, build, signature
        self.limits = np.full(forest.nodes, math.inf)
        scores, edges = best(forest, log_weights)
        regrets = scores[forest.heads] - edge_scores(forest, scores, log_weights)
        # Passing over a duplicate may take a turn round a cycle, so there the nodes of a block
        # share one queue. Otherwise a derivation never waits for a later one of its own node.
        queues = torch.arange(forest.nodes, device=scores.device)
        for stratum in forest.strata:
            if stratum.cycles and signature:
                queues[stratum.nodes] -= stratum.cycles.place
                self.limits[stratum.nodes] = limit
        self.scores, self.best_edges, self.regrets, self.queue_of, self.offsets, self.axioms = (
            tensor.cpu().numpy()
            for tensor in (scores, edges, regrets, queues, forest.offsets, forest.axioms)
        )
        self.tails = torch.stack([forest.left, forest.right, forest.terms], 1).cpu().numpy()
        self.keys = torch.stack(forest.items.keys, 1).cpu().numpy()
        self.found: dict[int, list[Derivation]] = {UNIT: [Derivation(0.0, (), 0, ())]}
        self.orders: dict[int, np.ndarray] = {}
        self.queues: dict[int, list[tuple[float, int, int, int, Ranks]]] = {}
        self.unexpanded: dict[int, list[tuple[int, int, Ranks]]] = {}
        self.waiting: dict[tuple[int, int], list[tuple[int, int, Ranks]]] = {}
        self.seen: set[tuple[int, Hashable]] = set()
        self.arrivals = itertools.count()  # ties leave a queue in the order that they came

    def __call__(self, node: int) -> Iterator[tuple[Any, float]]:
        """What each derivation of `node` makes, with its score; none if the best is infinite."""
        if math.isfinite(score := float(self.scores[node])):
            for rank in itertools.count():
                tasks = [self._find(node, rank)]
                while tasks:
                    if needed := next(tasks[-1], None):
                        tasks.append(self._find(*needed))
                    else:
                        tasks.pop()
                if not self._has(node, rank):
                    return
                yield self.found[node][rank].made, score - self.found[node][rank].regret

    def _has(self, node: int, rank: int) -> bool:
        return rank < len(self.found.get(node, ()))

    def _find(self, node: int, rank: int) -> Task:
        if node not in self.found:
            tails = self._tails(node, 0)
            yield from ((tail, 0) for tail in tails if tail not in self.found)
            self.found[node] = []
            self._accept(0.0, node, 0, (0, 0, 0))
        group = int(self.queue_of[node])
        queue, unexpanded = self.queues.setdefault(group, []), self.unexpanded.get(group, [])
        while not self._has(node, rank) and rank < self.limits[node]:
            if unexpanded:
                yield from self._offer_next(*unexpanded.pop())
            elif queue:
                regret, _, *candidate = heapq.heappop(queue)
                self._accept(regret, *candidate)  # type: ignore[arg-type]
            else:
                return

    def _accept(self, regret: float, node: int, place: int, ranks: Ranks) -> None:
        found = self.found[node]
        if len(found) >= self.limits[node]:
            return
        self.unexpanded.setdefault(int(self.queue_of[node]), []).append((node, place, ranks))
        made = self._make(node, place, ranks)
        if self.signature and node >= self.forest.first_item:
            if (key := (node, self.signature(made))) in self.seen:
                return
            self.seen.add(key)
        found.append(Derivation(regret, made, place, ranks))
        for candidate in self.waiting.pop((node, len(found) - 1), ()):
            self._enqueue(*candidate)

    def _offer_next(self, node: int, place: int, ranks: Ranks) -> Task:
        """Queue the candidates just after one. Each candidate comes after exactly one other."""
        successors = [] if any(ranks) else [(place + 1, ranks)]
        for slot, tail in enumerate(self._tails(node, place)):
            if tail != UNIT and not any(ranks[slot + 1 :]):
                successors.append((place, (*ranks[:slot], ranks[slot] + 1, *ranks[slot + 1 :])))
        for place, ranks in successors:
            if place > 0 and place >= len(self._order(node)):
                continue
            for tail, rank in zip(self._tails(node, place), ranks, strict=True):
                shares_queue = self.queue_of[tail] == self.queue_of[node]
                if not self._has(tail, rank) and not (rank and shares_queue):
                    yield tail, rank
            self._enqueue(node, place, ranks)

    def _enqueue(self, node: int, place: int, ranks: Ranks) -> None:
        regret = float(self.regrets[self._edge(node, place)])
        for tail, rank in zip(self._tails(node, place), ranks, strict=True):
            if not self._has(tail, rank):
                self.waiting.setdefault((tail, rank), []).append((node, place, ranks))
                return
            regret += self.found[tail][rank].regret
        entry = regret, next(self.arrivals), node, place, ranks
        heapq.heappush(self.queues.setdefault(int(self.queue_of[node]), []), entry)

    def _make(self, node: int, place: int, ranks: Ranks) -> Any:
        if node < self.forest.first_item:
            return int(self.axioms[self._edge(node, place)])
        tails = self._tails(node, place)
        left, right, axiom = (
            self.found[t][rank].made for t, rank in zip(tails, ranks, strict=True)
        )
        if node >= self.forest.roots.start:
            return left
        item = Item(self.forest.items.layout, self.keys[node - self.forest.first_item].tolist())
        return self.build(item, None if tails[2] == UNIT else axiom, left, right)

    def _tails(self, node: int, place: int) -> list[int]:
        return self.tails[self._edge(node, place)].tolist()

    def _edge(self, node: int, place: int) -> int:
        return self._order(node)[place] if place else self.best_edges[node]

    def _order(self, node: int) -> np.ndarray:
        """A node's possible edges by score. The back-pointer leads, since it closes no cycle."""
        if node not in self.orders:
            first, last = self.offsets[node : node + 2]
            regrets = self.regrets[first:last].copy()
            regrets[self.best_edges[node] - first] = -math.inf
            order = regrets.argsort(kind="stable")
            self.orders[node] = first + order[: np.count_nonzero(regrets < math.inf)]
        return self.orders[node]
