"""Many productions as a few flat tensors."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from jaxtyping import Int64
from torch import Tensor

from tensorparse.errors import InputError
from tensorparse.structures.precedence import PrecedenceArrayVector, child_fan_outs, mentions
from tensorparse.structures.production import Label, Name, Production, Terminal
from tensorparse.tensors.ragged import prefix_sums, ranges

#: How many productions become Python objects at a time, when a table is gone through.
PRODUCTIONS_AT_ONCE = 10_000


class Pattern(NamedTuple):
    """A production with its labels and words taken out. A large grammar has few of them."""

    arrays: PrecedenceArrayVector  # in normal form
    terminals: tuple[bool, ...]  # for each child, whether it is a word


@dataclass(frozen=True, eq=False)
class ProductionTable:
    """A sequence of productions, stored so that a million of them cost no Python objects.

    Production p rewrites `labels[lhs[p]]` as `patterns[pattern[p]]` says. Its children are
    `symbols[offsets[p]:offsets[p + 1]]`: indexes into `words` where the pattern has a terminal,
    and into `labels` elsewhere. All components share one list of words. The three lists hold no
    entry twice, and a label's fan-outs agree with the patterns that use it.
    """

    labels: list[Label]
    words: list[Name]
    patterns: list[Pattern]
    lhs: Int64[Tensor, " productions"]
    pattern: Int64[Tensor, " productions"]
    offsets: Int64[Tensor, " productions+1"]
    symbols: Int64[Tensor, " children"]

    @classmethod
    def from_productions(cls, productions: Iterable[Production]) -> "ProductionTable":
        """A table of these productions, which must all have the same number of components."""
        labels: dict[Label, int] = {}
        words: dict[Name, int] = {}
        patterns: dict[Pattern, int] = {}
        lhs_numbers, pattern_numbers, sizes, symbols = [], [], [], []
        components = None
        for production in productions:
            arrays, children = production.arrays, production.children
            if components is None:
                components = len(arrays)
            elif len(arrays) != components:
                raise InputError(f"{production} has {len(arrays)} components, not {components}")
            lhs_numbers.append(labels.setdefault(production.label, len(labels)))
            pattern = Pattern(arrays, tuple(isinstance(child, Terminal) for child in children))
            pattern_numbers.append(patterns.setdefault(pattern, len(patterns)))
            sizes.append(len(children))
            for index, child in enumerate(children, 1):
                if isinstance(child, Terminal):
                    symbols.append(words.setdefault(child.word, len(words)))
                else:
                    label = Label(child, child_fan_outs(arrays, index))
                    symbols.append(labels.setdefault(label, len(labels)))
        as_tensor = partial(torch.tensor, dtype=torch.int64, device="cpu")
        return cls(
            labels=list(labels),
            words=list(words),
            patterns=list(patterns),
            lhs=as_tensor(lhs_numbers),
            pattern=as_tensor(pattern_numbers),
            offsets=prefix_sums(as_tensor(sizes)),
            symbols=as_tensor(symbols),
        )

    @property
    def components(self) -> int:
        """The number of components of every production."""
        return len(self.labels[0].link)

    def __len__(self) -> int:
        return len(self.lhs)

    def __getitem__(self, index: int) -> Production:
        index = range(len(self))[index]  # resolves a negative index, and checks the bounds
        first, last = self.offsets[index : index + 2].tolist()
        symbols = iter(self.symbols[first:last].tolist())
        return self._production(int(self.lhs[index]), int(self.pattern[index]), symbols)

    def __iter__(self) -> Iterator[Production]:
        for block in torch.arange(len(self), device=self.lhs.device).split(PRODUCTIONS_AT_ONCE):
            yield from self.productions(block)

    def productions(self, indexes: Int64[Tensor, " chosen"]) -> list[Production]:
        """The productions at `indexes`, as values."""
        chosen = self.select(indexes)
        symbols = iter(chosen.symbols.tolist())
        rows = zip(chosen.lhs.tolist(), chosen.pattern.tolist(), strict=True)
        return [self._production(lhs, pattern, symbols) for lhs, pattern in rows]

    def _production(self, lhs: int, pattern: int, symbols: Iterator[int]) -> Production:
        """The production whose children are the next ones in `symbols`."""
        arrays, terminals = self.patterns[pattern]
        component_of_child = dict(mentions(arrays))
        children = tuple(
            Terminal(component_of_child[index], self.words[next(symbols)])
            if is_word
            else self.labels[next(symbols)].link
            for index, is_word in enumerate(terminals, 1)
        )
        # What a table holds was checked on its way in, so `Production.__init__` is skipped.
        production = object.__new__(Production)
        vars(production).update(lhs=self.labels[lhs].link, arrays=arrays, children=children)
        return production

    def select(self, indexes: Int64[Tensor, " chosen"]) -> "ProductionTable":
        """A table of the productions at `indexes`, over the same labels, words and patterns."""
        starts = self.offsets[indexes]
        sizes = self.offsets[indexes + 1] - starts
        _, positions = ranges(starts, sizes)
        return replace(
            self,
            lhs=self.lhs[indexes],
            pattern=self.pattern[indexes],
            offsets=prefix_sums(sizes),
            symbols=self.symbols[positions],
        )

    def to(self, device: torch.device | str) -> "ProductionTable":
        """The same table with its tensors on `device`."""
        names = "lhs", "pattern", "offsets", "symbols"
        return replace(self, **{name: getattr(self, name).to(device) for name in names})
