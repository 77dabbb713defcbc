"""Where each fragment occurs in a block: the edges of its multiforest, told apart by their keys."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from tensorparse.tensors.ragged import number_keys
from tensorparse.translation.extraction.hashing import mix
from tensorparse.translation.extraction.multiforest import FragmentEdges, Multiforest, is_fused
from tensorparse.translation.extraction.side_keys import SideKeys

#: In a fragment's side, words have their numbers in the vocabulary, and these stand for the rest.
FIRST_CHILD, SECOND_CHILD, PADDING = -1, -2, -3


class _EdgeKeys(NamedTuple):
    sides: Int[Tensor, "component edge"]
    identities: Int[Tensor, " edge"]
    """The key of the whole fragment."""
    places: Int[Tensor, " edge"]
    """The key of the fragment together with the position of its first word."""


class Occurrences:
    """An occurrence is a fragment with its words at one place in the corpus.

    A nonterminal at a fragment's border can stand for more words or for fewer. Those are several
    edges of the multiforest, and one occurrence.
    """

    def __init__(self, forest: Multiforest) -> None:
        self.forest = forest
        self.all_edges = forest.edges()
        self._keys = _edge_keys(forest, self.all_edges)
        #: The occurrence of each edge, and the narrowest edge of each occurrence.
        self.of_edge, self._narrowest = number_hashes(self._keys.places)
        self.edges = self.all_edges.select(self._narrowest)
        #: The key of each occurrence's fragment.
        self.identities = self._keys.identities.index_select(0, self._narrowest)

    def __len__(self) -> int:
        return len(self.identities)

    def side_keys(self, component: int) -> Int[Tensor, " occurrence"]:
        """The key of each occurrence's side in one component."""
        return self._keys.sides[component].index_select(0, self._narrowest)

    def bracketed(self, is_node: Bool[Tensor, " constituent"]) -> Bool[Tensor, " occurrence"]:
        """Whether an occurrence's root and children can all be nodes of a given multitree."""
        is_node = pad(is_node, (0, 1), value=True)

        def all_nodes(edges: FragmentEdges) -> Tensor:
            return is_node[edges.root] & is_node[edges.first] & is_node[edges.second]

        bracketed = all_nodes(self.edges)
        tight = self.all_edges.root < self.forest.tight
        bracketed[self.of_edge[all_nodes(self.all_edges) & tight]] = True
        return bracketed


def own_word_sums(
    forest: Multiforest, edges: FragmentEdges, values: Tensor, component: int
) -> Float[Tensor, " edge"]:
    """The sum of a value per word over each edge's own words, which are not its children's."""
    # NO_CHILD + 1 indexes the zero that padding puts first.
    sums = pad(forest.sums(values, component).float(), (1, 0))
    root, first, second = (sums.index_select(0, nodes + 1) for nodes in edges)
    return root - first - second


def symbols_of(
    forest: Multiforest, edges: FragmentEdges, component: int, width: int
) -> list[Int[Tensor, " edge"]]:
    """The symbol at each of the first `width` places of the edges' sides in one component."""
    start, a, b, c, d, end = forest.boundaries(edges, component)
    words = pad(forest.block.texts[component].words, (0, 1)).int()
    inverted = forest.inverted(edges, component).int()
    earlier_child, later_child = FIRST_CHILD - inverted, SECOND_CHILD + inverted
    position, symbols = start, []
    for _ in range(width):
        at_earlier, at_later = position == a, position == c
        symbol = words.index_select(0, position)
        symbol = torch.where(at_earlier, earlier_child, torch.where(at_later, later_child, symbol))
        symbols.append(symbol.masked_fill_(position == end, PADDING))
        position = torch.where(at_earlier, b, torch.where(at_later, d, position + 1)).minimum(end)
    return symbols


def number_hashes(
    keys: Int[Tensor, " key"],
) -> tuple[Int[Tensor, " key"], Int[Tensor, " distinct"]]:
    """`number_keys`, which a hash table does faster on a CPU than a sort."""
    if not is_fused(keys.device, len(keys)):
        return number_keys(keys)
    from tensorparse.translation.extraction import fused_loops

    slots = keys.new_full((2 ** (2 * len(keys)).bit_length(),), -1, dtype=torch.int32)
    numbers, firsts = torch.empty_like(keys), keys.new_empty(len(keys) + 1)
    fused_loops.run(fused_loops.number_hashes, 1, keys, slots, numbers, firsts)
    return numbers, firsts[: int(firsts[-1])]


def _edge_keys(forest: Multiforest, edges: FragmentEdges) -> _EdgeKeys:
    side_keys = [SideKeys(text) for text in forest.block.texts]
    count = len(edges.root)
    if is_fused(edges.root.device, count):
        from tensorparse.translation.extraction.fused_loops import ROWS_PER_TASK, edge_keys, run

        sums = pad_sequence([keys.sums for keys in side_keys], batch_first=True)
        shifts = pad_sequence([keys.shifts for keys in side_keys], batch_first=True)
        empty = edges.root.new_empty
        found = _EdgeKeys(empty(len(side_keys), count), empty(count), empty(count))
        tables = torch.stack(edges), forest.spans, sums, shifts
        run(edge_keys, count // ROWS_PER_TASK, *tables, *found)
        return found

    bounds = [forest.boundaries(edges, d) for d in range(len(side_keys))]
    sides = torch.stack([keys(own) for keys, own in zip(side_keys, bounds, strict=True)])
    identities = sides[0]
    for d in range(1, len(sides)):
        identities = mix(mix(identities, sides[d]), forest.inverted(edges, d))
    start, child_start, child_end, *_ = bounds[0]
    first_word = torch.where(start < child_start, start, child_end)
    return _EdgeKeys(sides, identities, mix(identities, first_word))
