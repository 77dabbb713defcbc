"""Step T5 for fragments: inside-outside over the multiforest, leaving one occurrence out.

Plain EM would give all the mass to the largest fragments, which explain their own sentence and no
other. So an occurrence is weighed by its fragment's expected count in the rest of the corpus, plus
a small share that falls with the fragment's size.
"""

from itertools import pairwise

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from tensorparse.sparse.evaluation import edge_counts
from tensorparse.sparse.forest import Forest, Stratum
from tensorparse.sparse.items import UNIT, Layout, cat
from tensorparse.tensors.ordering import sort_keys
from tensorparse.tensors.ragged import offsets_of, sum_by, where_true
from tensorparse.translation.extraction.multiforest import NO_CHILD, FragmentEdges, Multiforest
from tensorparse.translation.extraction.occurrences import Occurrences

_LOG_SHARE_PER_WORD = -2.0
# What a derivation pays for a word of the pivot that none of its fragments covers.
_LOG_SKIP = -15.0


def expected_uses(
    found: Occurrences, elsewhere: Float[Tensor, " occurrence"], all_uses: float
) -> Float[Tensor, " occurrence"]:
    """How often the derivations of its line are expected to use each occurrence.

    `elsewhere` is its fragment's count in the rest of the corpus, and `all_uses` that of all.
    """
    forest = found.forest
    tight = where_true(found.all_edges.root < forest.tight)
    if not len(tight):
        return torch.zeros_like(elsewhere)
    edges, occurrence = found.all_edges.select(tight), found.of_edge.index_select(0, tight)
    # NO_CHILD + 1 indexes the zero that padding puts first.
    sizes = pad(forest.sizes.sum(1).float(), (1, 0))
    root, first, second = (sizes.index_select(0, nodes + 1) for nodes in edges)
    share = (root - first - second).mul_(_LOG_SHARE_PER_WORD).exp_()
    log_weights = share.add_(elsewhere.index_select(0, occurrence)).div_(all_uses).log_()
    return sum_by(occurrence, _edge_uses(forest, edges, log_weights), len(found))


def _edge_uses(
    multiforest: Multiforest, edges: FragmentEdges, log_weights: Float[Tensor, " edge"]
) -> Float[Tensor, " edge"]:
    """A derivation of a sentence is a row of constituents, which glue joins as in translation.

    Glue takes none that has a gap.
    """
    pivot = multiforest.block.texts[0]
    roots, heads = edges.root.unique_consecutive(return_inverse=True)
    starts, ends = multiforest.spans[roots, 0].unbind(1)
    constituents = torch.arange(len(roots), device=roots.device)
    # A child that is too long for any fragment of its own is no root, and has no derivation.
    node = roots.new_full((multiforest.tight + 1,), -1).index_copy_(0, roots + 1, constituents)
    left, right = node.index_select(0, edges.first + 1), node.index_select(0, edges.second + 1)
    derivable = (left >= 0) | (edges.first == NO_CHILD)
    derivable &= (right >= 0) | (edges.second == NO_CHILD)

    # After the constituents comes a node for each word: the part of its sentence that ends there.
    words = torch.arange(len(pivot.words), device=roots.device)
    rank = words - pivot.starts[pivot.sentence]
    prefix = words + len(roots)
    before = torch.where(rank > 0, prefix - 1, -1)
    has_gap = multiforest.has_gap[roots].any(1)
    weights = [
        log_weights.masked_fill_(~derivable, -torch.inf),
        log_weights.new_zeros(len(roots)).masked_fill_(has_gap, -torch.inf),
        log_weights.new_full((len(words),), _LOG_SKIP),
    ]
    forest, places = _forest(
        levels=torch.cat([multiforest.sizes[roots, 0], multiforest.limits.span + 1 + rank]),
        heads=torch.cat([heads, prefix[ends - 1], prefix]),
        left=torch.cat([left, before[starts], before]),
        right=torch.cat([right, constituents, torch.full_like(words, -1)]),
        goals=prefix[pivot.room == 1],
    )
    counts = edge_counts(forest, torch.cat(weights))
    return counts.index_select(0, places[: len(heads)])


def _forest(
    levels: Int[Tensor, " node"],
    heads: Int[Tensor, " edge"],
    left: Int[Tensor, " edge"],
    right: Int[Tensor, " edge"],
    goals: Int[Tensor, " goal"],
) -> tuple[Forest, Int[Tensor, " edge"]]:
    """A forest in which edge `e` has axiom `e` to itself, and the place of each edge in it.

    A node depends only on nodes of lower levels, and a tail of -1 is absent.
    """
    edges, first_item = len(heads), 1 + len(heads)
    levels, by_level = levels.sort(stable=True)
    node = pad(by_level.argsort() + first_item, (0, 1), value=UNIT)
    axioms = torch.arange(edges, device=heads.device)
    roots = first_item + len(levels) + torch.arange(len(goals), device=heads.device)
    heads, order = sort_keys(node[heads])
    no_tail, no_sibling = torch.zeros_like(axioms), torch.zeros_like(goals)
    # The edges into the terms, into the items, and into the roots.
    heads, left, right, terms = cat(
        [
            (axioms + 1, no_tail, no_tail, no_tail),
            (heads, node[left[order]], node[right[order]], order + 1),
            (roots, node[goals], no_sibling, no_sibling),
        ]
    )
    nodes = first_item + len(levels) + len(goals)
    offsets = offsets_of(heads, nodes)
    # A stratum for each level, and one for the roots.
    bounds = [*(first_item + offsets_of(levels, 0).unique()).tolist(), nodes]
    strata = []
    for low, high in pairwise(bounds):
        own = slice(int(offsets[low]), int(offsets[high]))
        tails = left[own], right[own], terms[own]
        strata.append(Stratum(slice(low, high), own, heads[own] - low, tails, None))
    items = Layout(size=int(levels[-1]) + 1).items(size=levels)
    sentences = heads.new_zeros(nodes)
    forest = Forest(
        items, first_item, sentences, heads, left, right, terms, axioms, offsets, strata
    )
    places = torch.empty_like(order).scatter_(0, order, axioms + edges)
    return forest, places
