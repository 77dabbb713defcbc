"""What the distributions over score tensors share.

A subclass states its grammar for the general chart and scores a given tree. That gives it every
method of `Derivations`. It may then put tuned kernels behind the same answers.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorparse.dense.chart import Chart, fill
from tensorparse.dense.descent import Derivation, best_derivations, sampled_derivations
from tensorparse.dense.grammar import DenseGrammar
from tensorparse.dense.kernel import Kernel, Scores, exact_log_partition
from tensorparse.dense.recall import highest_recall_derivations
from tensorparse.dense.trees import Constituent, nest
from tensorparse.distributions.arguments import Argument, Lengths, Signature
from tensorparse.distributions.derivations import Derivations, gradients
from tensorparse.distributions.expectations import escapes, expected, support
from tensorparse.errors import InputError
from tensorparse.semirings import Log, Semiring, Viterbi, ViterbiDerivation
from tensorparse.structures.multitree import Multitree
from tensorparse.tensors.uncompiled import eager, query


class DenseDerivations(Derivations):
    """Derivations whose scores are dense tensors, over inputs padded to one length.

    The hooks get `scores` as `Signature.prepare` leaves them.
    """

    @eager
    def __init__(
        self, arguments: Sequence[Argument], lengths: Lengths | None, words: tuple[str, ...]
    ) -> None:
        self._signature = Signature(arguments, lengths, words)
        self._values = [argument.value for argument in arguments]
        self.lengths = self._signature.lengths

    # What a subclass states.

    @abstractmethod
    def _grammar(self, scores: Scores) -> DenseGrammar:
        """The grammar whose derivations are those of this distribution, one for one."""

    @abstractmethod
    def _score_trees(
        self, scores: Scores, trees: Sequence[Multitree | None]
    ) -> Float[Tensor, " B"]:
        """The score of one tree for each input; -inf if it is no derivation of that input."""

    # What it may do better. Only these defaults see a batch without inputs or without words.

    @property
    def _kernel(self) -> Kernel | None:
        return None

    def _tree(self, constituents: list[Constituent], score: float) -> Multitree:
        """The multitree of a derivation, given the items that are not hidden, in preorder."""
        return nest(constituents, score)

    def _reference(self, scores: Scores, lengths: Int[Tensor, "B ..."]) -> Float[Tensor, " B"]:
        """The log partition for any scores, differentiable any number of times."""
        return self._value(scores, lengths, Log())

    def _max(self, scores: Scores, lengths: Int[Tensor, "B ..."]) -> Float[Tensor, " B"]:
        return self._value(scores, lengths, ViterbiDerivation())

    def _best(self, scores: Scores, lengths: Int[Tensor, "B ..."]) -> list[Multitree | None]:
        return [trees[0] if trees else None for trees in self._topk(scores, lengths, 1)]

    def _topk(self, scores: Scores, lengths: Int[Tensor, "B ..."], k: int) -> list[list[Multitree]]:
        chart = self._chart(scores, lengths, Viterbi())
        return self._trees(chart.layout.grammar, best_derivations(chart, _columns(lengths), k))

    def _samples(
        self,
        scores: Scores,
        lengths: Int[Tensor, "B ..."],
        n: int,
        generator: torch.Generator | None,
    ) -> list[list[Multitree]]:
        chart = self._chart(scores, lengths, Log())
        draws = sampled_derivations(chart, _columns(lengths), n, generator)
        return self._trees(chart.layout.grammar, draws)

    def _mbr(self, scores: Scores, lengths: Int[Tensor, "B ..."]) -> list[Multitree | None]:
        """The trees with the most correct constituents in expectation, whatever their `score`."""
        grammar = self._grammar(scores)
        found = self._trees(grammar, highest_recall_derivations(grammar, _columns(lengths)))
        return [trees[0] if trees else None for trees in found]

    # The queries.

    @property
    def scores(self) -> tuple[Tensor, ...]:
        return tuple(value for value in self._values if isinstance(value, Tensor))

    def __len__(self) -> int:
        return len(self.lengths)

    @query
    def value(self, semiring: Semiring) -> Tensor:
        if not isinstance(semiring, Semiring):
            raise InputError(f"semiring must be an instance of a Semiring, not {semiring!r}")
        return self._value(self._prepared(), self.lengths, semiring)

    @query
    def log_partition(self) -> Float[Tensor, " B"]:
        return self._log_partition(self._prepared())

    @query
    def max(self) -> Float[Tensor, " B"]:
        return self._tuned._max(self, self._prepared(), self.lengths)

    @query
    def exists(self) -> Bool[Tensor, " B"]:
        with torch.no_grad():
            return self._log_partition(support(self._prepared())) > -math.inf

    @query
    def marginals(self) -> tuple[Tensor, ...]:
        given = [score.to(self._signature.dtype) for score in self.scores]
        return gradients(lambda *own: self._log_partition(self._prepared(own)), given)

    @query
    def argmax(self) -> list[Multitree | None]:
        with torch.no_grad():
            return self._tuned._best(self, self._prepared(), self.lengths)

    @query
    def topk(self, k: int) -> list[list[Multitree]]:
        if _amount("k", k) == 0:
            return [[] for _ in range(len(self))]
        with torch.no_grad():
            return self._tuned._topk(self, self._prepared(), self.lengths, k)

    @query
    def sample(self, n: int = 1, generator: torch.Generator | None = None) -> list[list[Multitree]]:
        if _amount("n", n) == 0:
            return [[] for _ in range(len(self))]
        with torch.no_grad():
            return self._tuned._samples(self, self._prepared(), self.lengths, n, generator)

    @query
    def mbr(self) -> list[Multitree | None]:
        with torch.no_grad():
            scores = self._prepared()
            trees = self._tuned._mbr(self, scores, self.lengths)
            return [
                tree and Multitree(tree.label, tree.arrays, tree.children, score)
                for tree, score in zip(
                    trees, self._score_trees(scores, trees).tolist(), strict=True
                )
            ]

    @query
    def log_prob(self, trees: Sequence[Multitree | None]) -> Float[Tensor, " B"]:
        return super().log_prob(trees)

    def _tree_scores(self, trees: Sequence[Multitree | None]) -> Float[Tensor, " B"]:
        return self._score_trees(self._prepared(), trees)

    @query
    def expectation(self, *features: Tensor | None) -> Float[Tensor, " B"]:
        prepared = self._signature.prepare_features(self._values, features)
        return expected(self._log_partition, self._prepared(), prepared, len(self))[1]

    # The next three are small differences of large sums, so they are taken in float64.

    @query
    def entropy(self) -> Float[Tensor, " B"]:
        scores = self._wide()
        total, mean = expected(self._log_partition, scores, scores, len(self))
        return (total - mean).where(total > -math.inf, 0).to(self._signature.dtype)

    @query
    def cross_entropy(self, q: Derivations) -> Float[Tensor, " B"]:
        return self._divergence(q, relative=False)

    @query
    def kl(self, q: Derivations) -> Float[Tensor, " B"]:
        return self._divergence(q, relative=True)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._signature})"

    def __getstate__(self) -> dict[str, Any]:
        """A copy leaves the autograd graph behind, since PyTorch cannot copy one."""
        values = [
            x.detach() if isinstance(x, Tensor) and not x.is_leaf else x for x in self._values
        ]
        return {**self.__dict__, "_values": values}

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    # How they are answered.

    @property
    def _tuned(self) -> type["DenseDerivations"]:
        """Whose hooks to call: a subclass's own need not handle empty tensors."""
        return type(self) if all(self._signature.sizes.values()) else DenseDerivations

    def _prepared(self, given: Sequence[Tensor] | None = None) -> Scores:
        """The scores for the hooks; `given` stands in for `self.scores`."""
        remaining = iter(self.scores if given is None else given)
        values = [next(remaining) if isinstance(x, Tensor) else x for x in self._values]
        return self._signature.prepare(values, self._signature.dtype)

    def _wide(self) -> Scores:
        return self._signature.prepare(self._values, self._signature.widest)

    def _chart(self, scores: Scores, lengths: Tensor, semiring: Semiring) -> Chart:
        return fill(self._grammar(scores), semiring, len(lengths))

    def _value(self, scores: Scores, lengths: Tensor, semiring: Semiring) -> Tensor:
        return self._chart(scores, lengths, semiring).value(_columns(lengths))

    def _log_partition(self, scores: Scores) -> Float[Tensor, " B"]:
        if self._kernel is None or self._tuned is DenseDerivations:
            return self._tuned._reference(self, scores, self.lengths)
        return exact_log_partition(self._kernel, self._reference, scores, self.lengths)

    def _trees(self, grammar: DenseGrammar, found: list[list[Derivation]]) -> list[list[Multitree]]:
        return [
            [
                self._tree([item for item in items if not grammar.kinds[item.kind].hidden], score)
                for items, score in derivations
            ]
            for derivations in found
        ]

    def _divergence(self, q: Derivations, *, relative: bool) -> Float[Tensor, " B"]:
        """The expectation of -log q, plus that of log p if it is `relative`."""
        if not isinstance(q, type(self)):
            raise InputError(f"q must be a {type(self).__name__} too, not a {type(q).__name__}")
        ours, theirs = self._signature.align(self._wide(), q._signature, q._wide())
        gains = tuple(
            b if b is None else (b - a if relative else b).where(b > -math.inf, 0)
            for a, b in zip(ours, theirs, strict=True)
        )
        total, mean = expected(self._log_partition, ours, gains, len(self))
        result = self._log_partition(theirs) - mean - (total if relative else 0)
        forbidden = escapes(lambda own: self._tuned._max(self, own, self.lengths), ours, theirs)
        result = result.masked_fill(forbidden, math.inf).where(total > -math.inf, 0)
        return result.to(torch.promote_types(self._signature.dtype, q._signature.dtype))


def _columns(lengths: Int[Tensor, "B ..."]) -> Int[Tensor, "B D"]:
    return lengths if lengths.dim() == 2 else lengths.unsqueeze(1)


def _amount(name: str, value: int) -> int:
    if not isinstance(value, Integral) or value < 0:
        raise InputError(f"{name} must be a whole number that is not negative, not {value!r}")
    return value
