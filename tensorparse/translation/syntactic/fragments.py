"""Where productions occur in a multitreebank: a node, with up to two nodes below it cut out.

Cutting out a node's own children gives the production that the multitree has there. Cutting lower
gives one that is composed of several, and that keeps words together with their neighbours.
"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int64
from torch import Tensor
from torch.nn.functional import pad

from tensorparse.tensors.ragged import Groups, prefix_sums, ranges, sum_by, where_true
from tensorparse.translation.extraction.linked_text import LinkedBlock
from tensorparse.translation.extraction.sides import FIRST_CHILD, PADDING, SECOND_CHILD
from tensorparse.translation.syntactic.multitreebank import MultitreeBlock
from tensorparse.translation.syntactic.productions import NO_LABEL

#: The most words of the first component under a production, in training.
LONGEST_SPAN = 20
#: The most words and nonterminals in each side of a production.
MOST_SYMBOLS = 5, 7
# As an index, this finds the entry that is appended to a column of the nodes.
_NO_NODE = -1


class NodeCuts(NamedTuple):
    """For each occurrence of a production, its nodes."""

    root: Int64[Tensor, " occurrence"]
    first: Int64[Tensor, " occurrence"]
    second: Int64[Tensor, " occurrence"]

    def select(self, rows: Int64[Tensor, " chosen"]) -> "NodeCuts":
        return NodeCuts(*(column.index_select(0, rows) for column in self))


class UsableNodes:
    """The nodes of a block that are short enough, and that no word link leaves.

    A multitree links a word only once. Where the word aligner has linked it twice, as a compound to
    its parts, only the nodes that hold all those links are translations of each other.
    """

    def __init__(self, nodes: MultitreeBlock, block: LinkedBlock, names: list[str]) -> None:
        device = block.texts[0].words.device
        spans = nodes.spans.to(device)
        usable = where_true(spans[:, 0, 1] - spans[:, 0, 0] <= LONGEST_SPAN)
        usable = usable[_hold_their_links(spans[usable], block)]
        numbers = spans.new_tensor([names.index(name) for name in nodes.names])
        self.block = block
        self.spans: Int64[Tensor, "node component 2"] = spans[usable]
        self.labels: Int64[Tensor, " node"] = numbers[nodes.labels.to(device)[usable]]
        self.widths: Int64[Tensor, "node component"] = self.spans[:, :, 1] - self.spans[:, :, 0]

        # The descendants of a node follow it, up to the first node that starts after its words.
        starts, ends = (self.spans[:, 0, edge].contiguous() for edge in (0, 1))
        own = torch.arange(len(starts), device=device)
        self._stops = torch.searchsorted(starts, ends)
        self._ancestors, self._descendants = ranges(own + 1, self._stops - own - 1)
        self.parents: Int64[Tensor, " node"] = torch.full_like(own, _NO_NODE)
        self.parents.scatter_reduce_(0, self._descendants, self._ancestors, "amax")

    def cuts(self) -> NodeCuts:
        """Every occurrence of a production that keeps to `MOST_SYMBOLS`."""
        words_before = self.spans[self._descendants, 0, 0] - self.spans[self._ancestors, 0, 0]
        near = words_before < MOST_SYMBOLS[0]
        root, first = self._ancestors[near], self._descendants[near]
        pair, second = ranges(self._stops[first], self._stops[root] - self._stops[first])
        whole = torch.arange(len(self.spans), device=root.device)
        cuts = NodeCuts(
            torch.cat([whole, root, root[pair]]),
            pad(torch.cat([first, first[pair]]), (len(whole), 0), value=_NO_NODE),
            pad(second, (len(whole) + len(root), 0), value=_NO_NODE),
        )
        saved = pad(self.widths - 1, (0, 0, 0, 1))
        symbols = self.widths[cuts.root] - saved[cuts.first] - saved[cuts.second]
        return cuts.select(where_true((symbols <= symbols.new_tensor(MOST_SYMBOLS)).all(1)))

    def labels_of(self, cuts: NodeCuts) -> Int64[Tensor, "occurrence 3"]:
        return pad(self.labels, (0, 1), value=NO_LABEL)[torch.stack(cuts, dim=1)]

    def sides_of(self, cuts: NodeCuts) -> Int64[Tensor, "occurrence component place"]:
        return torch.stack([self._side(cuts, component) for component in (0, 1)], dim=1)

    def are_minimal(self, cuts: NodeCuts) -> Bool[Tensor, " occurrence"]:
        """Whether just the root's own children are cut out, and all of them."""
        children = torch.bincount(self.parents + 1, minlength=len(self.parents) + 1)[1:]
        parents = pad(self.parents, (0, 1), value=_NO_NODE)
        cut_out = sum((child != _NO_NODE).long() for child in (cuts.first, cuts.second))
        own = sum((parents[child] == cuts.root).long() for child in (cuts.first, cuts.second))
        return (children[cuts.root] == own) & (own == cut_out)

    def own_word_sums(
        self, cuts: NodeCuts, values: Tensor, component: int
    ) -> Float[Tensor, " occurrence"]:
        """The sum of a value for each word, over the words that lie under no child."""
        starts = self.spans[:, component, 0]
        node, word = ranges(starts, self.widths[:, component])
        sums = sum_by(node, values.double()[word], len(starts) + 1)
        return (sums[cuts.root] - sums[cuts.first] - sums[cuts.second]).float()

    def _side(self, cuts: NodeCuts, component: int) -> Int64[Tensor, "occurrence place"]:
        """Walk each root from left to right, and step over a child in one go."""
        words = pad(self.block.texts[component].words, (0, 1))
        spans = pad(self.spans[:, component], (0, 0, 0, 1), value=-1)
        position, end = spans[cuts.root].unbind(1)
        children = (FIRST_CHILD, spans[cuts.first]), (SECOND_CHILD, spans[cuts.second])
        symbols = []
        for _ in range(max(MOST_SYMBOLS)):
            symbol, following = words[position], position + 1
            for child, span in children:
                at_child = position == span[:, 0]
                symbol = symbol.masked_fill(at_child, child)
                following = torch.where(at_child, span[:, 1], following)
            symbols.append(symbol.masked_fill(position == end, PADDING))
            position = following.minimum(end)
        return torch.stack(symbols, dim=1)


def _hold_their_links(
    spans: Int64[Tensor, "node component 2"], block: LinkedBlock
) -> Bool[Tensor, " node"]:
    """Whether each link that has one end in a node has its other end there too."""
    sources, targets = block.links[0].unbind(1)
    by_source = Groups.by(sources.contiguous(), len(block.texts[0].words))
    first, last = by_source.offsets[spans[:, 0]].unbind(1)
    node, entries = ranges(first, last - first)
    ends = targets[by_source.members[entries]]
    is_inside = (spans[node, 1, 0] <= ends) & (ends < spans[node, 1, 1])
    inside = sum_by(node, is_inside.long(), len(spans))
    arriving = prefix_sums(block.degrees(1))[spans[:, 1]].diff().flatten()
    return (inside == last - first) & (inside == arriving)
