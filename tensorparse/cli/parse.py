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
        str, typer.Argument(metavar="GRAMMAR", help="A native, NLTK, Hiero or lexicalized grammar.")
    ],
    inputs: options.InputFiles,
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
    penn: Annotated[
        bool, typer.Option("--penn", help="Print Penn brackets, in the treebank's own labels.")
    ] = False,
    trees: Annotated[
        bool, typer.Option("--trees", help="INPUT is a treebank: parse the words of its trees.")
    ] = False,
    skip_faulty_trees: options.SkipFaultyTrees = False,
    chart: options.ChartOption = None,
    search: Annotated[SearchName, typer.Option(help="The search strategy.")] = SearchName.cky,
    beam: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Keep the N best items of each cell.")
    ] = None,
    threshold: Annotated[
        float | None,
        typer.Option(
            metavar="P",
            help="Keep the items of posterior P or more in a coarse first pass. The default is "
            "0.001 for a lexicalized grammar in CKY order, and otherwise 0, which is exact.",
        ),
    ] = None,
    timeout: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS", help="Stop parsing a line after so long; keep what it has."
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
    """Parse text or lattices with a grammar, and print the best multitree of each line.

    Components that the grammar has and the input lacks are outputs. A line with no parse gives an
    empty line, or false, 0 or -inf, and its reason goes to standard error.
    """
    if kbest and semiring not in (None, SemiringName.viterbi):
        raise InputError(f"--kbest ranks multitrees, so it cannot go with --semiring {semiring}")
    if penn and semiring and not kbest:
        raise InputError("--penn prints trees, so it cannot go with --semiring")
    if threshold is not None and not 0 <= threshold <= 1:
        raise InputError(f"--threshold must be from 0 to 1, not {threshold}")
    if trees and columns:
        raise InputError("--trees reads a treebank, which has no --columns")
    if skip_faulty_trees and not trees:
        raise InputError("--skip-faulty-trees needs --trees")
    if timeout is not None and not timeout > 0:
        raise InputError(f"--timeout must be a positive number of seconds, not {timeout}")
    options.require_one_standard_input(grammar_file, weights, glue_grammar, *inputs)
    options.require_readable(inputs)
    chosen = options.chosen_columns(columns)

    from tensorparse.cli.grammar_files import GrammarFiles
    from tensorparse.cli.input_lines import read_input_lines
    from tensorparse.cli.line_loop import answer_lines
    from tensorparse.cli.parse_results import LineParser, ParseRequest, lines_of_trees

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
    components = grammars.grammar.components
    if (penn or trees) and components > 1:
        name = "--penn" if penn else "--trees"
        raise InputError(f"{name} needs a grammar of one component, and this one has {components}")
    request = ParseRequest(
        semiring=semiring,
        kbest=kbest,
        json=json,
        penn=penn,
        chart=chart.value if chart else None,
        search=search,
        beam=beam,
        threshold=threshold,
        timeout=timeout,
    )
    parser = LineParser(request, grammars)
    if trees:
        input_lines = lines_of_trees(inputs, encoding, skip_faulty_trees)
    else:
        input_lines = read_input_lines(
            inputs, components, encoding, columns=chosen, markup=grammars.is_hiero
        )
    # A treebank is read whole, so nothing waits for the answer to one of its trees.
    streamed = () if trees else inputs
    total = answer_lines(input_lines, streamed, parser.answers, result_name="parse")
    if parser.pruned and (beam or semiring):
        pruner = "the beam" if beam else "the first pass"
        note(f"{pruner} pruned {parser.pruned:,} of {total:,} lines, whose values are lower bounds")
