"""Single derivations out of a forest, the best ones or random ones, for a whole batch at once."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from einops import repeat
from jaxtyping import Bool, Float, Float64, Int64
from torch import Tensor

from tensorparse.semirings import Log, Viterbi
from tensorparse.semirings.base import lower_by_rounding, rounding
from tensorparse.semirings.inside import segment_max
from tensorparse.semirings.ties import lowest_tie, tie_margin
from tensorparse.sparse.evaluation import evaluate
from tensorparse.sparse.forest import Cycles, Forest, Stratum
from tensorparse.sparse.items import UNIT, Item
from tensorparse.sparse.strata import ACYCLIC, rank_nodes
from tensorparse.tensors.memory import require_memory
from tensorparse.tensors.ragged import prefix_sums, where_true

_times = Viterbi().times
# What a step of a derivation takes once it is a node of a multitree.
_BYTES_PER_STEP = 400

#: What an inference makes: of its consequent, its axiom if any, and what its antecedents made.
Build = Callable[[Item, int | None, tuple[Any, ...], tuple[Any, ...]], tuple[Any, ...]]

#: Picks an edge into each of some nodes.
ChooseEdges = Callable[[Int64[Tensor, " steps"]], Int64[Tensor, " steps"]]


class BestEdges(NamedTuple):
    """For each node, the score of its best derivation and the edge at the top of it."""

    scores: Float64[Tensor, " nodes"]
    edges: Int64[Tensor, " nodes"]


class Proofs(NamedTuple):
    """Derivations as one list of steps, each before the steps that derive its tails."""

    edges: Int64[Tensor, " steps"]
    below: Int64[Tensor, "steps 3"]  # the steps for the left, right and term tails, or -1
    owners: Int64[Tensor, " steps"]  # the derivation; step k is the top of derivation k
    derivations: int  # how many there are

    def scores(self, log_weights: Float[Tensor, " axioms"]) -> Float[Tensor, " derivations"]:
        """The sum of each derivation's axioms."""
        steps = where_true(self.edges < len(log_weights))
        totals = log_weights.new_zeros(self.derivations)
        return totals.index_add(0, self.owners[steps], log_weights[self.edges[steps]])

    def build(self, forest: Forest, build: Build) -> list[tuple[Any, ...]]:
        """What each derivation makes, bottom-up."""
        # The first edges are the axioms'. Any other step gets the padding, which is never read.
        padded = torch.nn.functional.pad(forest.axioms, (0, 1))
        axiom_of_step = padded[self.edges.clamp(max=len(forest.axioms))].tolist()
        rows = forest.heads[self.edges] - forest.first_item
        is_item = (rows >= 0) & (rows < len(forest.items))
        item_steps = where_true(is_item).flip(0)  # tails before their heads
        keys = torch.stack(forest.items[rows[item_steps]].keys, 1).tolist()
        made: dict[int, tuple[Any, ...]] = {-1: ()}
        for step, key, (left, right, term) in zip(
            item_steps.tolist(), keys, self.below[item_steps].tolist(), strict=True
        ):
            axiom = None if term < 0 else axiom_of_step[term]
            made[step] = build(Item(forest.items.layout, key), axiom, made[left], made[right])
        return [made[goal] for goal, _, _ in self.below[: self.derivations].tolist()]


