"""The two-dimensional view: a component on each axis, and constituents as nested boxes."""

from collections import defaultdict
from itertools import pairwise, product
from typing import NamedTuple

from tensorparse.views.multitree_layout import Interval, MultitreeLayout, PlacedNode
from tensorparse.views.parallel_view import LABEL_SIZE, WordExtents, draw_brackets, piece_extents
from tensorparse.views.svg import BOLD, FAINT, GRID, LINK_COLOUR, Canvas, colour, text_width

# In pixels.
_HEADER_HEIGHT = 15
_PADDING = 4
_ROW_HEIGHT = 18

# A node's number and one of its intervals.
_NodePiece = tuple[int, Interval]


class _BoxAxis(NamedTuple):
    """Where the words and the boxes of one component start and end, in pixels."""

    words: WordExtents
    pieces: dict[_NodePiece, tuple[float, float]]
    length: float


def draw_boxes(layout: MultitreeLayout, across: int, down: int) -> Canvas:
    """A box for each node that is active in both components, and a dot for each word link.

    The other nodes are brackets in the margins.
    """
    boxed = dict(layout.active_in_both(across, down))
    labels = {number: _label(node.tree.label, across, down) for number, node in boxed.items()}
    # A bracketing grammar has one label, and headers that repeat it would only double the height.
    has_headers = len(set(labels.values())) > 1
    below = layout.brackets(across, inactive_in=down)

    labelled = [(labels[number], node.intervals[across]) for number, node in boxed.items()]
    labelled += [(bracket.name, tuple(bracket.intervals)) for bracket in below]
    widths = _column_widths(layout.words[across], labelled)
    heights = [float(_ROW_HEIGHT)] * len(layout.words[down])
    xs = _axis(boxed, across, widths, opening=_PADDING)
    ys = _axis(boxed, down, heights, opening=_HEADER_HEIGHT if has_headers else _PADDING)

    canvas = Canvas()
    _draw_words(canvas, layout, across, down, xs, ys)
    parents = {node.parent for node in boxed.values()}
    for number, node in boxed.items():
        columns = [xs.pieces[number, interval] for interval in node.intervals[across]]
        rows = [ys.pieces[number, interval] for interval in node.intervals[down]]
        ink, opacity = (FAINT, 0.03) if number in parents else (LINK_COLOUR, 0.22)
        for (left, right), (top, bottom) in product(columns, rows):
            style = {"fill": ink, "fill_opacity": opacity, "stroke": ink, "rx": 3}
            canvas.box(left, top, right, bottom, layout.describe(number), **style)
            if has_headers and min(right - left, bottom - top) > 2 * _PADDING:
                canvas.text(left + 3, top + 8, labels[number], anchor="start", size=LABEL_SIZE)
        if len(columns) * len(rows) > 1:
            # A dashed box holds the pieces of a constituent with gaps together.
            (left, _), (_, right) = columns[0], columns[-1]
            (top, _), (_, bottom) = rows[0], rows[-1]
            canvas.box(
                left, top, right, bottom, fill="none", stroke=ink, stroke_dasharray="2 3", rx=3
            )
    for column, row in layout.tree.links(across, down):
        x, y = sum(xs.words[column]) / 2, sum(ys.words[row]) / 2
        canvas.box(x - 3, y - 3, x + 3, y + 3, fill=LINK_COLOUR, rx=3)

    narrowed = [(left + 2, right - 2) for left, right in xs.words]
    draw_brackets(canvas, layout, below, narrowed, y=ys.length + 6, outward=1, ink=colour(across))
    _draw_right_margin(canvas, layout, down, across, ys, margin=xs.length + 9)
    return canvas


def _draw_words(
    canvas: Canvas, layout: MultitreeLayout, across: int, down: int, xs: _BoxAxis, ys: _BoxAxis
) -> None:
    """The words along the top and down the left side, each with a dotted line through the boxes."""
    for word, (left, right) in zip(layout.words[across], xs.words, strict=True):
        middle = (left + right) / 2
        canvas.line([(middle, -3), (middle, ys.length)], stroke=GRID, stroke_dasharray="1 3")
        canvas.text(middle, -13, word, fill=colour(across), font_weight="bold")
    for word, (top, bottom) in zip(layout.words[down], ys.words, strict=True):
        middle = (top + bottom) / 2
        canvas.line([(-3, middle), (xs.length, middle)], stroke=GRID, stroke_dasharray="1 3")
        canvas.text(-7, middle, word, anchor="end", fill=colour(down), font_weight="bold")


def _label(link: tuple[object, ...], across: int, down: int) -> str:
    return str(link[across]) if link[across] == link[down] else f"{link[across]}/{link[down]}"


def _column_widths(
    words: list[str], labelled: list[tuple[str, tuple[Interval, ...]]]
) -> list[float]:
    """Room for each word. The first word of an interval grows until the label fits too."""
    widths = [BOLD * text_width(word) + 6 for word in words]
    for label, intervals in labelled:
        for start, end in intervals:
            if start < end:
                lacking = text_width(label, LABEL_SIZE) - sum(widths[start:end])
                widths[start] += max(lacking, 0)
    return widths


def _axis(
    nodes: dict[int, PlacedNode], component: int, word_sizes: list[float], opening: float
) -> _BoxAxis:
    """Places for the words, with room at each boundary for the boxes that open and close there.

    A box takes `opening` pixels before its contents, and `_PADDING` after them.
    """
    opening_at: dict[int, list[_NodePiece]] = defaultdict(list)
    closing_at: dict[int, list[_NodePiece]] = defaultdict(list)
    empty_at: dict[int, list[_NodePiece]] = defaultdict(list)
    for number, node in nodes.items():
        for start, end in node.intervals[component]:
            piece = number, (start, end)
            if start == end:
                empty_at[start].append(piece)
            else:
                opening_at[start].append(piece)
                closing_at[end].append(piece)

    words: WordExtents = []
    opened: dict[_NodePiece, float] = {}
    pieces = {}
    position = 0.0
    for boundary in range(len(word_sizes) + 1):
        for piece in reversed(closing_at[boundary]):  # the innermost box closes first
            position += _PADDING
            pieces[piece] = opened[piece], position
        if boundary > 0:
            position += _PADDING
        for piece in empty_at[boundary]:
            pieces[piece] = position, position + _PADDING
        if empty_at[boundary]:
            position += 2 * _PADDING
        for piece in opening_at[boundary]:
            opened[piece] = position
            position += opening
        if boundary < len(word_sizes):
            words.append((position, position + word_sizes[boundary]))
            position += word_sizes[boundary]
    return _BoxAxis(words, pieces, length=position - _PADDING)


def _draw_right_margin(
    canvas: Canvas, layout: MultitreeLayout, down: int, across: int, ys: _BoxAxis, margin: float
) -> None:
    """Brackets for the constituents that only the vertical component has."""
    brackets = layout.brackets(down, inactive_in=across)
    step = 12 + max((text_width(bracket.name, LABEL_SIZE) for bracket in brackets), default=0)
    for bracket in brackets:
        x = margin + bracket.level * step
        pieces = piece_extents(bracket.intervals, ys.words)
        for top, bottom in pieces:
            canvas.line([(x - 4, top), (x, top), (x, bottom), (x - 4, bottom)], stroke=colour(down))
            canvas.text(x + 3, (top + bottom) / 2, bracket.name, anchor="start", size=LABEL_SIZE)
        for (_, top), (bottom, _) in pairwise(pieces):
            canvas.line([(x, top), (x, bottom)], stroke=colour(down), stroke_dasharray="2 3")
