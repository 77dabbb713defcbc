"""The inversion edit distance of Leusch, Ueffing and Ney: the ITG's chart under min and plus."""

from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from tensorparse.dense.itg.trees import bracket
from tensorparse.scoring.bracketing import (
    BracketingGrammar,
    Links,
    Progress,
    is_parsed_whole,
)
from tensorparse.scoring.likeness import numbered
from tensorparse.scoring.words import Pair

_EQUAL_ODDS, _UNEQUAL_ODDS = 6.0, -2.0


class EditGrammar(BracketingGrammar):
    """An insertion, a deletion, a substitution and a swap of two adjacent blocks each cost 1.

    >>> EditGrammar().distances([(("a", "b", "c", "d"), ("c", "d", "a", "b", "e"))])
    [2]
    """

    def __init__(self, device: torch.device | str | None = None) -> None:
        super().__init__(0.0, -1.0, device)

    def gains(self, pairs: Sequence[Pair]) -> Float[Tensor, "B N M"]:
        _, firsts, seconds = numbered(pairs, self.device)
        # A link saves a deletion and an insertion.
        return 1.0 + (firsts == seconds)

    def evidence(self, gains: Float[Tensor, "B N M"]) -> Float[Tensor, "B N M"]:
        return torch.where(gains > 1, _EQUAL_ODDS, _UNEQUAL_ODDS)

    def best_links(self, pairs: Sequence[Pair], advance: Progress = int) -> list[Links]:
        """Pieces can miss the best derivation, but never do worse than one with no swaps."""
        return [
            links
            if is_parsed_whole(*map(len, pair))
            else min(links, _links_in_order(self.gains([pair])[0]), key=lambda x: _cost(pair, x))
            for pair, links in zip(pairs, super().best_links(pairs, advance), strict=True)
        ]

    def distances(self, pairs: Sequence[Pair], advance: Progress = int) -> list[int]:
        return list(map(_cost, pairs, self.best_links(pairs, advance)))


def _cost(pair: Pair, links: Links) -> int:
    nodes = bracket(links)
    assert nodes is not None
    saved = sum(1 + (pair[0][i] == pair[1][j]) for i, j in links)
    return len(pair[0]) + len(pair[1]) - saved + nodes.orientations()[1]


def _links_in_order(gains: Float[Tensor, "N M"]) -> Links:
    """The links of Levenshtein's distance."""
    i, j = gains.shape
    best = gains.new_zeros(i + 1, j + 1)
    for row in range(i):
        best[row + 1, 1:] = best[row, 1:].maximum(best[row, :-1] + gains[row]).cummax(0).values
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
