"""A parallel text that is read once, and kept on disk as four bytes a word."""

import copy
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, count, islice
from typing import overload

import numpy as np
import torch
from jaxtyping import Int32, Int64
from torch import Tensor

from tensorparse.formats.atomic_files import FilePath
from tensorparse.formats.disk_columns import Column, ColumnWriter
from tensorparse.runtime.batching import chunks
from tensorparse.tensors.ragged import prefix_sums

#: The tokens of each component of one line.
TokenRow = tuple[list[str], ...]

_LINES_AT_ONCE = 2**11


class NumberedText(Sequence[TokenRow]):
    """Lines of one or more components. Memory holds only the vocabularies and the lines' lengths.

    >>> text = NumberedText([(["a", "b"], ["x"]), (["b"], [])], components=2)
    >>> text[1], text.numbers(0, range(2)).tolist()
    ((['b'], []), [0, 1, 1])
    """

    def __init__(
        self,
        rows: Iterable[Sequence[Sequence[str]]],
        components: int,
        folder: FilePath | None = None,
    ) -> None:
        """A long text goes to files with no name in `folder`, or else in the temporary folder."""
        known: list[dict[str, int]] = [defaultdict(count().__next__) for _ in range(components)]
        writers = [ColumnWriter(folder) for _ in range(components)]
        lengths = array("q")
        # The empty chunk gives an empty text its columns.
        for chunk in chain([[]], chunks(rows, _LINES_AT_ONCE)):
            lengths.extend(map(len, chain.from_iterable(chunk)))
            for component, writer in enumerate(writers):
                words = chain.from_iterable(row[component] for row in chunk)
                numbers = np.fromiter(map(known[component].__getitem__, words), np.int32)
                writer.append(torch.from_numpy(numbers))
        self.components = components
        #: Each component's words, in the order in which they first occur.
        self.vocabularies = [list(numbering) for numbering in known]
        self.lengths: Int64[Tensor, "lines components"]
        self.lengths = torch.from_numpy(np.array(lengths, np.int64)).view(-1, components)
        #: Each component's words end to end, as their places in its vocabulary.
        self.columns: list[Column] = [writer.finish() for writer in writers]
        self._offsets = prefix_sums(self.lengths)

    def __len__(self) -> int:
        return len(self.lengths)

    @overload
    def __getitem__(self, index: int) -> TokenRow: ...

    @overload
    def __getitem__(self, index: slice) -> list[TokenRow]: ...

    def __getitem__(self, index: int | slice) -> TokenRow | list[TokenRow]:
        lines = range(len(self))[index]
        if isinstance(lines, int):
            return self._rows(range(lines, lines + 1))[0]
        return self._rows(lines) if lines.step == 1 else [self[line] for line in lines]

    def __iter__(self) -> Iterator[TokenRow]:
        for start in range(0, len(self), _LINES_AT_ONCE):
            yield from self[start : start + _LINES_AT_ONCE]

    def select(self, components: Sequence[int]) -> "NumberedText":
        """The text of some of the components. It shares their columns."""
        text = copy.copy(self)
        text.components = len(components)
        text.vocabularies = [self.vocabularies[component] for component in components]
        text.columns = [self.columns[component] for component in components]
        text.lengths = self.lengths[:, list(components)]
        text._offsets = self._offsets[:, list(components)]
        return text

    def numbers(self, component: int, lines: range) -> Int32[Tensor, " words"]:
        """The words of consecutive lines, end to end."""
        start, stop = self._offsets[[lines.start, lines.stop], component].tolist()
        return self.columns[component][start:stop]

    def blocks(self, words: int) -> list[range]:
        """All lines, in consecutive runs that have about so many words in all components."""
        # Each line counts one word more, so that a run of empty lines is bounded too.
        starts = self._offsets[:-1].sum(1) + torch.arange(len(self), device="cpu")
        sizes = (starts // words).unique_consecutive(return_counts=True)[1]
        bounds = prefix_sums(sizes).tolist()
        return list(map(range, bounds, bounds[1:]))

    def _rows(self, lines: range) -> list[TokenRow]:
        if not lines:
            return []
        sides = []
        for component, vocabulary in enumerate(self.vocabularies):
            words = map(vocabulary.__getitem__, self.numbers(component, lines).tolist())
            lengths = self.lengths[lines.start : lines.stop, component].tolist()
            sides.append([list(islice(words, length)) for length in lengths])
        return list(zip(*sides, strict=True))
