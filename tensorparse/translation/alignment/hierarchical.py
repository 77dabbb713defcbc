"""A released import path of `tensorparse.alignment.hierarchical.aligner`."""

from tensorparse.alignment.hierarchical.aligner import AlignmentBeam as Beam
from tensorparse.alignment.hierarchical.aligner import HierarchicalAligner

__all__ = ["Beam", "HierarchicalAligner"]