def best(
    forest: Forest,
    log_weights: Float[Tensor, " axioms"],
    gains: Float64[Tensor, " nodes"] | None = None,
) -> BestEdges:
    """The Viterbi-derivation semiring, with its back-pointers. `gains` adds to each node's score.

    A node that a cycle of weight above 1 feeds has the score inf, and no best derivation. Of tied
    edges, a node takes the one whose tails come first in `forest.node_ranks`.
    """
    scores = torch.zeros(forest.nodes, dtype=torch.float64, device=forest.heads.device)
    is_best = torch.zeros_like(forest.heads, dtype=torch.bool)
    term_nodes, weights = forest.heads[: len(log_weights)], log_weights.double()
    scores[1 : forest.first_item] = segment_max(weights, term_nodes - 1, forest.first_item - 1)
    is_best[: len(weights)] = weights == scores.index_select(0, term_nodes)
    for stratum in forest.strata:
        left, right, term = (scores.index_select(0, tails) for tails in stratum.tails)
        if gains is not None:
            term += gains[forest.heads[stratum.edges]]
        products = _times(left.add_(right), term)
        if stratum.cycles:
            peaks, is_best[stratum.edges] = _best_on_cycles(stratum, products, log_weights.dtype)
        else:
            peaks = segment_max(products, stratum.heads, stratum.count)
            lowest = lowest_tie(peaks).index_select(0, stratum.heads)
            torch.ge(products, lowest, out=is_best[stratum.edges])
        scores[stratum.nodes] = peaks
    return BestEdges(scores, _break_ties(forest, where_true(is_best)))


def _best_on_cycles(
    stratum: Stratum, factors: Float64[Tensor, " edges"], precision: torch.dtype
) -> tuple[Float64[Tensor, " nodes"], Bool[Tensor, " edges"]]:
    """The scores of a stratum with cycles, and which edges give them without closing a loop."""
    cycles, heads = stratum.cycles, stratum.heads
    assert cycles is not None
    scores, got_there_first = _relax(stratum, factors)
    if bool((unbounded := scores == math.inf).any()):
        # A cycle of weight 1 may have gained by rounding alone.
        lowered = lower_by_rounding(factors, rounding(precision)).where(cycles.inner, factors)
        second_scores, second_first = _relax(stratum, lowered)
        scores = second_scores.where(unbounded, scores)
        got_there_first = second_first.where(unbounded[heads], got_there_first)

    products = _edge_products(cycles, scores, factors)
    is_tied = (products >= lowest_tie(scores)[heads]) & (products > -math.inf) | got_there_first
    # Tied edges form a loop only along a cycle of weight 1. There, a node keeps to the edges that
    # reached its score first.
    tails = torch.cat([cycles.left, cycles.right])
    inside = where_true(is_tied.repeat(2) & (tails >= 0))
    _, blocks = rank_nodes(heads.repeat(2)[inside], tails[inside], stratum.count)
    return scores, torch.where(blocks[heads] == ACYCLIC, is_tied, got_there_first)


def _relax(
    stratum: Stratum, factors: Float64[Tensor, " edges"]
) -> tuple[Float64[Tensor, " nodes"], Bool[Tensor, " edges"]]:
    """Bellman-Ford: the scores, and the edges by which the nodes last improved.

    `factors` is each edge's product over its tails below the stratum.
    """
    cycles, heads = stratum.cycles, stratum.heads
    assert cycles is not None
    scores = factors.new_full((stratum.count,), -math.inf)
    improving = torch.zeros_like(factors, dtype=torch.bool)
    for turn in range(2 * cycles.width + 2):
        products = _edge_products(cycles, scores, factors)
        peaks = segment_max(products, heads, stratum.count)
        better = peaks > scores + tie_margin(scores)
        if not bool(better.any()):
            break
        improving = torch.where(better[heads], products >= lowest_tie(peaks)[heads], improving)
        if turn >= cycles.width:  # a best derivation visits no node twice, unless a cycle gains
            peaks.fill_(math.inf)
        scores = peaks.where(better, scores)
    return scores, improving


def _edge_products(
    cycles: Cycles, scores: Float64[Tensor, " nodes"], factors: Float64[Tensor, " edges"]
) -> Float64[Tensor, " edges"]:
    padded = torch.nn.functional.pad(scores, (0, 1))  # index -1 is a tail below the stratum
    return _times(padded[cycles.left] + padded[cycles.right], factors)


