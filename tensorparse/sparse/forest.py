"""The packed forest: every derivation of the goals, as index tensors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import torch
from jaxtyping import Int64
from torch import Tensor

from tensorparse.grammar.normal_form import NO_TERM
from tensorparse.sparse.chart import Chart, Edges
from tensorparse.sparse.items import UNIT, Items, cat, take
from tensorparse.sparse.join import CHUNK
from tensorparse.sparse.strata import ACYCLIC, rank_nodes
from tensorparse.tensors.ordering import search_keys, sort_keys
from tensorparse.tensors.ragged import number_rows, offsets_of, where_true

#: Maps terms to the axioms that they sum: each axiom after the position of its term.
Alternatives = Callable[[Tensor], tuple[Tensor, Tensor]]


class Cycles(NamedTuple):
    """The dependencies inside a stratum, whose nodes count from 0 here."""

    left: Int64[Tensor, " edges"]  # -1 where the tail is below the stratum
    right: Int64[Tensor, " edges"]
    block: Int64[Tensor, " nodes"]  # nodes of different blocks do not depend on each other
    place: Int64[Tensor, " nodes"]  # in the block
    blocks: int
    width: int  # of the largest block


class Stratum(NamedTuple):
    """Nodes that are evaluated together, and the edges into them."""

    nodes: slice
    edges: slice
    heads: Int64[Tensor, " edges"]  # counted from the stratum's first node
    tails: tuple[Tensor, Tensor, Tensor]  # with the unit in place of a tail inside the stratum
    cycles: Cycles | None

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.nodes.stop - self.nodes.start


@dataclass(frozen=True, eq=False, repr=False)
class Forest:
    """A hypergraph that holds no weights, so any semiring and any weights can evaluate it.

    Its nodes are the unit, the terms, the `items`, and a root for each input, in that order.
    Edge e derives `heads[e]` from `left[e]`, `right[e]` and `terms[e]`, any of which may be the
    unit. Edges are sorted by head, and `offsets` tells where each node's begin. The first edges
    have no tails: each makes one of the `axioms` an alternative of a term. The edges into a root
    come from its goal items.
    """

    items: Items
    first_item: int
    sentences: Int64[Tensor, " nodes"]
    heads: Int64[Tensor, " edges"]
    left: Int64[Tensor, " edges"]
    right: Int64[Tensor, " edges"]
    terms: Int64[Tensor, " edges"]
    axioms: Int64[Tensor, " axioms"]
    offsets: Int64[Tensor, " nodes+1"]
    strata: list[Stratum]  # of the items and the roots

    @property
    def nodes(self) -> int:
        return len(self.sentences)

    @property
    def item_nodes(self) -> slice:
        return slice(self.first_item, self.first_item + len(self.items))

    @property
    def roots(self) -> slice:
        return slice(self.item_nodes.stop, self.nodes)

    @cached_property
    def axiom_sentences(self) -> Int64[Tensor, " axioms"]:
        return self.sentences[self.heads[: len(self.axioms)]]

    @property
    def cyclic(self) -> bool:
        return any(stratum.cycles for stratum in self.strata)

    def __repr__(self) -> str:
        inferences = len(self.heads) - len(self.axioms)
        return f"<Forest of {len(self.items):,} items and {inferences:,} inferences>"

    @classmethod
    def of(cls, chart: Chart, goals: Tensor, kept: Tensor, alternatives: Alternatives) -> "Forest":
        """The part of a chart from which the items `goals` and `kept` (both ids) are derived."""
        useful = torch.zeros(len(chart), dtype=torch.bool, device=chart.device)
        useful[goals] = useful[kept] = True
        batches, flat = _trim(chart, useful)
        useful[UNIT] = False
        items, starts, blocks = _order(chart, where_true(useful), flat)
        sentence_of = torch.zeros_like(useful, dtype=torch.int64)
        sentence_of[items.ids] = items.sentence
        term_sentences, distinct_terms = _number_terms(batches, sentence_of)
        owners, axioms = alternatives(distinct_terms)
        owners, order = sort_keys(owners)

        first_item = 1 + len(distinct_terms)
        first_root = first_item + len(items)
        nodes = torch.zeros_like(sentence_of)
        nodes[items.ids] = torch.arange(first_item, first_root, device=chart.device)
        batch = torch.arange(chart.sentences, device=chart.device)
        sentences = torch.cat([batch.new_zeros(1), term_sentences, items.sentence, batch])

        count = len(axioms) + sum(len(edges.head) for edges in batches) + len(goals)
        heads, left, right, terms = (owners.new_empty(count) for _ in range(4))
        for tails in left, right, terms:
            tails[: len(axioms)] = tails[count - len(goals) :] = UNIT
        heads[: len(axioms)], axioms, begin = owners + 1, axioms[order], len(axioms)
        while batches:
            edges = batches.pop()
            own = slice(begin, begin := begin + len(edges.head))
            heads[own], order = sort_keys(nodes.index_select(0, edges.head))
            torch.index_select(nodes, 0, edges.left.index_select(0, order), out=left[own])
            torch.index_select(nodes, 0, edges.right.index_select(0, order), out=right[own])
            torch.index_select(edges.term, 0, order, out=terms[own])
        heads[begin:], order = sort_keys(first_root + sentence_of[goals])
        left[begin:] = nodes[goals[order]]
        offsets = search_keys(heads, torch.arange(len(sentences) + 1, device=chart.device))

        bounds = [*(first_item + starts).tolist(), first_root, len(sentences)]
        cyclic = [*(blocks[starts] != ACYCLIC).tolist(), False]
        strata = []
        for (low, high), (begin, end), has_cycles in zip(
            pairwise(bounds), pairwise(offsets[bounds].tolist()), cyclic, strict=True
        ):
            own = slice(begin, end)
            stratum = Stratum(
                slice(low, high), own, heads[own] - low, (left[own], right[own], terms[own]), None
            )
            if has_cycles:
                stratum = _with_cycles(stratum, blocks[low - first_item : high - first_item])
            strata.append(stratum)
        items = Items(items.layout, items.keys)
        return cls(items, first_item, sentences, heads, left, right, terms, axioms, offsets, strata)


def _trim(chart: Chart, useful: Tensor) -> tuple[list[Edges], Edges]:
    """Mark all that the useful items are derived from, and return its edges.

    They come in batches of whole levels, the largest size first, and the flat ones once more.
    """

    def descend(edges: Edges, wanted: Tensor) -> Edges:
        edges = Edges(*take(edges, where_true(wanted)))
        useful.index_fill_(0, edges.left, True).index_fill_(0, edges.right, True)
        return edges

    none = Edges(*[torch.zeros(0, dtype=torch.int64, device=chart.device)] * 4)
    batches, held, flat = [], [none], [none]
    for _, level in sorted(chart.levels.items(), reverse=True):
        if level.flat:
            edges = Edges(*cat(level.flat))
            seen = torch.zeros_like(edges.head, dtype=torch.bool)
            while bool((wanted := useful.index_select(0, edges.head) ^ seen).any()):
                flat.append(descend(edges, wanted))
                held.append(flat[-1])
                seen |= wanted
        held += [descend(edges, useful.index_select(0, edges.head)) for edges in level.rising]
        if sum(edges.head.shape[0] for edges in held) >= CHUNK // 4:
            batches.append(Edges(*cat(held)))
            held = [none]
    return [*batches, Edges(*cat(held))], Edges(*cat(flat))


def _number_terms(batches: list[Edges], sentence_of: Tensor) -> tuple[Tensor, Tensor]:
    """Put node numbers in place of the edges' terms, and return each node's sentence and term.

    Each sentence has its own node for a term, so that it can have its own weights.
    """
    distinct = []
    for edges in batches:
        pairs = sentence_of.index_select(0, edges.head), edges.term
        numbers, first = number_rows(*pairs)
        distinct.append(take(pairs, first))
        edges.term.copy_(numbers)
    sentences, terms = cat(distinct)
    weighed = where_true(terms != NO_TERM)
    numbers, first = number_rows(*take((sentences, terms), weighed))
    nodes = torch.full_like(terms, UNIT).index_copy_(0, weighed, numbers + 1)
    for edges, own in zip(batches, nodes.split([len(t) for _, t in distinct]), strict=True):
        edges.term.copy_(own.index_select(0, edges.term))
    return sentences[weighed[first]], terms[weighed[first]]


def _order(chart: Chart, ids: Tensor, flat: Edges) -> tuple[Items, Tensor, Tensor]:
    """The items in an order of evaluation, where each stratum starts, and each item's block."""
    items = chart[ids]
    heads, tails = flat.head.repeat(2), torch.cat([flat.left, flat.right])
    level = where_true((tails != UNIT) & (chart[heads].size == chart[tails].size))
    heads, tails = search_keys(ids, heads[level]), search_keys(ids, tails[level])
    ranks, blocks = rank_nodes(heads, tails, len(ids))
    # Blocks are padded to the widest in their stratum, so only those of like width share one.
    widths = torch.bincount(blocks + 1)[blocks + 1].double().log2().div(2).ceil().long() + 1
    strata, _ = number_rows(items.size, ranks, widths.masked_fill_(blocks == ACYCLIC, 0))
    _, order = sort_keys(strata * (len(ids) + 1) + blocks + 1)
    return items[order], offsets_of(strata, 0)[:-1], blocks[order]


def _with_cycles(stratum: Stratum, blocks: Tensor) -> Stratum:
    _, block, widths = blocks.unique_consecutive(return_inverse=True, return_counts=True)
    place = torch.arange(len(block), device=block.device) - (widths.cumsum(0) - widths)[block]
    *children, terms = stratum.tails
    left, right = ((tails - stratum.nodes.start).clamp_(min=-1) for tails in children)
    below = children[0].masked_fill(left >= 0, UNIT), children[1].masked_fill(right >= 0, UNIT)
    cycles = Cycles(left, right, block, place, len(widths), int(widths.max()))
    return stratum._replace(tails=(*below, terms), cycles=cycles)
