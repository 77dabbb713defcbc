"""The side conditions that `parse` and `Parser` take as `pruning`."""

from tensorparse.deduction.constraints import AllowedLinks, AllowedSpans, Posterior, RequiredLinks
from tensorparse.deduction.pruning import Beam, Predicate, SideCondition, Threshold
from tensorparse.parser.coarse_to_fine import CoarseToFine

__all__ = [
    "AllowedLinks",
    "AllowedSpans",
    "Beam",
    "CoarseToFine",
    "Posterior",
    "Predicate",
    "RequiredLinks",
    "SideCondition",
    "Threshold",
]
