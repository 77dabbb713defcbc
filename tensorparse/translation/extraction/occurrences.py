"""Where each fragment occurs in a block: the edges of its multiforest, told apart by their keys."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int, Shaped
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from tensorparse.tensors.ragged import number_keys, where_true
from tensorparse.translation.extraction.hashing import mix
from tensorparse.translation.extraction.multiforest import FragmentEdges, Multiforest, is_fused
from tensorparse.translation.extraction.side_keys import SideKeys
from tensorparse.translation.extraction.sides import FIRST_CHILD, GAP, PADDING, SECOND_CHILD

_NOWHERE = -1


class _Hole(NamedTuple):
    """The words of each edge's side that one symbol stands for: a piece of a child, or the gap."""

    symbol: int
    start: Int[Tensor, " edge"]
    end: Int[Tensor, " edge"]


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
        self._keys = _keys_without_gaps(forest, self.all_edges)
        if forest.fan_out > 1:
            _correct_for_gaps(self._keys, forest, self.all_edges)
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

        def all_nodes(edges: FragmentEdges) -> Bool[Tensor, " edge"]:
            return is_node[edges.root] & is_node[edges.first] & is_node[edges.second]

        bracketed = all_nodes(self.edges)
        tight = self.all_edges.root < self.forest.tight
        bracketed[self.of_edge[all_nodes(self.all_edges) & tight]] = True
        return bracketed


def own_word_sums(
    forest: Multiforest, edges: FragmentEdges, values: Shaped[Tensor, " position"], component: int
) -> Float[Tensor, " edge"]:
    """The sum of a value per word over each edge's own words, which are not its children's."""
    # NO_CHILD + 1 indexes the zero that padding puts first.
    sums = pad(forest.sums(values, component).float(), (1, 0))
    root, first, second = (sums.index_select(0, nodes + 1) for nodes in edges)
    return root - first - second


def symbols_of(
    forest: Multiforest, edges: FragmentEdges, component: int
) -> list[Int[Tensor, " edge"]]:
    """The symbol at each place of the edges' sides in one component."""
    start, end = _bounds(forest.spans[:, component], edges.root)
    holes = _holes(forest, edges, component)
    words = pad(forest.block.texts[component].words, (0, 1)).int()
    position, symbols = start, []
    for _ in range(forest.limits.other_symbols if component else forest.limits.symbols):
        symbol, following = words.index_select(0, position), position + 1
        for hole in holes:
            is_here = position == hole.start
            symbol.masked_fill_(is_here, hole.symbol)
            following = torch.where(is_here, hole.end, following)
        symbols.append(symbol.masked_fill_(position == end, PADDING))
        position = following.minimum(end)
    return symbols


def _holes(forest: Multiforest, edges: FragmentEdges, component: int) -> list[_Hole]:
    """The children's first pieces, then any second ones, and then the gap."""
    spans, gaps = forest.spans[:, component], forest.gaps[:, component]
    kinds = [(FIRST_CHILD, edges.first, spans), (SECOND_CHILD, edges.second, spans)]
    if forest.fan_out > 1:
        has_gap = forest.has_gap[:-1, component, None]
        first_pieces = torch.stack([spans[:, 0], gaps[:, 0]], dim=1).where(has_gap, spans)
        second_pieces = torch.stack([gaps[:, 1], spans[:, 1]], dim=1).where(has_gap, _NOWHERE)
        pieces = first_pieces, second_pieces
        kinds = [(symbol, nodes, own) for own in pieces for symbol, nodes, _ in kinds]
        kinds.append((GAP, edges.root, gaps.where(has_gap, _NOWHERE)))
    return [_Hole(symbol, *_bounds(table, nodes)) for symbol, nodes, table in kinds]


def _bounds(
    table: Int[Tensor, "constituent 2"], nodes: Int[Tensor, " edge"]
) -> tuple[Int[Tensor, " edge"], Int[Tensor, " edge"]]:
    """The start and the end that a table has for each node. `NO_CHILD` is nowhere."""
    starts, ends = pad(table, (0, 0, 0, 1), value=_NOWHERE).T.int().contiguous()
    return starts.take(nodes), ends.take(nodes)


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


def _keys_without_gaps(forest: Multiforest, edges: FragmentEdges) -> _EdgeKeys:
    """These are right for the sides that have no gap, and for the edges that have none."""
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
    return _keys_of_sides(forest, edges, sides)


def _correct_for_gaps(keys: _EdgeKeys, forest: Multiforest, edges: FragmentEdges) -> None:
    """Give the sides in which the root or a child has a gap their keys, and so their edges too."""
    changed = torch.zeros_like(edges.root, dtype=torch.bool)
    for d, side_keys in enumerate(keys.sides):
        gaps = forest.with_gaps(edges, d)
        rows = where_true(gaps.any(0))
        changed[rows] = True
        # Like any side's key, this ignores the children's numbers. It tells which one has a gap.
        _, first_has_gap, second_has_gap = gaps[:, rows].int()
        own = torch.zeros_like(rows)
        for symbol in symbols_of(forest, edges.select(rows), d):
            renumbered = torch.where(symbol == FIRST_CHILD, FIRST_CHILD - first_has_gap, symbol)
            renumbered = renumbered.where(symbol != SECOND_CHILD, FIRST_CHILD - second_has_gap)
            own = mix(own, renumbered)
        side_keys[rows] = mix(own, own)
    rows = where_true(changed)
    corrected = _keys_of_sides(forest, edges.select(rows), keys.sides[:, rows])
    keys.identities[rows], keys.places[rows] = corrected.identities, corrected.places


def _keys_of_sides(
    forest: Multiforest, edges: FragmentEdges, sides: Int[Tensor, "component edge"]
) -> _EdgeKeys:
    identities = sides[0]
    for d in range(1, len(sides)):
        identities = mix(mix(identities, sides[d]), forest.inverted(edges, d))
    return _EdgeKeys(sides, identities, mix(identities, _first_words(forest, edges)))


def _first_words(forest: Multiforest, edges: FragmentEdges) -> Int[Tensor, " edge"]:
    """The position of each edge's first word in the pivot."""
    position, _ = _bounds(forest.spans[:, 0], edges.root)
    for hole in _holes(forest, edges, 0):
        position = torch.where(position == hole.start, hole.end, position)
    return position
