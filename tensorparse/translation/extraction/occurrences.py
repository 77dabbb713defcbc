"""Where each fragment occurs in a corpus: the edges of its multiforest, told apart and counted."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from tensorparse.runtime.progress import progress_bar
from tensorparse.tensors.memory import require_memory
from tensorparse.tensors.ragged import number_keys, ranges
from tensorparse.translation.extraction.multiforest import Multiforest
from tensorparse.translation.extraction.multitext import Text
from tensorparse.translation.extraction.sides import SideKeys, mix

FIRST_CHILD, SECOND_CHILD = -1, -2
_ROWS_AT_ONCE = 2**16
# What numbering and counting the fragments takes, beyond the occurrences themselves.
_BYTES_PER_OCCURRENCE = 150


class Block(NamedTuple):
    """The edges among the tight constituents of some sentences, and the occurrence of each."""

    positions: range
    edges: Int[Tensor, "edge 3"]
    occurrence: Int[Tensor, " edge"]


@dataclass(frozen=True)
class Occurrences:
    """An occurrence is a fragment with its words at one place in the corpus.

    A nonterminal at a fragment's border can stand for more words or for fewer. Those are several
    edges of the multiforest, and one occurrence.
    """

    forest: Multiforest
    blocks: list[Block]
    edges: Int[Tensor, "occurrence 3"]
    """The narrowest edge of each occurrence."""
    fragment: Int[Tensor, " occurrence"]
    example: Int[Tensor, " fragment"]
    """One occurrence of each fragment."""
    counts: Int[Tensor, " fragment"]

    @classmethod
    def find(cls, forest: Multiforest, progress: bool = False) -> "Occurrences":
        side_keys = [SideKeys(text) for text in forest.multitext.texts]
        blocks, narrowest, identities, found = [], [], [], 0
        words = len(forest.multitext.texts[0].words)
        with progress_bar(progress, "fragments", words, "words") as bar:
            for positions, edges in forest.edges():
                bounds = forest.boundaries(edges, 0)
                identity = side_keys[0](bounds)
                for d, keys in enumerate(side_keys[1:], start=1):
                    identity = mix(identity, keys(forest.boundaries(edges, d)))
                    identity = mix(identity, forest.inverted(edges, d))
                first_word = torch.where(bounds[:, 0] < bounds[:, 1], bounds[:, 0], bounds[:, 2])
                occurrence, first = number_keys(mix(identity, first_word))
                tight = edges[:, 0] < forest.tight
                blocks.append(
                    Block(positions, edges[tight].int(), (occurrence[tight] + found).int())
                )
                narrowest.append(edges[first].int())
                identities.append(identity[first])
                found += len(first)
                what = "counting the fragments of this corpus"
                require_memory(found * _BYTES_PER_OCCURRENCE, edges.device, what)
                bar.update(len(positions))
        fragment, example = number_keys(torch.cat(identities))
        return cls(forest, blocks, torch.cat(narrowest), fragment, example, fragment.bincount())

    def totals(self, values: Float[Tensor, " occurrence"]) -> Float[Tensor, " fragment"]:
        return values.new_zeros(len(self.counts)).index_add_(0, self.fragment, values)

    def mean_over_words(self, values: Tensor, component: int) -> Float[Tensor, " fragment"]:
        """The sum of a value per word over a fragment's own words, averaged over occurrences."""
        sums = pad(self.forest.sums(values, component).float(), (0, 1))
        root, first, second = self.edges.unbind(1)
        return self.totals(sums[root] - sums[first] - sums[second]) / self.counts

    def side_keys(self, component: int) -> Int[Tensor, " fragment"]:
        keys = SideKeys(self.forest.multitext.texts[component])
        parts = self.edges[self.example].split(_ROWS_AT_ONCE)
        return torch.cat([keys(self.forest.boundaries(edges, component)) for edges in parts])

    def sides(self, fragments: Int[Tensor, " chosen"], component: int) -> Text:
        """The sides of some fragments, with FIRST_CHILD and SECOND_CHILD among the words."""
        symbols, lengths = [], []
        for edges in self.edges[self.example[fragments]].split(_ROWS_AT_ONCE):
            bounds = self.forest.boundaries(edges, component)
            # Five stretches: words, a child, words, a child, words. A child is one symbol long.
            sizes = bounds.diff(dim=1)
            sizes[:, 1::2].clamp_(max=1)
            stretch, positions = ranges(bounds[:, :5].flatten(), sizes.flatten())
            kind = stretch % 5
            is_second = (kind == 3) ^ self.forest.inverted(edges, component)[stretch // 5]
            words = self.forest.multitext.texts[component].words[positions]
            children = torch.where(is_second, SECOND_CHILD, FIRST_CHILD)
            symbols.append(torch.where(kind % 2 == 0, words, children).int())
            lengths.append(sizes.sum(1))
        return Text(torch.cat(symbols), torch.cat(lengths))
