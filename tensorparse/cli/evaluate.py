"""`tensorparse evaluate`: labelled precision, recall and F1 of parses against gold trees."""

import json
from typing import Annotated

import typer

from tensorparse.cli import options
from tensorparse.errors import InputError


def command(
    parses: Annotated[
        str,
        typer.Argument(
            metavar="PARSES",
            help="Penn brackets, as parse --penn prints them; - is standard input.",
        ),
    ],
    gold: Annotated[
        str, typer.Argument(metavar="GOLD", help="The right trees, in Penn brackets or CoNLL-U.")
    ],
    max_length: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Score only the sentences of at most N words."),
    ] = None,
    punctuation: Annotated[
        bool, typer.Option("--punctuation", help="Score punctuation marks too.")
    ] = False,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print a JSON object, with shares from 0 to 1.")
    ] = False,
    no_relations: options.NoRelations = False,
    skip_faulty_trees: options.SkipFaultyTrees = False,
    encoding: options.Encoding = None,
) -> None:
    """Compare parses with gold trees: labelled precision, recall and F1, in percent.

    The conventions are those of evalb. Phrases may have gaps. Among parses of one line each, an
    empty line is a sentence with no parse, all of whose phrases count as missed.
    """
    options.require_one_standard_input(parses, gold)
    options.require_readable([parses, gold])

    from tensorparse.formats.text import display_name
    from tensorparse.formats.treebank import read_treebank
    from tensorparse.treebanks.evaluation import read_parses, tree_accuracy

    trees = read_treebank(gold, encoding, relations=not no_relations, skip_faulty=skip_faulty_trees)
    found = read_parses(parses, len(trees), encoding)
    try:
        accuracy = tree_accuracy(found, trees, punctuation=punctuation, max_length=max_length)
    except InputError as error:
        raise InputError(f"{display_name(parses)} and {display_name(gold)}: {error}") from None
    if as_json:
        print(json.dumps(accuracy._asdict()))
        return
    for name, figure in accuracy._asdict().items():
        shown = f"{100 * figure:.2f}" if isinstance(figure, float) else figure
        title = "F1" if name == "f1" else name
        print(f"{title:<10} {shown}")
