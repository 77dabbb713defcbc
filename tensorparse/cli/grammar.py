"""`tensorparse grammar`: a plain or lexicalized grammar from a treebank."""

from typing import Annotated

import typer

from tensorparse.cli import options
from tensorparse.cli.messages import note
from tensorparse.errors import InputError


def command(
    treebanks: Annotated[
        list[str],
        typer.Argument(
            metavar="TREEBANK",
            show_default=False,
            help="Files of Penn brackets or CoNLL-U; - is standard input.",
        ),
    ],
    output: Annotated[
        str, typer.Option("--output", metavar="FILE", help="Where to write the grammar.")
    ],
    lexicalized: Annotated[
        bool, typer.Option("--lexicalized", help="Condition on head words. It parses better.")
    ] = False,
    unsmoothed: Annotated[
        bool,
        typer.Option("--unsmoothed", help="Count the productions as they stand, and no others."),
    ] = False,
    no_parents: Annotated[
        bool, typer.Option("--no-parents", help="Labels forget their parent's category.")
    ] = False,
    no_siblings: Annotated[
        bool, typer.Option("--no-siblings", help="Labels forget the dependent before them.")
    ] = False,
    no_relations: options.NoRelations = False,
    skip_faulty_trees: options.SkipFaultyTrees = False,
    encoding: options.Encoding = None,
) -> None:
    """Make a probabilistic grammar from a treebank.

    It is smoothed so that it parses any sentence, unknown words included. Trees with gaps give
    productions with gaps. `tensorparse parse --penn` prints its parses in the treebank's labels.
    """
    if unsmoothed and (lexicalized or no_parents or no_siblings):
        raise InputError("--unsmoothed keeps the treebank's own labels, so it takes no other model")
    if lexicalized and no_parents:
        raise InputError("a --lexicalized grammar never knows parents, so --no-parents is needless")
    if lexicalized and output == "-":
        raise InputError("a --lexicalized grammar is not text, so --output must be a file")
    options.require_one_standard_input(*treebanks)
    options.require_readable(treebanks)
    options.require_writable(output, inputs=treebanks)

    from tensorparse.formats.treebank import read_treebank
    from tensorparse.treebanks.lexicalized import LexicalizedPCFG
    from tensorparse.treebanks.pcfg import treebank_pcfg
    from tensorparse.treebanks.relative_frequency import relative_frequency

    trees = []
    for path in treebanks:
        trees += read_treebank(
            path, encoding, relations=not no_relations, skip_faulty=skip_faulty_trees
        )
    if lexicalized:
        model = LexicalizedPCFG.from_trees(trees, siblings=not no_siblings)
        model.save(output)
        grammar = model.grammar
    else:
        if unsmoothed:
            grammar = relative_frequency(trees)
        else:
            grammar = treebank_pcfg(trees, parents=not no_parents, siblings=not no_siblings)
        grammar.save(output)
    note(f"{len(grammar):,} productions from {len(trees):,} trees")
