"""A grammar and a batch of inputs as score tensors: what the general dense chart parses.

Every tensor has a leading axis of B, or of 1 if the batch shares it.
"""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from jaxtyping import Float
from torch import Tensor

from tensorparse.dense.splits import Extent
from tensorparse.structures.precedence import PrecedenceArrayVector


class Kind(NamedTuple):
    """Items that share one tensor of the chart: they have the same fan-outs and the same labels.

    `words` scores Scan, of one word in each active component. `spans` adds a score to every item,
    by its boundaries. In trees, the labels count from `first_label`, and `hidden` items are left
    out.
    """

    fan_outs: tuple[int, ...]
    labels: int
    words: Float[Tensor, "#B *positions labels"] | None = None
    spans: Float[Tensor, "#B *boundaries #labels"] | None = None
    first_label: int = 0
    hidden: bool = False


class Rule(NamedTuple):
    """All productions with one precedence array vector, over one or two kinds of child."""

    parent: str
    arrays: PrecedenceArrayVector
    children: tuple[str, ...]
    scores: Float[Tensor, "#B parent *children"]


@dataclass(frozen=True)
class DenseGrammar:
    """Kinds of item, the rules between them, and the score of each label as the goal.

    A unary rule's child comes before its parent in `kinds`. A root that is inactive in a component
    is a goal for inputs that are empty there. With `empty`, an input that is empty in all
    components has one derivation, of score 0. `sizes` are the padded lengths.
    """

    kinds: dict[str, Kind]
    rules: list[Rule]
    roots: dict[str, Float[Tensor, "#B labels"]]
    sizes: tuple[int, ...]
    empty: bool = False

    def extents(self, name: str) -> tuple[Extent, ...]:
        """What an item of this kind can cover in each component."""
        one_word = all(rule.parent != name for rule in self.rules)
        return tuple(
            Extent(size, fan_out, one_word and fan_out > 0)
            for size, fan_out in zip(self.sizes, self.kinds[name].fan_outs, strict=True)
        )

    def tensors(self) -> Iterator[Tensor]:
        yield from self.roots.values()
        yield from (rule.scores for rule in self.rules)
        for kind in self.kinds.values():
            yield from (scores for scores in (kind.words, kind.spans) if scores is not None)

    def map(self, change: Callable[[Tensor], Tensor]) -> "DenseGrammar":
        """The same grammar with every tensor changed."""
        kinds = {
            name: kind._replace(
                words=None if kind.words is None else change(kind.words),
                spans=None if kind.spans is None else change(kind.spans),
            )
            for name, kind in self.kinds.items()
        }
        rules = [rule._replace(scores=change(rule.scores)) for rule in self.rules]
        roots = {name: change(scores) for name, scores in self.roots.items()}
        return dataclasses.replace(self, kinds=kinds, rules=rules, roots=roots)
