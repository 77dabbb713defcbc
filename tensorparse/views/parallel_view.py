"""The parallel view: two texts face each other, and polygons join their linked constituents."""

from itertools import accumulate, pairwise, product

from tensorparse.views.layout import Bar, Layout
from tensorparse.views.svg import BOLD, FAINT, Canvas, colour, text_width

_BETWEEN_TEXTS, _LEVEL, _LABEL_SIZE, _INSET = 90, 20, 11, 4

# Where each word starts and ends.
Extents = list[tuple[float, float]]


def draw_parallel(layout: Layout, components: list[int]) -> Canvas:
    """The first component's constituents stand above its words, and the second's hang below."""
    bars = [layout.bars(component) for component in components]
    widths = [_widths(layout.words[c], row) for c, row in zip(components, bars, strict=True)]
    extents = [_spread(row, max(map(sum, widths))) for row in widths]
    # Long texts stand further apart, or polygons that cross would lie flat.
    canvas, between = Canvas(), max(_BETWEEN_TEXTS, max(map(sum, widths)) / 6)
    if len(components) == 2:
        _join(canvas, layout, components, extents, between)
    for side, component in enumerate(components):
        y, outward = (between + 11, 1) if side else (-11, -1)
        for word, (left, right) in zip(layout.words[component], extents[side], strict=True):
            canvas.text((left + right) / 2, y, word, fill=colour(component), font_weight="bold")
        draw_bars(
            canvas, layout, bars[side], extents[side], y + 13 * outward, outward, colour(component)
        )
    return canvas


def draw_bars(
    canvas: Canvas,
    layout: Layout,
    bars: list[Bar],
    words: Extents,
    y: float,
    outward: int,
    ink: str,
) -> None:
    """A labelled bracket over each piece of each constituent, and dashes across its gaps."""
    for bar in bars:
        level = y + outward * (bar.level * _LEVEL + 3)
        pieces = [(words[start][0], words[end - 1][1]) for start, end in bar.intervals]
        for left, right in pieces:
            tip = level - 4 * outward
            canvas.line([(left, tip), (left, level), (right, level), (right, tip)], stroke=ink)
            canvas.text(
                (left + right) / 2,
                level + 8 * outward,
                bar.name,
                size=_LABEL_SIZE,
                title=layout.describe(bar.node),
            )
        for (_, left), (right, _) in pairwise(pieces):
            canvas.line([(left, level), (right, level)], stroke=ink, stroke_dasharray="2 3")


def _widths(words: list[str], bars: list[Bar]) -> list[float]:
    """Room for each word, and for the labels over it."""
    widths = [BOLD * text_width(word) + 4 * _INSET for word in words]
    for bar in bars:
        for start, end in bar.intervals:
            lacking = text_width(bar.name, _LABEL_SIZE) + 2 * _INSET - sum(widths[start:end])
            if lacking > 0:
                widths[start:end] = [width + lacking / (end - start) for width in widths[start:end]]
    return widths


def _spread(widths: list[float], total: float) -> Extents:
    slack = (total - sum(widths)) / max(len(widths), 1)
    edges = accumulate((width + slack for width in widths), initial=0.0)
    return [(left + _INSET, right - _INSET) for left, right in pairwise(edges)]


def _join(
    canvas: Canvas, layout: Layout, components: list[int], extents: list[Extents], y: float
) -> None:
    """A polygon for each pair of pieces. The smallest constituents are the darkest."""
    linking = [
        (number, node)
        for number, node in layout.linking(*components)
        if all(any(start < end for start, end in node.intervals[c]) for c in components)
    ]
    parents = {node.parent for _, node in linking}
    faintness = min(0.07, 0.7 / (len(parents) + 1))
    for number, node in linking:
        pieces = (
            [
                (words[start][0], words[end - 1][1])
                for start, end in node.intervals[c]
                if start < end
            ]
            for c, words in zip(components, extents, strict=True)
        )
        for (a, b), (c, d) in product(*pieces):
            canvas.polygon(
                [(a, 0), (b, 0), (d, y), (c, y)],
                layout.describe(number),
                fill=FAINT if number in parents else colour(2),
                fill_opacity=faintness if number in parents else 0.22,
                stroke=FAINT if number in parents else colour(2),
                stroke_opacity=0.25 if number in parents else 0.6,
            )
