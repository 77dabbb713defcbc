"""The trained networks of one direction, and translation with them.

The production scorer gives the search one more feature. The model of the output then scores the
best translations that the search found, and a second set of weights ranks those again.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import torch
from jaxtyping import Float
from torch import Tensor, nn

from tensorparse.decoding.cube_search import DEFAULT_BEAM
from tensorparse.decoding.decoder import Decoder
from tensorparse.decoding.translation import Translation
from tensorparse.errors import InputError
from tensorparse.ngrams.language_model import LanguageModel
from tensorparse.runtime.batching import chunks, map_in_batches
from tensorparse.runtime.progress import progress_bar
from tensorparse.tensors.arguments import whole_number
from tensorparse.translation.model import TranslationModel
from tensorparse.translation.neural.anchoring import Anchoring, ProductionsInContext
from tensorparse.translation.neural.output_model import OutputModel

#: The names of the two features.
PRODUCTION_FEATURE, OUTPUT_FEATURE = "NeuralProduction", "NeuralOutput"
#: The model of the output scores at least so many translations of each input.
CANDIDATES = 100
#: The networks neither learn from a longer sentence nor translate one.
MOST_WORDS = 100
#: Stands between the words of two output components.
SEPARATOR = "|||"
#: The most input words that are searched at once, and the most output words that are scored.
_BATCH_WORDS, _SCORED_WORDS = 600, 20_000
#: The candidates of so many inputs are in memory together.
_LISTS_AT_ONCE = 256


@dataclass(frozen=True, eq=False, repr=False)
class Networks:
    """For translating from one component. Both networks are in evaluation mode."""

    scorer: nn.Module
    output_model: OutputModel
    search_weights: dict[str, float]
    final_weights: dict[str, float]

    def translate(
        self,
        model: TranslationModel,
        component: int,
        sentences: Sequence[list[str]],
        k: int,
        beam: int,
        trees: bool,
        progress: bool,
    ) -> list[list[Translation]]:
        """The `k` best translations of each sentence under `final_weights`."""
        k = whole_number("k", k, least=1, most=10**12)
        anchoring = anchoring_for(model, component, sentences)
        language_models, found = model.output_models((component,)), []
        with progress_bar(progress, "translating", len(sentences), "lines") as bar:
            for part in chunks(sentences, _LISTS_AT_ONCE):
                lists = self.search(
                    anchoring, language_models, part, max(k, CANDIDATES), beam, trees
                )
                found += [best[:k] for best in self.rescore(part, lists)]
                bar.update(len(part))
        return found

    @torch.no_grad()
    def search(
        self,
        anchoring: Anchoring,
        language_models: Mapping[int, LanguageModel],
        sentences: Sequence[Sequence[str]],
        k: int,
        beam: int = DEFAULT_BEAM,
        trees: bool = False,
    ) -> list[list[Translation]]:
        """The `k` best translations of each sentence under `search_weights`."""

        def search_batch(batch: list[Sequence[str]]) -> list[list[Translation]]:
            anchored = anchoring.anchor(batch)
            grammar = anchored.grammar
            assert grammar.features is not None
            scores = production_scores(self.scorer, anchored.productions)
            scores = nn.functional.pad(scores, (0, len(grammar) - len(scores)))
            grammar.features = grammar.features.with_column(PRODUCTION_FEATURE, scores)
            grammar.feature_weights = self.search_weights
            grammar.log_weights.copy_(grammar.features.dot(self.search_weights))
            decoder = Decoder(grammar, language_models, self.search_weights, beam)
            return [
                [replace(one, tree=anchored.restore(one.tree)) if one.tree else one for one in best]
                for best in decoder.translate(anchored.inputs, k, trees=trees)
            ]

        return map_in_batches(
            search_batch,
            sentences,
            [1 + len(sentence) for sentence in sentences],
            budget=_BATCH_WORDS,
            side_by_side=anchoring.grammar.log_weights.device,
        )

    @torch.no_grad()
    def rescore(
        self, sentences: Sequence[Sequence[str]], lists: Sequence[Sequence[Translation]]
    ) -> list[list[Translation]]:
        """The same translations with one more feature, scored and ranked by `final_weights`."""

        def rescore_batch(lines: list[int]) -> list[list[Translation]]:
            candidates = [[joined(one.outputs) for one in lists[line]] for line in lines]
            if not any(candidates):
                return [[] for _ in lines]
            inputs = [sentences[line] for line in lines]
            log_probs = iter(self.output_model.log_probs(inputs, candidates).tolist())
            rescored = [[self._final(one, next(log_probs)) for one in lists[n]] for n in lines]
            return [sorted(own, key=lambda one: -one.score) for own in rescored]

        return map_in_batches(
            rescore_batch,
            range(len(lists)),
            [(1 + len(words)) * len(own) for words, own in zip(sentences, lists, strict=True)],
            budget=_SCORED_WORDS,
            side_by_side=self.output_model.vectors.table.device,
        )

    def _final(self, translation: Translation, log_prob: float) -> Translation:
        features = translation.features | {OUTPUT_FEATURE: log_prob}
        score = sum(self.final_weights.get(name, 0.0) * value for name, value in features.items())
        tree = translation.tree and replace(translation.tree, score=score)
        return Translation(translation.outputs, score, features, tree)


def anchoring_for(
    model: TranslationModel, component: int, sentences: Sequence[list[str]]
) -> Anchoring:
    """The model's productions that can apply to some sentences, ready to be anchored in them."""
    components = range(model.fragments.components)
    rows = [tuple(words if d == component else None for d in components) for words in sentences]
    return Anchoring(model.grammar(rows), component)


def production_scores(
    scorer: nn.Module, productions: ProductionsInContext
) -> Float[Tensor, " productions"]:
    """What a network gives, which may be a user's own, after a check."""
    scores = scorer(productions)
    if not isinstance(scores, Tensor) or scores.shape != (len(productions),):
        found = (
            f"the shape {list(scores.shape)}" if isinstance(scores, Tensor) else f"{scores!r:.60}"
        )
        raise InputError(
            f"the network must give a vector of {len(productions)} scores, one for each "
            f"production, not {found}"
        )
    if not bool(scores.isfinite().all()):
        raise InputError("the network gave a score that is not finite")
    return scores.float()


def joined(outputs: Sequence[Sequence[str]]) -> list[str]:
    """The words of all output components, as the one sentence that the networks take them for."""
    return list(chain(*([SEPARATOR, *words] for words in outputs)))[1:]
