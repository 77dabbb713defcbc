"""Logics: what the items are, and how one follows from others."""

from tensorparse.parsing.logics.base import Logic
from tensorparse.parsing.logics.logic_a import LogicA
from tensorparse.parsing.logics.logic_c import LogicC, LogicCT, LogicD1C
from tensorparse.parsing.logics.logic_cr import LogicCR
from tensorparse.sparse.items import Inferences, Items, Layout

__all__ = [
    "Inferences",
    "Items",
    "Layout",
    "Logic",
    "LogicA",
    "LogicC",
    "LogicCR",
    "LogicCT",
    "LogicD1C",
]
