"""A conditional random field over labelled binary trees, with a score for each labelled span."""

from collections.abc import Sequence

from jaxtyping import Float
from torch import Tensor

from tensorparse.distributions.arguments import Argument, Lengths
from tensorparse.distributions.binary import BinaryDerivations, BinaryTrees


class SpanCRF(BinaryDerivations):
    """Binary trees whose score is the sum of the scores of their labelled spans.

    >>> import torch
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

    _structure = "span_crf"

    def __init__(
        self,
        scores: Float[Tensor, "B N+1 N+1 L"],
        lengths: Lengths | None = None,
        *,
        checked: bool = True,
    ) -> None:
        super().__init__([Argument("scores", scores, "B N+1 N+1 L")], lengths, ("N",), checked)

    def _score(self, scores: Sequence[Tensor], trees: BinaryTrees) -> Float[Tensor, " trees"]:
        (spans,) = scores
        picked = trees.pick(spans, trees.starts, trees.ends, trees.labels)
        return trees.total(picked, trees.labels < spans.shape[3])
