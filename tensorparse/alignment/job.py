"""What `tensorparse align` does with a text: read the files beside it, train, align and score."""

from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain, islice

import torch

from tensorparse.alignment.accuracy import accuracy
from tensorparse.alignment.corpus import AlignedLine, CorpusAligner
from tensorparse.alignment.hierarchical.aligner import HierarchicalAligner
from tensorparse.alignment.words.gold_links import (
    GoldFile,
    checked_gold,
    require_two_components,
)
from tensorparse.alignment.words.pivot import PivotAligner
from tensorparse.errors import InputError
from tensorparse.formats.atomic_files import replace_atomically, write_atomically
from tensorparse.formats.links import GoldLinks, WordLink, read_gold, read_links
from tensorparse.formats.treebank import read_treebank, read_trees_of
from tensorparse.runtime.numbered_text import NumberedText, TokenRow
from tensorparse.runtime.processes import is_first_process
from tensorparse.structures.multitree import Multitree
from tensorparse.treebanks.lexicalized import LexicalizedPCFG

_DEFAULT_MAX_LENGTH = 100

#: Closing it before its end leaves no file of trees.
AlignedLines = Generator[AlignedLine, None, None]


@dataclass(frozen=True)
class AlignOptions:
    """The command's options that bear on the work, under their own names. None is "not given"."""

    gold: str | None
    supervise: str | None
    seed: int | None
    gold_base: int | None
    generous: bool
    trees: str | None
    treebank: str | None
    given_trees: str | None
    given_links: str | None
    fan_out: int | None
    pivot: int | None
    max_length: int | None
    save: str | None
    load: str | None
    checkpoint: str | None
    skip_faulty_trees: bool
    encoding: str | None

    @property
    def hierarchical(self) -> bool:
        return self.treebank is not None or self.given_trees is not None

    @property
    def needs_whole_text(self) -> bool:
        """Whether all of the text must be read before its first line can be aligned."""
        files = self.gold, self.supervise, self.given_trees, self.given_links
        return not self.load or any(files)


