"""`tensorparse train`: the whole recipe, from parallel text to a model directory."""

import os
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Annotated, Any

import typer

from tensorparse.cli import options
from tensorparse.cli.messages import note
from tensorparse.cli.paraphrases import train_paraphrases
from tensorparse.errors import InputError
from tensorparse.formats.columns import ColumnChoice
from tensorparse.formats.parallel import read_parallel

_LINES_AT_ONCE = 2**13


def _option(text: str, metavar: str, *names: str, **limits: Any) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, **limits)


def _flag(name: str, text: str) -> Any:
    return typer.Option(name, help=text)


def command(
    files: options.InputFiles,
    output: Annotated[str, _option("The model directory to write.", "DIR", "--output")],
    dev: Annotated[
        list[str] | None, _option("Text to tune the weights on; once per file.", "INPUT", "--dev")
    ] = None,
    inputs: Annotated[
        list[str] | None,
        _option(
            "A direction to tune, as its input components counting from 1, such as 1,2. May be "
            "repeated. By default: the first component, and all but the last.",
            "N,...",
        ),
    ] = None,
    treebank: Annotated[
        str | None, _option("Penn or CoNLL-U trees in the first component's language.", "FILE")
    ] = None,
    syntactic: Annotated[
        bool,
        _option(
            "Learn productions that have the labels of --treebank, by the paper's own recipe.",
            None,
            "--syntactic",
        ),
    ] = False,
    supervise: Annotated[
        str | None, _option("Gold links of the first lines, to train the aligner on.", "FILE")
    ] = None,
    gold_base: Annotated[
        int | None, _option("The first word's number in those links, 0 or 1.", "N", min=0, max=1)
    ] = None,
    tokenize: Annotated[
        bool,
        _flag(
            "--tokenize",
            "Split punctuation from words, and scripts without spaces into grapheme clusters; "
            "also in translate.",
        ),
    ] = False,
    lowercase: Annotated[
        bool, _flag("--lowercase", "Put all text in lower case, also in translate.")
    ] = False,
    fan_out: Annotated[
        int, _option("The most pieces of a constituent; 2 allows a gap.", "N", min=1, max=2)
    ] = 1,
    iterations: Annotated[int, _option("Of re-estimation; 0 for none.", "N", min=0)] = 1,
    order: Annotated[int, _option("Of the language models; 0 for none.", "N", min=0)] = 4,
    passes: Annotated[int, _option("Of tuning, for each direction.", "N", min=0)] = 4,
    neural: Annotated[
        bool,
        _flag(
            "--neural",
            "Also train networks that score productions in context, and outputs. Takes --dev.",
        ),
    ] = False,
    epochs: Annotated[
        int | None, _option("Of the neural model of the output; 8 by default.", "N", min=1)
    ] = None,
    seed: Annotated[int, _option("Of the networks' random numbers.", "N", min=0)] = 0,
    checkpoints: Annotated[
        str | None,
        _option("Save each step here and keep it, rather than in OUTPUT.checkpoints.", "DIR"),
    ] = None,
    overwrite: Annotated[
        bool, _flag("--overwrite", "Replace a model that is already in DIR.")
    ] = False,
    paraphrases: Annotated[
        bool,
        _flag(
            "--paraphrases",
            "The files are translations of one text into one language: train a grammar for score.",
        ),
    ] = False,
    columns: options.ColumnList = None,
    skip_faulty_trees: options.SkipFaultyTrees = False,
    encoding: options.Encoding = None,
    device: options.Device = "cpu",
) -> None:
    """Train a translation model on parallel text in two or more languages.

    It learns word links, counts the fragments of the multitrees over them, re-estimates them,
    builds language models, and tunes the weights on --dev. If a run is stopped, the same command
    goes on from its checkpoints. Under torchrun, the processes share the work.
    """
    chosen = options.chosen_columns(columns)
    if epochs is not None and not neural:
        raise InputError("--epochs goes with --neural")
    if gold_base is not None and supervise is None:
        raise InputError("--gold-base goes with --supervise")
    if syntactic and not treebank:
        raise InputError("--syntactic takes --treebank, for its labels")
    if paraphrases:
        for_translators = {
            "--inputs": inputs,
            "--treebank": treebank,
            "--supervise": supervise,
            "--tokenize": tokenize,
            "--lowercase": lowercase,
            "--fan-out": fan_out > 1,
            "--neural": neural,
            "--checkpoints": checkpoints,
        }
        for name, given in for_translators.items():
            if given:
                raise InputError(f"{name} does not apply to --paraphrases")
        train_paraphrases(files, dev, output, overwrite, encoding, device, chosen)
        return
    if neural and not (dev and passes):
        raise InputError("--neural takes --dev and a pass of tuning, to weigh the networks")
    if inputs and not dev:
        raise InputError("--inputs names a direction to tune, which takes --dev")
    directions = [_components(direction) for direction in inputs or ()]
    model = Path(os.path.realpath(output))
    folder = Path(os.path.realpath(checkpoints or f"{model}.checkpoints"))
    if folder.is_relative_to(model):
        raise InputError("--checkpoints must lie outside the model directory")

    from tensorparse.alignment.words.gold_links import GoldFile
    from tensorparse.formats.treebank import read_treebank
    from tensorparse.runtime.batching import chunks
    from tensorparse.runtime.processes import from_first_process, is_first_process, process_group
    from tensorparse.translation.model_directory import require_free
    from tensorparse.translation.steps import remove_checkpoints
    from tensorparse.translation.translator import Translator

    def rows(paths: list[str], columns: ColumnChoice | None) -> Iterator[tuple[list[str], ...]]:
        lines = read_parallel(paths, encoding, columns=columns)
        if "-" not in paths:
            return lines
        return chain.from_iterable(from_first_process(chunks(lines, _LINES_AT_ONCE)))

    require_free(output, overwrite)
    _require_writable(model)
    trees = None
    if treebank:
        trees = read_treebank(treebank, encoding, relations=False, skip_faulty=skip_faulty_trees)
    with process_group(options.resolve_device(device)) as place:
        translator = Translator.train(
            rows(files, chosen),
            rows(dev, chosen if len(dev) == 1 else None) if dev else None,
            inputs=directions or None,
            treebank=trees,
            syntactic=syntactic,
            supervise=None if supervise is None else GoldFile(supervise, encoding, gold_base),
            tokenize=tokenize,
            lowercase=lowercase,
            fan_out=fan_out,
            iterations=iterations,
            order=order,
            passes=passes,
            neural=neural,
            epochs=epochs,
            seed=seed,
            checkpoints=folder,
            device=place,
            progress=True,
            report=note,
        )
        if not is_first_process():
            return
    translator.save(output, overwrite=overwrite)
    del translator  # Some systems cannot remove a file that is open.
    if checkpoints is None:
        remove_checkpoints(folder)
    note(f"wrote {output}" + ("" if dev else ", with untuned weights; --dev would tune them"))


def _components(direction: str) -> list[int]:
    try:
        return [int(number) - 1 for number in direction.split(",")]
    except ValueError:
        raise InputError(f"--inputs takes numbers such as 1,2, not {direction!r}") from None


def _require_writable(model: Path) -> None:
    """Find a fault in the output's path now, rather than after the training."""
    parent = next(folder for folder in model.parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK | os.X_OK):
        raise InputError(f"{model} cannot be written: {parent} is not a writable directory")
