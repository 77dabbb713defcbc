"""The questions that every batch of derivations answers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence, Sized

import torch
from jaxtyping import Bool, Float, Float64
from torch import Tensor

from tensorparse.errors import InputError
from tensorparse.semirings import Boolean, Counting, Log, Semiring, ViterbiDerivation
from tensorparse.structures.multitree import Multitree


class Derivations(ABC):
    """For each input of a batch, its derivations, with probability proportional to their weight.

    An input with no derivation has a log partition of -inf, zero gradients and marginals, no
    trees, and an entropy and expectations of 0.
    """

    @property
    @abstractmethod
    def scores(self) -> tuple[Tensor, ...]:
        """The score arguments as they were given, in order. Marginals have their shapes."""

    @abstractmethod
    def __len__(self) -> int:
        """The number of inputs."""

    @abstractmethod
    def value(self, semiring: Semiring) -> Tensor:
        """The value of each input's goal under `semiring`."""

    def log_partition(self) -> Float[Tensor, " batch"]:
        """The log of the total weight of the derivations."""
        return self.value(Log())

    def max(self) -> Float[Tensor, " batch"]:
        """The score of the best derivation. Its gradient counts the parts of that derivation."""
        return self.value(ViterbiDerivation())

    def exists(self) -> Bool[Tensor, " batch"]:
        """Whether there is a derivation."""
        return self.value(Boolean())

    def count(self) -> Float64[Tensor, " batch"]:
        """The number of derivations, exact up to 2^53."""
        return self.value(Counting())

    @abstractmethod
    def marginals(self) -> tuple[Tensor, ...]:
        """Expected counts, one tensor for each of `scores`, summed over inputs that share it."""

    @abstractmethod
    def argmax(self) -> list[Multitree | None]:
        """The best multitree of each input."""

    @abstractmethod
    def topk(self, k: int) -> list[list[Multitree]]:
        """The k best multitrees of each input, best first; fewer where there are no more."""

    @abstractmethod
    def sample(self, n: int = 1, generator: torch.Generator | None = None) -> list[list[Multitree]]:
        """`n` independent draws for each input."""

    @abstractmethod
    def mbr(self) -> list[Multitree | None]:
        """The multitree of each input that has the least expected loss."""

    @abstractmethod
    def expectation(self, *features: Tensor | None) -> Float[Tensor, " batch"]:
        """The expected sum of features over a derivation; one tensor or None for each of `scores`.

        A feature is ignored where its score is -inf or padding, whatever it holds there.
        """

    @abstractmethod
    def _tree_scores(self, trees: Sequence[Multitree | None]) -> Float[Tensor, " batch"]:
        """The differentiable score of one tree for each input; -inf if it does not derive it."""

    def log_prob(self, trees: Sequence[Multitree | None]) -> Float[Tensor, " batch"]:
        """The log probability of one multitree for each input; -inf for None."""
        if not isinstance(trees, Sized) or len(trees) != len(self):
            raise InputError(f"trees must be a list of {len(self)} multitrees, one for each input")
        for index, tree in enumerate(trees):
            if tree is not None and not isinstance(tree, Multitree):
                raise InputError(f"trees[{index}] is a {type(tree).__name__}, not a multitree")
        scores, total = self._tree_scores(trees), self.log_partition()
        return torch.where(scores.isfinite() & total.isfinite(), scores - total, -math.inf)

    def entropy(self) -> Float[Tensor, " batch"]:
        """The entropy in nats."""
        total = self.log_partition()
        return torch.where(total > -math.inf, total - self.expectation(*self.scores), 0)

    def cross_entropy(self, q: "Derivations") -> Float[Tensor, " batch"]:
        """The expectation of -log q; inf where `q` forbids a derivation that is possible here."""
        self._check_comparable(q)
        allowed = [torch.where(theirs.isfinite(), theirs, 0) for theirs in q.scores]
        result = q.log_partition() - self.expectation(*allowed)
        with torch.no_grad():
            forbidden = self._uses([theirs == -math.inf for theirs in q.scores])
        return torch.where(self.exists(), result.masked_fill(forbidden, math.inf), 0)

    def kl(self, q: "Derivations") -> Float[Tensor, " batch"]:
        """The Kullback-Leibler divergence KL(self ‖ q)."""
        return self.cross_entropy(q) - self.entropy()

    def _uses(self, marked: Sequence[Tensor]) -> Bool[Tensor, " batch"]:
        """Whether some derivation uses a marked entry of `scores`."""
        marks = [mark.to(score.dtype) for mark, score in zip(marked, self.scores, strict=True)]
        return self.expectation(*marks) > 0

    def _check_comparable(self, q: "Derivations") -> None:
        """Refuse a `q` that is not the same structure with other scores."""
        if type(q) is not type(self) or len(q) != len(self) or len(q.scores) != len(self.scores):
            raise InputError(
                f"q must be a {type(self).__name__} over the same {len(self)} inputs, "
                "with the same score arguments"
            )


def gradients(function: Callable[..., Tensor], scores: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """The gradient of `function(*scores).sum()`, in any autograd mode, leaving `scores` alone.

    The result is differentiable if the caller is recording gradients for one of `scores`.
    """
    record = torch.is_grad_enabled() and any(score.requires_grad for score in scores)
    with torch.inference_mode(False), torch.enable_grad():
        # Each argument gets a node of its own, in case one tensor was passed twice.
        inputs = [
            score.view_as(score)
            if record and score.requires_grad
            else (score.clone() if score.is_inference() else score).detach().requires_grad_()
            for score in scores
        ]
        total = function(*inputs).sum()
        if not total.requires_grad:
            return tuple(torch.zeros_like(score) for score in scores)
        return torch.autograd.grad(total, inputs, create_graph=record, materialize_grads=True)
