"""A context-free grammar whose table of rules is given by three factors, and is seldom listed."""

import functools
from collections.abc import Callable, Sequence

import torch
from jaxtyping import Bool, Float, Float64, Int64
from torch import Tensor

from tensorparse.dense.general.derivations import DenseWalks, multitrees, parts_of
from tensorparse.dense.general.plan import plan_of
from tensorparse.dense.grammars import grammar_of
from tensorparse.dense.kernels import grammar_for
from tensorparse.dense.low_rank import in_rank_space, listed_rules, naming_mbr, with_listed_rules
from tensorparse.dense.readout import Selection, walks_of
from tensorparse.dense.request import Request
from tensorparse.distributions.arguments import Argument, Lengths
from tensorparse.distributions.binary import BinaryDerivations, BinaryTrees, score_parses
from tensorparse.distributions.dense import sum_parts
from tensorparse.distributions.derivations import Derivations, gradients
from tensorparse.distributions.inexact import InexactInputs
from tensorparse.distributions.pcfg import PCFG, SpanScores, spans_argument
from tensorparse.errors import InputError
from tensorparse.semirings import Log, Semiring
from tensorparse.structures.multitree import Multitree
from tensorparse.tensors.autograd import may_read
from tensorparse.tensors.precision import widest_float
from tensorparse.tensors.uncompiled import eager


