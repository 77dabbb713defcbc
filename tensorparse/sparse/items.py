"""Items as rows of integers packed into keys, and batches of inferences between them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Int64, Shaped
from torch import Tensor

from tensorparse.errors import InputError
from tensorparse.grammar.normal_form import NO_TERM
from tensorparse.tensors.arguments import whole_number
from tensorparse.tensors.ragged import number_rows, where_true

#: An item's *key* is its columns, packed into the bits of one or more int64 *words*. This holds a
#: vector for each word. Most layouts need only one.
Keys = tuple[Int64[Tensor, " items"], ...]
#: A value for each item, a row of them where the column has several fields, or one for all.
ColumnValues = Int64[Tensor, " items"] | Int64[Tensor, "items fields"] | int
#: The id of the item that stands for an absent antecedent. Its value is the semiring's one.
UNIT = 0
# The bits of a word that hold columns. With two to spare, a sum of two keys cannot overflow.
_WORD_BITS = 62


class BitField(NamedTuple):
    """Where a column lies in a key: its value is `key[word] >> shift & mask`."""

    word: int
    shift: int
    mask: int


class Layout:
    """The columns of an item, each with the bound that its values stay under.

    >>> layout = Layout(size=10, sentence=4, spans=(10, 2))
    >>> items = layout.items(size=torch.tensor([3]), spans=torch.tensor([[4, 7]]))
    >>> items.sentence, items.spans
    (tensor([0]), tensor([[4, 7]]))

    A pair `(bound, n)` declares n columns that are read together. A value below 0, or not below
    its bound, is an error.
    """

    #: Whether values are compared with their bounds. The built-in logics turn it off, for speed.
    checked = True

    def __init__(self, **columns: int | tuple[int, int]) -> None:
        self.columns = columns
        self.bounds: dict[str, int] = {}
        self.fields: dict[str, list[BitField]] = {}
        word = shift = 0
        for name, column in columns.items():
            bound, count = column if isinstance(column, tuple) else (column, 1)
            self.bounds[name] = whole_number(f"the bound of {name}", bound, most=2**_WORD_BITS)
            bits = max(self.bounds[name] - 1, 0).bit_length()
            self.fields[name] = []
            for _ in range(count):
                if shift + bits > _WORD_BITS:
                    word, shift = word + 1, 0
                self.fields[name].append(BitField(word, shift, (1 << bits) - 1))
                shift += bits
        #: How many int64 words a key takes.
        self.words = word + 1

    def items(self, **columns: ColumnValues) -> "Items":
        """Items with these columns, and 0 in the others. At least one must be a tensor."""
        tensors = [column for column in columns.values() if isinstance(column, Tensor)]
        if not tensors:
            raise InputError(
                "at least one column must be a tensor, to say how many items there are"
            )
        return Items(self, self.pack(columns, like=tensors[0]))

    def pack(self, columns: Mapping[str, ColumnValues], like: Shaped[Tensor, "items ..."]) -> Keys:
        """The keys of items with these columns: as many as `like` has rows, and on its device."""
        keys = [like.new_zeros(len(like), dtype=torch.int64) for _ in range(self.words)]
        for name, column in columns.items():
            if self.checked:
                self._check(name, column, len(like))
            fields = self.fields[name]
            parts: Sequence[ColumnValues] = [column] * len(fields)
            if isinstance(column, Tensor) and column.dim() == 2:
                parts = column.unbind(1)
            for (word, shift, _), part in zip(fields, parts, strict=True):
                keys[word].add_(part, alpha=1 << shift)
        return tuple(keys)

    def with_column(self, name: str, bound: int) -> "Layout":
        """A layout with one more column. The others stay where they are."""
        wider = Layout(**self.columns, **{name: bound})
        wider.checked = self.checked
        return wider

    def _check(self, name: str, column: ColumnValues, rows: int) -> None:
        if name not in self.fields:
            raise InputError(f"the layout has no column {name!r}, only {', '.join(self.fields)}")
        values = column if isinstance(column, Tensor) else torch.tensor(column, device="cpu")
        shapes = [(), (rows,), (rows, len(self.fields[name]))]
        if values.is_floating_point() or values.shape not in shapes:
            raise InputError(
                f"the column {name!r} must hold integers for {rows} items, "
                f"not {values.dtype} {list(values.shape)}"
            )
        if rows and values.numel():
            for value in map(int, values.aminmax()):
                if not 0 <= value < self.bounds[name]:
                    raise InputError(
                        f"the column {name!r} got the value {value}, but the layout's bound "
                        f"allows only 0 to {self.bounds[name] - 1}"
                    )

    def masks(self, *names: str) -> list[int]:
        """For each word of a key, the bits that these columns take."""
        masks = [0] * self.words
        for word, shift, mask in (field for name in names for field in self.fields[name]):
            masks[word] |= mask << shift
        return masks


class Items:
    """A batch of items. Each column is an attribute, and so is `ids` for items of a chart."""

    def __init__(
        self, layout: Layout, keys: Keys, ids: Int64[Tensor, " items"] | None = None
    ) -> None:
        self.layout, self.keys = layout, keys
        if ids is not None:
            self.ids = ids

    def __getattr__(self, name: str) -> Int64[Tensor, "items ..."]:
        # Unpickling asks for attributes before `layout` is set.
        layout = vars(self).get("layout")
        if layout is None or name not in layout.fields:
            raise AttributeError(f"these items have no column {name!r}")
        parts = [
            (self.keys[word] >> shift).bitwise_and_(mask)
            for word, shift, mask in self.layout.fields[name]
        ]
        if not isinstance(self.layout.columns[name], tuple):
            column = parts[0]
        elif parts:
            column = torch.stack(parts, 1)
        else:
            column = self.keys[0].new_zeros(len(self), 0)
        setattr(self, name, column)  # so that it is unpacked once
        return column

    def __len__(self) -> int:
        return self.keys[0].shape[0]

    def __getitem__(self, rows: Int64[Tensor, " chosen"] | Bool[Tensor, " items"]) -> "Items":
        """The items at some positions, or where a mask is true."""
        rows = where_true(rows) if rows.dtype == torch.bool else rows
        ids = self.ids.index_select(0, rows) if "ids" in vars(self) else None
        return Items(self.layout, take(self.keys, rows), ids)

    def replace(self, **columns: ColumnValues) -> "Items":
        """Other items, which differ from these in the given columns."""
        given = self.layout.pack(columns, like=self.keys[0])
        parts = zip(self.keys, self.layout.masks(*columns), given, strict=True)
        return Items(self.layout, tuple((old & ~mask) | new for old, mask, new in parts))

    def only(self, *names: str) -> Keys:
        """Keys that are equal where the items agree in these columns."""
        masks = self.layout.masks(*names)
        return tuple(key & mask for key, mask in zip(self.keys, masks, strict=True))

    def ranks(self) -> Int64[Tensor, " items"]:
        """Each item's place when they are sorted by their columns, the last column first.

        Ties between scores are broken in this order. It does not depend on the rest of the batch,
        as the order in which items are found does.
        """
        ranks, _ = number_rows(*reversed(self.keys))
        return ranks

    @staticmethod
    def cat(batches: Sequence["Items"]) -> "Items":
        """Several batches as one."""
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
        fields = self._layout.fields[name]
        values = [(self._key[word] >> shift) & mask for word, shift, mask in fields]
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
        #: The items that are inferred.
        self.consequents = consequents
        #: The id of each first antecedent, and 0 where there is none.
        self.left = torch.full_like(like, UNIT) if left is None else left
        #: The id of each second antecedent, and 0 where there is none.
        self.right = torch.full_like(like, UNIT) if right is None else right
        #: Each inference's term, and -1 where there is none.
        self.terms = torch.full_like(like, NO_TERM) if terms is None else terms

    def __len__(self) -> int:
        return self.left.shape[0]

    def __getitem__(
        self, rows: Int64[Tensor, " chosen"] | Bool[Tensor, " inferences"] | slice
    ) -> "Inferences":
        if isinstance(rows, slice):
            return self._from_columns(tuple(column[rows] for column in self._columns()))
        if rows.dtype == torch.bool:
            rows = where_true(rows)
        return self._from_columns(take(self._columns(), rows))

    @staticmethod
    def cat(batches: Sequence["Inferences"]) -> "Inferences":
        """Several batches as one."""
        if len(batches) == 1:
            return batches[0]
        return batches[0]._from_columns(cat([batch._columns() for batch in batches]))

    def _columns(self) -> tuple[Tensor, ...]:
        return self.left, self.right, self.terms, *self.consequents.keys

    def _from_columns(self, columns: tuple[Tensor, ...]) -> "Inferences":
        left, right, terms, *keys = columns
        return Inferences(Items(self.consequents.layout, tuple(keys)), left, right, terms)


def take(columns: Sequence[Tensor], rows: Int64[Tensor, " chosen"]) -> tuple[Tensor, ...]:
    """The same rows of several columns."""
    return tuple([column.index_select(0, rows) for column in columns])


def cat(tables: Sequence[Sequence[Tensor]]) -> tuple[Tensor, ...]:
    """Tables of the same columns, one after another."""
    if len(tables) == 1:
        return tuple(tables[0])
    return tuple(map(torch.cat, zip(*tables, strict=True)))
