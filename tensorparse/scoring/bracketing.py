"""Monolingual bracketing transduction grammars, and the parsing of pairs under them.

Such a grammar is an ITG with one label, and the same language on both sides. It is defined by its
*gains*: how much a link between two words adds to the log weight, over leaving both unlinked. In a
shape, B is the pairs, N the words of a reference, and M those of a translation.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import torch
from einops import rearrange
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
from tensorparse.scoring.words import ScoredPair, ScoredWords, lengths_of, plain_words
from tensorparse.structures.multitree import Multitree
from tensorparse.tensors.memory import require_memory

T = TypeVar("T")

_CELLS_AT_ONCE = 2**20
_BYTES_PER_CELL = 120

#: Is called with the number of pairs that have just been parsed.
CountPairs = Callable[[int], object]


def no_progress(pairs: int) -> None:
    """The `CountPairs` of a caller that shows no progress."""


class _PieceBatch(NamedTuple):
    """Pieces of like size, and the distribution over the links of each."""

    pairs: Int[Tensor, " pieces"]  # the pair that each is a piece of
    # For each cell, the positions of its two words in that pair. A piece may be transposed.
    positions: Int[Tensor, "pieces n m 2"]
    itg: ITG


class _Cutting(NamedTuple):
    """One way to cut a batch of pairs into pieces."""

    # The log weight of the nodes that join a pair's pieces; -inf if it is not cut in this way.
    joining_weights: Float64[Tensor, " B"]
    batches: Iterator[_PieceBatch]


class BracketingGrammar(ABC):
    """An ITG whose weights are ratios: 1 is the weight of leaving all words unlinked."""

    def __init__(self, straight: float, inverted: float, device: torch.device | str | None) -> None:
        #: The log weight of a node whose children are in the same order on both sides.
        self.straight = straight
        #: The log weight of a node whose children swap.
        self.inverted = inverted
        #: Where it computes.
        self.device = torch.device(device or "cpu")

    def _words(self, text: str) -> ScoredWords:
        """The words that this grammar sees in raw text."""
        return plain_words(text)

    @abstractmethod
    def gains(self, pairs: Sequence[ScoredPair]) -> Float[Tensor, "B N M"]:
        """The log weight of each link, over that of its two words unlinked. No side is empty."""

    def evidence(self, gains: Float[Tensor, "B N M"]) -> Float[Tensor, "B N M"]:
        """The log odds of each link, which say where a long pair is cut."""
        return gains

    @torch.no_grad()
    def inside(self, pairs: Sequence[ScoredPair], advance: CountPairs = no_progress) -> list[float]:
        """The log of the inside value of each pair."""
        return self._in_batches(self._inside_of_batch, pairs, advance, if_empty=lambda: 0.0)

    @torch.no_grad()
    def best_links(
        self, pairs: Sequence[ScoredPair], advance: CountPairs = no_progress
    ) -> list[list[WordLink]]:
        """The links of each pair's best derivation."""
        return self._in_batches(self._links_of_batch, pairs, advance, if_empty=list)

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
        unlinked = torch.zeros_like(gains[:, :, 0]), torch.zeros_like(gains[:, 0, :])
        return ITG(gains, *unlinked, lengths, straight=self.straight, inverted=self.inverted)

    @redoing_silently()
    def _in_batches(
        self,
        work: Callable[[list[ScoredPair]], list[T]],
        pairs: Sequence[ScoredPair],
        advance: CountPairs,
        if_empty: Callable[[], T],
    ) -> list[T]:
        """A result for each pair: from `work`, or from `if_empty` where a side has no words."""
        with_words = [pair for pair in pairs if all(pair)]
        advance(len(pairs) - len(with_words))
        lengths = lengths_of(with_words)
        results = map_in_batches(work, with_words, lengths, budget=_CELLS_AT_ONCE, advance=advance)
        unused = iter(results)
        return [next(unused) if all(pair) else if_empty() for pair in pairs]

    def _inside_of_batch(self, pairs: list[ScoredPair]) -> list[float]:
        # Leaving all words unlinked gives 0, and needs no nodes that join pieces.
        best = torch.zeros(len(pairs), dtype=torch.float64, device="cpu")
        for cutting in self._ways_to_cut(pairs):
            totals = cutting.joining_weights
            for batch in cutting.batches:
                totals.index_add_(0, batch.pairs, batch.itg.log_partition().cpu().double())
            best = best.maximum(totals)
        return best.tolist()

    def _links_of_batch(self, pairs: list[ScoredPair]) -> list[list[WordLink]]:
        best_scores = [-math.inf] * len(pairs)
        best_links: list[list[WordLink]] = [[] for _ in pairs]
        for cutting in self._ways_to_cut(pairs):
            scores = cutting.joining_weights.tolist()
            links: list[list[WordLink]] = [[] for _ in pairs]
            for batch in cutting.batches:
                positions, trees = batch.positions.cpu().numpy(), batch.itg.argmax()
                for piece, pair in enumerate(batch.pairs.tolist()):
                    tree = trees[piece]
                    assert tree is not None and tree.score is not None
                    scores[pair] += tree.score
                    links[pair] += [tuple(positions[piece, i, j].tolist()) for i, j in tree.links()]
            for pair, score in enumerate(scores):
                if score > best_scores[pair]:
                    best_scores[pair], best_links[pair] = score, sorted(links[pair])
        return best_links

    def _ways_to_cut(self, pairs: list[ScoredPair]) -> Iterator[_Cutting]:
        """A pair that is short enough is one piece, in the first way."""
        lengths = torch.tensor(lengths_of(pairs), device=self.device)
        n, m = lengths.amax(0).tolist()
        size = _BYTES_PER_CELL * len(pairs) * n * m
        require_memory(size, self.device, f"a pair of {n} and {m} words")
        gains = self.gains(pairs)
        log_odds = self.evidence(gains).where(cell_mask(lengths, n, m), -torch.inf)
        for cut_pairs, pieces in cuttings(log_odds, lengths):
            joining = torch.full((len(pairs),), -math.inf, dtype=torch.float64, device="cpu")
            joining[cut_pairs.cpu()] = 0.0
            for pair, corners in _corners_by_pair(pieces).items():
                nodes = bracket(corners)
                straight, inverted = nodes.orientations() if nodes else (0, 0)
                joining[pair] = straight * self.straight + inverted * self.inverted
            yield _Cutting(joining, self._piece_batches(gains, pieces))

    def _piece_batches(
        self, gains: Float[Tensor, "B N M"], pieces: Pieces
    ) -> Iterator[_PieceBatch]:
        _, n, m = gains.shape
        for lengths, cells, _ in pieces.batches(n, m):
            # A cell is an index into the flattened gains.
            pairs = cells[:, 0, 0] // (n * m)
            rows, columns = cells // m % n, cells % m
            positions = rearrange([rows, columns], "side piece n m -> piece n m side")
            yield _PieceBatch(pairs.cpu(), positions, self.itg(gains.take(cells), lengths))


def _corners_by_pair(pieces: Pieces) -> dict[int, list[WordLink]]:
    """The top left corner of each piece, for the pairs that have several.

    Taken for links, the corners have the same bracketing as the pieces.
    """
    corners_of: dict[int, list[WordLink]] = {}
    for pair, top, left, _, _ in pieces.boxes.tolist():
        corners_of.setdefault(pair, []).append((top, left))
    return {pair: corners for pair, corners in corners_of.items() if len(corners) > 1}
