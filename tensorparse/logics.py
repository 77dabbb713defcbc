"""The logics of `Parser`, and what a new one is written with."""

from tensorparse.decoding.logic_ctm import LogicCTM
from tensorparse.deduction.logics.base import Logic
from tensorparse.deduction.logics.logic_a import LogicA
from tensorparse.deduction.logics.logic_c import LogicC, LogicCT, LogicD1C
from tensorparse.deduction.logics.logic_cr import LogicCR
from tensorparse.sparse.items import Inferences, Layout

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
