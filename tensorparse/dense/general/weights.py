"""Between a distribution's score tensors and the log weights that the chart reads."""

import math
from collections.abc import Mapping

import torch
from einops import rearrange
from jaxtyping import Int64
from torch import Tensor

from tensorparse.dense.buffers import allocate
from tensorparse.dense.general.blocks import DevicePlan
from tensorparse.dense.general.grammar import Labelling

#: `("table", rule)` is `[#B, parent, children]`, and `("items", kind)` is `[slots, B, #labels]`.
WeightKey = tuple[str, int]
ChartWeights = dict[WeightKey, Tensor]


def argument_of(device_plan: DevicePlan, key: WeightKey) -> int | None:
    """The position of the scores that some weights come from."""
    what, number = key
    if what == "items":
        return device_plan.plan.kinds[number].scores
    table = device_plan.plan.rules[number].table
    return None if table is None else table.argument


def log_weights(
    device_plan: DevicePlan, scores: tuple[Tensor, ...], lengths: Tensor
) -> ChartWeights:
    """Every table and every kind's scores, with -inf for what lies outside an input."""
    plan = device_plan.plan
    weights = gather_weights(device_plan, dict(enumerate(scores)))
    for number, rule in enumerate(plan.rules):
        if rule.labelling is Labelling.TABLE and rule.table is None:
            shape = 1, plan.kinds[rule.parent].size, plan.label_choices(number)
            weights["table", number] = scores[0].new_zeros(shape)
    for (what, kind), own in weights.items():
        if what == "items":
            real = device_plan.inside_input(kind, lengths)[:, :, None]
            weights[what, kind] = own.where(real, -math.inf)
    return weights


def gather_weights(device_plan: DevicePlan, tensors: Mapping[int, Tensor]) -> ChartWeights:
    """What lies in tensors that are shaped like some of the scores. Nothing is masked."""
    plan, weights = device_plan.plan, {}
    for number, rule in enumerate(plan.rules):
        if rule.table is not None and rule.table.argument in tensors:
            table = rule.table.of(tensors[rule.table.argument])
            shape = len(table), plan.kinds[rule.parent].size, plan.label_choices(number)
            weights["table", number] = table.reshape(shape)
    for number, kind in enumerate(plan.kinds):
        if kind.scores is not None and kind.scores in tensors:
            by_place = _by_place(tensors[kind.scores], kind.scored_labels)
            if len(by_place) == 0:  # There is no word, and only the empty slot.
                by_place = torch.nn.functional.pad(by_place, (0, 0, 0, 0, 0, 1))
            weights["items", number] = by_place.index_select(0, device_plan.places(number))
    return weights


def spread_weights(
    device_plan: DevicePlan, like: Tensor, zero: float, keys: list[WeightKey], *parts: Tensor
) -> Tensor:
    """The reverse of `gather_weights`, for one score tensor, of which `like` is one input's.

    Entries that belong to no part are `zero`. No two parts share an entry.
    """
    plan = device_plan.plan
    batch = len(parts[0]) if keys[0][0] == "table" else parts[0].shape[1]
    result = allocate((batch, *like.shape), parts[0].dtype, parts[0].device)
    in_tables = [part for (what, _), part in zip(keys, parts, strict=True) if what == "table"]
    if sum(part.numel() for part in in_tables) < result.numel():
        result.fill_(zero)
    for (what, number), part in zip(keys, parts, strict=True):
        if what == "items":
            by_place = _by_place(result, plan.kinds[number].scored_labels)
            by_place.index_copy_(0, device_plan.places(number)[1:], part[1:])
        elif (table := plan.rules[number].table) is not None:
            view = table.of(result)
            view.copy_(part.reshape(view.shape))
    return result


def _by_place(scores: Tensor, labels: int) -> Tensor:
    places = math.prod(scores.shape[1:]) // labels
    return rearrange(scores.reshape(len(scores), places, labels), "b place label -> place b label")


def by_item(values: list[Tensor]) -> Tensor:
    """The values `[slots, B, labels]` of the first kinds, as `[B, items]`."""
    return torch.cat([rearrange(own, "slot b label -> b (slot label)") for own in values], 1)


def is_empty(lengths: Int64[Tensor, "B D"]) -> Tensor:
    return (lengths == 0).all(1)
