"""The search strategies of `Parser`."""

from tensorparse.deduction.search import CKY, AStar, Search, UniformCost

__all__ = ["CKY", "AStar", "Search", "UniformCost"]
