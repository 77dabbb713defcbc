"""cdec's markup around an input line: `<seg id="7" grammar="rules.7.gz"> ein haus </seg>`."""

import html
import re
from typing import NamedTuple

from tensorparse.errors import FormatError

# A name, and its value in one of three groups: in double quotes, in single quotes, or bare.
_ATTRIBUTE = re.compile(r"""([-\w:]+)\s*=\s*(?:"([^"]*)"|'([^']*)'|([^\s"'<>]+))""")
_OPENING_TAG = re.compile(rf"\s*<seg(?P<attributes>(?:\s+{_ATTRIBUTE.pattern})*+)\s*>", re.I)
_CLOSING_TAG = re.compile(r"</seg\s*>", re.IGNORECASE)


class SegmentMarkup(NamedTuple):
    """The line's number for k-best lists, if it gives one, and the files of its own rules."""

    id: int | None = None
    grammars: tuple[str, ...] = ()


def strip_segment_tags(cells: list[str]) -> tuple[list[str], SegmentMarkup]:
    """The cells of a line without their tags, and what those say. They may enclose several cells.

    >>> strip_segment_tags(['<seg id="7" grammar="rules.gz">ein haus</seg>', "a house"])
    (['ein haus', 'a house'], SegmentMarkup(id=7, grammars=('rules.gz',)))
    """
    attributes: dict[str, str] = {}
    texts, is_open = [], False
    for cell in cells:
        if opening := _OPENING_TAG.match(cell):
            for name, *values in _ATTRIBUTE.findall(opening["attributes"]):
                attributes.setdefault(name.lower(), html.unescape("".join(values)))
            cell = cell[opening.end() :]
            is_open = True
        elif re.match(r"\s*<seg\s+[-\w:]+\s*=", cell, re.IGNORECASE):
            raise FormatError("the <seg> tag lacks a closing quote or its >")
        if is_open and _CLOSING_TAG.search(cell):
            cell = _CLOSING_TAG.sub(" ", cell, count=1).strip(" ")
            is_open = False
        texts.append(cell)
    # Further files are grammar1, grammar2 and so on.
    grammars = [path for name, path in attributes.items() if re.fullmatch(r"grammar\d*", name)]
    is_numbered = re.fullmatch(r"[0-9]{1,18}", attributes.get("id", ""))
    line_id = int(attributes["id"]) if is_numbered else None
    return texts, SegmentMarkup(line_id, tuple(grammars))
