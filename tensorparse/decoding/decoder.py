"""The decoder: the search of Logic CTM, for any number of inputs, with k-best outputs."""

import copy
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain, islice

import torch
from jaxtyping import Float64
from torch import Tensor

from tensorparse.decoding.cube_search import DEFAULT_BEAM, SearchResult, checked_limit, cube_search
from tensorparse.decoding.hypotheses import Hypotheses, Hypothesis, build_production, word_penalties
from tensorparse.decoding.survivors import NO_ITEM
from tensorparse.decoding.translation import Translation, concatenate, cut
from tensorparse.decoding.weighted_models import feature_name, weigh_models
from tensorparse.deduction.inputs import Inputs, Multitext, TokenizedMultitext
from tensorparse.deduction.logics.logic_c import LogicCT
from tensorparse.deduction.pruning import SideCondition
from tensorparse.errors import ChartTooLarge, InputError, TensorParseWarning
from tensorparse.formats.feature_weights import (
    LATTICE_COST,
    checked_weights,
    reweighed,
    warn_of_unmatched,
    with_cdec_names,
)
from tensorparse.grammar.grammar import Grammar
from tensorparse.ngrams.language_model import LanguageModel
from tensorparse.parser.parser import Parser
from tensorparse.runtime.batching import map_in_batches
from tensorparse.runtime.progress import progress_bar
from tensorparse.sparse.ranking import Ranking
from tensorparse.structures.lattice import Lattice
from tensorparse.tensors.arguments import whole_number
from tensorparse.tensors.devices import require_float64

#: For each input, hypotheses with their scores, the best first.
RankedHypotheses = list[list[tuple[Hypothesis, float]]]

