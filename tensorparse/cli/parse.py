"""`tensorparse parse`: the best multitrees, or a semiring's value, for each input line."""

from enum import StrEnum
from typing import Annotated

import typer

from tensorparse.cli import options
from tensorparse.cli.messages import note
from tensorparse.errors import InputError


class SemiringName(StrEnum):
    boolean = "boolean"
    count = "count"  # type: ignore[assignment]
    inside = "inside"
    viterbi = "viterbi"


class SearchName(StrEnum):
    cky = "cky"
    uniform_cost = "uniform-cost"
    astar = "astar"


def command(
    grammar_file: Annotated[
        str, typer.Argument(metavar="GRAMMAR", help="A native, NLTK or Hiero grammar.")
    ],
    inputs: options.Inputs,
    semiring: Annotated[
        SemiringName | None,
        typer.Option(help="Print only this value: true or false, a count, or a natural log."),
    ] = None,
    kbest: Annotated[
        int | None,
        typer.Option(
            metavar="K",
            min=1,
            help="Print up to K lines `id ||| multitree ||| features ||| score`.",
        ),
    ] = None,
    json: Annotated[
        bool, typer.Option("--json", help="Print a JSON object for each line.")
    ] = False,
    search: Annotated[SearchName, typer.Option(help="The search strategy.")] = SearchName.cky,
    beam: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Keep the N best items of each cell.")
    ] = None,
    timeout: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS", help="Stop parsing a line after so long; keep what it has."
        ),
    ] = None,
    weights: options.Weights = None,
    start: options.Start = None,
    glue: options.Glue = False,
    glue_all: options.GlueAll = False,
    glue_grammar: options.GlueGrammar = None,
    max_span: options.MaxSpan = None,
    pass_through: options.PassThrough = False,
    columns: options.Columns = None,
    encoding: options.Encoding = None,
    device: options.Device = "cpu",
) -> None:
    """Parse text or lattices with a grammar, and print the best multitree of each line.

    Components that the grammar has and the input lacks are outputs. A line with no parse gives an
    empty line, or false, 0 or -inf, and its reason goes to standard error.
    """
    if kbest and semiring not in (None, SemiringName.viterbi):
        raise InputError(f"--kbest ranks multitrees, so it cannot go with --semiring {semiring}")
    if timeout is not None and not timeout > 0:
        raise InputError(f"--timeout must be a positive number of seconds, not {timeout}")
    options.require_one_standard_input(grammar_file, weights, glue_grammar, *inputs)
    options.require_readable(inputs)
    chosen = options.chosen_columns(columns)

    from tensorparse.cli.grammar_files import GrammarFiles
    from tensorparse.cli.line_loop import answer_lines
    from tensorparse.cli.parse_results import LineParser, ParseRequest
    from tensorparse.cli.sources import read_sources

    grammars = GrammarFiles(
        grammar_file,
        options.resolve_device(device),
        encoding=encoding,
        weights=weights,
        start=start,
        glue=glue,
        glue_all=glue_all,
        glue_grammar=glue_grammar,
        max_span=max_span,
        pass_through=pass_through,
    )
    parser = LineParser(ParseRequest(semiring, kbest, json, search, beam, timeout), grammars)
    sources = read_sources(
        inputs, grammars.grammar.components, encoding, columns=chosen, markup=grammars.is_hiero
    )
    lines = answer_lines(sources, inputs, parser.answers, "parse")
    if parser.pruned:
        note(f"the beam pruned {parser.pruned:,} of {lines:,} lines, whose values are lower bounds")
