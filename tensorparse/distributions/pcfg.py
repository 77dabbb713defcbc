"""A context-free grammar in Chomsky normal form, with a score for every rule."""

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorparse.dense.chart import Chart
from tensorparse.dense.cky.pcfg import PCFGChart, expected_counts
from tensorparse.dense.cky.pcfg_samples import certified_sampler
from tensorparse.dense.cky.steps import ScaledKernel
from tensorparse.dense.cky.trees import BinaryTrees
from tensorparse.dense.cky.viterbi import best_trees, viterbi_chart
from tensorparse.dense.kernel import Kernel, Scores
from tensorparse.dense.layout import Layout
from tensorparse.distributions.arguments import Argument, Lengths
from tensorparse.distributions.context_free import ContextFree, Spans, spans_argument
from tensorparse.semirings import Semiring, Viterbi
from tensorparse.structures.multitree import Multitree
from tensorparse.tensors.uncompiled import eager


class PCFG(ContextFree):
    """The parses of a batch of sentences under a grammar that need not be normalised.

    >>> terms = torch.zeros(1, 4, 1)  # four words, one preterminal
    >>> rules = torch.full((1, 2, 2), -1.0)  # one nonterminal
    >>> rules[0, 1, 0] = 0.0  # a word and then a phrase
    >>> parses = PCFG(terms, rules, torch.zeros(1))
    >>> parses.count().tolist(), parses.max().tolist()
    ([5.0], [-1.0])
    >>> print(parses.argmax()[0])
    (#0 (#1 #0) (#0 (#1 #1) (#0 (#1 #2) (#1 #3))))

    `terms[b, i, t]` scores preterminal `t` on word `i`. `rules[a, l, r]` scores `a -> l r`, where
    the nonterminals come first and preterminal `t` is `NT + t`; trees are labelled likewise.
    `roots[a]` scores `a` over the whole sentence, so a parse has at least two words.
    `spans[b, i, j]` or `spans[b, i, j, a]` is added for a nonterminal on words `i` to `j - 1`.
    """

    @eager
    def __init__(
        self,
        terms: Float[Tensor, "B N T"],
        rules: Float[Tensor, "*B NT NT+T NT+T"],
        roots: Float[Tensor, "*B NT"],
        lengths: Lengths | None = None,
        *,
        spans: Spans | None = None,
    ) -> None:
        arguments = [
            Argument("terms", terms, "B N T"),
            Argument("rules", rules, "(B) NT NT+T NT+T"),
            Argument("roots", roots, "(B) NT"),
            spans_argument(spans),
        ]
        super().__init__(arguments, lengths, words=("N",))

    @property
    def _kernel(self) -> Kernel:
        return ScaledKernel(PCFGChart, expected_counts)

    def _rules(self, scores: Scores) -> Float[Tensor, "#B NT S S"]:
        return scores[1]

    def _rule_scores(self, scores: Scores, trees: BinaryTrees) -> Float[Tensor, "trees nodes"]:
        return trees.pick(scores[1], trees.labels, *trees.child_labels())

    def _best_trees(self, scores: Scores, lengths: Int[Tensor, " B"]) -> BinaryTrees:
        return best_trees(scores, lengths)

    def _chart(self, scores: Scores, lengths: Int[Tensor, " B"], semiring: Semiring) -> Chart:
        """The general chart, filled by the tuned recurrence where that serves, as for `topk`."""
        if type(semiring) is not Viterbi or torch.is_grad_enabled() or scores[0].numel() == 0:
            return super()._chart(scores, lengths, semiring)
        layout = Layout(self._grammar(scores), lengths.device)
        # The last row of each kind of item is for no span, and holds the semiring's zero.
        words = torch.nn.functional.pad(
            scores[0].transpose(0, 1), (0,) * 5 + (1,), value=-torch.inf
        )
        phrases = layout.by_row("phrase", viterbi_chart(scores))
        return Chart(layout, semiring, {"word": words, "phrase": phrases})

    def _samples(
        self, scores: Scores, lengths: Int[Tensor, " B"], n: int, generator: torch.Generator | None
    ) -> list[list[Multitree]]:
        sampler = certified_sampler(scores, lengths)
        if sampler is None:
            return super()._samples(scores, lengths, n, generator)
        return self._draws(scores, sampler.draw, 2 * scores[1][0, 0].numel(), n, generator)
