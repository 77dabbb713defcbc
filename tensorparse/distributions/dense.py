"""What the distributions over score tensors share: every query, in terms of the dense operators.

A subclass names its structure, whose grammar is in `dense.grammars`, and scores a given tree.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, Self

import torch
from jaxtyping import Bool, Float, Float64, Int64
from torch import Tensor

from tensorparse.dense.derivatives.call import MomentsCall
from tensorparse.dense.derivatives.recording import record
from tensorparse.dense.general.derivations import DenseWalks, multitrees, parts_of
from tensorparse.dense.general.plan import plan_of
from tensorparse.dense.kernels import grammar_for
from tensorparse.dense.moments import Moments, count_derivations, semiring_value
from tensorparse.dense.operators import request_for
from tensorparse.dense.readout import Selection, least_risk_walks, support, walks_of
from tensorparse.dense.request import Request
from tensorparse.distributions.arguments import Argument, Lengths, Signature
from tensorparse.distributions.derivations import Derivations
from tensorparse.distributions.inexact import InexactInputs
from tensorparse.distributions.values import same_lengths
from tensorparse.errors import InputError
from tensorparse.semirings import Boolean, Counting, Log, Semiring, ViterbiDerivation
from tensorparse.structures.multitree import Multitree
from tensorparse.tensors.autograd import may_read
from tensorparse.tensors.devices import has_float64
from tensorparse.tensors.precision import full_precision, widest_float
from tensorparse.tensors.uncompiled import eager

# `topk` asks for no more than this at first, and then for this many times more while all are found.
_FIRST_BEAM, _BEAM_GROWTH = 256, 8


class DenseDerivations(Derivations):
    """Derivations whose scores are dense tensors, over inputs padded to one length.

    With `checked=False` the arguments' values are not validated, and no input is parsed again in
    float64, so the host never waits for the device. `inexact` then says which results to distrust.
    """

    _structure: str

    def __init__(
        self,
        arguments: Sequence[Argument],
        lengths: Lengths | None,
        words: tuple[str, ...],
        checked: bool,
    ) -> None:
        self._signature = Signature(arguments, lengths, words, checked)
        self._values = [argument.value for argument in arguments]
        self._checked = checked
        self._inexact = InexactInputs()

    @abstractmethod
    def _score_trees(
        self, scores: list[Tensor], trees: Sequence[Multitree | None]
    ) -> Float[Tensor, " B"]:
        """The score of one tree for each input; -inf if it is no derivation of that input."""

    @property
    def scores(self) -> tuple[Tensor, ...]:
        return tuple(value for value in self._values if isinstance(value, Tensor))

    @property
    def lengths(self) -> Int64[Tensor, "B ..."]:
        """The number of words of each input: `[B]`, or `[B, D]` for several components."""
        if len(self._signature.words) == 1:
            return self._signature.lengths.squeeze(1)
        return self._signature.lengths

    @property
    def inexact(self) -> Bool[Tensor, " B"]:
        """Where the range of the scores' type was not enough, as a tensor on their device.

        It covers the queries so far, or else `log_partition`. Those inputs have been parsed again
        more widely, unless the distribution is unchecked. It costs nothing after queries that took
        a gradient or marginals.
        """
        flags = self._inexact.flags()
        if flags is None:
            with torch.no_grad():
                self.log_partition()
            return self.inexact
        return flags.expand(len(self))

    def __len__(self) -> int:
        return self._signature.sizes["B"]

    # Sums over all derivations.

    def log_partition(self) -> Float[Tensor, " B"]:
        return self._sums(self._prepared()).log_partition

    def exists(self) -> Bool[Tensor, " B"]:
        scores = [support(score.detach()) for score in self._prepared()]
        return self._call(scores).run().log_partition > -math.inf

    def marginals(self) -> tuple[Tensor, ...]:
        given = [i for i, value in enumerate(self._values) if isinstance(value, Tensor)]
        call = self._call(self._prepared())
        inexact, counts = call.summed(given, call.lengths.new_ones(()), None)
        self._inexact.add(inexact)
        return self._signature.like_arguments(self._values, counts)

    def expectation(self, *features: Tensor | None) -> Float[Tensor, " B"]:
        directions = self._signature.prepare_features(self._values, features)
        return self._sums(self._prepared(), directions).mean

    def entropy(self) -> Float[Tensor, " B"]:
        return 0 - self._sums(self._prepared(), tempered=True).mean

    def cross_entropy(self, q: Derivations) -> Float[Tensor, " B"]:
        return self._divergence(q, with_entropy=True)

    def kl(self, q: Derivations) -> Float[Tensor, " B"]:
        return self._divergence(q, with_entropy=False)

    @eager
    def count(self) -> Float64[Tensor, " B"]:
        device = self._signature.device
        if not has_float64(device):
            device = torch.device("cpu")
        if not len(self):
            return torch.zeros(0, dtype=torch.float64, device=device)
        scores = [support(score.detach()) for score in self._prepared()]
        request = self._request(scores).to(device, torch.float64)._replace(checked=True)
        with full_precision(device):
            return count_derivations(grammar_for(self._structure, scores), request)

    @eager
    def value(self, semiring: Semiring) -> Tensor:
        if not isinstance(semiring, Semiring):
            raise InputError(f"semiring must be an instance of a Semiring, not {semiring!r}")
        # By exact type: a subclass may mean something else by plus or times.
        quicker = {
            Log: self.log_partition,
            Counting: self.count,
            Boolean: self.exists,
            ViterbiDerivation: self.max,
        }
        if type(semiring) in quicker:
            return quicker[type(semiring)]()
        scores = self._prepared()
        request = self._request(scores)._replace(scores=tuple(scores))
        with full_precision(self._signature.device):
            return semiring_value(grammar_for(self._structure, scores), semiring, request)

    # Best scores.

    def max(self) -> Float[Tensor, " B"]:
        return self._max(self._prepared())

    def max_marginals(self) -> tuple[Tensor, ...]:
        """The best score of a derivation that uses each part, shaped like `marginals()`.

        It is -inf for a part that no derivation uses, and the best over the batch for a shared
        argument. It has no gradient.
        """
        scores = [score.detach() for score in self._prepared()]
        found = torch.ops.tensorparse.max_marginals(
            self._structure, scores, self._signature.lengths, self._checked
        )
        best = {}
        for i, (score, own) in enumerate(zip(scores, found, strict=True)):
            if score.shape[0] == 1:
                own = torch.cat([own, torch.full_like(score, -math.inf)])  # for a batch of none
                own = own.amax(0, keepdim=True)
            best[i] = own
        return self._signature.like_arguments(self._values, best)

    # Trees.

    @eager
    def argmax(self) -> list[Multitree | None]:
        return [trees[0] if trees else None for trees in self._selected(Selection(1))]

    @eager
    def topk(self, k: int) -> list[list[Multitree]]:
        beam = min(_amount("k", k), _FIRST_BEAM)
        while True:
            found = self._selected(Selection(beam))
            if beam == k or all(len(trees) < beam for trees in found):
                return [sorted(trees, key=lambda tree: -(tree.score or 0)) for trees in found]
            beam = min(k, beam * _BEAM_GROWTH)

    @eager
    def sample(self, n: int = 1, generator: torch.Generator | None = None) -> list[list[Multitree]]:
        if generator is not None and not isinstance(generator, torch.Generator):
            raise InputError(f"generator must be a torch.Generator, not {type(generator).__name__}")
        return self._selected(Selection(_amount("n", n), True, generator))

    @eager
    def mbr(self) -> list[Multitree | None]:
        if not len(self):
            return []
        with torch.no_grad(), full_precision(self._signature.device):
            found = self._least_risk(self._request(self._prepared()))
        return [trees[0] if trees else None for trees in found]

    @eager
    def log_prob(self, trees: Sequence[Multitree | None]) -> Float[Tensor, " B"]:
        return super().log_prob(trees)

    def _tree_scores(self, trees: Sequence[Multitree | None]) -> Float[Tensor, " B"]:
        return self._score_trees(self._prepared(), trees)

    # Copies.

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

    # How the queries are answered.

    def _prepared(self, dtype: torch.dtype | None = None) -> list[Tensor]:
        return self._signature.prepare(self._values, dtype or self._signature.dtype)

    def _call(
        self,
        scores: list[Tensor],
        directions: Mapping[int, Tensor] | None = None,
        *,
        tempered: bool = False,
    ) -> MomentsCall:
        lengths = self._signature.lengths
        if may_read() and lengths.is_inference():  # which a backward pass could not keep
            lengths = lengths.clone()
        return MomentsCall(
            self._structure, scores, lengths, directions or {}, tempered, self._checked, record
        )

    def _sums(
        self,
        scores: list[Tensor],
        directions: Mapping[int, Tensor] | None = None,
        *,
        tempered: bool = False,
    ) -> Moments:
        """The moments under this distribution's own scores, which also tell what is inexact."""
        return self._inexact.run(self._call(scores, directions, tempered=tempered))

    def _request(self, scores: list[Tensor]) -> Request:
        return request_for(self._structure, scores, self._signature.lengths, self._checked)

    def _max(self, scores: list[Tensor]) -> Float[Tensor, " B"]:
        words = sum([self._signature.sizes[axis] for axis in self._signature.words])
        detached = [score.detach() for score in scores]
        found, parts = torch.ops.tensorparse.best_parts(
            self._structure, detached, self._signature.lengths, words, self._checked
        )
        totals = self._score_parts(scores, [own[:, None] for own in parts])
        return totals[:, 0].where(found, -math.inf)

    def _score_parts(
        self, scores: Sequence[Tensor], parts: Sequence[Int64[Tensor, "B k parts"]]
    ) -> Float[Tensor, "B k"]:
        return sum_parts(scores, parts)

    def _selected(self, selection: Selection) -> list[list[Multitree]]:
        if not len(self) or not selection.count:
            return [[] for _ in range(len(self))]
        with torch.no_grad(), full_precision(self._signature.device):
            return self._select(self._request(self._prepared()), selection)

    def _select(self, request: Request, selection: Selection) -> list[list[Multitree]]:
        grammar = grammar_for(self._structure, request.scores)
        return self._trees(request, walks_of(grammar, request, selection))

    def _least_risk(self, request: Request) -> list[list[Multitree]]:
        grammar = grammar_for(self._structure, request.scores)
        return self._trees(request, least_risk_walks(grammar, request))

    def _trees(self, request: Request, walks: DenseWalks) -> list[list[Multitree]]:
        plan = plan_of(grammar_for(self._structure, request.scores))
        parts = parts_of(plan, walks, len(request.scores))
        return multitrees(plan, walks, sum_parts(request.scores, parts))

    def _divergence(self, q: Derivations, *, with_entropy: bool) -> Float[Tensor, " B"]:
        """KL(self ‖ q), which is a small difference of large sums: so in float64, if checked."""
        if not isinstance(q, type(self)):
            raise InputError(f"q must be a {type(self).__name__} too, not a {type(q).__name__}")
        dtype = torch.promote_types(self._signature.dtype, q._signature.dtype)
        wide = widest_float(self._signature.device) if self._checked else dtype
        ours, theirs = self._signature.align(self._prepared(wide), q._signature, q._prepared(wide))
        gains = {
            i: (b - a).where(b > -math.inf, 0)
            for i, (a, b) in enumerate(zip(ours, theirs, strict=True))
        }
        call = self._call(ours, gains, tempered=with_entropy)
        if self._checked:
            call = call._replace(lengths=same_lengths(call.lengths, q._signature.lengths))
        found, of_q = self._inexact.run(call), self._inexact.run(self._call(theirs))
        result = of_q.log_partition - found.log_partition - found.mean
        result = result.masked_fill(self._escapes(ours, theirs), math.inf)
        return result.where(found.log_partition > -math.inf, 0).to(dtype)

    def _escapes(self, ours: list[Tensor], theirs: list[Tensor]) -> Bool[Tensor, " #B"]:
        """Whether one of our derivations, however unlikely, uses a part that `theirs` forbids."""
        marked = [support(a.detach()) + (b == -math.inf) for a, b in zip(ours, theirs, strict=True)]
        if self._checked and may_read():
            suspect = torch.stack([(marks > 0).any() for marks in marked]).any()
            if not suspect:
                return suspect
        return self._max(marked) > 0


def sum_parts(
    scores: Sequence[Tensor], parts: Sequence[Int64[Tensor, "B k parts"]]
) -> Float[Tensor, "B k"]:
    """The sum of each derivation's scores, given their flat positions among some -1s."""
    total = scores[0].new_zeros(parts[0].shape[:2])
    for score, places in zip(scores, parts, strict=True):
        flat, held = score.unsqueeze(-1).flatten(1), places.clamp(min=0)
        if flat.shape[1] == 0:  # The empty sum keeps the result in the graph.
            total = total + flat.sum()
            continue
        own = flat[0][held] if flat.shape[0] == 1 else flat.gather(1, held.flatten(1)).view_as(held)
        total = total + own.where(places >= 0, 0).sum(2)
    return total


def _amount(name: str, value: int) -> int:
    if not isinstance(value, Integral) or value < 0:
        raise InputError(f"{name} must be a whole number that is not negative, not {value!r}")
    return int(value)
