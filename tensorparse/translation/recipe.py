"""The paper's recipe from parallel text to a tuned model, one resumable step after another."""

import re
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from tensorparse.alignment.hierarchical.aligner import HierarchicalAligner
from tensorparse.alignment.words.pivot import PivotAligner
from tensorparse.errors import InputError
from tensorparse.formats.preprocessing import Preprocessing
from tensorparse.ngrams.language_model import LanguageModel
from tensorparse.runtime.checkpoints import Checkpoint, fingerprint
from tensorparse.runtime.progress import progress_bar
from tensorparse.structures.multitree import Multitree
from tensorparse.translation.extraction.distant_links import link_companions
from tensorparse.translation.extraction.fragments import Brackets, Fragments, brackets_of
from tensorparse.translation.extraction.multiforest import Limits
from tensorparse.translation.extraction.multitext import Multitext
from tensorparse.translation.model import Direction, Model
from tensorparse.translation.tuning import Candidates
from tensorparse.treebanks.lexicalized import LexicalizedPCFG

Corpus = Sequence[tuple[list[str], ...]]

#: Each decoding pass of tuning adds this many translations of each sentence to its list.
K_BEST = 100
_TUNING_BEAM = 150
_TREES_AT_ONCE = 500
_STEP_FILE = re.compile(r"\.?(aligner|links|brackets|fragments|tuning)-[0-9a-f]{16}\..*")


