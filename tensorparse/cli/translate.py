"""`tensorparse translate`: the best translations of each input line."""

import os
from typing import Annotated

import typer

from tensorparse.cli import options
from tensorparse.errors import InputError


def command(
    model: Annotated[
        str, typer.Argument(metavar="MODEL", help="A directory from train, or a grammar file.")
    ],
    files: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[INPUT]...",
            show_default=False,
            help="One file per input component, or one file with ||| or tabs between them. "
            "Standard input by default.",
        ),
    ] = None,
    kbest: Annotated[
        int | None,
        typer.Option(
            metavar="K",
            min=1,
            help="Print up to K distinct translations, as `id ||| text ||| features ||| score`.",
        ),
    ] = None,
    scores: Annotated[
        bool, typer.Option("--scores", help="Append ||| and the model score.")
    ] = False,
    trees: Annotated[
        bool, typer.Option("--trees", help="Print the multitree in place of the text.")
    ] = False,
    inputs: Annotated[
        str | None,
        typer.Option(
            metavar="N,...",
            help="The components that the input holds, in its order and counting from 1, such as "
            "1,3. By default they are the first ones. All the others are written.",
        ),
    ] = None,
    beam: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, help="Score at most N candidates a cell with the language model."
        ),
    ] = None,
    lm: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FILE",
            help="A language model, ARPA or safetensors, for a grammar's last output. Repeat it "
            "for several outputs, in their order.",
        ),
    ] = None,
    weights: options.Weights = None,
    glue: options.Glue = False,
    max_span: options.MaxSpan = None,
    pass_through: options.PassThrough = False,
    columns: options.Columns = None,
    encoding: options.Encoding = None,
    device: options.Device = "cpu",
) -> None:
    """Translate text or lattices, and print one line for each input line.

    Several outputs are separated by |||. A line with no translation gives an empty line, and its
    reason goes to standard error.
    """
    files, lm = files or ["-"], lm or []
    if [model, weights, *lm, "-" if "-" in files else None].count("-") > 1:
        raise InputError("standard input (-) can stand for only one of the files")
    options.require_readable([model, *files, *lm])
    chosen = options.chosen_columns(columns)
    if os.path.isdir(model) and (lm or weights or glue or max_span or pass_through):
        raise InputError(
            "--lm, --weights, --glue, --max-span and --pass-through go with a grammar file; "
            f"the directory {model} holds its own"
        )

    from tensorparse.cli.line_loop import answer_lines
    from tensorparse.cli.sources import read_sources
    from tensorparse.cli.translate_results import (
        GrammarTranslator,
        LineTranslator,
        ModelTranslator,
        TranslateRequest,
    )
    from tensorparse.grammar.grammar import Grammar

    system: LineTranslator
    place = options.resolve_device(device)
    request = TranslateRequest(kbest, scores, trees, beam)
    if os.path.isdir(model):
        system = ModelTranslator(model, inputs, request, place)
    else:
        grammar = Grammar.load(
            model,
            encoding=encoding,
            weights=weights,
            glue=glue,
            max_span=max_span,
            pass_through=pass_through,
        )
        system = GrammarTranslator(grammar.to(place), inputs, request, lm, encoding)
    if len(files) > len(system.inputs) or inputs and 1 < len(files) < len(system.inputs):
        raise InputError(
            f"there are {len(files)} input files for {len(system.inputs)} input components"
        )

    most = len(system.inputs)
    sources = read_sources(files, system.components, encoding, most=most, columns=chosen)
    answer_lines(sources, files, system.answers, "translation")