class LowRankPCFG(BinaryDerivations):
    """The `PCFG` with `rules[a, b, c] = logsumexp(heads[a] + lefts[b] + rights[c])`.

    >>> terms, heads, roots = torch.randn(2, 5, 4), torch.randn(3, 6), torch.randn(3)
    >>> lefts, rights = torch.randn(2, 3 + 4, 6)
    >>> rules = (heads[:, None, None] + lefts[:, None] + rights).logsumexp(-1)
    >>> low_rank = LowRankPCFG(terms, heads, lefts, rights, roots)
    >>> torch.allclose(low_rank.log_partition(), PCFG(terms, rules, roots).log_partition())
    True

    A derivation is a tree of labels, with the rank summed out. Sums, marginals, expectations,
    samples, `mbr` and `log_prob` stay in rank space. Best trees and scores, counts, entropies and
    `value` have no such form: they list the rules, and cost what they would for that `PCFG`.
    """

    _structure = "low_rank"

    def __init__(
        self,
        terms: Float[Tensor, "B N T"],
        heads: Float[Tensor, "*B NT R"],
        lefts: Float[Tensor, "*B NT+T R"],
        rights: Float[Tensor, "*B NT+T R"],
        roots: Float[Tensor, "*B NT"],
        lengths: Lengths | None = None,
        *,
        spans: SpanScores | None = None,
        checked: bool = True,
    ) -> None:
        arguments = [
            Argument("terms", terms, "B N T"),
            Argument("heads", heads, "(B) NT R"),
            Argument("lefts", lefts, "(B) NT+T R"),
            Argument("rights", rights, "(B) NT+T R"),
            Argument("roots", roots, "(B) NT"),
            spans_argument(spans),
        ]
        super().__init__(arguments, lengths, ("N",), checked)

    # With many more labels than ranks, it pays to sum the labels out before parsing.

    def log_partition(self) -> Float[Tensor, " B"]:
        if self._sums_labels_out():
            return self._without_labels(self._prepared())
        return super().log_partition()

    def marginals(self) -> tuple[Tensor, ...]:
        if not (self._sums_labels_out() and may_read()):
            return super().marginals()
        counts = gradients(lambda *own: self._without_labels(list(own)), self._prepared())
        return self._signature.like_arguments(self._values, dict(enumerate(counts)))

    def _sums_labels_out(self) -> bool:
        sizes, (_, *factors, _, spans) = self._signature.sizes, self._values
        if (spans is not None and spans.dim() == 4) or (self._checked and not may_read()):
            return False
        shared = all(factor.dim() == 2 for factor in factors)
        if torch.compiler.is_compiling():  # A choice by the length would compile twice.
            return shared and 2 * sizes["R"] < 3 * sizes["NT"]
        phrases = len(self) * sizes["N"] * (sizes["N"] - 1) / 2
        grammars = 1 if shared else len(self)
        return 2 * sizes["R"] * (grammars * sizes["NT"] + phrases) < 3 * sizes["NT"] * phrases

    def _without_labels(self, scores: list[Tensor]) -> Float[Tensor, " B"]:
        own, inexact = in_rank_space(scores, self.lengths, checked=self._checked)
        self._inexact.add(inexact)
        return self._inexact.run(self._call(own)._replace(structure="rank_space")).log_partition

    # The score of a tree is not linear in the factors, so these need the rules.

    def max(self) -> Float[Tensor, " B"]:
        scores = self._prepared()
        if not self._checked:
            factors = [factor.detach() for factor in scores[1:4]]
            self._inexact.put_off(functools.partial(_inexact_listings, *factors))
        return self._max(scores)

    def entropy(self) -> Float[Tensor, " B"]:
        return self._ask_listed(PCFG.entropy)

    def cross_entropy(self, q: Derivations) -> Float[Tensor, " B"]:
        return self._compare_listed(PCFG.cross_entropy, q)

    def kl(self, q: Derivations) -> Float[Tensor, " B"]:
        return self._compare_listed(PCFG.kl, q)

    @eager
    def count(self) -> Float64[Tensor, " B"]:
        return self._ask_listed(PCFG.count)

    @eager
    def value(self, semiring: Semiring) -> Tensor:
        if type(semiring) is Log:
            return self.log_partition()
        return self._ask_listed(lambda listed: listed.value(semiring))

    def _ask_listed(self, query: Callable[[PCFG], Tensor]) -> Tensor:
        with naming_mbr():
            return query(self._listed(self._signature.dtype, self._inexact))

    def _compare_listed(self, query: Callable[[PCFG, PCFG], Tensor], q: Derivations) -> Tensor:
        if not isinstance(q, LowRankPCFG):
            raise InputError(f"q must be a LowRankPCFG too, not a {type(q).__name__}")
        dtype = torch.promote_types(self._signature.dtype, q._signature.dtype)
        wide = widest_float(self._signature.device) if self._checked else dtype
        with naming_mbr():
            ours, theirs = self._listed(wide, self._inexact), q._listed(wide, self._inexact)
            return query(ours, theirs).to(dtype)

    def _listed(self, dtype: torch.dtype, flags: InexactInputs) -> PCFG:
        """The same distribution, whose queries report to `flags`."""
        terms, heads, lefts, rights, roots, *spans = self._prepared(dtype)
        rules, inexact = listed_rules(heads, lefts, rights, checked=self._checked)
        rules, roots = (own[0] if own.shape[0] == 1 else own for own in (rules, roots))
        of_spans = spans[0] if spans else None
        listed = PCFG(terms, rules, roots, self.lengths, spans=of_spans, checked=self._checked)
        flags.add(inexact)
        listed._inexact = flags
        return listed

    def _select(self, request: Request, selection: Selection) -> list[list[Multitree]]:
        if selection.random:
            return super()._select(request, selection)
        terms, heads, lefts, _, *rest = (tuple(own.shape[1:]) for own in request.scores)
        grammar = grammar_of("pcfg", (terms, (heads[0], lefts[0], lefts[0]), *rest))
        found = with_listed_rules(lambda own: list(walks_of(grammar, own, selection)), request)
        walks = DenseWalks(*found)
        parts = parts_of(plan_of(grammar), walks, len(request.scores) - 2)
        return multitrees(plan_of(grammar), walks, self._score_parts(request.scores, parts))

    def _score_parts(
        self, scores: Sequence[Tensor], parts: Sequence[Int64[Tensor, "B k parts"]]
    ) -> Float[Tensor, "B k"]:
        """The parts are those of the listed `PCFG`."""
        (terms, heads, lefts, rights, *rest), symbols = scores, scores[2].shape[1]
        rules = parts[1].topk(min(parts[1].shape[2], terms.shape[1])).values
        held = rules.clamp(min=0)
        rows = torch.arange(rules.shape[0], device=rules.device)[:, None, None]
        labels = held // (symbols * symbols), held // symbols % symbols, held % symbols
        factors = [
            x[0][own] if x.shape[0] == 1 else x[rows, own]
            for x, own in zip((heads, lefts, rights), labels, strict=True)
        ]
        of_rules = Log().sum(factors[0] + factors[1] + factors[2], 3).where(rules >= 0, 0).sum(2)
        return of_rules + sum_parts([terms, *rest], [parts[0], *parts[2:]])

    def _trees(self, request: Request, walks: DenseWalks) -> list[list[Multitree]]:
        """A walk chooses a rank at each node, and a tree's score sums over them."""
        plan = plan_of(grammar_for(self._structure, request.scores))
        found = multitrees(plan, walks, torch.zeros_like(walks.roots))
        numbered = [(sentence, tree) for sentence, trees in enumerate(found) for tree in trees]
        totals = iter(self._score_each(request.scores, list(numbered)).tolist())
        return [
            [Multitree(x.label, x.arrays, x.children, next(totals)) for x in trees]
            for trees in found
        ]

    def _score(self, scores: Sequence[Tensor], trees: BinaryTrees) -> Float[Tensor, " trees"]:
        terms, *factors = scores[:4]
        heads, lefts, rights = map(trees.pick, factors, (trees.labels, *trees.child_labels()))
        return score_parses(trees, terms, Log().sum(heads + lefts + rights, 2), *scores[4:])


def _inexact_listings(heads: Tensor, lefts: Tensor, rights: Tensor) -> Bool[Tensor, " #B"]:
    _, inexact = listed_rules(heads, lefts, rights, checked=False)
    return inexact
