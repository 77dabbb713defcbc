"""The arguments and options that several commands share.

A command declares `device: Device = "cpu"`, `seed: Seed = 0`, `encoding: Encoding = None`,
`weights: WeightsFile = None`, `glue: Glue = False`, and so on.
"""

import contextlib
import os
import re
from collections.abc import Iterable
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from tensorparse.errors import InputError

if TYPE_CHECKING:
    import torch


class ChartName(StrEnum):
    dense = "dense"
    sparse = "sparse"


InputFiles = Annotated[
    list[str],
    typer.Argument(
        metavar="INPUT",
        show_default=False,
        help="One file per component, one file with ||| or tabs between components, or a TMX "
        "file; - is standard input.",
    ),
]
Device = Annotated[
    str, typer.Option("--device", metavar="DEVICE", help="Where to compute: cpu, cuda, cuda:1, ...")
]
Seed = Annotated[
    int,
    typer.Option("--seed", metavar="N", min=0, max=2**32 - 1, help="The seed of random draws."),
]
Encoding = Annotated[
    str | None,
    typer.Option(
        "--encoding",
        metavar="NAME",
        help="The encoding of input files with no byte-order mark, if it is not UTF-8.",
    ),
]
ColumnList = Annotated[
    str | None,
    typer.Option(
        "--columns",
        metavar="N,...",
        help="Read only these columns of a single input file, in this order and counting from 1, "
        "such as 1,2. The languages of a TMX file may also be named, as in en,de.",
    ),
]
NoRelations = Annotated[
    bool,
    typer.Option(
        "--no-relations", help="Label the phrases of dependency trees by tag, not by relation."
    ),
]
ChartOption = Annotated[
    ChartName | None,
    typer.Option("--chart", help="Force a chart. By default each batch gets the faster one."),
]
SkipFaultyTrees = Annotated[
    bool,
    typer.Option(
        "--skip-faulty-trees", help="Leave out a treebank's faulty trees, and list their lines."
    ),
]
WeightsFile = Annotated[
    str | None,
    typer.Option("--weights", metavar="FILE", help="Feature weights, as `name value` lines."),
]
Glue = Annotated[
    bool, typer.Option("--glue", help="Add a Hiero grammar's glue rules, S -> X and S -> S X.")
]
GlueAll = Annotated[
    bool, typer.Option("--glue-all", help="Add glue rules for every label, and not only for X.")
]
GlueGrammar = Annotated[
    str | None,
    typer.Option("--glue-grammar", metavar="FILE", help="Add these glue rules, such as Joshua's."),
]
Start = Annotated[
    str | None,
    typer.Option("--start", metavar="SYMBOL", help="The start symbol, in place of the grammar's."),
]
MaxSpan = Annotated[
    int | None,
    typer.Option(
        "--max-span", metavar="N", min=1, help="Rules other than glue cover at most N source words."
    ),
]
PassThrough = Annotated[
    bool, typer.Option("--pass-through", help="Let any input word be copied to the output as an X.")
]


def chosen_columns(text: str | None) -> list[int | str] | None:
    """What `--columns` names, as the readers take it: numbers from 0, and language codes.

    >>> chosen_columns("3,1"), chosen_columns("en,pt-BR")
    ([2, 0], ['en', 'pt-BR'])
    """
    if text is None:
        return None
    columns: list[int | str] = []
    for name in map(str.strip, text.split(",")):
        if not re.fullmatch(r"[1-9][0-9]{0,5}|[A-Za-z][-\w]*", name):
            raise InputError(
                "--columns takes numbers counted from 1, such as 1,2, or the languages of a TMX "
                f"file, such as en,de, and not {text!r}"
            )
        columns.append(int(name) - 1 if name.isdigit() else name)
    if len(set(columns)) < len(columns):
        raise InputError(f"--columns {text} names a column twice")
    return columns


def require_readable(paths: Iterable[str]) -> None:
    """Find a mistyped file name at once, rather than after a large model has loaded."""
    for path in paths:
        if path != "-":
            os.stat(path)


def require_one_standard_input(*paths: str | None) -> None:
    """Refuse `-` for more than one file."""
    if paths.count("-") > 1:
        raise InputError("standard input (-) can stand for only one of the files")


def require_writable(path: str, inputs: Iterable[str] = ()) -> None:
    """Find a fault in an output's path now rather than after hours. It may be none of `inputs`."""
    from tensorparse.formats.text import replace_atomically

    class Probed(Exception):
        """Ends the trial write early, so that its draft is removed and `path` is left alone."""

    if path == "-":
        return
    files = [name for name in inputs if name != "-"]
    if os.path.isfile(path) and any(os.path.samefile(path, file) for file in files):
        raise InputError(f"{path} is an input, so it cannot be the output too")
    with contextlib.suppress(Probed), replace_atomically(path):
        raise Probed


def resolve_device(name: str) -> "torch.device":
    """The device that `--device` names, once it is known to work."""
    import torch

    from tensorparse.runtime.processes import own_device

    try:
        device = own_device(name)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        first_sentence = re.split(r"\n|\. ", str(error))[0]
        raise InputError(f"--device {name} cannot be used: {first_sentence}") from error
    return device
