"""A context-free grammar whose table of rules is given by three factors, and is seldom listed."""

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorparse.dense.cky.log_low_rank import RankSampler, expanded_rules, log_charts, log_sum
from tensorparse.dense.cky.low_rank import LowRankChart, expected_counts
from tensorparse.dense.cky.steps import ScaledKernel
from tensorparse.dense.cky.trees import BinaryTrees
from tensorparse.dense.cky.viterbi import best_trees
from tensorparse.dense.kernel import Kernel, Scores, select_sentences
from tensorparse.distributions.arguments import Argument, Lengths
from tensorparse.distributions.context_free import ContextFree, Spans, spans_argument
from tensorparse.distributions.dense import DenseDerivations
from tensorparse.distributions.derivations import Derivations
from tensorparse.distributions.pcfg import PCFG
from tensorparse.errors import InputError
from tensorparse.structures.multitree import Multitree
from tensorparse.tensors.uncompiled import eager, query

# How many rules are listed at once for best trees, if each sentence has its own.
_RULES_AT_ONCE = 2**25


class LowRankPCFG(ContextFree):
    """The `PCFG` with `rules[a, b, c] = logsumexp(heads[a] + lefts[b] + rights[c])`.

    >>> terms, heads, roots = torch.randn(2, 5, 4), torch.randn(3, 6), torch.randn(3)
    >>> lefts, rights = torch.randn(2, 3 + 4, 6)
    >>> rules = (heads[:, None, None] + lefts[:, None] + rights).logsumexp(-1)
    >>> low_rank = LowRankPCFG(terms, heads, lefts, rights, roots)
    >>> torch.allclose(low_rank.log_partition(), PCFG(terms, rules, roots).log_partition())
    True

    A derivation is a tree of labels, with the rank summed out. Sums, marginals, expectations,
    samples, `mbr` and `log_prob` stay in rank space. Best trees, counts, entropies and `value` have
    no such form: they list the rules, and cost what they would for that `PCFG`.
    """

    @eager
    def __init__(
        self,
        terms: Float[Tensor, "B N T"],
        heads: Float[Tensor, "*B NT R"],
        lefts: Float[Tensor, "*B NT+T R"],
        rights: Float[Tensor, "*B NT+T R"],
        roots: Float[Tensor, "*B NT"],
        lengths: Lengths | None = None,
        *,
        spans: Spans | None = None,
    ) -> None:
        arguments = [
            Argument("terms", terms, "B N T"),
            Argument("heads", heads, "(B) NT R"),
            Argument("lefts", lefts, "(B) NT+T R"),
            Argument("rights", rights, "(B) NT+T R"),
            Argument("roots", roots, "(B) NT"),
            spans_argument(spans),
        ]
        super().__init__(arguments, lengths, words=("N",))

    # The score of a tree is not linear in the factors, so these three need the rules' marginals.

    @query
    def entropy(self) -> Float[Tensor, " B"]:
        return self._listed().entropy().to(self._signature.dtype)

    @query
    def cross_entropy(self, q: Derivations) -> Float[Tensor, " B"]:
        return self._listed().cross_entropy(_listed(q)).to(self._signature.dtype)

    @query
    def kl(self, q: Derivations) -> Float[Tensor, " B"]:
        return self._listed().kl(_listed(q)).to(self._signature.dtype)

    def _listed(self) -> PCFG:
        terms, *_, roots, spans = scores = self._wide()
        rules, roots = (x[0] if len(x) == 1 else x for x in (self._rules(scores), roots))
        return PCFG(terms, rules, roots, self.lengths, spans=spans)

    @property
    def _kernel(self) -> Kernel:
        return ScaledKernel(LowRankChart, expected_counts)

    def _reference(self, scores: Scores, lengths: Int[Tensor, " B"]) -> Float[Tensor, " B"]:
        return log_sum(log_charts(scores).goals(scores[4], lengths), 1).to(scores[0].dtype)

    def _rules(self, scores: Scores) -> Float[Tensor, "#B NT S S"]:
        if self._tuned is DenseDerivations:  # There is no word to apply a rule to.
            heads, lefts, rights = (factor[..., 0] for factor in scores[1:4])
            return heads[..., None, None] + lefts[:, None, :, None] + rights[:, None, None]
        return expanded_rules(*scores[1:4])

    def _rule_scores(self, scores: Scores, trees: BinaryTrees) -> Float[Tensor, "trees nodes"]:
        heads, lefts, rights = map(trees.pick, scores[1:4], (trees.labels, *trees.child_labels()))
        return log_sum(heads + lefts + rights, 2)

    def _best_trees(self, scores: Scores, lengths: Int[Tensor, " B"]) -> BinaryTrees:
        sentences, sizes = torch.arange(len(lengths), device=lengths.device), self._signature.sizes
        shared = all(len(factor) == 1 for factor in scores[1:4])
        at_once = max(1, _RULES_AT_ONCE // (sizes["NT"] * (sizes["NT"] + sizes["T"]) ** 2))
        found = []
        for some in sentences.split(len(lengths) if shared else at_once):
            terms, *_, roots, spans = own = select_sentences(scores, some)
            found.append(best_trees((terms, self._rules(own), roots, spans), lengths[some]))
        return BinaryTrees(*map(torch.cat, zip(*found, strict=True)))._replace(sentences=sentences)

    def _samples(
        self, scores: Scores, lengths: Int[Tensor, " B"], n: int, generator: torch.Generator | None
    ) -> list[list[Multitree]]:
        sizes = self._signature.sizes
        options = 2 * sizes["N"] * sizes["R"] + sizes["NT"] + sizes["T"]
        return self._draws(scores, RankSampler(scores, lengths).draw, options, n, generator)


def _listed(q: Derivations) -> PCFG:
    if not isinstance(q, LowRankPCFG):
        raise InputError(f"q must be a LowRankPCFG too, not a {type(q).__name__}")
    return q._listed()
