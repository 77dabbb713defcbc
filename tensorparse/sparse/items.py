"""Items as rows of integers packed into keys, and batches of inferences between them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from jaxtyping import Int64
from torch import Tensor

from tensorparse.grammar.normal_form import NO_TERM
from tensorparse.tensors.ragged import where_true

#: One int64 vector for each word of a key. Most layouts need one word; none can overflow.
Keys = tuple[Tensor, ...]
#: The id of the item that stands for an absent antecedent. Its value is the semiring's one.
UNIT = 0


class Field(NamedTuple):
    word: int
    shift: int
    mask: int


class Layout:
    """The columns of an item, each with the bound that its values stay under.

    >>> layout = Layout(size=10, sentence=4, spans=(10, 2))
    >>> items = layout.items(size=torch.tensor([3]), spans=torch.tensor([[4, 7]]))
    >>> items.sentence, items.spans
    (tensor([0]), tensor([[4, 7]]))

    A pair `(bound, n)` declares n columns that are read together.
    """

    def __init__(self, **columns: int | tuple[int, int]) -> None:
        self.columns = columns
        self.fields: dict[str, list[Field]] = {}
        word = shift = 0
        for name, column in columns.items():
            bound, count = column if isinstance(column, tuple) else (column, 1)
            bits = max(bound - 1, 0).bit_length()
            self.fields[name] = []
            for _ in range(count):
                if shift + bits > 62:
                    word, shift = word + 1, 0
                self.fields[name].append(Field(word, shift, (1 << bits) - 1))
                shift += bits
        self.words = word + 1

    def items(self, **columns: Tensor | int) -> "Items":
        """Items with these columns, and 0 in the others. At least one must be a tensor."""
        like = next(column for column in columns.values() if isinstance(column, Tensor))
        return Items(self, self.pack(columns, like))

    def pack(self, columns: Mapping[str, Tensor | int], like: Tensor) -> Keys:
        keys = [like.new_zeros(len(like), dtype=torch.int64) for _ in range(self.words)]
        for name, column in columns.items():
            for position, (word, shift, _) in enumerate(self.fields[name]):
                several = isinstance(column, Tensor) and column.dim() == 2
                keys[word].add_(column[:, position] if several else column, alpha=1 << shift)  # type: ignore[index]
        return tuple(keys)

    def masks(self, *names: str) -> list[int]:
        """For each word of a key, the bits that these columns take."""
        masks = [0] * self.words
        for word, shift, mask in (field for name in names for field in self.fields[name]):
            masks[word] |= mask << shift
        return masks


class Items:
    """A batch of items. Each column is an attribute, and so is `ids` for items of a chart."""

    def __init__(self, layout: Layout, keys: Keys, ids: Tensor | None = None) -> None:
        self.layout, self.keys = layout, keys
        if ids is not None:
            self.ids = ids

    def __getattr__(self, name: str) -> Tensor:
        if name not in vars(self).get("layout", _NO_COLUMNS).fields:
            raise AttributeError(f"these items have no column {name!r}")
        parts = [
            (self.keys[w] >> shift).bitwise_and_(m) for w, shift, m in self.layout.fields[name]
        ]
        if not isinstance(self.layout.columns[name], tuple):
            column = parts[0]
        else:
            column = torch.stack(parts, 1) if parts else self.keys[0].new_zeros(len(self), 0)
        setattr(self, name, column)
        return column

    def __len__(self) -> int:
        return self.keys[0].shape[0]

    def __getitem__(self, rows: Tensor) -> "Items":
        """The items at some positions, or where a mask is true."""
        rows = where_true(rows) if rows.dtype == torch.bool else rows
        ids = self.ids.index_select(0, rows) if "ids" in vars(self) else None
        return Items(self.layout, take(self.keys, rows), ids)

    def replace(self, **columns: Tensor | int) -> "Items":
        """Other items, which differ from these in the given columns."""
        given = self.layout.pack(columns, like=self.keys[0])
        parts = zip(self.keys, self.layout.masks(*columns), given, strict=True)
        return Items(self.layout, tuple(old & ~mask | new for old, mask, new in parts))

    def only(self, *names: str) -> Keys:
        """Keys that are equal where the items agree in these columns."""
        masks = self.layout.masks(*names)
        return tuple(key & mask for key, mask in zip(self.keys, masks, strict=True))

    @staticmethod
    def cat(batches: Sequence["Items"]) -> "Items":
        if len(batches) == 1:
            return batches[0]
        ids = torch.cat([batch.ids for batch in batches]) if "ids" in vars(batches[0]) else None
        return Items(batches[0].layout, cat([batch.keys for batch in batches]), ids)


class Item:
    """One item on the host, whose columns are ints or lists of ints."""

    def __init__(self, layout: Layout, key: Sequence[int]) -> None:
        self._layout, self._key = layout, key

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._layout.fields:
            raise AttributeError(f"this item has no column {name!r}")
        values = [self._key[w] >> shift & mask for w, shift, mask in self._layout.fields[name]]
        return values if isinstance(self._layout.columns[name], tuple) else values[0]


class Inferences:
    """A batch of inferences: each consequent follows from up to two items and one term.

    `left` and `right` are the ids of items in the chart. A term is a number that the logic can
    weigh: a production, say, or an input word.
    """

    def __init__(
        self,
        consequents: Items,
        left: Int64[Tensor, " inferences"] | None = None,
        right: Int64[Tensor, " inferences"] | None = None,
        terms: Int64[Tensor, " inferences"] | None = None,
    ) -> None:
        like = consequents.keys[0]
        self.consequents = consequents
        self.left = torch.full_like(like, UNIT) if left is None else left
        self.right = torch.full_like(like, UNIT) if right is None else right
        self.terms = torch.full_like(like, NO_TERM) if terms is None else terms

    def __len__(self) -> int:
        return self.left.shape[0]

    def __getitem__(self, rows: Tensor | slice) -> "Inferences":
        if isinstance(rows, slice):
            return self._of(tuple(column[rows] for column in self._columns()))
        return self._of(
            take(self._columns(), where_true(rows) if rows.dtype == torch.bool else rows)
        )

    @staticmethod
    def cat(batches: Sequence["Inferences"]) -> "Inferences":
        if len(batches) == 1:
            return batches[0]
        return batches[0]._of(cat([batch._columns() for batch in batches]))

    def _columns(self) -> tuple[Tensor, ...]:
        return self.left, self.right, self.terms, *self.consequents.keys

    def _of(self, columns: tuple[Tensor, ...]) -> "Inferences":
        return Inferences(Items(self.consequents.layout, columns[3:]), *columns[:3])


def take(columns: Sequence[Tensor], rows: Tensor) -> tuple[Tensor, ...]:
    """The same rows of several columns."""
    return tuple([column.index_select(0, rows) for column in columns])


def cat(tables: Sequence[Sequence[Tensor]]) -> tuple[Tensor, ...]:
    """Tables of the same columns, one after another."""
    if len(tables) == 1:
        return tuple(tables[0])
    return tuple(map(torch.cat, zip(*tables, strict=True)))


_NO_COLUMNS = Layout()
