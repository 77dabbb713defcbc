"""A translation, and how that of a long input is put together from its parts."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain

from tensorparse.structures.lattice import Lattice
from tensorparse.structures.multitree import Multitree

Text = tuple[list[str] | Lattice | None, ...]


@dataclass(frozen=True)
class Translation:
    """The words of each output component, and the model score: the features' weighted sum."""

    outputs: tuple[tuple[str, ...], ...]
    score: float
    features: dict[str, float] = field(repr=False)
    tree: Multitree | None = field(default=None, repr=False)

    @property
    def text(self) -> str:
        """The outputs as one line, with `|||` between them."""
        return " ||| ".join(" ".join(words) for words in self.outputs)


def cut(text: Text, longest: int) -> list[Text]:
    """Parts of at most `longest` words, with every component cut in the same proportions.

    >>> cut((["a", "b", "c", "d"], ["x", "y"], None), 3)
    [(['a', 'b'], ['x'], None), (['c', 'd'], ['y'], None)]
    """
    if any(isinstance(component, Lattice) for component in text):
        return [text]
    sides = [side if isinstance(side, list) else None for side in text]
    count = max(1, *(-(-len(side or ()) // longest) for side in sides))
    return [
        tuple(
            side and side[len(side) * n // count : len(side) * (n + 1) // count] for side in sides
        )
        for n in range(count)
    ]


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
