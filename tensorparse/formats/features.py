"""The named features of a grammar's productions."""

import math
from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorparse.errors import InputError
from tensorparse.tensors.memory import require_memory
from tensorparse.tensors.ragged import offsets_of, prefix_sums, ranges, sum_by


@dataclass(frozen=True, eq=False, repr=False)
class Features:
    """A sparse matrix with a row for each production and a named column for each feature.

    Row `p` holds `values[offsets[p]:offsets[p + 1]]`, in those `columns`; entries in one
    column add up.

    >>> features = Features.from_rows([{"a": 2.0}, {}, {"b": 1.0, "a": -1.0}])
    >>> features.dot({"a": 10.0, "b": 1.0}).tolist()
    [20.0, 0.0, -9.0]
    >>> features.total([0, 0, 2])
    {'a': 3.0, 'b': 1.0}
    """

    #: The name of each column.
    names: tuple[str, ...]
    offsets: Int[Tensor, " productions+1"]
    columns: Int[Tensor, " entries"]
    values: Float[Tensor, " entries"]

    @classmethod
    def from_rows(cls, rows: Iterable[Mapping[str, float]]) -> "Features":
        """From a dict of values by name for each production."""
        names: dict[str, int] = {}
        offsets, columns, values = array("q", [0]), array("i"), array("d")
        for row in rows:
            columns.extend([names.setdefault(name, len(names)) for name in row])
            values.extend(row.values())
            offsets.append(len(values))
        tensors = (torch.from_numpy(np.array(column)) for column in (offsets, columns, values))
        return cls(tuple(names), *tensors)

    @classmethod
    def from_dense(
        cls, names: Sequence[str], values: Float[Tensor, "productions names"]
    ) -> "Features":
        """From a matrix with a row for each production and a column for each name."""
        if values.dim() != 2 or values.shape[1] != len(names):
            raise InputError(
                f"values has the shape {tuple(values.shape)}, but needs a row for each "
                f"production and {len(names)} columns, one for each name"
            )
        rows, columns = values.nonzero(as_tuple=True)
        offsets = offsets_of(rows, len(values))
        return cls(tuple(names), offsets, columns.int(), values[rows, columns])

    @classmethod
    def concatenate(cls, parts: Sequence["Features"]) -> "Features":
        """The rows of all parts, one after another. Columns of one name are merged."""
        names: dict[str, int] = {}
        columns = []
        for part in parts:
            merged = [names.setdefault(name, len(names)) for name in part.names]
            columns.append(part.columns.new_tensor(merged)[part.columns])
        sizes = torch.cat([part.offsets.diff() for part in parts])
        values = torch.cat([part.values for part in parts])
        return cls(tuple(names), prefix_sums(sizes), torch.cat(columns), values)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __repr__(self) -> str:
        return f"Features({len(self)} productions, {len(self.names)} names)"

    def __iter__(self) -> Iterator[dict[str, float]]:
        """The features of each production that are not 0."""
        columns = self.columns.cpu().numpy()
        values = self.values.detach().double().cpu().numpy()
        for start, end in pairwise(self.offsets.tolist()):
            row: dict[str, float] = {}
            entries = zip(columns[start:end].tolist(), values[start:end].tolist(), strict=True)
            for column, value in entries:
                name = self.names[column]
                row[name] = row.get(name, 0.0) + value
            yield {name: value for name, value in row.items() if value}

    def to(self, device: torch.device | str) -> "Features":
        """These features on `device`."""
        tensors = self.offsets, self.columns, self.values
        return Features(self.names, *(tensor.to(device) for tensor in tensors))

    def with_column(self, name: str, column: Float[Tensor, " productions"]) -> "Features":
        """These features and one more, which adds to any of the same name."""
        names = self.names if name in self.names else (*self.names, name)
        offsets = self.offsets + torch.arange(len(self) + 1, device=self.offsets.device)
        columns = self.columns.new_full((len(self.columns) + len(self),), names.index(name))
        values = self.values.new_empty(len(columns))
        # Each row gains an entry at its end, so an old entry moves on by the number of its row.
        moved = self._row_of_each_entry() + torch.arange(len(self.columns), device=offsets.device)
        columns[moved] = self.columns
        values[moved] = self.values
        values[offsets[1:] - 1] = column.to(values)
        return Features(names, offsets, columns, values)

    def dot(
        self, weights: Float[Tensor, " names"] | Mapping[str, float]
    ) -> Float[Tensor, " productions"]:
        """Each production's log weight, differentiable in `weights`. A missing name counts 0."""
        forbids = False
        if not isinstance(weights, Tensor):
            forbids = -math.inf in weights.values()
            weights = self.values.new_tensor([weights.get(name, 0.0) for name in self.names])
        if weights.shape != (len(self.names),):
            raise InputError(
                f"weights has the shape {tuple(weights.shape)}, not ({len(self.names)},)"
            )
        products = weights.index_select(0, self.columns) * self.values
        if forbids:  # A feature that is 0 is absent, whatever its weight.
            products = products.masked_fill(self.values == 0, 0.0)
        return sum_by(self._row_of_each_entry(), products, len(self))

    def take(self, rows: Int[Tensor, " chosen"] | Sequence[int]) -> "Features":
        """The features of some productions, in the given order."""
        rows = torch.as_tensor(rows, dtype=torch.long, device=self.offsets.device)
        starts = self.offsets[rows]
        sizes = self.offsets[rows + 1] - starts
        offsets = prefix_sums(sizes)
        _, entries = ranges(starts, sizes)
        return Features(self.names, offsets, self.columns[entries], self.values[entries])

    def select(self, rows: Int[Tensor, " chosen"] | Sequence[int]) -> Float[Tensor, "chosen names"]:
        """The features of some productions, as a dense matrix."""
        return self.take(rows).dense()

    def dense(self) -> Float[Tensor, "productions names"]:
        """The matrix with a row for each production and a column for each of `names`."""
        shape = len(self), len(self.names)
        size = shape[0] * shape[1] * self.values.element_size()
        require_memory(size, self.values.device, "the dense matrix of features")
        places = self._row_of_each_entry(), self.columns
        return self.values.new_zeros(shape).index_put(places, self.values, accumulate=True)

    def total(self, rows: Int[Tensor, " chosen"] | Sequence[int]) -> dict[str, float]:
        """The features of a derivation that uses these productions."""
        used = self.take(rows)
        columns, slots = used.columns.unique(return_inverse=True)
        sums = sum_by(slots, used.values, len(columns))
        totals = zip(columns.tolist(), sums.tolist(), strict=True)
        return {self.names[column]: total for column, total in totals if total}

    def _row_of_each_entry(self) -> Int[Tensor, " entries"]:
        return torch.repeat_interleave(self.offsets.diff(), output_size=len(self.values))
