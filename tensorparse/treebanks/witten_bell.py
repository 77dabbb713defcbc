"""Witten-Bell smoothing of what words change in a grammar's probabilities."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import torch
from jaxtyping import Float64, Int64
from torch import Tensor, nn

# Each different outcome that was seen in a context counts this often for backing off from it.
_BACKOFF_COUNT = 5.0


class Sighting(NamedTuple):
    """An outcome seen in a context, and the probability that it has without that context."""

    context: int
    outcome: int
    prior: float


class WittenBellRatios(nn.Module):
    """Pr(outcome | context) divided by the outcome's prior probability.

        ratio = boost[context, outcome] + backoff[context] × the ratio in a vaguer context

    `contexts` are those seen, in order. `pairs` are the keys `row × outcomes + outcome` of what was
    seen in the context of each row. Both end in a key above all others, whose entry stands for
    whatever was not seen.
    """

    contexts: Int64[Tensor, " contexts"]
    backoffs: Float64[Tensor, " contexts"]
    pairs: Int64[Tensor, " pairs"]
    boosts: Float64[Tensor, " pairs"]

    def __init__(
        self,
        outcomes: int,
        contexts: Int64[Tensor, " contexts"],
        backoffs: Float64[Tensor, " contexts"],
        pairs: Int64[Tensor, " pairs"],
        boosts: Float64[Tensor, " pairs"],
    ) -> None:
        super().__init__()
        self.outcomes = outcomes
        self.register_buffer("contexts", contexts)
        self.register_buffer("pairs", pairs)
        self.register_buffer("backoffs", backoffs)
        self.register_buffer("boosts", boosts)

    def forward(
        self,
        contexts: Int64[Tensor, " events"],
        outcomes: Int64[Tensor, " events"],
        vaguer: Float64[Tensor, " events"] | float = 1.0,
    ) -> Float64[Tensor, " events"]:
        rows = _position_or_last(self.contexts, contexts)
        pairs = _position_or_last(self.pairs, rows * self.outcomes + outcomes)
        return self.boosts.index_select(0, pairs) + self.backoffs.index_select(0, rows) * vaguer


def witten_bell_tables(sightings: Iterable[Sighting], outcomes: int) -> dict[str, Tensor]:
    """The tensors of `WittenBellRatios`, by name, for outcomes that are below `outcomes`."""
    seen: defaultdict[int, Counter[tuple[int, float]]] = defaultdict(Counter)
    for context, outcome, prior in sightings:
        seen[context][outcome, prior] += 1
    contexts = sorted(seen)
    backoffs, pairs, boosts = [], [], []
    for row, context in enumerate(contexts):
        reserved = _BACKOFF_COUNT * len(seen[context])
        total = seen[context].total() + reserved
        backoffs.append(reserved / total)
        for (outcome, prior), count in sorted(seen[context].items()):
            pairs.append(row * outcomes + outcome)
            boosts.append(count / total / prior)
    beyond = torch.iinfo(torch.int64).max
    return {
        "contexts": torch.tensor([*contexts, beyond], device="cpu"),
        "backoffs": torch.tensor([*backoffs, 1], dtype=torch.float64, device="cpu"),
        "pairs": torch.tensor([*pairs, beyond], device="cpu"),
        "boosts": torch.tensor([*boosts, 0], dtype=torch.float64, device="cpu"),
    }


def _position_or_last(
    keys: Int64[Tensor, " keys"], wanted: Int64[Tensor, " events"]
) -> Int64[Tensor, " events"]:
    places = torch.searchsorted(keys, wanted)
    return places.masked_fill_(keys.index_select(0, places) != wanted, len(keys) - 1)
