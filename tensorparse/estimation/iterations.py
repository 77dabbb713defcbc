"""Passes over a corpus that report their likelihood, and resume where they were stopped."""

import math
import operator
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple, Protocol

import torch
from jaxtyping import Float
from torch import Tensor

from tensorparse.deduction.inputs import TokenizedMultitext
from tensorparse.errors import InputError, TensorParseWarning
from tensorparse.estimation.corpus import TrainingCorpus
from tensorparse.runtime.checkpoints import Checkpoint
from tensorparse.runtime.processes import is_first_process
from tensorparse.runtime.progress import progress_bar
from tensorparse.tensors.arguments import whole_number

# A checkpoint is written after each iteration, and within one as often as this.
CHECKPOINT_SECONDS = 60.0


class Tally(NamedTuple):
    """How many of some inputs have a parse, have none, and have no finite sum."""

    log_likelihood: float = 0.0  # of those that have a parse
    parsed: float = 0.0
    unparsed: float = 0.0
    divergent: float = 0.0

    @property
    def inputs(self) -> int:
        return int(self.parsed + self.unparsed + self.divergent)


class Iteration(NamedTuple):
    """One pass: the natural-log likelihood of the inputs that parsed, each before its update."""

    number: int
    log_likelihood: float
    parsed: int
    unparsed: int


class Divergence(InputError):
    """The weights of an input's derivations have no finite sum."""


class Learner(Protocol):
    """A method of estimation. After each of its calls, its state is the same in all processes."""

    def steps(self, iteration: int) -> Iterator[Iterable[TokenizedMultitext]]:
        """The parts of the corpus between which a checkpoint may be written."""

    def learn(self, inputs: Iterable[TokenizedMultitext], iteration: int, step: int) -> Tally:
        """Learn from one such part, and give its tally over all processes."""

    def finish_iteration(self, log_likelihood: float) -> float:
        """End a pass whose tallies sum to `log_likelihood`, and give the figure to report."""

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: dict[str, Any]) -> None: ...


def tally_tensor(log_likelihoods: Float[Tensor, " batch"]) -> Float[Tensor, " fields"]:
    """The fields of a `Tally` as a tensor, which can be summed over batches and processes."""
    values = log_likelihoods.detach().double()
    parsed, unparsed = values.isfinite(), values == -math.inf
    divergent = ~(parsed | unparsed)
    columns = values.where(parsed, 0), parsed, unparsed, divergent
    return torch.stack([column.double().sum() for column in columns])


def iterate(
    learner: Learner,
    corpus: TrainingCorpus,
    iterations: int,
    checkpoint: Checkpoint,
    report: Callable[[Iteration], object] | None,
    progress: bool,
) -> list[Iteration]:
    """Run or resume `iterations` passes. The first process reports each, resumed ones included."""
    iterations = whole_number("iterations", iterations)
    history: list[Iteration] = []
    steps_done, totals = 0, Tally()
    if (state := checkpoint.load()) is not None:
        history = [Iteration(*entry) for entry in state["history"]]
        steps_done, totals = state["steps"], Tally(*state["totals"])
        begun = len(history) + 1 if steps_done else len(history)
        if begun > iterations:
            raise InputError(
                f"{checkpoint.path} is already past iteration {iterations}; "
                "ask for more iterations, or remove it to start afresh"
            )
        learner.load_state_dict(state["learner"])

    def save() -> float:
        """Write the checkpoint, and give the time at which that was done."""
        position = {"history": history, "steps": steps_done, "totals": list(totals)}
        checkpoint.save(position | {"learner": learner.state_dict()})
        return time.monotonic()

    def announce(iteration: Iteration) -> None:
        if report is not None and is_first_process():
            report(iteration)

    for iteration in history:
        announce(iteration)
    saved_at = time.monotonic()
    for number in range(len(history) + 1, iterations + 1):
        title = f"iteration {number}"
        with progress_bar(progress, title, len(corpus), "inputs", totals.inputs) as bar:
            first_step = steps_done
            for inputs in islice(learner.steps(number), first_step, None):
                is_due = time.monotonic() - saved_at >= CHECKPOINT_SECONDS
                if is_due and steps_done > first_step:
                    saved_at = save()
                tally = learner.learn(inputs, number, steps_done)
                if tally.divergent:
                    raise Divergence(
                        f"in iteration {number}, the weights of some input's derivations have no "
                        "finite sum: the grammar has a cycle whose weight is 1 or more"
                    )
                totals = Tally(*map(operator.add, totals, tally))
                steps_done += 1
                bar.update(tally.inputs)
        log_likelihood = learner.finish_iteration(totals.log_likelihood)
        history.append(Iteration(number, log_likelihood, int(totals.parsed), int(totals.unparsed)))
        steps_done, totals = 0, Tally()
        saved_at = save()
        announce(history[-1])
    if history and not history[-1].parsed and is_first_process():
        message = "no input has a parse, so nothing was learned"
        warnings.warn(message, TensorParseWarning, stacklevel=3)
    return history
