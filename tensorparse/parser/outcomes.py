"""Which run of the algorithm answers which query."""

from collections.abc import Callable, Sequence

from jaxtyping import Bool
from torch import Tensor

from tensorparse.deduction.outcome import Outcome


class Outcomes:
    """The first run, and if that kept only the best derivations, a second one that keeps all.

    The first is never replaced, so no query can change the best derivations. Each run is made when
    it is first needed, and the results of `reweight` share them.
    """

    def __init__(
        self, first: Outcome | None, parse: Callable[[], Outcome], scores: Sequence[Tensor]
    ) -> None:
        self._first, self._parse = first, parse
        self._second: Outcome | None = None
        self._parsed_under: list[Tensor] = []
        if first is not None and first.parse_again is not None:
            self._parsed_under = [score.detach().clone() for score in scores]

    @property
    def first(self) -> Outcome:
        """The run under the parser's own semiring."""
        if self._first is None:
            self._first = self._parse()
        return self._first

    @property
    def latest(self) -> Outcome:
        """The last run so far."""
        return self._second or self.first

    @property
    def complete(self) -> Outcome:
        """A run that kept every inference."""
        if self._second is None and self.first.parse_again is not None:
            self._second = self.first.parse_again(self.first)
        return self.latest

    def of_the_best(self, scores: Sequence[Tensor]) -> Outcome:
        """A run that holds the best derivations under these scores."""
        return self.first if same_scores(self._parsed_under, scores) else self.complete

    @property
    def pruned(self) -> Bool[Tensor, " batch"]:
        """Where a side condition removes something, whether or not the search stopped before it."""
        pruned, may_prune_more = self.first.pruned, self.first.may_prune_more
        if bool((may_prune_more & ~pruned).any()):
            return pruned | (may_prune_more & self.complete.pruned)
        return pruned.clone()

    @property
    def cut_short(self) -> Bool[Tensor, " batch"]:
        """Where a limit has ended any run so far."""
        return self.first.cut_short | self.latest.cut_short


def same_scores(before: Sequence[Tensor], now: Sequence[Tensor]) -> bool:
    """Whether each of the tensors `before` equals its counterpart."""
    return all(old.equal(new.to(old.device)) for old, new in zip(before, now, strict=False))
