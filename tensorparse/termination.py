"""The termination conditions of `Parser`, which combine with `&` and `|`."""

from tensorparse.deduction.termination import (
    Goal,
    InferenceLimit,
    MemoryLimit,
    Termination,
    TimeLimit,
)

__all__ = ["Goal", "InferenceLimit", "MemoryLimit", "Termination", "TimeLimit"]
