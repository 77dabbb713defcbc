"""`tensorparse parse`: the best multitrees, or a semiring's value, for each input line."""

import sys
from enum import StrEnum
from typing import Annotated

import typer

from tensorparse.cli import options
from tensorparse.cli.messages import line_counter, note
from tensorparse.errors import InputError

# Lines are read this many at a time, and parsed in batches of like length.
_WINDOW = 1000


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
    glue: options.Glue = False,
    max_span: options.MaxSpan = None,
    pass_through: options.PassThrough = False,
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
    if [grammar_file, weights, "-" if "-" in inputs else None].count("-") > 1:
        raise InputError("standard input (-) can stand for only one of the files")
    options.require_readable(inputs)

    from tensorparse.cli.parse_results import Query, make_parser
    from tensorparse.cli.sources import in_windows, read_sources
    from tensorparse.grammar.grammar import Grammar

    place = options.resolve_device(device)
    grammar = Grammar.load(
        grammar_file,
        encoding=encoding,
        weights=weights,
        glue=glue,
        max_span=max_span,
        pass_through=pass_through,
    ).to(place)
    parser = make_parser(grammar, semiring, search, beam, timeout, needs_all=bool(kbest))
    query = Query(grammar, parser, None if kbest else semiring, kbest)
    lines = unparsed = pruned = 0
    with line_counter() as progress:
        for window in in_windows(
            read_sources(inputs, grammar.components, encoding), inputs, _WINDOW
        ):
            for source, result in zip(window, query.results(window, progress.update), strict=True):
                if result.remark:
                    note(f"line {source.line}: {result.remark}")
                show = query.as_json if json else query.as_text
                sys.stdout.write(show(source.line - 1, result))
                unparsed, pruned = unparsed + (not result.parsed), pruned + result.pruned
            sys.stdout.flush()
            lines += len(window)
    if unparsed and lines > 1:
        note(f"{unparsed:,} of {lines:,} lines got no parse")
    if pruned:
        note(f"the beam pruned {pruned:,} of {lines:,} lines, whose values are lower bounds")
