"""Monolingual bracketing transduction grammars, and the parsing of pairs under them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from tensorparse.alignment.words.bitext import cell_mask, length_buckets
from tensorparse.alignment.words.pieces import Pieces, cut_into_pieces
from tensorparse.dense.itg.trees import alignment_tree, bracket
from tensorparse.distributions.itg import ITG
from tensorparse.scoring.words import Pair
from tensorparse.structures.multitree import Multitree
from tensorparse.tensors.memory import require_memory

#: A pair with more pairs of words than a square of this side is parsed in pieces.
EXACT_LENGTH = 40
#: A piece with one word on a side cannot be cut. It keeps this many words of the other side.
_LONGEST_PIECE = 200
_CELLS_AT_ONCE = 2**20
_BYTES_PER_CELL = 120

Links = list[tuple[int, int]]
Progress = Callable[[int], object]


class BracketingGrammar(ABC):
    """An ITG whose weights are ratios: 1 is the weight of leaving all words unlinked."""

    def __init__(self, straight: float, inverted: float, device: torch.device | str | None) -> None:
        self.straight, self.inverted = straight, inverted
        self.device = torch.device(device or "cpu")

    @abstractmethod
    def gains(self, pairs: Sequence[Pair]) -> Float[Tensor, "B N M"]:
        """The log weight of each link, over that of its two words unlinked. No side is empty."""

    def evidence(self, gains: Float[Tensor, "B N M"]) -> Float[Tensor, "B N M"]:
        """The log odds of each link, which say where a long pair is cut."""
        return gains

    @torch.no_grad()
    def inside(self, pairs: Sequence[Pair], advance: Progress = int) -> list[float]:
        """The log of the inside value of each pair."""
        totals = torch.zeros(len(pairs), dtype=torch.float64, device="cpu")
        for rows, gains, pieces in self._pieces(pairs, advance):
            for boxes, itg in self._parses(gains, pieces):
                totals.index_add_(0, rows[boxes[:, 0].cpu()], itg.log_partition().cpu().double())
            for row, corners in _by_pair(pieces).items():
                nodes = bracket(corners)
                straight, inverted = nodes.orientations() if nodes else (0, 0)
                totals[rows[row]] += straight * self.straight + inverted * self.inverted
        # The brackets between pieces are paid for even where leaving all unlinked is better.
        return totals.clamp(min=0).tolist()

    @torch.no_grad()
    def best_links(self, pairs: Sequence[Pair], advance: Progress = int) -> list[Links]:
        """The links of each pair's best derivation."""
        links: list[Links] = [[] for _ in pairs]
        for rows, gains, pieces in self._pieces(pairs, advance):
            numbers = rows.tolist()
            for boxes, itg in self._parses(gains, pieces):
                for (row, top, left, _, _), tree in zip(boxes.tolist(), itg.argmax(), strict=True):
                    assert tree is not None
                    links[numbers[row]] += [(top + i, left + j) for i, j in tree.links()]
        return [sorted(own) for own in links]

    def multitrees(self, pairs: Sequence[Pair]) -> list[Multitree]:
        """The best derivation of each pair, over its words."""
        trees = []
        for pair, links in zip(pairs, self.best_links(pairs), strict=True):
            nodes = bracket(links)
            assert nodes is not None
            trees.append(alignment_tree(nodes, *pair, name="X"))
        return trees

    def itg(self, gains: Float[Tensor, "B N M"], lengths: Int[Tensor, "B 2"]) -> ITG:
        nulls = torch.zeros_like(gains[:, :, 0]), torch.zeros_like(gains[:, 0])
        return ITG(gains, *nulls, lengths, straight=self.straight, inverted=self.inverted)

    def _pieces(
        self, pairs: Sequence[Pair], advance: Progress
    ) -> Iterator[tuple[Tensor, Float[Tensor, "B N M"], Pieces]]:
        """Batches of the pairs that have no empty side: their rows, gains and pieces."""
        sizes = torch.tensor([list(map(len, pair)) for pair in pairs], device="cpu").view(-1, 2)
        full = (sizes > 0).all(1).nonzero()[:, 0]
        advance(len(pairs) - len(full))
        for bucket in length_buckets(sizes[full], _CELLS_AT_ONCE):
            rows = full[bucket]
            n, m = sizes[rows].amax(0).tolist()
            require_memory(_BYTES_PER_CELL * n * m, self.device, f"a pair of {n} and {m} words")
            lengths = sizes[rows].to(self.device)
            gains = self.gains([pairs[row] for row in rows.tolist()])
            evidence = self.evidence(gains).where(cell_mask(lengths, n, m), -torch.inf)
            yield rows, gains, _cut(evidence, lengths)
            advance(len(rows))

    def _parses(self, gains: Tensor, pieces: Pieces) -> Iterator[tuple[Tensor, ITG]]:
        rows, columns = gains.shape[1:]
        for lengths, cells, _ in pieces.batches(rows, columns):
            corners = torch.stack(torch.unravel_index(cells[:, 0, 0], gains.shape), 1)
            boxes = torch.cat([corners, corners[:, 1:] + lengths], 1)
            yield boxes, self.itg(gains.take(cells), lengths)


