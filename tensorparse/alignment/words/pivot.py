"""Word-to-word models and links for any number of languages, through one of them (T1)."""

from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import Any

import torch

from tensorparse.alignment.words.aligner import Aligner
from tensorparse.alignment.words.bitext import ParallelLine, numbered_lines
from tensorparse.alignment.words.gold_links import GivenGold, checked_gold, require_two_components
from tensorparse.alignment.words.lexicon import Lexicon
from tensorparse.alignment.words.storage import StoredAligners, read_models, write_models
from tensorparse.errors import InputError
from tensorparse.formats.atomic_files import FilePath
from tensorparse.formats.links import GoldLinks, WordLink
from tensorparse.runtime.numbered_text import NumberedText
from tensorparse.tensors.devices import require_float64


class PivotAligner:
    """An `Aligner` from one component, the pivot, to each of the others.

    Given a pivot word, its translations into the other languages are taken to be independent.
    """

    def __init__(self, aligners: Sequence[Aligner], pivot: int = 0) -> None:
        """`aligners` have the pivot as their source, and may have been trained on unlike texts."""
        #: The number of languages, the pivot included.
        self.components = len(aligners) + 1
        _check_pivot(pivot, self.components)
        others = [component for component in range(self.components) if component != pivot]
        #: The component, counted from 0, that the others are linked to.
        self.pivot = pivot
        #: The aligner from the pivot to each other component, by that component.
        self.aligners = dict(zip(others, aligners, strict=True))

    @classmethod
    def train(
        cls,
        tuples: Sequence[ParallelLine],
        pivot: int = 0,
        *,
        checkpoint: FilePath | None = None,
        **settings: Any,
    ) -> "PivotAligner":
        """Learn an aligner from the pivot to each other component, as `Aligner.train` does.

        With more than two components, each one's checkpoint has its number added to the name.
        Gold links to `supervise` it are for two components, and name the first one first.
        """
        if not len(tuples):
            raise InputError("there is no text to train on")
        components = len(tuples[0])
        _check_pivot(pivot, components)
        text, aligners = numbered_lines(tuples, components), []
        if settings.get("supervise") is not None:
            settings["supervise"] = _from_the_pivot(settings["supervise"], text, pivot)
        for other in range(components):
            if other != pivot:
                path = f"{checkpoint}.{other}" if checkpoint and components > 2 else checkpoint
                pairs = text.select([pivot, other])
                aligners.append(Aligner.train(pairs, checkpoint=path, **settings))
        return cls(aligners, pivot)

    def supervised(
        self,
        pairs: Iterable[ParallelLine],
        gold: GivenGold,
        *,
        seed: int = 0,
        progress: bool = False,
    ) -> "PivotAligner":
        """As `Aligner.supervised`, for two components. A link names the first one first."""
        text = numbered_lines(pairs, self.components)
        links = _from_the_pivot(gold, text, self.pivot)
        ((other, aligner),) = self.aligners.items()
        own = text.select([self.pivot, other])
        return type(self)(
            [aligner.supervised(own, links, seed=seed, progress=progress)], self.pivot
        )

    @classmethod
    def load(cls, path: FilePath, device: torch.device | str | None = None) -> "PivotAligner":
        """Read a file from `save`, from `Aligner.save` or from `tensorparse align --save`."""
        models, pivot, max_length = read_models(path, require_float64(device, "the aligner"))
        return cls([Aligner(model, max_length) for model in models], pivot)

    def save(self, path: FilePath) -> None:
        """Write all aligners as one safetensors file, which appears whole or not at all."""
        aligners = list(self.aligners.values())
        models = [aligner.model for aligner in aligners]
        write_models(path, StoredAligners(models, self.pivot, aligners[0].max_length))

    def lexicon(self, source: int, target: int) -> Lexicon:
        """The word-to-word model between any two components."""
        if source == target or not {source, target} <= set(range(self.components)):
            raise InputError(
                f"{source} and {target} are not two of the components 0 to {self.components - 1}"
            )
        if source == self.pivot:
            return self.aligners[target].lexicon
        to_pivot = self.aligners[source].lexicon.flipped()
        return to_pivot if target == self.pivot else to_pivot.then(self.aligners[target].lexicon)

    def align(
        self, tuples: Iterable[ParallelLine], *, generous: bool = False, progress: bool = False
    ) -> list[dict[tuple[int, int], list[WordLink]]]:
        """For each tuple, the links of all components `(c, d)` with c < d.

        Outside the pivot, two words are linked if both are linked to the same pivot word.
        """
        text = numbered_lines(tuples, self.components)
        columns = {}
        for other, aligner in self.aligners.items():
            pairs = text.select([self.pivot, other])
            columns[other] = aligner.align(pairs, generous=generous, progress=progress)
        pivot_lengths = text.lengths[:, self.pivot].tolist()
        columns[self.pivot] = [[(i, i) for i in range(length)] for length in pivot_lengths]
        return [
            {
                (c, d): _through_pivot(columns[c][number], columns[d][number])
                for c, d in combinations(range(self.components), 2)
            }
            for number in range(len(text))
        ]


def _from_the_pivot(given: GivenGold, text: NumberedText, pivot: int) -> list[GoldLinks]:
    """Gold links of two components, checked, and with the pivot's word first."""

    def flipped(links: frozenset[WordLink]) -> frozenset[WordLink]:
        return frozenset((j, i) for i, j in links)

    require_two_components(text.components)
    gold = checked_gold(given, text.lengths.tolist())
    if pivot == 0:
        return gold
    return [GoldLinks(flipped(line.sure), flipped(line.possible)) for line in gold]


def _through_pivot(first: list[WordLink], second: list[WordLink]) -> list[WordLink]:
    linked: dict[int, list[int]] = {}
    for pivot, j in second:
        linked.setdefault(pivot, []).append(j)
    return sorted({(i, j) for pivot, i in first for j in linked.get(pivot, ())})


def _check_pivot(pivot: int, components: int) -> None:
    if components < 2:
        raise InputError(f"aligning takes two or more components, but the text has {components}")
    if not 0 <= pivot < components:
        raise InputError(f"the pivot must be one of 0 to {components - 1}, not {pivot}")
