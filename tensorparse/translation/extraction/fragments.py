"""The fragments of a multitreebank with their counts (T4): what a model knows about translation."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import count, takewhile

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorparse.formats.atomic_files import FilePath
from tensorparse.formats.disk_columns import Column, open_columns, search_column, windows_of
from tensorparse.structures.lattice import Lattice
from tensorparse.tensors.keyed_sums import KeyedSums, look_up
from tensorparse.tensors.ordering import sort_keys
from tensorparse.tensors.ragged import number_rows, ranges, ranges_in_chunks, starts_of, where_true
from tensorparse.translation.extraction.hashing import mix
from tensorparse.translation.extraction.linked_text import FlatText
from tensorparse.translation.extraction.side_keys import SideKeys
from tensorparse.translation.extraction.sides import GAP, PADDING, WORD, may_be_input

#: A table of at most this many fragments is read into memory.
_HELD = 2**18
_ROWS_AT_ONCE = 2**21


class Fragments:
    """Productions `X -> words and at most two X` in every component, as named columns.

    The columns may be on disk, and whatever is read from them is on the CPU. No column depends on
    which components will be the inputs. For each component `d`:

    - `symbol_d_k`: the symbol at place `k` of the side: a word, a child, `GAP` or `PADDING`
    - `key_d`, `side_count_d`: the side's key, and how often the side occurs in any fragment
    - `inverted_d`: whether the second child comes first
    - `unlinked_d`, `lexical_d_c`: words without links, and the lexical weight given component `c`
    - `index_keys_d`, `index_rows_d`: the keys in order, and the row of each. The first component
      has none, since the rows are sorted by its key

    Then `count`, and three shares of it: the occurrences that are `loose`, that derivations
    are expected to have `used` (T5), and that are `bracketed` by a given multitree (T2 and T3).

    In a table of fan-out 2, `key_d` serves only to find a side, and several sides may share it.
    `side_key_d` then tells them apart.
    """

    def __init__(self, vocabulary: list[str], columns: Mapping[str, Column]) -> None:
        self.vocabulary, self.columns = vocabulary, columns
        self.components = sum(name.startswith("key_") for name in columns)
        #: The most pieces that a side can have.
        self.fan_out = 2 if "side_key_0" in columns else 1

    @classmethod
    def open(cls, vocabulary: list[str], path: FilePath) -> "Fragments":
        """The table in a file, which may then be removed."""
        columns = open_columns(path)
        if "symbols_0" in columns:
            return cls.from_version_1(vocabulary, {name: x[:] for name, x in columns.items()})
        if len(columns["count"]) <= _HELD:
            return cls(vocabulary, {name: column[:] for name, column in columns.items()})
        return cls(vocabulary, columns)

    @classmethod
    def from_version_1(cls, vocabulary: list[str], stored: Mapping[str, Tensor]) -> "Fragments":
        """Version 1 has its rows in the corpus's order, no index, and each side's symbols end to
        end in `symbols_d`, with their numbers in `lengths_d`."""
        _, order = sort_keys(stored["key_0"])
        ragged = ("symbols_", "lengths_")
        columns = {name: x[order] for name, x in stored.items() if not name.startswith(ragged)}
        for d in range(sum(name.startswith("key_") for name in stored)):
            lengths = stored[f"lengths_{d}"].long()
            starts, lengths = starts_of(lengths)[order], lengths[order]
            symbols = stored[f"symbols_{d}"]
            for place in range(int(lengths.max()) if len(lengths) else 1):
                found = symbols[(starts + place).clamp_(max=len(symbols) - 1)]
                columns[f"symbol_{d}_{place}"] = found.masked_fill_(lengths <= place, PADDING)
            if d:
                keys, rows = sort_keys(columns[f"key_{d}"])
                columns[f"index_keys_{d}"], columns[f"index_rows_{d}"] = keys, rows
        return cls(vocabulary, columns)

    def __len__(self) -> int:
        return len(self.columns["count"])

    def __repr__(self) -> str:
        return f"<{len(self):,} fragments of {self.components} components>"

    def side(self, rows: Int[Tensor, " n"], component: int) -> Int[Tensor, "n longest"]:
        """The symbols of some fragments in one component, and then `PADDING`."""
        return torch.stack([column[rows] for column in self._symbols(component)], dim=1).long()

    def matching(
        self, component: int, sentences: Sequence[Sequence[str] | Lattice], span: int, symbols: int
    ) -> Int[Tensor, " rows"]:
        """The fragments that may apply to some of the sentences, going by one component. Sorted."""
        plain = [sentence for sentence in sentences if not isinstance(sentence, Lattice)]
        wanted = SideKeys(FlatText.encode(plain, self._index)).matching(span, symbols)
        _, places = ranges(*self._extents(component, wanted))
        rows = self._rows_at(places, component)
        if lattices := [sentence for sentence in sentences if isinstance(sentence, Lattice)]:
            words = (arc.word for lattice in lattices for arc in lattice.arcs if arc.word)
            rows = torch.cat([rows, self._made_of(component, words, symbols)]).unique()
        elif component:
            rows, _ = sort_keys(rows)
        return rows if self.fan_out == 1 else rows[self._may_be_inputs(rows, component, symbols)]

    def group(
        self, rows: Int[Tensor, " n"], components: Sequence[int]
    ) -> tuple[Int[Tensor, " n"], Float[Tensor, " n"]]:
        """A number shared by the fragments that agree in these components, and their count."""
        if len(components) == self.components:
            return rows, self.columns["count"][rows].float()
        first, *others = sorted(components)
        if not others:
            return self._side_keys(rows, first), self.columns[f"side_count_{first}"][rows].float()
        keys = self.columns[f"key_{first}"][rows]
        totals = KeyedSums(1, rows.device)
        for _, places in ranges_in_chunks(*self._extents(first, keys.unique()), _ROWS_AT_ONCE):
            alike = self._rows_at(places, first)
            totals.add(self._joint_keys(alike, first, others), self.columns["count"][alike])
        groups, counts = totals.table()
        keys = self._joint_keys(rows, first, others)
        return keys, look_up(groups, counts, keys).float()

    def _joint_keys(
        self, rows: Int[Tensor, " n"], first: int, others: list[int]
    ) -> Int[Tensor, " n"]:
        keys, inverted = self._side_keys(rows, first), self.columns[f"inverted_{first}"][rows]
        for d in others:
            crossed = self.columns[f"inverted_{d}"][rows] ^ inverted
            keys = mix(mix(keys, self._side_keys(rows, d)), crossed)
        return keys

    def _side_keys(self, rows: Int[Tensor, " n"], component: int) -> Int[Tensor, " n"]:
        name = "key" if self.fan_out == 1 else "side_key"
        return self.columns[f"{name}_{component}"][rows]

    def _may_be_inputs(
        self, rows: Int[Tensor, " n"], component: int, symbols: int
    ) -> Bool[Tensor, " n"]:
        shapes = self.side(rows, component).clamp_(max=WORD)
        numbers, examples = number_rows(*shapes.unbind(1))
        distinct = ([x for x in shape if x != PADDING] for shape in shapes[examples].tolist())
        allowed = [len(shape) <= symbols and may_be_input(shape) for shape in distinct]
        return rows.new_tensor(allowed, dtype=torch.bool)[numbers]

    def _extents(
        self, component: int, keys: Int[Tensor, " keys"]
    ) -> tuple[Int[Tensor, " keys"], Int[Tensor, " keys"]]:
        """Where each of some sorted keys starts in a component's index, and its number of rows."""
        ordered = self.columns[f"index_keys_{component}" if component else "key_0"]
        starts = search_column(ordered, keys)
        return starts, search_column(ordered, keys, right=True) - starts

    def _rows_at(self, places: Int[Tensor, " n"], component: int) -> Int[Tensor, " n"]:
        return self.columns[f"index_rows_{component}"][places].long() if component else places

    def _symbols(self, component: int) -> list[Column]:
        names = (f"symbol_{component}_{place}" for place in count())
        return [self.columns[name] for name in takewhile(self.columns.__contains__, names)]

    def _made_of(self, component: int, words: Iterable[str], symbols: int) -> Int[Tensor, " rows"]:
        """The fragments with no other words than these, and at most so many symbols."""
        # The symbols that are no words are negative, and so index the last entries.
        allowed: Bool[Tensor, " symbol"] = torch.zeros(
            len(self.vocabulary) - GAP, dtype=torch.bool, device="cpu"
        )
        allowed[GAP:] = True
        allowed[[self._index[word] for word in set(words) if word in self._index]] = True
        rows, start = [], 0
        for places in zip(*map(windows_of, self._symbols(component)), strict=True):
            fits = [allowed[column] for column in places[:symbols]]
            fits += [column == PADDING for column in places[symbols:]]
            rows.append(where_true(torch.stack(fits).all(0)) + start)
            start += len(places[0])
        return torch.cat(rows)

    @cached_property
    def _index(self) -> dict[str, int]:
        return {word: number for number, word in enumerate(self.vocabulary)}
