"""The shape of a grammar whose scores are dense tensors. It holds no score, and can be hashed."""

import enum
import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from tensorparse.structures.precedence import PrecedenceArrayVector

# A table of fewer entries is applied to each parent about as quickly as to each word.
_WORTH_APPLYING_TO_WORDS = 4096


class ItemKind(NamedTuple):
    """Items that have the same fan-outs and the same labels.

    A kind that no rule builds is a *leaf*, and its items are axioms: this is Scan. `scores` is the
    position of a tensor that adds a score to each item. That is `[B, words..., labels]` for a kind
    that covers `one_word` in each active component, and else `[B, boundaries..., labels]`.
    """

    fan_outs: tuple[int, ...]
    labels: int
    one_word: bool = False
    scores: int | None = None
    labels_share_scores: bool = False
    scores_by_slot: bool = False
    """Whether the scores are `[B, slots, labels]` instead, in the order of the chart."""
    rows: int = 1
    """A cell with several rows is a matrix, from a sibling's labels to a parent's."""
    hidden: bool = False
    """Whether trees leave these items out."""
    first_label: int = 0
    """What trees call label 0."""

    @property
    def size(self) -> int:
        return self.rows * self.labels

    @property
    def scored_labels(self) -> int:
        return 1 if self.labels_share_scores else self.labels


class ScoreView(NamedTuple):
    """A part of one score tensor, which has `shape` for one input, with its axes in `order`."""

    argument: int
    shape: tuple[int, ...]
    window: tuple[range, ...]
    order: tuple[int, ...]

    @classmethod
    def whole(cls, argument: int, *shape: int) -> "ScoreView":
        return cls(argument, shape, tuple(map(range, shape)), tuple(range(len(shape))))

    def within(self, *window: range) -> "ScoreView":
        return self._replace(window=window)

    def permuted(self, *axes: int) -> "ScoreView":
        return self._replace(order=tuple(self.order[axis] for axis in axes))

    def of(self, scores: Tensor) -> Tensor:
        parts = (slice(own.start, own.stop) for own in self.window)
        inside = scores.reshape(len(scores), *self.shape)[:, *parts]
        return inside.permute(0, *(1 + axis for axis in self.order))

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(len(self.window[axis]) for axis in self.order)

    @property
    def strides(self) -> tuple[int, ...]:
        return tuple(math.prod(self.shape[axis + 1 :]) for axis in self.order)

    @property
    def offset(self) -> int:
        starts = enumerate(own.start for own in self.window)
        return sum(start * math.prod(self.shape[axis + 1 :]) for axis, start in starts)


class Labelling(enum.Enum):
    """How a parent's labels follow from its children's. A rule may lack the second child."""

    TABLE = "parent[a] = Σ table[a, b, c] · first[b] · second[c]"
    SAME = "parent[a] = first[a] · second[a]"
    MATRIX = "parent[a] = Σ first[a, c] · second[c]"


class DenseRule(NamedTuple):
    """All productions with one precedence array vector, over the same kinds of item.

    Under `Labelling.TABLE`, a rule with no `table` gives every production the score 0.
    """

    parent: int
    arrays: PrecedenceArrayVector
    children: tuple[int, ...]
    table: ScoreView | None = None
    labelling: Labelling = Labelling.TABLE


class Root(NamedTuple):
    """A kind whose item over the whole input is a goal, with scores `[1, labels]` or none."""

    kind: int
    table: ScoreView | None = None


class DenseGrammar(NamedTuple):
    """Kinds of item, and the rules between them, for inputs that are padded to `sizes` words.

    A unary rule's child comes before its parent in `kinds`. A root that is inactive in a component
    is a goal for inputs that are empty there. With `derives_empty`, an input that is empty in all
    components has one derivation, of score 0.
    """

    kinds: tuple[ItemKind, ...]
    rules: tuple[DenseRule, ...]
    roots: tuple[Root, ...]
    sizes: tuple[int, ...]
    derives_empty: bool = False


def in_order(fan_outs: Sequence[int]) -> PrecedenceArrayVector:
    """The arrays of a unary rule.

    >>> in_order([2, 0])
    (((1,), (1,)), ())
    """
    return tuple(((1,),) * fan_out for fan_out in fan_outs)


def words_first(grammar: DenseGrammar) -> DenseGrammar:
    """The same sums and maxima, with large tables applied to each word and not to each parent.

        Σ_bc table[a, b, c] · word[b] · phrase[c] = Σ_c (Σ_b table[a, b, c] · word[b]) · phrase[c]

    The inner sum is a matrix for each word. Its kind comes last, so other items keep their places.
    """
    kinds, rules = list(grammar.kinds), []
    for rule in grammar.rules:
        words = [kinds[child].one_word for child in rule.children]
        large = rule.table is not None and math.prod(rule.table.sizes) >= _WORTH_APPLYING_TO_WORDS
        large &= kinds[rule.parent].labels > 1
        if rule.table is None or not large or sorted(words) != [False, True]:
            rules.append(rule)
            continue
        first = words.index(True)
        word, phrase = rule.children[first], rule.children[1 - first]
        fan_outs, rows = kinds[word].fan_outs, kinds[rule.parent].labels
        matrix = len(kinds)
        kinds.append(ItemKind(fan_outs, kinds[phrase].labels, True, rows=rows, hidden=True))
        table = rule.table.permuted(0, 2 - first, 1 + first)
        rules.append(DenseRule(matrix, in_order(fan_outs), (word,), table))
        arrays = _swapped(rule.arrays) if first else rule.arrays
        rules.append(DenseRule(rule.parent, arrays, (matrix, phrase), None, Labelling.MATRIX))
    return grammar._replace(kinds=tuple(kinds), rules=tuple(rules))


def _swapped(arrays: PrecedenceArrayVector) -> PrecedenceArrayVector:
    return tuple(tuple(tuple(3 - child for child in piece) for piece in own) for own in arrays)
