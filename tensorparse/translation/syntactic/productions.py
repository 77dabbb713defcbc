"""The labelled productions of a syntactic model, and their file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import pairwise

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorparse.alignment.hierarchical.factored_grammar import DUMMY
from tensorparse.formats.tensor_files import TensorFormat, pack_json, unpack_json
from tensorparse.formats.text import FilePath
from tensorparse.structures.lattice import Lattice
from tensorparse.structures.production import Label, Link
from tensorparse.structures.table import ProductionTable
from tensorparse.tensors.ragged import number_rows, prefix_sums, where_true
from tensorparse.translation.extraction.rules import pattern_of
from tensorparse.translation.extraction.sides import FIRST_CHILD, PADDING, SECOND_CHILD, WORD

#: The label of a child that a production does not have.
NO_LABEL = -1
_FORMAT = TensorFormat("tensorparse-labelled-productions", "table of labelled productions")


@dataclass(frozen=True, eq=False, repr=False)
class LabelledProductions:
    """Productions of two components, with at most two nonterminals. They are on the CPU.

    A side holds words, `FIRST_CHILD` and `SECOND_CHILD`, and then `PADDING`. The first child is the
    one that comes first in the first component. Nothing depends on which component is the input.
    """

    names: list[str]
    """The categories of the first component. The second has the one label λ."""
    vocabulary: list[str]
    labels: Int[Tensor, "production 3"]
    """Those of the parent, the first child and the second child."""
    sides: Int[Tensor, "production component place"]
    log_probabilities: Float[Tensor, " production"]
    """Given the parent's label: by relative frequency (T4), or re-estimated (T5)."""
    counts: Int[Tensor, " production"]
    pair_counts: Int[Tensor, " production"]
    """The count of both sides together, under any labels."""
    side_counts: Int[Tensor, "production component"]
    """The count of one side, under any labels."""
    labelled_side_counts: Int[Tensor, "production component"]
    """The count of one side with these labels on its children."""
    lexical_weights: Float[Tensor, "production component"]
    """The log weight of a side's words, given the words that they are linked to."""
    unlinked: Float[Tensor, "production component"]
    """The mean number of a side's words that have no link."""
    minimal: Bool[Tensor, " production"]
    """Whether it has occurred with no node of the multitree between its parent and its children."""

    @classmethod
    def load(cls, path: FilePath, vocabulary: list[str]) -> "LabelledProductions":
        """The file does not hold the words, which a model stores once."""
        tensors = _FORMAT.read(path).tensors
        outline = unpack_json(tensors["outline"])
        columns = {name: tensors[name].view(shape) for name, shape in outline["shapes"].items()}
        return cls(outline["names"], vocabulary, **columns)

    def save(self, path: FilePath) -> None:
        shapes = {name: list(column.shape) for name, column in self.columns.items()}
        vectors = {name: column.flatten() for name, column in self.columns.items()}
        outline = pack_json({"names": self.names, "shapes": shapes})
        _FORMAT.write_columns(path, {"outline": outline, **vectors})

    def __len__(self) -> int:
        return len(self.labels)

    def __repr__(self) -> str:
        return f"<{len(self):,} productions with {len(self.names)} labels>"

    @property
    def columns(self) -> Mapping[str, Tensor]:
        """The fields that have a row for each production."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, Tensor)}

    @property
    def links(self) -> list[Link]:
        """The nonterminal link of each label."""
        return [(name, DUMMY) for name in self.names]

    def select(self, rows: Int[Tensor, " chosen"]) -> "LabelledProductions":
        chosen = {name: column.index_select(0, rows) for name, column in self.columns.items()}
        return LabelledProductions(self.names, self.vocabulary, **chosen)

    def matching(
        self, component: int, sentences: Sequence[Sequence[str] | Lattice]
    ) -> Int[Tensor, " rows"]:
        """Those whose words in one component all occur, and next to each other where they must."""
        texts = [
            [arc.word or "" for arc in sentence.arcs] if isinstance(sentence, Lattice) else sentence
            for sentence in sentences
        ]
        # Unknown words share the number after the last. Other symbols index the entries after that.
        unknown = len(self.vocabulary)
        numbers = [[self._index.get(word, unknown) for word in text] for text in texts]
        occurs = torch.zeros(unknown + 1 - PADDING, dtype=torch.bool, device="cpu")
        occurs[PADDING:] = True
        occurs[[number for text in numbers for number in text]] = True
        rows = where_true(occurs[self.sides[:, component]].all(1))
        if any(isinstance(sentence, Lattice) for sentence in sentences):
            return rows

        side, stride = self.sides[rows, component].long(), unknown + 1
        bigrams = [left * stride + right for text in numbers for left, right in pairwise(text)]
        left, right = side[:, :-1], side[:, 1:]
        is_bigram = (left >= 0) & (right >= 0)
        wanted = (left * stride + right)[is_bigram]
        is_missing = is_bigram.masked_scatter(
            is_bigram, ~torch.isin(wanted, rows.new_tensor(bigrams))
        )
        return rows[~is_missing.any(1)]

    def table(self) -> ProductionTable:
        """The same productions in the same order, as the parser takes them."""
        symbols = self.sides.flatten(1).long()
        pattern, examples = number_rows(*symbols.clamp(max=WORD).unbind(1))
        shapes: Sequence[list[list[int]]] = self.sides[examples].clamp(max=WORD).tolist()
        patterns = [pattern_of(shape, (DUMMY, DUMMY)) for shape in shapes]

        # In normal form, the children are the first side's symbols and then the other side's words.
        is_word = symbols >= 0
        is_child = torch.cat([self.sides[:, 0] != PADDING, self.sides[:, 1] >= 0], dim=1)
        parents, first_labels, second_labels = self.labels.long().split(1, dim=1)
        numbers = torch.where(symbols == FIRST_CHILD, first_labels, second_labels)
        used, numbers[is_word] = symbols[is_word].unique(return_inverse=True)
        return ProductionTable(
            labels=[Label(link, (1, 1)) for link in self.links],
            words=[self.vocabulary[number] for number in used.tolist()],
            patterns=patterns,
            lhs=parents.flatten(),
            pattern=pattern,
            offsets=prefix_sums(is_child.sum(1)),
            symbols=numbers[is_child],
        )

    @cached_property
    def _index(self) -> dict[str, int]:
        return {word: number for number, word in enumerate(self.vocabulary)}


def labelled_side(
    side: Int[Tensor, "production place"], labels: Int[Tensor, "production 3"]
) -> Int[Tensor, "production place"]:
    """One side of each production, with a symbol for each child that tells just its label."""
    _, first, second = (PADDING - 1 - labels).split(1, dim=1)
    return torch.where(side == FIRST_CHILD, first, torch.where(side == SECOND_CHILD, second, side))
