"""The logics of `Parser`, and what a new one is written with."""

from tensorparse.parsing.logics.base import Logic
from tensorparse.parsing.logics.logic_a import LogicA
from tensorparse.parsing.logics.logic_c import LogicC, LogicCT, LogicD1C
from tensorparse.parsing.logics.logic_cr import LogicCR
from tensorparse.sparse.items import Inferences, Layout
from tensorparse.translation.decoding.logic_ctm import LogicCTM

__all__ = [
    "Inferences",
    "Layout",
    "Logic",
    "LogicA",
    "LogicC",
    "LogicCR",
    "LogicCT",
    "LogicCTM",
    "LogicD1C",
]
