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
    weights: options.WeightsFile = None,
    start: options.Start = None,
    glue: options.Glue = False,
    glue_all: options.GlueAll = False,
    glue_grammar: options.GlueGrammar = None,
    max_span: options.MaxSpan = None,
    pass_through: options.PassThrough = False,
    columns: options.ColumnList = None,
    encoding: options.Encoding = None,
    device: options.Device = "cpu",
) -> None:
    """Translate text or lattices, and print one line for each input line.

    Several outputs are separated by |||. A line with no translation gives an empty line, and its
    reason goes to standard error. Under torchrun, the processes share the lines.
    """
    files, lm = files or ["-"], lm or []
    options.require_one_standard_input(model, weights, glue_grammar, *lm, *files)
    options.require_readable([model, *files, *lm])
    chosen = options.chosen_columns(columns)
    for_grammar = lm, weights, start, glue, glue_all, glue_grammar, max_span, pass_through
    if os.path.isdir(model) and any(for_grammar):
        raise InputError(
            "--lm, --weights, --start, --max-span, --pass-through and the --glue options go with "
            f"a grammar file; the directory {model} holds its own"
        )

    from tensorparse.cli.grammar_files import GrammarFiles
    from tensorparse.cli.input_lines import read_input_lines
    from tensorparse.cli.line_loop import answer_lines
    from tensorparse.cli.translate_results import (
        GrammarTranslator,
        LineTranslator,
        ModelTranslator,
        TranslateRequest,
    )
    from tensorparse.runtime.processes import process_group

    translator: LineTranslator
    with process_group(options.resolve_device(device)) as place:
        request = TranslateRequest(kbest, scores, trees, beam)
        if os.path.isdir(model):
            translator = ModelTranslator(model, inputs, request, place)
        else:
            grammars = GrammarFiles(
                model,
                place,
                encoding=encoding,
                weights=weights,
                start=start,
                glue=glue,
                glue_all=glue_all,
                glue_grammar=glue_grammar,
                max_span=max_span,
                pass_through=pass_through,
            )
            translator = GrammarTranslator(grammars, inputs, request, lm, encoding)
        most = len(translator.inputs)
        if len(files) > most or (inputs and 1 < len(files) < most):
            raise InputError(f"there are {len(files)} input files for {most} input components")
        sources = read_input_lines(
            files,
            translator.components,
            encoding,
            most=most,
            columns=chosen,
            markup=translator.has_markup,
        )
        answer_lines(sources, files, translator.answers, "translation")
