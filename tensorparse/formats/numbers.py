"""Numbers in text: single ones, `name=value` features, and weights files."""

import math
import re
import warnings
from collections.abc import Mapping

from tensorparse.errors import FormatError, InputError, TensorParseWarning
from tensorparse.formats.text import (
    FilePath,
    display_name,
    located,
    read_lines,
    tokenize,
    write_atomically,
)

_WRITABLE_NAME = re.compile(r"(?![#\ufeff])(?!.*\|\|\|)[^ \t\r\n]+")


def parse_number(text: str, what: str) -> float:
    """A finite number. `what` names it in the error."""
    try:
        number = float(text)
    except ValueError:
        hint = "; write decimals with a point" if re.fullmatch(r"-?\d+,\d+", text) else ""
        raise FormatError(f"{what} is {text!r}, which is not a number{hint}") from None
    if not math.isfinite(number):
        raise FormatError(f"{what} is {text}, but must be finite")
    return number


def format_number(number: float) -> str:
    """The shortest text that reads back as the same number.

    >>> format_number(2.0), format_number(-0.1)
    ('2', '-0.1')
    """
    return repr(float(number)).removesuffix(".0")


def parse_features(text: str) -> dict[str, float]:
    """Features by name. Bare numbers are named by their position, and a repeated name adds up.

    >>> parse_features("0.5 -1 Glue=1")
    {'PhraseModel_0': 0.5, 'PhraseModel_1': -1.0, 'Glue': 1.0}
    """
    features: dict[str, float] = {}
    bare = 0
    for field in tokenize(text):
        name, equals, value = field.rpartition("=")
        if not equals:
            name, bare = bare_feature_name(bare), bare + 1
        if not name:
            raise FormatError(f"the feature {field!r} has no name")
        features[name] = features.get(name, 0.0) + parse_number(value, f"the feature {name}")
    return features


def bare_feature_name(position: int) -> str:
    return f"PhraseModel_{position}"


def format_features(features: Mapping[str, float]) -> str:
    return " ".join(f"{_writable(name)}={format_number(x)}" for name, x in features.items())


def read_weights(path: FilePath, encoding: str | None = None) -> dict[str, float]:
    """A weights file: `name value` lines, blank lines and `#` comments."""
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
            name, weight = fields[0], parse_number(fields[1], f"the weight of {fields[0]}")
        if weights.get(name, weight) != weight:
            place = f"{display_name(path)}, line {number}"
            message = f"{place}: {name} has a weight already; the later one counts"
            warnings.warn(message, TensorParseWarning, stacklevel=2)
        weights[name] = weight
    if not weights:
        message = f"{display_name(path)} holds no weights, so every feature counts 0"
        warnings.warn(message, TensorParseWarning, stacklevel=2)
    return weights


def write_weights(weights: Mapping[str, float], path: FilePath) -> None:
    with write_atomically(path) as file:
        file.writelines(f"{_writable(name)} {format_number(x)}\n" for name, x in weights.items())


def _writable(name: str) -> str:
    if not _WRITABLE_NAME.fullmatch(name):
        raise InputError(f"a feature's name has no space, no ||| and no leading #, unlike {name!r}")
    return name
