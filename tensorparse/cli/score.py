"""`tensorparse score`: translations against references, by parsing them together."""

from contextlib import nullcontext
from enum import StrEnum
from typing import Annotated

import typer

from tensorparse.cli.messages import note
from tensorparse.cli.options import (
    Device,
    Encoding,
    require_readable,
    require_writable,
    resolve_device,
)
from tensorparse.errors import InputError
from tensorparse.formats.parallel import read_side_by_side
from tensorparse.formats.text import write_atomically


class MeasureName(StrEnum):
    inside = "inside"
    edit_distance = "edit-distance"
    boolean = "boolean"


_SUMMARIES = {
    MeasureName.inside: "the mean of {} lines",
    MeasureName.edit_distance: "minus the edits per reference word, over {} lines",
    MeasureName.boolean: "the share of {} lines that the grammar allows",
}


def command(
    hypotheses: Annotated[
        str,
        typer.Argument(metavar="HYPOTHESES", help="One translation a line; - is standard input."),
    ],
    references: Annotated[
        list[str],
        typer.Option("--reference", metavar="FILE", help="One reference a line. May be repeated."),
    ],
    model: Annotated[
        str | None,
        typer.Option(
            "--model",
            metavar="DIR",
            help="A model from `train --paraphrases`, or a grammar file of two components: "
            "the reference and the translation.",
        ),
    ] = None,
    measure: Annotated[
        MeasureName,
        typer.Option(
            "--measure",
            help="The inside value from 0 to 1, minus the inversion edit distance, "
            "or whether a grammar file allows the paraphrase.",
        ),
    ] = MeasureName.inside,
    trees: Annotated[
        str | None,
        typer.Option("--trees", metavar="FILE", help="Write the multitree behind each score."),
    ] = None,
    device: Device = "cpu",
    encoding: Encoding = None,
) -> None:
    """Score raw translations against references: one number a line, and higher is better.

    Without --model, words are matched by identity and by spelling. The corpus score goes to
    standard error.
    """
    if trees == "-":
        raise InputError("--trees needs a file, since standard output is for the scores")
    inputs = [hypotheses, *references]
    if model is not None:
        inputs.append(model)
    require_readable(inputs)
    if trees is not None:
        require_writable(trees, inputs)
    rows = list(read_side_by_side([hypotheses, *references], encoding))

    from tensorparse.scoring.score import load_model, score

    place = resolve_device(device)
    with nullcontext() if trees is None else write_atomically(trees) as tree_file:
        scores = score(
            [hypothesis for hypothesis, *_ in rows],
            [row_references for _, *row_references in rows],
            None if model is None else load_model(model, place, encoding),
            measure=measure.value,
            device=place,
            progress=True,
        )
        for line in scores.lines:
            if measure == MeasureName.boolean:
                print("true" if line > 0 else "false")
            else:
                print(f"{line:.8g}")
        if tree_file is not None:
            tree_file.writelines(f"{tree or ''}\n" for tree in scores.multitrees())
    note(f"corpus score {scores.corpus:.6g}: {_SUMMARIES[measure].format(len(rows))}")
