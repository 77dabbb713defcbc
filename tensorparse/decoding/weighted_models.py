"""Language models with the weights of their features."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch

from tensorparse.errors import InputError
from tensorparse.ngrams.language_model import LanguageModel
from tensorparse.tensors.arguments import real_number


class WeightedModel(NamedTuple):
    """The language model of one output component, and the weights of its two features."""

    component: int
    model: LanguageModel
    weight: float
    unknown_weight: float


def feature_name(feature: str, component: int) -> str:
    """cdec's name for a feature of component 1, and that name with a number for any other."""
    return feature if component == 1 else f"{feature}_{component}"


def weigh_models(
    language_models: Mapping[int, LanguageModel] | None,
    weights: Mapping[str, float] | None,
    device: torch.device,
) -> list[WeightedModel]:
    """The models with their features' weights. With none, a model's probability is one factor."""
    given = {} if language_models is None else language_models
    if not isinstance(given, Mapping) or not all(isinstance(key, int) for key in given):
        raise InputError("language_models must map the numbers of output components to models")
    if not isinstance(weights, Mapping | None):
        raise InputError(f"weights must map the names of features to numbers, not {weights!r:.60}")
    models = []
    for component, model in sorted(given.items()):
        if not isinstance(model, LanguageModel):
            raise InputError(f"language_models[{component}] must be a LanguageModel")
        name = feature_name("LanguageModel", component)
        unknown = feature_name("LanguageModel_OOV", component)
        own = {name: math.log(10)} if weights is None else weights
        weight = real_number(f"the weight of {name}", own.get(name, 0.0))
        unknown_weight = real_number(f"the weight of {unknown}", own.get(unknown, 0.0))
        if not math.isfinite(weight + unknown_weight):
            raise InputError(f"the weights of {name} and {unknown} must be finite")
        models.append(WeightedModel(component, model.to(device), weight, unknown_weight))
    return models
