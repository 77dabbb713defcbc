"""Translation memories in TMX: each unit `<tu>` has a `<tuv>` with a `<seg>` for each language."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple, NoReturn
from xml.parsers import expat

from tensorparse.errors import FormatError
from tensorparse.formats.text import located, warn

# Any declarations and comments, and then `<tmx` or its doctype.
_OPENING = re.compile(r"\s*+(?:(?:<\?.*?\?>|<!--.*?-->)\s*+)*+<(?:!DOCTYPE\s+)?tmx[\s>]", re.DOTALL)
_DECLARATION_ALONE = re.compile(r"\s*<\?xml\s[^>]*\?>[ \t]*\n\s*<")
# These hold the formatting codes of the translated document, which are no part of its text.
_NATIVE_CODES = {"bpt", "ept", "it", "ph", "ut"}
# A reference to an entity that XML does not predefine.
_OWN_ENTITY = re.compile(r"&(?!#|(?:lt|gt|amp|apos|quot);)")


class TranslationUnit(NamedTuple):
    """The line where a unit starts, and its text by language code, in lower case."""

    line: int
    segments: dict[str, str]


def is_tmx(first_lines: Sequence[str], name: str) -> bool:
    """Whether a file that starts so is TMX. XML of any other kind is refused."""
    opening = "\n".join(first_lines)
    if _OPENING.match(opening + "\n"):
        return True
    if _DECLARATION_ALONE.match(opening):
        raise FormatError("this is XML, but not TMX; convert it to TMX or to plain text", name)
    return False


def read_tmx(
    lines: Iterable[str], name: str, columns: Sequence[int | str] | None = None
) -> list[tuple[int, list[str]]]:
    """For each unit, its first line and its text in each language; empty where it has none.

    `columns` picks languages by code, or by their place in the order in which the file first has
    them, from 0. By default they are all taken, in that order.

    >>> en, de = '<tuv lang="en"><seg>a &amp; b</seg></tuv>', '<tuv lang="de-AT"><seg/></tuv>'
    >>> read_tmx([f"<tmx><body><tu>{en}{de}</tu></body></tmx>"], "memory", ["de", "en"])
    [(1, ['', 'a & b'])]
    """
    with located(name, None):
        units = _UnitCollector(name).read(lines)
        counts = Counter(language for unit in units for language in unit.segments)
        if not counts:
            raise FormatError("the translation memory holds no <tu> with a <tuv>")
        languages = list(counts)
        chosen = [_codes(column, languages) for column in columns or range(len(languages))]
    if columns is None and 2 * min(counts.values()) <= len(units):
        tally = ", ".join(f"{language} {number:,}" for language, number in counts.items())
        warn(f"its {len(units):,} units differ in languages ({tally}); --columns picks some", name)
    return [(unit.line, [_segment(unit, codes) for codes in chosen]) for unit in units]


def _codes(column: int | str, languages: list[str]) -> list[str]:
    """The codes that a column stands for, the closest first: `en` also stands for `en-gb`."""
    if isinstance(column, int):
        codes = languages[column : column + 1]
        missing = f"language number {column + 1}"
    else:
        code = _plain_code(column)
        codes = [known for known in languages if known == code or known.startswith(f"{code}-")]
        codes.sort(key=len)
        missing = f"language {column}"
    if not codes:
        raise FormatError(f"there is no {missing}; the file has {', '.join(languages)}")
    return codes


def _plain_code(code: str) -> str:
    return code.strip().lower().replace("_", "-")


def _segment(unit: TranslationUnit, codes: list[str]) -> str:
    return next((unit.segments[code] for code in codes if code in unit.segments), "")


class _UnitCollector:
    """Expat's handlers. No DTD and no entity is ever fetched from outside the file."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.units: list[TranslationUnit] = []
        self.open_tags: list[str] = []
        self.open_codes = 0  # how many of those tags are `_NATIVE_CODES`
        self.language = ""
        self.texts: list[str] | None = None  # of the segment that is open
        self.segment_depth = 0
        self.skipped_lines = 0  # blank ones at the start, which expat never sees
        self.has_warned = False
        self.parser = expat.ParserCreate()
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.parser.CharacterDataHandler = self._text
        self.parser.EntityDeclHandler = self._entity_declared
        self.parser.ExternalEntityRefHandler = self._outside_entity_used
        self.parser.SkippedEntityHandler = self._unknown_entity_used

    def read(self, lines: Iterable[str]) -> list[TranslationUnit]:
        started = False
        try:
            for line in lines:
                # Expat wants the declaration at the very start, and would end a line at \r.
                text = line if started else line.lstrip()
                if started or text:
                    self.parser.Parse(text.replace("\r", " ") + "\n")
                    started = True
                else:
                    self.skipped_lines += 1
            self.parser.Parse("", True)
        except expat.ExpatError as error:
            cause = f"the TMX is not well-formed XML: {expat.ErrorString(error.code)}"
            raise FormatError(cause, line=self.skipped_lines + error.lineno) from None
        return self.units

    def _line(self) -> int:
        return self.skipped_lines + self.parser.CurrentLineNumber

    def _refuse(self, cause: str) -> NoReturn:
        raise FormatError(cause, line=self._line())

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        parent = self.open_tags[-1] if self.open_tags else None
        self.open_tags.append(tag)
        if self.texts is not None:
            if tag in _NATIVE_CODES:
                self.open_codes += 1
        elif tag == "tu":
            self.units.append(TranslationUnit(self._line(), {}))
        elif tag == "tuv":
            self.language = _plain_code(attributes.get("xml:lang") or attributes.get("lang", ""))
            if parent != "tu" or not self.language:
                self._refuse("a <tuv> must stand in a <tu>, and have an xml:lang")
        elif tag == "seg":
            if parent != "tuv":
                self._refuse("a <seg> must stand in a <tuv>")
            self.texts, self.segment_depth = [], len(self.open_tags)

    def _end(self, tag: str) -> None:
        if self.texts is not None and len(self.open_tags) == self.segment_depth:
            self._keep("".join(self.texts))
            self.texts = None
        elif self.texts is not None and tag in _NATIVE_CODES:
            self.open_codes -= 1
        self.open_tags.pop()

    def _text(self, text: str) -> None:
        if self.texts is not None and not self.open_codes:
            self.texts.append(text)

    def _keep(self, segment: str) -> None:
        segments = self.units[-1].segments
        if self.language in segments and not self.has_warned:
            cause = f"a unit has {self.language} twice; the first counts, here and further on"
            warn(cause, self.name, self._line())
            self.has_warned = True
        segments.setdefault(self.language, segment)

    def _entity_declared(
        self, name: str, is_parameter: bool, value: str | None, *_: object
    ) -> None:
        # Entities that are made of entities can grow exponentially.
        if value is not None and _OWN_ENTITY.search(value):
            self._refuse(f"the entity {name} is made of other entities, which is not allowed")

    def _outside_entity_used(
        self, context: str, base: str | None, address: str | None, public_id: str | None
    ) -> int:
        self._refuse(f"an entity stands for {address}, and nothing outside the file is read")

    def _unknown_entity_used(self, name: str, is_parameter: bool) -> None:
        self._refuse(f"the entity &{name}; is not defined in the file, and no DTD is read")
