"""The decoder: the parser under Logic CTM, for any number of inputs, with k-best outputs."""

import copy
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import Any, cast

import torch
from jaxtyping import Float64
from torch import Tensor
from tqdm.auto import tqdm

from tensorparse.decoding.hypotheses import Hypotheses, word_penalties
from tensorparse.decoding.logic_ctm import (
    DEFAULT_BEAM,
    LogicCTM,
    feature_name,
    weigh_models,
)
from tensorparse.decoding.translation import Text, Translation, concatenate, cut
from tensorparse.deduction.inputs import Inputs, Multitext
from tensorparse.deduction.logics.base import Logic
from tensorparse.deduction.logics.logic_c import LogicCT
from tensorparse.errors import ChartTooLarge, InputError, TensorParseWarning
from tensorparse.formats.hiero import LATTICE_COST
from tensorparse.grammar.grammar import Grammar
from tensorparse.ngrams.language_model import LanguageModel
from tensorparse.parser.parser import Parser
from tensorparse.sparse.forest import Forest
from tensorparse.sparse.items import Item
from tensorparse.sparse.proofs import Build, best
from tensorparse.sparse.ranking import Ranking
from tensorparse.structures.lattice import Lattice

_BATCH_WORDS = 1500
# Glue lets any line be translated in parts. So a grammar with glue gets this span limit if it has
# none, and several inputs at once, whose cells multiply, are cut into parts of this length.
_LONGEST_SPAN = 50


