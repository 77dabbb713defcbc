"""From a chart to its packed forest, and back."""

from collections.abc import Callable
from itertools import pairwise

import torch
from jaxtyping import Bool, Int64
from torch import Tensor

from tensorparse.grammar.normal_form import NO_TERM
from tensorparse.runtime.interruption import check_limits
from tensorparse.sparse.chart import ChartEdges, SparseChart, no_edges
from tensorparse.sparse.forest import Cycles, Forest, Stratum
from tensorparse.sparse.items import UNIT, Inferences, Items, cat, take
from tensorparse.sparse.join import CHUNK, Register
from tensorparse.sparse.strata import ACYCLIC, rank_nodes
from tensorparse.tensors.ordering import search_keys, sort_keys
from tensorparse.tensors.ragged import number_rows, offsets_of, starts_of, where_true

#: From terms to the axioms that they sum: for each axiom, the position of its term, and the axiom.
TermAxioms = Callable[
    [Int64[Tensor, " terms"]], tuple[Int64[Tensor, " axioms"], Int64[Tensor, " axioms"]]
]


def pack_forest(
    chart: SparseChart,
    goals: Int64[Tensor, " goals"],
    kept: Int64[Tensor, " kept"],
    alternatives: TermAxioms,
) -> Forest:
    """The part of a chart from which the items `goals` and `kept` (both ids) are derived."""
    check_limits()
    useful = torch.zeros(len(chart), dtype=torch.bool, device=chart.device)
    useful[goals] = True
    useful[kept] = True
    batches, flat = _trim(chart, useful)
    useful[UNIT] = False
    items, stratum_starts, blocks = _order(chart, where_true(useful), flat)
    sentence_of = torch.zeros_like(useful, dtype=torch.int64)
    sentence_of[items.ids] = items.sentence
    term_sentences, logic_terms = _number_terms(batches, sentence_of)

    first_item = 1 + len(logic_terms)
    first_root = first_item + len(items)
    node_of = torch.zeros_like(sentence_of)
    node_of[items.ids] = torch.arange(first_item, first_root, device=chart.device)
    root_sentences = torch.arange(chart.sentences, device=chart.device)
    sentences = torch.cat([node_of.new_zeros(1), term_sentences, items.sentence, root_sentences])

    term_of_axiom, axioms = alternatives(logic_terms)
    term_of_axiom, order = sort_keys(term_of_axiom)
    axioms = axioms[order]
    roots, order = sort_keys(first_root + sentence_of[goals])
    edges = _lay_out(term_of_axiom + 1, batches, node_of, roots, node_of[goals[order]])
    offsets = search_keys(edges.head, torch.arange(len(sentences) + 1, device=chart.device))
    strata = _strata(edges, offsets, first_item, stratum_starts, blocks)
    return Forest(
        items=Items(items.layout, items.keys),
        first_item=first_item,
        sentences=sentences,
        heads=edges.head,
        left=edges.left,
        right=edges.right,
        terms=edges.term,
        axioms=axioms,
        offsets=offsets,
        strata=strata,
        logic_terms=logic_terms,
    )


def _strata(
    edges: ChartEdges,
    offsets: Int64[Tensor, " nodes+1"],
    first_item: int,
    starts: Int64[Tensor, " strata"],
    blocks: Int64[Tensor, " items"],
) -> list[Stratum]:
    """The strata of the items, which begin at `starts` among them; and then that of the roots."""
    first_root, nodes = first_item + len(blocks), len(offsets) - 1
    node_bounds = [*(first_item + starts).tolist(), first_root, nodes]
    edge_bounds = offsets[node_bounds].tolist()
    cyclic = [*(blocks[starts] != ACYCLIC).tolist(), False]
    strata = []
    for (low, high), (begin, end), has_cycles in zip(
        pairwise(node_bounds), pairwise(edge_bounds), cyclic, strict=True
    ):
        check_limits()
        head, left, right, term = (column[begin:end] for column in edges)
        tails = left, right, term
        stratum = Stratum(slice(low, high), slice(begin, end), head - low, tails, cycles=None)
        if has_cycles:
            stratum = _with_cycles(stratum, blocks[low - first_item : high - first_item])
        strata.append(stratum)
    return strata


