"""The inversion edit distance of Leusch, Ueffing and Ney: the ITG's chart under min and plus."""

from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from tensorparse.dense.itg.trees import bracket
from tensorparse.formats.links import WordLink
from tensorparse.scoring.bracketing import BracketingGrammar, CountPairs
from tensorparse.scoring.likeness import numbered
from tensorparse.scoring.long_pairs import is_parsed_whole
from tensorparse.scoring.words import ScoredPair

_EQUAL_ODDS, _UNEQUAL_ODDS = 6.0, -2.0


class EditGrammar(BracketingGrammar):
    """An insertion, a deletion, a substitution and a swap of two adjacent blocks each cost 1.

    >>> EditGrammar().distances([(("a", "b", "c", "d"), ("c", "d", "a", "b", "e"))])
    [2]
    """

    def __init__(self, device: torch.device | str | None = None) -> None:
        super().__init__(0.0, -1.0, device)

    def gains(self, pairs: Sequence[ScoredPair]) -> Float[Tensor, "B N M"]:
        _, firsts, seconds = numbered(pairs, self.device)
        # A link saves a deletion and an insertion.
        return 1.0 + (firsts == seconds)

    def evidence(self, gains: Float[Tensor, "B N M"]) -> Float[Tensor, "B N M"]:
        return torch.where(gains > 1, _EQUAL_ODDS, _UNEQUAL_ODDS)

    def best_links(
        self, pairs: Sequence[ScoredPair], advance: CountPairs = int
    ) -> list[list[WordLink]]:
        """Pieces can miss the best derivation, but never do worse than one with no swaps."""
        best = super().best_links(pairs, advance)
        for number, pair in enumerate(pairs):
            if not is_parsed_whole(*map(len, pair)):
                in_order = _links_in_order(self.gains([pair])[0])
                if _cost(pair, in_order) < _cost(pair, best[number]):
                    best[number] = in_order
        return best

    def distances(self, pairs: Sequence[ScoredPair], advance: CountPairs = int) -> list[int]:
        """The fewest edits between the two sides of each pair."""
        return list(map(_cost, pairs, self.best_links(pairs, advance)))


def _cost(pair: ScoredPair, links: list[WordLink]) -> int:
    nodes = bracket(links)
    assert nodes is not None
    reference, translation = pair
    saved = sum(1 + (reference[i] == translation[j]) for i, j in links)
    _, swaps = nodes.orientations()
    return len(reference) + len(translation) - saved + swaps


def _links_in_order(gains: Float[Tensor, "N M"]) -> list[WordLink]:
    """The links of Levenshtein's distance."""
    i, j = gains.shape
    best = gains.new_zeros(i + 1, j + 1)
    for row in range(i):
        deleted, linked = best[row, 1:], best[row, :-1] + gains[row]
        # The running maximum stands for any number of insertions.
        best[row + 1, 1:] = deleted.maximum(linked).cummax(0).values
    table, links = best.cpu().numpy(), []
    while i and j:
        if table[i, j] == table[i - 1, j]:
            i -= 1
        elif table[i, j] == table[i, j - 1]:
            j -= 1
        else:
            i, j = i - 1, j - 1
            links.append((i, j))
    return links[::-1]
