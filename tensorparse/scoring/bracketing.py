"""Monolingual bracketing transduction grammars, and the parsing of pairs under them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import torch
from jaxtyping import Float, Float64, Int
from torch import Tensor

from tensorparse.alignment.words.bitext import cell_mask
from tensorparse.alignment.words.pieces import Pieces
from tensorparse.dense.itg.trees import alignment_tree, bracket
from tensorparse.dense.kernels import redoing_silently
from tensorparse.distributions.itg import ITG
from tensorparse.formats.links import WordLink
from tensorparse.runtime.batching import map_in_batches
from tensorparse.scoring.long_pairs import cuttings
from tensorparse.scoring.words import ScoredPair, plain_words
from tensorparse.structures.multitree import Multitree
from tensorparse.tensors.memory import require_memory

R = TypeVar("R")

_CELLS_AT_ONCE = 2**20
_BYTES_PER_CELL = 120

#: Is called with the number of pairs that have just been parsed.
CountPairs = Callable[[int], object]


class _PieceBatch(NamedTuple):
    """Pieces of like size: the pair that each is of, and their charts.

    A chart may have its piece's two sides swapped, so `places` has the two words of each cell.
    """

    pairs: Int[Tensor, " pieces"]
    places: Int[Tensor, "pieces n m 2"]
    itg: ITG


class BracketingGrammar(ABC):
    """An ITG whose weights are ratios: 1 is the weight of leaving all words unlinked."""

    def __init__(self, straight: float, inverted: float, device: torch.device | str | None) -> None:
        #: The log weight of a node whose children are in the same order on both sides.
        self.straight = straight
        #: The log weight of a node whose children swap.
        self.inverted = inverted
        #: Where it computes.
        self.device = torch.device(device or "cpu")

    def _words(self, text: str) -> tuple[str, ...]:
        """The words that this grammar sees in raw text."""
        return plain_words(text)

    @abstractmethod
    def gains(self, pairs: Sequence[ScoredPair]) -> Float[Tensor, "B N M"]:
        """The log weight of each link, over that of its two words unlinked. No side is empty."""

    def evidence(self, gains: Float[Tensor, "B N M"]) -> Float[Tensor, "B N M"]:
        """The log odds of each link, which say where a long pair is cut."""
        return gains

    @torch.no_grad()
    def inside(self, pairs: Sequence[ScoredPair], advance: CountPairs = int) -> list[float]:
        """The log of the inside value of each pair."""
        return self._in_batches(self._inside_of_batch, pairs, advance, float)

    @torch.no_grad()
    def best_links(
        self, pairs: Sequence[ScoredPair], advance: CountPairs = int
    ) -> list[list[WordLink]]:
        """The links of each pair's best derivation."""
        return self._in_batches(self._links_of_batch, pairs, advance, list)

    def multitrees(self, pairs: Sequence[ScoredPair]) -> list[Multitree]:
        """The best derivation of each pair, over its words."""
        trees = []
        for pair, links in zip(pairs, self.best_links(pairs), strict=True):
            nodes = bracket(links)
            assert nodes is not None
            trees.append(alignment_tree(nodes, *pair, name="X"))
        return trees

    def itg(self, gains: Float[Tensor, "B N M"], lengths: Int[Tensor, "B 2"]) -> ITG:
        """The distribution over the alignments of pairs with these `gains`."""
        nulls = torch.zeros_like(gains[:, :, 0]), torch.zeros_like(gains[:, 0])
        return ITG(gains, *nulls, lengths, straight=self.straight, inverted=self.inverted)

    @redoing_silently()
    def _in_batches(
        self,
        work: Callable[[list[ScoredPair]], list[R]],
        pairs: Sequence[ScoredPair],
        advance: CountPairs,
        if_empty: Callable[[], R],
    ) -> list[R]:
        """A result for each pair: from `work`, or from `if_empty` where a side has no words."""
        full = [pair for pair in pairs if all(pair)]
        advance(len(pairs) - len(full))
        lengths = [list(map(len, pair)) for pair in full]
        found = iter(map_in_batches(work, full, lengths, budget=_CELLS_AT_ONCE, advance=advance))
        return [next(found) if all(pair) else if_empty() for pair in pairs]

    def _inside_of_batch(self, pairs: list[ScoredPair]) -> list[float]:
        # Leaving all words unlinked gives 0, and needs none of the brackets between pieces.
        best = torch.zeros(len(pairs), dtype=torch.float64, device="cpu")
        for totals, batches in self._cut_up(pairs):
            for batch in batches:
                totals.index_add_(0, batch.pairs, batch.itg.log_partition().cpu().double())
            best = best.maximum(totals)
        return best.tolist()

    def _links_of_batch(self, pairs: list[ScoredPair]) -> list[list[WordLink]]:
        best_scores = [-math.inf] * len(pairs)
        best_links: list[list[WordLink]] = [[] for _ in pairs]
        for brackets, batches in self._cut_up(pairs):
            scores = brackets.tolist()
            links: list[list[WordLink]] = [[] for _ in pairs]
            for batch in batches:
                pieces = batch.pairs.tolist(), batch.places.cpu().numpy(), batch.itg.argmax()
                for pair, places, tree in zip(*pieces, strict=True):
                    assert tree is not None and tree.score is not None
                    scores[pair] += tree.score
                    links[pair] += [tuple(places[link].tolist()) for link in tree.links()]
            for pair, score in enumerate(scores):
                if score > best_scores[pair]:
                    best_scores[pair], best_links[pair] = score, sorted(links[pair])
        return best_links

    def _cut_up(
        self, pairs: list[ScoredPair]
    ) -> Iterator[tuple[Float64[Tensor, " B"], Iterator[_PieceBatch]]]:
        """For each way to cut: the log weight of the brackets between the pieces, and the pieces.

        A pair that is not cut in that way has -inf.
        """
        lengths = torch.tensor([list(map(len, pair)) for pair in pairs], device=self.device)
        n, m = lengths.amax(0).tolist()
        size = _BYTES_PER_CELL * len(pairs) * n * m
        require_memory(size, self.device, f"a pair of {n} and {m} words")
        gains = self.gains(pairs)
        log_odds = self.evidence(gains).where(cell_mask(lengths, n, m), -torch.inf)
        for some, pieces in cuttings(log_odds, lengths):
            brackets = torch.full((len(pairs),), -math.inf, dtype=torch.float64, device="cpu")
            brackets[some.cpu()] = 0.0
            for pair, corners in _corners_by_pair(pieces).items():
                nodes = bracket(corners)
                straight, inverted = nodes.orientations() if nodes else (0, 0)
                brackets[pair] = straight * self.straight + inverted * self.inverted
            yield brackets, self._piece_batches(gains, pieces)

    def _piece_batches(
        self, gains: Float[Tensor, "B N M"], pieces: Pieces
    ) -> Iterator[_PieceBatch]:
        _, n, m = gains.shape
        for lengths, cells, _ in pieces.batches(n, m):
            pairs = cells[:, 0, 0] // (n * m)
            places = torch.stack([cells // m % n, cells % m], 3)
            itg = self.itg(gains.take(cells), lengths)
            yield _PieceBatch(pairs.cpu(), places, itg)


def _corners_by_pair(pieces: Pieces) -> dict[int, list[WordLink]]:
    """The first corners of the pieces of each pair that was cut, which bracket like links."""
    corners: dict[int, list[WordLink]] = {}
    for pair, top, left, _, _ in pieces.boxes.tolist():
        corners.setdefault(pair, []).append((top, left))
    return {pair: own for pair, own in corners.items() if len(own) > 1}