def _break_ties(forest: Forest, edges: Int64[Tensor, " tied"]) -> Int64[Tensor, " nodes"]:
    """For each node, the one of `edges` into it whose tails come first in `node_ranks`."""
    above_all = max(forest.nodes, len(forest.heads))

    def least_of_each_head(
        numbers: Int64[Tensor, " tied"], heads: Int64[Tensor, " tied"]
    ) -> Int64[Tensor, " nodes"]:
        least = heads.new_full((forest.nodes,), above_all)
        return least.scatter_reduce_(0, heads, numbers, "amin")

    heads = forest.heads.index_select(0, edges)
    for tails in forest.left, forest.right, forest.terms:
        if not bool((heads[1:] == heads[:-1]).any()):  # no node has two edges left
            break
        ranks = forest.node_ranks.index_select(0, tails.index_select(0, edges))
        kept = where_true(ranks == least_of_each_head(ranks, heads).index_select(0, heads))
        edges, heads = edges.index_select(0, kept), heads.index_select(0, kept)
    return least_of_each_head(edges, heads)


def edge_scores(
    forest: Forest, scores: Float64[Tensor, " nodes"], log_weights: Float[Tensor, " axioms"]
) -> Float64[Tensor, " edges"]:
    """Each edge's product of its tails' scores, or its axiom's weight."""
    products = _times(scores[forest.left] + scores[forest.right], scores[forest.terms])
    products[: len(log_weights)] = log_weights
    return products


def follow(forest: Forest, roots: Int64[Tensor, " derivations"], choose: ChooseEdges) -> Proofs:
    """Walk down from each of the nodes `roots`, along the edges that `choose` picks for nodes."""
    nodes, owners = roots, torch.arange(len(roots), device=roots.device)
    levels: list[tuple[Tensor, Tensor, Tensor]] = []
    steps = 0
    while not levels or len(nodes):
        steps += len(nodes)
        require_memory(
            _BYTES_PER_STEP * steps, nodes.device, f"a set of derivations of {steps:,} steps"
        )
        edges = choose(nodes)
        tails = torch.stack([forest.left[edges], forest.right[edges], forest.terms[edges]], 1)
        # The tails that are present are the next level's steps, and are numbered in their order.
        present = tails != UNIT
        below = present.flatten().cumsum(0).view_as(tails) + (steps - 1)
        levels.append((edges, below.masked_fill_(~present, -1), owners))
        rows = where_true(present.flatten())
        nodes = tails.flatten()[rows]
        owners = repeat(owners, "step -> (step tail)", tail=3)[rows]
    edges, below, owners = map(torch.cat, zip(*levels, strict=True))
    return Proofs(edges, below, owners, len(roots))


def sampler(
    forest: Forest, log_weights: Float[Tensor, " axioms"], generator: torch.Generator | None
) -> tuple[Float64[Tensor, " nodes"], ChooseEdges]:
    """Every node's log inside value, and a function that draws an edge into each given node."""
    values = evaluate(forest, Log(), log_weights.double())
    shares = (edge_scores(forest, values, log_weights) - values[forest.heads]).exp()
    # Each edge gets a range of integers in proportion to its share. A running sum of floats would
    # round differently from run to run on a GPU.
    per_node = min(2**52, 2**61 // forest.nodes)  # exact in float64, and the sum fits in int64
    bounds = prefix_sums((shares.nan_to_num(nan=0) * per_node).long())
    device = values.device if generator is None else generator.device

    def choose(nodes: Int64[Tensor, " steps"]) -> Int64[Tensor, " steps"]:
        low, high = bounds[forest.offsets[nodes]], bounds[forest.offsets[nodes + 1]]
        draws = torch.rand(len(nodes), generator=generator, dtype=torch.float64, device=device)
        points = low + (draws.to(low.device) * (high - low)).long()
        return torch.searchsorted(bounds, torch.minimum(points, high - 1), right=True) - 1

    return values, choose
