"""The decoding pass of tuning: from weights to a list of candidates for each dev sentence."""

from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from tensorparse.runtime.numbered_text import TokenRow
from tensorparse.runtime.processes import gather, shard
from tensorparse.translation.bleu import bleu_counts
from tensorparse.translation.model import Direction, TranslationModel

#: Each pass adds this many translations of each sentence to its list.
K_BEST = 100
_BEAM = 150


class TuningDecoder:
    """Each process holds the grammar for its share of the sentences, and translates those."""

    def __init__(
        self, model: TranslationModel, dev: Sequence[TokenRow], direction: Direction, progress: bool
    ) -> None:
        self.model, self.direction, self.progress = model, direction, progress
        self.outputs = len(dev[0]) - len(direction)
        self.size = len(dev)
        by_length = sorted(range(len(dev)), key=lambda line: sum(map(len, dev[line])))
        self.lines = list(shard(by_length))
        # A process with no share still needs a grammar, which names the features.
        rows = [dev[line] for line in self.lines] or [dev[0]]
        self.inputs = [
            tuple(words if d in direction else None for d, words in enumerate(row)) for row in rows
        ]
        self.references = [
            [words for d, words in enumerate(row) if d not in direction] for row in rows
        ]
        self.grammar = model.grammar_to_decode(self.inputs)
        weights = self.grammar.feature_weights or {}
        self.feature_names = list(weights)
        self.initial_weights = torch.tensor(list(weights.values()), device="cpu")

    def candidates(self, weights: Float[Tensor, " feature"]) -> list[Float[Tensor, "k column"]]:
        """For each sentence, its best translations in order, as rows for `MergedLists.add`."""
        found: dict[int, Tensor] = {}
        for share in gather(self._own_candidates(weights) if self.lines else {}):
            found |= share
        return [found[line] for line in range(self.size)]

    def _own_candidates(
        self, weights: Float[Tensor, " feature"]
    ) -> dict[int, Float[Tensor, "k column"]]:
        named = dict(zip(self.feature_names, weights.tolist(), strict=True))
        decoder = self.model.decoder(self.grammar, self.direction, named, _BEAM)
        lists = decoder.translate(self.inputs, k=K_BEST, progress=self.progress)
        columns = []
        for output in range(self.outputs):
            hypotheses = [[translation.outputs[output] for translation in best] for best in lists]
            references = [references[output] for references in self.references]
            columns.append(bleu_counts(hypotheses, references).float())
        features = [
            [translation.features.get(name, 0.0) for name in self.feature_names]
            for best in lists
            for translation in best
        ]
        columns.append(columns[0].new_tensor(features).view(-1, len(self.feature_names)))
        rows = torch.cat(columns, dim=1).split([len(best) for best in lists])
        return {line: own.clone() for line, own in zip(self.lines, rows, strict=True)}
