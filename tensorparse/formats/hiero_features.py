"""The feature fields of a block of Hiero rules."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import count

import numpy as np
import torch

from tensorparse.errors import FormatError
from tensorparse.formats.features import Features
from tensorparse.formats.numbers import bare_feature_name, parse_features, without_semicolons

_PRINTABLE = bytes(range(ord(" "), ord("~") + 1))
_ALL_NAMED = re.compile(r"(?: *+[^ =]++=[^ =]++)*+ *+")


def read_features(numbers: list[int], fields: list[str]) -> Features:
    """What `parse_features` gives for each field. `numbers` are their lines."""
    try:
        return _all_at_once(fields)
    except ValueError:
        return Features.from_rows(_one_by_one(numbers, fields))


def _all_at_once(fields: list[str]) -> Features:
    """The two usual cases: every rule has as many bare numbers, or every feature has a name.

    Anything else, a fault included, raises a ValueError and is left to `_one_by_one`.
    """
    text = " ".join(fields)
    control_characters = text.encode("ascii").translate(None, delete=_PRINTABLE)
    if control_characters:
        raise ValueError("only plain spaces are split on here")
    if "=" not in text and text.strip():
        table = np.loadtxt(fields, comments=None, ndmin=2)
        rows, width = table.shape
        if rows != len(fields):
            raise ValueError("some rules have no features")
        names = tuple(map(bare_feature_name, range(width)))
        sizes = np.full(rows, width)
        columns = np.tile(np.arange(width), rows)
        values = table.ravel()
    elif _ALL_NAMED.fullmatch(text := without_semicolons(text)):
        names_and_values = text.replace("=", " ").split()
        # A new name gets the next number, and no line of Python runs for each feature.
        column_of = defaultdict[str, int](count().__next__)
        sizes = np.array([field.count("=") for field in fields])
        columns = np.fromiter(map(column_of.__getitem__, names_and_values[::2]), np.int64)
        values = np.fromiter(map(float, names_and_values[1::2]), np.float64)
        names = tuple(column_of)
    else:
        raise ValueError("bare and named features are mixed")
    if not np.isfinite(values).all():
        raise ValueError("a feature is not finite")
    # Zeros are left out, so a row now starts after as many entries as are nonzero before it.
    nonzero = values.nonzero()[0]
    offsets = nonzero.searchsorted(np.concatenate([[0], sizes.cumsum()]))
    return Features(
        names,
        offsets=torch.from_numpy(offsets),
        columns=torch.from_numpy(columns[nonzero].astype(np.int32)),
        values=torch.from_numpy(values[nonzero]),
    )


def _one_by_one(numbers: list[int], fields: list[str]) -> Iterator[dict[str, float]]:
    for number, field in zip(numbers, fields, strict=True):
        try:
            yield parse_features(field)
        except FormatError as error:
            raise FormatError(error.cause, line=number) from None
