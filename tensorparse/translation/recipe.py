"""The paper's recipe from parallel text to a tuned model, one resumable step after another.

In a group, every process runs the recipe on the whole text. They share the work of each step, and
all end with the same model.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch

from tensorparse.alignment.hierarchical.aligner import HierarchicalAligner
from tensorparse.alignment.words.aligner import Aligner
from tensorparse.alignment.words.bitext import Bitext
from tensorparse.alignment.words.linking import Linker
from tensorparse.alignment.words.pivot import PivotAligner
from tensorparse.errors import InputError
from tensorparse.formats.disk_columns import ColumnWriter, open_columns, write_columns
from tensorparse.formats.links import GoldLinks
from tensorparse.formats.preprocessing import Preprocessing
from tensorparse.formats.tensor_files import fingerprint
from tensorparse.ngrams.kneser_ney import estimate_columns
from tensorparse.ngrams.stored_model import StoredLanguageModel
from tensorparse.runtime.numbered_text import NumberedText, TokenRow
from tensorparse.runtime.processes import gather, is_first_process, map_shared, shard, wait_for_all
from tensorparse.runtime.progress import progress_bar
from tensorparse.structures.multitree import Multitree
from tensorparse.translation.extraction.counting import FragmentCounter
from tensorparse.translation.extraction.fragments import Fragments
from tensorparse.translation.extraction.linked_text import LinkColumns, LinkedText
from tensorparse.translation.extraction.multiforest import Brackets, Limits, brackets_of
from tensorparse.translation.model import Direction, TranslationModel
from tensorparse.translation.steps import StepFiles
from tensorparse.translation.syntactic.decoding_grammar import BACK_OFF_LIMITS
from tensorparse.translation.syntactic.training import train_productions
from tensorparse.translation.tuning import MergedLists
from tensorparse.translation.tuning_decoder import TuningDecoder
from tensorparse.treebanks.lexicalized import LexicalizedPCFG

_TREES_AT_ONCE = 500
#: Of Model 1, the HMM and the ITG. T3 parses every pair, and doing so in T1 too gains nothing.
_ALIGNER_PASSES = 2, 4, 0


@dataclass(frozen=True)
class Recipe:
    """Runs the steps, and reports each. A `name` is a fingerprint of a step's inputs."""

    device: torch.device
    files: StepFiles
    progress: bool
    report: Callable[[str], object]

    def train(
        self,
        text: NumberedText,
        preprocessing: Preprocessing,
        treebank: Sequence[Multitree] | None,
        iterations: int,
        order: int,
        fan_out: int = 1,
        gold: Sequence[GoldLinks] | None = None,
        seed: int = 0,
        syntactic: bool = False,
    ) -> tuple[TranslationModel, str]:
        """A model with its initial weights, and a name for what it was made of."""
        limits, text_name = BACK_OFF_LIMITS if syntactic else Limits(), fingerprint(text)
        aligner, linked_name = self._aligner(text, text_name, gold, seed)
        name = fingerprint([linked_name, limits, iterations, *(treebank or ())])
        if fan_out > 1:
            name = fingerprint([name, "fan-out", fan_out])

        linked_text = cache(partial(self._linked_text, aligner, text, linked_name))
        productions, step = None, "T4, T5" if iterations else "T4"
        if syntactic and treebank is not None:
            productions = train_productions(
                aligner, linked_text(), treebank, iterations, self.files, self.progress, self._done
            )
            # The fragments are then only what the productions back off to.
            treebank, iterations, step = None, 0, "back-off"

        began = None
        if (fragments := self._saved_fragments(name)) is None:
            corpus, brackets = linked_text(), None
            if treebank is not None:
                brackets = self._brackets(aligner, text, linked_name, treebank)
            began = time.monotonic()
            with self.files.scratch(name) as scratch:
                counter = FragmentCounter(corpus, limits, scratch, brackets, self.progress, fan_out)
                count = partial(counter.count, iterations)
                path = self.files.save_columns("fragment-columns", name, count, corpus.vocabulary)
            fragments = Fragments.open(corpus.vocabulary, path)
        self._done(f"{step}: {len(fragments):,} fragments", began)

        models = self._language_models(text, text_name, order) if order else []
        model = TranslationModel(
            preprocessing, aligner, limits, fragments, models, {}, self.device, productions
        )
        return model, fingerprint([name, order])

    def tune(
        self,
        model: TranslationModel,
        name: str,
        dev: Sequence[TokenRow],
        direction: Direction,
        passes: int,
    ) -> TranslationModel:
        """The model with weights for one more direction. `name` is the one that `train` gave."""
        began: float | None = time.monotonic()
        decoder = TuningDecoder(model, dev, direction, self.progress)
        initial, lists = decoder.initial_weights, MergedLists(len(dev), decoder.outputs)
        saved = self.files.checkpoint("tuning", fingerprint([name, direction, initial, *dev]))
        history, scores = [initial], []
        if (state := saved.load()) is not None:
            lists.rows, history, scores = state

        inputs = "+".join(str(d + 1) for d in direction)
        for number in range(passes):
            if number < len(scores):
                began = None
            else:
                scores.append(lists.add(decoder.candidates(history[-1])))
                # All go on from the first process's weights, however their own are rounded.
                history.append(gather(lists.tune(initial, history[-1]))[0])
                saved.save((lists.rows, history, scores))
            title = f"tuning from component {inputs}, pass {number + 1} of {passes}"
            self._done(f"{title}: BLEU {scores[number]:.1f} on the development set", began)
            began = time.monotonic()
        weights = [round(weight, 6) for weight in history[passes].tolist()]
        tuned = dict(zip(decoder.feature_names, weights, strict=True))
        return replace(model, weights=model.weights | {direction: tuned})

    def _aligner(
        self, text: NumberedText, text_name: str, gold: Sequence[GoldLinks] | None, seed: int
    ) -> tuple[PivotAligner, str]:
        """T1, and the name of all that the links depend on."""
        began = time.monotonic()
        aligner = self._word_models(text, text_name)
        self._done(f"T1: word-to-word models from {len(text):,} lines", began)
        if gold is None:
            return aligner, text_name
        began = time.monotonic()
        aligner = aligner.supervised(text, gold, seed=seed, progress=self.progress)
        self._done("T1: a link network from the gold links", began)
        lines = ((sorted(line.sure), sorted(line.possible)) for line in gold)
        return aligner, fingerprint([text_name, seed, *lines])

    def _word_models(self, text: NumberedText, text_name: str) -> PivotAligner:
        name = fingerprint([text_name, _ALIGNER_PASSES])
        settings: dict[str, Any] = {"passes": _ALIGNER_PASSES}
        if any(gather(any(self.files.folder.glob(f"aligner-{text_name}.*")))):
            # Version 1 took the aligner's own default, and its run goes on as it began.
            name, settings = text_name, {}
        checkpoint = self.files.checkpoint("aligner", name).path
        return PivotAligner.train(
            text, device=self.device, progress=self.progress, checkpoint=checkpoint, **settings
        )

    def _saved_fragments(self, name: str) -> Fragments | None:
        if (saved := self.files.saved_columns("fragment-columns", name)) is not None:
            path, vocabulary = saved
            return Fragments.open(vocabulary, path)
        # Version 1 kept the whole table in the checkpoint.
        state = self.files.checkpoint("fragments", name).load()
        return None if state is None else Fragments.from_version_1(*state)

    def _linked_text(
        self, aligner: PivotAligner, text: NumberedText, linked_name: str
    ) -> LinkedText:
        links = [self._links(own, text, d, linked_name) for d, own in aligner.aligners.items()]
        return LinkedText(text, links, self.device)

    def _links(
        self, aligner: Aligner, text: NumberedText, component: int, linked_name: str
    ) -> LinkColumns:
        name, began = fingerprint([linked_name, component]), None
        if (saved := self.files.saved_columns("link-columns", name)) is not None:
            links = LinkColumns(**open_columns(saved[0]))
        elif (state := self.files.checkpoint("links", name).load()) is not None:
            # Version 1 kept all the links in the checkpoint.
            pairs, sizes = state
            links = LinkColumns(sizes, *pairs.view(-1, 2).unbind(1))
        else:
            began, bitext = time.monotonic(), Bitext(text.select([0, component]), self.device)
            linker = Linker(aligner.model, aligner.max_length, bitext, self.progress, shared=True)
            path = self.files.save_columns("link-columns", name, partial(self._write_links, linker))
            links = LinkColumns(**open_columns(path))
        if not len(links.sources):
            raise InputError(f"no word of component {component + 1} could be linked")
        self._done(f"T3: {len(links.sources):,} links to component {component + 1}", began)
        return links

    def _write_links(self, linker: Linker, path: Path) -> None:
        writers = {name: ColumnWriter(self.files.folder) for name in LinkColumns._fields}
        for found in linker.likely_links():
            if is_first_process():
                writers["sizes"].append(found.sizes)
                writers["sources"].append(found.links[:, 0].int())
                writers["targets"].append(found.links[:, 1].int())
        if is_first_process():
            write_columns(path, {name: writer.finish() for name, writer in writers.items()})

    def _brackets(
        self,
        words: PivotAligner,
        text: NumberedText,
        linked_name: str,
        treebank: Sequence[Multitree],
    ) -> list[Brackets]:
        began = time.monotonic()
        aligner = HierarchicalAligner(words, LexicalizedPCFG.from_trees(treebank).to(self.device))
        self._done(f"T2: a lexicalized grammar from {len(treebank):,} trees", began)

        def brackets_of_rows(rows: list[TokenRow]) -> list[Brackets]:
            return [brackets_of(tree) for tree in aligner.multitrees(rows)]

        brackets, began = [], time.monotonic()
        name = fingerprint([linked_name, *treebank])
        with progress_bar(self.progress, "multitrees", len(text), "lines") as bar:
            for start in range(0, len(text), _TREES_AT_ONCE):
                saved = self.files.checkpoint("brackets", fingerprint([name, start]))
                if (found := saved.load()) is None:
                    rows = text[start : start + _TREES_AT_ONCE]
                    found = map_shared(brackets_of_rows, rows, size=lambda row: len(row[0]))
                    saved.save(found)
                brackets += found
                bar.update(len(found))
        self._done(f"T3: multitrees for {sum(map(bool, brackets)):,} of {len(text):,} lines", began)
        return brackets

    def _language_models(
        self, text: NumberedText, text_name: str, order: int
    ) -> list[StoredLanguageModel]:
        """Each process estimates those of some components, and all open the files."""
        names = [fingerprint([text_name, d, order]) for d in range(text.components)]
        paths = [self.files.path("language-model", name) for name in names]
        missing = gather([d for d, path in enumerate(paths) if not path.exists()])[0]
        began = time.monotonic() if missing else None
        for component in shard(missing):
            columns = estimate_columns(text.select([component]), order, self.files.folder)
            StoredLanguageModel(columns, "the estimate", self.device).save(paths[component])
        wait_for_all()
        models = [StoredLanguageModel.open(path, self.device) for path in paths]
        self._done(f"{order}-gram language models", began)
        return models

    def _done(self, what: str, began: float | None) -> None:
        if is_first_process():
            took = "from a checkpoint" if began is None else f"{time.monotonic() - began:.1f} s"
            self.report(f"{what} ({took})")
