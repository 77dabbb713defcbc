"""A context-free grammar in Chomsky normal form, with a score for every rule."""

from collections.abc import Sequence

from jaxtyping import Float
from torch import Tensor

from tensorparse.distributions.arguments import Argument, Lengths
from tensorparse.distributions.binary import BinaryDerivations, BinaryTrees, score_parses

SpanScores = Float[Tensor, "B N+1 N+1"] | Float[Tensor, "B N+1 N+1 NT"]


def spans_argument(spans: SpanScores | None) -> Argument:
    return Argument("spans", spans, "B N+1 N+1", "B N+1 N+1 NT", optional=True)


class PCFG(BinaryDerivations):
    """The parses of a batch of sentences under a grammar that need not be normalised.

    >>> import torch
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

    _structure = "pcfg"

    def __init__(
        self,
        terms: Float[Tensor, "B N T"],
        rules: Float[Tensor, "*B NT NT+T NT+T"],
        roots: Float[Tensor, "*B NT"],
        lengths: Lengths | None = None,
        *,
        spans: SpanScores | None = None,
        checked: bool = True,
    ) -> None:
        arguments = [
            Argument("terms", terms, "B N T"),
            Argument("rules", rules, "(B) NT NT+T NT+T"),
            Argument("roots", roots, "(B) NT"),
            spans_argument(spans),
        ]
        super().__init__(arguments, lengths, ("N",), checked)

    def _score(self, scores: Sequence[Tensor], trees: BinaryTrees) -> Float[Tensor, " trees"]:
        terms, rules, *rest = scores
        of_rules = trees.pick(rules, trees.labels, *trees.child_labels())
        return score_parses(trees, terms, of_rules, *rest)