def unpack_forest(forest: Forest, chart: SparseChart) -> None:
    """Record in a chart of the same logic those inferences of a forest that it lacks."""
    assert forest.logic_terms is not None
    term_of_node = torch.nn.functional.pad(forest.logic_terms, (1, 0), value=NO_TERM)
    id_of_node = torch.zeros_like(forest.sentences)
    for stratum in forest.strata[:-1]:
        nodes = torch.arange(stratum.nodes.start, stratum.nodes.stop, device=chart.device)
        items = forest.items[nodes - forest.first_item]
        size = int(items.size[0])
        id_of_node[nodes], _ = chart.add_items(size, items)
        edges = ChartEdges(
            head=id_of_node[forest.heads[stratum.edges]],
            left=id_of_node[forest.left[stratum.edges]],
            right=id_of_node[forest.right[stratum.edges]],
            term=term_of_node[forest.terms[stratum.edges]],
        )
        recorded, known = chart.edges_into(size), Register()
        known.add(take(recorded, where_true(torch.isin(recorded.head, edges.head))))
        head, left, right, term = take(edges, where_true(known.find(edges) < 0))
        chart.record(size, Inferences(chart[head], left, right, term), None)


def _trim(
    chart: SparseChart, useful: Bool[Tensor, " items"]
) -> tuple[list[ChartEdges], ChartEdges]:
    """Mark all that the useful items are derived from, and return its edges.

    The first result has them in batches of whole levels, the largest size first. The second has
    the flat ones among them, from which the order within a level follows.
    """

    def mark_tails(edges: ChartEdges, wanted: Bool[Tensor, " edges"]) -> ChartEdges:
        check_limits()
        edges = ChartEdges(*take(edges, where_true(wanted)))
        useful.index_fill_(0, edges.left, True).index_fill_(0, edges.right, True)
        return edges

    none = no_edges(chart.device)
    batches, held, flat = [], [none], [none]
    for _, level in sorted(chart.levels.items(), reverse=True):
        if level.flat:
            edges = ChartEdges(*cat(level.flat))
            seen = torch.zeros_like(edges.head, dtype=torch.bool)
            while True:  # marking a flat edge's tails may make more of this level useful
                wanted = useful.index_select(0, edges.head) & ~seen
                if not bool(wanted.any()):
                    break
                flat.append(mark_tails(edges, wanted))
                held.append(flat[-1])
                seen |= wanted
        held += [mark_tails(edges, useful.index_select(0, edges.head)) for edges in level.rising]
        if sum(edges.head.shape[0] for edges in held) >= CHUNK // 4:
            batches.append(ChartEdges(*cat(held)))
            held = [none]
    batches.append(ChartEdges(*cat(held)))
    return batches, ChartEdges(*cat(flat))


def _order(
    chart: SparseChart, ids: Int64[Tensor, " items"], flat: ChartEdges
) -> tuple[Items, Int64[Tensor, " strata"], Int64[Tensor, " items"]]:
    """The items in an order of evaluation, where each stratum starts, and each item's block."""
    items = chart[ids]
    heads, tails = flat.head.repeat(2), torch.cat([flat.left, flat.right])
    same_size = where_true((tails != UNIT) & (chart[heads].size == chart[tails].size))
    heads, tails = search_keys(ids, heads[same_size]), search_keys(ids, tails[same_size])
    check_limits()
    ranks, blocks = rank_nodes(heads, tails, len(ids))
    check_limits()
    # Blocks are padded to the widest in their stratum. So they share one only if their widths lie
    # between the same two powers of 4.
    widths = torch.bincount(blocks + 1)[blocks + 1]
    width_classes = widths.double().log2().div(2).ceil().long() + 1
    width_classes.masked_fill_(blocks == ACYCLIC, 0)
    strata, _ = number_rows(items.size, ranks, width_classes)
    check_limits()
    _, order = sort_keys(strata * (len(ids) + 1) + blocks + 1)  # by stratum, and then by block
    return items[order], offsets_of(strata, 0)[:-1], blocks[order]


