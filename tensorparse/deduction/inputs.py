"""A batch of multitexts, with every input component as arcs between nodes."""

import copy
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Self

import torch
from jaxtyping import Float
from torch import Tensor

from tensorparse.errors import InputError
from tensorparse.formats.text import normalize, tokenize
from tensorparse.grammar.grammar import Grammar
from tensorparse.structures.lattice import Lattice

Component = str | Sequence[str] | Lattice | None
#: One component for each of the grammar's; for a grammar of one component, just that.
Multitext = Component | Sequence[Component]

# Paths of arcs that read nothing are spelled out, and their number can grow exponentially.
_MOST_PATHS = 1_000_000
#: The most words, or nodes of a lattice, in one component.
MOST_WORDS = 10_000


class Inputs:
    """The text of a parse, and the log weights that it runs under.

    `components` are the grammar's components that are inputs; a *place* is a position in that
    tuple. Arc a reads `words[a]` from node `start[a]` to node `end[a]` of `place[a]` in
    `sentence[a]`, and is word or arc `number[a]` there. `lengths[sentence, place]` is the last
    node.
    """

    def __init__(
        self, grammar: Grammar, multitexts: Iterable[Multitext], log_weights: Tensor | None = None
    ) -> None:
        if isinstance(multitexts, str | Lattice) or not isinstance(multitexts, Iterable):
            raise InputError(
                "inputs must be a list, with one multitext for each entry of the batch"
            )
        self.grammar = grammar
        self.texts = [
            read_multitext(text, grammar.components, b) for b, text in enumerate(multitexts)
        ]
        patterns = [tuple(d for d, c in enumerate(text) if c is not None) for text in self.texts]
        self.components = patterns[0] if patterns else tuple(range(grammar.components))
        for b, pattern in enumerate(patterns):
            sizes = [c.final if isinstance(c, Lattice) else len(c or ()) for c in self.texts[b]]
            if max(sizes) > MOST_WORDS:
                raise InputError(
                    f"inputs[{b}] has a component of {max(sizes):,} words; "
                    f"the parser takes at most {MOST_WORDS:,}"
                )
            if pattern != self.components:
                raise InputError(f"inputs[{b}] has None in other components than inputs[0]")
        self.device = grammar.log_weights.device
        self._given = self._checked(log_weights)
        self.lattices: list[Lattice] = []
        self.words: list[str] = []
        #: The inputs with a lattice path that reads no word at all.
        self.with_empty_path: list[int] = []
        self._read_arcs()

    def __len__(self) -> int:
        return len(self.texts)

    @property
    def scores(self) -> tuple[Tensor, ...]:
        """The log weights of the productions, then those of each lattice's arcs."""
        productions = self.grammar.log_weights if self._given is None else self._given
        return productions, *map(self.grammar.arc_weights, self.lattices)

    def reweighted(self, log_weights: Tensor) -> Self:
        other = copy.copy(self)
        other._given = self._checked(log_weights)
        return other

    def arc_weights(self, scores: Sequence[Tensor]) -> Float[Tensor, " arcs"]:
        """Each arc's log weight, given tensors like `self.scores`."""
        weights = scores[0].new_zeros(len(self.words))
        if not self.lattices:
            return weights
        given = torch.cat([score.to(weights) for score in scores[1:]])
        return weights.index_add(0, self.path_owner, given[self.path_arc])

    def has_same_arcs(self, other: "Inputs") -> bool:
        columns = "sentence", "place", "start", "end", "lengths"
        same_words = (self.words, self.components) == (other.words, other.components)
        return same_words and all(getattr(self, c).equal(getattr(other, c)) for c in columns)

    def tokens(self) -> list[list[list[str]]]:
        """For each sentence and place, the words that the arcs' numbers index."""
        return [
            [
                [arc.word or "" for arc in c.arcs] if isinstance(c, Lattice) else c
                for c in text
                if c is not None
            ]
            for text in self.texts
        ]

    def _checked(self, log_weights: Tensor | None) -> Tensor | None:
        shapes = [len(self.grammar)], [len(self), len(self.grammar)]
        if log_weights is None:
            return None
        if not isinstance(log_weights, Tensor) or not log_weights.is_floating_point():
            raise InputError("log_weights must be a tensor of floating-point numbers")
        if list(log_weights.shape) not in shapes:
            raise InputError(
                f"log_weights must have shape {shapes[0]} or {shapes[1]}, "
                f"not {list(log_weights.shape)}"
            )
        if log_weights.device != self.device:
            raise InputError(
                f"log_weights is on {log_weights.device}, the grammar on {self.device}"
            )
        if not bool((log_weights < math.inf).all()):
            raise InputError("log_weights holds NaN or +inf")
        return log_weights

    def _read_arcs(self) -> None:
        rows, lengths, paths, lattice_arcs = [], [], [], 0
        for b, text in enumerate(self.texts):
            for place, component in enumerate(c for c in text if c is not None):
                if not isinstance(component, Lattice):
                    rows += [(b, place, i, i + 1, i) for i in range(len(component))]
                    self.words += component
                    lengths.append(len(component))
                    continue
                for start, end, number, path in _word_paths(component):
                    if number is None:
                        self.with_empty_path.append(b)
                        continue
                    paths += [(len(rows), lattice_arcs + arc) for arc in path]
                    rows.append((b, place, start, end, number))
                    self.words.append(normalize(component.arcs[number].word or ""))
                self.lattices.append(component)
                lengths.append(component.final)
                lattice_arcs += len(component.arcs)

        def table(entries: list, *shape: int) -> Tensor:
            return torch.tensor(entries, dtype=torch.int64, device=self.device).view(shape)

        columns = table(rows, len(rows), 5).T.contiguous()
        self.sentence, self.place, self.start, self.end, self.number = columns
        self.lengths = table(lengths, len(self), len(self.components))
        #: Arc `path_owner[k]` passes along arc `path_arc[k]` of the lattices laid end to end.
        self.path_owner, self.path_arc = table(paths, len(paths), 2).T.contiguous()


