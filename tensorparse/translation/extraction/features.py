"""The features of fragments in one direction of translation, and their weights before tuning."""

from collections.abc import Sequence
from functools import cache
from itertools import product

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorparse.translation.extraction.fragments import Fragments
from tensorparse.translation.extraction.sides import FIRST_CHILD, GAP, PADDING, SECOND_CHILD

#: By the part of a feature's name before its component numbers. Other features start at 0.
INITIAL_WEIGHTS = {
    "Forward": 0.42,
    "JointForward": 0.1,
    "Backward": 0.27,
    "LexicalForward": 0.04,
    "LexicalBackward": 0.18,
    "Singleton": -0.7,
    "SingletonInput": -0.3,
    "SingletonOutput": -0.3,
    "UnlinkedInput": -0.25,
    "UnlinkedOutput": 0.25,
    "Reordered": 0.3,
    "InputGap": -0.5,
    "OutputGap": -0.5,
    "Glue": -0.3,
    "PassThrough": -2.0,
    "Skip": -1.5,
    "Probability": 0.03,
    "LabelledForward": 0.1,
    "Labels": 0.1,
    "BackOff": -1.0,
    "GuessedLabel": -0.3,
    "LanguageModel": 1.0,
    "WordPenalty": -1.0,
}
# The rewards for output words offset the language model, and without one would only pad the text.
_WITHOUT_LANGUAGE_MODEL = INITIAL_WEIGHTS | {"WordPenalty": 0.0, "UnlinkedOutput": -0.25}


def initial_weight(name: str, language_model: bool = True) -> float:
    """
    >>> initial_weight("LanguageModel_2"), initial_weight("LanguageModel_OOV_2")
    (1.0, 0.0)
    """
    weights = INITIAL_WEIGHTS if language_model else _WITHOUT_LANGUAGE_MODEL
    return weights.get(name.rstrip("_0123456789"), 0.0)


def probabilities(
    fragments: Fragments, rows: Int[Tensor, " n"], inputs: Sequence[int], outputs: Sequence[int]
) -> dict[str, Float[Tensor, " n"]]:
    """Log relative frequencies and lexical weights, from each input to the outputs and back."""

    @cache
    def log_count(*components: int) -> Float[Tensor, " n"]:
        return fragments.group(rows, components)[1].log()

    features = {}
    for i in inputs:
        joint = log_count(i, *outputs)
        features[f"Forward_{i}"] = joint - log_count(i)
        features[f"Backward_{i}"] = joint - log_count(*outputs)
    for i, o in product(inputs, outputs):
        features[f"LexicalForward_{i}_{o}"] = fragments.columns[f"lexical_{o}_{i}"][rows].float()
        features[f"LexicalBackward_{i}_{o}"] = fragments.columns[f"lexical_{i}_{o}"][rows].float()
    # Averaged over the inputs, a fragment that reads several is on a par with one that reads one.
    features = {name: values / len(inputs) for name, values in features.items()}
    if len(inputs) > 1:
        features["JointForward"] = log_count(*inputs, *outputs) - log_count(*inputs)
        features["JointRule"] = torch.ones_like(features["JointForward"])
    return features


def features_of(
    fragments: Fragments, rows: Int[Tensor, " n"], inputs: Sequence[int], outputs: Sequence[int]
) -> dict[str, Float[Tensor, " n"]]:
    """Every feature of some fragments. docs/translation.md lists them."""
    columns = fragments.columns
    _, count = fragments.group(rows, [*inputs, *outputs])
    source = fragments.side(rows, inputs[0])
    children = (source == FIRST_CHILD).any(1).long() + (source == SECOND_CHILD).any(1)
    features = probabilities(fragments, rows, inputs, outputs) | {
        "Rule": torch.ones_like(count),
        "Count": count.log(),
        "Singleton": count == 1,
        "Doubleton": count == 2,
        "SingletonInput": fragments.group(rows, inputs)[1] == 1,
        "SingletonOutput": fragments.group(rows, outputs)[1] == 1,
        "OneLink": children == 1,
        "TwoLinks": children == 2,
        "Loose": columns["loose"][rows],
    }
    for role, components in ("Input", inputs), ("Output", outputs):
        features |= {f"Unlinked{role}_{d}": columns[f"unlinked_{d}"][rows] for d in components}
        if fragments.fan_out > 1:
            sides = torch.cat([fragments.side(rows, d) for d in components], dim=1)
            features[f"{role}Gap"] = (sides == GAP).sum(1)
    for o in outputs:
        crossed = columns[f"inverted_{o}"][rows] ^ columns[f"inverted_{inputs[0]}"][rows]
        moved = (_open_ends(source) != _open_ends(fragments.side(rows, o))).all(1)
        features[f"Reordered_{o}"] = torch.where(children == 2, crossed, moved)
    if "used" in columns:
        # The second term keeps the log finite, and falls the more often a fragment went unused.
        features["Reestimated"] = (columns["used"][rows].float() * 10 + 0.1 / count).log()
    if "bracketed" in columns:
        features["Bracketed"] = columns["bracketed"][rows]
    return {name: values.float() for name, values in features.items()}


def _open_ends(side: Int[Tensor, "n longest"]) -> Bool[Tensor, "n 2"]:
    """Whether a side starts with a nonterminal, and whether it ends with one."""
    last = (side != PADDING).sum(1) - 1
    return side.gather(1, torch.stack([torch.zeros_like(last), last], dim=1)) < 0