class Decoder:
    """Translates with a grammar, and with a language model for any of its output components.

    >>> grammar = Grammar.from_string('''
    ...     S / S -> N^1 "moy" / "wash" N^1   [0.4]
    ...     S / S -> N^1 "moy" / N^1 "wash"   [0.6]
    ...     N / N -> "pasudu" / "the" "dishes"
    ... ''')
    >>> english = LanguageModel.train(["wash the car", "dry the dishes"], order=2)
    >>> (translations,) = Decoder(grammar, {1: english}).translate([("pasudu moy", None)], k=5)
    >>> [translation.text for translation in translations]
    ['wash the dishes', 'the dishes wash']

    `weights` take the place of the weights file that the grammar was read with. A cell scores at
    most `beam` candidates, and all of them if that is None. With no language model, nothing is
    pruned.
    """

    def __init__(
        self,
        grammar: Grammar,
        language_models: Mapping[int, LanguageModel] | None = None,
        weights: Mapping[str, float] | None = None,
        beam: int | None = DEFAULT_BEAM,
    ) -> None:
        if weights is not None and not all(map(math.isfinite, weights.values())):
            raise InputError("weights holds a value that is not finite")
        self.grammar, self.beam = grammar, beam
        self.weights = grammar.feature_weights if weights is None else dict(weights)
        models = weigh_models(language_models or {}, self.weights, grammar.log_weights.device)
        self.language_models = {weighted.component: weighted.model for weighted in models}
        for name in (feature_name("LanguageModel", d) for d in self.language_models):
            if self.weights is not None and name not in self.weights:
                _warn(f"the weights lack {name}, so that language model counts for nothing")

    @torch.no_grad()
    def translate(
        self,
        inputs: Iterable[Multitext],
        k: int = 1,
        *,
        trees: bool = False,
        progress: bool = False,
    ) -> list[list[Translation]]:
        """The `k` best distinct translations of each input, and none where it has no parse.

        An input is given as to `parse`, with None for each output component.
        """
        if k < 1:
            raise InputError(f"k must be at least 1, not {k}")
        given = Inputs(self.grammar, inputs)
        if given and len(given.components) == self.grammar.components:
            raise InputError("there is nothing to translate: give None for each output component")
        parts = self._parts(given)
        texts = list(chain.from_iterable(parts))
        log_weights = self._log_weights(given.components)
        results: dict[int, list[Translation]] = {}
        with tqdm(total=len(texts), desc="translating", unit="line", disable=not progress) as bar:
            for batch in _batches([sum(map(_length, text)) for text in texts]):
                found = self._in_memory([texts[b] for b in batch], log_weights, k, trees)
                results.update(zip(batch, found, strict=True))
                bar.update(len(batch))
        in_order = (results[b] for b in range(len(texts)))
        return [_whole(list(islice(in_order, len(own)))) for own in parts]

    def why_not(self, multitext: Multitext) -> str:
        """Why an input has no translation, in words that name any unknown ones."""
        try:
            return Parser(self._adjusted_grammar())([multitext]).why_not(0)
        except ChartTooLarge as error:
            return str(error)

    def _parts(self, inputs: Inputs) -> list[list[Text]]:
        """Each input as the texts to translate, with a warning if a limit on length applies."""
        if self.grammar.glue.any() and bool((inputs.lengths > _LONGEST_SPAN).any()):
            if len(inputs.components) > 1:
                _warn(f"inputs of several components are cut into parts of {_LONGEST_SPAN} words")
                return [cut(text, _LONGEST_SPAN) for text in inputs.texts]
            if self.grammar.max_span is None:
                _warn(f"with no limit on spans given, only glue covers over {_LONGEST_SPAN} words")
        return [[text] for text in inputs.texts]

    def _log_weights(self, inputs: tuple[int, ...]) -> Float64[Tensor, " productions"]:
        grammar, weights = self.grammar, self.weights or {}
        log_weights, former = grammar.log_weights.double(), grammar.feature_weights or {}
        if (features := grammar.features) is not None and weights != former:
            change = {
                name: weights.get(name, 0.0) - former.get(name, 0.0) for name in features.names
            }
            log_weights = log_weights + features.dot(change)
        for name, penalties in word_penalties(grammar, inputs).items():
            log_weights = log_weights + weights.get(name, 0.0) * penalties
        return log_weights

    def _in_memory(
        self, texts: Sequence[Multitext], log_weights: Tensor, k: int, trees: bool
    ) -> list[list[Translation]]:
        """Translate a batch, in halves if it does not fit."""
        try:
            return self._search(texts, log_weights, k, trees)
        except ChartTooLarge as error:
            if len(texts) == 1:
                _warn(f"an input has no translation: {error}")
                return [[]]
        halves = texts[: len(texts) // 2], texts[len(texts) // 2 :]
        return [found for half in halves for found in self._in_memory(half, log_weights, k, trees)]

    def _search(
        self, texts: Sequence[Multitext], log_weights: Tensor, k: int, trees: bool
    ) -> list[list[Translation]]:
        logic: Callable[[Grammar, Inputs], Logic] = LogicCT
        if models := self.language_models:
            logic = partial(
                LogicCTM, language_models=models, weights=self.weights, beam=self.beam, keep=k
            )
        parses = Parser(self._adjusted_grammar(), logic=logic)(texts, log_weights)
        forest, ran = parses.forest, parses.logic
        axioms = ran.log_weights(forest.axiom_sentences, forest.axioms, parses.scores)
        if isinstance(ran, LogicCTM):
            hypotheses = Hypotheses(ran.translator, trees)
            ranked = _only_derivations(forest, axioms, partial(ran.build_with, hypotheses.build))
        else:
            hypotheses = Hypotheses(cast(LogicCT, ran), trees)
            ranking = Ranking(forest, axioms, hypotheses.build, hypotheses.signature, k)
            ranked = [list(islice(ranking(forest.roots.start + b), k)) for b in range(len(texts))]
        goals = [goal for found in ranked for (goal,), _ in found]
        features = iter(hypotheses.features(goals, models))
        return [
            [
                Translation(
                    hypotheses.words(h),
                    score,
                    next(features),
                    h.tree and replace(h.tree, score=score),
                )
                for (h,), score in found
            ]
            for found in ranked
        ]

    def _adjusted_grammar(self) -> Grammar:
        """The grammar with these weights for lattice arcs, and a span limit if it has glue."""
        grammar = copy.copy(self.grammar)
        if self.weights is not None and self.weights != grammar.feature_weights:
            grammar.feature_weights = self.weights
            grammar.lattice_weight = self.weights.get(LATTICE_COST, float(grammar.features is None))
        if grammar.max_span is None and bool(grammar.glue.any()):
            grammar.max_span = _LONGEST_SPAN
        return grammar


def _only_derivations(
    forest: Forest, axioms: Tensor, build: Build
) -> list[list[tuple[Any, float]]]:
    """What each input's goals make, with their scores and best first, if each item has one edge."""
    scores = best(forest, axioms).scores.tolist()
    made: list[Any] = [(), *forest.axioms.tolist()]
    ranked: list[list[tuple[Any, float]]] = [[] for _ in range(forest.nodes - forest.roots.start)]
    edges = (
        c[len(axioms) :].tolist() for c in (forest.heads, forest.left, forest.right, forest.terms)
    )
    roots, unread = forest.roots.start, Item(forest.items.layout, ())
    for head, left, right, term in zip(*edges, strict=True):
        if head < roots:
            made.append(build(unread, made[term] if term else None, made[left], made[right]))
        else:
            ranked[head - roots].append((made[left], scores[left]))
    return [sorted(found, key=lambda pair: -pair[1]) for found in ranked]


def _whole(parts: list[list[Translation]]) -> list[Translation]:
    """An input that was cut has one translation, made of the best of each part."""
    if len(parts) == 1:
        return parts[0]
    return [concatenate([found[0] for found in parts])] if all(parts) else []


def _warn(message: str) -> None:
    warnings.warn(message, TensorParseWarning, stacklevel=3)


def _length(component: list[str] | Lattice | None) -> int:
    return len(component.arcs if isinstance(component, Lattice) else component or ())


def _batches(lengths: list[int]) -> Iterator[list[int]]:
    """Positions of inputs of like length, since a batch takes as many steps as its longest."""
    batch: list[int] = []
    for b in sorted(range(len(lengths)), key=lengths.__getitem__):
        if batch and (len(batch) + 1) * (lengths[b] + 1) > _BATCH_WORDS:
            yield batch
            batch = []
        batch.append(b)
    if batch:
        yield batch
