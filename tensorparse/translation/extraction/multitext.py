"""A corpus as flat tensors, and the links between its components."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorparse.errors import InputError
from tensorparse.tensors.ragged import Groups, number_rows, starts_of

Sentence = Sequence[str]
Links = Iterable[tuple[int, int]]


@dataclass(frozen=True)
class Text:
    """One component of a corpus. A position counts words from the start of the corpus."""

    words: Int[Tensor, " position"]
    lengths: Int[Tensor, " sentence"]

    @classmethod
    def encode(
        cls, sentences: Sequence[Sentence], index: Mapping[str, int], device: torch.device
    ) -> "Text":
        """Words that `index` lacks share the number after its last."""
        words = [index.get(word, len(index)) for sentence in sentences for word in sentence]
        lengths = [len(sentence) for sentence in sentences]
        return cls(*(torch.tensor(v, dtype=torch.long, device=device) for v in (words, lengths)))

    @cached_property
    def starts(self) -> Int[Tensor, " sentence"]:
        return starts_of(self.lengths)

    @cached_property
    def sentence(self) -> Int[Tensor, " position"]:
        return torch.repeat_interleave(self.lengths)

    @cached_property
    def room(self) -> Int[Tensor, " position"]:
        """The number of words from each position to the end of its sentence."""
        positions = torch.arange(len(self.words), device=self.words.device)
        return (self.starts + self.lengths)[self.sentence] - positions


@dataclass(frozen=True)
class Multitext:
    """Parallel texts over one vocabulary. The first is the pivot.

    `links[d - 1]` holds pairs of positions, in the pivot and in component `d`.
    """

    vocabulary: list[str]
    texts: list[Text]
    links: list[Int[Tensor, "link 2"]]

    @classmethod
    def encode(
        cls,
        tuples: Sequence[Sequence[Sentence]],
        links: Sequence[Sequence[Links]],
        device: torch.device,
    ) -> "Multitext":
        """`links[d - 1][n]` are the links of tuple `n` between components 0 and `d`."""
        vocabulary = sorted({word for row in tuples for sentence in row for word in sentence})
        index = {word: number for number, word in enumerate(vocabulary)}
        texts = [Text.encode(column, index, device) for column in zip(*tuples, strict=True)]
        pairs = [_positions(texts[0], *other) for other in zip(texts[1:], links, strict=True)]
        return cls(vocabulary, texts, pairs)

    def degrees(self, component: int) -> Int[Tensor, " position"]:
        """The number of links at each word."""
        ends = torch.cat(self.links)[:, 0] if component == 0 else self.links[component - 1][:, 1]
        return torch.bincount(ends, minlength=len(self.texts[component].words))

    def links_between(self, first: int, second: int) -> tuple[Tensor, Tensor]:
        """The two ends of each link. Outside the pivot, linked words share a word of the pivot."""
        size = len(self.texts[0].words)
        itself = torch.arange(size, device=self.texts[0].words.device)[:, None].expand(-1, 2)
        one, other = ([itself, *self.links][component] for component in (first, second))
        rows, matches = Groups.by(other[:, 0], size).expand(one[:, 0])
        here, there = one[rows, 1], other[matches, 1]
        _, distinct = number_rows(here, there)
        return here[distinct], there[distinct]

    def lexical_weights(self, component: int, given: int) -> Float[Tensor, " position"]:
        """Each word's log probability given the words that it is linked to, or given none.

        These are the lexical weights of Koehn, Och and Marcu.
        """
        here, there = self.links_between(component, given)
        words, others = self.texts[component].words, self.texts[given].words
        null = len(self.vocabulary)

        degree = torch.bincount(here, minlength=len(words))
        unlinked = (degree == 0).nonzero()[:, 0]
        here = torch.cat([here, unlinked])
        conditions = torch.cat([others[there], torch.full_like(unlinked, null)])
        silent = others[torch.bincount(there, minlength=len(others)) == 0]
        totals = torch.bincount(torch.cat([conditions, silent]), minlength=null + 1)

        _, pair, counts = (conditions * null + words[here]).unique(
            return_inverse=True, return_counts=True
        )
        probabilities = counts[pair] / totals[conditions]
        summed = probabilities.new_zeros(len(words)).index_add(0, here, probabilities)
        return (summed / degree.clamp(min=1)).log()


def _positions(pivot: Text, other: Text, links: Sequence[Links]) -> Int[Tensor, "link 2"]:
    if len(links) != len(pivot.lengths):
        raise InputError(f"{len(pivot.lengths)} sentences have {len(links)} lines of links")
    rows = [(line, i, j) for line, pairs in enumerate(links) for i, j in sorted(set(pairs))]
    table = torch.tensor(rows, dtype=torch.long, device=pivot.words.device).reshape(-1, 3)
    line, pairs = table[:, 0], table[:, 1:]
    lengths = torch.stack([pivot.lengths, other.lengths], dim=1)
    if len(outside := table[((pairs < 0) | (pairs >= lengths[line])).any(1)]):
        number, i, j = outside[0].tolist()
        raise InputError(f"link {i}-{j} lies outside the sentences of line {number + 1}")
    return pairs + torch.stack([pivot.starts, other.starts], dim=1)[line]
