"""A batch of multitexts, with every input component as arcs between nodes."""

import copy
import math
from collections.abc import Iterable, Sequence
from itertools import chain, product
from typing import Self

import torch
from jaxtyping import Float, Int64
from torch import Tensor

from tensorparse.deduction.lattice_paths import MOST_PATHS, word_paths
from tensorparse.deduction.termination import Goal
from tensorparse.errors import InputError
from tensorparse.formats.sentences import tokens_of
from tensorparse.formats.text import normalize
from tensorparse.grammar.grammar import Grammar
from tensorparse.grammar.normal_form import NO_TERM
from tensorparse.structures.lattice import Lattice
from tensorparse.tensors.devices import require_float64

InputComponent = str | Sequence[str] | Lattice | None
#: One component for each of the grammar's; for a grammar of one component, just that.
Multitext = InputComponent | Sequence[InputComponent]
#: A multitext whose strings have been split into tokens.
TokenizedMultitext = tuple[list[str] | Lattice | None, ...]

#: The most words, or nodes of a lattice, in one component.
MOST_WORDS = 10_000


class Inputs:
    """The text of a parse, the log weights that it runs under, and its goals.

    `components` are the grammar's components that are inputs; a *place* is a position in that
    tuple. Arc a reads `words[a]` from node `start[a]` to node `end[a]` of `place[a]` in
    `sentence[a]`, and is word or arc `number[a]` there. `lengths[sentence, place]` is the last
    node.

    A lattice's arcs that read nothing are folded into the arcs beside them. What remains are whole
    paths that read nothing. A *bypass* takes one of those in each of some places of a sentence:
    bypass k does so in `bypass_sentence[k]`, where `bypassed[k, place]`.
    """

    def __init__(
        self,
        grammar: Grammar,
        multitexts: Iterable[Multitext],
        log_weights: Float[Tensor, "*batch P"] | None = None,
        goals: Iterable[Goal] = (),
    ) -> None:
        if isinstance(multitexts, str | Lattice) or not isinstance(multitexts, Iterable):
            raise InputError(
                "inputs must be a list, with one multitext for each entry of the batch"
            )
        self.grammar, self.device = grammar, grammar.log_weights.device
        require_float64(self.device, "parsing with a grammar of listed productions")
        self.goals = tuple(dict.fromkeys(goals)) or (Goal(),)
        self.texts = [
            read_multitext(text, grammar.components, b) for b, text in enumerate(multitexts)
        ]
        self.components = _input_components(self.texts, grammar.components)
        self._given_weights = None if log_weights is None else self._checked_weights(log_weights)
        #: The batch's lattices, in the order of `scores[1:]`.
        self.lattices: list[Lattice] = []
        #: The word of each arc.
        self.words: list[str] = []
        #: The inputs with a lattice path that reads no word at all.
        self.with_empty_path: list[int] = []
        self._read_arcs()

    def __len__(self) -> int:
        return len(self.texts)

    @property
    def scores(self) -> tuple[Tensor, ...]:
        """The log weights of the productions, then those of each lattice's arcs."""
        productions = (
            self.grammar.log_weights if self._given_weights is None else self._given_weights
        )
        return productions, *map(self.grammar.arc_weights, self.lattices)

    @property
    def arcs_and_bypasses(self) -> int:
        """How many there are together. The bypasses are numbered after the arcs."""
        return len(self.words) + len(self.bypass_sentence)

    @property
    def arc_terms(self) -> Int64[Tensor, " arcs"]:
        """The term that weighs each arc, as `Logic.log_weights` numbers them by default.

        They follow the productions. A word of a string has no weight, and so no term.
        """
        weighed = self.path_owner[self.path_owner < len(self.words)]
        terms = torch.full_like(self.sentence, NO_TERM)
        return terms.index_put_((weighed,), weighed + len(self.grammar))

    def reweighted(self, log_weights: Float[Tensor, "*batch P"]) -> Self:
        """The same text under other log weights of the productions."""
        other = copy.copy(self)
        other._given_weights = self._checked_weights(log_weights)
        return other

    def arc_weights(self, scores: Sequence[Tensor]) -> Float[Tensor, " arcs_and_bypasses"]:
        """The log weight of each arc and then of each bypass, given tensors like `self.scores`."""
        productions, *of_lattices = scores
        weights = productions.new_zeros(self.arcs_and_bypasses)
        if not of_lattices:
            return weights
        given = torch.cat([score.to(weights) for score in of_lattices])
        return weights.index_add(0, self.path_owner, given[self.path_arc])

    def like_scores(self, features: Sequence[Tensor | None]) -> list[Tensor]:
        """A user's features as a tensor for each of `scores`, of its type and on its device."""
        scores = self.scores
        if not 1 <= len(features) <= len(scores):
            raise InputError(f"expectation takes a tensor for each of the {len(scores)} scores")
        given = [torch.zeros_like(score) for score in scores]
        for number, (feature, score) in enumerate(zip(features, scores, strict=False)):
            if feature is None:
                continue
            shapes = [score.shape]
            if number == 0:  # the productions' features may be shared, or each input's own
                shapes += [score.shape[-1:], torch.Size([len(self), score.shape[-1]])]
            if not isinstance(feature, Tensor) or feature.shape not in shapes:
                found = list(feature.shape) if isinstance(feature, Tensor) else f"{feature!r:.60}"
                raise InputError(
                    f"features[{number}] must have shape {list(score.shape)}, not {found}"
                )
            given[number] = feature.to(score)
        return given

    def has_same_arcs(self, other: "Inputs") -> bool:
        """Whether both have the same words between the same nodes, whatever their weights."""
        columns = "sentence", "place", "start", "end", "lengths", "bypass_sentence", "bypassed"
        same_words = (self.words, self.components) == (other.words, other.components)
        return same_words and all(
            getattr(self, name).equal(getattr(other, name).to(self.device)) for name in columns
        )

    def tokens(self) -> list[list[list[str]]]:
        """For each sentence and place, the words that the arcs' numbers index."""

        def words_of(component: list[str] | Lattice) -> list[str]:
            if isinstance(component, Lattice):
                return [arc.word or "" for arc in component.arcs]
            return component

        return [[words_of(part) for part in text if part is not None] for text in self.texts]

    def _checked_weights(self, log_weights: Tensor) -> Float[Tensor, "*batch P"]:
        shapes = [len(self.grammar)], [len(self), len(self.grammar)]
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
        """Set the columns of the arcs and of the bypasses."""
        arcs: list[tuple[int, int, int, int, int]] = []  # sentence, place, start, end, number
        # For each arc of a lattice and each bypass, the lattices' own arcs that it passes along.
        passed: dict[int, list[int]] = {}
        # Each bypass's sentence and its path in each place, which is empty where it takes none.
        bypasses: list[tuple[int, tuple[list[int], ...]]] = []
        lengths = []
        first_arc = 0  # of the next lattice, among the arcs of all the lattices
        for b, text in enumerate(self.texts):
            # For each place: no path, or any that reads nothing.
            choices: list[list[list[int]]] = []
            for place, component in enumerate(part for part in text if part is not None):
                choices.append([[]])
                lengths.append(_last_node(component))
                if not isinstance(component, Lattice):
                    arcs += [(b, place, i, i + 1, i) for i in range(len(component))]
                    self.words += component
                    continue
                for start, end, number, path in word_paths(component):
                    along = [first_arc + arc for arc in path]
                    if number is None:
                        choices[place].append(along)
                    else:
                        passed[len(arcs)] = along
                        arcs.append((b, place, start, end, number))
                        self.words.append(normalize(component.arcs[number].word or ""))
                self.lattices.append(component)
                first_arc += len(component.arcs)
            if (combinations := math.prod(map(len, choices))) > MOST_PATHS:
                raise InputError(f"inputs[{b}] has too many paths of arcs that read nothing")
            if combinations > 1:
                self.with_empty_path.append(b)
                bypasses += [(b, paths) for paths in product(*choices) if any(paths)]
        for number, (_, paths) in enumerate(bypasses, len(arcs)):
            passed[number] = list(chain(*paths))

        places = len(self.components)
        self.sentence, self.place, self.start, self.end, self.number = self._columns(arcs, 5)
        self.lengths = self._tensor(lengths).view(len(self), places)
        #: The same lengths on the host.
        self.listed_lengths = [lengths[b * places : (b + 1) * places] for b in range(len(self))]
        self.bypass_sentence = self._tensor([b for b, _ in bypasses])
        path_lengths = self._tensor([len(path) for _, paths in bypasses for path in paths])
        self.bypassed = path_lengths.view(len(bypasses), places) > 0
        steps = [(owner, arc) for owner, along in passed.items() for arc in along]
        #: Arc or bypass `path_owner[k]` passes along arc `path_arc[k]` of the lattices, end to end.
        self.path_owner, self.path_arc = self._columns(steps, 2)

    def _tensor(self, entries: Sequence) -> Int64[Tensor, "..."]:
        return torch.tensor(entries, dtype=torch.int64, device=self.device)

    def _columns(self, rows: Sequence[tuple[int, ...]], count: int) -> tuple[Tensor, ...]:
        return self._tensor(rows).view(len(rows), count).T.contiguous().unbind()


