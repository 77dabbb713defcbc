"""The derivatives of the covariances, by autograd through the chart in log space."""

import torch
from jaxtyping import Float
from torch import Tensor

from tensorparse.dense.derivatives.call import ByScore, MomentsCall
from tensorparse.dense.kernels import grammar_for
from tensorparse.dense.moments import reference_moments
from tensorparse.dense.request import Request


def curvature_of_mean(
    call: MomentsCall, along_scores: ByScore, along_directions: ByScore
) -> tuple[ByScore, ByScore]:
    """For each input, the Hessian of its mean by scores and directions, times a vector."""
    grammar, batch = grammar_for(call.structure, call.scores), call.lengths.shape[0]

    def mean(scores: ByScore, directions: ByScore) -> Tensor:
        request = Request(tuple(scores.values()), call.lengths, (), directions, call.tempered)
        _, means = reference_moments(grammar, request)
        return means.sum()

    def slope(scores: ByScore, directions: ByScore) -> Tensor:
        by_scores, by_directions = torch.func.grad(mean, (0, 1))(scores, directions)
        terms = [inner_product(by_scores[i], own) for i, own in along_scores.items()]
        terms += [inner_product(by_directions[i], own) for i, own in along_directions.items()]
        return torch.stack(terms).sum()

    def for_each_input(tensor: Tensor) -> Tensor:
        return tensor.expand(batch, *tensor.shape[1:])

    scores = {i: for_each_input(score) for i, score in enumerate(call.scores)}
    directions = {i: for_each_input(direction) for i, direction in call.directions.items()}
    return torch.func.grad(slope, (0, 1))(scores, directions)


def inner_product(
    gradient: Float[Tensor, "B ..."], tangent: Float[Tensor, "#B ..."]
) -> Float[Tensor, " B"]:
    """A tangent may hold anything where its score is padding."""
    products = gradient * tangent.where(tangent.isfinite() | (gradient != 0), 0)
    return products.unsqueeze(-1).flatten(1).sum(1)