def read_multitext(
    text: Multitext, components: int, b: int
) -> tuple[list[str] | Lattice | None, ...]:
    def is_sequence(value: object) -> bool:
        return isinstance(value, Sequence) and not isinstance(value, str | bytes)

    parts: Sequence = [text]
    if isinstance(text, Sequence) and is_sequence(text):
        # Under a grammar of one component, a list of strings is that component's tokens.
        wrapped = len(text) == 1 and (isinstance(text, tuple) or not isinstance(text[0], str))
        parts = text if components > 1 or wrapped else parts
    if len(parts) != components:
        raise InputError(
            f"inputs[{b}] has {len(parts)} components, but the grammar has {components}"
        )
    for part in parts:
        tokens = is_sequence(part) and all(isinstance(token, str) for token in part)
        if not (tokens or part is None or isinstance(part, str | Lattice)):
            raise InputError(
                f"inputs[{b}] holds {part!r:.60}; a component is a string, a list of strings, "
                "a Lattice or None"
            )
    return tuple(
        tokenize(p) if isinstance(p, str) else list(map(normalize, p)) if is_sequence(p) else p
        for p in parts
    )


def _word_paths(lattice: Lattice) -> list[tuple[int, int, int | None, tuple[int, ...]]]:
    """Arcs that each read a word: (start, end, the word's arc, all the arcs passed).

    Arcs that read nothing join the word after them, or the last word if there is none. A whole
    path of them has None for its word.
    """
    silent: dict[int, list[tuple[int, tuple[int, ...]]]] = defaultdict(list)  # by their last node
    for number, (start, end, word) in sorted(enumerate(lattice.arcs), key=lambda arc: arc[1][0]):
        if word is None:
            silent[end] += [(s, (*path, number)) for s, path in [(start, ()), *silent[start]]]
            if len(silent[end]) * len(lattice.arcs) > _MOST_PATHS:
                raise InputError("a lattice has too many paths of arcs that read nothing")
    endings = defaultdict(list)
    for start, path in silent[lattice.final]:
        endings[start].append((lattice.final, path))
    paths: list[tuple[int, int, int | None, tuple[int, ...]]] = [
        (first, last, number, (*before, number, *after))
        for number, (start, end, word) in enumerate(lattice.arcs)
        if word is not None
        for first, before in [(start, ()), *silent[start]]
        for last, after in [(end, ()), *endings[end]]
    ]
    return paths + [(0, last, None, path) for last, path in endings[0]]
