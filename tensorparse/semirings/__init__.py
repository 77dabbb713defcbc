"""Semirings as tensor operations. They know nothing of grammars."""

from tensorparse.semirings.base import Semiring
from tensorparse.semirings.best import KBest, Viterbi, ViterbiDerivation
from tensorparse.semirings.boolean import Boolean
from tensorparse.semirings.expectation import Expectation
from tensorparse.semirings.inside import Counting, Log, Real

__all__ = [
    "Boolean",
    "Counting",
    "Expectation",
    "KBest",
    "Log",
    "Real",
    "Semiring",
    "Viterbi",
    "ViterbiDerivation",
]
