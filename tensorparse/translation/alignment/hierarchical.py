"""A released import path of `tensorparse.alignment.hierarchical.aligner`."""

from tensorparse.alignment.hierarchical.aligner import Beam, HierarchicalAligner

__all__ = ["Beam", "HierarchicalAligner"]
