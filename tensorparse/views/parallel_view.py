"""The parallel view: two texts face each other, and polygons join their linked constituents."""

from collections.abc import Iterable
from itertools import accumulate, pairwise, product

from tensorparse.views.multitree_layout import Bracket, Interval, MultitreeLayout
from tensorparse.views.svg import BOLD, FAINT, LINK_COLOUR, Canvas, colour, text_width

# In pixels.
_BETWEEN_TEXTS = 90
_LEVEL_HEIGHT = 20
_INSET = 4
LABEL_SIZE = 11

#: Where each word starts and ends.
WordExtents = list[tuple[float, float]]


def draw_parallel(layout: MultitreeLayout, components: list[int]) -> Canvas:
    """The first component's constituents stand above its words, and the second's hang below."""
    brackets = {side: layout.brackets(side) for side in components}
    widths = {side: _widths(layout.words[side], brackets[side]) for side in components}
    total_width = max(map(sum, widths.values()))
    extents = {side: _spread(widths[side], total_width) for side in components}
    # Long texts stand further apart, or polygons that cross would lie flat.
    between_texts = max(_BETWEEN_TEXTS, total_width / 6)

    canvas = Canvas()
    if len(components) == 2:
        _draw_polygons(canvas, layout, extents, between_texts)
    for side in components:
        if side == components[0]:
            y, outward = -11.0, -1
        else:
            y, outward = between_texts + 11, 1
        ink = colour(side)
        for word, (left, right) in zip(layout.words[side], extents[side], strict=True):
            canvas.text((left + right) / 2, y, word, fill=ink, font_weight="bold")
        draw_brackets(canvas, layout, brackets[side], extents[side], y + 13 * outward, outward, ink)
    return canvas


def piece_extents(intervals: Iterable[Interval], words: WordExtents) -> list[tuple[float, float]]:
    """Where each interval that holds a word starts and ends."""
    return [(words[start][0], words[end - 1][1]) for start, end in intervals if start < end]


def draw_brackets(
    canvas: Canvas,
    layout: MultitreeLayout,
    brackets: list[Bracket],
    words: WordExtents,
    y: float,
    outward: int,
    ink: str,
) -> None:
    """A labelled bracket over each piece of each constituent, and dashes across its gaps.

    The levels start at `y`, and go down if `outward` is 1 and up if it is -1.
    """
    for bracket in brackets:
        level = y + outward * (bracket.level * _LEVEL_HEIGHT + 3)
        pieces = piece_extents(bracket.intervals, words)
        for left, right in pieces:
            tip = level - 4 * outward
            canvas.line([(left, tip), (left, level), (right, level), (right, tip)], stroke=ink)
            canvas.text(
                (left + right) / 2,
                level + 8 * outward,
                bracket.name,
                size=LABEL_SIZE,
                title=layout.describe(bracket.node),
            )
        for (_, left), (right, _) in pairwise(pieces):
            canvas.line([(left, level), (right, level)], stroke=ink, stroke_dasharray="2 3")


def _widths(words: list[str], brackets: list[Bracket]) -> list[float]:
    """Room for each word, and for the labels over it."""
    widths = [BOLD * text_width(word) + 4 * _INSET for word in words]
    for bracket in brackets:
        for start, end in bracket.intervals:
            lacking = text_width(bracket.name, LABEL_SIZE) + 2 * _INSET - sum(widths[start:end])
            if lacking > 0:
                widths[start:end] = [width + lacking / (end - start) for width in widths[start:end]]
    return widths


def _spread(widths: list[float], total: float) -> WordExtents:
    """The words in a row, with equal room added to each so that the row is `total` wide."""
    slack = (total - sum(widths)) / max(len(widths), 1)
    edges = accumulate((width + slack for width in widths), initial=0.0)
    return [(left + _INSET, right - _INSET) for left, right in pairwise(edges)]


def _draw_polygons(
    canvas: Canvas, layout: MultitreeLayout, extents: dict[int, WordExtents], height: float
) -> None:
    """A polygon for each pair of pieces. The smallest constituents are the darkest."""
    upper, lower = extents
    shown = []
    for number, node in layout.active_in_both(upper, lower):
        tops = piece_extents(node.intervals[upper], extents[upper])
        bottoms = piece_extents(node.intervals[lower], extents[lower])
        if tops and bottoms:
            shown.append((number, tops, bottoms))
    parents = {layout.nodes[number].parent for number, _, _ in shown}
    for number, tops, bottoms in shown:
        if number in parents:
            # Nested polygons add up, so each is fainter the more there are.
            ink, fill_opacity, stroke_opacity = FAINT, min(0.07, 0.7 / (len(parents) + 1)), 0.25
        else:
            ink, fill_opacity, stroke_opacity = LINK_COLOUR, 0.22, 0.6
        for (top_left, top_right), (bottom_left, bottom_right) in product(tops, bottoms):
            canvas.polygon(
                [(top_left, 0), (top_right, 0), (bottom_right, height), (bottom_left, height)],
                layout.describe(number),
                fill=ink,
                fill_opacity=fill_opacity,
                stroke=ink,
                stroke_opacity=stroke_opacity,
            )
