"""The inside pass in tensors, which defines what a fill computes.

Sums are taken in log space, so no weight is too small or too large, and plain autograd can
differentiate the pass at any order.
"""

from typing import NamedTuple

import numpy as np
import torch
from einops import rearrange
from jaxtyping import Bool, Float, Int64
from torch import Tensor

from tensorparse.dense.rule_lists.cells import NO_GOAL, ChartTables
from tensorparse.dense.rule_lists.host_lists import upload
from tensorparse.dense.rule_lists.tensor_steps import CellStep, level_steps
from tensorparse.dense.rule_lists.unary import with_chains
from tensorparse.semirings import Semiring

#: The values of one step's cells. The slots come first, since rules add into them.
StepValues = Float[Tensor, "slots cells batch"]


class PairGroup(NamedTuple):
    """A group of binary rules, on the device. Weights have one column, or one for each input."""

    slots: Int64[Tensor, "2 1 1 pairs"]
    rule_pair: Int64[Tensor, " rules"]
    rule_number: Int64[Tensor, " rules"]
    weights: Float[Tensor, "rules 1 #batch"]


class UnaryUpdates(NamedTuple):
    """A stage of updates, or else one kind's unary rules, on the device."""

    parents: Int64[Tensor, " updates"]
    children: Int64[Tensor, " updates"]
    number: Int64[Tensor, " updates"]
    weights: Float[Tensor, "updates 1 #batch"]