def _number_terms(
    batches: list[ChartEdges], sentence_of: Int64[Tensor, " items"]
) -> tuple[Int64[Tensor, " terms"], Int64[Tensor, " terms"]]:
    """Put node numbers in place of the edges' terms, and return each node's sentence and term.

    Each sentence has its own node for a term, so that it can have its own weights. The pairs of a
    sentence and a term are numbered within each batch first, which bounds the memory of the sort.
    """
    distinct = []
    for edges in batches:
        check_limits()
        pairs = sentence_of.index_select(0, edges.head), edges.term
        numbers, first = number_rows(*pairs)
        distinct.append(take(pairs, first))
        edges.term.copy_(numbers)
    sentences, terms = cat(distinct)
    present = where_true(terms != NO_TERM)
    numbers, first = number_rows(*take((sentences, terms), present))
    nodes = torch.full_like(terms, UNIT).index_copy_(0, present, numbers + 1)
    nodes_of_batches = nodes.split([len(own_terms) for _, own_terms in distinct])
    for edges, own_nodes in zip(batches, nodes_of_batches, strict=True):
        check_limits()
        edges.term.copy_(own_nodes.index_select(0, edges.term))
    return sentences[present[first]], terms[present[first]]


def _lay_out(
    axiom_heads: Int64[Tensor, " axioms"],
    batches: list[ChartEdges],
    node_of: Int64[Tensor, " items"],
    roots: Int64[Tensor, " goals"],
    goals: Int64[Tensor, " goals"],
) -> ChartEdges:
    """All edges by head, between nodes: the axioms', the items', and then the roots'.

    `batches` is emptied on the way, to free its memory.
    """
    first_goal = len(axiom_heads) + sum(len(batch.head) for batch in batches)
    head, left, right, term = (roots.new_empty(first_goal + len(goals)) for _ in ChartEdges._fields)
    for tails in left, right, term:
        tails[: len(axiom_heads)] = UNIT
        tails[first_goal:] = UNIT
    head[: len(axiom_heads)] = axiom_heads
    head[first_goal:], left[first_goal:] = roots, goals
    begin = len(axiom_heads)
    while batches:
        check_limits()
        batch = batches.pop()
        own = slice(begin, begin + len(batch.head))
        head[own], order = sort_keys(node_of.index_select(0, batch.head))
        torch.index_select(node_of, 0, batch.left.index_select(0, order), out=left[own])
        torch.index_select(node_of, 0, batch.right.index_select(0, order), out=right[own])
        torch.index_select(batch.term, 0, order, out=term[own])
        begin = own.stop
    return ChartEdges(head, left, right, term)


def _with_cycles(stratum: Stratum, blocks: Int64[Tensor, " nodes"]) -> Stratum:
    """The stratum with its tails split into those below it and those inside it."""
    _, block, widths = blocks.unique_consecutive(return_inverse=True, return_counts=True)
    place = torch.arange(len(block), device=block.device) - starts_of(widths)[block]
    left, right, terms = stratum.tails
    inner_left = (left - stratum.nodes.start).clamp_(min=-1)
    inner_right = (right - stratum.nodes.start).clamp_(min=-1)
    below = left.masked_fill(inner_left >= 0, UNIT), right.masked_fill(inner_right >= 0, UNIT)
    cycles = Cycles(inner_left, inner_right, block, place, len(widths), int(widths.max()))
    return stratum._replace(tails=(*below, terms), cycles=cycles)
