"""The two-dimensional view: a component on each axis, and constituents as nested boxes."""

from collections import defaultdict
from itertools import pairwise, product
from typing import NamedTuple

from tensorparse.views.layout import Interval, Layout
from tensorparse.views.parallel_view import Extents, draw_bars
from tensorparse.views.svg import BOLD, FAINT, GRID, Canvas, colour, text_width

_LABEL_SIZE, _HEADER, _PADDING, _ROW = 11, 15, 4, 18

# A node's number and one of its intervals.
_Piece = tuple[int, Interval]


class _Axis(NamedTuple):
    words: Extents
    pieces: dict[_Piece, tuple[float, float]]
    length: float


def draw_boxes(layout: Layout, across: int, down: int) -> Canvas:
    """Constituents of only one of the components are brackets in the margins."""
    linking = dict(layout.linking(across, down))
    labels = {number: _label(node.tree.label, across, down) for number, node in linking.items()}
    # A bracketing grammar has one label, and headers that repeat it would only double the height.
    header = _HEADER if len(set(labels.values())) > 1 else _PADDING
    below = layout.bars(across, inactive_in=down)
    widths = [BOLD * text_width(word) + 6 for word in layout.words[across]]
    named = [(labels[number], node.intervals[across]) for number, node in linking.items()]
    for name, intervals in [*named, *((bar.name, bar.intervals) for bar in below)]:
        for start, end in intervals:
            if start < end:
                lacking = text_width(name, _LABEL_SIZE) - sum(widths[start:end])
                widths[start] += max(lacking, 0)
    xs = _axis({n: node.intervals[across] for n, node in linking.items()}, widths, _PADDING)
    heights = [float(_ROW)] * len(layout.words[down])
    ys = _axis({n: node.intervals[down] for n, node in linking.items()}, heights, header)

    canvas = Canvas()
    for word, (left, right) in zip(layout.words[across], xs.words, strict=True):
        middle = (left + right) / 2
        canvas.line([(middle, -3), (middle, ys.length)], stroke=GRID, stroke_dasharray="1 3")
        canvas.text(middle, -13, word, fill=colour(across), font_weight="bold")
    for word, (top, bottom) in zip(layout.words[down], ys.words, strict=True):
        middle = (top + bottom) / 2
        canvas.line([(-3, middle), (xs.length, middle)], stroke=GRID, stroke_dasharray="1 3")
        canvas.text(-7, middle, word, anchor="end", fill=colour(down), font_weight="bold")

    parents = {node.parent for node in linking.values()}
    for number, node in linking.items():
        columns = [xs.pieces[number, interval] for interval in node.intervals[across]]
        rows = [ys.pieces[number, interval] for interval in node.intervals[down]]
        ink, opacity = (FAINT, 0.03) if number in parents else (colour(2), 0.22)
        for (left, right), (top, bottom) in product(columns, rows):
            style = {"fill": ink, "fill_opacity": opacity, "stroke": ink, "rx": 3}
            canvas.box(left, top, right, bottom, layout.describe(number), **style)
            if header == _HEADER and min(right - left, bottom - top) > 2 * _PADDING:
                canvas.text(left + 3, top + 8, labels[number], anchor="start", size=_LABEL_SIZE)
        if len(columns) * len(rows) > 1:
            hull = columns[0][0], rows[0][0], columns[-1][1], rows[-1][1]
            canvas.box(*hull, fill="none", stroke=ink, stroke_dasharray="2 3", rx=3)
    for column, row in layout.tree.links(across, down):
        x, y = sum(xs.words[column]) / 2, sum(ys.words[row]) / 2
        canvas.box(x - 3, y - 3, x + 3, y + 3, fill=colour(2), rx=3)

    narrowed = [(left + 2, right - 2) for left, right in xs.words]
    draw_bars(canvas, layout, below, narrowed, ys.length + 6, 1, colour(across))
    _draw_right_margin(canvas, layout, down, across, ys, xs.length + 9)
    return canvas


def _label(link: tuple[object, ...], across: int, down: int) -> str:
    return str(link[across]) if link[across] == link[down] else f"{link[across]}/{link[down]}"


def _axis(intervals: dict[int, tuple[Interval, ...]], sizes: list[float], opening: float) -> _Axis:
    """Places for the words, with room at each boundary for the boxes that open and close there."""
    opens, closes, empty = (defaultdict[int, list[_Piece]](list) for _ in range(3))
    for number, pieces in intervals.items():
        for start, end in pieces:
            (opens if start < end else empty)[start].append((number, (start, end)))
            if start < end:
                closes[end].append((number, (start, end)))
    words: Extents = []
    starts: dict[_Piece, float] = {}
    pieces_at, position = {}, 0.0
    for boundary in range(len(sizes) + 1):
        for piece in reversed(closes[boundary]):
            position += _PADDING
            pieces_at[piece] = starts[piece], position
        position += _PADDING if boundary else 0
        for piece in empty[boundary]:
            pieces_at[piece] = position, position + _PADDING
        position += 2 * _PADDING if empty[boundary] else 0
        for piece in opens[boundary]:
            starts[piece] = position
            position += opening
        if boundary < len(sizes):
            words.append((position, position := position + sizes[boundary]))
    return _Axis(words, pieces_at, position - _PADDING)


def _draw_right_margin(
    canvas: Canvas, layout: Layout, down: int, across: int, ys: _Axis, margin: float
) -> None:
    bars = layout.bars(down, inactive_in=across)
    step = 12 + max((text_width(bar.name, _LABEL_SIZE) for bar in bars), default=0)
    for bar in bars:
        x = margin + bar.level * step
        pieces = [(ys.words[start][0], ys.words[end - 1][1]) for start, end in bar.intervals]
        for top, bottom in pieces:
            canvas.line([(x - 4, top), (x, top), (x, bottom), (x - 4, bottom)], stroke=colour(down))
            canvas.text(x + 3, (top + bottom) / 2, bar.name, anchor="start", size=_LABEL_SIZE)
        for (_, top), (bottom, _) in pairwise(pieces):
            canvas.line([(x, top), (x, bottom)], stroke=colour(down), stroke_dasharray="2 3")
