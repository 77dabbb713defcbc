"""How many inferences a chart holds: the figure that the sparse chart counts as it goes."""

import math
from typing import NamedTuple

import torch
from einops import rearrange
from jaxtyping import Int64
from torch import Tensor

from tensorparse.dense.rule_lists.tensor_inside import TensorChart
from tensorparse.dense.rule_lists.tensor_steps import level_steps


class InferenceCounts(NamedTuple):
    """For each input, the inferences whose children are there: those made, and those masked."""

    fired: Int64[Tensor, " batch"]
    masked: Int64[Tensor, " batch"]


def count_inferences(chart: TensorChart) -> InferenceCounts:
    """From a chart of best inside scores under weights that forbid no rule."""
    present = chart.values > -math.inf
    seeded = torch.zeros_like(present, dtype=torch.int64)
    seeded.view(-1).index_add_(0, chart.seed_entries, chart.seeds.isfinite().long())
    made, masked = seeded.new_zeros(chart.batch), seeded.new_zeros(chart.batch)
    for step in level_steps(chart.tables, chart.device):
        addresses = chart.slot_addresses(step)
        # For each slot, cell and input, the inferences that give that item.
        ways = chart.read(seeded, addresses)
        of_rules = [ways[:0]]
        for group, children in zip(step.groups, step.children, strict=True):
            first, second = chart.read(present, children[..., None] + chart.groups[group].slots)
            splits = (first & second).sum(1)
            pairs = rearrange(splits, "cells pairs batch -> pairs cells batch")
            of_rules.append(pairs.index_select(0, chart.groups[group].rule_pair))
        ways.index_add_(0, step.parents, torch.cat(of_rules))
        unary = chart.unary_rules[step.kind]
        ways.index_add_(0, unary.parents, chart.read(present, addresses[unary.children]).long())
        made += ways.sum((0, 1))
        if chart.allowed is not None:
            masked += (ways * chart.forbidden(step)).sum((0, 1))
    return InferenceCounts(made - masked, masked)
