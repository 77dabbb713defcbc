"""Numbers in text: single ones, a production's weight, `name=value` features, and weights files."""

import decimal
import math
import re
import sys
from collections.abc import Mapping

from tensorparse.errors import FormatError, InputError
from tensorparse.formats.text import (
    FilePath,
    display_name,
    located,
    read_lines,
    tokenize,
    warn,
    write_atomically,
)

#: A log weight beyond this is shown as a power of e, since a double ends near e^709.
LARGEST_EXPONENT = 700

# No space, no |||, and no start that would be taken for a comment or a byte-order mark.
_WRITABLE_NAME = re.compile(r"(?![#\ufeff])(?!.*\|\|\|)[^ \t\r\n]+")
# A semicolon separates features only after a value, since a name may hold one.
_SEMICOLON_AFTER_VALUE = re.compile(
    r"""
    ( (?: = | (?<![^\s;]) (?=[-+.0-9eE;]{1,1000}+(?!\S)) )   # after a name, or among bare numbers
      [-+]? [.0-9]++ (?:[eE][-+]?[0-9]++)? ) ;
    """,
    re.VERBOSE,
)


def parse_number(text: str, what: str, *, may_forbid: bool = False) -> float:
    """A finite number, or with `may_forbid` also `-inf`. `what` names it in the error."""
    try:
        number = float(text)
    except ValueError:
        hint = "; write decimals with a point" if re.fullmatch(r"-?\d+,\d+", text) else ""
        raise FormatError(f"{what} is {text!r}, which is not a number{hint}") from None
    if not math.isfinite(number) and not (may_forbid and number == -math.inf):
        allowed = "finite or -inf" if may_forbid else "finite"
        raise FormatError(f"{what} is {text}, but must be {allowed}")
    return number


def format_number(number: float) -> str:
    """The shortest text that reads back as the same number.

    >>> format_number(2.0), format_number(-0.1)
    ('2', '-0.1')
    """
    return repr(float(number)).removesuffix(".0")


def parse_weight(text: str) -> float:
    """The natural log of a weight.

    >>> parse_weight("1"), parse_weight("0"), parse_weight("e^-800"), round(parse_weight("1e-400"))
    (0.0, -inf, -800.0, -921)
    """
    text = text.strip()
    if text.startswith("e^"):
        return parse_number(text[2:], "the weight's exponent")
    weight = parse_number(text, "the weight")
    if weight >= sys.float_info.min:
        return math.log(weight)
    # A weight too small for a double still has a log that fits in one.
    try:
        exact = decimal.Decimal(text)
    except decimal.InvalidOperation:
        raise FormatError(f"the weight {text} is out of range") from None
    if exact < 0:
        raise FormatError(f"the weight {text} is negative; a log weight is written [e^{text}]")
    return float(exact.ln(decimal.Context()))


def format_weight(log_weight: float) -> str:
    """The text that `parse_weight` reads back.

    >>> format_weight(math.log(0.3)), format_weight(-math.inf), format_weight(-800.0)
    ('0.3', '0', 'e^-800')
    """
    if log_weight == -math.inf:
        return "0"
    if abs(log_weight) > LARGEST_EXPONENT:
        return f"e^{format_number(log_weight)}"
    weight = math.exp(log_weight)
    short = f"{weight:.12g}"
    return short if math.log(float(short)) == log_weight else format_number(weight)


def parse_features(text: str, *, may_forbid: bool = False) -> dict[str, float]:
    """Features by name. A bare number is named by its place among all, and repeats add up.

    >>> parse_features("0.5 Glue=1;Rare=2 -1")
    {'PhraseModel_0': 0.5, 'Glue': 1.0, 'Rare': 2.0, 'PhraseModel_3': -1.0}
    """
    features: dict[str, float] = {}
    for position, field in enumerate(tokenize(without_semicolons(text))):
        name, equals, value = field.rpartition("=")
        if not equals:
            name = bare_feature_name(position)
        if not name:
            raise FormatError(f"the feature {field!r} has no name")
        number = parse_number(value, f"the feature {name}", may_forbid=may_forbid)
        features[name] = features.get(name, 0.0) + number
    return features


def without_semicolons(text: str) -> str:
    """Features with spaces between them, where cdec also allows semicolons."""
    return _SEMICOLON_AFTER_VALUE.sub(r"\1 ", text) if ";" in text else text


def bare_feature_name(position: int) -> str:
    """cdec's name for a number with no name, at a position from 0 among a rule's features."""
    return f"PhraseModel_{position}"


def format_features(features: Mapping[str, float]) -> str:
    """The text that `parse_features` reads back."""
    for name in features:
        if without_semicolons(f"{name}=") != f"{name}=":
            raise InputError(f"the feature {name!r} would be read back as two")
    fields = [f"{_writable(name)}={format_number(value)}" for name, value in features.items()]
    return " ".join(fields)


def read_weights(path: FilePath, encoding: str | None = None) -> dict[str, float]:
    """A weights file: `name value` lines, blank lines and `#` comments. A value may be `-inf`."""
    weights: dict[str, float] = {}
    for number, line in enumerate(read_lines(path, encoding), start=1):
        fields = tokenize(re.sub(r"(^|[ \t])#.*", "", line))
        if not fields:
            continue
        with located(display_name(path), number):
            if len(fields) == 1:
                fields = fields[0].rsplit("=", 1)
            if len(fields) != 2 or not fields[0]:
                raise FormatError(f"expected `name value`, found {line.strip()[:60]!r}")
            name, value = fields
            weight = parse_number(value, f"the weight of {name}", may_forbid=True)
        if name in weights and weights[name] != weight:
            warn(f"{name} has a weight already; the later one counts", display_name(path), number)
        weights[name] = weight
    if not weights:
        warn(f"{display_name(path)} holds no weights, so every feature counts 0")
    return weights


def write_weights(weights: Mapping[str, float], path: FilePath) -> None:
    """Write what `read_weights` reads."""
    with write_atomically(path) as file:
        for name, weight in weights.items():
            file.write(f"{_writable(name)} {format_number(weight)}\n")


def _writable(name: str) -> str:
    if not _WRITABLE_NAME.fullmatch(name):
        raise InputError(f"a feature's name has no space, no ||| and no leading #, unlike {name!r}")
    return name
