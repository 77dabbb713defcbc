"""Training by gradient, with any torch optimizer: recipe step T5."""

import math
import random
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from tensorparse.deduction.inputs import Multitext
from tensorparse.errors import InputError
from tensorparse.estimation.batches import Entry, for_each_batch
from tensorparse.estimation.corpus import TrainingCorpus, grammar_fingerprint
from tensorparse.estimation.iterations import Iteration, Tally, iterate, tally
from tensorparse.estimation.likelihood import Likelihood
from tensorparse.formats.tensor_files import fingerprint
from tensorparse.formats.text import FilePath
from tensorparse.runtime.batching import chunks
from tensorparse.runtime.checkpoints import Checkpoint
from tensorparse.runtime.processes import is_first_process, rank, sum_across_processes
from tensorparse.tensors.devices import require_float64

# About this many inputs are held in memory and shuffled at a time.
SHUFFLED = 50_000
_WINDOW = 1024


@torch.inference_mode(False)
@torch.enable_grad()
def maximize(
    likelihood: Likelihood,
    inputs: Iterable[Multitext],
    optimizer: Optimizer,
    *,
    iterations: int = 10,
    batch_size: int | None = 32,
    scheduler: LRScheduler | None = None,
    seed: int = 0,
    checkpoint: FilePath | None = None,
    report: Callable[[Iteration], object] | None = None,
    progress: bool = False,
) -> list[Iteration]:
    """Train `likelihood` in place, and return what each pass over `inputs` saw.

    >>> from tensorparse.grammar.grammar import Grammar
    >>> likelihood = Likelihood(Grammar.from_string("S -> 'a' S | 'b'"))
    >>> optimizer = torch.optim.LBFGS(likelihood.parameters())
    >>> history = maximize(likelihood, ["a a a b"], optimizer, iterations=1, batch_size=None)
    >>> likelihood.log_weights().exp().round(decimals=2).tolist()
    [0.75, 0.25]

    A step of `optimizer` follows the mean over `batch_size` shuffled inputs, or over all of them
    if that is None. `scheduler` takes a step after each pass.

    If the file `checkpoint` exists, the run goes on from it. In a process group, every process
    makes this call with the whole corpus; they share each batch, and end with the same weights.
    """
    if not isinstance(likelihood, Likelihood):
        raise InputError(f"likelihood must be a Likelihood, not a {type(likelihood).__name__}")
    if batch_size is not None and batch_size < 1:
        raise InputError(f"batch_size must be at least 1, not {batch_size}")
    require_float64(likelihood.grammar.log_weights.device, "estimation")
    corpus = TrainingCorpus(inputs, likelihood.grammar)
    learner = _GradientLearner(likelihood, corpus, optimizer, scheduler, batch_size, seed)
    if not set(learner.parameters) & set(likelihood.parameters()):
        raise InputError("the optimizer holds no trainable parameter of the likelihood")
    # As under DistributedDataParallel, all start from the first process's parameters.
    for parameter in learner.parameters:
        shared = parameter.new_zeros(parameter.shape)
        if is_first_process():
            shared.copy_(parameter.detach())
        sum_across_processes(shared)
        parameter.detach().copy_(shared)
    features = getattr(likelihood.weights, "features", None)
    run = {
        "the grammar": grammar_fingerprint(likelihood.grammar),
        "the corpus": corpus.fingerprint,
        "the model": fingerprint(
            [(name, tuple(tensor.shape)) for name, tensor in likelihood.named_parameters()]
            + [getattr(features, name, None) for name in ("offsets", "columns", "values")]
        ),
        "method": "gradient",
        "given": likelihood.given,
        "normalize": likelihood.normalize,
        "the optimizer": type(optimizer).__name__,
        "the scheduler": scheduler and type(scheduler).__name__,
        "batch size": batch_size,
        "seed": seed,
    }
    for number, group in enumerate(optimizer.state_dict()["param_groups"]):
        run |= {f"{name} of group {number}": setting for name, setting in group.items()}
    return iterate(learner, corpus, iterations, Checkpoint(checkpoint, run), report, progress)


