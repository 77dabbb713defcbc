"""What the rounds of cube pruning take and give, in tensors and in the fused loop alike."""

from typing import NamedTuple

from jaxtyping import Bool, Float64, Int64
from torch import Tensor

from tensorparse.decoding.output_sides import OutputSides
from tensorparse.decoding.weighted_models import WeightedModel


class CubeCandidates(NamedTuple):
    """Ways to derive items. The score counts each child in full, and the seams joined so far."""

    edge: Int64[Tensor, " candidates"]
    rule: Int64[Tensor, " candidates"]
    score: Float64[Tensor, " candidates"]
    children: Int64[Tensor, "candidates places+1"]  # items; the last is always NO_ITEM
    states: Int64[Tensor, "candidates pieces"]  # of the output's pieces, model after model


class Recombined(NamedTuple):
    """The candidates that a round keeps, by cell and then from the best.

    Those with one cell and the same states are a class, and become one item.
    """

    cells: Int64[Tensor, " candidates"]  # counted from the first of the stage
    candidates: CubeCandidates
    winners: Int64[Tensor, " classes"]  # the best of each class
    classes: Int64[Tensor, " candidates"]


class ScoredOutput(NamedTuple):
    """One output component with its model."""

    model: WeightedModel
    side: OutputSides
    columns: slice  # of the states
    #: The edges that must put `<s>` before their output, since it can stand nowhere else.
    begins: Bool[Tensor, " edges"]
