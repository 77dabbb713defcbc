"""A conditional random field over labelled binary trees, with a score for each labelled span."""

import functools

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorparse.dense.cky.span_crf import SpanKernel
from tensorparse.dense.cky.span_trees import best_span_trees, draw_span_trees, span_chart
from tensorparse.dense.cky.trees import BinaryTrees
from tensorparse.dense.grammar import DenseGrammar, Kind, Rule
from tensorparse.dense.kernel import Kernel, Scores
from tensorparse.distributions.arguments import Argument, Lengths
from tensorparse.distributions.binary import BinaryDerivations
from tensorparse.distributions.derivations import gradients
from tensorparse.structures.multitree import Multitree
from tensorparse.tensors.uncompiled import eager, query


class SpanCRF(BinaryDerivations):
    """Binary trees whose score is the sum of the scores of their labelled spans.

    >>> scores = torch.zeros(1, 4, 4, 2)  # three words, two labels
    >>> scores[0, 1, 3, 1] = 5.0
    >>> trees = SpanCRF(scores)
    >>> trees.count().tolist(), trees.max().tolist()
    ([64.0], [5.0])
    >>> print(trees.argmax()[0])
    (#0 (#0 #0) (#1 (#0 #1) (#0 #2)))

    `scores[b, i, j, l]` is the score of label `l` on words `i` to `j - 1`. Single words have
    labels too. Entries with `j <= i`, or past a sentence's length, are never read.
    """

    @eager
    def __init__(
        self, scores: Float[Tensor, "B N+1 N+1 L"], lengths: Lengths | None = None
    ) -> None:
        super().__init__([Argument("scores", scores, "B N+1 N+1 L")], lengths, words=("N",))

    # The kernel skips the padding by itself, and masking it first would cost a third of the pass.

    @query
    def log_partition(self) -> Float[Tensor, " B"]:
        return self._log_partition((self.scores[0].to(self._signature.dtype),))

    @query
    def marginals(self) -> tuple[Tensor, ...]:
        spans = self.scores[0].to(self._signature.dtype)
        return gradients(lambda own: self._log_partition((own,)), [spans])

    def _reference(self, scores: Scores, lengths: Int[Tensor, " B"]) -> Float[Tensor, " B"]:
        return super()._reference(self._prepared(scores), lengths)

    @property
    def _kernel(self) -> Kernel:
        return SpanKernel()

    def _grammar(self, scores: Scores) -> DenseGrammar:
        (spans,), sizes = scores, self._signature.sizes
        words, labels, zeros = sizes["N"], sizes["L"], spans.new_zeros
        # The hidden kind sums over a child's label once, and not once for each parent.
        return DenseGrammar(
            kinds={
                "labelled": Kind((1,), labels, words=zeros(1, words, labels), spans=spans),
                "any": Kind((1,), 1, hidden=True),
            },
            rules=[
                Rule("labelled", (((1, 2),),), ("any", "any"), zeros(1, labels, 1, 1)),
                Rule("any", (((1,),),), ("labelled",), zeros(1, 1, labels)),
            ],
            roots={"any": zeros(1, 1)},
            sizes=(words,),
        )

    def _score(self, scores: Scores, trees: BinaryTrees) -> Float[Tensor, " trees"]:
        (spans,) = scores
        picked = trees.pick(spans, trees.starts, trees.ends, trees.labels)
        return trees.total(picked, trees.labels < spans.shape[3])

    def _best_trees(self, scores: Scores, lengths: Int[Tensor, " B"]) -> BinaryTrees:
        return best_span_trees(scores[0], lengths)

    def _samples(
        self, scores: Scores, lengths: Int[Tensor, " B"], n: int, generator: torch.Generator | None
    ) -> list[list[Multitree]]:
        (spans,) = scores
        draw = functools.partial(
            draw_span_trees, spans, span_chart(spans, torch.logsumexp), lengths
        )
        return self._draws(scores, draw, 2 * spans[0, 0].numel(), n, generator)

    def _mbr(self, scores: Scores, lengths: Int[Tensor, " B"]) -> list[Multitree | None]:
        (marginals,) = gradients(lambda spans: self._log_partition((spans,)), scores)
        gains = marginals.masked_fill_(scores[0].isneginf(), -torch.inf)
        return self._multitrees(scores, best_span_trees(gains, lengths))
