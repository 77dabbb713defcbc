"""`tensorparse align`: word links, and multitrees, for a parallel text."""

import sys
from collections.abc import Generator, Iterator
from contextlib import closing
from itertools import chain
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tensorparse.cli import options
from tensorparse.cli.messages import note
from tensorparse.cli.options import Device, Encoding, InputFiles, resolve_device
from tensorparse.errors import InputError
from tensorparse.formats.links import format_links
from tensorparse.formats.parallel import keep_place, read_parallel

if TYPE_CHECKING:
    from tensorparse.alignment.corpus import AlignedLine, PairAlignment
    from tensorparse.alignment.job import AlignJob
    from tensorparse.runtime.numbered_text import TokenRow

# Standard input is taken this many lines at a time, unless it has no more for now.
_WINDOW = 2**13


def _file(name: str, text: str) -> Any:
    return typer.Option(name, metavar="FILE", help=text)


def _number(name: str, text: str, least: int = 0, most: int | None = None) -> Any:
    return typer.Option(name, metavar="N", min=least, max=most, help=text, show_default=False)


def command(
    inputs: InputFiles,
    gold: Annotated[
        str | None, _file("--gold", "Gold links of the first lines: report precision, recall, AER.")
    ] = None,
    supervise: Annotated[
        str | None,
        _file("--supervise", "Gold links of the first lines: train a link network on them."),
    ] = None,
    seed: Annotated[
        int | None, _number("--seed", "Of the link network's training (0).", most=2**63 - 1)
    ] = None,
    gold_base: Annotated[
        int | None,
        _number("--gold-base", "The first word's number in link files, 0 or 1.", most=1),
    ] = None,
    generous: Annotated[
        bool, typer.Option("--generous", help="Add doubtful links: more recall, less precision.")
    ] = False,
    scores: Annotated[
        bool,
        typer.Option("--scores", help="Append ||| and how well the sides translate each other."),
    ] = False,
    probabilities: Annotated[
        bool, typer.Option("--probabilities", help="Print each link as 0-0:0.982.")
    ] = False,
    trees: Annotated[str | None, _file("--trees", "Write a multitree for each line.")] = None,
    treebank: Annotated[
        str | None,
        _file("--treebank", "Align under a grammar from this treebank of the first language."),
    ] = None,
    given_trees: Annotated[
        str | None, _file("--given-trees", "Align under these trees of the first component.")
    ] = None,
    given_links: Annotated[
        str | None, _file("--given-links", "Hold the multitrees to these links.")
    ] = None,
    fan_out: Annotated[
        int | None,
        _number("--fan-out", "Pieces of a constituent outside the first component (1).", 1, 3),
    ] = None,
    pivot: Annotated[
        int | None,
        _number(
            "--pivot",
            "The component that the others are linked to. It counts from 0, unlike "
            "--columns and the other commands' options, which count from 1. By default 0.",
        ),
    ] = None,
    max_length: Annotated[
        int | None, _number("--max-length", "Longer pairs get links without parsing (100 words).")
    ] = None,
    save: Annotated[str | None, _file("--save", "Save the trained aligner.")] = None,
    load: Annotated[str | None, _file("--load", "Apply a saved aligner; do not train.")] = None,
    checkpoint: Annotated[
        str | None, _file("--checkpoint", "Keep the state of training here, and resume from it.")
    ] = None,
    columns: options.ColumnList = None,
    skip_faulty_trees: options.SkipFaultyTrees = False,
    device: Device = "cpu",
    encoding: Encoding = None,
) -> None:
    """Learn word links from a parallel text, and print them as 0-0 1-2 ...

    With three or more components, a line holds the pivot's links to each other one, with |||
    between them. Under torchrun, the processes share the work.
    """
    hierarchical = treebank is not None or given_trees is not None
    if not hierarchical and (given_links is not None or fan_out is not None):
        raise InputError("--given-links and --fan-out need --treebank or --given-trees")
    if seed is not None and supervise is None:
        raise InputError("--seed needs --supervise; nothing else is random")
    if hierarchical and generous:
        raise InputError("--generous does not apply to the links of multitrees")
    if hierarchical and probabilities:
        raise InputError("--probabilities does not apply to the links of multitrees")
    if treebank and given_trees:
        raise InputError("give --treebank or --given-trees, not both")
    if hierarchical and pivot:
        raise InputError("--treebank and --given-trees need the first component as the pivot")
    if load and (pivot is not None or checkpoint):
        raise InputError("--pivot and --checkpoint concern training, which --load skips")
    if trees and pivot:
        raise InputError("--trees needs the first component as the pivot")
    if trees == "-":
        raise InputError("--trees needs a file, since standard output is for the links")
    if supervise == "-" and "-" in [*inputs, gold]:
        raise InputError("standard input (-) can stand for only one of the files")

    from tensorparse.alignment.job import AlignJob, AlignOptions
    from tensorparse.runtime.processes import is_first_process, process_group

    settings = AlignOptions(
        gold=gold,
        supervise=supervise,
        seed=seed,
        gold_base=gold_base,
        generous=generous,
        trees=trees,
        treebank=treebank,
        given_trees=given_trees,
        given_links=given_links,
        fan_out=fan_out,
        pivot=pivot,
        max_length=max_length,
        save=save,
        load=load,
        checkpoint=checkpoint,
        skip_faulty_trees=skip_faulty_trees,
        encoding=encoding,
    )
    with process_group(resolve_device(device)) as place:
        job = AlignJob(settings, place)
        with closing(_aligned_lines(job, inputs, columns)) as lines:
            for line in lines:
                if is_first_process():
                    print(_format_line(line, probabilities, scores))
        if is_first_process():
            for remark in job.summary:
                note(remark)


def _aligned_lines(
    job: "AlignJob", inputs: list[str], columns: str | None
) -> Generator["AlignedLine", None, None]:
    from tensorparse.cli.input_lines import input_is_waiting
    from tensorparse.cli.line_loop import in_windows
    from tensorparse.runtime.batching import chunks
    from tensorparse.runtime.processes import from_first_process

    whole = job.options.needs_whole_text
    rows = read_parallel(
        inputs,
        job.options.encoding,
        components=None if job.loaded is None else job.loaded.components,
        columns=options.chosen_columns(columns),
        on_fault=keep_place,
        has_more=lambda: whole or not input_is_waiting(inputs),
    )
    if whole or "-" not in inputs:
        return job.whole(chain.from_iterable(from_first_process(chunks(rows, _WINDOW))))

    def windows() -> Iterator[list["TokenRow"]]:
        for window in from_first_process(in_windows(rows, inputs, _WINDOW)):
            yield window
            sys.stdout.flush()  # The window's lines have been printed, and someone may be waiting.

    return job.window_by_window(windows())


def _format_line(line: "AlignedLine", probabilities: bool, scores: bool) -> str:
    fields = [_format_pair(pair, probabilities) for pair in line.pairs]
    if scores:
        fields.append(" ".join(f"{pair.score:.4f}" for pair in line.pairs))
    return " ||| ".join(fields)


def _format_pair(pair: "PairAlignment", probabilities: bool) -> str:
    if not probabilities or pair.probabilities is None:
        return format_links(pair.links)
    links = zip(pair.links, pair.probabilities, strict=True)
    return " ".join(f"{i}-{j}:{probability:.3f}" for (i, j), probability in links)
