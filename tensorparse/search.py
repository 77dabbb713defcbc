"""The search strategies of `Parser`."""

from tensorparse.deduction.search import CKY, AStar, Search, UniformCost
from tensorparse.parser.dense_astar import DenseAStar

__all__ = ["CKY", "AStar", "DenseAStar", "Search", "UniformCost"]