class TensorChart:
    """A filled chart, `values[address, input]`, with the tables that the other passes share."""

    def __init__(
        self,
        tables: ChartTables,
        semiring: Semiring,
        weights: Float[Tensor, "#batch rules"],
        seeds: Float[Tensor, " seeds"],
        allowed: Bool[Tensor, "batch cells"] | None,
        keep_pairs: bool = False,
    ) -> None:
        self.keep_pairs = keep_pairs
        #: If they are kept, the sums over the splits, by the step's number and the group.
        self.pairs: dict[tuple[int, int], Float[Tensor, "pairs cells batch"]] = {}
        self.tables, self.semiring, self.seeds, self.allowed = tables, semiring, seeds, allowed
        self.device, self.batch = weights.device, len(tables.inputs.lengths)
        weights = with_chains(tables.unary, semiring, weights)
        self._upload_rules(rearrange(weights, "batch rules -> rules 1 batch"))
        self.values = self._seeded_chart()
        for step in level_steps(tables, self.device):
            self._fill(step)

    @property
    def totals(self) -> Float[Tensor, " batch"]:
        """The value of each input's goal."""
        return self.values.view(-1).index_select(0, self.goal_entries)

    def slot_addresses(self, step: CellStep[Tensor]) -> Int64[Tensor, "slots cells"]:
        """The address of every item of a step."""
        return self.slots[: self.tables.labels.kind_slots[step.kind], None] + step.addresses

    def read(self, chart: Tensor, addresses: Int64[Tensor, " *shape"]) -> Tensor:
        """The entries `[*shape, batch]` of `values`, or of another tensor that is laid out so."""
        return chart.index_select(0, addresses.flatten()).unflatten(0, addresses.shape)

    def operands(
        self, group: int, children: Int64[Tensor, "2 cells splits"]
    ) -> tuple[Int64[Tensor, "2 cells splits pairs"], Float[Tensor, "2 cells splits pairs batch"]]:
        """The addresses and the values of the two children, for every split and pair."""
        addresses = children[..., None] + self.groups[group].slots
        return addresses, self.read(self.values, addresses)

    def sum_over_splits(
        self, products: Float[Tensor, "cells splits pairs batch"]
    ) -> Float[Tensor, "pairs cells batch"]:
        """The value of each pair of children in each cell."""
        sums = products[:, 0] if products.shape[1] == 1 else self.semiring.sum(products, 1)
        return rearrange(sums, "cells pairs batch -> pairs cells batch")

    def apply_rules(
        self, group: int, pairs: Float[Tensor, "pairs cells batch"]
    ) -> Float[Tensor, "rules cells batch"]:
        """What each rule of a group gives its parent."""
        rules = self.groups[group]
        return self.semiring.times(pairs.index_select(0, rules.rule_pair), rules.weights)

    def forbidden(self, step: CellStep[Tensor]) -> Bool[Tensor, "slots cells batch"]:
        """The constituents that the mask rules out."""
        assert self.allowed is not None
        labels = self.tables.labels
        slots = self.slots[: labels.kind_slots[step.kind], None, None]
        constituents = slots < int(labels.kind_constituents[step.kind])
        return constituents & ~self.allowed.T.index_select(0, step.cells)

    def _fill(self, step: CellStep[Tensor]) -> None:
        semiring, addresses = self.semiring, self.slot_addresses(step)
        offers = []
        for group, children in zip(step.groups, step.children, strict=True):
            _, (first, second) = self.operands(group, children)
            pairs = self.sum_over_splits(semiring.times(first, second))
            offers.append(self.apply_rules(group, pairs))
            if self.keep_pairs and children.shape[2] > 1:
                self.pairs[step.number, group] = pairs
        if offers:
            values = semiring.segment_sum(_concatenated(offers), step.parents, len(addresses))
            if step.seeded:
                values = semiring.plus(values, self.read(self.values, addresses))
        else:
            values = self.read(self.values, addresses)
        for stage in self.stages[step.kind]:
            offers_of_stage = semiring.times(values.index_select(0, stage.children), stage.weights)
            values = semiring.plus(
                values, semiring.segment_sum(offers_of_stage, stage.parents, len(values))
            )
        if self.allowed is not None:
            values = torch.where(self.forbidden(step), semiring.zero((), values), values)
        self.values.index_copy_(0, addresses.flatten(), values.flatten(0, 1))

    def _seeded_chart(self) -> Float[Tensor, "addresses batch"]:
        """The seeds, and zeros elsewhere. A last cell stays zero, for padding and absent goals."""
        labels, cells, inputs = self.tables.labels, self.tables.cells, self.tables.inputs
        goals = cells.address[inputs.goal_cell] + inputs.goal_slot
        goals = np.where(inputs.goal_cell == NO_GOAL, cells.addresses, goals)
        seeds = (cells.address[inputs.seed_cell] + inputs.seed_slot) * self.batch
        seeds += inputs.seed_input
        slots = np.arange(labels.kind_slots.max())
        arrays = [goals * self.batch + np.arange(self.batch), seeds, slots]
        arrays += np.unique(seeds, return_inverse=True)
        # An *entry* is a position in the flattened chart.
        self.goal_entries, self.seed_entries, self.slots, distinct, numbers = upload(
            arrays, self.device
        )
        zero = self.semiring.zero((), self.seeds)
        chart = zero.repeat((cells.addresses + len(slots)) * self.batch)
        chart.index_copy_(
            0, distinct, self.semiring.segment_sum(self.seeds, numbers, len(distinct))
        )
        return chart.view(-1, self.batch)

    def _upload_rules(self, weights: Float[Tensor, "rules+chains 1 #batch"]) -> None:
        binary, unary = self.tables.binary, self.tables.unary
        group_rules = binary.pair_rules[binary.group_pairs]
        own_pair = binary.rule_pair - np.repeat(binary.group_pairs[:-1], np.diff(group_rules))
        arrays = [
            binary.pair_slots,
            np.stack([own_pair, binary.rule_number]),
            np.stack([unary.update_parent, unary.update_child, unary.update_weight]),
            np.stack([unary.rule_parent, unary.rule_child, unary.rule_number]),
        ]
        pair_slots, binary_rules, updates, unary_rules = upload(arrays, self.device)

        def parts(columns: Tensor, offsets: np.ndarray) -> list[tuple[Tensor, ...]]:
            """Each part's columns, the last of which indexes the weights; and those weights."""
            sizes = np.diff(offsets).tolist()
            chosen = weights.index_select(0, columns[-1])
            pieces = zip(columns.split(sizes, 1), chosen.split(sizes), strict=True)
            return [(*own, own_weights) for own, own_weights in pieces]

        slots = pair_slots[:, None, None].split(np.diff(binary.group_pairs).tolist(), 3)
        rules = parts(binary_rules, group_rules)
        self.groups = [PairGroup(own, *part) for own, part in zip(slots, rules, strict=True)]
        self.unary_rules = [UnaryUpdates(*part) for part in parts(unary_rules, unary.kind_rules)]
        stages = [UnaryUpdates(*part) for part in parts(updates, unary.stage_updates)]
        bounds = zip(unary.kind_stages[:-1], unary.kind_stages[1:], strict=True)
        self.stages = [stages[first:last] for first, last in bounds]


def _concatenated(parts: list[Tensor]) -> Tensor:
    """`torch.cat`, with no copy of a lone part."""
    return parts[0] if len(parts) == 1 else torch.cat(parts)