class AlignJob:
    """One run. In a group, every process makes the same calls, and the first writes the files."""

    def __init__(self, options: AlignOptions, device: torch.device) -> None:
        self.options, self.device = options, device
        self.loaded = None if options.load is None else PivotAligner.load(options.load, device)
        if options.trees and self.loaded is not None and self.loaded.pivot:
            raise InputError(
                f"--trees needs the first component as the pivot, unlike in {options.load}"
            )
        #: What there is to say when the last line has been aligned.
        self.summary: list[str] = []

    def whole(self, rows: Iterable[TokenRow]) -> AlignedLines:
        """Read all of the text, train on it unless an aligner was loaded, and align it."""
        text = self._numbered(rows)
        # Everything that can be refused is read or opened before the training starts.
        self._check_components(text.components)
        supervision = self._read_supervision(text)
        gold = self._read_gold(text, supervision)
        given_links, given_trees = self._read_given_links(text), self._read_given_trees(text)
        grammar = self._read_grammar()

        def lines() -> Iterator[AlignedLine]:
            aligner = self._corpus_aligner(text, supervision, grammar, progress=True)
            yield from aligner.align(text, given_trees, given_links)

        return self._recorded(lines(), gold)

    def window_by_window(self, windows: Iterable[list[TokenRow]]) -> AlignedLines:
        """Align each window of lines with the loaded aligner, before the next one is read."""
        assert self.loaded is not None
        self._check_components(self.loaded.components)
        aligner = self._corpus_aligner(None, [], self._read_grammar(), progress=False)
        lines = chain.from_iterable(aligner.align(self._numbered(rows)) for rows in windows)
        return self._recorded(lines, {})

    def _numbered(self, rows: Iterable[TokenRow]) -> NumberedText:
        rows = iter(rows)
        first = list(islice(rows, 1))
        if not first:
            return NumberedText([], self.loaded.components if self.loaded else 2)
        if len(first[0]) > 1:
            return NumberedText(chain(first, rows), len(first[0]))
        return NumberedText(map(_blank_pair, chain(first, rows)), 2)

    def _check_components(self, components: int) -> None:
        options = self.options
        if options.gold or options.supervise or options.given_links:
            require_two_components(components)
        if components > 2 and options.trees and not options.hierarchical:
            raise InputError(
                "--trees for three or more components needs --treebank or --given-trees"
            )

    def _read_supervision(self, text: NumberedText) -> list[GoldLinks]:
        options = self.options
        if options.supervise is None:
            return []
        file = GoldFile(options.supervise, options.encoding, options.gold_base)
        return checked_gold(file, text.lengths.tolist())

    def _read_gold(self, text: NumberedText, supervision: list[GoldLinks]) -> dict[int, GoldLinks]:
        """The links of each line that is scored. A line that is trained on is not."""
        if not (path := self.options.gold):
            return {}
        base, lengths = self.options.gold_base, text.lengths.tolist()
        gold = read_gold(path, self.options.encoding, base=base, lengths=lengths)
        if not any(line.possible for line in gold):
            raise InputError(f"{path} holds no links")
        trained_on = {number for number, line in enumerate(supervision) if line.possible}
        scored = {number: line for number, line in enumerate(gold) if number not in trained_on}
        if not any(line.possible for line in scored.values()):
            raise InputError(
                f"{path} has links only for lines that --supervise trains on, which are not "
                f"scored; leave some of them out of {self.options.supervise}"
            )
        return scored

    def _read_given_links(self, text: NumberedText) -> list[list[WordLink]] | None:
        if not (path := self.options.given_links):
            return None
        base, lengths = self.options.gold_base, text.lengths.tolist()
        links = read_links(path, self.options.encoding, base=base, lengths=lengths)
        if len(links) != len(text):
            raise InputError(f"{path} has {len(links)} lines for {len(text)} pairs")
        return links

    def _read_given_trees(self, text: NumberedText) -> list[Multitree | None] | None:
        if not (path := self.options.given_trees):
            return None
        sentences, skip = [row[0] for row in text], self.options.skip_faulty_trees
        return read_trees_of(sentences, path, self.options.encoding, skip_faulty=skip)

    def _read_grammar(self) -> LexicalizedPCFG | None:
        if not (path := self.options.treebank):
            return None
        skip = self.options.skip_faulty_trees
        trees = read_treebank(path, self.options.encoding, relations=False, skip_faulty=skip)
        return LexicalizedPCFG.from_trees(trees).to(self.device)

    def _corpus_aligner(
        self,
        text: NumberedText | None,
        supervision: list[GoldLinks],
        grammar: LexicalizedPCFG | None,
        progress: bool,
    ) -> CorpusAligner:
        options = self.options
        with ExitStack() as files:
            # The file is opened first, so that a fault in its path is found before the training.
            draft = None
            if options.save and is_first_process():
                draft = files.enter_context(replace_atomically(options.save))
            words = self.loaded or self._train(text)
            if options.max_length is not None:
                for aligner in words.aligners.values():
                    aligner.max_length = options.max_length
            if text is not None and supervision:
                words = words.supervised(text, supervision, seed=options.seed or 0, progress=True)
            if draft is not None:
                words.save(draft)
        hierarchical = None
        if options.hierarchical:
            hierarchical = HierarchicalAligner(words, grammar, fan_out=options.fan_out or 1)
        return CorpusAligner(words, hierarchical, bool(options.trees), options.generous, progress)

    def _train(self, text: NumberedText | None) -> PivotAligner:
        max_length = self.options.max_length
        return PivotAligner.train(
            text or [("", "")],
            self.options.pivot or 0,
            checkpoint=self.options.checkpoint,
            max_length=_DEFAULT_MAX_LENGTH if max_length is None else max_length,
            device=self.device,
            progress=True,
        )

    def _recorded(self, lines: Iterator[AlignedLine], gold: dict[int, GoldLinks]) -> AlignedLines:
        """Pass the lines on, while their trees are written and the summary is made."""
        guesses: list[list[WordLink]] = []
        count = with_tree = 0
        with ExitStack() as files:
            tree_file = None
            if self.options.trees and is_first_process():
                tree_file = files.enter_context(write_atomically(self.options.trees))
            for line in lines:
                if tree_file is not None:
                    print(line.tree or "", file=tree_file)
                if count in gold:
                    guesses.append(line.pairs[0].links)
                count += 1
                with_tree += line.tree is not None
                yield line
        if self.options.hierarchical or self.options.trees:
            self.summary.append(f"{with_tree} of {count} lines have a multitree")
        if gold:
            which = " that were not trained on" if self.options.supervise else ""
            self.summary.append(f"{accuracy(guesses, gold.values())} on {len(gold)} pairs{which}")


def _blank_pair(row: TokenRow) -> TokenRow:
    """A file of blank lines shows no number of components. Any other with just one is refused."""
    if row[0]:
        raise InputError(
            "aligning takes two or more components: give a file for each, "
            "or one file with ||| or tabs between them"
        )
    return [], []