@dataclass
class _GradientLearner:
    likelihood: Likelihood
    corpus: TrainingCorpus
    optimizer: Optimizer
    scheduler: LRScheduler | None
    batch_size: int | None
    seed: int

    @property
    def parameters(self) -> list[Tensor]:
        groups = self.optimizer.param_groups
        return [tensor for group in groups for tensor in group["params"] if tensor.requires_grad]

    def steps(self, iteration: int) -> Iterator[Iterable[Entry]]:
        if self.batch_size is None:
            yield self.corpus
            return
        draw = random.Random(f"{self.seed} {iteration}")
        for window in chunks(self.corpus, math.ceil(SHUFFLED / self.batch_size) * self.batch_size):
            draw.shuffle(window)
            yield from chunks(window, self.batch_size)

    def learn(self, entries: Iterable[Entry], iteration: int, step: int) -> Tally:
        parameters, tallies = self.parameters, []
        # An optimizer that decays or measures its parameters would turn -inf into NaN.
        forbidden = [parameter == -math.inf for parameter in parameters]

        def fill_forbidden(value: float) -> None:
            for parameter, mask in zip(parameters, forbidden, strict=True):
                parameter.detach().masked_fill_(mask, value)

        def closure() -> Any:
            fill_forbidden(-math.inf)
            with _seeded(f"{self.seed} {iteration} {step} {rank()}", parameters[0].device):
                gradients, totals = self._gradients(entries)
            fill_forbidden(0)
            tallies.append(totals)
            for parameter, gradient in zip(parameters, gradients, strict=True):
                parameter.grad = gradient.div_(-totals.inputs)
            # A line search must not mistake a sum that diverges for an improvement.
            loss = math.inf if totals.divergent else -totals.log_likelihood / totals.inputs
            return parameters[0].new_tensor(loss, dtype=torch.float64)

        try:
            fill_forbidden(0)
            self.optimizer.step(closure)
        finally:
            fill_forbidden(-math.inf)
        return tallies[0]

    @torch.enable_grad()
    def _gradients(self, entries: Iterable[Entry]) -> tuple[list[Tensor], Tally]:
        parameters = self.parameters
        gradients = [parameter.new_zeros(parameter.shape) for parameter in parameters]
        totals = parameters[0].new_zeros(len(Tally._fields), dtype=torch.float64)

        def accumulate(batch: list[Entry]) -> float:
            values, cost = self.likelihood._evaluate(batch)
            total, counted = values.where(values.isfinite(), 0).sum(), tally(values)
            found = torch.autograd.grad(total, parameters, materialize_grads=True)
            for gradient, more in zip(gradients, found, strict=True):
                gradient += more
            totals.add_(counted)
            return cost

        for window in chunks(entries, _WINDOW):
            for_each_batch(window, self.likelihood.grammar, accumulate)
        sum_across_processes(totals, *gradients)
        return gradients, Tally(*totals.tolist())

    def finish_iteration(self, log_likelihood: float) -> float:
        if self.scheduler is not None:
            self.scheduler.step()
        return log_likelihood

    def _parts(self) -> dict[str, Any]:
        parts = {"model": self.likelihood, "optimizer": self.optimizer, "scheduler": self.scheduler}
        return {name: part for name, part in parts.items() if part is not None}

    def state_dict(self) -> dict[str, Any]:
        return {name: part.state_dict() for name, part in self._parts().items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, part in self._parts().items():
            part.load_state_dict(state[name])


@contextmanager
def _seeded(name: str, device: torch.device) -> Iterator[None]:
    """Let a model with dropout draw the same numbers in a step, whether or not it was resumed."""
    seed = int(fingerprint([name]), 16)
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            torch.cuda.default_generators[device.index].manual_seed(seed)
        yield
