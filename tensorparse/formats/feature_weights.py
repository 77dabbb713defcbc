"""From the weights of features to the log weights of productions."""

import math
import re
from collections.abc import Collection, Mapping

from jaxtyping import Float
from torch import Tensor

from tensorparse.errors import InputError
from tensorparse.formats.features import Features
from tensorparse.formats.hiero_glue import glue_feature_name
from tensorparse.formats.numbers import bare_feature_name
from tensorparse.formats.text import warn

#: The feature under which a lattice's scores are weighted.
LATTICE_COST = "LatticeCost_0"

# The decoder computes these, for each output component.
_DECODER_FEATURE = re.compile(r"(LanguageModel|LanguageModel_OOV|WordPenalty)(_[0-9]+)?")
# Joshua's name, with cdec's and the factor between their weights.
_JOSHUA_NAMES = {
    "lm_0": ("LanguageModel", 1.0),
    "lm_0_oov": ("LanguageModel_OOV", 1.0),
    "OOVPenalty": ("PassThrough", -100.0),
}
_JOSHUA_BARE_FEATURE = re.compile(r"tm_(?P<owner>pt|glue)_(?P<position>[0-9]{1,9})")


def checked_weights(weights: Mapping[str, float]) -> dict[str, float]:
    """A copy of weights that a caller gave. `-inf` forbids the productions with that feature."""
    copy = {name: float(weight) for name, weight in weights.items()}
    for name, weight in copy.items():
        if not weight < math.inf:
            raise InputError(f"weights holds a value that is not finite: {name} is {weight}")
        if weight == -math.inf and (name == LATTICE_COST or _DECODER_FEATURE.fullmatch(name)):
            raise InputError(f"the weight of {name} must be finite; -inf is for features of rules")
    return copy


def with_cdec_names(weights: Mapping[str, float], features: Collection[str]) -> dict[str, float]:
    """The weights, with each of Joshua's names that is not among `features` turned into cdec's.

    Joshua negates a grammar's bare features, so their weights change sign.

    >>> with_cdec_names({"tm_pt_0": -2.0, "lm_0": 0.5}, ["PhraseModel_0"])
    {'PhraseModel_0': 2.0, 'LanguageModel': 0.5}
    """
    renamed: dict[str, float] = {}
    for name, weight in weights.items():
        new_name, factor = _cdec_name(name)
        is_known = new_name in features or _DECODER_FEATURE.fullmatch(new_name)
        if name in features or not is_known:
            new_name, factor = name, 1.0
        elif new_name != name and new_name in weights:
            raise InputError(f"the weights have both {name} and {new_name}, which are one feature")
        renamed[new_name] = factor * weight
    return renamed


def _cdec_name(name: str) -> tuple[str, float]:
    """cdec's name for a feature that may be Joshua's, and the factor for its weight."""
    if not (match := _JOSHUA_BARE_FEATURE.fullmatch(name)):
        return _JOSHUA_NAMES.get(name, (name, 1.0))
    if match["owner"] == "glue":  # The glue's features were negated when they were read.
        return glue_feature_name(int(match["position"])), 1.0
    return bare_feature_name(int(match["position"])), -1.0


def warn_of_unmatched(weights: Mapping[str, float], features: Collection[str]) -> None:
    """Name each weight that matches neither one of `features` nor a feature of the decoder."""
    known = {*features, LATTICE_COST}
    unmatched = [
        name for name in weights if name not in known and not _DECODER_FEATURE.fullmatch(name)
    ]
    if unmatched:
        names = ", ".join(unmatched)
        warn(
            "no production has these features, so unless a lattice has them, "
            f"their weights do nothing: {names}"
        )


def reweighed(
    log_weights: Float[Tensor, " productions"],
    features: Features,
    former: Mapping[str, float],
    weights: Mapping[str, float],
) -> Float[Tensor, " productions"]:
    """The log weights under the feature `weights`, given those under the `former` ones.

    Any part of a log weight that does not come from features is kept. Where a former weight of
    -inf forbade a production, that part is lost, and only the features count.
    """
    change = {
        name: weights.get(name, 0.0) - _finite_part(former.get(name, 0.0))
        for name in features.names
    }
    result = log_weights + features.dot(change)
    if -math.inf in former.values():
        was_forbidden = features.dot(former) == -math.inf
        result = features.dot(weights).to(result).where(was_forbidden, result)
    return result


def _finite_part(weight: float) -> float:
    return 0.0 if weight == -math.inf else weight
