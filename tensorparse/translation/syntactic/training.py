"""The paper's steps T2 to T5, from a treebank and linked text to labelled productions."""

import time
from collections.abc import Callable, Sequence

from tensorparse.alignment.hierarchical.aligner import HierarchicalAligner
from tensorparse.alignment.words.pivot import PivotAligner
from tensorparse.errors import InputError
from tensorparse.estimation.iterations import Tally
from tensorparse.formats.tensor_files import fingerprint
from tensorparse.structures.multitree import Multitree
from tensorparse.translation.extraction.linked_text import LinkedText
from tensorparse.translation.steps import StepFiles
from tensorparse.translation.syntactic.counting import count_productions
from tensorparse.translation.syntactic.multitreebank import align_hierarchically
from tensorparse.translation.syntactic.productions import LabelledProductions
from tensorparse.translation.syntactic.reestimation import reestimate
from tensorparse.translation.syntactic.source_parser import source_grammar

#: Is told what a step made, and when it began, or None if its result came from a checkpoint.
StepReport = Callable[[str, float | None], object]


def require_supported(has_treebank: bool, components: int, fan_out: int, neural: bool) -> None:
    """Refuse what a syntactic model cannot be trained with."""
    if not has_treebank:
        raise InputError("a syntactic model takes its labels from a treebank, and none was given")
    if components != 2:
        raise InputError(f"a syntactic model has two components, and the text has {components}")
    if fan_out != 1:
        raise InputError(f"a syntactic model has no gaps, so its fan-out cannot be {fan_out}")
    if neural:
        raise InputError("a model cannot be both syntactic and neural")


def train_productions(
    words: PivotAligner,
    corpus: LinkedText,
    treebank: Sequence[Multitree],
    iterations: int,
    files: StepFiles,
    progress: bool,
    done: StepReport,
) -> LabelledProductions:
    """In a group, every process makes this call and gets the same productions."""
    began: float | None = time.monotonic()
    lowercase = all(word == word.lower() for word in corpus.text.vocabularies[0])
    grammar, trees = source_grammar(treebank, lowercase)
    done(f"T2: a PCFG from {trees:,} of {len(treebank):,} trees", began)

    began, name = time.monotonic(), fingerprint([lowercase, *treebank])
    aligner, grammar = HierarchicalAligner(words), grammar.to(corpus.device)
    blocks, resumed = align_hierarchically(aligner, grammar, corpus, files, name, progress)
    multitrees = sum(block.multitrees for block in blocks)
    title = f"T3: multitrees for {multitrees:,} of {len(corpus.text):,} lines"
    done(title, None if resumed else began)

    began = time.monotonic()
    productions = count_productions(corpus, blocks)
    done(f"T4: {len(productions):,} productions with {len(productions.names)} labels", began)
    if not iterations:
        return productions

    def report(number: int, found: Tally, resumed: bool) -> None:
        nonlocal began
        pieces = f"{found.parsed:,.0f} of {found.inputs:,} pieces"
        title = f"T5, iteration {number}: log likelihood {found.log_likelihood:,.0f} for {pieces}"
        done(title, None if resumed else began)
        began = time.monotonic()

    began = time.monotonic()
    counted = productions.names, productions.labels, productions.sides, productions.counts
    name = fingerprint([iterations, fingerprint(corpus.text), *counted])
    checkpoint = files.checkpoint("reestimation", name)
    return reestimate(productions, corpus, blocks, iterations, checkpoint, report, progress)
