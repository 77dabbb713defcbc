"""The distinct prefixes of many sequences, and an LSTM that reads each of them once."""

from dataclasses import dataclass

import torch
from jaxtyping import Float, Int64
from torch import Tensor, nn

#: Fills the rows of sequences that are shorter than the longest.
PAST_THE_END = -1


@dataclass(frozen=True)
class PrefixTree:
    """A node is a prefix that some sequence goes on from. Nodes are sorted by their length.

    >>> tree = PrefixTree.of(torch.tensor([[5, 6, 7], [5, 8, -1]]), torch.tensor([0, 0]), start=0)
    >>> tree.nodes.tolist(), tree.last.tolist()
    ([[0, 1, 2], [0, 1, -1]], [0, 5, 6])
    """

    #: The prefix before each symbol.
    nodes: Int64[Tensor, "sequence step"]
    #: Each node's last symbol.
    last: Int64[Tensor, " nodes"]
    #: The owner of each node's sequences.
    owners: Int64[Tensor, " nodes"]
    #: For each length, the place of each node's parent among the nodes that are one shorter.
    parents: list[Int64[Tensor, " _"]]

    @classmethod
    def of(
        cls, symbols: Int64[Tensor, "sequence step"], owners: Int64[Tensor, " sequence"], start: int
    ) -> "PrefixTree":
        """Sequences of different `owners` share nothing. An empty prefix ends with `start`."""
        bound = max(int(symbols.max()), start) + 1
        nodes, earlier = torch.full_like(symbols, PAST_THE_END), 0
        lasts, node_owners, parents = [], [], []
        places, previous = owners.clone(), torch.full_like(owners, start)
        for step, column in enumerate(symbols.unbind(1)):
            going = column != PAST_THE_END
            keys, own = (places * bound + previous)[going].unique(return_inverse=True)
            parents.append(keys // bound)
            lasts.append(keys % bound)
            node_owners.append(torch.zeros_like(keys).scatter_(0, own, owners[going]))
            places[going], previous = own, column
            nodes[going, step] = earlier + own
            earlier += len(keys)
        return cls(nodes, torch.cat(lasts), torch.cat(node_owners), parents)

    def run(
        self, lstm: nn.LSTM, inputs: Float[Tensor, "nodes width"]
    ) -> Float[Tensor, "nodes hidden"]:
        """The state of a one-layer LSTM that has read the inputs on the way to each node."""
        hidden = cell = inputs.new_zeros(int(self.parents[0].max()) + 1, lstm.hidden_size)
        states, (weights,) = [], lstm.all_weights
        levels = inputs.split([len(parents) for parents in self.parents])
        for parents, level in zip(self.parents, levels, strict=True):
            hidden, cell = torch.lstm_cell(level, (hidden[parents], cell[parents]), *weights)
            states.append(hidden)
        return torch.cat(states)