@dataclass(frozen=True)
class Recipe:
    """Runs the steps. Each keeps its result in `checkpoints`, in a file named for all that the
    result depends on, so a later run takes up whatever still applies to it."""

    device: torch.device
    checkpoints: Path | None
    progress: bool
    report: Callable[[str], object]

    def train(
        self,
        corpus: Corpus,
        preprocessing: Preprocessing,
        treebank: Sequence[Multitree] | None,
        iterations: int,
        order: int,
    ) -> tuple[Model, str]:
        """A model with its initial weights, and a name for what it was made of."""
        limits, text = Limits(), fingerprint(corpus)
        counted = fingerprint([text, limits, iterations, *(treebank or ())])
        began: float | None = time.monotonic()
        training = self._checkpoint("aligner", text).path
        aligner = PivotAligner.train(
            corpus, device=self.device, progress=self.progress, checkpoint=training
        )
        self._done(f"T1: word-to-word models from {len(corpus):,} lines", began)

        saved = self._checkpoint("fragments", counted)
        if (state := saved.load(self.device)) is None:
            multitext = Multitext.encode(corpus, self._links(aligner, corpus, text), self.device)
            multitext = link_companions(multitext)
            brackets = None if treebank is None else self._brackets(aligner, corpus, text, treebank)
            began = time.monotonic()
            fragments = Fragments.count(
                multitext, limits, iterations=iterations, brackets=brackets, progress=self.progress
            )
            saved.save((fragments.vocabulary, fragments.columns))
        else:
            fragments, began = Fragments(*state), None
        self._done(f"T4{', T5' if iterations else ''}: {len(fragments):,} fragments", began)

        models, began = [], time.monotonic()
        if order:
            for column in zip(*corpus, strict=True):
                models.append(LanguageModel.train(filter(None, column), order, self.device))
            self._done(f"{order}-gram language models", began)
        model = Model(preprocessing, aligner, limits, fragments, models, {})
        return model, fingerprint([counted, order])

    def tune(
        self, model: Model, name: str, dev: Corpus, direction: Direction, passes: int
    ) -> Model:
        """The model with weights for one more direction. `name` is the one that `train` gave."""
        rows = [tuple(x if d in direction else None for d, x in enumerate(row)) for row in dev]
        references = [[x for d, x in enumerate(row) if d not in direction] for row in dev]
        grammar = model.grammar(rows)
        assert grammar.feature_weights is not None
        names = list(grammar.feature_weights)
        initial = torch.tensor(list(grammar.feature_weights.values()), device="cpu")
        candidates, weights, scores = Candidates(references), initial, []
        saved = self._checkpoint("tuning", fingerprint([name, direction, initial, *dev]))
        if (state := saved.load()) is not None:
            candidates.rows, history, scores = state
        else:
            history = [initial]

        for number in range(passes):
            began = None
            if number == len(scores):
                began, weights = time.monotonic(), history[-1]
                named = dict(zip(names, weights.tolist(), strict=True))
                decoder = model.decoder(grammar, direction, named, _TUNING_BEAM)
                lists = decoder.translate(rows, k=K_BEST, progress=self.progress)
                scores.append(
                    candidates.add(
                        [(t.outputs, [t.features.get(name, 0.0) for name in names]) for t in best]
                        for best in lists
                    )
                )
                history.append(candidates.tune(initial, weights))
                saved.save((candidates.rows, history, scores))
            inputs = "+".join(str(d + 1) for d in direction)
            title = f"tuning from component {inputs}, pass {number + 1} of {passes}"
            self._done(f"{title}: BLEU {scores[number]:.1f} on the development set", began)
        tuned = {name: round(w, 6) for name, w in zip(names, history[passes].tolist(), strict=True)}
        return replace(model, weights=model.weights | {direction: tuned})

    def _links(self, aligner: PivotAligner, corpus: Corpus, text: str) -> list[Any]:
        columns = []
        for component, pair_aligner in aligner.aligners.items():
            saved, began = self._checkpoint("links", fingerprint([text, component])), None
            if (links := saved.load()) is None:
                began, pairs = time.monotonic(), ((row[0], row[component]) for row in corpus)
                found = pair_aligner.align(pairs, progress=self.progress)
                sizes = torch.tensor([len(line) for line in found], device="cpu")
                links = sizes.new_tensor([link for line in found for link in line]), sizes
                saved.save(links)
            if not len(links[0]):
                raise InputError(f"no word of component {component + 1} could be linked")
            self._done(f"T3: {len(links[0]):,} links to component {component + 1}", began)
            lines = links[0].split(links[1].tolist())
            columns.append([[*map(tuple, line.tolist())] for line in lines])
        return columns

    def _brackets(
        self, words: PivotAligner, corpus: Corpus, text: str, treebank: Sequence[Multitree]
    ) -> list[Brackets]:
        began = time.monotonic()
        aligner = HierarchicalAligner(words, LexicalizedPCFG.from_trees(treebank).to(self.device))
        self._done(f"T2: a lexicalized grammar from {len(treebank):,} trees", began)
        brackets, began = [], time.monotonic()
        name = fingerprint([text, *treebank])
        with progress_bar(self.progress, "multitrees", len(corpus), "lines") as bar:
            for start in range(0, len(corpus), _TREES_AT_ONCE):
                saved = self._checkpoint("brackets", fingerprint([name, start]))
                if (found := saved.load()) is None:
                    trees = aligner.multitrees(corpus[start : start + _TREES_AT_ONCE])
                    saved.save(found := [brackets_of(tree) for tree in trees])
                brackets += found
                bar.update(len(found))
        self._done(
            f"T3: multitrees for {sum(map(bool, brackets)):,} of {len(corpus):,} lines", began
        )
        return brackets

    def _checkpoint(self, step: str, name: str) -> Checkpoint:
        if self.checkpoints is None:
            return Checkpoint(None, {})
        self.checkpoints.mkdir(parents=True, exist_ok=True)
        return Checkpoint(self.checkpoints / f"{step}-{name}.safetensors", {"step": step})

    def _done(self, what: str, began: float | None) -> None:
        took = "from a checkpoint" if began is None else f"{time.monotonic() - began:.1f} s"
        self.report(f"{what} ({took})")


def remove_checkpoints(folder: Path) -> None:
    """Remove what the recipe wrote there, and the folder if it holds nothing else."""
    for file in folder.iterdir():
        if _STEP_FILE.fullmatch(file.name):
            file.unlink()
    if not any(folder.iterdir()):
        folder.rmdir()
