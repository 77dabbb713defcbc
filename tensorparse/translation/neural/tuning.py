"""The two sets of weights that go with the networks, tuned on the development set."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from tensorparse.decoding.translation import Translation
from tensorparse.runtime.numbered_text import TokenRow
from tensorparse.runtime.processes import gather, shard
from tensorparse.translation.bleu import bleu_counts
from tensorparse.translation.model import TranslationModel
from tensorparse.translation.neural.networks import (
    CANDIDATES,
    OUTPUT_FEATURE,
    PRODUCTION_FEATURE,
    Networks,
    anchoring_for,
)
from tensorparse.translation.tuning import MergedLists

INITIAL_WEIGHTS = {PRODUCTION_FEATURE: 0.3, OUTPUT_FEATURE: 0.7}
#: Each round of `MergedLists.tune` keeps near the one before, and rescoring needs no new lists.
_FINAL_ROUNDS = 3


class NetworkTuner:
    """Each process translates its share of the lines, and all get the same weights."""

    def __init__(self, model: TranslationModel, component: int, dev: Sequence[TokenRow]) -> None:
        self.size, self.outputs = len(dev), len(dev[0]) - 1
        self.lines = list(shard(sorted(range(len(dev)), key=lambda n: len(dev[n][component]))))
        rows = [dev[line] for line in self.lines]
        self.sentences = [row[component] for row in rows]
        self.references = [row[:component] + row[component + 1 :] for row in rows]
        self.anchoring = anchoring_for(model, component, self.sentences or [dev[0][component]])
        self.language_models = model.output_models((component,))

    def tune_search(self, networks: Networks) -> tuple[Networks, float]:
        """The networks with better `search_weights`, and the BLEU of those that they had."""
        weights, bleu = self._tuned(self._search(networks), networks.search_weights, rounds=1)
        return replace(networks, search_weights=weights), bleu

    def tune_final(self, networks: Networks) -> tuple[Networks, float]:
        """The networks with better `final_weights`, and the BLEU of those that they had."""
        lists = networks.rescore(self.sentences, self._search(networks))
        weights, bleu = self._tuned(lists, networks.final_weights, _FINAL_ROUNDS)
        return replace(networks, final_weights=weights), bleu

    def _search(self, networks: Networks) -> list[list[Translation]]:
        return networks.search(self.anchoring, self.language_models, self.sentences, CANDIDATES)

    def _tuned(
        self, lists: Sequence[Sequence[Translation]], start: Mapping[str, float], rounds: int
    ) -> tuple[dict[str, float], float]:
        rows: dict[int, Tensor] = {}
        for share in gather(dict(zip(self.lines, self._rows(lists, list(start)), strict=True))):
            rows |= share
        merged = MergedLists(self.size, self.outputs)
        bleu = merged.add([rows[line] for line in range(self.size)])
        weights = initial = torch.tensor(list(start.values()), device="cpu")
        for _ in range(rounds):
            weights = merged.tune(initial, weights)
        # All go on from the first process's weights, however their own are rounded.
        values = [round(weight, 6) for weight in gather(weights.tolist())[0]]
        return dict(zip(start, values, strict=True)), bleu

    def _rows(
        self, lists: Sequence[Sequence[Translation]], names: Sequence[str]
    ) -> list[Float[Tensor, "candidate column"]]:
        """Each list as `MergedLists.add` takes it."""
        if not lists:
            return []
        columns = []
        for output in range(self.outputs):
            hypotheses = [[one.outputs[output] for one in best] for best in lists]
            columns.append(
                bleu_counts(hypotheses, [own[output] for own in self.references]).float()
            )
        features = [
            [one.features.get(name, 0.0) for name in names] for best in lists for one in best
        ]
        columns.append(columns[0].new_tensor(features).view(-1, len(names)))
        return [own.clone() for own in torch.cat(columns, dim=1).split(list(map(len, lists)))]