def is_parsed_whole(n: int, m: int) -> bool:
    return n * m == 0 or (n * m <= EXACT_LENGTH**2 and max(n, m) <= _LONGEST_PIECE)


def _cut(gains: Float[Tensor, "B N M"], lengths: Int[Tensor, "B 2"]) -> Pieces:
    """Short pairs whole, and long ones cut where their likely links allow it."""
    pairs = torch.arange(len(lengths), device=lengths.device)
    boxes = torch.cat([pairs[:, None], torch.zeros_like(lengths), lengths], 1)
    long = ~torch.tensor([is_parsed_whole(*own) for own in lengths.tolist()], device=pairs.device)
    if not long.any():
        return Pieces(boxes, lengths.new_zeros(2))
    pieces = cut_into_pieces(_likely_links(gains[long], lengths[long]), lengths[long])
    pieces.boxes[:, 0] = pairs[long][pieces.boxes[:, 0]]
    thin = (pieces.boxes[:, 3:] - pieces.boxes[:, 1:3]).amax(1) > _LONGEST_PIECE
    for number in thin.nonzero()[:, 0].tolist():
        box = pieces.boxes[number]
        pair, top, left, bottom, right = box.tolist()
        own = gains[pair, top:bottom, left:right]
        best = box[1:3] + torch.stack(torch.unravel_index(own.argmax(), own.shape))
        box[1:3] = box[1:3].maximum(best - _LONGEST_PIECE // 2)
        box[3:] = box[3:].minimum(best + _LONGEST_PIECE // 2)
    return replace(pieces, boxes=torch.cat([boxes[~long], pieces.boxes]))


def _likely_links(gains: Float[Tensor, "B N M"], lengths: Int[Tensor, "B 2"]) -> Tensor:
    """Rough posteriors. A link is helped by its neighbours, and by lying near the diagonal."""
    n, m = gains.shape[1:]
    support = pad(gains.clamp(min=0), (1, 1, 1, 1))
    rows = torch.arange(n, device=gains.device)[:, None] / lengths[:, 0, None, None]
    columns = torch.arange(m, device=gains.device) / lengths[:, 1, None, None]
    astray = (rows - columns).abs() * lengths.amin(1)[:, None, None]
    scores = gains + (support[:, :-2, :-2] + support[:, 2:, 2:]) / 2 - 2 * astray.log1p()
    # Each word picks among its links and no link, and both must agree.
    by_rows = pad(scores, (0, 1)).softmax(2)[:, :, :-1]
    return by_rows * pad(scores, (0, 0, 0, 1)).softmax(1)[:, :-1]


def _by_pair(pieces: Pieces) -> dict[int, Links]:
    """The first corners of the pieces of each pair that was cut, which bracket like links."""
    corners: dict[int, Links] = {}
    for pair, top, left, _, _ in pieces.boxes.tolist():
        corners.setdefault(pair, []).append((top, left))
    return {pair: own for pair, own in corners.items() if len(own) > 1}