_BATCH_WORDS = 1100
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
    pruned. `pruning` is as for `Parser`, and applies before the language models do.
    """

    def __init__(
        self,
        grammar: Grammar,
        language_models: Mapping[int, LanguageModel] | None = None,
        weights: Mapping[str, float] | None = None,
        beam: int | None = DEFAULT_BEAM,
        *,
        pruning: Sequence[SideCondition] = (),
    ) -> None:
        if not isinstance(grammar, Grammar):
            raise InputError(f"grammar must be a Grammar, not a {type(grammar).__name__}")
        require_float64(grammar.log_weights.device, "translating")
        if isinstance(weights, Mapping):
            names = grammar.features.names if grammar.features else ()
            weights = with_cdec_names(checked_weights(weights), names)
            warn_of_unmatched(weights, names)
        #: The grammar, as it was given.
        self.grammar = grammar
        #: The most candidates that a cell scores, or None.
        self.beam = checked_limit("beam", beam)
        #: The side conditions of the first pass, which parses the inputs.
        self.pruning = pruning
        #: The weights of the features, or None if there are none.
        self.weights = grammar.feature_weights if weights is None else weights
        models = weigh_models(language_models, self.weights, grammar.log_weights.device)
        #: The model of each output component that has one.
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
        k = whole_number("k", k, least=1, most=10**12)
        given = Inputs(self.grammar, inputs)
        if given and len(given.components) == self.grammar.components:
            raise InputError("there is nothing to translate: give None for each output component")
        outputs = set(range(self.grammar.components)) - set(given.components)
        for component in self.language_models:
            if given and component not in outputs:
                raise InputError(f"component {component} has a language model, but is no output")
        parts = self._parts(given)
        texts = list(chain.from_iterable(parts))
        log_weights = self._log_weights(given.components)
        with progress_bar(progress, "translating", len(texts), "lines") as bar:
            translations = map_in_batches(
                lambda batch: self._search(batch, log_weights, k, trees),
                texts,
                [1 + sum(map(_length, text)) for text in texts],
                budget=_BATCH_WORDS,
                too_large=_no_translation,
                advance=bar.update,
                side_by_side=log_weights.device,
            )
        in_order = iter(translations)
        return [_whole(list(islice(in_order, len(own)))) for own in parts]

    def why_not(self, multitext: Multitext) -> str:
        """Why an input has no translation, in words that name any unknown ones."""
        try:
            return Parser(self._adjusted_grammar(), pruning=self.pruning)([multitext]).why_not(0)
        except ChartTooLarge as error:
            return str(error)

    def _parts(self, inputs: Inputs) -> list[list[TokenizedMultitext]]:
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
            log_weights = reweighed(log_weights, features, former, weights)
        for name, penalties in word_penalties(grammar, inputs).items():
            log_weights = log_weights + weights.get(name, 0.0) * penalties
        return log_weights

    def _search(
        self,
        texts: list[TokenizedMultitext],
        log_weights: Float64[Tensor, " productions"],
        k: int,
        trees: bool,
    ) -> list[list[Translation]]:
        parses = Parser(self._adjusted_grammar(), pruning=self.pruning)(texts, log_weights)
        forest, logic = parses.forest, parses.logic
        assert isinstance(logic, LogicCT)
        hypotheses = Hypotheses(logic, trees)
        ranked: RankedHypotheses = [[] for _ in texts]
        if not self.language_models:
            weights = logic.log_weights(forest.axiom_sentences, forest.axioms, parses.scores)
            ranking = Ranking(forest, weights, hypotheses.build, hypotheses.signature, k)
            for sentence, own in enumerate(ranked):
                best = islice(ranking(forest.roots.start + sentence), k)
                own += [(goal, score) for (goal,), score in best]
        elif len(forest.items):
            # This is Logic CTM with `keep=k`. Each survivor has one derivation, so it is read off.
            models = weigh_models(self.language_models, self.weights, logic.inputs.device)
            ranked = _read_off(cube_search(logic, forest, models, self.beam, k), hypotheses)
        goals = [goal for own in ranked for goal, _ in own]
        features = iter(hypotheses.features(goals, self.language_models))

        def translation(goal: Hypothesis, score: float) -> Translation:
            tree = goal.tree and replace(goal.tree, score=score)
            return Translation(hypotheses.words(goal), score, next(features), tree)

        return [[translation(goal, score) for goal, score in own] for own in ranked]

    def _adjusted_grammar(self) -> Grammar:
        """The grammar with these weights for lattice arcs, and a span limit if it has glue."""
        grammar = copy.copy(self.grammar)
        if self.weights is not None and self.weights != grammar.feature_weights:
            grammar.feature_weights = self.weights
            grammar.lattice_weight = self.weights.get(LATTICE_COST, float(grammar.features is None))
        if grammar.max_span is None and bool(grammar.glue.any()):
            grammar.max_span = _LONGEST_SPAN
        return grammar


def _read_off(result: SearchResult, hypotheses: Hypotheses) -> RankedHypotheses:
    """The hypothesis of each ending, if each item has one inference."""
    survivors, cells = result.survivors, result.cells
    found, endings = survivors.useful(), survivors.endings
    made: dict[int, Hypothesis] = {}
    for head, axiom, leaves, children in zip(
        found.head.tolist(),
        result.rules.axioms[found.rule].tolist(),
        cells.leaves[found.edge].tolist(),
        found.children.tolist(),
        strict=True,
    ):
        subtrees = [made[child] for child in children if child != NO_ITEM]
        (made[head],) = build_production(hypotheses.build, axiom, leaves, subtrees)

    ranked: RankedHypotheses = [[] for _ in range(len(hypotheses.inputs))]
    for sentence, item, leaf, score in zip(
        cells.sentences[survivors.cells[endings.item]].tolist(),
        endings.item.tolist(),
        endings.leaf.tolist(),
        (survivors.scores[endings.item] + endings.score).tolist(),
        strict=True,
    ):
        goal = hypotheses.with_bypass(made[item], ~leaf) if leaf else made[item]
        ranked[sentence].append((goal, score))
    return [sorted(own, key=lambda pair: -pair[1]) for own in ranked]


def _no_translation(text: TokenizedMultitext, error: ChartTooLarge) -> list[Translation]:
    _warn(f"an input has no translation: {error}")
    return []


def _whole(parts: list[list[Translation]]) -> list[Translation]:
    """An input that was cut has one translation, made of the best of each part."""
    if len(parts) == 1:
        return parts[0]
    return [concatenate([found[0] for found in parts])] if all(parts) else []


def _warn(message: str) -> None:
    warnings.warn(message, TensorParseWarning, stacklevel=3)


def _length(component: list[str] | Lattice | None) -> int:
    return len(component.arcs if isinstance(component, Lattice) else component or ())
