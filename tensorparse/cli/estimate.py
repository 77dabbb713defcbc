"""`tensorparse estimate`: re-estimate a grammar's weights from text."""

import os
import warnings
from contextlib import ExitStack
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tensorparse.cli import options
from tensorparse.cli.messages import note
from tensorparse.errors import InputError, TensorParseWarning

if TYPE_CHECKING:
    from tensorparse.estimation.iterations import Iteration
    from tensorparse.estimation.likelihood import Likelihood
    from tensorparse.parser.chart_choice import ChartKind

# One is abstract, one takes only sparse gradients, and one only matrices.
_UNFIT_OPTIMIZERS = ("optimizer", "sparseadam", "muon")


class EstimationMethod(StrEnum):
    em = "em"
    viterbi = "viterbi"
    kbest = "kbest"
    gradient = "gradient"


def command(
    grammar_file: Annotated[str, typer.Argument(metavar="GRAMMAR", help="A grammar file.")],
    inputs: options.InputFiles,
    output: Annotated[
        str, typer.Option("--output", metavar="FILE", help="Where to write the new grammar.")
    ],
    method: Annotated[EstimationMethod, typer.Option(help="How to learn.")] = EstimationMethod.em,
    iterations: Annotated[
        int, typer.Option(metavar="N", min=0, help="Passes over the input.")
    ] = 10,
    kbest: Annotated[
        int | None,
        typer.Option(metavar="K", min=1, help="kbest: derivations to count; 10 by default."),
    ] = None,
    smoothing: Annotated[
        float | None,
        typer.Option(metavar="X", min=0, help="em, viterbi, kbest: add this to every count."),
    ] = None,
    given: Annotated[
        list[int] | None,
        typer.Option(
            metavar="N", min=1, help="gradient: condition on this component, counting from 1."
        ),
    ] = None,
    log_linear: Annotated[
        bool,
        typer.Option("--log-linear", help="gradient: learn the weights of the rules' features."),
    ] = False,
    normalize: Annotated[
        bool, typer.Option("--normalize", help="gradient: learn probabilities under --given too.")
    ] = False,
    optimizer: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="gradient: a class of torch.optim; Adam by default."),
    ] = None,
    learning_rate: Annotated[
        float | None,
        typer.Option(
            metavar="X", min=0, help="gradient: the rate of the first pass; 0.2 by default."
        ),
    ] = None,
    weight_decay: Annotated[
        float | None, typer.Option(metavar="X", min=0, help="gradient: the L2 penalty.")
    ] = None,
    batch_size: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=0, help="gradient: inputs in a step; 32 by default, 0 for all."
        ),
    ] = None,
    max_length: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Leave out inputs with a longer component."),
    ] = None,
    checkpoint: Annotated[
        str | None,
        typer.Option(
            metavar="FILE", help="Save progress here and keep it, rather than in OUTPUT.checkpoint."
        ),
    ] = None,
    chart: options.ChartOption = None,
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
    seed: options.Seed = 0,
) -> None:
    """Re-estimate a grammar's weights from text, by EM or by gradient.

    Each iteration reports its log likelihood, and how many inputs had no parse. If a run is
    stopped, the same command goes on from its checkpoint. Under torchrun, the processes share
    the input.
    """
    # The options that this method has no use for, each with None unless it was given.
    inapplicable: dict[str, object]
    if method is EstimationMethod.gradient:
        inapplicable = {"--smoothing": smoothing}
    else:
        inapplicable = {
            "--given": given,
            "--log-linear": log_linear or None,
            "--normalize": normalize or None,
            "--optimizer": optimizer,
            "--learning-rate": learning_rate,
            "--weight-decay": weight_decay,
            "--batch-size": batch_size,
        }
    if method is not EstimationMethod.kbest:
        inapplicable["--kbest"] = kbest
    for name, value in inapplicable.items():
        if value is not None:
            raise InputError(f"{name} does not apply to --method {method}")
    options.require_one_standard_input(grammar_file, weights, glue_grammar, *inputs)
    if checkpoint and os.path.realpath(checkpoint) == os.path.realpath(output):
        raise InputError("--checkpoint and --output must be different files")

    from tensorparse.cli.corpus_files import CorpusFiles
    from tensorparse.cli.grammar_files import GrammarFiles
    from tensorparse.estimation.em import estimate
    from tensorparse.estimation.gradient import maximize
    from tensorparse.estimation.likelihood import Likelihood, LogLinear
    from tensorparse.runtime.processes import is_first_process, process_group

    with process_group(options.resolve_device(device)) as place, ExitStack() as files:
        if is_first_process():
            # The output may replace the grammar, but no other input.
            other_inputs = [path for path in (*inputs, weights, glue_grammar) if path]
            options.require_writable(output, other_inputs)
            if checkpoint:
                options.require_writable(checkpoint)
        else:
            warnings.simplefilter("ignore", TensorParseWarning)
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
        if grammars.lexicalized is not None:
            raise InputError(f"{grammar_file} is lexicalized; only a plain grammar is re-estimated")
        grammar = grammars.grammar
        corpus = CorpusFiles(
            inputs, grammars, encoding, options.chosen_columns(columns), max_length, files
        )
        saved = checkpoint or _default_checkpoint(output)
        run: dict[str, Any] = {
            "iterations": iterations,
            "checkpoint": saved,
            "report": _report,
            "progress": True,
        }
        chart_kind: ChartKind | None = chart.value if chart else None
        if saved and os.path.exists(saved) and is_first_process():
            note(f"found the checkpoint {saved}")

        if method is EstimationMethod.gradient:
            known = [component - 1 for component in given or ()]
            if not set(known) < set(range(grammar.components)):
                raise InputError(
                    f"--given must name some but not all of {grammar.components} components"
                )
            model = LogLinear(grammar) if log_linear else None
            likelihood = Likelihood(
                grammar,
                given=known,
                weights=model,
                normalize=normalize or None,
                chart=chart_kind,
            )
            run |= _optimization(likelihood, optimizer, learning_rate, weight_decay, batch_size)
            maximize(likelihood, corpus, seed=seed, **run)
            grammar = likelihood.to_grammar()
        else:
            run |= {"method": method.value, "k": kbest or 10, "smoothing": smoothing or 0.0}
            estimate(grammar, corpus, chart=chart_kind, **run)

        if is_first_process():
            grammar.save(output)
            if corpus.too_long:
                note(f"{corpus.too_long:,} inputs of more than {max_length} words were left out")
            if saved and not checkpoint and os.path.exists(saved):
                os.remove(saved)


