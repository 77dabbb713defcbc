"""What the distributions over labelled binary trees of one component share."""

from abc import abstractmethod
from collections.abc import Callable, Sequence

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorparse.dense.cky.trees import BinaryTrees, Choose, Indexes, at_random, read_trees
from tensorparse.dense.kernel import Scores
from tensorparse.distributions.dense import DenseDerivations
from tensorparse.structures.multitree import Multitree

# How many options are weighed at once when trees are drawn.
_OPTIONS_AT_ONCE = 2**22


class BinaryDerivations(DenseDerivations):
    """A subclass finds and scores trees as index tensors, and this makes multitrees of them."""

    @abstractmethod
    def _score(self, scores: Scores, trees: BinaryTrees) -> Float[Tensor, " trees"]:
        """The differentiable score of each tree; -inf if a label does not fit its node."""

    @abstractmethod
    def _best_trees(self, scores: Scores, lengths: Int[Tensor, " B"]) -> BinaryTrees:
        """The best tree of each sentence; any tree where there is no parse."""

    def _score_trees(
        self, scores: Scores, trees: Sequence[Multitree | None]
    ) -> Float[Tensor, " B"]:
        if self._tuned is DenseDerivations:
            return scores[0].new_full((len(self),), -torch.inf)
        return self._score(scores, read_trees(trees, self.lengths, self._signature.sizes["N"]))

    def _max(self, scores: Scores, lengths: Int[Tensor, " B"]) -> Float[Tensor, " B"]:
        with torch.no_grad():
            trees = self._best_trees(scores, lengths)
        return self._score(scores, trees)

    def _best(self, scores: Scores, lengths: Int[Tensor, " B"]) -> list[Multitree | None]:
        return self._multitrees(scores, self._best_trees(scores, lengths))

    def _multitrees(self, scores: Scores, trees: BinaryTrees) -> list[Multitree | None]:
        return trees.multitrees(self._score(scores, trees))

    def _draws(
        self,
        scores: Scores,
        draw: Callable[[Indexes, Choose], BinaryTrees],
        options: int,
        n: int,
        generator: torch.Generator | None,
    ) -> list[list[Multitree]]:
        """`n` trees a sentence from `draw`, which weighs about `options` options for each."""
        sentences = torch.arange(len(self), device=self.lengths.device).repeat_interleave(n)
        trees = [
            tree
            for some in sentences.split(max(1, _OPTIONS_AT_ONCE // options))
            for tree in self._multitrees(scores, draw(some, at_random(generator)))
        ]
        return [list(filter(None, trees[i : i + n])) for i in range(0, len(trees), n)]
