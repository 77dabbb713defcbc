"""A drawing surface that becomes SVG, with words kept as text."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from html import escape

from tensorparse.formats.text import FilePath, write_atomically

FONT_SIZE = 13
#: How much wider bold text is.
BOLD = 1.12
# A picture brings its own paper, so it reads the same in a light and in a dark theme.
PAPER, INK, FAINT, GRID = "#ffffff", "#1c2128", "#6e7781", "#d8dee4"
_COLOURS = ("#0b62a4", "#b8480a", "#087a5a", "#8e44a0", "#8a6d00", "#c0265f")
#: For what joins two components: word links, and the smallest constituents that are in both.
LINK_COLOUR = _COLOURS[2]

_FONTS = "'DejaVu Sans', Verdana, 'Noto Sans CJK JP', sans-serif"
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")
_MARGIN = 12


def colour(component: int) -> str:
    """The colour of a component's words and labels."""
    return _COLOURS[component % len(_COLOURS)]


def printable(text: str) -> str:
    r"""Text with control characters spelled out, since XML and terminals cannot hold them.

    >>> print(printable("a\x0cb"))
    a\x0cb
    """
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def escape_markup(text: str) -> str:
    """Text made safe for SVG or HTML."""
    return escape(printable(text))


def _columns(character: str) -> int:
    """The columns that a character takes in a terminal: two for 語, none for a combining mark."""
    if unicodedata.category(character) in ("Mn", "Me", "Cf"):
        return 0
    return 2 if unicodedata.east_asian_width(character) in ("W", "F") else 1


def text_width(text: str, size: float = FONT_SIZE) -> float:
    """A generous estimate in pixels, as the viewer chooses the font."""
    return size * sum(map(_ems, printable(text)))


def _ems(character: str) -> float:
    """A character's width, as a share of the font size."""
    columns = _columns(character)
    if columns != 1:
        return columns / 2
    if character in "iljtfrI.,:;'!|()[]/- ":
        return 0.38
    if character in "mwMW@%жмфшщыюЖМФШЩЫЮ":
        return 0.98
    return 0.74 if character.isupper() else 0.64


@dataclass(frozen=True, repr=False)
class Picture:
    """An SVG picture. It shows by itself in a notebook."""

    svg: str
    """The picture as the text of an SVG file."""

    def save(self, path: FilePath) -> None:
        """Write an SVG file, whole or not at all."""
        with write_atomically(path) as file:
            file.write(self.svg)

    def _repr_svg_(self) -> str:
        return self.svg

    def __repr__(self) -> str:
        return f"<Picture of {len(self.svg):,} characters of SVG>"


class Canvas:
    """Shapes in the order of drawing. The picture is as large as what was drawn.

    Keyword arguments of the shapes are SVG attributes, with `_` for `-`. A `title` is a tooltip.
    """

    def __init__(self) -> None:
        self._shapes: list[str] = []
        self._xs: list[float] = []
        self._ys: list[float] = []

    @classmethod
    def side_by_side(cls, panels: Iterable["Canvas"], space: float) -> "Canvas":
        """The panels from left to right, with their middles at one height."""
        canvas, x = cls(), 0.0
        for panel in panels:
            left, top, right, bottom = panel._bounds()
            shift = f"{_number(x - left)} {_number(-(top + bottom) / 2)}"
            canvas._shapes += [f'<g transform="translate({shift})">', *panel._shapes, "</g>"]
            canvas._cover([(x, (top - bottom) / 2), (x + right - left, (bottom - top) / 2)])
            x += right - left + space
        return canvas

    def text(
        self,
        x: float,
        y: float,
        text: str,
        *,
        anchor: str = "middle",
        size: float = FONT_SIZE,
        angle: int = 0,
        title: str = "",
        **style: object,
    ) -> None:
        """Text whose middle height is at `y`. Slanted text must be anchored at its start."""
        width = text_width(text, size) * (BOLD if style.get("font_weight") == "bold" else 1)
        left = x - width * {"start": 0, "middle": 0.5, "end": 1}[anchor]
        if angle:
            style["transform"] = f"rotate({-angle} {_number(x)} {_number(y)})"
            end_x = x + width * math.cos(math.radians(angle))
            end_y = y - width * math.sin(math.radians(angle))
            self._cover([(x - size, y), (end_x + size, end_y - size / 2)])
        else:
            self._cover([(left, y - size / 2), (left + width, y + size / 2)])
        if size != FONT_SIZE:
            style["font_size"] = size
        self._add(
            "text",
            escape_markup(text) + _title(title),
            x=x,
            y=y + 0.35 * size,  # SVG places the baseline
            text_anchor=anchor,
            **style,
        )

    def line(self, points: list[tuple[float, float]], **style: object) -> None:
        self._cover(points)
        self._add("polyline", "", points=_path(points), fill="none", **style)

    def polygon(self, points: list[tuple[float, float]], title: str = "", **style: object) -> None:
        self._cover(points)
        self._add("polygon", _title(title), points=_path(points), **style)

    def box(
        self, left: float, top: float, right: float, bottom: float, title: str = "", **style: object
    ) -> None:
        self._cover([(left, top), (right, bottom)])
        size = {"width": right - left, "height": bottom - top}
        self._add("rect", _title(title), x=left, y=top, **size, **style)

    def picture(self, description: str) -> Picture:
        """All that was drawn, on white paper. Screen readers are given the description."""
        left, top, right, bottom = self._bounds()
        width, height = round(right - left) + 2 * _MARGIN, round(bottom - top) + 2 * _MARGIN
        x, y = _number(left - _MARGIN), _number(top - _MARGIN)
        head = (
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
            f'viewBox="{x} {y} {width} {height}" font-family="{_FONTS}" font-size="{FONT_SIZE}" '
            f'fill="{INK}" role="img" aria-label="{escape_markup(description)}">'
        )
        paper = f'<rect x="{x}" y="{y}" width="{width}" height="{height}" rx="6" fill="{PAPER}"/>'
        return Picture("\n".join([head, paper, *self._shapes, "</svg>\n"]))

    def _bounds(self) -> tuple[float, float, float, float]:
        """The left, top, right and bottom of all that was drawn."""
        xs, ys = self._xs or [0.0], self._ys or [0.0]
        return min(xs), min(ys), max(xs), max(ys)

    def _cover(self, points: Iterable[tuple[float, float]]) -> None:
        """Make the picture large enough for these points."""
        xs, ys = zip(*points, strict=True)
        self._xs += min(xs), max(xs)
        self._ys += min(ys), max(ys)

    def _add(self, tag: str, content: str, **attributes: object) -> None:
        written = " ".join(_attribute(name, value) for name, value in attributes.items())
        if content:
            self._shapes.append(f"<{tag} {written}>{content}</{tag}>")
        else:
            self._shapes.append(f"<{tag} {written}/>")


def _attribute(keyword: str, value: object) -> str:
    name = keyword.replace("_", "-")
    text = _number(value) if isinstance(value, float) else value
    return f'{name}="{text}"'


def _title(text: str) -> str:
    return f"<title>{escape_markup(text)}</title>" if text else ""


def _path(points: list[tuple[float, float]]) -> str:
    return " ".join(f"{_number(x)},{_number(y)}" for x, y in points)


def _number(value: float) -> str:
    return f"{value:.2f}".rstrip("0").rstrip(".")