def _default_checkpoint(output: str) -> str | None:
    """A file beside the output. There is none if the output is a pipe or a device."""
    is_stream = output == "-" or (os.path.exists(output) and not os.path.isfile(output))
    return None if is_stream else f"{output}.checkpoint"


def _report(iteration: "Iteration") -> None:
    number, log_likelihood, parsed, unparsed = iteration
    note(
        f"iteration {number}: log likelihood {log_likelihood:.6f}; "
        f"{unparsed} of {parsed + unparsed} inputs had no parse"
    )


def _optimization(
    likelihood: "Likelihood",
    name: str | None,
    learning_rate: float | None,
    weight_decay: float | None,
    batch_size: int | None,
) -> dict[str, Any]:
    """The optimizer, its schedule and its batch size, as `maximize` takes them."""
    from torch import optim

    class_name = _optimizer_class_name(name or "Adam")
    settings: dict[str, Any] = {"lr": 0.2}
    default_batch_size = 32
    if class_name == "LBFGS":  # It searches along a line, over the whole corpus.
        settings = {"lr": 1.0, "line_search_fn": "strong_wolfe"}
        default_batch_size = 0
    if learning_rate is not None:
        settings["lr"] = learning_rate
    if weight_decay is not None:
        settings["weight_decay"] = weight_decay
    if batch_size is None:
        batch_size = default_batch_size
    trainable = [parameter for parameter in likelihood.parameters() if parameter.requires_grad]
    try:
        optimizer = getattr(optim, class_name)(trainable, **settings)
    except (TypeError, ValueError) as error:
        raise InputError(f"--optimizer {class_name} cannot take these options: {error}") from None
    schedule = optim.lr_scheduler.LambdaLR(optimizer, lambda passes: (1 + passes) ** -0.5)
    return {"optimizer": optimizer, "scheduler": schedule, "batch_size": batch_size or None}


def _optimizer_class_name(given: str) -> str:
    """The name as `torch.optim` spells it, from one in any case."""
    from torch import optim

    by_lower_case = {
        name.lower(): name
        for name in dir(optim)
        if isinstance(getattr(optim, name), type) and name.lower() not in _UNFIT_OPTIMIZERS
    }
    if given.lower() not in by_lower_case:
        names = ", ".join(by_lower_case.values())
        raise InputError(f"--optimizer must be one of {names}, not {given}")
    return by_lower_case[given.lower()]
