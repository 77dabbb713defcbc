"""Batches of binary trees as index tensors: grown from the root down, or read from multitrees."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorparse.dense.trees import constituents_of
from tensorparse.structures.multitree import Multitree
from tensorparse.structures.production import Terminal

Indexes = Int[Tensor, " trees"]
# From the start, end and label of one node in each tree: its split and its children's labels.
Expand = Callable[[Indexes, Indexes, Indexes], tuple[Indexes, Indexes, Indexes]]
# One index for each row of log weights.
Choose = Callable[[Float[Tensor, "trees options"]], Indexes]

_ONE_CHILD, _TWO_CHILDREN = (((1,),),), (((1, 2),),)


class BinaryTrees(NamedTuple):
    """Nodes in preorder, a row for each tree. An unused slot has an empty span and the label 0."""

    sentences: Indexes
    starts: Int[Tensor, "trees 2N-1"]
    ends: Int[Tensor, "trees 2N-1"]
    labels: Int[Tensor, "trees 2N-1"]

    @property
    def widths(self) -> Int[Tensor, "trees 2N-1"]:
        return self.ends - self.starts

    def child_labels(self) -> tuple[Int[Tensor, "trees 2N-1"], Int[Tensor, "trees 2N-1"]]:
        """The labels of each node's left and right child; any label where it has none."""
        slots = self.labels.shape[1]
        # A left child of w words takes 2w - 1 slots.
        rights = torch.arange(slots, device=self.labels.device) + 2 * self.widths.roll(-1, 1)
        return self.labels.roll(-1, 1), self.labels.gather(1, rights.clamp_max(slots - 1))

    def pick(self, scores: Float[Tensor, "#B ..."], *indexes: Tensor) -> Tensor:
        """For each node, the entry of its sentence's scores, with indexes held within range."""
        held = (x.clamp(0, size - 1) for x, size in zip(indexes, scores.shape[1:], strict=False))
        return scores[(self.sentences[:, None] % len(scores), *held)]

    def total(
        self, scores: Float[Tensor, "trees 2N-1"], valid: Bool[Tensor, "trees 2N-1"]
    ) -> Float[Tensor, " trees"]:
        """The sum over the nodes; -inf with no gradient unless there are some, and all valid."""
        used = self.widths > 0
        totals = scores.where(used, 0).sum(1)
        sound = used[:, 0] & (valid | ~used).all(1) & (totals > -torch.inf)
        return totals.where(sound, -torch.inf)

    def multitrees(self, scores: Float[Tensor, " trees"]) -> list[Multitree | None]:
        """None where the score is -inf."""
        rows = torch.stack([self.starts, self.widths, self.labels], 2).tolist()
        leaves: dict[tuple[int, int], Multitree] = {}
        return [
            None if score == -math.inf else _multitree(row, score, leaves)
            for row, score in zip(rows, scores.tolist(), strict=True)
        ]


def _multitree(
    nodes: list[list[int]], score: float, leaves: dict[tuple[int, int], Multitree]
) -> Multitree:
    """Trees are immutable, so those of one batch share their `leaves`."""
    built: list[Multitree] = []
    for start, width, label in reversed(nodes):
        if width > 1:
            built.append(Multitree((label,), _TWO_CHILDREN, (built.pop(), built.pop())))
        elif width == 1:
            if (start, label) not in leaves:
                leaves[start, label] = Multitree((label,), _ONE_CHILD, (Terminal(0, start),))
            built.append(leaves[start, label])
    (root,) = built
    return Multitree(root.label, root.arrays, root.children, score)


def grow(
    words: int, sentences: Indexes, lengths: Indexes, roots: Indexes, expand: Expand
) -> BinaryTrees:
    """Expand the first open node of every tree, `words - 1` times over."""
    spare = 2 * words - 1  # Trees that are finished write to this slot.
    nodes = lengths.new_zeros(len(lengths), spare + 1, 3)
    nodes[:, 0, 1], nodes[:, 0, 2] = lengths, roots
    slots = torch.arange(spare, device=lengths.device)
    rows = torch.arange(len(lengths), device=lengths.device)
    slot = torch.full_like(lengths, -1)
    for _ in range(words - 1):
        is_open = (nodes[:, :spare, 1] - nodes[:, :spare, 0] > 1) & (slots > slot[:, None])
        slot = slots.where(is_open, spare).amin(1)
        start, end, label = nodes[rows, slot % spare].unbind(1)
        split, left, right = expand(start, end, label)
        # A sentence with no parse has no good split, and any will do.
        split = split.clamp(start + 1, end - 1).clamp_min(0)
        nodes[rows, (slot + 1).clamp_max(spare)] = torch.stack([start, split, left], 1)
        after = (slot + 2 * (split - start).clamp_min(0)).clamp_max(spare)
        nodes[rows, after] = torch.stack([split, end, right], 1)
    return BinaryTrees(sentences, *nodes[:, :spare].unbind(2))


def best(options: Float[Tensor, "trees options"]) -> Indexes:
    return options.argmax(1)


def at_random(generator: torch.Generator | None) -> Choose:
    """Choose in proportion to weight, by inverting the cumulative distribution."""

    def choose(options: Float[Tensor, "trees options"]) -> Indexes:
        bounds = options.softmax(1, dtype=torch.float64).cumsum_(1)
        draws = torch.empty_like(bounds[:, :1]).uniform_(generator=generator) * bounds[:, -1:]
        return torch.searchsorted(bounds, draws, right=True)[:, 0].clamp_max(options.shape[1] - 1)

    return choose


def read_trees(
    trees: Sequence[Multitree | None], lengths: Int[Tensor, " B"], words: int
) -> BinaryTrees:
    """One tree a sentence. What is not a binary tree over just its words becomes an empty row."""
    slots = max(2 * words - 1, 1)
    rows = [_nodes(tree, length) for tree, length in zip(trees, lengths.tolist(), strict=True)]
    padded = [row + [(0, 0, 0)] * (slots - len(row)) for row in rows]
    nodes = lengths.new_tensor(padded).view(len(trees), slots, 3)
    return BinaryTrees(torch.arange(len(trees), device=lengths.device), *nodes.unbind(2))


def _nodes(tree: Multitree | None, length: int) -> list[tuple[int, int, int]]:
    nodes = []
    for link, spans, _ in [] if tree is None else constituents_of(tree):
        match link, spans:
            case (int(label),), ((start, end),) if 0 <= label < 2**62 and start < end <= length:
                nodes.append((start, end, label))
            case _:
                return []
    # Only a full binary tree has so many different spans.
    if not len(nodes) == len({node[:2] for node in nodes}) == 2 * length - 1:
        return []
    return sorted(nodes, key=lambda node: (node[0], -node[1]))
