"""The passes from the goals down, in tensors: expected counts, and best outside scores."""

import math
from functools import partial
from typing import NamedTuple

import torch
from einops import rearrange
from jaxtyping import Bool, Float, Int64
from torch import Tensor

from tensorparse.dense.rule_lists.tensor_inside import StepValues, TensorChart
from tensorparse.dense.rule_lists.tensor_steps import level_steps


class ExpectedCounts(NamedTuple):
    """How often a derivation of each input is expected to use each rule, seed and item."""

    rules: Float[Tensor, "batch rules"]
    seeds: Float[Tensor, " seeds"]
    items: Float[Tensor, "batch addresses"]


def expected_counts(chart: TensorChart) -> ExpectedCounts:
    """From a chart of log inside values that has kept its pairs.

    An item hands its count to the inferences that make it, by their shares of its inside value,
    and an inference hands its own to its children. Counts are near 1 or negligible, so they need
    no log space.
    """
    tables = chart.tables
    counts = torch.zeros_like(chart.values)
    counts.view(-1).index_add_(0, chart.goal_entries, chart.totals.isfinite().to(counts))
    of_rules = counts.new_zeros(tables.rules, chart.batch)
    for step in level_steps(tables, chart.device, downward=True):
        addresses = chart.slot_addresses(step)
        inside, own = chart.read(chart.values, addresses), chart.read(counts, addresses)
        handed_down = partial(_inference_counts, inside, own)
        if stages := chart.stages[step.kind]:
            # The stages complete the items' counts, from which those of the unary rules follow.
            for stage in reversed(stages):
                offers = inside.index_select(0, stage.children).add_(stage.weights)
                own.index_add_(0, stage.children, handed_down(stage.parents, offers))
            counts.index_copy_(0, addresses.flatten(), own.flatten(0, 1))
            unary = chart.unary_rules[step.kind]
            offers = inside.index_select(0, unary.children).add_(unary.weights)
            of_rules.index_add_(0, unary.number, handed_down(unary.parents, offers).sum(1))

        sizes = [len(chart.groups[group].rule_pair) for group in step.groups]
        parents_of_groups = step.parents.split(sizes) if sizes else ()
        for group, children, parents in zip(
            step.groups, step.children, parents_of_groups, strict=True
        ):
            binary = chart.groups[group]
            operand_addresses, (first, second) = chart.operands(group, children)
            # Zero times infinity gives NaN here, which has no share of anything.
            products = first + second
            pairs = chart.pairs.pop((step.number, group), None)
            pairs = chart.sum_over_splits(products) if pairs is None else pairs
            used = handed_down(
                parents, pairs.index_select(0, binary.rule_pair).add_(binary.weights)
            )
            of_rules.index_add_(0, binary.rule_number, used.sum(1))
            of_pairs = used.new_zeros(pairs.shape).index_add_(0, binary.rule_pair, used)
            of_splits = _per_split(of_pairs)
            if products.shape[1] > 1:
                of_splits = _shares(products, _per_split(pairs)).mul_(of_splits)
            of_splits = of_splits.reshape(-1, chart.batch)
            for side in operand_addresses:
                counts.index_add_(0, side.flatten(), of_splits)

    inside = chart.values.view(-1).index_select(0, chart.seed_entries)
    own = counts.view(-1).index_select(0, chart.seed_entries)
    of_seeds = _shares(chart.seeds, inside).mul_(own)
    return ExpectedCounts(of_rules.T, of_seeds, counts[: tables.cells.addresses].T)


def best_outside_scores(chart: TensorChart) -> Float[Tensor, "batch addresses"]:
    """From a chart of best inside scores. An item with no derivation of its own gets -inf."""
    semiring = chart.semiring
    outside = torch.full_like(chart.values, -math.inf)
    outside.view(-1).index_fill_(0, chart.goal_entries, 0)
    for step in level_steps(chart.tables, chart.device, downward=True):
        addresses = chart.slot_addresses(step)
        own = chart.read(outside, addresses)
        own.masked_fill_(chart.read(chart.values, addresses) == -math.inf, -math.inf)
        for stage in reversed(chart.stages[step.kind]):
            offers = semiring.times(own.index_select(0, stage.parents), stage.weights)
            own = semiring.plus(own, semiring.segment_sum(offers, stage.children, len(own)))
        outside.index_copy_(0, addresses.flatten(), own.flatten(0, 1))

        sizes = [len(chart.groups[group].rule_pair) for group in step.groups]
        of_groups = own.index_select(0, step.parents).split(sizes) if sizes else ()
        for group, children, parents in zip(step.groups, step.children, of_groups, strict=True):
            binary = chart.groups[group]
            offers = semiring.times(parents, binary.weights)
            pairs = semiring.segment_sum(offers, binary.rule_pair, binary.slots.shape[-1])
            operand_addresses, operands = chart.operands(group, children)
            siblings = operands.flip(0)
            offers = semiring.times(siblings, _per_split(pairs)).reshape(-1, chart.batch)
            outside.scatter_reduce_(
                0, operand_addresses.view(-1, 1).expand_as(offers), offers, "amax"
            )
    outside.masked_fill_(chart.values == -math.inf, -math.inf)
    return outside[: chart.tables.cells.addresses].T


def near_best_items(chart: TensorChart, tolerance: float) -> Bool[Tensor, "batch addresses"]:
    """The items of the derivations within `tolerance` · (1 + its size) of a finite best score."""
    through = best_outside_scores(chart) + chart.values[: chart.tables.cells.addresses].T
    best = chart.totals[:, None]
    return (through >= best - tolerance * (1 + best.abs())) & best.isfinite()


def _inference_counts(
    inside: StepValues,
    counts: StepValues,
    parents: Int64[Tensor, " rules"],
    offers: Float[Tensor, "rules cells batch"],
) -> Float[Tensor, "rules cells batch"]:
    """Each inference's share of its parent's count. `offers` are the values that they give it."""
    return _shares(offers, inside.index_select(0, parents)).mul_(counts.index_select(0, parents))


def _per_split(pairs: Float[Tensor, "pairs cells batch"]) -> Float[Tensor, "cells 1 pairs batch"]:
    return rearrange(pairs, "pairs cells batch -> cells 1 pairs batch")


def _shares(log_parts: Tensor, log_totals: Tensor) -> Tensor:
    """Each part's share of its total. Nothing has a share of a total that is zero or infinite."""
    return (log_parts - log_totals).exp_().nan_to_num_(nan=0, posinf=0)
