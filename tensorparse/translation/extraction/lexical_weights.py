"""The lexical weights of Koehn, Och and Marcu, from the relative frequencies of links."""

from collections.abc import Iterable
from itertools import permutations

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorparse.runtime.processes import sum_across_processes, sum_tables_across_processes
from tensorparse.tensors.keyed_sums import KeyedSums, look_up
from tensorparse.tensors.ragged import sum_by, where_true
from tensorparse.translation.extraction.linked_text import LinkedBlock, LinkedText


class LexicalWeights:
    """p(word | linked word) for every ordered pair of components."""

    def __init__(self, corpus: LinkedText, own_blocks: Iterable[LinkedBlock]) -> None:
        """Every process counts over its own blocks."""
        #: The number that stands for no word.
        self.null = len(corpus.vocabulary)
        directions = list(permutations(range(corpus.components), 2))
        pairs = {direction: KeyedSums(1, corpus.device) for direction in directions}
        zeros = torch.zeros(self.null + 1, dtype=torch.long, device=corpus.device)
        self.totals = {direction: zeros.clone() for direction in directions}
        for block in own_blocks:
            for component, given in directions:
                here, there = block.links_between(component, given)
                _, conditions, keys = self._events(block, component, given, here, there)
                pairs[component, given].add(keys, torch.ones_like(keys))
                # A given word that has no link adds to its total too.
                others = block.texts[given].words
                silent = others[torch.bincount(there, minlength=len(others)) == 0]
                counted = torch.cat([conditions, silent])
                self.totals[component, given] += torch.bincount(counted, minlength=self.null + 1)
        sum_across_processes(*self.totals.values())
        self.pairs = {
            direction: sum_tables_across_processes(own).table() for direction, own in pairs.items()
        }

    def of_words(
        self, block: LinkedBlock, component: int, given: int
    ) -> Float[Tensor, " position"]:
        """Each word's mean probability given the words that it is linked to, or none, as a log."""
        here, there = block.links_between(component, given)
        positions, conditions, keys = self._events(block, component, given, here, there)
        known, counts = self.pairs[component, given]
        probabilities = look_up(known, counts, keys) / self.totals[component, given][conditions]
        words = len(block.texts[component].words)
        links = torch.bincount(positions, minlength=words)
        return (sum_by(positions, probabilities, words) / links).log().float()

    def _events(
        self,
        block: LinkedBlock,
        component: int,
        given: int,
        here: Int[Tensor, " link"],
        there: Int[Tensor, " link"],
    ) -> tuple[Int[Tensor, " event"], Int[Tensor, " event"], Int[Tensor, " event"]]:
        """For each link and unlinked word: its position, the given word, and a key for both."""
        words = block.texts[component].words
        unlinked = where_true(torch.bincount(here, minlength=len(words)) == 0)
        positions = torch.cat([here, unlinked])
        conditions = torch.cat(
            [block.texts[given].words[there], torch.full_like(unlinked, self.null)]
        )
        return positions, conditions, conditions * self.null + words[positions]
