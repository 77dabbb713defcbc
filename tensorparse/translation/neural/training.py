"""The steps of `train --neural`, which follow those of the recipe and resume as they do."""

import copy
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import torch
from torch import nn

from tensorparse.errors import InputError
from tensorparse.formats.tensor_files import fingerprint
from tensorparse.runtime.checkpoints import Checkpoint
from tensorparse.runtime.numbered_text import NumberedText, TokenRow
from tensorparse.runtime.processes import gather, is_first_process, map_shared
from tensorparse.translation.model import TranslationModel
from tensorparse.translation.neural.gradient_descent import GradientDescent, seeded
from tensorparse.translation.neural.networks import (
    MOST_WORDS,
    Networks,
    joined,
)
from tensorparse.translation.neural.output_model import LinkedPair, OutputModel
from tensorparse.translation.neural.output_training import (
    OUTPUT_RATE,
    new_output_model,
    train_output_model,
)
from tensorparse.translation.neural.production_scorer import ProductionScorer
from tensorparse.translation.neural.production_training import (
    PRODUCTION_RATE,
    train_production_scorer,
)
from tensorparse.translation.neural.tuning import NetworkTuner
from tensorparse.translation.steps import StepFiles

DEFAULT_EPOCHS = 8
#: The networks' text is in memory, so of a longer one they get so many lines, evenly spaced.
MOST_LINES = 200_000


@dataclass(frozen=True)
class NetworkRecipe:
    """Trains the networks of a tuned model. `name` is a fingerprint of what that was made of."""

    model: TranslationModel
    name: str
    epochs: int
    passes: int
    seed: int
    files: StepFiles
    progress: bool
    report: Callable[[str], object]

    def train(
        self, text: NumberedText, dev: Sequence[TokenRow], component: int, own: nn.Module | None
    ) -> Networks:
        """The networks that translate from `component`. A copy of `own` scores the productions."""
        dev = [row for row in dev if len(row[component]) <= MOST_WORDS]
        if not dev:
            raise InputError(f"the networks need a line of at most {MOST_WORDS} words to tune on")
        began, pairs = time.monotonic(), linked_pairs(self.model, text, component)
        name = fingerprint([self.epochs, self.seed, *pairs])
        output_model = new_output_model(pairs, self.seed).to(self.model.device)
        descent = self._descent("output model", OUTPUT_RATE, name)
        ran = train_output_model(output_model, pairs, self.epochs, descent)
        self._done(f"a neural model of the output, from component {component + 1}", began, ran)

        began, scorer = time.monotonic(), self._new_scorer(output_model, own)
        name = fingerprint([name, self.name, component])
        if own is not None:
            name = fingerprint([name, scorer, *scorer.state_dict().values()])
        descent = self._descent("production scorer", PRODUCTION_RATE, name)
        ran = train_production_scorer(scorer, self.model, component, pairs, descent)
        self._done("T5 by gradient: a network that scores productions", began, ran)
        return self._tune(Networks(scorer, output_model, {}, {}), component, dev, name)

    def _new_scorer(self, output_model: OutputModel, own: nn.Module | None) -> nn.Module:
        if own is None:
            with torch.device("cpu"), seeded(torch.device("cpu"), self.seed, "production scorer"):
                return ProductionScorer(output_model).to(self.model.device)
        scorer = copy.deepcopy(own).cpu()
        # Each process may have drawn other weights for it.
        scorer.load_state_dict(gather(scorer.state_dict())[0])
        return scorer.to(self.model.device)

    def _tune(
        self, networks: Networks, component: int, dev: Sequence[TokenRow], name: str
    ) -> Networks:
        began, plain = time.monotonic(), self.model.weights[(component,)]
        checkpoint = self._checkpoint(fingerprint([name, plain, self.passes, *dev]))
        state = saved = checkpoint.load()
        if saved is None:
            tuner = NetworkTuner(self.model, component, dev)
            networks, bleu = tuner.tune_final(tuner.tune_search(networks, plain, self.passes))
            state = networks.search_weights, networks.final_weights, bleu
            checkpoint.save(state)
        search_weights, final_weights, bleu = state
        title = f"tuning with the networks: BLEU {bleu:.1f} on the development set"
        self._done(title, began, saved is None)
        return replace(networks, search_weights=search_weights, final_weights=final_weights)

    def _descent(self, title: str, rate: float, name: str) -> GradientDescent:
        return GradientDescent(title, rate, self.seed, self._checkpoint(name), self.progress)

    def _checkpoint(self, name: str) -> Checkpoint:
        return self.files.checkpoint("network", name)

    def _done(self, what: str, began: float, ran: bool) -> None:
        if is_first_process():
            took = f"{time.monotonic() - began:.1f} s" if ran else "from a checkpoint"
            self.report(f"{what} ({took})")


def linked_pairs(model: TranslationModel, text: NumberedText, component: int) -> list[LinkedPair]:
    """The lines that the networks learn from, with their links."""
    spaced = islice(text, 0, None, math.ceil(len(text) / MOST_LINES))
    rows = [row for row in spaced if max(map(len, row)) <= MOST_WORDS]
    if not rows:
        raise InputError(f"the networks need a line of at most {MOST_WORDS} words to train on")
    outputs, pairs = [d for d in range(text.components) if d != component], []
    for row, found in zip(rows, map_shared(model.aligner.align, rows), strict=True):
        links, start = [], 0
        for d in outputs:
            own = found[component, d] if component < d else map(reversed, found[d, component])
            links += [(i, start + j) for i, j in own]
            start += len(row[d]) + 1
        pairs.append(LinkedPair(row[component], joined([row[d] for d in outputs]), links))
    return pairs
