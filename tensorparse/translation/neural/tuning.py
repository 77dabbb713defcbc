"""The two sets of weights that go with the networks, tuned on the development set."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from tensorparse.decoding.translation import Translation
from tensorparse.runtime.numbered_text import TokenRow
from tensorparse.runtime.processes import gather, shard
from tensorparse.translation.bleu import COUNTS, bleu_counts, log_bleu
from tensorparse.translation.model import TranslationModel
from tensorparse.translation.neural.networks import (
    CANDIDATES,
    OUTPUT_FEATURE,
    PRODUCTION_FEATURE,
    Networks,
    anchoring_for,
)
from tensorparse.translation.tuning import MergedLists

_INITIAL_PRODUCTION_WEIGHT = 0.3
_INITIAL_OUTPUT_WEIGHTS = 0.3, 0.8, 2.0
_MOST_SEARCH_PASSES = 2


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

    def tune_search(self, networks: Networks, plain: Mapping[str, float], passes: int) -> Networks:
        """The networks with `search_weights`, which start from the `plain` model's."""
        initial = {**plain, PRODUCTION_FEATURE: _INITIAL_PRODUCTION_WEIGHT}
        merged, weights = MergedLists(self.size, self.outputs), initial
        for _ in range(min(passes, _MOST_SEARCH_PASSES)):
            lists = self._search(replace(networks, search_weights=weights))
            merged.add(self._all_rows(lists, list(initial)))
            weights = _named(initial, merged.tune(_vector(initial), _vector(weights)))
        return replace(networks, search_weights=weights)

    def tune_final(self, networks: Networks) -> tuple[Networks, float]:
        """The networks with `final_weights`, and the BLEU that those give.

        Tuning stays near where it starts, and how good the output model is depends on the amount
        of text. So it starts from several weights of that model, and the best result is kept.
        """
        names = [*networks.search_weights, OUTPUT_FEATURE]
        rows = self._all_rows(networks.rescore(self.sentences, self._search(networks)), names)
        merged, results = MergedLists(self.size, self.outputs), []
        merged.add(rows)
        for weight in _INITIAL_OUTPUT_WEIGHTS:
            initial = _vector(networks.search_weights | {OUTPUT_FEATURE: weight})
            weights = merged.tune(initial, merged.tune(initial, initial))
            results.append((self._bleu(rows, weights), weights))
        bleu, weights = max(results, key=lambda result: result[0])
        return replace(networks, final_weights=_named(names, weights)), bleu

    def _search(self, networks: Networks) -> list[list[Translation]]:
        return networks.search(self.anchoring, self.language_models, self.sentences, CANDIDATES)

    def _bleu(
        self, rows: Sequence[Float[Tensor, "candidate column"]], weights: Float[Tensor, " feature"]
    ) -> float:
        """That of each list's best candidate under these weights."""
        counts = self.outputs * COUNTS
        best = [own[(own[:, counts:] @ weights).argmax(), :counts] for own in rows if len(own)]
        total = sum(best, weights.new_zeros(counts))
        return 100 * log_bleu(total.view(self.outputs, COUNTS)).exp().item()

    def _all_rows(
        self, lists: Sequence[Sequence[Translation]], names: Sequence[str]
    ) -> list[Float[Tensor, "candidate column"]]:
        """`_rows` for the lines of all processes, given this one's lists."""
        rows: dict[int, Tensor] = {}
        for share in gather(dict(zip(self.lines, self._rows(lists, names), strict=True))):
            rows |= share
        return [rows[line] for line in range(self.size)]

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


def _vector(weights: Mapping[str, float]) -> Float[Tensor, " feature"]:
    return torch.tensor(list(weights.values()), dtype=torch.float32, device="cpu")


def _named(names: Iterable[str], weights: Float[Tensor, " feature"]) -> dict[str, float]:
    """All processes go on from the first one's weights, however their own are rounded."""
    values = [round(weight, 6) for weight in gather(weights.tolist())[0]]
    return dict(zip(names, values, strict=True))
