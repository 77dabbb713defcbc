"""A translation, and how that of a long input is put together from its parts."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain

from tensorparse.deduction.inputs import TokenizedMultitext
from tensorparse.structures.lattice import Lattice
from tensorparse.structures.multitree import Multitree


@dataclass(frozen=True)
class Translation:
    """The words of each output component, and the model score: the features' weighted sum."""

    #: The words of each output component.
    outputs: tuple[tuple[str, ...], ...]
    #: The model score of the outputs' best derivation.
    score: float
    #: The value of each feature in that derivation.
    features: dict[str, float] = field(repr=False)
    #: Its multitree, if that was asked for.
    tree: Multitree | None = field(default=None, repr=False)

    @property
    def text(self) -> str:
        """The outputs as one line, with `|||` between them."""
        return " ||| ".join(" ".join(words) for words in self.outputs)


def cut(text: TokenizedMultitext, longest: int) -> list[TokenizedMultitext]:
    """Parts of at most `longest` words, with every component cut in the same proportions.

    >>> cut((["a", "b", "c", "d"], ["x", "y"], None), 3)
    [(['a', 'b'], ['x'], None), (['c', 'd'], ['y'], None)]
    """
    if any(isinstance(component, Lattice) for component in text):
        return [text]
    sides = [side if isinstance(side, list) else None for side in text]
    count = max(1, *(math.ceil(len(side or ()) / longest) for side in sides))

    def part(side: list[str] | None, number: int) -> list[str] | None:
        if side is None:
            return None
        return side[len(side) * number // count : len(side) * (number + 1) // count]

    return [tuple(part(side, number) for side in sides) for number in range(count)]


def concatenate(parts: Sequence[Translation]) -> Translation:
    """One translation after another. Each part was scored as a sentence of its own."""
    features: Counter[str] = Counter()
    for part in parts:
        features.update(part.features)
    outputs = zip(*(part.outputs for part in parts), strict=True)
    score, tree = sum(part.score for part in parts), None
    if trees := tuple(replace(part.tree, score=None) for part in parts if part.tree):
        in_order = (tuple(range(1, len(trees) + 1)),)
        arrays = tuple(array and in_order for array in trees[0].arrays)
        tree = Multitree(trees[0].label, arrays, trees, score)
    return Translation(tuple(tuple(chain(*side)) for side in outputs), score, {**features}, tree)
