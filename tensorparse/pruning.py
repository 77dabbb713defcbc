"""The side conditions that `parse` and `Parser` take as `pruning`."""

from tensorparse.deduction.constraints import AllowedLinks, AllowedSpans, Posterior, RequiredLinks
from tensorparse.deduction.pruning import Beam, Predicate, SideCondition, Threshold

__all__ = [
    "AllowedLinks",
    "AllowedSpans",
    "Beam",
    "Posterior",
    "Predicate",
    "RequiredLinks",
    "SideCondition",
    "Threshold",
]
