"""`tensorparse estimate`: re-estimate a grammar's weights from text."""

import os
import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tensorparse.cli import options
from tensorparse.cli.messages import note
from tensorparse.errors import FormatError, InputError, TensorParseWarning
from tensorparse.formats.text import display_name, replace_atomically

if TYPE_CHECKING:
    from tensorparse.cli.grammar_files import GrammarFiles
    from tensorparse.estimation.corpus import Entry
    from tensorparse.estimation.iterations import Iteration


class Method(StrEnum):
    em = "em"
    viterbi = "viterbi"
    kbest = "kbest"
    gradient = "gradient"


def _option(text: str, metavar: str | None = None, *names: str, **limits: Any) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, **limits)


def command(
    grammar_file: Annotated[str, typer.Argument(metavar="GRAMMAR", help="A grammar file.")],
    inputs: options.Inputs,
    output: Annotated[str, _option("Where to write the new grammar.", "FILE", "--output")],
    method: Annotated[Method, _option("How to learn.")] = Method.em,
    iterations: Annotated[int, _option("Passes over the input.", "N", min=0)] = 10,
    kbest: Annotated[
        int | None, _option("kbest: derivations to count; 10 by default.", "K", min=1)
    ] = None,
    smoothing: Annotated[
        float | None, _option("em, viterbi, kbest: add this to every count.", "X", min=0)
    ] = None,
    given: Annotated[
        list[int] | None,
        _option("gradient: condition on this component, counting from 1.", "N", min=1),
    ] = None,
    log_linear: Annotated[
        bool, _option("gradient: learn the weights of the rules' features.", None, "--log-linear")
    ] = False,
    normalize: Annotated[
        bool, _option("gradient: learn probabilities under --given too.", None, "--normalize")
    ] = False,
    optimizer: Annotated[
        str | None, _option("gradient: a class of torch.optim; Adam by default.", "NAME")
    ] = None,
    learning_rate: Annotated[
        float | None, _option("gradient: the rate of the first pass; 0.2 by default.", "X", min=0)
    ] = None,
    weight_decay: Annotated[float | None, _option("gradient: the L2 penalty.", "X", min=0)] = None,
    batch_size: Annotated[
        int | None, _option("gradient: inputs in a step; 32 by default, 0 for all.", "N", min=0)
    ] = None,
    max_length: Annotated[
        int | None, _option("Leave out inputs with a longer component.", "N", min=1)
    ] = None,
    checkpoint: Annotated[
        str | None,
        _option("Save progress here and keep it, rather than in OUTPUT.checkpoint.", "FILE"),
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
    seed: options.Seed = 0,
) -> None:
    """Re-estimate a grammar's weights from text, by EM or by gradient.

    Each iteration reports its log likelihood, and how many inputs had no parse. If a run is
    stopped, the same command goes on from its checkpoint. Under torchrun, the processes share
    the input.
    """
    for_gradient = {
        "--given": given,
        "--log-linear": log_linear or None,
        "--normalize": normalize or None,
        "--optimizer": optimizer,
        "--learning-rate": learning_rate,
        "--weight-decay": weight_decay,
        "--batch-size": batch_size,
    }
    foreign = {"--smoothing": smoothing} if method is Method.gradient else for_gradient
    for name, value in (foreign | ({} if method is Method.kbest else {"--kbest": kbest})).items():
        if value is not None:
            raise InputError(f"{name} does not apply to --method {method}")

    from tensorparse.cli.grammar_files import GrammarFiles
    from tensorparse.estimation.em import estimate
    from tensorparse.estimation.gradient import maximize
    from tensorparse.estimation.likelihood import Likelihood, LogLinear
    from tensorparse.runtime.processes import is_first_process, process_group

    with process_group(options.resolve_device(device)) as place, ExitStack() as files:
        if not is_first_process():
            warnings.simplefilter("ignore", TensorParseWarning)
        to_stream = output == "-" or (os.path.exists(output) and not os.path.isfile(output))
        saved = checkpoint or (None if to_stream else f"{output}.checkpoint")
        if checkpoint and os.path.realpath(checkpoint) == os.path.realpath(output):
            raise InputError("--checkpoint and --output must be different files")
        for path in filter(None, (output, checkpoint) if is_first_process() else ()):
            _require_writable(path)
        grammars = GrammarFiles(
            grammar_file,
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
        grammar = grammars.grammar
        corpus = _Files(
            inputs, grammars, encoding, options.chosen_columns(columns), max_length, files
        )
        run: dict[str, Any] = {"iterations": iterations, "checkpoint": saved, "progress": True}
        run["report"] = _report
        if saved and os.path.exists(saved) and is_first_process():
            note(f"found the checkpoint {saved}")

        if method is Method.gradient:
            known = [component - 1 for component in given or ()]
            if not set(known) < set(range(grammar.components)):
                raise InputError(
                    f"--given must name some but not all of {grammar.components} components"
                )
            model = LogLinear(grammar) if log_linear else None
            likelihood = Likelihood(
                grammar, given=known, weights=model, normalize=normalize or None
            )
            run |= _optimization(likelihood, optimizer, learning_rate, weight_decay, batch_size)
            maximize(likelihood, corpus, seed=seed, **run)
            grammar = likelihood.to_grammar()
        else:
            run |= {"method": method.value, "k": kbest or 10, "smoothing": smoothing or 0.0}
            estimate(grammar, corpus, **run)

        if is_first_process():
            grammar.save(output)
            if corpus.too_long:
                note(f"{corpus.too_long:,} inputs of more than {max_length} words were left out")
            if saved and not checkpoint and os.path.exists(saved):
                os.remove(saved)


def _report(iteration: "Iteration") -> None:
    number, log_likelihood, parsed, unparsed = iteration
    note(
        f"iteration {number}: log likelihood {log_likelihood:.6f}; "
        f"{unparsed} of {parsed + unparsed} inputs had no parse"
    )


def _optimization(
    likelihood: Any, name: str | None, rate: float | None, decay: float | None, size: int | None
) -> dict[str, Any]:
    """The optimizer, its schedule and its batch size, as `maximize` takes them."""
    from torch import optim

    kinds = {kind.lower(): kind for kind in dir(optim) if isinstance(getattr(optim, kind), type)}
    # One is abstract, one takes only sparse gradients, and one only matrices.
    kinds = {key: kind for key, kind in kinds.items() if key not in _UNFIT_OPTIMIZERS}
    if (kind := kinds.get((name or "Adam").lower())) is None:
        raise InputError(f"--optimizer must be one of {', '.join(kinds.values())}, not {name}")
    searches = kind == "LBFGS"
    settings: dict[str, Any] = {"lr": (1.0 if searches else 0.2) if rate is None else rate}
    settings |= {"line_search_fn": "strong_wolfe"} if searches else {}
    settings |= {} if decay is None else {"weight_decay": decay}
    trainable = [parameter for parameter in likelihood.parameters() if parameter.requires_grad]
    try:
        optimizer = getattr(optim, kind)(trainable, **settings)
    except (TypeError, ValueError) as error:
        raise InputError(f"--optimizer {kind} cannot take these options: {error}") from None
    schedule = optim.lr_scheduler.LambdaLR(optimizer, lambda passes: (1 + passes) ** -0.5)
    size = (0 if searches else 32) if size is None else size
    return {"optimizer": optimizer, "scheduler": schedule, "batch_size": size or None}


_UNFIT_OPTIMIZERS = ("optimizer", "sparseadam", "muon")


def _require_writable(path: str) -> None:
    """Find a fault in an output's path now, rather than after hours."""

    class Probed(Exception):
        pass

    if path != "-":
        try:
            with replace_atomically(path):
                raise Probed
        except Probed:
            return


class _Files:
    """The input files, read again for each pass. A pipe is first copied to a temporary file."""

    def __init__(
        self,
        paths: list[str],
        grammars: "GrammarFiles",
        encoding: str | None,
        columns: list[int | str] | None,
        max_length: int | None,
        files: ExitStack,
    ) -> None:
        from tensorparse.runtime.processes import process_count

        self.components, self.has_markup = grammars.grammar.components, grammars.is_hiero
        self.encoding, self.columns, self.max_length = encoding, columns, max_length
        self.paths, self.too_long = list(paths), 0
        self.names: dict[str, str] = {}
        if paths.count("-") > 1:
            raise InputError("standard input (-) can stand for only one of the files")
        for number, path in enumerate(paths):
            if path != "-" and os.path.isfile(path):
                continue
            source = sys.stdin.buffer if path == "-" else files.enter_context(open(path, "rb"))  # noqa: SIM115
            if process_count() > 1:
                raise InputError(
                    f"several processes cannot share {display_name(path)}; give a file"
                )
            folder = files.enter_context(tempfile.TemporaryDirectory())
            self.paths[number] = os.path.join(folder, "input")
            self.names[self.paths[number]] = display_name(path)
            with open(self.paths[number], "wb") as copy:
                shutil.copyfileobj(source, copy)

    def __iter__(self) -> Iterator["Entry"]:
        from tensorparse.cli.sources import read_sources
        from tensorparse.estimation.corpus import lengths

        self.too_long = 0
        try:
            for source in read_sources(
                self.paths,
                self.components,
                self.encoding,
                columns=self.columns,
                markup=self.has_markup,
            ):
                if source.fault is not None:
                    raise source.fault
                if source.markup.grammars:
                    cause = "a line's own rules cannot be estimated; put them in GRAMMAR"
                    raise FormatError(cause, self.paths[0], source.line)
                if self.max_length and max(lengths(source.components)) > self.max_length:
                    self.too_long += 1
                else:
                    yield source.components
        except FormatError as fault:
            message = str(fault)
            for copy, name in self.names.items():
                message = message.replace(copy, name)
            raise FormatError(message) from None
