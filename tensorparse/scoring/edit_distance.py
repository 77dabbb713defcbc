"""The inversion edit distance of Leusch, Ueffing and Ney: the ITG's chart under min and plus."""

from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from tensorparse.dense.itg.trees import bracket
from tensorparse.formats.links import WordLink
from tensorparse.scoring.bracketing import BracketingGrammar, CountPairs, no_progress
from tensorparse.scoring.likeness import number_words
from tensorparse.scoring.long_pairs import is_parsed_whole
from tensorparse.scoring.words import ScoredPair

# The log odds of a link between equal words and between others, for cutting a long pair.
_EQUAL_ODDS, _UNEQUAL_ODDS = 6.0, -2.0


class EditGrammar(BracketingGrammar):
    """An insertion, a deletion, a substitution and a swap of two adjacent blocks each cost 1.

    >>> EditGrammar().distances([(("a", "b", "c", "d"), ("c", "d", "a", "b", "e"))])
    [2]
    """

    def __init__(self, device: torch.device | str | None = None) -> None:
        super().__init__(straight=0.0, inverted=-1.0, device=device)

    def gains(self, pairs: Sequence[ScoredPair]) -> Float[Tensor, "B N M"]:
        _, references, translations = number_words(pairs, self.device)
        # A link saves a deletion and an insertion, but costs a substitution if its words differ.
        return 1.0 + (references == translations)

    def evidence(self, gains: Float[Tensor, "B N M"]) -> Float[Tensor, "B N M"]:
        return torch.where(gains > 1, _EQUAL_ODDS, _UNEQUAL_ODDS)

    def best_links(
        self, pairs: Sequence[ScoredPair], advance: CountPairs = no_progress
    ) -> list[list[WordLink]]:
        """Cutting a long pair can lose its best derivation, so one with no swaps is tried too."""
        best = super().best_links(pairs, advance)
        for number, pair in enumerate(pairs):
            if not is_parsed_whole(*map(len, pair)):
                in_order = _links_in_order(self.gains([pair])[0])
                if _edit_count(pair, in_order) < _edit_count(pair, best[number]):
                    best[number] = in_order
        return best

    def distances(
        self, pairs: Sequence[ScoredPair], advance: CountPairs = no_progress
    ) -> list[int]:
        """The fewest edits between the two sides of each pair."""
        return list(map(_edit_count, pairs, self.best_links(pairs, advance)))


def _edit_count(pair: ScoredPair, links: list[WordLink]) -> int:
    nodes = bracket(links)
    assert nodes is not None
    reference, translation = pair
    saved = sum(1 + (reference[i] == translation[j]) for i, j in links)
    _, swaps = nodes.orientations()
    return len(reference) + len(translation) - saved + swaps


def _links_in_order(gains: Float[Tensor, "N M"]) -> list[WordLink]:
    """The best links that do not cross: those of Levenshtein's distance."""
    n, m = gains.shape
    # `best[i, j]` is the highest sum of gains for the first i and the first j words.
    best = gains.new_zeros(n + 1, m + 1)
    for row in range(n):
        deleted, linked = best[row, 1:], best[row, :-1] + gains[row]
        # The running maximum stands for any number of insertions.
        best[row + 1, 1:] = deleted.maximum(linked).cummax(0).values

    # Trace the choices back from the last cell.
    table = best.cpu().numpy()
    links = []
    i, j = n, m
    while i and j:
        if table[i, j] == table[i - 1, j]:
            i -= 1
        elif table[i, j] == table[i, j - 1]:
            j -= 1
        else:
            i, j = i - 1, j - 1
            links.append((i, j))
    return links[::-1]
