"""The fragments of a multitreebank with their counts (T4): what a model knows about translation."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import permutations

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from tensorparse.structures.lattice import Lattice
from tensorparse.structures.multitree import Multitree
from tensorparse.tensors.ragged import number_keys, prefix_sums, ranges, where_true
from tensorparse.translation.extraction.multiforest import NO_CHILD, Limits, Multiforest
from tensorparse.translation.extraction.multitext import Multitext, Sentence, Text
from tensorparse.translation.extraction.occurrences import Occurrences
from tensorparse.translation.extraction.reestimation import expected_counts
from tensorparse.translation.extraction.sides import SideKeys, mix

PADDING = -3

#: The spans in the first component of a multitree's nodes.
Brackets = Sequence[tuple[int, int]]


@dataclass(frozen=True, eq=False, repr=False)
class Fragments:
    """Productions `X -> words and at most two X` in every component, as named columns.

    No column depends on which components will be the inputs. For each component `d`:

    - `symbols_d` and `lengths_d`: the sides, end to end
    - `key_d`, `side_count_d`: the side's key, and how often the side occurs in any fragment
    - `inverted_d`: whether the second child comes first
    - `unlinked_d`, `lexical_d_c`: words without links, and the lexical weight given component `c`

    Then `count`, and three shares of it: the occurrences that are `loose`, that derivations
    are expected to have `used` (T5), and that are `bracketed` by a given multitree (T2 and T3).
    """

    vocabulary: list[str]
    columns: Mapping[str, Tensor]
    _sorted_keys: dict[int, tuple[Tensor, Tensor]] = field(default_factory=dict, init=False)
    _groups: dict[tuple[int, ...], tuple[Tensor, Tensor]] = field(default_factory=dict, init=False)

    @classmethod
    def count(
        cls,
        multitext: Multitext,
        limits: Limits,
        *,
        iterations: int = 0,
        brackets: Sequence[Brackets] | None = None,
        progress: bool = False,
    ) -> "Fragments":
        """Most fragments occur once. Those are left out if they have two children, or one child
        and an unlinked word at an edge; they still add to the counts of their sides."""
        forest = Multiforest(multitext, limits)
        found = Occurrences.find(forest, progress)
        root, first, second = found.edges[found.example].unbind(1)
        plain = (first == NO_CHILD) | (second == NO_CHILD) & (root < forest.tight)
        kept = where_true((found.counts > 1) | plain)
        counts, examples = found.counts[kept], found.edges[found.example[kept]]
        loose = (found.edges[:, 0] >= forest.tight).float()
        columns = {"count": counts.int(), "loose": (found.totals(loose)[kept] / counts).half()}
        if iterations:
            columns["used"] = (expected_counts(found, iterations)[kept] / counts).half()
        if brackets is not None:
            columns["bracketed"] = (found.totals(_bracketed(found, brackets))[kept] / counts).half()
        for d, text in enumerate(multitext.texts):
            keys, sides = found.side_keys(d), found.sides(kept, d)
            side, _ = number_keys(keys)
            side_counts = torch.zeros_like(side).index_add_(0, side, found.counts)
            unlinked = (multitext.degrees(d) == 0).to(text.words)
            columns |= {
                f"symbols_{d}": sides.words,
                f"lengths_{d}": sides.lengths.byte(),
                f"key_{d}": keys[kept],
                f"side_count_{d}": side_counts[side[kept]].int(),
                f"inverted_{d}": forest.inverted(examples, d),
                f"unlinked_{d}": found.mean_over_words(unlinked, d)[kept].half(),
            }
        for d, given in permutations(range(len(multitext.texts)), 2):
            weights = found.mean_over_words(multitext.lexical_weights(d, given), d)
            columns[f"lexical_{d}_{given}"] = weights[kept].half()
        return cls(multitext.vocabulary, columns)

    def __len__(self) -> int:
        return len(self.columns["count"])

    def __repr__(self) -> str:
        return f"<{len(self):,} fragments of {self.components} components>"

    @property
    def components(self) -> int:
        return sum(name.startswith("key_") for name in self.columns)

    @property
    def device(self) -> torch.device:
        return self.columns["count"].device

    def side(self, rows: Int[Tensor, " n"], component: int) -> Int[Tensor, "n longest"]:
        """Words, FIRST_CHILD and SECOND_CHILD, then PADDING."""
        lengths = self.columns[f"lengths_{component}"][rows].long()
        starts = self._offsets[component][rows]
        owners, places = ranges(starts, lengths)
        side = rows.new_full((len(rows), int(lengths.max()) if len(rows) else 1), PADDING)
        side[owners, places - starts[owners]] = self.columns[f"symbols_{component}"][places].long()
        return side

    def matching(
        self, component: int, sentences: Sequence[Sentence | Lattice], span: int, symbols: int
    ) -> Bool[Tensor, " fragment"]:
        """Which fragments may apply to some of the sentences, going by one component."""
        plain = [sentence for sentence in sentences if not isinstance(sentence, Lattice)]
        wanted = SideKeys(Text.encode(plain, self._index, self.device)).matching(span, symbols)
        if component not in self._sorted_keys:
            self._sorted_keys[component] = self.columns[f"key_{component}"].sort()
        keys, order = self._sorted_keys[component]
        low, high = (torch.searchsorted(keys, wanted, right=right) for right in (False, True))
        matches = torch.zeros_like(keys, dtype=torch.bool)
        matches[order[ranges(low, high - low)[1]]] = True
        if lattices := [sentence for sentence in sentences if isinstance(sentence, Lattice)]:
            words = (arc.word for lattice in lattices for arc in lattice.arcs if arc.word)
            short = self.columns[f"lengths_{component}"] <= symbols
            matches |= self._made_of(component, words) & short
        return matches

    def group(self, rows: Tensor, components: Sequence[int]) -> tuple[Tensor, Float[Tensor, " n"]]:
        """A number shared by the fragments that agree in these components, and their count."""
        if len(components) == self.components:
            return rows, self.columns["count"][rows].float()
        if len(components) == 1:
            keys, counts = (
                self.columns[f"{name}_{components[0]}"] for name in ("key", "side_count")
            )
            return keys[rows], counts[rows].float()
        if (chosen := tuple(sorted(components))) not in self._groups:
            keys = torch.zeros_like(self.columns["key_0"])
            for d in chosen:
                crossed = self.columns[f"inverted_{d}"] ^ self.columns[f"inverted_{chosen[0]}"]
                keys = mix(mix(keys, self.columns[f"key_{d}"]), crossed)
            group, _ = number_keys(keys)
            self._groups[chosen] = group, group.bincount(self.columns["count"]).float()
        group, counts = self._groups[chosen]
        return group[rows], counts[group[rows]]

    def _made_of(self, component: int, words: Iterable[str]) -> Bool[Tensor, " fragment"]:
        symbols = self.columns[f"symbols_{component}"]
        given = symbols.new_tensor([self._index[w] for w in set(words) if w in self._index])
        strangers = prefix_sums((symbols >= 0) & ~torch.isin(symbols, given))
        return strangers[self._offsets[component]].diff() == 0

    @cached_property
    def _index(self) -> dict[str, int]:
        return {word: number for number, word in enumerate(self.vocabulary)}

    @cached_property
    def _offsets(self) -> list[Tensor]:
        return [prefix_sums(self.columns[f"lengths_{d}"]) for d in range(self.components)]


def brackets_of(tree: Multitree | None) -> Brackets:
    """The spans of the nodes that are contiguous in the first component."""
    spans = [] if tree is None else [span[0].intervals for _, span in tree.spans()]
    return sorted({intervals[0] for intervals in spans if len(intervals) == 1})


def _bracketed(found: Occurrences, brackets: Sequence[Brackets]) -> Float[Tensor, " occurrence"]:
    """1 for an occurrence whose root and children can all be nodes of the given multitree."""
    pivot, spans = found.forest.multitext.texts[0], found.forest.spans[:, 0]
    rows = [(line, *span) for line, own in enumerate(brackets) for span in own]
    line, start, end = spans.new_tensor(rows).reshape(-1, 3).unbind(1)
    stride, offset = len(pivot.words) + 1, pivot.starts[line]
    is_node = torch.isin(
        spans[:, 0] * stride + spans[:, 1], (start + offset) * stride + end + offset
    )
    is_node = pad(is_node, (0, 1), value=True)
    bracketed = is_node[found.edges].all(1)
    for block in found.blocks:
        bracketed[block.occurrence[is_node[block.edges].all(1)]] = True
    return bracketed.float()