def read_multitext(text: Multitext, components: int, b: int) -> TokenizedMultitext:
    """Input b with a list of tokens, a lattice or None for each of the grammar's components."""
    parts: Sequence = [text]
    if isinstance(text, Sequence) and _is_list(text):
        # Under a grammar of one component, a list of strings is that component's tokens.
        wrapped = len(text) == 1 and (isinstance(text, tuple) or not isinstance(text[0], str))
        if components > 1 or wrapped:
            parts = text
    if len(parts) != components:
        raise InputError(
            f"inputs[{b}] has {len(parts)} components, but the grammar has {components}"
        )
    for part in parts:
        is_tokens = _is_list(part) and all(isinstance(token, str) for token in part)
        if not (is_tokens or isinstance(part, str | Lattice | None)):
            raise InputError(
                f"inputs[{b}] holds {part!r:.60}; a component is a string, a list of strings, "
                "a Lattice or None"
            )
    return tuple(part if isinstance(part, Lattice | None) else tokens_of(part) for part in parts)


def _is_list(value: object) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def _last_node(component: list[str] | Lattice) -> int:
    return component.final if isinstance(component, Lattice) else len(component)


def _input_components(texts: list[TokenizedMultitext], components: int) -> tuple[int, ...]:
    """The components that are not None, which must be the same throughout and not too long."""
    inputs = tuple(range(components))
    for b, text in enumerate(texts):
        longest = max((_last_node(part) for part in text if part is not None), default=0)
        if longest > MOST_WORDS:
            raise InputError(
                f"inputs[{b}] has a component of {longest:,} words; "
                f"the parser takes at most {MOST_WORDS:,}"
            )
        given = tuple(d for d, part in enumerate(text) if part is not None)
        if b > 0 and given != inputs:
            raise InputError(f"inputs[{b}] has None in other components than inputs[0]")
        inputs = given
    return inputs
