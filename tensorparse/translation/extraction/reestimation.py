"""Step T5 for fragments: inside-outside over the multiforest, leaving one occurrence out.

Plain EM would give all the mass to the largest fragments, which explain their own sentence and no
other. So an occurrence is weighed by its fragment's expected count in the rest of the corpus, plus
a small share that falls with the fragment's size.
"""

from itertools import pairwise

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from tensorparse.sparse.evaluation import edge_counts
from tensorparse.sparse.forest import Forest, Stratum
from tensorparse.sparse.items import UNIT, Layout, cat
from tensorparse.tensors.ragged import offsets_of
from tensorparse.translation.extraction.multiforest import NO_CHILD
from tensorparse.translation.extraction.occurrences import Block, Occurrences

_LOG_SHARE_PER_WORD = -2.0
# What a derivation pays for a word of the pivot that none of its fragments covers.
_LOG_SKIP = -15.0


def expected_counts(occurrences: Occurrences, iterations: int) -> Float[Tensor, " fragment"]:
    """How often the derivations of the corpus are expected to use each fragment."""
    texts = occurrences.forest.multitext.texts
    words = sum(
        occurrences.mean_over_words(torch.ones_like(text.words), d) for d, text in enumerate(texts)
    )
    share = torch.as_tensor(_LOG_SHARE_PER_WORD * words).exp()
    uses = torch.ones_like(occurrences.fragment, dtype=share.dtype)
    for _ in range(iterations):
        totals = occurrences.totals(uses)
        elsewhere = (totals[occurrences.fragment] - uses).clamp_(min=0)
        log_weights = elsewhere.add_(share[occurrences.fragment]).div_(totals.sum()).log_()
        uses.zero_()
        for block in occurrences.blocks:
            uses.index_add_(0, block.occurrence, _edge_uses(occurrences, block, log_weights))
    return occurrences.totals(uses)


def _edge_uses(occurrences: Occurrences, block: Block, log_weights: Tensor) -> Tensor:
    """A derivation of a sentence is a row of constituents, which glue joins as in translation."""
    pivot, positions = occurrences.forest.multitext.texts[0], block.positions
    roots, heads = block.edges[:, 0].long().unique_consecutive(return_inverse=True)
    starts, ends = (occurrences.forest.spans[roots, 0] - positions.start).unbind(1)
    constituents = torch.arange(len(roots), device=roots.device)
    # A child that is too long for any fragment of its own is no root, and has no derivation.
    node = roots.new_full((occurrences.forest.tight + 1,), -1).index_copy_(0, roots, constituents)
    tails = node[block.edges[:, 1:]]
    derivable = ((tails >= 0) | (block.edges[:, 1:] == NO_CHILD)).all(1)

    # After the constituents comes a node for each word: the part of its sentence that ends there.
    words = torch.arange(len(positions), device=roots.device)
    rank = words + positions.start - pivot.starts[pivot.sentence[positions.start : positions.stop]]
    prefix = words + len(roots)
    before = torch.where(rank > 0, prefix - 1, -1)
    weights = [
        log_weights[block.occurrence].masked_fill_(~derivable, -torch.inf),
        log_weights.new_zeros(len(roots)),
        log_weights.new_full((len(words),), _LOG_SKIP),
    ]
    forest, places = _forest(
        levels=torch.cat([ends - starts, occurrences.forest.limits.span + 1 + rank]),
        heads=torch.cat([heads, prefix[ends - 1], prefix]),
        left=torch.cat([tails[:, 0], before[starts], before]),
        right=torch.cat([tails[:, 1], constituents, torch.full_like(words, -1)]),
        goals=prefix[pivot.room[positions.start : positions.stop] == 1],
    )
    counts = edge_counts(forest, torch.cat(weights))
    return counts[places[: len(heads)]]


def _forest(
    levels: Tensor, heads: Tensor, left: Tensor, right: Tensor, goals: Tensor
) -> tuple[Forest, Tensor]:
    """A forest in which edge `e` has axiom `e` to itself, and the place of each edge in it.

    A node depends only on nodes of lower levels, and a tail of -1 is absent.
    """
    edges, first_item = len(heads), 1 + len(heads)
    levels, by_level = levels.sort(stable=True)
    node = pad(by_level.argsort() + first_item, (0, 1), value=UNIT)
    axioms = torch.arange(edges, device=heads.device)
    roots = first_item + len(levels) + torch.arange(len(goals), device=heads.device)
    heads, order = node[heads].sort()
    no_tail, no_sibling = torch.zeros_like(axioms), torch.zeros_like(goals)
    heads, left, right, terms = cat(
        [
            (axioms + 1, no_tail, no_tail, no_tail),
            (heads, node[left[order]], node[right[order]], order + 1),
            (roots, node[goals], no_sibling, no_sibling),
        ]
    )
    nodes = first_item + len(levels) + len(goals)
    offsets = offsets_of(heads, nodes)
    bounds = [*(first_item + offsets_of(levels, 0).unique()).tolist(), nodes]
    strata = []
    for low, high in pairwise(bounds):
        own = slice(int(offsets[low]), int(offsets[high]))
        tails = left[own], right[own], terms[own]
        strata.append(Stratum(slice(low, high), own, heads[own] - low, tails, None))
    items = Layout(size=int(levels[-1]) + 1).items(size=levels)
    columns = heads.new_zeros(nodes), heads, left, right, terms, axioms, offsets
    places = torch.empty_like(order).scatter_(0, order, axioms + edges)
    return Forest(items, first_item, *columns, strata), places
