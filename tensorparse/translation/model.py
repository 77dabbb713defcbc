"""The parts of a trained translation model."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from tensorparse.alignment.words.pivot import PivotAligner
from tensorparse.decoding.decoder import Decoder
from tensorparse.formats.preprocessing import Preprocessing
from tensorparse.grammar.grammar import Grammar
from tensorparse.ngrams.language_model import LanguageModel
from tensorparse.ngrams.stored_model import StoredLanguageModel
from tensorparse.runtime.threads import map_in_threads
from tensorparse.structures.lattice import Lattice
from tensorparse.translation.extraction.features import initial_weight
from tensorparse.translation.extraction.fragments import Fragments
from tensorparse.translation.extraction.multiforest import Limits
from tensorparse.translation.extraction.rules import grammar_for
from tensorparse.translation.syntactic.decoding_grammar import LabelBeam, syntactic_grammar
from tensorparse.translation.syntactic.productions import LabelledProductions

#: The components that are inputs, in rising order. All the others are outputs.
Direction = tuple[int, ...]
#: The words of each input component, and None for each output.
InputRow = tuple[list[str] | Lattice | None, ...]


@dataclass(frozen=True, eq=False, repr=False)
class TranslationModel:
    """What a `Translator` holds."""

    preprocessing: Preprocessing
    aligner: PivotAligner
    limits: Limits
    fragments: Fragments
    language_models: Sequence[StoredLanguageModel]
    """One for each component, or none at all."""
    weights: dict[Direction, dict[str, float]]
    """A direction that is missing here uses the initial weights."""
    device: torch.device
    """Where the grammars and the language models are. The fragments are on the CPU, or on disk."""
    productions: LabelledProductions | None = None
    """Those of a syntactic model, whose `fragments` are only what it backs off to."""

    def grammar(self, rows: Sequence[InputRow]) -> Grammar:
        """The productions that can apply to some rows of one direction, with all its weights."""
        direction = direction_of(rows[0])
        sources = {d: [source for row in rows if (source := row[d])] for d in direction}
        grammar = grammar_for(self.fragments, sources, self.limits.symbols)
        if self.productions is not None:
            (component,) = direction
            grammar = syntactic_grammar(self.productions, grammar, component, sources[component])
        assert grammar.features is not None
        names = [*grammar.features.names, *self._decoder_features(direction)]
        weights = {name: initial_weight(name, bool(self.language_models)) for name in names}
        weights |= self.weights.get(direction, {})
        grammar.feature_weights = weights
        with torch.no_grad():
            grammar.log_weights.copy_(grammar.features.dot(weights))
        return grammar.to(self.device)

    def grammar_to_decode(self, rows: Sequence[InputRow]) -> Grammar:
        """`grammar`, while another thread makes the outputs' language models ready."""

        def read_language_models() -> object:
            models = self.output_models(direction_of(rows[0])).values()
            return [model.boundary_words for model in models]

        steps: list[Callable[[], Any]] = [lambda: self.grammar(rows), read_language_models]
        grammar, _ = map_in_threads(lambda step: step(), steps, self.device)
        return grammar

    def decoder(
        self, grammar: Grammar, direction: Direction, weights: dict[str, float], beam: int
    ) -> Decoder:
        """A decoder with the language models of the outputs, which are the only ones read."""
        pruning = [] if self.productions is None else [LabelBeam()]
        return Decoder(grammar, self.output_models(direction), weights, beam, pruning=pruning)

    def output_models(self, direction: Direction) -> dict[int, LanguageModel]:
        """The language model of each output, which is read when it is first asked for."""
        stored = enumerate(self.language_models)
        return {d: own.model for d, own in stored if d not in direction}

    def _decoder_features(self, direction: Direction) -> Iterable[str]:
        of_model = ["LanguageModel", "LanguageModel_OOV"] if self.language_models else []
        for d in range(self.fragments.components):
            if d not in direction:
                suffix = "" if d == 1 else f"_{d}"
                yield from (name + suffix for name in [*of_model, "WordPenalty"])


def direction_of(row: InputRow) -> Direction:
    return tuple(d for d, source in enumerate(row) if source is not None)
