"""Checks of the plain numbers that callers pass, so that a wrong one is named."""

import math
import operator
from numbers import Real
from typing import Any

from tensorparse.errors import InputError


def whole_number(name: str, value: Any, least: int = 0, most: float = math.inf) -> int:
    """`value` as an int. It may be an integer of Python, NumPy or PyTorch.

    >>> whole_number("k", 1.5)
    Traceback (most recent call last):
    tensorparse.errors.InputError: k must be a whole number, not 1.5
    """
    try:
        number = operator.index(value)
    except TypeError:
        raise InputError(f"{name} must be a whole number, not {value!r:.60}") from None
    if number < least:
        bound = f"be at least {least}" if least else "not be negative"
        raise InputError(f"{name} must {bound}, not {number}")
    if number > most:
        raise InputError(f"{name} must be at most {most:,}, not {number:,}")
    return number


def real_number(name: str, value: Any) -> float:
    """`value` as a float that is not NaN. It may be a tensor of one element."""
    is_scalar_tensor = hasattr(value, "numel") and value.numel() == 1
    if not (isinstance(value, Real) or is_scalar_tensor) or math.isnan(float(value)):
        raise InputError(f"{name} must be a number, not {value!r:.60}")
    return float(value)
