"""Scoring given trees, for the distributions over labelled binary trees of one component."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int64
from torch import Tensor

from tensorparse.distributions.dense import DenseDerivations
from tensorparse.structures.multitree import Multitree
from tensorparse.structures.production import Terminal


class BinaryTrees(NamedTuple):
    """Nodes in preorder, a row for each tree. An unused place has an empty span and the label 0."""

    sentences: Int64[Tensor, " trees"]
    starts: Int64[Tensor, "trees 2N-1"]
    ends: Int64[Tensor, "trees 2N-1"]
    labels: Int64[Tensor, "trees 2N-1"]

    @property
    def widths(self) -> Int64[Tensor, "trees 2N-1"]:
        return self.ends - self.starts

    def child_labels(self) -> tuple[Int64[Tensor, "trees 2N-1"], Int64[Tensor, "trees 2N-1"]]:
        """The labels of each node's left and right child; any label where it has none."""
        places = self.labels.shape[1]
        # A left child of w words takes 2w - 1 places.
        rights = torch.arange(places, device=self.labels.device) + 2 * self.widths.roll(-1, 1)
        return self.labels.roll(-1, 1), self.labels.gather(1, rights.clamp_max(places - 1))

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
        sound = used[:, 0] & (valid | ~used).all(1) & (totals > -math.inf)
        return totals.where(sound, -math.inf)


class BinaryDerivations(DenseDerivations):
    @abstractmethod
    def _score(self, scores: Sequence[Tensor], trees: BinaryTrees) -> Float[Tensor, " trees"]:
        """The differentiable score of each tree; -inf if a label does not fit its node."""

    def _score_trees(
        self, scores: list[Tensor], trees: Sequence[Multitree | None]
    ) -> Float[Tensor, " B"]:
        return self._score_each(scores, list(enumerate(trees)))

    def _score_each(
        self, scores: Sequence[Tensor], trees: list[tuple[int, Multitree | None]]
    ) -> Float[Tensor, " trees"]:
        """The scores of any number of trees, each after the number of its sentence."""
        words, lengths = self._signature.sizes["N"], self.lengths.tolist()
        if not words or not trees:
            return scores[0].new_full((len(trees),), -math.inf)
        table = np.zeros((len(trees), 2 * words - 1, 4), np.int64)
        for row, (sentence, tree) in zip(table, trees, strict=True):
            row[:, 0] = sentence
            if tree is not None and (nodes := _nodes(tree, lengths[sentence])):
                row[: len(nodes), 1:] = nodes
        sentences, *columns = torch.from_numpy(table).to(self.lengths.device).unbind(2)
        return self._score(scores, BinaryTrees(sentences[:, 0], *columns))


def _nodes(tree: Multitree, length: int) -> list[list[int]]:
    """The start, end and label of each node; none unless it is a binary tree of this length."""
    nodes: list[list[int]] = []
    position = 0
    # A number stands for the end of that node.
    pending: list[Multitree | Terminal | int] = [tree]
    while pending:
        node = pending.pop()
        if isinstance(node, int):
            nodes[node][1] = position
            continue
        if isinstance(node, Terminal) or len(node.label) != 1:
            return []
        (label,), children = node.label, node.children
        if not isinstance(label, int) or not 0 <= label < 2**62:
            return []
        nodes.append([position, position + 1, label])
        match node.arrays:
            case [[[1, 2] | [2, 1] as order]]:
                pending += len(nodes) - 1, children[order[1] - 1], children[order[0] - 1]
            case [[[1]]] if isinstance(children[0], Terminal):
                position += 1
            case _:
                return []
    return nodes if position == length else []


def score_parses(
    trees: BinaryTrees,
    terms: Float[Tensor, "B N T"],
    rules: Float[Tensor, "trees 2N-1"],
    roots: Float[Tensor, "#B NT"],
    spans: Tensor | None = None,
) -> Float[Tensor, " trees"]:
    """The scores of trees with preterminals and nonterminals, given that of each node's rule."""
    labels, is_phrase = roots.shape[1], trees.widths > 1
    if spans is not None:
        labelled = spans if spans.dim() == 4 else spans[..., None]
        rules = rules + trees.pick(labelled, trees.starts, trees.ends, trees.labels)
    nodes = rules.where(is_phrase, trees.pick(terms, trees.starts, trees.labels - labels))
    nodes = torch.cat([nodes[:, :1] + trees.pick(roots, trees.labels[:, :1]), nodes[:, 1:]], 1)
    fits = (is_phrase == (trees.labels < labels)) & (trees.labels < labels + terms.shape[2])
    return trees.total(nodes, fits & is_phrase[:, :1])
