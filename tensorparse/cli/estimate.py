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

# One is abstract, one takes only sparse gradients, and one only matrices.
_UNFIT_OPTIMIZERS = ("optimizer", "sparseadam", "muon")


class EstimationMethod(StrEnum):
    em = "em"
    viterbi = "viterbi"
    kbest = "kbest"
    gradient = "gradient"


def _option(text: str, metavar: str | None = None, *names: str, **limits: Any) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, **limits)


def command(
    grammar_file: Annotated[str, typer.Argument(metavar="GRAMMAR", help="A grammar file.")],
    inputs: options.InputFiles,
    output: Annotated[str, _option("Where to write the new grammar.", "FILE", "--output")],
    method: Annotated[EstimationMethod, _option("How to learn.")] = EstimationMethod.em,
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
    for_gradient = {
        "--given": given,
        "--log-linear": log_linear or None,
        "--normalize": normalize or None,
        "--optimizer": optimizer,
        "--learning-rate": learning_rate,
        "--weight-decay": weight_decay,
        "--batch-size": batch_size,
    }
    inapplicable = (
        {"--smoothing": smoothing} if method is EstimationMethod.gradient else for_gradient
    )
    if method is not EstimationMethod.kbest:
        inapplicable["--kbest"] = kbest
    for name, value in inapplicable.items():
        if value is not None:
            raise InputError(f"{name} does not apply to --method {method}")

    from tensorparse.cli.corpus_files import CorpusFiles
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
            options.require_writable(path)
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
        run: dict[str, Any] = {"iterations": iterations, "checkpoint": saved, "progress": True}
        run["report"] = _report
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
                chart=chart.value if chart else None,
            )
            run |= _optimization(likelihood, optimizer, learning_rate, weight_decay, batch_size)
            maximize(likelihood, corpus, seed=seed, **run)
            grammar = likelihood.to_grammar()
        else:
            run |= {"method": method.value, "k": kbest or 10, "smoothing": smoothing or 0.0}
            estimate(grammar, corpus, chart=chart.value if chart else None, **run)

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
    kinds = {key: kind for key, kind in kinds.items() if key not in _UNFIT_OPTIMIZERS}
    if (kind := kinds.get((name or "Adam").lower())) is None:
        raise InputError(f"--optimizer must be one of {', '.join(kinds.values())}, not {name}")
    settings: dict[str, Any] = {"lr": 0.2}
    default_size = 32
    if kind == "LBFGS":  # It searches along a line, over the whole corpus.
        settings, default_size = {"lr": 1.0, "line_search_fn": "strong_wolfe"}, 0
    if rate is not None:
        settings["lr"] = rate
    if decay is not None:
        settings["weight_decay"] = decay
    trainable = [parameter for parameter in likelihood.parameters() if parameter.requires_grad]
    try:
        optimizer = getattr(optim, kind)(trainable, **settings)
    except (TypeError, ValueError) as error:
        raise InputError(f"--optimizer {kind} cannot take these options: {error}") from None
    schedule = optim.lr_scheduler.LambdaLR(optimizer, lambda passes: (1 + passes) ** -0.5)
    size = default_size if size is None else size
    return {"optimizer": optimizer, "scheduler": schedule, "batch_size": size or None}
