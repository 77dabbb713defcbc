"""A corpus with the links between its components, and its blocks of lines as flat tensors."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from jaxtyping import Int
from torch import Tensor

from tensorparse.formats.disk_columns import Column
from tensorparse.runtime.numbered_text import NumberedText
from tensorparse.runtime.processes import process_count, shard
from tensorparse.tensors.ragged import Groups, number_rows, prefix_sums, starts_of

#: A pass that only counts words takes at most this many of them at a time.
_WORDS_AT_ONCE = 2**17


@dataclass(frozen=True)
class FlatText:
    """Sentences of one component, end to end. A position counts words from the first of them."""

    words: Int[Tensor, " position"]
    lengths: Int[Tensor, " sentence"]

    @classmethod
    def encode(cls, sentences: Sequence[Sequence[str]], index: Mapping[str, int]) -> "FlatText":
        """On the CPU. Words that `index` lacks share the number after its last."""
        words = [index.get(word, len(index)) for sentence in sentences for word in sentence]
        lengths = [len(sentence) for sentence in sentences]
        return cls(*(torch.tensor(v, dtype=torch.long, device="cpu") for v in (words, lengths)))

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
class LinkedBlock:
    """Consecutive lines in every component. The first component is the pivot.

    `links[d - 1]` holds pairs of positions, in the pivot and in component `d`.
    """

    lines: range
    texts: list[FlatText]
    links: list[Int[Tensor, "link 2"]]

    def degrees(self, component: int) -> Int[Tensor, " position"]:
        """The number of links at each word."""
        ends = torch.cat(self.links)[:, 0] if component == 0 else self.links[component - 1][:, 1]
        return torch.bincount(ends, minlength=len(self.texts[component].words))

    def links_between(
        self, first: int, second: int
    ) -> tuple[Int[Tensor, " link"], Int[Tensor, " link"]]:
        """The two ends of each link. Outside the pivot, linked words share a word of the pivot."""
        size = len(self.texts[0].words)
        itself = torch.arange(size, device=self.texts[0].words.device)[:, None].expand(-1, 2)
        from_pivot = [itself, *self.links]
        one, other = from_pivot[first], from_pivot[second]
        rows, matches = Groups.by(other[:, 0].contiguous(), size).expand(one[:, 0])
        here, there = one[rows, 1], other[matches, 1]
        _, distinct = number_rows(here, there)
        return here[distinct], there[distinct]


class LinkColumns(NamedTuple):
    """The links from the pivot to one component, line after line. Positions count within lines."""

    sizes: Column
    """The number of links in each line."""
    sources: Column
    targets: Column

    @classmethod
    def of(cls, lines: Iterable[Iterable[tuple[int, int]]]) -> "LinkColumns":
        """From a list of links for each line."""
        distinct = [sorted(set(line)) for line in lines]
        sizes = torch.tensor(list(map(len, distinct)), dtype=torch.long, device="cpu")
        links = sizes.new_tensor([link for line in distinct for link in line]).view(-1, 2)
        return cls(sizes, *links.unbind(1))


class LinkedText:
    """A text and its links, both perhaps on disk. All components share one sorted vocabulary."""

    def __init__(
        self, text: NumberedText, links: Sequence[LinkColumns], device: torch.device
    ) -> None:
        self.text, self.links, self.device = text, links, device
        self.components = text.components
        self.vocabulary = sorted(set().union(*text.vocabularies))
        index = {word: number for number, word in enumerate(self.vocabulary)}
        self._renumbered = [FlatText.encode([words], index).words for words in text.vocabularies]
        self._link_offsets = [prefix_sums(columns.sizes[:]) for columns in links]

    def block(self, lines: range) -> LinkedBlock:
        """Some consecutive lines, on the device."""
        lengths = self.text.lengths[lines.start : lines.stop].to(self.device)
        texts = []
        for d, renumbered in enumerate(self._renumbered):
            words = renumbered.index_select(0, self.text.numbers(d, lines))
            texts.append(FlatText(words.to(self.device), lengths[:, d].contiguous()))
        links = []
        for text, columns, offsets in zip(texts[1:], self.links, self._link_offsets, strict=True):
            own = offsets[lines.start : lines.stop + 1]
            rows = slice(int(own[0]), int(own[-1]))
            line = torch.repeat_interleave(own.diff()).to(self.device)
            sources = columns.sources[rows].to(self.device) + texts[0].starts[line]
            targets = columns.targets[rows].to(self.device) + text.starts[line]
            links.append(torch.stack([sources, targets], dim=1))
        return LinkedBlock(lines, texts, links)

    def own_blocks(self) -> Iterator[LinkedBlock]:
        """This process's share of the text, for a pass that counts words."""
        share = int(self.text.lengths.sum()) // (4 * process_count()) + 1
        return map(self.block, shard(self.text.blocks(min(share, _WORDS_AT_ONCE))))
