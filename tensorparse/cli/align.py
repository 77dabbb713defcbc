"""`tensorparse align`: word links, and multitrees, for a parallel text."""

from contextlib import ExitStack
from typing import Annotated, Any

import typer

from tensorparse.cli import options
from tensorparse.cli.messages import note
from tensorparse.cli.options import Device, Encoding, Inputs, resolve_device
from tensorparse.errors import InputError
from tensorparse.formats.links import format_links, read_gold, read_links
from tensorparse.formats.parallel import keep_place, read_parallel
from tensorparse.formats.text import replace_atomically, write_atomically


def _file(name: str, text: str) -> Any:
    return typer.Option(name, metavar="FILE", help=text)


def _number(name: str, text: str, least: int = 0, most: int | None = None) -> Any:
    return typer.Option(name, metavar="N", min=least, max=most, help=text, show_default=False)


def command(
    inputs: Inputs,
    gold: Annotated[
        str | None, _file("--gold", "Gold links of the first lines: report precision, recall, AER.")
    ] = None,
    gold_base: Annotated[
        int | None,
        _number("--gold-base", "The first word's number in link files, 0 or 1.", most=1),
    ] = None,
    generous: Annotated[
        bool, typer.Option("--generous", help="Add doubtful links: more recall, less precision.")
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
    columns: options.Columns = None,
    skip_faulty_trees: options.SkipFaultyTrees = False,
    device: Device = "cpu",
    encoding: Encoding = None,
) -> None:
    """Learn word links from a parallel text, and print them as 0-0 1-2 ...

    With three or more components, a line holds the pivot's links to each other one, with |||
    between them. Under torchrun, the processes share the work.
    """
    from tensorparse.alignment.accuracy import accuracy
    from tensorparse.alignment.corpus import align_corpus
    from tensorparse.alignment.hierarchical.aligner import HierarchicalAligner
    from tensorparse.alignment.words.pivot import PivotAligner
    from tensorparse.formats.treebank import read_treebank, read_trees_of
    from tensorparse.runtime.processes import is_first_process, process_group
    from tensorparse.treebanks.lexicalized import LexicalizedPCFG

    hierarchical = treebank is not None or given_trees is not None
    refusals = {
        "--given-links and --fan-out need --treebank or --given-trees": not hierarchical
        and (given_links is not None or fan_out is not None),
        "--generous does not apply to the links of multitrees": hierarchical and generous,
        "give --treebank or --given-trees, not both": treebank and given_trees,
        "--treebank and --given-trees need the first component as the pivot": hierarchical
        and pivot,
        "--pivot and --checkpoint concern training, which --load skips": load
        and (pivot is not None or checkpoint),
        "--trees needs the first component as the pivot": trees and pivot,
        "--trees needs a file, since standard output is for the links": trees == "-",
    }
    for message in (message for message, applies in refusals.items() if applies):
        raise InputError(message)

    with process_group(resolve_device(device)) as place, ExitStack() as outputs:
        first = is_first_process()
        aligner = None if load is None else PivotAligner.load(load, place)
        rows = _read_rows(
            inputs, encoding, None if aligner is None else aligner.components, columns
        )
        if trees and aligner is not None and aligner.pivot:
            raise InputError(f"--trees needs the first component as the pivot, unlike in {load}")
        components = len(rows[0]) if rows else 2
        if components > 2 and (gold or given_links):
            raise InputError(f"a file of links is for two components, but there are {components}")
        if components > 2 and trees and not hierarchical:
            raise InputError(
                "--trees for three or more components needs --treebank or --given-trees"
            )

        # Everything that can be refused is read or opened before the training starts.
        sizes = [(_size(row[0]), _size(row[1])) for row in rows] if gold or given_links else None
        truth = read_gold(gold, encoding, base=gold_base, lengths=sizes) if gold else None
        if truth is not None and not any(line.possible for line in truth):
            raise InputError(f"{gold} holds no links")
        links = structures = grammar = None
        if given_links:
            links = read_links(given_links, encoding, base=gold_base, lengths=sizes)
            if len(links) != len(rows):
                raise InputError(f"{given_links} has {len(links)} lines for {len(rows)} pairs")
        if given_trees:
            structures = read_trees_of(
                [row[0] for row in rows], given_trees, encoding, skip_faulty=skip_faulty_trees
            )
        if treebank:
            bank = read_treebank(treebank, encoding, relations=False, skip_faulty=skip_faulty_trees)
            grammar = LexicalizedPCFG.from_trees(bank).to(place)
        tree_file = outputs.enter_context(write_atomically(trees)) if trees and first else None

        with ExitStack() as saving:
            draft = saving.enter_context(replace_atomically(save)) if save and first else None
            aligner = aligner or PivotAligner.train(
                rows or [("", "")],
                pivot or 0,
                checkpoint=checkpoint,
                max_length=100 if max_length is None else max_length,
                device=place,
                progress=True,
            )
            for bilingual in aligner.aligners.values() if max_length is not None else ():
                bilingual.max_length = max_length or 0
            if draft is not None:
                aligner.save(draft)
        structurer = None
        if hierarchical:
            structurer = HierarchicalAligner(aligner, grammar, fan_out=fan_out or 1)

        guesses, parsed = [], 0
        lines = align_corpus(
            rows, aligner, structurer, structures, links, with_trees=bool(trees), generous=generous
        )
        for number, (found, tree) in enumerate(lines):
            if first:
                print(" ||| ".join(map(format_links, found)))
            if tree_file is not None:
                print(tree or "", file=tree_file)
            parsed += tree is not None
            if number < len(truth or ()):
                guesses.append(found[0])
        if first and (hierarchical or trees):
            note(f"{parsed} of {len(rows)} lines have a multitree")
        if first and truth is not None:
            note(f"{accuracy(guesses, truth)} on {len(truth)} pairs")


def _read_rows(
    inputs: list[str], encoding: str | None, components: int | None, columns: str | None
) -> list[list[str]]:
    """Each sentence as one string, which takes far less memory than its words apart."""
    lines = read_parallel(
        inputs,
        encoding,
        components=components,
        on_fault=keep_place,
        columns=options.chosen_columns(columns),
    )
    rows = [[" ".join(words) for words in line] for line in lines]
    if rows and len(rows[0]) == 1:
        if any(sentence for (sentence,) in rows):
            raise InputError(
                "aligning takes two or more components: give a file for each, "
                "or one file with ||| or tabs between them"
            )
        return [["", ""] for _ in rows]
    return rows


def _size(sentence: str) -> int:
    return sentence.count(" ") + 1 if sentence else 0
