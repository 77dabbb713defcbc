"""Where a pair that is too long to parse whole is cut.

A pair is a grid with a *cell* for each possible link. A *match* is a run of likely links down a
diagonal of the grid: a phrase that both sides have. A *box* is a piece of the grid, as the number
of its pair and then its top, left, bottom and right.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from einops import rearrange, reduce
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from tensorparse.alignment.words.pieces import Pieces, cut_into_pieces
from tensorparse.tensors.ragged import where_true

#: A pair with more pairs of words than a square of this side is parsed in pieces.
EXACT_LENGTH = 40
#: A piece with one word on a side cannot be cut. It keeps this many words of the other side.
_LONGEST_PIECE = 200
#: A link is supported by the cells of its diagonal, each by this factor less than the one before.
#: Without that, a long match would also support the chance matches that lie beyond its ends.
_FADING, _FARTHEST_SUPPORT = 0.9, 64
#: A pair is cut in a second way if that would move more than this share of its likely links.
_MOVED_SHARE = 0.25


def is_parsed_whole(n: int, m: int) -> bool:
    """Whether a pair of `n` and `m` words is short enough."""
    return n * m == 0 or (n * m <= EXACT_LENGTH**2 and max(n, m) <= _LONGEST_PIECE)


def cuttings(
    log_odds: Float[Tensor, "B N M"], lengths: Int[Tensor, "B 2"]
) -> Iterator[tuple[Int[Tensor, " pairs"], Pieces]]:
    """Ways to cut, each as the pairs that it is for and their pieces. Short pairs stay whole.

    The cuts go where few likely links cross them.
    The first way is for all pairs, and goes by each link and its two neighbours. Where tokens
    repeat often, as characters do, that says little: the right link among many is the one that
    continues a long match. So a pair whose long matches lie elsewhere is also cut by those.
    Each way leaves out some derivations, so the caller keeps the one that gives the higher value.
    """
    pairs = torch.arange(len(lengths), device=lengths.device)
    is_long = lengths.new_tensor([not is_parsed_whole(n, m) for n, m in lengths.tolist()]).bool()
    short_boxes = torch.cat([pairs[:, None], torch.zeros_like(lengths), lengths], 1)[~is_long]
    if not is_long.any():
        yield pairs, Pieces(short_boxes, cuts=lengths.new_zeros(2))
        return

    def cut(posteriors: Float[Tensor, "chosen N M"], chosen: Int[Tensor, " chosen"]) -> Pieces:
        pieces = cut_into_pieces(posteriors, lengths[chosen])
        pieces.boxes[:, 0] = chosen[pieces.boxes[:, 0]]  # number the pairs as the whole batch does
        _shorten_thin_pieces(pieces.boxes, log_odds)
        return pieces

    long_pairs = pairs[is_long]
    long_lengths = lengths[long_pairs]
    by_neighbours = _links_by_neighbours(log_odds[long_pairs], long_lengths)
    pieces = cut(by_neighbours, long_pairs)
    yield pairs, replace(pieces, boxes=torch.cat([short_boxes, pieces.boxes]))

    over_chance = _over_chance(log_odds[long_pairs], long_lengths)
    by_matches = _links_by_matches(over_chance, long_lengths)
    likely = by_matches * (over_chance > 0)
    moved = reduce((likely - by_neighbours).clamp(min=0), "pair n m -> pair", "sum")
    differs = moved > _MOVED_SHARE * reduce(likely, "pair n m -> pair", "sum")
    if differs.any():
        yield long_pairs[differs], cut(by_matches[differs], long_pairs[differs])


def _over_chance(
    log_odds: Float[Tensor, "B N M"], lengths: Int[Tensor, "B 2"]
) -> Float[Tensor, "B N M"]:
    """Log odds that are lowered to a mean of at most 0, or else any long diagonal would gain."""
    totals = reduce(log_odds.nan_to_num(neginf=0), "pair n m -> pair", "sum")
    means = totals / lengths.prod(1)
    return log_odds - rearrange(means.clamp(min=0), "pair -> pair 1 1")


def _shorten_thin_pieces(boxes: Int[Tensor, "pieces 5"], log_odds: Float[Tensor, "B N M"]) -> None:
    """Keep only the words around the best link of each piece that is still too long."""
    starts, ends = boxes[:, 1:3], boxes[:, 3:]  # views, through which `boxes` is changed
    is_too_long = (ends - starts).amax(1) > _LONGEST_PIECE
    for piece in where_true(is_too_long).tolist():
        pair, top, left, bottom, right = boxes[piece].tolist()
        cells = log_odds[pair, top:bottom, left:right]
        best = starts[piece] + torch.stack(torch.unravel_index(cells.argmax(), cells.shape))
        starts[piece] = starts[piece].maximum(best - _LONGEST_PIECE // 2)
        ends[piece] = ends[piece].minimum(best + _LONGEST_PIECE // 2)


def _links_by_neighbours(
    log_odds: Float[Tensor, "B N M"], lengths: Int[Tensor, "B 2"]
) -> Float[Tensor, "B N M"]:
    """Rough posteriors. A link gains by likely neighbours, and by lying near the main diagonal."""
    likely = log_odds.clamp(min=0)
    before, after = _shifted(likely, 1), _shifted(likely, -1)
    return _posteriors(log_odds + (before + after) / 2 - 2 * _log_distances(log_odds, lengths))


def _links_by_matches(
    log_odds: Float[Tensor, "B N M"], lengths: Int[Tensor, "B 2"]
) -> Float[Tensor, "B N M"]:
    """Rough posteriors. A link gains by the match that it is in, and less by where it lies."""
    cells = log_odds.nan_to_num(neginf=0)
    before, after = _fading_sums(cells, 1), _fading_sums(cells, -1)
    return _posteriors(log_odds + before + after - _log_distances(log_odds, lengths))


def _posteriors(scores: Float[Tensor, "B N M"]) -> Float[Tensor, "B N M"]:
    """Each word picks among its links and no link, whose score is 0, and both words must agree."""
    by_rows = pad(scores, (0, 1)).softmax(2)[:, :, :-1]
    by_columns = pad(scores, (0, 0, 0, 1)).softmax(1)[:, :-1]
    return by_rows * by_columns


def _log_distances(
    cells: Float[Tensor, "B N M"], lengths: Int[Tensor, "B 2"]
) -> Float[Tensor, "B N M"]:
    """The log of 1 plus the number of words by which each cell lies off its pair's diagonal."""
    _, n, m = cells.shape
    heights, widths = rearrange(lengths, "pair side -> side pair 1 1")
    rows = torch.arange(n, device=lengths.device)[:, None] / heights
    columns = torch.arange(m, device=lengths.device) / widths
    return ((rows - columns).abs() * heights.minimum(widths)).log1p()


def _fading_sums(cells: Float[Tensor, "B N M"], direction: int) -> Float[Tensor, "B N M"]:
    """Σ _FADING^k × the cell k steps before each on its diagonal, or with `direction` -1 after it.

    >>> _fading_sums(torch.diag(torch.tensor([10.0, 0, 1, 0]))[None], 1)[0].diagonal()
    tensor([0.0000, 9.0000, 8.1000, 8.1900])
    """
    # The sums cover k from 1 to `steps`, and each round doubles that.
    steps, sums = 1, _FADING * _shifted(cells, direction)
    while steps < _FARTHEST_SUPPORT:
        sums = sums + _FADING**steps * _shifted(sums, direction * steps)
        steps *= 2
    return sums


def _shifted(cells: Float[Tensor, "B N M"], steps: int) -> Float[Tensor, "B N M"]:
    """The cells moved down their diagonals, or up if `steps` is negative, with 0 moving in."""
    _, n, m = cells.shape
    if steps < 0:
        return pad(cells, (0, -steps, 0, -steps))[:, -n:, -m:]
    return pad(cells, (steps, 0, steps, 0))[:, :n, :m]
